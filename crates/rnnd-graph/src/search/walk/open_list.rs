//! The priority queue of a best-first search, which holds the vertices that may be expanded next.
//!
//! It is a bucket queue, so pushing and popping cost the same however many vertices wait. A distance's bucket is given
//! by the leading bits of its `f32`. Those fix the distance to within 0.4%, which is finer than the estimates that the
//! search works on. Each bucket is a linked list, from which the vertex that was pushed last comes out first.

use std::ops::Range;

use rnnd_support::{OutOfMemory, ordered_bits, reserve};

use crate::search::scorers::BATCH;

/// The leading bits of an `f32` that choose its bucket: the sign, the exponent, and eight bits of the fraction.
const BUCKET_BITS: u32 = 17;
const BUCKETS: usize = 1 << BUCKET_BITS;
const WORDS: usize = BUCKETS / 64;
/// An empty range, chosen so that widening it with `min` and `max` gives exactly the first word that is used.
const NO_WORDS: Range<usize> = Range { start: WORDS, end: 0 };

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    vertex: u32,
    /// The position of the next entry in the same bucket, or zero if there is none.
    next: u32,
}

#[derive(Debug)]
pub(crate) struct OpenList {
    /// The position of each bucket's first entry, or zero if the bucket is empty.
    heads: Box<[u32; BUCKETS]>,
    /// A bitmap with a bit set for each bucket that has entries.
    words: Box<[u64; WORDS]>,
    /// The range of `words` outside which all words are zero.
    used: Range<usize>,
    /// The entries at positions 1 to `len` have been pushed since the last clear. Position 0 is unused, so that zero
    /// can end a list.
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

    /// Adds a vertex at this distance. A vertex that is already in the queue is added a second time.
    #[inline(always)]
    pub fn push(&mut self, vertex: u32, distance: f32) -> Result<(), OutOfMemory> {
        self.push_lanes(1, &[distance], |_| vertex, |_| true)
    }

    /// Adds up to `N` vertices at once. For each set bit `lane` of the mask `lanes`, it adds `vertex(lane)` at
    /// `distances[lane]`, provided that `is_wanted` accepts that vertex.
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
        // A branch on `is_wanted` would be unpredictable, so every entry is written, and `count` advances only for the
        // wanted ones. Until the second loop links the entries, `next` holds each one's bucket.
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

    /// Removes and returns a vertex from the nearest bucket. Returns `None` if the queue is empty, or if that bucket
    /// lies beyond the bucket of `bound`.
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
        // The nearest bucket has the word's lowest set bit. If the bucket has become empty, `word & (word − 1)` clears
        // that bit. Otherwise zero is subtracted, and the word stays the same.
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
        // Whole numbers up to 256 each have a bucket of their own, also when scaled by a power of two. The queue must
        // therefore give these distances in exact order.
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
