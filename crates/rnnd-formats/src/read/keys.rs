//! Collects the columns that may hold the rows' keys or labels, and decides at the end which column holds the keys.
//!
//! A key is a row's unique id, which is a number or text. A label is a text that may repeat. Whether a column such as
//! `doc_id` is unique is known only when all rows have been read, so every candidate is stored, as text, until then. A
//! parser asks [`KeyColumns`] for a slot (the number of a stored column) for each candidate, and pushes each row's
//! value to that slot. A data frame's index is the column of row names that pandas keeps, which by default are 0, 1, 2
//! and so on.

use rnnd::KeyKind;
use rnnd_support::{Buffer, collect};

use super::options::{NO_IDS, Options, Role};
use super::vectors::Vectors;
use crate::Result;
use crate::error::{quoted, refuse};

/// In fewer rows than this, the values of any column may all be distinct by chance.
const MIN_CONVINCING_ROWS: usize = 16;

/// The use that a column is meant for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyRole {
    /// The column holds the keys, so it is an error if a value is missing or, in rows to be indexed, repeated. By
    /// default the keys are numbers if all the values are non-negative whole numbers, and otherwise text.
    Ids,
    /// The column is a candidate for the keys if every row has a distinct value, as in `doc_id`. Otherwise it is
    /// dropped, as `category_id` would be.
    MaybeIds,
    /// The column may be a data frame's index. It is treated as `MaybeIds`, but is dropped if it only counts the rows
    /// from 0.
    MaybeIndex,
    /// The column is a data frame's named index. It is treated as `MaybeIds`, but outranks the other candidates.
    FrameIndex,
    Labels,
}

impl KeyRole {
    /// Returns whether a column of this role is tentative: only a candidate for the keys, which may be dropped without
    /// an error.
    fn is_tentative(self) -> bool {
        matches!(self, Self::MaybeIds | Self::MaybeIndex | Self::FrameIndex)
    }
}

struct Column {
    /// A description of the column for messages, such as `the column "doc_id"`.
    source: String,
    role: KeyRole,
    /// All values back to back. `ends` has the offset in this buffer at which each value ends.
    text: Buffer<u8>,
    ends: Buffer<usize>,
    /// While the values that `push_number` has pushed to a `MaybeIndex` column have been 0, 1, 2 and so on, this counts
    /// them, and none is stored in `text`.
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

    /// Returns a value that occurs more than once, or `None` if all are distinct.
    fn repeated(&self) -> Result<Option<&str>> {
        let (bytes, mut sorted) = (|row: u32| self.bytes(row as usize), collect(0..self.ends.len() as u32)?);
        sorted.sort_unstable_by_key(|&row| bytes(row));
        Ok(sorted.array_windows().find(|&&[a, b]| bytes(a) == bytes(b)).map(|&[row, _]| self.get(row as usize)))
    }

    /// Returns the first value that is not a whole number, or `None` if all are.
    fn first_text(&self) -> Option<&str> {
        self.iter().find(|key| whole_number(key).is_none())
    }

    /// Returns whether the stored values are `start`, `start + 1` and so on. That is also true if none is stored.
    fn counts_from(&self, start: u64) -> bool {
        (start..).zip(self.iter()).all(|(number, key)| whole_number(key) == Some(number))
    }
}

/// The candidates for the keys and the labels, gathered over all files. A slot is a position in `columns`.
pub(super) struct KeyColumns {
    columns: Vec<Column>,
    /// Whether the caller supplies its own keys, so that values pushed to any column but the labels are discarded.
    keeps_only_labels: bool,
}

impl KeyColumns {
    pub fn new(keeps_only_labels: bool) -> Self {
        Self { columns: Vec::new(), keeps_only_labels }
    }

    /// Drops every column, except the labels if it `keeps_labels`, so that a separate file can give the keys.
    pub fn clear_for_key_file(&mut self, keeps_labels: bool) {
        self.columns.retain(|column| keeps_labels && column.role == KeyRole::Labels);
        self.keeps_only_labels = false;
    }

    /// Returns the slot for a column of the file being read, where `source` describes that column for messages.
    ///
    /// The column continues an earlier file's column of the same role, if there is one. A tentative column does so only
    /// if its `source` is the same too.
    pub fn slot(&mut self, source: String, role: KeyRole) -> usize {
        let is_like = |column: &Column| column.role == role && (!role.is_tentative() || column.source == source);
        self.columns.iter().position(is_like).unwrap_or_else(|| {
            self.columns.push(Column { source, role, text: Buffer::default(), ends: Buffer::default(), counted: 0 });
            self.columns.len() - 1
        })
    }

    /// Appends the next row's value to `slot`. A missing value (`None`) is an error in an `Ids` column, and is stored
    /// as empty text among labels. In a tentative column it is skipped, which leaves that column too short to be
    /// chosen.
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

    /// Appends `number` to `slot`. A data frame's default index takes no memory this way, because its values are only
    /// counted for as long as they are 0, 1, 2 and so on.
    #[cfg(feature = "arrow")]
    pub fn push_number(&mut self, slot: usize, number: i128) -> Result<()> {
        let column = &mut self.columns[slot];
        if column.role == KeyRole::MaybeIndex && column.ends.is_empty() && number == column.counted as i128 {
            column.counted += 1;
            return Ok(());
        }
        self.push(slot, Some(&number.to_string()))
    }

    /// Returns the bytes of memory that the stored columns take.
    pub fn bytes(&self) -> u64 {
        self.columns.iter().map(|column| (column.text.len() + column.ends.bytes().len()) as u64).sum()
    }

    /// Empties `slot` if it holds only a data frame's row numbers for the file just read, which had `rows` rows and
    /// followed `first_row` rows of earlier files. Returns the number that the column counted from (0, 1 or
    /// `first_row`), or `None` if the column was kept.
    pub fn drop_row_numbers(&mut self, slot: usize, first_row: usize, rows: usize) -> Option<u64> {
        let column = &mut self.columns[slot];
        let mut starts = [0, first_row as u64, 1].into_iter().filter(|_| column.ends.len() == rows);
        let start = starts.find(|&start| column.counts_from(start))?;
        (column.text, column.ends) = Default::default();
        Some(start)
    }

    /// Chooses the column of keys, and attaches the keys and the labels to `vectors`. Text keys are attached as labels,
    /// unless the caller has named another column for the labels.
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
            (vectors.rows, vectors.labels_from) =
                (vectors.rows.optional_labels(each, false)?, Some(labels.source.clone()));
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

    /// Returns the column of keys, or `None` if there is none, and adds notes to `vectors` on rejected candidates.
    /// `kind` is the kind of keys that the caller requires. For rows to be indexed, it fails if keys repeat or the
    /// choice is unclear.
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
        // In a few rows, a column of numbers may be distinct by chance. If the rows are for an existing rnnd index that
        // has number keys, a new row replaces any row with the same key. Taking that column for the keys would thus
        // replace unrelated rows, so the user must name it.
        let is_unsure = |only: &Column| {
            kind == Some(KeyKind::Number) && vectors.rows_read < MIN_CONVINCING_ROWS && only.first_text().is_none()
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

/// Parses `key` as a whole number, if printing that number gives `key` again, apart from a final `.0`. So `7` and `7.0`
/// are numbers, but `007` and `+7` are not.
pub(super) fn whole_number(key: &str) -> Option<u64> {
    let digits = key.strip_suffix(".0").unwrap_or(key);
    digits.parse().ok().filter(|_| digits == "0" || !digits.starts_with(['0', '+']))
}
