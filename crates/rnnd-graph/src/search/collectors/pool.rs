//! The pool: a sorted list of the smallest distances that a graph search has met so far.
//!
//! The search reads from it the distances at certain ranks, such as the k-th best, to decide when it may stop. The pool
//! holds only distances, and not the vertices that they belong to.

use crate::search::best::SHORT;
use rnnd_codes::kernels::sorted;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, reserve};

/// The `size` smallest distances so far, in ascending order.
///
/// A pool of up to [`SHORT`] distances inserts each new one at once. A longer pool lets about `√size` new distances
/// wait, and then merges them in together. Until then, the distances that it reports may be a little too large.
#[derive(Debug, Default)]
pub(crate) struct Pool {
    /// Minus infinity, then the distances in ascending order, and then infinity in any unused slots. Slots beyond rank
    /// `size` may hold distances that have dropped out of the pool. The SIMD insertion, which only a short pool uses,
    /// needs the first entry and a multiple of `sorted::BLOCK` entries after it.
    slots: Vec<f32>,
    size: usize,
    /// The distances that have not been merged into `slots` yet.
    waiting: Vec<f32>,
    /// The distance at rank `size`, which a new distance must beat. It is minus infinity for a pool of size zero.
    bound: f32,
}

impl Pool {
    /// Empties the pool, sets its `size`, and fills it with up to `size` of `distances`, which must be ascending.
    #[inline]
    pub fn reset(&mut self, size: usize, distances: impl ExactSizeIterator<Item = f32>) -> Result<(), OutOfMemory> {
        self.slots.clear();
        self.waiting.clear();
        reserve(&mut self.slots, 1 + distances.len())?;
        self.slots.push(f32::NEG_INFINITY);
        self.slots.extend(distances.take(size));
        self.resize(size)
    }

    /// Changes how many distances the pool holds. No distance may be waiting, so call [`Self::merge_waiting`] first.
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

    /// Raises the pool's `size`, and returns its old bound. Of several distances that tie with that bound, the pool may
    /// have held only some, so it now drops them all. The caller must then insert every distance that is at least the
    /// old bound.
    pub fn grow(&mut self, size: usize) -> Result<f32, OutOfMemory> {
        self.merge_waiting();
        let bound = self.bound;
        self.slots.truncate(1 + self.slots[1..=self.size].partition_point(|&distance| distance < bound));
        self.resize(size).map(|()| bound)
    }

    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    /// Returns the distance at `rank`, where rank 1 is the smallest. `rank` must be at most the pool's size. The result
    /// is infinity if the pool has fewer distances, and minus infinity for rank 0.
    #[inline(always)]
    pub fn distance_at(&self, rank: usize) -> f32 {
        self.slots[rank]
    }

    /// Returns the distances in ascending order, without any that are waiting.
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

    /// Replaces the distance `earlier` by the smaller distance `nearer`. If `earlier` has already dropped out of the
    /// pool, `nearer` competes with the largest distance as a new one would.
    pub fn replace(&mut self, earlier: f32, nearer: f32) {
        self.merge_waiting();
        let kept = &mut self.slots[1..=self.size];
        let end = kept.partition_point(|&slot| slot < earlier).min(kept.len() - 1);
        if nearer < kept[end] {
            let position = kept[..end].partition_point(|&slot| slot < nearer);
            kept.copy_within(position..end, position + 1);
            kept[position] = nearer;
            self.bound = self.distance_at(self.size);
        }
    }

    /// Merges the waiting distances into the sorted ones. The merge starts at the far end, so that it needs no second
    /// array.
    #[inline(never)]
    pub fn merge_waiting(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        self.waiting.sort_unstable_by(f32::total_cmp);
        let mut unmoved = 1 + self.size;
        self.slots.resize(unmoved + self.waiting.len(), f32::INFINITY);
        while let Some(distance) = self.waiting.pop() {
            let (position, nearer) =
                (self.slots[..unmoved].partition_point(|&slot| slot < distance), self.waiting.len());
            self.slots.copy_within(position..unmoved, position + nearer + 1);
            (self.slots[position + nearer], unmoved) = (distance, position);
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
    fn a_pool_that_grows_counts_each_tie_once() {
        dispatch!(Isa::current().unwrap(), |simd| {
            let (all, mut pool) = ([2.0, 5.0, 2.0, 1.0, 2.0, 7.0, 2.0], Pool::default());
            pool.reset(3, std::iter::empty()).unwrap();
            all.iter().for_each(|&distance| pool.insert(simd, distance));
            let old_bound = pool.grow(6).unwrap();
            all.iter().filter(|&&distance| distance >= old_bound).for_each(|&distance| pool.insert(simd, distance));
            assert_eq!(pool.distances(), [1.0, 2.0, 2.0, 2.0, 2.0, 5.0]);
        });
    }

    #[test]
    fn short_and_long_pools_agree_with_sorting() {
        Isa::available().into_iter().for_each(|isa| dispatch!(isa, |simd| agrees_with_sorting(simd)));
    }
}
