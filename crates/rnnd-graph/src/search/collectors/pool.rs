//! The smallest distances met so far, in order.

use crate::search::best::SHORT;
use rnnd_codes::kernels::sorted;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, reserve};

/// A [short](SHORT) pool takes in each new distance at once. A longer one lets about the root of its size wait, and merges
/// them in together. The distances that it tells are a little too large meanwhile.
#[derive(Debug, Default)]
pub(crate) struct Pool {
    /// Minus infinity, the distances in order, and then infinities up to a whole block.
    slots: Vec<f32>,
    size: usize,
    waiting: Vec<f32>,
    /// The distance that a new one must beat.
    bound: f32,
}

impl Pool {
    /// Makes it a pool of `size` places, which starts with the ascending `distances`.
    #[inline]
    pub fn reset(&mut self, size: usize, distances: impl ExactSizeIterator<Item = f32>) -> Result<(), OutOfMemory> {
        self.slots.clear();
        self.waiting.clear();
        reserve(&mut self.slots, 1 + distances.len())?;
        self.slots.push(f32::NEG_INFINITY);
        self.slots.extend(distances.take(size));
        self.resize(size)
    }

    /// Gives the pool `size` places. None of its distances may be waiting.
    #[inline]
    pub fn resize(&mut self, size: usize) -> Result<(), OutOfMemory> {
        let (len, most_waiting) =
            (1 + size.next_multiple_of(sorted::BLOCK), if size > SHORT { size.isqrt() } else { 0 });
        let more = (len + most_waiting).saturating_sub(self.slots.len());
        reserve(&mut self.slots, more)?;
        reserve(&mut self.waiting, most_waiting)?;
        self.slots.resize(len, f32::INFINITY);
        (self.size, self.bound) = (size, self.distance_at(size));
        Ok(())
    }

    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    /// The distance at a place, from 1: infinite if there is none yet, and minus infinity at place 0.
    #[inline(always)]
    pub fn distance_at(&self, place: usize) -> f32 {
        self.slots[place]
    }

    /// Its distances, from near to far, without any that are waiting.
    #[inline]
    pub fn distances(&self) -> &[f32] {
        let kept = &self.slots[1..=self.size];
        &kept[..kept.partition_point(|&distance| distance < f32::INFINITY)]
    }

    #[inline(always)]
    pub fn insert<S: Simd>(&mut self, simd: S, distance: f32) {
        if self.size <= SHORT {
            sorted::insert(simd, &mut self.slots, distance);
            self.bound = self.distance_at(self.size);
        } else {
            self.waiting.push(distance);
            if self.waiting.len() * self.waiting.len() + 2 * self.waiting.len() >= self.size {
                self.merge_waiting();
            }
        }
    }

    /// Takes in a `nearer` distance in place of an `earlier` one, which may have dropped out already.
    pub fn replace(&mut self, earlier: f32, nearer: f32) {
        self.merge_waiting();
        let kept = &mut self.slots[1..=self.size];
        let end = kept.partition_point(|&slot| slot < earlier).min(kept.len() - 1);
        if nearer < kept[end] {
            let place = kept[..end].partition_point(|&slot| slot < nearer);
            kept.copy_within(place..end, place + 1);
            kept[place] = nearer;
            self.bound = self.distance_at(self.size);
        }
    }

    /// Merges from the far end, so that it needs no second array.
    #[inline(never)]
    pub fn merge_waiting(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        self.waiting.sort_unstable_by(f32::total_cmp);
        let mut unmoved = 1 + self.size;
        self.slots.resize(unmoved + self.waiting.len(), f32::INFINITY);
        while let Some(distance) = self.waiting.pop() {
            let (place, nearer) = (self.slots[..unmoved].partition_point(|&slot| slot < distance), self.waiting.len());
            self.slots.copy_within(place..unmoved, place + nearer + 1);
            (self.slots[place + nearer], unmoved) = (distance, place);
        }
        self.bound = self.distance_at(self.size);
    }
}

#[cfg(test)]
mod tests {
    use rnnd_distance::{Isa, dispatch};
    use rnnd_support::random;

    use super::*;

    fn agrees_with_sorting<S: Simd>(simd: S) {
        for size in [1, 15, 16, SHORT, SHORT + 1, 900] {
            let (mut all, mut pool) = (Vec::from_iter((0..1000).map(|at| random::normal(1, at))), Pool::default());
            pool.reset(size, [-9.0, 0.0].into_iter()).unwrap();
            all.iter().for_each(|&distance| pool.insert(simd, distance));
            pool.merge_waiting();
            all.extend([-9.0, 0.0]);
            all.sort_by(f32::total_cmp);
            assert_eq!((pool.distances(), pool.bound()), (&all[..size], all[size - 1]));
        }
    }

    #[test]
    fn short_and_long_pools_agree_with_sorting() {
        Isa::available().into_iter().for_each(|isa| dispatch!(isa, |simd| agrees_with_sorting(simd)));
    }
}
