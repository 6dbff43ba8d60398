//! When a walk on blocks has looked far enough.

use super::pool::Pool;

/// A walk stops when no estimate is within a slack of the last place wanted, which gives hard queries more hops than
/// easy ones.
#[derive(Clone, Copy)]
pub(super) struct StoppingRule {
    place: usize,
    slack: f32,
    /// Where distances differ by more than any slack, as in few dimensions, estimates are held against this place.
    least_place: usize,
    /// Where they hardly differ, all are within the slack. After this many hops the beam's worst is the bound.
    pub most_hops: usize,
}

impl StoppingRule {
    /// The plain rule, for the upper layers and for products, which have no natural zero.
    pub fn at_place(place: usize) -> Self {
        Self { place, slack: 1.0, least_place: place, most_hops: usize::MAX }
    }

    /// The constants give a beam about the recall that it has in the lean layout, or more.
    pub fn with_slack(beam: usize, places: usize) -> Self {
        const HOPS_PER_CANDIDATE: usize = 6;
        let (place, ratio) = (places.min(beam), (beam as f32 / places as f32).max(1.0));
        // Square roots round alike on every machine. The line lowers only a beam that has little to spare.
        let slack = ratio.sqrt().sqrt().sqrt().min(0.78 + 0.2 * ratio);
        Self { place, slack, least_place: beam - place / 4, most_hops: HOPS_PER_CANDIDATE * beam + 32 }
    }

    /// No vertex whose estimate is beyond this is expanded.
    #[inline(always)]
    pub fn bound(&self, pool: &Pool) -> f32 {
        (self.slack * pool.distance_at(self.place)).max(pool.distance_at(self.least_place)).min(f32::MAX)
    }
}
