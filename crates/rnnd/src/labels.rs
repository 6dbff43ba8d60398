//! Finding, filtering and changing rows by their labels, as a document's chunks are by their document.

use crate::error::invalid;
use crate::store::Texts;
use crate::{Filter, Index, KeyKind, Result, Rows};

impl Index {
    /// The ids of the rows that have any of these [labels](Rows::labels), at a cost that grows with their number.
    ///
    /// # Errors
    ///
    /// It fails only for want of memory.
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

    /// A filter that allows the rows with these labels, now or once they are added.
    ///
    /// # Errors
    ///
    /// It fails only for want of memory.
    pub fn filter_labels(&self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Filter> {
        Filter::of_labels(std::slice::from_ref(self), labels)
    }

    /// Removes the rows that have any of these labels, and returns how many there were.
    ///
    /// # Errors
    ///
    /// It fails as [`remove`](Self::remove) does.
    pub fn remove_labels(&mut self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<usize> {
        self.changes().remove_labels(labels)
    }

    /// Removes the rows that have this `label`, and adds `rows` with that label in their place. Returns how many it removed.
    /// Within [`SharedIndex::change`](crate::SharedIndex::change), searches see the old rows or the new, and never a mix.
    ///
    /// ```
    /// use rnnd::{Index, Rows, Search};
    ///
    /// let mut index = Index::builder().build(Rows::new(&[1.0, 2.0, 7.0], 1)?.labels(["news", "news", "tale"])?)?;
    /// assert_eq!(index.replace_label("news", Rows::new(&[3.0, 4.0, 5.0], 1)?)?, 2);
    ///
    /// let mut hits = Vec::new();
    /// index.search_with(&[0.0], &Search::nearest(2).per_label(1), &mut hits)?;
    /// assert!(hits.iter().map(|hit| (index.label(hit.id), hit.distance)).eq([(Some("news"), 9.0), (Some("tale"), 49.0)]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// It fails as [`add`](Self::add) does. The new rows may take the keys of the removed ones, but not of others. In an index
    /// of text keys they need keys of their own.
    pub fn replace_label(&mut self, label: &str, rows: Rows<'_>) -> Result<usize> {
        self.changes().replace_label(label, rows)
    }

    /// The label of the row with this id. Unlike [`label`](Self::label), it never gives a key in its place.
    #[doc(hidden)]
    pub fn own_label(&self, id: u64) -> Option<&str> {
        self.row(id.into()).and_then(|(table, row)| table.labels.get(row))
    }

    /// Whether some rows have labels, or had them when they were removed.
    #[doc(hidden)]
    pub fn has_labels(&self) -> bool {
        self.segments.iter().any(|segment| segment.table.labels.len() > 0)
    }

    /// Whether the labels were given as whole numbers.
    #[doc(hidden)]
    pub fn has_number_labels(&self) -> bool {
        self.has_number_labels
    }

    /// Checks that new `labels`, which were given as whole numbers if they `are_numbers`, are of the kind that the index has.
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

    /// Refuses labelled `rows` that have no keys, if the index has text keys. It would take their labels for those.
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
    /// A filter that allows the rows with these labels, as [`Index::filter_labels`] makes one.
    ///
    /// # Errors
    ///
    /// It fails only for want of memory.
    pub fn filter_labels(&self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Filter> {
        Filter::of_labels(self.shards(), labels)
    }
}
