//! Finds which rows (vectors) of an index a user means by the names given to `rnnd add`, `rnnd remove` and
//! `rnnd search --among`.
//!
//! Every row has an *id*, which is a number. Its *key* is either that id or a unique text, and one index has only one
//! kind of key. A row may also have a *label*, which is text that several rows can share. A name such as `17` could be
//! any of the three, and `--by` says which is meant. Without `--by`, a name that could be an id is refused in the cases
//! that [`Names::is_id`] lists, unless it comes from a file of names, for which [`Names::read`] gives the rules.

use std::collections::HashMap;
use std::path::Path;

use rnnd::__private::Searchable;
use rnnd::{Index, KeyKind};

use crate::console::{About, Failure, Outcome, tell};

/// The value of `--by`, which says whether names are ids, keys or labels.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum By {
    Id,
    Key,
    Label,
}

/// Resolves names for one index.
pub struct Names<'a> {
    index: &'a dyn Searchable,
    by: Option<By>,
    /// The ids of the rows with each label. It is filled only for an index whose keys are numbers.
    labelled: HashMap<&'a str, Vec<u64>>,
    /// Whether some label in `labelled` is a number, so that a name which is a number might be a label rather than an
    /// id.
    has_numeric_labels: bool,
}

impl<'a> Names<'a> {
    pub fn new(index: &'a dyn Searchable, by: Option<By>) -> Self {
        let mut labelled = HashMap::<_, Vec<_>>::new();
        for id in index.parts().iter().flat_map(Index::ids).take_while(|_| index.key_kind() == KeyKind::Number) {
            index.label(id).into_iter().for_each(|label| labelled.entry(label).or_default().push(id));
        }
        let has_numeric_labels = labelled.keys().any(|label| label.parse::<i128>().is_ok());
        Self { index, by, labelled, has_numeric_labels }
    }

    /// Whether the index has number keys and also labels. It is false for every index of text keys.
    pub fn has_labels(&self) -> bool {
        !self.labelled.is_empty()
    }

    /// Returns the ids of the rows with this label, in an index of number keys.
    pub fn with_label(&self, label: &str) -> &[u64] {
        self.labelled.get(label).map_or(&[], Vec::as_slice)
    }

    /// Returns whether `name` should be read as an id, rather than as a text key or label.
    ///
    /// If `--by` is given, it decides. Otherwise the answer depends on the index:
    ///
    /// - With number keys and no labels, every name is an id.
    /// - With number keys and labels of which none is a number, a name is an id if it is a number.
    /// - With number keys and a label that is a number, no name is an id. This fails if `name` is the id of a row,
    ///   unless it is also the label of that row and of no other.
    /// - With text keys, no name is an id. This fails if `name` is the id of a row and the key of none.
    pub fn is_id(&self, name: &str) -> Outcome<bool> {
        let id = name.parse::<u64>().ok();
        let is_ambiguous = match (self.by, self.index.key_kind(), id) {
            (Some(by), ..) => return Ok(by == By::Id),
            (_, KeyKind::Number, _) if !self.has_labels() => return Ok(true),
            (_, _, None) => false,
            (_, KeyKind::Number, _) if !self.has_numeric_labels => return Ok(true),
            (_, KeyKind::Number, Some(id)) => self.index.contains(id) && self.with_label(name) != [id],
            (_, _, Some(id)) => self.index.contains(id) && self.index.id_of(name.into())?.is_none(),
        };
        if is_ambiguous {
            return Err(Failure::Refused(format!(
                "{name} is the id of a row, but not its key or label; say which is meant with --by id or --by key"
            )));
        }
        Ok(false)
    }

    /// Returns the ids of the rows that `name` means, which may be none. `is_id` says to read the name as an id. In an
    /// index that has neither text keys nor labels, it is read as an id anyway.
    pub fn ids(&self, name: &str, is_id: bool) -> Outcome<Vec<u64>> {
        Ok(match (is_id, self.index.key_kind()) {
            (false, KeyKind::Text) => self.by_text_key_or_label(name)?,
            (false, _) if self.has_labels() => self.with_label(name).into(),
            _ => {
                let id = name.parse().map_err(|_| Failure::Refused(format!("{name:?} is not an id")))?;
                self.index.contains(id).then_some(id).into_iter().collect()
            }
        })
    }

    /// Returns the ids of the rows that `name` means in an index of text keys, whose rows may have labels too. Without
    /// `--by`, this fails if the name is both a key and the label of other rows.
    fn by_text_key_or_label(&self, name: &str) -> Outcome<Vec<u64>> {
        let (keyed, mut labelled) = (Vec::from_iter(self.index.id_of(name.into())?), Vec::new());
        for part in self.index.parts() {
            labelled.extend(part.ids_with_labels([name])?);
        }
        match self.by {
            Some(By::Label) if self.index.parts().iter().any(Index::has_labels) => Ok(labelled),
            None if keyed.is_empty() => Ok(labelled),
            None if !labelled.is_empty() && labelled != keyed => Err(Failure::Refused(format!(
                "{name:?} is the key of one row and the label of others; say which is meant with --by key or --by label"
            ))),
            _ => Ok(keyed),
        }
    }

    /// Returns the ids of the rows that a file names, one name a line, and warns of names that match no row.
    ///
    /// Without `--by`, a number is an id if the index has number keys and no label is a number. If some label is, the
    /// number is a label, and there is a warning where [`Self::is_id`] would refuse it. In an index of text keys, a
    /// number is a key or a label like any other name, and there is no warning that it is also an id.
    pub fn read(&self, path: &Path) -> Outcome<Vec<u64>> {
        let (mut ids, mut unknown, mut ambiguous) = (Vec::new(), 0, None);
        for (line, name) in rnnd_formats::Reader::new().read_list(path)? {
            let is_id = match self.is_id(&name) {
                Err(Failure::Refused(_)) => {
                    ambiguous = ambiguous.or_else(|| self.has_labels().then(|| name.clone()));
                    false
                }
                is_id => is_id?,
            };
            let found = match self.ids(&name, is_id) {
                Err(Failure::Refused(cause)) => return Err(format!("line {line}: {cause}")).about(path),
                found => found?,
            };
            unknown += usize::from(found.is_empty());
            ids.extend(found);
        }
        if let Some(name) = ambiguous {
            let advice = "say which is meant with --by id or --by label";
            tell(
                "warning",
                format_args!("{}: {name} is taken as a label, but is also an id; {advice}", path.display()),
            );
        }
        if unknown > 0 {
            tell("warning", format_args!("{}: {unknown} of its lines name no row of the index", path.display()));
        }
        Ok(ids)
    }
}
