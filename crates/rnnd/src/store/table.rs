//! `Table`, which holds the rows of one *segment* (a part of an index that has its own graph): their values, ids, text
//! keys and labels, and the hash maps that find a row by key. A table does not know which rows have been removed; its
//! segment does, and the others are *live*. A row's unique *key* is either its numeric id or a text, and a *label* is a
//! text that rows may share.
//!
//! A `Spill` argument says where large arrays are allocated: on the heap, or under a memory limit in temporary files.

use std::sync::OnceLock;

use rnnd_distance::internal::Kind;
use rnnd_distance::{Isa, RowSource};
use rnnd_support::{Buffer, OutOfMemory, Spill, collect};

use super::{KeyMap, Labels, Segment, Texts, Values};
use crate::error::out_of_range;
use crate::{Key, KeyKind, Result, Rows};

#[derive(Debug)]
pub(crate) struct Table {
    pub values: Values,
    /// Each row's id. It is empty if the ids equal the row numbers.
    pub ids: Buffer<u64>,
    /// Each row's text key. It is empty if the index has number keys.
    pub keys: Texts,
    pub labels: Labels,
    /// The maps from ids and from text keys to rows, indexed by `KeyKind`. A file of format version 1 stores no maps,
    /// so they are built at the first lookup.
    pub maps: [OnceLock<KeyMap>; 2],
}

/// The ids, text keys and labels of some rows: everything but their values.
struct KeysAndLabels {
    ids: Buffer<u64>,
    keys: Texts,
    labels: Texts,
}

impl KeysAndLabels {
    /// Moves the ids, keys and labels out of `rows`. Rows without ids are numbered from `first_id`.
    fn take(rows: &mut Rows<'_>, first_id: u64) -> Result<Self> {
        let ids = rows.ids.take().map_or_else(|| numbers(first_id, rows.len()), Ok)?;
        Ok(Self { ids, keys: rows.keys.take().unwrap_or_default(), labels: std::mem::take(&mut rows.labels) })
    }
}

impl Table {
    /// Makes a table of `rows` with their values unchanged, and fails if a key is repeated. Rows without ids are
    /// numbered from `first_id`.
    pub fn new(mut rows: Rows<'_>, first_id: u64, spill: Spill<'_>) -> Result<Self> {
        Self::checked(KeysAndLabels::take(&mut rows, first_id)?, Values::Plain(rows.into_matrix(spill)?), spill)
    }

    /// Makes a table as `new` does, but stores `values` in place of the rows' own. It takes the keys and labels out of
    /// `rows`, and leaves them their original values.
    pub fn with_values(rows: &mut Rows<'_>, first_id: u64, values: Values, spill: Spill<'_>) -> Result<Self> {
        Self::checked(KeysAndLabels::take(rows, first_id)?, values, spill)
    }

    /// Takes the keys out of `rows` and checks that none is repeated, without copying the values. Returns the ids, or
    /// an empty buffer if they equal the rows' positions.
    pub fn checked_ids(rows: &mut Rows<'_>) -> Result<Buffer<u64>> {
        let placeholders = Rows::owned(rnnd_support::filled(rows.len(), 0u8)?, 1)?.into_matrix(Spill::default())?;
        rows.labels = Texts::default();
        Ok(Self::with_values(rows, 0, Values::Plain(placeholders), Spill::default())?.ids)
    }

    fn checked(names: KeysAndLabels, values: Values, spill: Spill<'_>) -> Result<Self> {
        let table = Self::assemble(values, names, spill)?;
        table.check_keys(|_| true).map(|()| table)
    }

    /// Turns the table back into `Rows`, which reverses [`Self::new`].
    #[cfg(feature = "files")]
    pub fn into_rows(self, spill: Spill<'_>) -> Result<Rows<'static>> {
        let Values::Plain(matrix) = self.values else { unreachable!("only an index's own tables are rounded") };
        let mut rows = Rows::of_matrix(matrix);
        (rows.ids, rows.keys) = (Some(self.ids).filter(|ids| !ids.is_empty()), Some(self.keys));
        rows.labels = Texts::pick(self.labels.len(), |row| self.labels.get(row as u32), spill)?;
        Ok(rows)
    }

    /// Copies the live rows of `segments` into one table. The segments must have no key in common, and `kind` is their
    /// index's element type. With `first_id`, the rows get new ids from that one on; otherwise they keep theirs.
    pub fn gather(segments: &[Segment], kind: Kind, first_id: Option<u64>, spill: Spill<'_>) -> Result<Self> {
        let origins =
            collect((0..).zip(segments).flat_map(|(at, segment)| segment.live_rows().map(move |row| [at, row])))?;
        Self::pick(segments, &origins, kind, first_id, spill)
    }

    /// Copies rows as [`Self::gather`] does, but only those in `origins`, each of which is `[segment, row]`.
    pub fn pick(
        segments: &[Segment],
        origins: &[[u32; 2]],
        kind: Kind,
        first_id: Option<u64>,
        spill: Spill<'_>,
    ) -> Result<Self> {
        let origin = |at: usize| (&*segments[origins[at][0] as usize].table, origins[at][1]);
        let sources = Vec::from_iter(segments.iter().map(|segment| &segment.table.values));
        let values = Values::pick(&sources, origins.len(), |at| origins[at], kind, spill)?;
        let ids = match first_id {
            Some(first_id) => numbers(first_id, origins.len())?,
            None => Buffer::from_fn(origins.len(), |at| origin(at).0.id(origin(at).1))?,
        };
        let keys = Texts::pick(origins.len(), |at| origin(at).0.keys.get(origin(at).1 as usize), spill)?;
        let labels = Texts::pick(origins.len(), |at| origin(at).0.labels.get(origin(at).1), spill)?;
        Self::assemble(values, KeysAndLabels { ids, keys, labels }, spill)
    }

    fn assemble(
        values: Values,
        KeysAndLabels { mut ids, keys, labels }: KeysAndLabels,
        spill: Spill<'_>,
    ) -> Result<Self> {
        if ids.iter().copied().eq(0..ids.len() as u64) {
            ids = Buffer::default();
        }
        rnnd_distance::internal::in_range("the number of rows", values.len().max(1), crate::limits::MAX_ROWS)?;
        let mut table = Self { values, ids, keys, labels: Labels::of_rows(labels, spill)?, maps: Default::default() };
        table.maps = [table.new_map(KeyKind::Number)?.into(), table.new_map(KeyKind::Text)?.into()];
        Ok(table)
    }

    /// Stores the rows in a smaller type, if that changes no value.
    pub fn narrow(&mut self, spill: Spill<'_>) -> Result<()> {
        if let Some(matrix) = self.values.as_matrix()
            && let Some(matrix) = super::narrow::narrowed(Isa::current()?, matrix, spill)?
        {
            self.values = Values::Plain(matrix);
        }
        Ok(())
    }

    /// Returns the number of rows, including removed ones.
    #[inline]
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Returns a row's values as `f32`.
    pub fn get(&self, row: u32) -> Vec<f32> {
        let mut values = vec![0.0; self.values.dim()];
        self.values.widen(row, &mut values);
        values
    }

    #[inline(always)]
    pub fn id(&self, row: u32) -> u64 {
        self.ids.get(row as usize).copied().unwrap_or(row.into())
    }

    /// Returns a row's id or its text key, as `kind` says.
    pub fn key(&self, kind: KeyKind, row: u32) -> Key<'_> {
        if kind == KeyKind::Number {
            Key::Number(self.id(row))
        } else {
            Key::Text(self.keys.get(row as usize).unwrap_or(""))
        }
    }

    /// Returns the memory, in bytes, that the text keys and labels take.
    pub fn text_bytes(&self) -> u64 {
        self.keys.held_bytes() + self.labels.held_bytes()
    }

    /// Returns one more than the highest id in the table, or 0 if it is empty.
    pub fn next_id(&self) -> u64 {
        self.ids.iter().max().map_or(self.len() as u64, |id| id.saturating_add(1))
    }

    /// Returns the number of rows that have a stored key of this kind, which is all of them or none.
    fn stored(&self, kind: KeyKind) -> usize {
        if kind == KeyKind::Number { self.ids.len() } else { self.keys.len() }
    }

    pub fn new_map(&self, kind: KeyKind) -> Result<KeyMap, OutOfMemory> {
        if self.stored(kind) == 0 {
            Ok(KeyMap::default())
        } else {
            KeyMap::new(self.stored(kind), |row| self.key(kind, row))
        }
    }

    /// Returns the map for this kind of key, and builds it if need be. The map is empty if no such keys are stored, or
    /// if there was no memory to build it; `find` then scans the rows.
    pub fn map(&self, kind: KeyKind) -> &KeyMap {
        self.maps[kind as usize].get_or_init(|| self.new_map(kind).unwrap_or_default())
    }

    /// Returns the first row that has this id or text key and that `is_live` accepts.
    #[inline]
    pub fn find(&self, key: Key<'_>, is_live: impl Fn(u32) -> bool) -> Option<u32> {
        if let (Key::Number(id), true) = (key, self.ids.is_empty()) {
            return (id < self.len() as u64).then_some(id as u32).filter(|&row| is_live(row));
        }
        let rows = 0..self.stored(key.kind()) as u32;
        let matches = |row: &u32| rows.contains(row) && self.key(key.kind(), *row) == key && is_live(*row);
        match self.map(key.kind()).candidates(key) {
            Some(mut candidates) => candidates.find(matches),
            None => rows.clone().find(matches),
        }
    }

    /// Fails if two rows that `is_live` accepts have the same id or the same text key.
    pub fn check_keys(&self, is_live: impl Fn(u32) -> bool) -> Result<()> {
        for kind in [KeyKind::Text, KeyKind::Number] {
            let mut live = (0..self.stored(kind) as u32).filter(|&row| is_live(row));
            if let Some(row) = live.find(|&row| self.find(self.key(kind, row), &is_live) != Some(row)) {
                return Err(self.key(kind, row).repeated());
            }
        }
        Ok(())
    }
}

/// Returns `count` consecutive ids from `first` on. If `first` is 0 the buffer is empty, which a table reads as ids
/// that equal the row numbers.
fn numbers(first: u64, count: usize) -> Result<Buffer<u64>> {
    first
        .checked_add(count as u64)
        .ok_or_else(|| out_of_range("the index has had the highest id, so new rows need their own"))?;
    Ok(Buffer::from_fn(if first == 0 { 0 } else { count }, |row| first + row as u64)?)
}
