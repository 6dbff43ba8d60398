//! A radix hash join, which finds the rows whose *ids* are among very many *keys*: the numbers that a filter allows.
//! The module `key_set` calls it to work out a filter's rows.
//!
//! The keys and the ids are both split by hash into *parts* that fit the CPU cache, and each part is joined through a
//! small hash table of its keys. The alternative is to look each key up in the index's large *hash map* from ids to
//! rows, which misses the cache about three times for each key.

use std::ops::Range;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, filled};

/// The number of parts. With this many, a million keys give hash tables of 64 KB, and the cache lines that a split is
/// writing to still fit the L1 cache.
const PARTS: usize = 256;
/// The fewest slots that a part's hash table has for each key. With so many, most lookups end at their first slot.
const SLOTS_PER_KEY: usize = 6;
/// Marks an empty slot of a hash table. Any other value is the position of a key within its part.
const EMPTY: u16 = u16::MAX;

/// Returns whether the join is faster than looking up each of this many `keys` in a hash map of this many `ids`.
pub(super) fn pays(keys: usize, ids: usize) -> bool {
    /// The numbers of keys for which the join can win. With fewer, the hash map fits the cache too. With more, the
    /// parts no longer fit.
    const KEYS: Range<usize> = 1 << 17..1 << 22;
    /// One lookup in the hash map costs about as much as joining one key and this many ids.
    const IDS_PER_KEY: usize = 2;
    KEYS.contains(&keys) && ids <= IDS_PER_KEY * keys
}

/// Returns the positions in `ids` of the ids that are among the `keys`, as one unordered list for each part. Returns
/// `None` if a part overflows, as it does when one key is repeated many times. `salt` varies the hash function.
pub(super) fn positions(keys: &[u64], ids: &[u64], salt: u64) -> Result<Option<Vec<Vec<u32>>>, OutOfMemory> {
    let mut positions = Buffer::<u32>::zeroed(PARTS * room_for(ids.len()))?;
    let positions = positions.as_mut()?;
    let (keys, ids) = rayon::join(
        || Split::new(keys, salt, |_, _| ()),
        || Split::new(ids, salt, |slot, position| positions[slot] = position),
    );
    let (Some(keys), Some(ids)) = (keys?, ids?) else { return Ok(None) };
    let join =
        |part| join_part(&keys.hashes[keys.range(part)], &ids.hashes[ids.range(part)], &positions[ids.range(part)]);
    (0..PARTS).into_par_iter().map(join).collect::<Result<_, _>>().map(Some)
}

/// Returns the capacity of each part for this many `numbers`: the mean size of a part, plus six standard deviations.
/// That is rounded up to an odd multiple of 16, so that the parts do not compete for the same cache sets. It is capped
/// at `EMPTY`, so that a position within a part fits a slot.
fn room_for(numbers: usize) -> usize {
    let share = numbers / PARTS + 2;
    (((share + 6 * share.isqrt()).div_ceil(16) | 1) * 16).min(EMPTY.into())
}

/// The hashes of some numbers, split into parts. Part `p` has `counts[p]` hashes, from `hashes[p * room]` on.
struct Split {
    hashes: Buffer<u64>,
    room: usize,
    counts: [u32; PARTS],
}

impl Split {
    /// Hashes and splits the `numbers`, or returns `None` if a part overflows. For each number, it calls `placed` with
    /// the position of the number's hash in `hashes`, and the position of the number in `numbers`.
    fn new(numbers: &[u64], salt: u64, mut placed: impl FnMut(usize, u32)) -> Result<Option<Self>, OutOfMemory> {
        let (room, mut counts) = (room_for(numbers.len()), [0; PARTS]);
        let mut hashes = Buffer::zeroed(PARTS * room)?;
        let slots = hashes.as_mut()?;
        for (position, &number) in (0..).zip(numbers) {
            let hash = hash(salt, number);
            let part = (hash >> (u64::BITS - PARTS.ilog2())) as usize;
            let count = counts[part] as usize;
            if count == room {
                return Ok(None);
            }
            counts[part] += 1;
            slots[part * room + count] = hash;
            placed(part * room + count, position);
        }
        Ok(Some(Self { hashes, room, counts }))
    }

    fn range(&self, part: usize) -> Range<usize> {
        part * self.room..part * self.room + self.counts[part] as usize
    }
}

/// Hashes a number. Every step is invertible, so no two numbers have the same hash, and the join can compare hashes
/// instead of numbers. The high bits are the best mixed.
#[inline(always)]
fn hash(salt: u64, number: u64) -> u64 {
    let product = number.wrapping_mul(salt | 1);
    (product ^ product >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Joins one part, whose `keys` and `ids` are given as hashes. Returns `positions[i]` for each `ids[i]` that is a key.
fn join_part(keys: &[u64], ids: &[u64], positions: &[u32]) -> Result<Vec<u32>, OutOfMemory> {
    let mut table = filled((SLOTS_PER_KEY * keys.len()).next_power_of_two(), EMPTY)?;
    let slot_of = |table: &[u16], hash: u64| {
        let mut slot = (hash >> 32) as usize & (table.len() - 1);
        while keys.get(usize::from(table[slot])).is_some_and(|&key| key != hash) {
            slot = (slot + 1) & (table.len() - 1);
        }
        slot
    };
    for (at, &hash) in (0..EMPTY).zip(keys) {
        let slot = slot_of(&table, hash);
        table[slot] = at;
    }
    let (mut found, mut count) = (filled(ids.len(), 0)?, 0);
    for (&hash, &position) in ids.iter().zip(positions) {
        found[count] = position;
        count += usize::from(table[slot_of(&table, hash)] != EMPTY);
    }
    found.truncate(count);
    Ok(found)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rnnd_support::random;

    use super::*;

    #[test]
    fn it_finds_what_a_plain_set_does() {
        let sizes = [(0, 5), (5, 0), (9, 9), (70_000, 30_000), (30_000, 70_000)];
        for (seed, (keys, ids)) in (0..).zip(sizes) {
            let number = |seed, at| (random::below(seed, at, 4 * (keys + ids)) as u64) << (seed % 3 * 20);
            let [keys, ids] = [(seed, keys), (seed + 30, ids)]
                .map(|(seed, len)| Vec::from_iter((0..len as u64).map(|at| number(seed, at))));
            let mut found = positions(&keys, &ids, random::mix(0, seed)).unwrap().unwrap().concat();
            found.sort_unstable();
            let plain = HashSet::<&u64>::from_iter(&keys);
            let wanted = (0..ids.len() as u32).filter(|&at| plain.contains(&ids[at as usize]));
            assert!(found.into_iter().eq(wanted), "{seed}");
        }
    }

    #[test]
    fn it_gives_up_on_many_repeats() {
        assert_eq!(positions(&[7; 1000], &[7, 8], 1), Ok(None));
    }
}
