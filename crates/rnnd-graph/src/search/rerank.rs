//! Measuring a walk's candidates in full, for as long as their errors leave them a chance.
//!
//! The rerank goes in rounds. The first takes the candidates with the best estimates, and learns how far off those were.
//! The second takes all candidates that may still beat the rows found. A further round is rare, since a host may have to wait
//! for each round's rows.

use std::ops::Range;

use rnnd_support::{OutOfMemory, prefetch_line, reserve};

use super::Context;
use super::collectors::Shortlist;
use super::cost::BURST_BYTES;
use super::plan::Attempt;
use super::query::Query;
use super::scorers::Scored;
use super::walk::Walk;

/// By how much one query's estimates overstated the true distances.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Errors {
    count: f32,
    /// The sum of the errors in the walk's units.
    sum: f32,
    /// The sum of the errors and of their squares, each in its own standard errors.
    standard_sum: f32,
    standard_squares: f32,
}

impl Errors {
    #[inline(always)]
    fn add(&mut self, error: f32, standard_error: f32) {
        let standard = error / standard_error;
        if (standard * standard).is_finite() {
            (self.count, self.sum) = (self.count + 1.0, self.sum + error);
            self.standard_sum += standard;
            self.standard_squares += standard * standard;
        }
    }

    /// The mean error, in the walk's units.
    pub fn mean(self) -> f32 {
        self.sum / self.count.max(1.0)
    }

    /// The errors' standard deviation over what the scorer said it would be, but at least 1. A lower one is no evidence,
    /// since near-copies all have the same error.
    pub fn spread(self) -> f32 {
        let squares = self.standard_squares - self.standard_sum * (self.standard_sum / self.count.max(1.0));
        (squares / (self.count - 1.0).max(1.0)).max(1.0).sqrt()
    }

    /// The most standard errors by which a further estimate is taken to be too high, at this `caution`.
    pub fn most(self, caution: f32) -> f32 {
        self.standard_sum / self.count.max(1.0) + caution * self.spread()
    }
}

#[derive(Debug, Default)]
pub(super) struct Rerank {
    /// The settings of the walk that found the candidates in `shortlist`.
    pub attempt: Attempt,
    pub shortlist: Shortlist,
    /// The candidates of this round, by their places in the shortlist, and their rows.
    round: Range<usize>,
    rows: Vec<u32>,
    /// How many rounds have been measured since the walk ended.
    rounds: usize,
    /// How many of those rows have been prefetched, and how many bytes of the next.
    fetched: (usize, usize),
}

impl Rerank {
    /// Takes the candidates of a `walk` that has ended, and chooses the first round.
    pub fn start(&mut self, context: &Context<'_>, query: &Query, walk: &mut Walk) -> Result<(), OutOfMemory> {
        self.round = 0..0;
        self.go_on(context, walk)?;
        let Some(bound) = walk.attempt.earlier_bound.filter(|_| walk.attempt.is_estimated()) else { return Ok(()) };
        // The narrower walk's rerank has told the errors and the distance to beat, so the first two rounds can be one.
        let most = context.work_left(query, self.round.len() as u64).try_into().unwrap_or(usize::MAX);
        let errors = query.errors.most(self.shortlist.caution);
        self.round.end = self.shortlist.select(self.round.end, query.units.of(bound), errors, most).end;
        self.rounds = 1;
        self.list_rows(context)
    }

    /// [`Self::start`] for a `walk` that has gone deeper. The candidates of all earlier rounds stay measured.
    pub fn go_on(&mut self, context: &Context<'_>, walk: &mut Walk) -> Result<(), OutOfMemory> {
        std::mem::swap(&mut self.shortlist, &mut walk.frontier.shortlist);
        self.rounds = 0;
        let (count, shortlist) = (walk.attempt.always_reranked(), &mut self.shortlist);
        shortlist.allowed.merge_waiting();
        shortlist.own.merge_waiting();
        let last = shortlist.allowed.distance_at(count.min(shortlist.rule.kept));
        let mut most = count + shortlist.uncounted;
        if shortlist.counts_groups() {
            shortlist.drop_outdone();
            most = usize::MAX;
        }
        (self.attempt, self.round) = (walk.attempt, shortlist.select(self.round.end, last, 0.0, most));
        self.list_rows(context)
    }

    fn list_rows(&mut self, context: &Context<'_>) -> Result<(), OutOfMemory> {
        self.rows.clear();
        reserve(&mut self.rows, self.round.len())?;
        let candidates = &self.shortlist.candidates[self.round.clone()];
        self.rows.extend(candidates.iter().map(|scored| context.first_row(scored.vertex)));
        for &row in &self.rows {
            // These are often empty, and a prefetch of no memory costs a walk of the page tables.
            context.parts.next_copy.get(row as usize).into_iter().for_each(|next| prefetch_line(next));
            context.selection.keys.get(row as usize).into_iter().for_each(|key| prefetch_line(key));
        }
        self.fetched = (0, 0);
        Ok(())
    }

    /// The round's candidates with their rows, unless their estimates are exact and no row has to be read.
    pub fn unmeasured(&self) -> impl Iterator<Item = (u32, Scored)> {
        let candidates = self.rows.iter().copied().zip(self.shortlist.candidates[self.round.clone()].iter().copied());
        candidates.filter(|_| !self.attempt.tactics.is_exact)
    }

    /// Prefetches the next few bytes of the round's rows, unless those have been measured.
    #[inline(always)]
    pub fn prefetch(&mut self, context: &Context<'_>) {
        let (at, first) = self.fetched;
        if let Some(&row) = self.rows.get(at).filter(|_| !self.attempt.tactics.is_exact) {
            let (last, size) = (first + BURST_BYTES, context.space.rows.row_size());
            context.space.points().prefetch_bytes(row, first..last.min(size));
            self.fetched = if last < size { (at, last) } else { (at + 1, 0) };
        }
    }

    /// Measures the round's rows, and offers them and their copies to the query.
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
        let (caution, rest) = (self.shortlist.caution, &self.shortlist.candidates[self.round.end..]);
        // Each round moves the measured errors a little, which would often let one more candidate in at the margin.
        let is_likely = |scored: &Scored| scored.distance - query.errors.most(caution / 2.0) * scored.error <= target;
        if self.rounds >= 2 && !rest.iter().any(is_likely) {
            return Ok(false);
        }
        let most = context.work_left(query, 0).try_into().unwrap_or(usize::MAX);
        self.round = self.shortlist.select(self.round.end, target, query.errors.most(caution), most);
        query.ran_out |= self.round.len() == most;
        self.list_rows(context).map(|()| !self.round.is_empty())
    }
}
