//! Rows, with their ids, text keys and labels.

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
    /// Empty while ids are row numbers.
    pub ids: Buffer<u64>,
    /// Empty unless keys are text.
    pub keys: Texts,
    pub labels: Labels,
    /// By id and by text key. A file of format version 1 has none, and gets its map at the first lookup.
    pub maps: [OnceLock<KeyMap>; 2],
}

/// What goes with the values of some rows.
struct Names {
    ids: Buffer<u64>,
    keys: Texts,
    labels: Texts,
}

impl Names {
    fn take(rows: &mut Rows<'_>, first_id: u64) -> Result<Self> {
        let ids = rows.ids.take().map_or_else(|| numbers(first_id, rows.len()), Ok)?;
        Ok(Self { ids, keys: rows.keys.take().unwrap_or_default(), labels: std::mem::take(&mut rows.labels) })
    }
}

impl Table {
    /// Takes `rows` in as they are, and checks their keys. Those without ids are numbered from `first_id`.
    pub fn new(mut rows: Rows<'_>, first_id: u64, spill: Spill<'_>) -> Result<Self> {
        Self::checked(Names::take(&mut rows, first_id)?, Values::Plain(rows.into_matrix(spill)?), spill)
    }

    /// The same with other `values`, which leaves `rows` with only their own.
    pub fn with_values(rows: &mut Rows<'_>, first_id: u64, values: Values, spill: Spill<'_>) -> Result<Self> {
        Self::checked(Names::take(rows, first_id)?, values, spill)
    }

    /// Takes the keys of `rows` and checks them, without a copy of the values. Returns the ids, unless those are the positions.
    pub fn checked_ids(rows: &mut Rows<'_>) -> Result<Buffer<u64>> {
        let placeholders = Rows::owned(rnnd_support::filled(rows.len(), 0u8)?, 1)?.into_matrix(Spill::default())?;
        rows.labels = Texts::default();
        Ok(Self::with_values(rows, 0, Values::Plain(placeholders), Spill::default())?.ids)
    }

    fn checked(names: Names, values: Values, spill: Spill<'_>) -> Result<Self> {
        let table = Self::assemble(values, names, spill)?;
        table.check_keys(|_| true).map(|()| table)
    }

    /// The reverse of [`Self::new`].
    #[cfg(feature = "files")]
    pub fn into_rows(self, spill: Spill<'_>) -> Result<Rows<'static>> {
        let Values::Plain(matrix) = self.values else { unreachable!("only an index's own tables are rounded") };
        let mut rows = Rows::of_matrix(matrix);
        (rows.ids, rows.keys) = (Some(self.ids).filter(|ids| !ids.is_empty()), Some(self.keys));
        rows.labels = Texts::pick(self.labels.len(), |row| self.labels.get(row as u32), spill)?;
        Ok(rows)
    }

    /// The live rows of `segments`, which hold values of `kind` and have no key in common. With `first_id`, they
    /// are numbered anew from that.
    pub fn gather(segments: &[Segment], kind: Kind, first_id: Option<u64>, spill: Spill<'_>) -> Result<Self> {
        let places =
            collect((0..).zip(segments).flat_map(|(at, segment)| segment.live_rows().map(move |row| [at, row])))?;
        Self::pick(segments, &places, kind, first_id, spill)
    }

    /// Like [`Self::gather`], of the rows at these `places`: each a segment and a row in it.
    pub fn pick(
        segments: &[Segment],
        places: &[[u32; 2]],
        kind: Kind,
        first_id: Option<u64>,
        spill: Spill<'_>,
    ) -> Result<Self> {
        let place = |at: usize| (&*segments[places[at][0] as usize].table, places[at][1]);
        let sources = Vec::from_iter(segments.iter().map(|segment| &segment.table.values));
        let values = Values::pick(&sources, places.len(), |at| places[at], kind, spill)?;
        let ids = match first_id {
            Some(first_id) => numbers(first_id, places.len())?,
            None => Buffer::from_fn(places.len(), |at| place(at).0.id(place(at).1))?,
        };
        let keys = Texts::pick(places.len(), |at| place(at).0.keys.get(place(at).1 as usize), spill)?;
        let labels = Texts::pick(places.len(), |at| place(at).0.labels.get(place(at).1), spill)?;
        Self::assemble(values, Names { ids, keys, labels }, spill)
    }

    fn assemble(values: Values, Names { mut ids, keys, labels }: Names, spill: Spill<'_>) -> Result<Self> {
        if ids.iter().copied().eq(0..ids.len() as u64) {
            ids = Buffer::default();
        }
        rnnd_distance::internal::in_range("the number of rows", values.len().max(1), crate::limits::MAX_ROWS)?;
        let mut table = Self { values, ids, keys, labels: Labels::of_rows(labels, spill)?, maps: Default::default() };
        table.maps = [table.new_map(KeyKind::Number)?.into(), table.new_map(KeyKind::Text)?.into()];
        Ok(table)
    }

    /// Keeps the rows in a smaller type, if that changes no value.
    pub fn narrow(&mut self, spill: Spill<'_>) -> Result<()> {
        if let Some(matrix) = self.values.as_matrix()
            && let Some(matrix) = super::narrow::narrowed(Isa::current()?, matrix, spill)?
        {
            self.values = Values::Plain(matrix);
        }
        Ok(())
    }

    /// The number of rows, removed ones included.
    #[inline]
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// A row's values.
    pub fn get(&self, row: u32) -> Vec<f32> {
        let mut values = vec![0.0; self.values.dim()];
        self.values.widen(row, &mut values);
        values
    }

    #[inline(always)]
    pub fn id(&self, row: u32) -> u64 {
        self.ids.get(row as usize).copied().unwrap_or(row.into())
    }

    /// A row's id or its text key.
    pub fn key(&self, kind: KeyKind, row: u32) -> Key<'_> {
        if kind == KeyKind::Number {
            Key::Number(self.id(row))
        } else {
            Key::Text(self.keys.get(row as usize).unwrap_or(""))
        }
    }

    /// What its text keys and labels take.
    pub fn text_bytes(&self) -> u64 {
        self.keys.held_bytes() + self.labels.held_bytes()
    }

    /// Past every id here.
    pub fn next_id(&self) -> u64 {
        self.ids.iter().max().map_or(self.len() as u64, |id| id.saturating_add(1))
    }

    /// The number of rows that have a stored key of this kind.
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

    /// Empty if there are no such keys, or there was no memory for it.
    pub fn map(&self, kind: KeyKind) -> &KeyMap {
        self.maps[kind as usize].get_or_init(|| self.new_map(kind).unwrap_or_default())
    }

    /// The first row that has this id or text key, and that `is_live`.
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

    /// Refuses a key that two live rows have.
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

/// `count` ids from `first`; none if those are the row numbers.
fn numbers(first: u64, count: usize) -> Result<Buffer<u64>> {
    first
        .checked_add(count as u64)
        .ok_or_else(|| out_of_range("the index has had the highest id, so new rows need their own"))?;
    Ok(Buffer::from_fn(if first == 0 { 0 } else { count }, |row| first + row as u64)?)
}
