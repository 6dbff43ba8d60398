//! When a walk on blocks has looked far enough.

use super::pool::Pool;
use super::run::Effort;

/// A walk stops when no estimate is within a slack of the last place wanted, which gives hard queries more hops than
/// easy ones.
#[derive(Clone, Copy)]
pub(super) struct StoppingRule {
    place: usize,
    /// The last place is no farther than this, given what other graphs have found.
    ceiling: f32,
    slack: f32,
    /// Where distances differ by more than any slack, as in few dimensions, estimates are held against this place.
    least_place: usize,
    /// Where they hardly differ, all are within the slack. After this many hops the beam's worst is the bound.
    pub most_hops: usize,
}

impl StoppingRule {
    /// The plain rule, for the upper layers and for products, which have no natural zero.
    pub fn at_place(place: usize) -> Self {
        Self { place, ceiling: f32::MAX, slack: 1.0, least_place: place, most_hops: usize::MAX }
    }

    /// The constants give a beam about the recall that it has in the lean layout, or more.
    pub fn with_slack(Effort { beam, whole_beam, places, .. }: Effort, ceiling: f32) -> Self {
        /// In many dimensions more would cost far more hops than the beam asks for, and find little.
        const MOST_SLACK: f32 = 1.22;
        const HOPS_PER_CANDIDATE: usize = 6;
        let ratio = (whole_beam as f32 / places as f32).max(1.0);
        // Square roots round alike on every machine. The line lowers only a beam that has little to spare.
        let slack = ratio.sqrt().sqrt().sqrt().min(0.78 + 0.2 * ratio).min(MOST_SLACK);
        let (least_place, most_hops) = (beam - places.min(beam) / 4, HOPS_PER_CANDIDATE * whole_beam + 32);
        Self { place: places, ceiling, slack, least_place, most_hops }
    }

    /// No vertex whose estimate is beyond this is expanded.
    #[inline(always)]
    pub fn bound(&self, pool: &Pool) -> f32 {
        let last_wanted = pool.distance_at(self.place).min(self.ceiling);
        (self.slack * last_wanted).max(pool.distance_at(self.least_place)).min(f32::MAX)
    }
}
