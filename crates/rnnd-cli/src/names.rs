//! What the words in a command mean to one index: keys, ids or labels.

use std::collections::HashMap;
use std::path::Path;

use rnnd::__private::Searchable;
use rnnd::{Index, KeyKind};

use crate::console::{About, Failure, Outcome, tell};

/// How to read a name that could be a row's id and also a key or label.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum By {
    Id,
    Key,
    Label,
}

pub struct Names<'a> {
    index: &'a dyn Searchable,
    by: Option<By>,
    /// Empty unless the index has number keys and labels.
    labelled: HashMap<&'a str, Vec<u64>>,
    /// Whether some label looks like a number, so that a number need not be an id.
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

    pub fn has_labels(&self) -> bool {
        !self.labelled.is_empty()
    }

    pub fn with_label(&self, label: &str) -> &[u64] {
        self.labelled.get(label).map_or(&[], Vec::as_slice)
    }

    /// Whether `name` is an id. It is an error if that and a key or label would mean different rows.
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

    /// The ids of the rows that a name means.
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

    /// The rows that a `name` means in an index of text keys, whose rows may have labels too.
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

    /// The rows that a file lists, one a line: by key or label if the index has any, and otherwise by id.
    pub fn read(&self, path: &Path) -> Outcome<Vec<u64>> {
        let (mut ids, mut unknown) = (Vec::new(), 0);
        for (line, name) in rnnd_formats::Reader::new().read_list(path)? {
            let is_id = self.by == Some(By::Id);
            let found = match self.ids(&name, is_id) {
                Err(Failure::Refused(cause)) => return Err(format!("line {line}: {cause}")).about(path),
                found => found?,
            };
            unknown += usize::from(found.is_empty());
            ids.extend(found);
        }
        if unknown > 0 {
            tell("warning", format_args!("{}: {unknown} of its lines name no row of the index", path.display()));
        }
        Ok(ids)
    }
}
