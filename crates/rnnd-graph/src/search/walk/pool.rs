//! The nearest vertices measured so far.

use rnnd_codes::kernels::sorted;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, reserve};

use crate::layer::NONE;

/// Up to this size, a pool takes in each new candidate at once.
const SHORT: usize = 256;
/// A longer one lets new candidates wait, and merges them in when they are this share of it. A candidate then costs
/// the same at any size, and the distances that the pool tells are a little too large meanwhile.
const WAITING_SHARE: usize = 16;

/// A vertex and its distance, packed so that they order as one `f64`, which every instruction set compares fast.
/// At a distance of zero that is subnormal, so a search runs under [`ExactFloats`](rnnd_support::ExactFloats).
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub(crate) struct Candidate(f64);

impl Candidate {
    /// Stands before the first place. As an `f64` it is under every other.
    const FIRST: Self = Self::new(0, f32::NEG_INFINITY);
    /// Fills the pool's free slots. Its distance is infinite.
    const VACANT: Self = Self::new(NONE, f32::INFINITY);

    /// `distance` is finite. A candidate of an earlier graph has the vertex [`NONE`].
    #[inline(always)]
    pub const fn new(vertex: u32, distance: f32) -> Self {
        Self(f64::from_bits((distance.to_bits() as u64) << 32 | vertex as u64))
    }

    #[inline(always)]
    pub fn vertex(self) -> u32 {
        self.0.to_bits() as u32
    }

    /// Its distance from the query.
    #[inline(always)]
    pub fn distance(self) -> f32 {
        f32::from_bits((self.0.to_bits() >> 32) as u32)
    }
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// [`Candidate::FIRST`], the candidates in order, and then vacancies up to a whole block.
    slots: Vec<Candidate>,
    size: usize,
    waiting: Vec<Candidate>,
    /// The distance that a candidate must beat.
    bound: f32,
}

impl Pool {
    /// Makes it a pool of `size` places, with the candidates of earlier graphs at these distances, in order.
    #[inline]
    pub fn reset(&mut self, size: usize, earlier: impl Iterator<Item = f32>) -> Result<(), OutOfMemory> {
        self.slots.clear();
        self.waiting.clear();
        reserve(&mut self.slots, 1 + size + sorted::BLOCK + size / WAITING_SHARE)?;
        reserve(&mut self.waiting, size / WAITING_SHARE)?;
        self.slots.push(Candidate::FIRST);
        self.slots.extend(earlier.take(size).map(|distance| Candidate::new(NONE, distance)));
        self.slots.resize(1 + size.next_multiple_of(sorted::BLOCK), Candidate::VACANT);
        self.size = size;
        self.bound = self.distance_at(size);
        Ok(())
    }

    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    /// The distance of the candidate at a place, from 1: infinite if there is none yet, and under all at place 0.
    #[inline(always)]
    pub fn distance_at(&self, place: usize) -> f32 {
        self.slots[place].distance()
    }

    /// From near to far.
    #[inline]
    pub fn candidates(&mut self) -> &[Candidate] {
        if !self.waiting.is_empty() {
            self.merge();
        }
        let kept = &self.slots[1..=self.size];
        &kept[..kept.iter().rposition(|slot| slot.distance() < f32::INFINITY).map_or(0, |last| last + 1)]
    }

    #[inline(always)]
    pub fn insert<S: Simd>(&mut self, simd: S, candidate: Candidate) {
        if self.size <= SHORT {
            sorted::insert(simd, bytemuck::cast_slice_mut(&mut self.slots), candidate.0);
            self.bound = self.distance_at(self.size);
        } else {
            self.waiting.push(candidate);
            if self.waiting.len() >= self.size / WAITING_SHARE {
                self.merge();
            }
        }
    }

    /// From the far end, so that it needs no second array.
    #[inline(never)]
    fn merge(&mut self) {
        self.waiting.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut unmoved = 1 + self.size;
        self.slots.resize(unmoved + self.waiting.len(), Candidate::VACANT);
        while let Some(candidate) = self.waiting.pop() {
            let (place, nearer) = (self.slots[..unmoved].partition_point(|&slot| slot < candidate), self.waiting.len());
            self.slots.copy_within(place..unmoved, place + nearer + 1);
            (self.slots[place + nearer], unmoved) = (candidate, place);
        }
        self.bound = self.distance_at(self.size);
    }

    pub fn capacity(&self) -> usize {
        self.slots.capacity()
    }
}

#[cfg(test)]
mod tests {
    use rnnd_distance::{Isa, dispatch};
    use rnnd_support::random;

    use super::*;

    fn agrees_with_sorting<S: Simd>(simd: S) {
        for size in [1, 7, 8, SHORT, SHORT + 1, 700] {
            let mut all = Vec::from_iter((0..1000).map(|at| Candidate::new(at, random::normal(1, at.into()))));
            let mut pool = Pool::default();
            pool.reset(size, [-9.0, 0.0].into_iter()).unwrap();
            all.iter().for_each(|&candidate| pool.insert(simd, candidate));
            all.extend([-9.0, 0.0].map(|distance| Candidate::new(NONE, distance)));
            all.sort_by(|a, b| a.0.total_cmp(&b.0));
            assert_eq!(pool.candidates(), &all[..size]);
            assert_eq!(pool.bound(), all[size - 1].distance());
        }
    }

    #[test]
    fn short_and_long_pools_agree_with_sorting() {
        Isa::available().into_iter().for_each(|isa| dispatch!(isa, |simd| agrees_with_sorting(simd)));
    }
}
