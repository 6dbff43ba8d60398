//! When a walk has looked far enough.

use super::pool::Pool;
use crate::coding::Codec;
use crate::search::plan::Attempt;

/// Candidates kept beyond those wanted even if the beam is narrower, since codes blur the order.
const SPARES: usize = 14;

/// A walk expands the vertices whose estimates are under
/// `max(slack × the pool's distance at place, its distance at least_place, this graph's own at own_beam)`.
///
/// The slack gives hard queries more hops than easy ones. The second term holds where distances differ by more than
/// any slack, as in few dimensions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct StoppingRule {
    slack: f32,
    place: usize,
    least_place: usize,
    /// The size of the pool, which holds the rows that may be returned, of this graph and earlier ones.
    pub kept: usize,
    pub own_beam: usize,
    /// Where distances hardly differ, all are within the slack. So it is given up after this many hops.
    hops_left: usize,
    beam: usize,
}

impl StoppingRule {
    fn at_place(place: usize) -> Self {
        Self { slack: 1.0, place, least_place: 0, kept: place, own_beam: 0, hops_left: usize::MAX, beam: place }
    }

    pub fn for_upper_layers(codec: &Codec, attempt: Attempt) -> Self {
        /// A hop there waits for its block, and one that promises to gain less than this is not worth that.
        const GREEDY_SLACK: f32 = 0.9;
        let is_greedy = attempt.upper_beam == 1 && codec.has_slack() && !codec.is_legacy;
        Self { slack: if is_greedy { GREEDY_SLACK } else { 1.0 }, ..Self::at_place(attempt.upper_beam) }
    }

    /// With a slack, the constants give a beam about the recall that it has without, or more.
    pub fn for_bottom_layer(codec: &Codec, attempt: Attempt) -> Self {
        /// In many dimensions more would cost far more hops than the beam asks for, and find little.
        const MOST_SLACK: f32 = 1.22;
        /// With no slack, a beam this much wider finds as much.
        const WIDENING: f32 = 0.75;
        const HOPS_PER_PLACE: usize = 6;
        let Attempt { beam, allowed_beam, own_beam, places, .. } = attempt;
        let kept = allowed_beam.max(places + places / 4 + SPARES);
        let plain = Self { kept, own_beam, ..Self::at_place(allowed_beam) };
        if !codec.has_slack() {
            return plain;
        }
        let (ratio, share) = (beam as f32 / places as f32, codec.slack_share);
        // Square roots round alike on every machine. The line lowers only a beam that has little to spare.
        let slack = 1.0 + share * (ratio.sqrt().sqrt().sqrt().min(0.78 + 0.2 * ratio).min(MOST_SLACK) - 1.0);
        let least_place = allowed_beam + (WIDENING * (1.0 - share) * allowed_beam as f32) as usize - places / 4;
        let hops_left = HOPS_PER_PLACE * attempt.expected_hops.max(beam) + 32;
        Self { slack, place: places, least_place, kept: kept.max(least_place), hops_left, ..plain }
    }

    #[inline(always)]
    pub fn count_hop(&mut self) {
        self.hops_left = self.hops_left.wrapping_sub(1);
        if self.hops_left == 0 {
            (self.slack, self.least_place) = (self.slack.min(1.0), self.least_place.max(self.beam));
        }
    }

    #[inline(always)]
    pub fn bound(&self, pool: &Pool, own: &Pool) -> f32 {
        // None of these is NaN, and comparing is cheaper than `f32::max`.
        let larger = |a: f32, b: f32| if a > b { a } else { b };
        let by_places = larger(pool.distance_at(self.least_place), own.bound());
        -larger(-larger(self.slack * pool.distance_at(self.place), by_places), f32::MIN)
    }
}
