//! `KeyMap`, a hash table from keys (the rows' numeric ids or texts) to row numbers. It is a flat array that is saved
//! with the index, so a memory-mapped index can look keys up without building anything. It stores only row numbers, and
//! a caller compares the keys of the rows that it returns. It also serves to find a position in a list of labels, or in
//! a filter's list of keys.

use rnnd_support::{Buffer, OutOfMemory, prefetch_line, random};

use crate::Key;

/// A hash table with linear probing, at most two thirds full. The first word is the salt of the hash. Each later word
/// is a slot, which holds a row number plus one, or zero if it is empty. An empty buffer stands for no map.
#[derive(Debug, Default)]
pub(crate) struct KeyMap(pub Buffer<u32>);

#[inline]
pub(crate) fn hash(salt: u64, key: Key<'_>) -> u64 {
    match key {
        Key::Number(id) => random::mix(salt, id),
        Key::Text(text) => text.as_bytes().chunks(8).fold(salt ^ text.len() as u64, |hash, bytes| {
            random::mix(hash, bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)))
        }),
    }
}

impl KeyMap {
    /// Returns the number of words in a map of this many rows.
    pub fn words_for(rows: usize) -> usize {
        rows + rows / 2 + 2
    }

    /// Builds the map of `rows` rows, whose keys `key` gives by row number. A key may repeat. The same keys always give
    /// the same map.
    pub fn new<'a>(rows: usize, key: impl Fn(u32) -> Key<'a>) -> Result<Self, OutOfMemory> {
        Self::build(rows, key, |_, _| false)
    }

    /// Builds a map that holds only the first row with each key, for keys whose many repeats would make long probe
    /// sequences.
    pub fn of_distinct<'a>(rows: usize, key: impl Fn(u32) -> Key<'a>) -> Result<Self, OutOfMemory> {
        Self::build(rows, &key, |row, earlier| key(row) == key(earlier))
    }

    /// Builds a map, and leaves a row out if `is_repeat(row, earlier)` is true of an earlier row on its probe sequence.
    fn build<'a>(
        rows: usize,
        key: impl Fn(u32) -> Key<'a>,
        is_repeat: impl Fn(u32, u32) -> bool,
    ) -> Result<Self, OutOfMemory> {
        // The salt depends on every key, which makes it hard to pick keys that collide.
        let salt = (0..rows as u32).fold(0, |salt, row| hash(salt, key(row))) as u32;
        let mut words = Buffer::zeroed(Self::words_for(rows))?;
        let (first, slots) = words.as_mut()?.split_at_mut(1);
        first[0] = salt;
        for row in 0..rows as u32 {
            let position =
                probe_sequence(salt, slots.len(), key(row)).find(|&at| slots[at] == 0 || is_repeat(row, slots[at] - 1));
            if let Some(free) = position.filter(|&at| slots[at] == 0) {
                slots[free] = row + 1;
            }
        }
        Ok(Self(words))
    }

    /// Looks up many number keys at once. Sets `rows[i]` to the first row whose entry in `ids` is `keys[i]`, or to
    /// `u32::MAX` if there is none. `ids` must be the keys that the map was built from. If there is no map, `rows` is
    /// left unchanged. The slots for each batch of keys are prefetched, so that their cache misses overlap.
    pub fn find_numbers(&self, ids: &[u64], keys: &[u64], rows: &mut [u32]) {
        const BATCH: usize = 64;
        let Some((&salt, slots)) = self.0.split_first() else { return };
        let row_at = |position: usize| slots.get(position).map_or(u32::MAX, |slot| slot.wrapping_sub(1));
        for (keys, rows) in keys.chunks(BATCH).zip(rows.chunks_mut(BATCH)) {
            let mut homes = [0; BATCH];
            for (start, &key) in homes.iter_mut().zip(keys) {
                *start = home(salt, slots.len(), Key::Number(key));
                prefetch_line(&slots[*start]);
            }
            // Most keys are in one of their first two slots, so the ids of those slots' rows are prefetched. For an
            // empty slot the last id is prefetched, which does no harm.
            for row in homes[..keys.len()].iter().flat_map(|&home| [row_at(home), row_at(home + 1)]) {
                prefetch_line(&ids[(row as usize).min(ids.len() - 1)]);
            }
            for ((&home, key), found) in homes.iter().zip(keys).zip(rows) {
                let is_final = |row: &u32| ids.get(*row as usize).is_none_or(|id| id == key);
                *found = (home..slots.len()).chain(0..home).map(row_at).find(is_final).unwrap_or(u32::MAX);
            }
        }
    }

    /// Returns the rows that may have `key`, or `None` if there is no map. A map from an unverified file may give any
    /// numbers, so the caller must check that they are in range.
    #[inline]
    pub fn candidates(&self, key: Key<'_>) -> Option<impl Iterator<Item = u32>> {
        let (&salt, slots) = self.0.split_first()?;
        Some(probe_sequence(salt, slots.len(), key).map_while(|at| slots[at].checked_sub(1)))
    }
}

/// Returns the slots to try for `key`, in order: from its home slot, which its hash picks, to the end, and then from
/// the start.
#[inline]
fn probe_sequence(salt: u32, slots: usize, key: Key<'_>) -> impl Iterator<Item = usize> + use<> {
    let home = home(salt, slots, key);
    (home..slots).chain(0..home)
}

#[inline(always)]
fn home(salt: u32, slots: usize, key: Key<'_>) -> usize {
    random::below(hash(salt.into(), key), 0, slots)
}
