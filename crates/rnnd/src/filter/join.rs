//! A radix join of many number keys with a segment's ids. Both are split by hash into parts that fit the cache, whereas
//! looking a key up in the segment's map misses it about three times.

use std::ops::Range;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, filled};

/// A million keys then give tables of 64 KB, and the lines that a split writes to still fit the first cache.
const PARTS: usize = 256;
/// Places in a table for each key, at least. With so many, most probes end at the first.
const PLACES_PER_KEY: usize = 6;
/// In a table, whose other values are the keys' places in their part.
const EMPTY: u16 = u16::MAX;

/// Whether it is faster than looking up this many `keys` among this many `ids`.
pub(super) fn pays(keys: usize, ids: usize) -> bool {
    /// With fewer the map is in the cache too, and with more the parts are not.
    const KEYS: Range<usize> = 1 << 17..1 << 22;
    /// A lookup costs about as much as joining one key and this many ids.
    const IDS_PER_KEY: usize = 2;
    KEYS.contains(&keys) && ids <= IDS_PER_KEY * keys
}

/// The positions of those `ids` that are among the `keys`, in lists of no order; `None` if a part overflows, as it does
/// with many repeats of one key.
pub(super) fn positions(keys: &[u64], ids: &[u64], salt: u64) -> Result<Option<Vec<Vec<u32>>>, OutOfMemory> {
    let mut positions = Buffer::<u32>::zeroed(PARTS * room_for(ids.len()))?;
    let positions = positions.as_mut()?;
    let (keys, ids) = rayon::join(
        || Split::new(keys, salt, |_, _| ()),
        || Split::new(ids, salt, |place, position| positions[place] = position),
    );
    let (Some(keys), Some(ids)) = (keys?, ids?) else { return Ok(None) };
    let join =
        |part| join_part(&keys.hashes[keys.range(part)], &ids.hashes[ids.range(part)], &positions[ids.range(part)]);
    (0..PARTS).into_par_iter().map(join).collect::<Result<_, _>>().map(Some)
}

/// The room in each part: its share of `numbers`, and six standard deviations more. It is an odd number of cache
/// lines, so that the parts do not compete for the same places in the cache.
fn room_for(numbers: usize) -> usize {
    let share = numbers / PARTS + 2;
    (((share + 6 * share.isqrt()).div_ceil(16) | 1) * 16).min(EMPTY.into())
}

/// The hashes of some numbers, part by part.
struct Split {
    hashes: Buffer<u64>,
    room: usize,
    counts: [u32; PARTS],
}

impl Split {
    /// Tells `placed` where each number went, and its position among them.
    fn new(numbers: &[u64], salt: u64, mut placed: impl FnMut(usize, u32)) -> Result<Option<Self>, OutOfMemory> {
        let (room, mut counts) = (room_for(numbers.len()), [0; PARTS]);
        let mut hashes = Buffer::zeroed(PARTS * room)?;
        let places = hashes.as_mut()?;
        for (position, &number) in (0..).zip(numbers) {
            let hash = hash(salt, number);
            let part = (hash >> (u64::BITS - PARTS.ilog2())) as usize;
            let count = counts[part] as usize;
            if count == room {
                return Ok(None);
            }
            counts[part] += 1;
            places[part * room + count] = hash;
            placed(part * room + count, position);
        }
        Ok(Some(Self { hashes, room, counts }))
    }

    fn range(&self, part: usize) -> Range<usize> {
        part * self.room..part * self.room + self.counts[part] as usize
    }
}

/// Every step can be undone, so no two numbers have the same hash. Its high bits are the best mixed.
#[inline(always)]
fn hash(salt: u64, number: u64) -> u64 {
    let product = number.wrapping_mul(salt | 1);
    (product ^ product >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Those of the `positions` whose `ids` are among the `keys`.
fn join_part(keys: &[u64], ids: &[u64], positions: &[u32]) -> Result<Vec<u32>, OutOfMemory> {
    let mut table = filled((PLACES_PER_KEY * keys.len()).next_power_of_two(), EMPTY)?;
    let place_of = |table: &[u16], hash: u64| {
        let mut place = (hash >> 32) as usize & (table.len() - 1);
        while keys.get(usize::from(table[place])).is_some_and(|&key| key != hash) {
            place = (place + 1) & (table.len() - 1);
        }
        place
    };
    for (at, &hash) in (0..EMPTY).zip(keys) {
        let place = place_of(&table, hash);
        table[place] = at;
    }
    let (mut found, mut count) = (filled(ids.len(), 0)?, 0);
    for (&hash, &position) in ids.iter().zip(positions) {
        found[count] = position;
        count += usize::from(table[place_of(&table, hash)] != EMPTY);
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
