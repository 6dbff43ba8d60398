//! From keys to rows: a hash table that is saved with the index, so that a mapped one has it at once.

use rnnd_support::{Buffer, OutOfMemory, prefetch_line, random};

use crate::Key;

/// Open addressing, at most two thirds full. The first word is the salt, and each other is a row plus one, or zero.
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
    /// The words in the map of this many rows.
    pub fn words_for(rows: usize) -> usize {
        rows + rows / 2 + 2
    }

    /// The map of `rows` rows, in which a key may repeat. The same keys give the same map.
    pub fn new<'a>(rows: usize, key: impl Fn(u32) -> Key<'a>) -> Result<Self, OutOfMemory> {
        Self::without(rows, key, |_, _| false)
    }

    /// The same with only the first row of each key, since many repeats would crowd it.
    pub fn of_distinct<'a>(rows: usize, key: impl Fn(u32) -> Key<'a>) -> Result<Self, OutOfMemory> {
        Self::without(rows, &key, |row, earlier| key(row) == key(earlier))
    }

    fn without<'a>(
        rows: usize,
        key: impl Fn(u32) -> Key<'a>,
        is_repeat: impl Fn(u32, u32) -> bool,
    ) -> Result<Self, OutOfMemory> {
        // The salt depends on every key, so that nobody can pick keys that collide.
        let salt = (0..rows as u32).fold(0, |salt, row| hash(salt, key(row))) as u32;
        let mut words = Buffer::zeroed(Self::words_for(rows))?;
        let (first, slots) = words.as_mut()?.split_at_mut(1);
        first[0] = salt;
        for row in 0..rows as u32 {
            let place = places(salt, slots.len(), key(row)).find(|&at| slots[at] == 0 || is_repeat(row, slots[at] - 1));
            if let Some(free) = place.filter(|&at| slots[at] == 0) {
                slots[free] = row + 1;
            }
        }
        Ok(Self(words))
    }

    /// Writes the first row that has each of `keys` among its `ids`, or `u32::MAX`. Their cache misses overlap.
    pub fn find_numbers(&self, ids: &[u64], keys: &[u64], rows: &mut [u32]) {
        const BATCH: usize = 64;
        let Some((&salt, slots)) = self.0.split_first() else { return };
        let row_at = |place: usize| slots.get(place).map_or(u32::MAX, |slot| slot.wrapping_sub(1));
        for (keys, rows) in keys.chunks(BATCH).zip(rows.chunks_mut(BATCH)) {
            let mut homes = [0; BATCH];
            for (start, &key) in homes.iter_mut().zip(keys) {
                *start = home(salt, slots.len(), Key::Number(key));
                prefetch_line(&slots[*start]);
            }
            // Most keys are in one of their first two places. An empty one stands for the last row.
            for row in homes[..keys.len()].iter().flat_map(|&home| [row_at(home), row_at(home + 1)]) {
                prefetch_line(&ids[(row as usize).min(ids.len() - 1)]);
            }
            for ((&home, key), found) in homes.iter().zip(keys).zip(rows) {
                let is_final = |row: &u32| ids.get(*row as usize).is_none_or(|id| id == key);
                *found = (home..slots.len()).chain(0..home).map(row_at).find(is_final).unwrap_or(u32::MAX);
            }
        }
    }

    /// The rows that may have `key`, or in unverified bytes anything; `None` if there is no map.
    #[inline]
    pub fn candidates(&self, key: Key<'_>) -> Option<impl Iterator<Item = u32>> {
        let (&salt, slots) = self.0.split_first()?;
        Some(places(salt, slots.len(), key).map_while(|at| slots[at].checked_sub(1)))
    }
}

#[inline]
fn places(salt: u32, slots: usize, key: Key<'_>) -> impl Iterator<Item = usize> + use<> {
    let home = home(salt, slots, key);
    (home..slots).chain(0..home)
}

#[inline(always)]
fn home(salt: u32, slots: usize, key: Key<'_>) -> usize {
    random::below(hash(salt.into(), key), 0, slots)
}
