//! The columns that may name the rows. Which one does is known only when all rows have been seen.

use rnnd::KeyKind;
use rnnd_support::{Buffer, collect};

use super::options::{NO_IDS, Options, Role};
use super::vectors::Vectors;
use crate::Result;
use crate::error::{quoted, refuse};

/// In fewer rows than this, the values of any column may be distinct by chance.
const CONVINCING: usize = 16;

/// What a column is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyRole {
    /// Keys, which must be distinct: numbers if they all are, and otherwise text.
    Ids,
    /// Keys if every row has its own, as in `doc_id`; otherwise nothing, as in `category_id`.
    MaybeIds,
    /// The same, unless they only count the rows.
    MaybeIndex,
    /// A data frame's named index. It is as tentative, but outranks other columns that may be the keys.
    FrameIndex,
    Labels,
}

impl KeyRole {
    fn is_tentative(self) -> bool {
        matches!(self, Self::MaybeIds | Self::MaybeIndex | Self::FrameIndex)
    }
}

struct Column {
    source: String,
    role: KeyRole,
    text: Buffer<u8>,
    ends: Buffer<usize>,
    /// While it has only counted the rows from 0, how many. Those are not written down.
    counted: usize,
}

impl Column {
    fn bytes(&self, row: usize) -> &[u8] {
        &self.text[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    fn get(&self, row: usize) -> &str {
        str::from_utf8(self.bytes(row)).unwrap_or_default()
    }

    fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.ends.len()).map(|row| self.get(row))
    }

    fn repeated(&self) -> Result<Option<&str>> {
        let (bytes, mut sorted) = (|row: u32| self.bytes(row as usize), collect(0..self.ends.len() as u32)?);
        sorted.sort_unstable_by_key(|&row| bytes(row));
        Ok(sorted.array_windows().find(|&&[a, b]| bytes(a) == bytes(b)).map(|&[row, _]| self.get(row as usize)))
    }

    fn first_text(&self) -> Option<&str> {
        self.iter().find(|key| whole_number(key).is_none())
    }

    fn counts_from(&self, start: u64) -> bool {
        (start..).zip(self.iter()).all(|(number, key)| whole_number(key) == Some(number))
    }
}

pub(super) struct KeyColumns {
    columns: Vec<Column>,
    keeps_only_labels: bool,
}

impl KeyColumns {
    pub fn new(keeps_only_labels: bool) -> Self {
        Self { columns: Vec::new(), keeps_only_labels }
    }

    /// The slot for a column of the file being read. It goes on from the like column of earlier files.
    pub fn slot(&mut self, source: String, role: KeyRole) -> usize {
        let is_like = |column: &Column| column.role == role && (!role.is_tentative() || column.source == source);
        self.columns.iter().position(is_like).unwrap_or_else(|| {
            self.columns.push(Column { source, role, text: Buffer::default(), ends: Buffer::default(), counted: 0 });
            self.columns.len() - 1
        })
    }

    /// Gives the next row its value in a slot.
    pub fn push(&mut self, slot: usize, key: Option<&str>) -> Result<()> {
        for row in 0..std::mem::take(&mut self.columns[slot].counted) {
            self.push(slot, Some(&row.to_string()))?;
        }
        let Column { role, text, ends, .. } = &mut self.columns[slot];
        match key {
            _ if self.keeps_only_labels && *role != KeyRole::Labels => return Ok(()),
            None if *role == KeyRole::Ids => refuse!("its id is missing; to do without, pass --id-column {NO_IDS}"),
            None if role.is_tentative() => return Ok(()),
            _ => text.extend(key.unwrap_or("").as_bytes())?,
        }
        Ok(ends.extend(&[text.len()])?)
    }

    /// Gives the next row a number in a slot, at no cost for as long as those count the rows.
    #[cfg(feature = "arrow")]
    pub fn push_number(&mut self, slot: usize, number: i128) -> Result<()> {
        let column = &mut self.columns[slot];
        if column.role == KeyRole::MaybeIndex && column.ends.is_empty() && number == column.counted as i128 {
            column.counted += 1;
            return Ok(());
        }
        self.push(slot, Some(&number.to_string()))
    }

    /// The memory that they take.
    pub fn bytes(&self) -> u64 {
        self.columns.iter().map(|column| (column.text.len() + column.ends.bytes().len()) as u64).sum()
    }

    /// Forgets a slot that holds only a data frame's row numbers, in a file whose rows come after `first_row` others. Returns
    /// the number that they counted from, if it did.
    pub fn drop_row_numbers(&mut self, slot: usize, first_row: usize, rows: usize) -> Option<u64> {
        let column = &mut self.columns[slot];
        let mut starts = [0, first_row as u64, 1].into_iter().filter(|_| column.ends.len() == rows);
        let start = starts.find(|&start| column.counts_from(start))?;
        (column.text, column.ends) = Default::default();
        Some(start)
    }

    /// Gives `vectors` their keys and labels.
    pub fn attach(mut self, mut vectors: Vectors, role: Role, options: &Options) -> Result<Vectors> {
        let (rows, kept, kind) = (vectors.rows_read, vectors.rows.len(), options.key_kind);
        self.columns.retain(|column| !column.ends.is_empty() || column.role.is_tentative() && !self.keeps_only_labels);
        if self.columns.iter().any(|column| column.ends.len() != rows && !column.role.is_tentative()) {
            refuse!("only some of the files have ids or labels; to do without, pass --id-column {NO_IDS}");
        }
        let ids = self.choose(&mut vectors, role, kind)?;
        let labels = self.columns.iter().find(|column| column.role == KeyRole::Labels);
        if let Some(wanted) = &options.label_column {
            let Some(labels) = labels else { refuse!("it has no column of labels named {}", quoted(wanted)) };
            let each = (0..kept).map(|row| Some(labels.get(row)).filter(|label| !label.is_empty()));
            (vectors.rows, vectors.labels_from) = (vectors.rows.some_labels(each, false)?, Some(labels.source.clone()));
        }
        let mut labels =
            labels.filter(|labels| options.label_column.is_none() && ids.is_none_or(|ids| ids.source != labels.source));
        vectors.keys_from = ids.or(labels).map(|column| column.source.clone());
        if let Some(ids) = ids {
            vectors.key_kind = Some(match (ids.first_text(), kind) {
                (Some(key), Some(KeyKind::Number)) => {
                    refuse!(
                        "the index has number keys, and {} in {} is not one; choose with --id-column",
                        quoted(key),
                        ids.source
                    )
                }
                (None, None | Some(KeyKind::Number)) => {
                    vectors.rows = vectors.rows.ids(ids.iter().take(kept).filter_map(whole_number))?;
                    KeyKind::Number
                }
                _ if options.label_column.is_some() => {
                    vectors.rows = vectors.rows.keys(ids.iter().take(kept))?;
                    KeyKind::Text
                }
                _ => {
                    labels = Some(ids);
                    KeyKind::Text
                }
            });
        }
        if let Some(labels) = labels {
            vectors.rows = vectors.rows.labels(labels.iter().take(kept))?;
        }
        Ok(vectors)
    }

    /// The column that gives each row its own key, if there is one.
    fn choose(&self, vectors: &mut Vectors, role: Role, kind: Option<KeyKind>) -> Result<Option<&Column>> {
        let mut likely = Vec::new();
        for column in &self.columns {
            match column.role {
                KeyRole::Ids => match column.repeated()?.filter(|_| role == Role::Base) {
                    Some(key) => refuse!(
                        "id {} is repeated; choose another column with --id-column, or pass --id-column none",
                        quoted(key)
                    ),
                    None => return Ok(Some(column)),
                },
                KeyRole::Labels => {}
                KeyRole::MaybeIndex if column.counts_from(0) => {}
                _ if column.ends.len() == vectors.rows_read && column.repeated()?.is_none() => likely.push(column),
                _ => vectors
                    .notes
                    .push(format!("{} does not give every row its own value, so it is not the key", column.source)),
            }
        }
        if let Some(&index) = likely.iter().find(|column| column.role == KeyRole::FrameIndex) {
            let others = likely.iter().filter(|column| column.source != index.source);
            vectors.notes.extend(others.map(|other| format!("the index is the key, and not {}", other.source)));
            return Ok(Some(index));
        }
        // Taken for keys by chance, numbers would replace the wrong rows of an existing index.
        let is_unsure = |only: &Column| {
            kind == Some(KeyKind::Number) && vectors.rows_read < CONVINCING && only.first_text().is_none()
        };
        match likely[..] {
            [] => Ok(None),
            [only] if !is_unsure(only) => Ok(Some(only)),
            _ if role != Role::Base => Ok(None),
            _ => {
                let sources = Vec::from_iter(likely.iter().map(|column| column.source.as_str()));
                refuse!(
                    "the keys could be in {}; choose with --id-column, or pass --id-column {NO_IDS}",
                    sources.join(" or ")
                )
            }
        }
    }
}

/// The number that `key` is, if writing it back loses nothing but a `.0`.
pub(super) fn whole_number(key: &str) -> Option<u64> {
    let digits = key.strip_suffix(".0").unwrap_or(key);
    digits.parse().ok().filter(|_| digits == "0" || !digits.starts_with(['0', '+']))
}
