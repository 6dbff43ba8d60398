//! What a collector has kept of one layer, and the rule for when a walk has looked far enough.

use std::ops::Range;

use rnnd_support::{OutOfMemory, ordered_bits, reserve};

use super::larger;
use super::pool::Pool;
use crate::search::scorers::Scored;

/// A walk expands the vertices whose estimates are under the largest of three distances: `slack` times the allowed one at
/// `places`, the allowed one at `least_place`, and this graph's own at `own_beam`.
///
/// The slack gives hard queries more hops than easy ones. The second term holds where distances differ by more than
/// any slack, as in few dimensions.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StoppingRule {
    pub slack: f32,
    /// A vertex under this many times the allowed distance at `places` is kept as a candidate even if the pool is full.
    pub kept_slack: f32,
    /// How many of the nearest allowed vertices are wanted, and how many a walk is meant to expand.
    pub places: usize,
    pub beam: usize,
    pub least_place: usize,
    /// The size of the pool of allowed distances.
    pub kept: usize,
    pub own_beam: usize,
    /// The standard errors by which distances must grow with each doubling of their rank, for a walk to be trusted.
    pub least_growth: f32,
}

impl StoppingRule {
    /// How many candidates a finished walk has at least. Ties can end a walk a little before its beam is full.
    pub fn depth(&self) -> usize {
        self.beam - self.beam / 8
    }
}

#[derive(Debug, Default)]
pub(crate) struct Shortlist {
    /// The allowed vertices that were among the nearest when they were met, or within their errors of the target.
    pub candidates: Vec<Scored>,
    /// How many of the candidates take no place in the beam.
    pub uncounted: usize,
    /// The distances of the nearest allowed vertices, of this graph and of earlier ones.
    pub allowed: Pool,
    /// The distances of this graph's nearest vertices, allowed or not.
    pub own: Pool,
    pub rule: StoppingRule,
    /// The standard errors by which an estimate is allowed to be too high.
    pub caution: f32,
    /// Whether the walk reached its budget, or gave way to a cheaper route.
    pub is_cut_short: bool,
    bound: f32,
}

impl Shortlist {
    /// Starts again, with the ascending distances of the `earlier` graphs' candidates.
    #[inline]
    pub fn reset(
        &mut self,
        rule: StoppingRule,
        caution: f32,
        earlier: impl ExactSizeIterator<Item = f32>,
    ) -> Result<(), OutOfMemory> {
        self.candidates.clear();
        self.allowed.reset(rule.kept, earlier)?;
        self.own.reset(rule.own_beam, std::iter::empty())?;
        (self.rule, self.caution, self.uncounted, self.is_cut_short) = (rule, caution, 0, false);
        self.update_bound();
        Ok(())
    }

    /// Goes on under another `rule`, which has the same `own_beam`. The pool never shrinks.
    pub fn change_rule(&mut self, rule: StoppingRule) -> Result<(), OutOfMemory> {
        self.rule = StoppingRule { kept: rule.kept.max(self.rule.kept), ..rule };
        self.allowed.merge_waiting();
        self.allowed.resize(self.rule.kept).map(|()| self.update_bound())
    }

    /// Makes room for this many `more` offers.
    #[inline(always)]
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        reserve(&mut self.candidates, more)
    }

    /// A vertex that is estimated beyond this distance is not expanded.
    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    #[inline(always)]
    pub(super) fn update_bound(&mut self) {
        let Self { rule, allowed, own, .. } = self;
        let by_places = larger(allowed.distance_at(rule.least_place), own.bound());
        self.bound = -larger(-larger(rule.slack * allowed.distance_at(rule.places), by_places), f32::MIN);
    }

    /// How many candidates lie within this many standard `errors` of `distance`, or nearer.
    pub fn count_within(&self, distance: f32, errors: f32) -> usize {
        self.candidates.iter().filter(|scored| scored.distance - errors * scored.error <= distance).count()
    }

    /// Of the candidates from `start` on, moves those that [`Self::count_within`] counts to `start`, from near to far.
    /// Returns where the first `most` of them lie.
    #[inline]
    pub fn select(&mut self, start: usize, distance: f32, errors: f32, most: usize) -> Range<usize> {
        let (rest, mut count) = (&mut self.candidates[start..], 0);
        // Whether a candidate is selected is a coin toss, so each is swapped and only the selected ones are counted.
        for at in 0..rest.len() {
            let Scored { distance: estimate, error, .. } = rest[at];
            rest.swap(at, count);
            count += usize::from(estimate - errors * error <= distance);
        }
        rest[..count].sort_unstable_by_key(|scored| ordered_bits(scored.distance));
        start..start + count.min(most)
    }

    /// Whether the allowed candidates lie well beyond the query's own neighbours, as when a filter rules out its cluster.
    /// The few edges out of that cluster need not have led to the nearest other one.
    pub fn lies_beyond_a_gap(&self, own_place: usize, least_gap: f32) -> bool {
        let (Some(&own), Some(&last)) =
            (self.own.distances().get(own_place - 1), self.allowed.distances().get(self.rule.places - 1))
        else {
            return false;
        };
        let first = self.candidates.iter().map(|scored| scored.distance).fold(self.allowed.distance_at(1), f32::min);
        self.rule.places > 1 && first - own > larger(last - first, least_gap * own)
    }
}
