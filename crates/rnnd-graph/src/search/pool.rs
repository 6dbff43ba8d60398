//! The nearest vertices seen so far.

use rnnd_distance::Isa;
use rnnd_distance::internal::kernels::sorted;

/// Up to this beam, rewriting the whole pool without a branch beats searching it and moving its tail.
const SHORT: usize = 384;
const EXPANDED: u64 = 1;

/// A vertex and its distance, packed so that they order as one `f64`, which every instruction set compares fast.
/// At a distance of zero that is subnormal, so a search runs under [`ExactFloats`](rnnd_support::ExactFloats).
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Candidate(f64);

impl Candidate {
    /// Fills the pool's free slots. Its distance is infinite, and no vertex has its number.
    const VACANT: Self = Self(f64::from_bits((f32::INFINITY.to_bits() as u64) << 32 | 0xffff_fffe));

    /// `distance` is finite.
    #[inline(always)]
    pub fn new(vertex: u32, distance: f32) -> Self {
        Self(f64::from_bits(u64::from(distance.to_bits()) << 32 | u64::from(vertex << 1)))
    }

    /// The vertex.
    #[inline(always)]
    pub fn vertex(self) -> u32 {
        self.0.to_bits() as u32 >> 1
    }

    /// Its distance from the query.
    #[inline(always)]
    pub fn distance(self) -> f32 {
        f32::from_bits((self.0.to_bits() >> 32) as u32)
    }
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// The candidates in order, then vacancies up to a whole block.
    slots: Vec<Candidate>,
    /// How many are expanded, and how many are kept.
    beam: usize,
    kept: usize,
    /// Every slot before this one has been expanded.
    cursor: usize,
}

impl Pool {
    pub fn reset(&mut self, beam: usize, kept: usize) {
        self.kept = kept.max(beam);
        self.slots.clear();
        self.slots.resize(self.kept.next_multiple_of(sorted::BLOCK), Candidate::VACANT);
        (self.beam, self.cursor) = (beam, 0);
    }

    /// The distance that a candidate must beat.
    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.slots[self.kept - 1].distance()
    }

    /// The distance of the candidate at a place, from 1; infinite if there is none yet.
    #[inline(always)]
    pub fn distance_at(&self, place: usize) -> f32 {
        self.slots[place - 1].distance()
    }

    #[inline]
    pub fn candidates(&self) -> &[Candidate] {
        let kept = &self.slots[..self.kept];
        &kept[..kept.iter().rposition(|&slot| slot < Candidate::VACANT).map_or(0, |last| last + 1)]
    }

    #[inline(always)]
    pub fn insert(&mut self, isa: Isa, candidates: &[Candidate]) {
        if candidates.is_empty() {
            return;
        }
        if self.kept <= SHORT {
            let first =
                sorted::insert(isa, bytemuck::cast_slice_mut(&mut self.slots), bytemuck::cast_slice(candidates));
            self.cursor = self.cursor.min(first);
            return;
        }
        for &candidate in candidates {
            let at = self.slots.partition_point(|&slot| slot < candidate);
            if at < self.kept {
                self.slots.copy_within(at..self.kept - 1, at + 1);
                self.slots[at] = candidate;
                self.cursor = self.cursor.min(at);
            }
        }
    }

    /// The nearest candidate not yet expanded.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<Candidate> {
        while self.cursor < self.beam && self.slots[self.cursor].0.to_bits() & EXPANDED != 0 {
            self.cursor += 1;
        }
        self.slots[..self.beam].get(self.cursor).copied().filter(|&slot| slot < Candidate::VACANT)
    }

    /// Takes what [`Self::peek`] gives.
    #[inline(always)]
    pub fn expand(&mut self) -> Option<Candidate> {
        let next = self.peek()?;
        self.slots[self.cursor] = Candidate(f64::from_bits(next.0.to_bits() | EXPANDED));
        self.cursor += 1;
        Some(next)
    }
}

#[cfg(test)]
mod tests {
    use rnnd_support::random;

    use super::*;

    #[test]
    fn short_and_long_pools_agree_with_sorting() {
        for beam in [1, 7, 8, SHORT, SHORT + 1] {
            let all: Vec<_> = (0..600).map(|at| Candidate::new(at, random::normal(1, at.into()))).collect();
            let mut pool = Pool::default();
            pool.reset(beam, 0);
            all.chunks(7).for_each(|some| pool.insert(Isa::available()[0], some));
            let mut sorted = all;
            sorted.sort_by(|a, b| a.distance().total_cmp(&b.distance()));
            assert_eq!(std::iter::from_fn(|| pool.expand()).collect::<Vec<_>>(), sorted[..beam]);
        }
    }
}
