//! What a collector has kept of one layer, and the rule for when a walk has looked far enough.

use std::ops::Range;

use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, collect, ordered_bits, reserve};

use super::larger;
use super::pool::Pool;
use crate::search::groups::{GroupBests, NO_GROUP};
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
    /// In a search by groups: each group's least estimates, and the group of each candidate until those are selected from.
    groups: GroupBests,
    candidate_groups: Vec<u64>,
    /// A walk remembers every vertex under this estimate, wanted or not. It is minus infinity, except in a cursor's walk,
    /// which must be able to [go deeper](Self::deepen). The scored vertices that are not wanted yet are `deferred`.
    pub horizon: f32,
    pub deferred: Vec<Scored>,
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
        self.deferred.clear();
        self.count_groups(None);
        self.horizon = f32::NEG_INFINITY;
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

    /// Goes on under a `rule` for more places, with the deferred vertices that are now wanted and that the filter `allows`.
    pub fn deepen(
        &mut self,
        rule: StoppingRule,
        caution: f32,
        allows: impl Fn(u32) -> bool,
    ) -> Result<(), OutOfMemory> {
        /// The pool is made this many times as large as it must be, so that most pages need not make it anew.
        const HEADROOM: usize = 3;
        let mut kept = self.rule.kept;
        if rule.kept > kept {
            kept = HEADROOM * rule.kept;
            self.deferred.retain(|scored| allows(scored.vertex));
            let mut distances = collect(self.candidates.iter().chain(&self.deferred).map(|scored| scored.distance))?;
            if distances.len() > kept {
                distances.select_nth_unstable_by_key(kept, |&distance| ordered_bits(distance));
                distances.truncate(kept);
            }
            distances.sort_unstable_by_key(|&distance| ordered_bits(distance));
            self.allowed.reset(kept, distances.into_iter())?;
        }
        self.own.resize(rule.own_beam.max(self.rule.own_beam))?;
        (self.rule, self.caution) = (StoppingRule { kept, ..rule }, caution);
        let (bound, target) = (self.allowed.bound(), self.allowed.distance_at(rule.places));
        let is_wanted =
            |scored: &mut Scored| scored.distance <= bound || scored.distance - caution * scored.error <= target;
        reserve(&mut self.candidates, self.deferred.len())?;
        self.candidates.extend(self.deferred.extract_if(.., is_wanted).filter(|scored| allows(scored.vertex)));
        self.update_bound();
        Ok(())
    }

    /// Lets the pool count at most this many vertices of each group, if there is such a limit.
    #[inline]
    pub fn count_groups(&mut self, per_group: Option<usize>) {
        self.groups.reset(per_group.unwrap_or(0));
        self.candidate_groups.clear();
    }

    #[inline(always)]
    pub fn counts_groups(&self) -> bool {
        self.groups.most > 0
    }

    /// Whether a `scored` vertex may, for all that its error tells, be among the best few of its `group`.
    fn may_count_for(&self, group: u64, scored: &Scored) -> bool {
        // Both this estimate and the group's bound have an error.
        scored.distance - std::f32::consts::SQRT_2 * self.caution * scored.error <= self.groups.bound(group)
    }

    /// Takes in an allowed vertex of a `group`, and counts it if it is among that group's best. A vertex that `has_copies`
    /// is kept in any case, since those may be of other groups.
    #[inline(always)]
    pub(super) fn keep_in_group<S: Simd>(&mut self, simd: S, scored: Scored, (group, has_copies): (u64, bool)) {
        if has_copies || self.may_count_for(group, &scored) {
            self.candidates.push(scored);
            self.candidate_groups.push(if has_copies { NO_GROUP } else { group });
        }
        if scored.distance < self.allowed.bound() && scored.distance < self.groups.bound(group) {
            match self.groups.insert(group, scored.distance) {
                Some(displaced) => self.allowed.replace(displaced, scored.distance),
                None => self.allowed.insert(simd, scored.distance),
            }
        }
    }

    /// Once a walk by groups has ended: drops the candidates that later ones of their own group have outdone.
    pub fn drop_outdone(&mut self) {
        let (mut candidates, mut groups) = (std::mem::take(&mut self.candidates), self.candidate_groups.iter());
        candidates.retain(|scored| groups.next().is_none_or(|&group| self.may_count_for(group, scored)));
        self.candidates = candidates;
    }

    /// Makes room for this many `more` offers.
    #[inline(always)]
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if self.counts_groups() || self.horizon > f32::NEG_INFINITY {
            self.make_further_room(more)?;
        }
        reserve(&mut self.candidates, more)
    }

    #[inline(never)]
    fn make_further_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if !self.counts_groups() {
            return reserve(&mut self.deferred, more);
        }
        self.groups.make_room(more)?;
        reserve(&mut self.candidate_groups, more)
    }

    /// A vertex that is estimated beyond this distance does not go on the open list.
    #[inline(always)]
    pub fn listing_bound(&self) -> f32 {
        larger(self.bound, self.horizon)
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
