//! The methods that find, filter, remove and replace rows by label. A *label* is a text that many rows may share, as
//! the chunks of a document share the document's name. A row's *key*, by contrast, is unique: it is either the row's
//! numeric id or a text. The module `store::labels` stores the labels.

use crate::error::invalid;
use crate::store::Texts;
use crate::{Filter, Index, KeyKind, Result, Rows};

impl Index {
    /// Returns the ids of the rows that have any of these [labels](Rows::labels), label by label. A label that is given
    /// twice has its rows listed twice. The cost grows with the number of rows returned, not with the size of the
    /// index, except that a mapped index first has to build its lookup of labels, once.
    ///
    /// # Errors
    ///
    /// Fails only if memory runs out.
    pub fn ids_with_labels(&self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        for label in labels {
            for segment in &self.segments {
                for row in segment.table.labels.rows(label.as_ref())?.filter(|&row| !segment.removed.has(row)) {
                    rnnd_support::reserve(&mut ids, 1)?;
                    ids.push(segment.table.id(row));
                }
            }
        }
        Ok(ids)
    }

    /// Makes a [`Filter`] that allows the rows with any of these labels, including rows that are added later.
    ///
    /// # Errors
    ///
    /// Fails only if memory runs out.
    pub fn filter_labels(&self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Filter> {
        Filter::of_labels(std::slice::from_ref(self), labels)
    }

    /// Removes the rows that have any of these labels, and returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails as [`remove`](Self::remove) does.
    pub fn remove_labels(&mut self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<usize> {
        self.changes().remove_labels(labels)
    }

    /// Removes the rows that have this `label`, and adds `rows` with that label in their place, as one change. Returns
    /// how many rows it removed. Within [`SharedIndex::change`](crate::SharedIndex::change), searches see the old rows
    /// or the new, and never a mix.
    ///
    /// ```
    /// use rnnd::{Index, Rows, Search};
    ///
    /// let mut index = Index::builder().build(Rows::new(&[1.0, 2.0, 7.0], 1)?.labels(["news", "news", "tale"])?)?;
    /// assert_eq!(index.replace_label("news", Rows::new(&[3.0, 4.0, 5.0], 1)?)?, 2);
    ///
    /// let mut hits = Vec::new();
    /// index.search_with(&[0.0], &Search::nearest(2).per_label(1), &mut hits)?;
    /// let found = hits.iter().map(|hit| (index.label(hit.id), hit.distance));
    /// assert!(found.eq([(Some("news"), 9.0), (Some("tale"), 49.0)]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`add`](Self::add) does. The new rows may reuse the keys of the removed rows, but not those of other
    /// rows. If the index has text keys, the new rows must be given text keys.
    pub fn replace_label(&mut self, label: &str, rows: Rows<'_>) -> Result<usize> {
        self.changes().replace_label(label, rows)
    }

    /// Returns the label of the row with this id. Unlike [`label`](Self::label), it never gives a text key instead.
    #[doc(hidden)]
    pub fn own_label(&self, id: u64) -> Option<&str> {
        self.row(id.into()).and_then(|(table, row)| table.labels.get(row))
    }

    /// Returns whether any stored row has a label. Removed rows count until they are dropped from storage.
    #[doc(hidden)]
    pub fn has_labels(&self) -> bool {
        self.segments.iter().any(|segment| segment.table.labels.len() > 0)
    }

    /// Returns whether the labels were given as whole numbers.
    #[doc(hidden)]
    pub fn has_number_labels(&self) -> bool {
        self.has_number_labels
    }

    /// Checks that incoming `labels` are of the same kind, text or whole numbers, as the index's labels. `are_numbers`
    /// says that they were given as numbers; texts that spell whole numbers pass as numbers too. If the index has no
    /// labels yet, it takes on the kind of these.
    pub(crate) fn admit_labels(&mut self, labels: &Texts, are_numbers: bool) -> Result<()> {
        let is_number = |label: &str| label.parse::<i128>().is_ok_and(|number| number.to_string() == label);
        let mut all = (0..labels.len()).filter_map(|at| labels.get(at));
        match (labels.len() > 0, self.has_labels(), self.has_number_labels) {
            (true, false, _) => self.has_number_labels = are_numbers,
            (true, true, false) if are_numbers => {
                return Err(invalid("the index has labels of text, and these are numbers"));
            }
            (true, true, true) if !are_numbers && !all.all(is_number) => {
                return Err(invalid("the index has whole numbers as labels, and these are text"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Fails if the index has text keys and `rows` have labels but no keys. `add` would treat such labels as the rows'
    /// keys, which is wrong for a caller that means them as labels.
    #[doc(hidden)]
    pub fn check_keys_beside_labels(&self, rows: &Rows<'_>) -> Result<()> {
        if self.key_kind == KeyKind::Text && rows.labels.len() > 0 && rows.keys.is_none() && rows.ids.is_none() {
            return Err(invalid("the index has text keys, so new rows need keys beside their labels"));
        }
        Ok(())
    }
}

#[cfg(feature = "files")]
impl crate::ShardedIndex {
    /// Makes a [`Filter`] that allows the rows with any of these labels, as [`Index::filter_labels`] does.
    ///
    /// # Errors
    ///
    /// Fails only if memory runs out.
    pub fn filter_labels(&self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Filter> {
        Filter::of_labels(self.shards(), labels)
    }
}
