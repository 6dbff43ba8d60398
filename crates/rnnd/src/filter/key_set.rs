//! `KeySet`, the keys that a filter was made of. A *key* is a row's unique name: either its numeric id or a text. The
//! filter keeps its keys, and looks them up again in each new *segment*: a table of rows with its own graph, of which
//! changes to an index make more. `KeySet::rows` picks the fastest of several ways to match the keys with a segment's
//! rows.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

use rayon::prelude::*;
use rnnd_graph::RowSet;
use rnnd_support::{Buffer, Threads, collect, reserve, zeros};

use super::join;
use crate::error::invalid;
use crate::store::{KeyMap, Segment, Table, Texts};
use crate::{Index, Key, KeyKind, Result};

/// The number of keys that one parallel task looks up.
const TASK: usize = 1 << 15;

/// A filter's keys, in the order given and with any repeats, since sorting them would cost more than all the other
/// work. Either `numbers` or `texts` is empty.
#[derive(Default)]
pub(super) struct KeySet {
    numbers: Vec<u64>,
    texts: Texts,
    /// A hash table of the keys, which `by_rows` makes when it is first called.
    map: OnceLock<KeyMap>,
}

impl KeySet {
    pub fn new<'k>(keys: impl Iterator<Item = Key<'k>>) -> Result<Self> {
        let (mut set, expected) = (Self::default(), keys.size_hint().0);
        for key in keys {
            match key {
                Key::Number(id) => {
                    let more = if set.numbers.is_empty() { expected.max(1) } else { 1 };
                    reserve(&mut set.numbers, more)?;
                    set.numbers.push(id);
                }
                Key::Text(text) => set.texts.set_last(set.texts.len(), text)?,
            }
        }
        if set.texts.len() > 0 && !set.numbers.is_empty() {
            return Err(invalid("a filter's keys must be all numbers or all texts"));
        }
        Ok(set)
    }

    pub fn of_numbers(numbers: Vec<u64>) -> Self {
        Self { numbers, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.numbers.len() + self.texts.len()
    }

    #[inline(always)]
    fn key(&self, at: usize) -> Key<'_> {
        self.numbers.get(at).map_or_else(|| Key::Text(self.texts.get(at).unwrap_or_default()), |&id| Key::Number(id))
    }

    pub fn bytes(&self) -> usize {
        let map = self.map.get().map_or(0, |map| map.0.bytes().len());
        size_of_val(&*self.numbers) + self.texts.ends.bytes().len() + self.texts.text.len() + map
    }

    /// Returns the rows of a segment of `index` that have these keys, including removed rows.
    pub fn rows(&self, index: &Index, Segment { table, removed, .. }: &Segment) -> Result<RowSet> {
        if self.len() > 0 {
            index.check_key_kind(self.key(0).kind())?;
        }
        if self.len() > 2 * table.len() {
            return self.by_rows(table, index.key_kind);
        }
        // A table that stores no ids uses its row numbers as ids.
        if index.key_kind == KeyKind::Number && table.ids.is_empty() {
            let rows = self.numbers.iter().filter(|&&id| id < table.len() as u64);
            return Ok(RowSet::new(table.len(), rows.map(|&id| id as u32))?);
        }
        if let Some(rows) = self.by_bitmap(table)? {
            return Ok(rows);
        }
        if let Some(rows) = self.by_join(table)? {
            return Ok(rows);
        }
        let mut rows = Buffer::<u32>::zeroed(self.len())?;
        let map = table.map(index.key_kind);
        let look_up = |(task, rows): (usize, &mut [u32])| match self.numbers.get(task * TASK..) {
            Some(numbers @ [_, ..]) if !map.0.is_empty() && !table.ids.is_empty() => {
                map.find_numbers(&table.ids, numbers, rows)
            }
            _ => (task * TASK..)
                .zip(rows)
                .for_each(|(at, row)| *row = table.find(self.key(at), |_| true).unwrap_or(u32::MAX)),
        };
        match rows.as_mut()? {
            few if few.len() <= TASK => look_up((0, few)),
            many => Threads::default().run(|| many.par_chunks_mut(TASK).enumerate().for_each(look_up))?.0,
        }
        // In a file of format version 1, a removed row may have the same key as a later row that is not removed. The
        // lookup above finds only the first, so the later one is looked up as well.
        let mut later = Vec::new();
        for (at, _) in rows.iter().enumerate().filter(|(_, row)| removed.count() > 0 && removed.has(**row)) {
            reserve(&mut later, 1)?;
            later.extend(table.find(self.key(at), |row| row != rows[at] && !removed.has(row)));
        }
        Ok(RowSet::new(table.len(), rows.iter().copied().filter(|&row| (row as usize) < table.len()).chain(later))?)
    }

    /// Matches many number keys that lie close together, as a database's serial numbers do: it sets a bit for each key
    /// in a bitmap of their range, and tests every id against that. Compared with lookups in the table's hash map from
    /// ids to rows, this saves two cache misses for each key. Returns `None` if the keys are too few or too far apart.
    fn by_bitmap(&self, table: &Table) -> Result<Option<RowSet>> {
        /// One lookup in the table's hash map costs about as much as testing this many ids against the bitmap.
        const IDS_PER_KEY: usize = 8;
        /// The most bits of bitmap for each key, so that the bitmap takes no more memory than the keys do.
        const BITS_PER_KEY: u64 = 64;
        if self.numbers.len() <= table.len() / IDS_PER_KEY {
            return Ok(None);
        }
        let (least, most) = self.numbers.iter().fold((u64::MAX, 0), |(least, most), &id| (least.min(id), most.max(id)));
        if (most - least) / BITS_PER_KEY >= self.numbers.len() as u64 {
            return Ok(None);
        }
        let mut bits: Vec<u64> = zeros(((most - least) / 64) as usize + 1)?;
        self.numbers.iter().map(|id| id - least).for_each(|at| bits[(at / 64) as usize] |= 1 << (at % 64));
        let has = |at: u64| at <= most - least && bits[(at / 64) as usize] >> (at % 64) & 1 == 1;
        Ok(Some(RowSet::from_fn(table.len(), |row| has(table.id(row).wrapping_sub(least)))?))
    }

    /// Matches many number keys that lie far apart, as hashes do, by a radix join. Returns `None` if the join would not
    /// be faster than lookups, or gave up.
    fn by_join(&self, table: &Table) -> Result<Option<RowSet>> {
        if !join::pays(self.numbers.len(), table.len()) {
            return Ok(None);
        }
        // A random salt keeps anyone from choosing keys that collide. The result does not depend on the salt.
        let salt = RandomState::new().hash_one(());
        let found = Threads::default().run(|| join::positions(&self.numbers, &table.ids, salt))?.0?;
        Ok(found.map(|lists| RowSet::new(table.len(), lists.into_iter().flatten())).transpose()?)
    }

    /// Looks each row's key up among these keys, which is the faster way when the keys far outnumber the rows.
    fn by_rows(&self, table: &Table, kind: KeyKind) -> Result<RowSet> {
        let map = match self.map.get() {
            Some(map) => map,
            None => {
                KeyMap::of_distinct(self.len(), |at| self.key(at as usize)).map(|map| self.map.get_or_init(|| map))?
            }
        };
        let has =
            |key| map.candidates(key).is_some_and(|mut positions| positions.any(|at| self.key(at as usize) == key));
        Ok(RowSet::new(table.len(), collect((0..table.len() as u32).filter(|&row| has(table.key(kind, row))))?)?)
    }
}
