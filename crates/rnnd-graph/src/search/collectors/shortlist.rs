//! The shortlist, which holds the candidates that a walk (a best-first search) has found in one layer, and the rule for
//! when the walk has looked far enough.
//!
//! A `Collector` fills the shortlist during the walk. Afterwards the *rerank* selects candidates from it to measure on
//! their rows. Distances here are usually estimates, each with a standard error. A *pool* is a sorted list of the
//! smallest of them. A vertex is *allowed* if the search's filter and predicate let one of its rows be returned. A
//! *search by groups* returns only a few rows of each group, such as a document. A *cursor* is a search that gives its
//! answer a page at a time. A query may search several graphs in turn, and "this graph" is the one being walked.

use std::ops::Range;

use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, ordered_bits, reserve};

use super::larger;
use super::pool::Pool;
use crate::search::groups::{GroupBests, NO_GROUP};
use crate::search::scorers::Scored;

/// Says how far a walk looks. Let `allowed[n]` be the `n`th smallest distance among the allowed vertices, and `own[n]`
/// that among all of this graph's vertices, as the [`Shortlist`]'s two pools hold them. A walk expands the vertices
/// whose estimates are under
///
/// `max(slack × allowed[k], allowed[least_expanded], own[own_beam])`.
///
/// The first term expands more vertices for hard queries, which have many vertices about as near as the k-th, than for
/// easy ones. The second term is the usual rule of a beam search. It decides where distances differ by more than any
/// slack, as in few dimensions. The third keeps a walk going although a filter or other graphs would stop it early.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StoppingRule {
    /// The factor by which the walk looks beyond the k-th best distance, where 1 means no slack. Under inner product,
    /// good distances are negative, so a slack is a factor under 1.
    pub slack: f32,
    /// A vertex whose estimate is under `candidate_slack × allowed[k]` is kept as a candidate even if it is too far for
    /// the pool.
    pub candidate_slack: f32,
    /// How many of the nearest allowed vertices are wanted.
    pub k: usize,
    /// The nominal beam, counted in allowed vertices, against which the walk's result is judged.
    pub beam: usize,
    /// How many of the nearest allowed vertices are expanded whatever the slack. This is `beam`, adjusted for the
    /// slack.
    pub least_expanded: usize,
    /// How many distances the `allowed` pool holds.
    pub pool_size: usize,
    /// How many of this graph's nearest vertices are expanded, allowed or not. This is the size of the `own` pool.
    pub own_beam: usize,
    /// The standard errors by which distances must grow with each doubling of their rank, for a walk to be trusted.
    pub least_growth: f32,
}

impl StoppingRule {
    /// Returns how many candidates a finished walk can be expected to have at least. That is a little less than the
    /// beam, since ties can end a walk before its beam is full.
    pub fn least_candidates(&self) -> usize {
        self.beam - self.beam / 8
    }

    /// Returns whether a walk has not looked beyond its k-th row, given how many of its candidates are `in_doubt`: no
    /// farther than that row, within their errors. A beam under `2k` is too short to tell.
    pub fn ends_too_soon(&self, in_doubt: Option<usize>) -> bool {
        self.beam >= 2 * self.k && in_doubt.is_some_and(|count| count >= self.least_candidates())
    }
}

#[derive(Debug, Default)]
pub(crate) struct Shortlist {
    /// The allowed vertices that, when they were met, were among the nearest or within their errors of the wanted
    /// distance (the k-th best estimate, or the radius).
    pub candidates: Vec<Scored>,
    /// In a range search, how many candidates are within their errors of the radius. They do not count towards the
    /// beam, so their distances are not in `allowed`.
    pub uncounted: usize,
    /// The distances of the nearest allowed vertices, of this graph and of the graphs searched before it.
    pub allowed: Pool,
    /// The distances of this graph's nearest vertices, allowed or not.
    pub own: Pool,
    pub rule: StoppingRule,
    /// The safety margin on estimates, in standard errors. A vertex is ruled out only if
    /// `estimate − error_margin × standard error` is still too far.
    pub error_margin: f32,
    /// Whether the walk was stopped early, because its budget of work was spent or a scan promised to be cheaper.
    pub is_cut_short: bool,
    /// The cached value of the formula in [`StoppingRule`].
    bound: f32,
    /// In a search by groups, the smallest estimates of each group.
    groups: GroupBests,
    /// In a search by groups, the group of each of the `candidates`. The two lists match only until
    /// [`Self::drop_outdone`] or [`Self::select`] changes the candidates.
    candidate_groups: Vec<u64>,
    /// A walk remembers every vertex with an estimate under this bound, even one that it has no use for yet. The bound
    /// is `f32::MAX` in a cursor's walk, which must be able to [go deeper](Self::deepen), and minus infinity in any
    /// other.
    pub horizon: f32,
    /// The scored vertices that are remembered only because of `horizon`. They may or may not be allowed.
    pub deferred: Vec<Scored>,
}

impl Shortlist {
    /// Empties the shortlist for a new layer. The `allowed` pool starts with `earlier`, the ascending distances of the
    /// best candidates from graphs that were searched before.
    #[inline]
    pub fn reset(
        &mut self,
        rule: StoppingRule,
        error_margin: f32,
        earlier: impl ExactSizeIterator<Item = f32>,
    ) -> Result<(), OutOfMemory> {
        self.candidates.clear();
        self.deferred.clear();
        self.count_groups(None);
        self.horizon = f32::NEG_INFINITY;
        self.allowed.reset(rule.pool_size, earlier)?;
        self.own.reset(rule.own_beam, std::iter::empty())?;
        (self.rule, self.error_margin, self.uncounted, self.is_cut_short) = (rule, error_margin, 0, false);
        self.update_bound();
        Ok(())
    }

    /// Switches to another `rule`, which must have the same `own_beam`. The `allowed` pool may grow, but never shrinks.
    pub fn change_rule(&mut self, rule: StoppingRule) -> Result<(), OutOfMemory> {
        self.rule = StoppingRule { pool_size: rule.pool_size.max(self.rule.pool_size), ..rule };
        self.allowed.merge_waiting();
        self.allowed.resize(self.rule.pool_size).map(|()| self.update_bound())
    }

    /// Switches a cursor's walk to a `rule` with a larger `k`. Deferred vertices that the new rule has a use for become
    /// candidates, if the function `allows` accepts them.
    #[inline(always)]
    pub fn deepen<S: Simd>(
        &mut self,
        simd: S,
        rule: StoppingRule,
        error_margin: f32,
        allows: impl Fn(u32) -> bool,
    ) -> Result<(), OutOfMemory> {
        let rule = StoppingRule { pool_size: rule.pool_size.max(self.rule.pool_size), ..rule };
        self.own.resize(rule.own_beam.max(self.rule.own_beam))?;
        (self.rule, self.error_margin) = (rule, error_margin);
        let Self { candidates, deferred, allowed, .. } = self;
        // The pool's new slots go to the nearest of the vertices that it had no room for.
        let first_missing = allowed.grow(rule.pool_size)?;
        for &Scored { distance, .. } in &*candidates {
            if (first_missing..allowed.bound()).contains(&distance) {
                allowed.insert(simd, distance);
            }
        }
        reserve(candidates, deferred.len())?;
        let mut at = 0;
        while let Some(&scored @ Scored { vertex, distance, error }) = deferred.get(at) {
            if distance > allowed.bound() && distance - error_margin * error > allowed.distance_at(rule.k) {
                at += 1;
                continue;
            }
            deferred.swap_remove(at);
            if allows(vertex) {
                allowed.insert(simd, distance);
                candidates.push(scored);
            }
        }
        allowed.merge_waiting();
        self.update_bound();
        Ok(())
    }

    /// Lets at most `per_group` vertices of each group count in the `allowed` pool. `None` sets no limit.
    #[inline]
    pub fn count_groups(&mut self, per_group: Option<usize>) {
        self.groups.reset(per_group.unwrap_or(0));
        self.candidate_groups.clear();
    }

    #[inline(always)]
    pub fn counts_groups(&self) -> bool {
        self.groups.most > 0
    }

    /// Returns whether a `scored` vertex may be among the best few of its `group`, when its error is allowed for.
    fn may_count_for(&self, group: u64, scored: &Scored) -> bool {
        // Both this estimate and the group's bound have an error, so their difference has `√2` times the standard
        // error.
        scored.distance - std::f32::consts::SQRT_2 * self.error_margin * scored.error <= self.groups.bound(group)
    }

    /// Takes in an allowed vertex in a search by groups. The vertex becomes a candidate if it may be among the best of
    /// its `group`, and enters the pool if its estimate is. A vertex that `has_copies` (stands for several equal rows)
    /// always becomes a candidate, since its other rows may belong to other groups.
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

    /// Drops the candidates that have been beaten by enough later ones of their own group. Call this once, after a walk
    /// by groups has ended.
    pub fn drop_outdone(&mut self) {
        let (mut candidates, mut groups) = (std::mem::take(&mut self.candidates), self.candidate_groups.iter());
        candidates.retain(|scored| groups.next().is_none_or(|&group| self.may_count_for(group, scored)));
        self.candidates = candidates;
    }

    /// Makes room for this many `more` vertices to be offered, so that offering them cannot fail.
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

    /// Returns the estimate beyond which a vertex is not even queued for expansion. This equals [`Self::bound`], except
    /// in a cursor's walk, which queues every vertex.
    #[inline(always)]
    pub fn listing_bound(&self) -> f32 {
        larger(self.bound, self.horizon)
    }

    /// Returns the estimate beyond which a vertex is not expanded.
    #[inline(always)]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    #[inline(always)]
    pub(super) fn update_bound(&mut self) {
        let Self { rule, allowed, own, .. } = self;
        let by_rank = larger(allowed.distance_at(rule.least_expanded), own.bound());
        // The negations take the minimum with `f32::MAX`, which keeps the bound finite while the pools are not full.
        self.bound = -larger(-larger(rule.slack * allowed.distance_at(rule.k), by_rank), f32::MIN);
    }

    /// Returns how many candidates have `estimate − errors × standard error ≤ distance`.
    pub fn count_within(&self, distance: f32, errors: f32) -> usize {
        self.candidates.iter().filter(|scored| scored.distance - errors * scored.error <= distance).count()
    }

    /// Selects the candidates from position `start` on that have `estimate − errors × standard error ≤ distance`, and
    /// moves them to `start`, sorted from near to far. Returns the positions of the first `most` of them.
    #[inline]
    pub fn select(&mut self, start: usize, distance: f32, errors: f32, most: usize) -> Range<usize> {
        let (rest, mut count) = (&mut self.candidates[start..], 0);
        // A branch on the test would be unpredictable, so every candidate is swapped, and `count` advances only for the
        // selected ones.
        for at in 0..rest.len() {
            let Scored { distance: estimate, error, .. } = rest[at];
            rest.swap(at, count);
            count += usize::from(estimate - errors * error <= distance);
        }
        rest[..count].sort_unstable_by_key(|scored| ordered_bits(scored.distance));
        start..start + count.min(most)
    }

    /// Returns whether the allowed candidates all lie well beyond the query's unfiltered neighbours, as when a filter
    /// rules out the query's cluster. The few edges that leave that cluster need not have led to the nearest allowed
    /// rows.
    ///
    /// The gap runs from the vertex at `own_rank` among all vertices to the nearest allowed one. It counts if it
    /// exceeds both the range from the best to the k-th best allowed distance, and `least_gap` times the distance at
    /// which it starts.
    pub fn lies_beyond_a_gap(&self, own_rank: usize, least_gap: f32) -> bool {
        let (Some(&own), Some(&last)) =
            (self.own.distances().get(own_rank - 1), self.allowed.distances().get(self.rule.k - 1))
        else {
            return false;
        };
        let first = self.candidates.iter().map(|scored| scored.distance).fold(self.allowed.distance_at(1), f32::min);
        self.rule.k > 1 && first - own > larger(last - first, least_gap * own)
    }
}
