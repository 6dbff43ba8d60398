//! The rerank, which measures a walk's candidates on their rows until no other candidate is likely to enter the answer.
//!
//! The walk (the graph search) leaves a *shortlist* of vertices, each with a distance that was estimated from its
//! compressed row, and a predicted standard error. The rerank goes through it in rounds. The first round takes the
//! candidates with the best estimates, and learns how far off those estimates were. The second takes all candidates
//! that may still beat the rows found, given those errors. Further rounds are kept rare, since a caller that fetches
//! rows from storage has to wait for each round.

use std::ops::Range;

use rnnd_support::{OutOfMemory, prefetch_line, reserve};

use super::Context;
use super::collectors::Shortlist;
use super::cost::BURST_BYTES;
use super::plan::Attempt;
use super::query::Query;
use super::scorers::Scored;
use super::walk::Walk;

/// Running statistics of one query's estimation errors, where an error is `estimate − true distance`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EstimateErrors {
    count: f32,
    /// The sum of the errors, in the units of the estimates.
    sum: f32,
    /// The sum of the standardised errors, each of which is `error / predicted standard error`.
    standard_sum: f32,
    /// The sum of the squares of the standardised errors.
    standard_squares: f32,
}

impl EstimateErrors {
    /// Records one error, unless it cannot be standardised, as when an exact distance has a `standard_error` of zero.
    #[inline(always)]
    fn add(&mut self, error: f32, standard_error: f32) {
        let standard = error / standard_error;
        if (standard * standard).is_finite() {
            (self.count, self.sum) = (self.count + 1.0, self.sum + error);
            self.standard_sum += standard;
            self.standard_squares += standard * standard;
        }
    }

    /// Returns the mean error, in the units of the estimates.
    pub fn mean(self) -> f32 {
        self.sum / self.count.max(1.0)
    }

    /// Returns the standard deviation of the standardised errors, which tells by what factor the errors exceed their
    /// prediction. The result is at least 1. A lower value would be no evidence of small errors, since the candidates
    /// may be near-copies, which all have the same error.
    pub fn spread(self) -> f32 {
        let squares = self.standard_squares - self.standard_sum * (self.standard_sum / self.count.max(1.0));
        (squares / (self.count - 1.0).max(1.0)).max(1.0).sqrt()
    }

    /// Returns the most by which a further estimate is assumed to be too high, in predicted standard errors. That is
    /// `mean standardised error + error_margin × spread`, so `error_margin` is a number of standard deviations.
    pub fn most(self, error_margin: f32) -> f32 {
        self.standard_sum / self.count.max(1.0) + error_margin * self.spread()
    }

    /// Returns how much of a negative mean error, in predicted standard errors, may be due to chance. The candidates
    /// that are measured first have the lowest estimates. Where rows are about equally far, those are simply the ones
    /// whose errors are lowest, and the errors of the others are higher.
    fn selection_bias(self) -> f32 {
        /// The lowest twentieth of normal errors lies about this many standard errors under the mean.
        const MOST_BIAS: f32 = 2.0;
        (-self.most(0.0)).clamp(0.0, MOST_BIAS)
    }
}

/// The state of one query's rerank.
#[derive(Debug, Default)]
pub(super) struct Rerank {
    /// The settings of the walk that found the candidates in `shortlist`.
    pub attempt: Attempt,
    /// The candidates. Those of earlier rounds come first, then those of the current round, and then the rest.
    pub shortlist: Shortlist,
    /// The positions of the current round's candidates in the shortlist.
    round: Range<usize>,
    /// The first row of each candidate in the current round. A candidate may have several, since equal rows (*copies*)
    /// share a vertex. The list is cleared once they have been measured.
    rows: Vec<u32>,
    /// How many rounds have been measured since the walk ended. Two rounds that `Self::start` has merged count as two.
    rounds: usize,
    /// How many of `rows` have been prefetched entirely, and how many bytes of the next one.
    fetched: (usize, usize),
}

impl Rerank {
    /// Takes the candidates of a `walk` that has ended, and chooses the first round.
    pub fn start(&mut self, context: &Context<'_>, query: &Query, walk: &mut Walk) -> Result<(), OutOfMemory> {
        self.round = 0..0;
        self.go_on(context, walk)?;
        let Some(bound) = walk.attempt.earlier_bound.filter(|_| walk.attempt.is_estimated()) else { return Ok(()) };
        // This walk repeats one with a narrower beam, whose rerank has already measured the errors and the distance to
        // beat. The first two rounds can therefore be merged into one.
        let most = context.work_left(query, self.round.len() as u64).try_into().unwrap_or(usize::MAX);
        let errors = query.errors.most(self.shortlist.error_margin);
        self.round.end = self.shortlist.select(self.round.end, query.units.of(bound), errors, most).end;
        self.rounds = 1;
        self.list_rows(context)
    }

    /// Like [`Self::start`], for a `walk` that a cursor has taken deeper for its next page of results. Candidates that
    /// earlier rounds have measured are not measured again.
    pub fn go_on(&mut self, context: &Context<'_>, walk: &mut Walk) -> Result<(), OutOfMemory> {
        std::mem::swap(&mut self.shortlist, &mut walk.frontier.shortlist);
        self.rounds = 0;
        let (count, shortlist) = (walk.attempt.always_reranked(), &mut self.shortlist);
        shortlist.allowed.merge_waiting();
        shortlist.own.merge_waiting();
        let last = shortlist.allowed.distance_at(count.min(shortlist.rule.pool_size));
        let mut most = count + shortlist.uncounted;
        if shortlist.counts_groups() {
            shortlist.drop_outdone();
            most = usize::MAX;
        }
        (self.attempt, self.round) = (walk.attempt, shortlist.select(self.round.end, last, 0.0, most));
        self.list_rows(context)
    }

    /// Looks up the rows of the current round, and prefetches two things for each: the link to its next copy, and the
    /// key that will identify it in the answer.
    fn list_rows(&mut self, context: &Context<'_>) -> Result<(), OutOfMemory> {
        self.rows.clear();
        reserve(&mut self.rows, self.round.len())?;
        let candidates = &self.shortlist.candidates[self.round.clone()];
        self.rows.extend(candidates.iter().map(|scored| context.first_row(scored.vertex)));
        for &row in &self.rows {
            // These two arrays are often empty. Prefetching an unmapped address would cost a walk of the page tables,
            // hence the bounds checks.
            context.parts.next_copy.get(row as usize).into_iter().for_each(|next| prefetch_line(next));
            context.selection.keys.get(row as usize).into_iter().for_each(|key| prefetch_line(key));
        }
        self.fetched = (0, 0);
        Ok(())
    }

    /// Returns the row and the estimate of each candidate in the current round. Returns nothing for rows of bits, whose
    /// estimates are exact, so that no row has to be read.
    pub fn unmeasured(&self) -> impl Iterator<Item = (u32, Scored)> {
        let candidates = self.rows.iter().copied().zip(self.shortlist.candidates[self.round.clone()].iter().copied());
        candidates.filter(|_| !self.attempt.tactics.is_exact)
    }

    /// Prefetches the next [`BURST_BYTES`] of the current round's rows. Does nothing once they have been measured.
    #[inline(always)]
    pub fn prefetch(&mut self, context: &Context<'_>) {
        let (at, first) = self.fetched;
        if let Some(&row) = self.rows.get(at).filter(|_| !self.attempt.tactics.is_exact) {
            let (last, size) = (first + BURST_BYTES, context.space.rows.row_size());
            context.space.points().prefetch_bytes(row, first..last.min(size));
            self.fetched = if last < size { (at, last) } else { (at + 1, 0) };
        }
    }

    /// Measures the current round's rows, records the errors of their estimates, and offers those of each candidate's
    /// rows that the search allows to `query.best`, the list of the best rows of this graph.
    pub fn measure(&mut self, Context { space, parts, selection, .. }: &Context<'_>, query: &mut Query) {
        let (candidates, Query { point, errors, best, units, .. }) =
            (&self.shortlist.candidates[self.round.clone()], &mut *query);
        let mut offer = |at: usize, distance: f64| {
            errors.add(candidates[at].distance - units.of(distance), candidates[at].error);
            let allowed = parts.copies(self.rows[at]).filter(|&row| selection.allows(row));
            best.offer(distance, allowed.map(|row| selection.named(row)));
        };
        if self.attempt.tactics.is_exact {
            candidates.iter().enumerate().for_each(|(at, scored)| offer(at, scored.distance.into()));
        } else {
            point.measure(*space, &self.rows, offer);
            query.distance_evals += self.rows.len() as u64;
        }
        self.rounds += 1;
        query.best.trim();
        self.rows.clear();
    }

    /// Chooses the next round, and returns whether any candidate is left for it.
    pub fn next_round(&mut self, context: &Context<'_>, query: &mut Query) -> Result<bool, OutOfMemory> {
        let target = query.units_in_full(&self.attempt).unwrap_or(query.units).of(query.best.bound());
        let (error_margin, rest) = (self.shortlist.error_margin, &self.shortlist.candidates[self.round.end..]);
        // Each round changes the measured errors a little, which would often let one more marginal candidate in. So a
        // third or later round takes place only if some candidate qualifies even at half the error margin.
        let is_likely =
            |scored: &Scored| scored.distance - query.errors.most(error_margin / 2.0) * scored.error <= target;
        if self.rounds >= 2 && !rest.iter().any(is_likely) {
            return Ok(false);
        }
        let most = context.work_left(query, 0).try_into().unwrap_or(usize::MAX);
        let bias = if self.attempt.is_thorough { query.errors.selection_bias() } else { 0.0 };
        self.round = self.shortlist.select(self.round.end, target, query.errors.most(error_margin) + bias, most);
        query.ran_out |= self.round.len() == most;
        self.list_rows(context).map(|()| !self.round.is_empty())
    }
}
