//! The vertices that a walk may expand next, nearest first.
//!
//! It is a bucket queue, so adding and taking cost the same however many wait. A distance's bucket is the leading bits
//! of its `f32`, which tell it to 0.4% or better: finer than any code does. Within a bucket the last comes first.

use std::ops::Range;

use rnnd_support::{OutOfMemory, ordered_bits, reserve};

use crate::search::scorers::BATCH;

/// The sign, the exponent, and eight bits of the fraction.
const BUCKET_BITS: u32 = 17;
const BUCKETS: usize = 1 << BUCKET_BITS;
const WORDS: usize = BUCKETS / 64;
const NO_WORDS: Range<usize> = Range { start: WORDS, end: 0 };

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    vertex: u32,
    /// The next entry in its bucket, or zero.
    next: u32,
}

#[derive(Debug)]
pub(crate) struct OpenList {
    /// Each bucket's first entry, or zero.
    heads: Box<[u32; BUCKETS]>,
    /// A bit for each bucket that has entries. Only the words in `used` can have any.
    words: Box<[u64; WORDS]>,
    used: Range<usize>,
    /// The entries from 1 to `len` are in use.
    entries: Vec<Entry>,
    len: usize,
}

#[inline(always)]
fn bucket(distance: f32) -> u32 {
    ordered_bits(distance) >> (32 - BUCKET_BITS)
}

impl OpenList {
    pub fn new() -> Result<Self, OutOfMemory> {
        fn zeroed<T: bytemuck::Zeroable>() -> Result<Box<T>, OutOfMemory> {
            bytemuck::try_zeroed_box().map_err(|()| OutOfMemory { bytes: size_of::<T>() })
        }
        Ok(Self { heads: zeroed()?, words: zeroed()?, used: NO_WORDS, entries: Vec::new(), len: 0 })
    }

    pub fn clear(&mut self) {
        for at in std::mem::replace(&mut self.used, NO_WORDS) {
            if std::mem::take(&mut self.words[at]) != 0 {
                self.heads[64 * at..][..64].fill(0);
            }
        }
        self.len = 0;
    }

    /// Lists a vertex at its distance. It may be listed already.
    #[inline(always)]
    pub fn push(&mut self, vertex: u32, distance: f32) -> Result<(), OutOfMemory> {
        self.push_lanes(1, &[distance], |_| vertex, |_| true)
    }

    /// Lists the `vertex` of each lane in `lanes` at that lane's distance, if it `is_wanted`.
    #[inline(always)]
    pub fn push_lanes<const N: usize>(
        &mut self,
        mut lanes: u32,
        distances: &[f32; N],
        vertex: impl Fn(usize) -> u32,
        is_wanted: impl Fn(u32) -> bool,
    ) -> Result<(), OutOfMemory> {
        let (first, mut buckets) = (self.len + 1, [0; N]);
        if self.entries.len() < first + N {
            self.grow()?;
        }
        for (slot, &distance) in buckets.iter_mut().zip(distances) {
            *slot = bucket(distance);
        }
        // Whether a vertex is wanted is a coin toss, so each is written and only the wanted ones are counted.
        let (new, mut count) = (&mut self.entries[first..][..N], 0);
        while lanes != 0 {
            let lane = lanes.trailing_zeros() as usize % N;
            let vertex = vertex(lane);
            new[count % N] = Entry { vertex, next: buckets[lane] };
            count += usize::from(is_wanted(vertex));
            lanes &= lanes - 1;
        }
        let (heads, words, Range { mut start, mut end }) = (&mut *self.heads, &mut *self.words, self.used.clone());
        for (at, entry) in (first as u32..).zip(&mut new[..count.min(N)]) {
            let bucket = entry.next as usize % BUCKETS;
            entry.next = std::mem::replace(&mut heads[bucket], at);
            words[bucket / 64] |= 1 << (bucket % 64);
            (start, end) = (start.min(bucket / 64), end.max(bucket / 64 + 1));
        }
        (self.used, self.len) = (start..end, self.len + count);
        Ok(())
    }

    #[cold]
    fn grow(&mut self) -> Result<(), OutOfMemory> {
        reserve(&mut self.entries, 2 * BATCH)?;
        self.entries.resize(self.entries.capacity(), Entry::default());
        Ok(())
    }

    /// Takes a vertex from the nearest bucket, unless that is past the one of `bound`.
    #[inline(always)]
    pub fn pop(&mut self, bound: f32) -> Option<u32> {
        while self.used.start < self.used.end && self.words[self.used.start % WORDS] == 0 {
            self.used.start += 1;
        }
        let word = &mut self.words[self.used.start % WORDS];
        let nearest = (64 * self.used.start + word.trailing_zeros() as usize) % BUCKETS;
        if self.used.is_empty() || nearest > bucket(bound) as usize {
            return None;
        }
        let Entry { vertex, next } = self.entries[self.heads[nearest] as usize];
        self.heads[nearest] = next;
        // Taking away one or zero clears the lowest bit or none.
        *word &= *word - u64::from(next == 0);
        Some(vertex)
    }
}

#[cfg(test)]
mod tests {
    use rnnd_support::random;

    use super::*;

    #[test]
    fn vertices_come_out_nearest_first_however_many_wait() {
        // Whole numbers up to 256 have a bucket each, at any power of two.
        let size = |vertex: u32| 2f32.powi(random::below(2, vertex.into(), 5) as i32 * 30 - 60);
        let distance = |vertex: u32| (random::below(1, vertex.into(), 400) as f32 - 200.5).floor() * size(vertex);
        let mut list = OpenList::new().unwrap();
        for bound in [f32::MAX, 77.0, -3.0] {
            let mut plain = Vec::new();
            list.clear();
            for step in 0..1500 {
                for vertex in (0..if step < 200 { 9 } else { 0 }).map(|at| 9 * step + at) {
                    list.push(vertex, distance(vertex)).unwrap();
                    plain.push(distance(vertex));
                }
                plain.sort_by(|a: &f32, b| b.total_cmp(a));
                assert_eq!(list.pop(bound).map(distance), plain.pop_if(|nearest| *nearest <= bound));
            }
        }
    }
}
