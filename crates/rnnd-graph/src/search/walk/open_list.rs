//! The vertices that a walk may expand next, nearest first.
//!
//! It is a bucket queue, so adding and taking cost the same however many wait. A distance's bucket is the leading bits
//! of its `f32`, which tell it to 0.4% or better: finer than any code does. Within a bucket the last comes first.
//!
//! Distances that were measured in full are finer, and from far away they all share one bucket. So those vertices wait
//! in a heap, and their buckets hold only a mark for each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use rnnd_support::{OutOfMemory, ordered_bits, reserve};

use crate::layer::NONE;

/// That mark. No vertex's number has this bit.
pub(super) const MEASURED: u32 = 1 << 31;
/// The sign, the exponent, and eight bits of the fraction.
const BUCKET_BITS: u32 = 17;
const BUCKETS: usize = 1 << BUCKET_BITS;
const WORDS: usize = BUCKETS / 64;
const NO_WORDS: Range<usize> = Range { start: WORDS, end: 0 };

#[derive(Clone, Copy, Debug)]
struct Entry {
    vertex: u32,
    /// The next entry in its bucket.
    next: u32,
}

#[derive(Debug)]
pub(super) struct OpenList {
    /// Each bucket's first entry. Those of empty buckets mean nothing, so that clearing need not touch them.
    heads: Box<[u32; BUCKETS]>,
    /// A bit for each bucket that has entries. Only the words in `used` can have any.
    words: Box<[u64; WORDS]>,
    used: Range<usize>,
    entries: Vec<Entry>,
    /// Ordered distances with their vertices.
    measured: BinaryHeap<Reverse<(u32, u32)>>,
}

#[inline(always)]
fn bucket(distance: f32) -> usize {
    (ordered_bits(distance) >> (32 - BUCKET_BITS)) as usize
}

impl OpenList {
    pub fn new() -> Result<Self, OutOfMemory> {
        fn zeroed<T: bytemuck::Zeroable>() -> Result<Box<T>, OutOfMemory> {
            bytemuck::try_zeroed_box().map_err(|()| OutOfMemory { bytes: size_of::<T>() })
        }
        Ok(Self {
            heads: zeroed()?,
            words: zeroed()?,
            used: NO_WORDS,
            entries: Vec::new(),
            measured: BinaryHeap::new(),
        })
    }

    pub fn clear(&mut self) {
        self.words.get_mut(std::mem::replace(&mut self.used, NO_WORDS)).unwrap_or_default().fill(0);
        self.entries.clear();
        self.measured.clear();
    }

    /// Makes room for `more` vertices.
    #[inline(always)]
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        reserve(&mut self.entries, more)
    }

    /// Lists vertices at their distances. There is room for them, and they may be listed already.
    #[inline(always)]
    pub fn push(&mut self, vertices: &[(u32, f32)]) {
        let (heads, words, Range { mut start, mut end }) = (&mut *self.heads, &mut *self.words, self.used.clone());
        let first = self.entries.len();
        for ((number, slot), &(vertex, distance)) in
            (first as u32..).zip(self.entries.spare_capacity_mut()).zip(vertices)
        {
            let bucket = bucket(distance);
            let (word, bit) = (words[bucket / 64], bucket % 64);
            // All ones, which is `NONE`, if the bucket is empty. That is a coin toss, and so not branched on.
            slot.write(Entry { vertex, next: heads[bucket] | ((word >> bit) as u32 & 1).wrapping_sub(1) });
            (words[bucket / 64], heads[bucket]) = (word | 1 << bit, number);
            (start, end) = (start.min(bucket / 64), end.max(bucket / 64 + 1));
        }
        // SAFETY: the loop has written this many, within the capacity.
        unsafe { self.entries.set_len((first + vertices.len()).min(self.entries.capacity())) };
        self.used = start..end;
    }

    /// Takes a vertex from the nearest bucket, unless that is past the one of `bound`.
    #[inline(always)]
    pub fn pop(&mut self, bound: f32) -> Option<u32> {
        while self.used.start < self.used.end && self.words[self.used.start % WORDS] == 0 {
            self.used.start += 1;
        }
        let word = &mut self.words[self.used.start % WORDS];
        let nearest = (64 * self.used.start + word.trailing_zeros() as usize) % BUCKETS;
        if self.used.is_empty() || nearest > bucket(bound) {
            return None;
        }
        let Entry { vertex, next } = self.entries[self.heads[nearest] as usize];
        self.heads[nearest] = next;
        // Taking away one or zero clears the lowest bit or none.
        *word &= *word - u64::from(next == NONE);
        Some(vertex)
    }

    /// Lists a vertex at its true distance. There is room for its mark.
    pub fn push_measured(&mut self, vertex: u32, distance: f32) -> Result<(), OutOfMemory> {
        self.measured.try_reserve(1).map_err(|_| OutOfMemory { bytes: size_of_val(self.measured.as_slice()) })?;
        self.measured.push(Reverse((ordered_bits(distance), vertex)));
        self.push(&[(MEASURED, distance)]);
        Ok(())
    }

    /// Once `pop` has given a mark: takes the nearest such vertex, and returns it marked unless it is past `bound`.
    #[cold]
    pub fn pop_measured(&mut self, bound: f32) -> Option<u32> {
        let Reverse((distance, vertex)) = self.measured.pop()?;
        (distance <= ordered_bits(bound)).then_some(vertex | MEASURED)
    }

    /// The same as those two, for a walk that need not know how a vertex was measured.
    #[inline(always)]
    pub fn pop_unmarked(&mut self, bound: f32) -> Option<u32> {
        loop {
            let entry = self.pop(bound)?;
            if entry != MEASURED {
                return Some(entry);
            }
            if let Some(marked) = self.pop_measured(bound) {
                return Some(marked & !MEASURED);
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.entries.capacity()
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
                list.reserve(9).unwrap();
                for vertex in (0..if step < 200 { 9 } else { 0 }).map(|at| 9 * step + at) {
                    list.push(&[(vertex, distance(vertex))]);
                    plain.push(distance(vertex));
                }
                plain.sort_by(|a: &f32, b| b.total_cmp(a));
                assert_eq!(list.pop(bound).map(distance), plain.pop_if(|nearest| *nearest <= bound));
            }
        }
    }

    #[test]
    fn measured_vertices_come_out_in_order_within_a_bucket() {
        let mut list = OpenList::new().unwrap();
        list.reserve(4).unwrap();
        for (vertex, distance) in [(0, 9002.0), (1, 9000.0), (2, 9003.0), (3, 9001.0)] {
            list.push_measured(vertex, distance).unwrap();
        }
        let taken = std::iter::from_fn(|| list.pop(9002.0).map(|mark| list.pop_measured(9002.0).map(|at| at ^ mark)));
        assert_eq!(Vec::from_iter(taken), [Some(1), Some(3), Some(0), None]);
    }
}
