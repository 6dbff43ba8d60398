//! The queries' way through one graph: walk on codes, rerank in full, and try harder if the result is in doubt.
//!
//! In a batch, two queries take turns. Each one's rerank waits until the next one has been walked, and every hop of that
//! walk prefetches a little of the rerank's rows. A query takes the same steps alone, and so gets the same answer.

use rnnd_support::OutOfMemory;

use super::Context;
use super::plan::{Attempt, LEAST_PLACES, Route};
use super::query::Query;
use super::request::Goal;
use super::rerank::Rerank;
use super::walk::Walk;

/// Answers the coded `queries` from a first `attempt` on, or leaves them unanswered for a scan.
pub(super) fn answer<'q>(
    context: &Context<'_>,
    attempt: Attempt,
    queries: impl Iterator<Item = &'q mut Query>,
    walk: &mut Walk,
    [rerank, earlier_rerank]: &mut [Rerank; 2],
) -> Result<(), OutOfMemory> {
    let (mut earlier_query, mut rerank, mut earlier_rerank) = (None, rerank, earlier_rerank);
    for query in queries {
        walk.run(context, query, attempt, earlier_rerank)?;
        rerank.start(context, query, walk)?;
        earlier_query.replace(query).map_or(Ok(()), |earlier| finish(context, earlier, earlier_rerank, walk))?;
        (rerank, earlier_rerank) = (earlier_rerank, rerank);
    }
    earlier_query.map_or(Ok(()), |last| finish(context, last, earlier_rerank, walk))
}

pub(super) enum Verdict {
    Trusted,
    /// With the attempt to make next; `None` for an exact scan.
    Doubted(Option<Attempt>),
}

/// What a query needs after a round of its rerank.
pub(super) enum Next {
    /// Another round, whose rows the rerank has listed.
    Round,
    /// A new walk, which tries harder.
    Attempt(Attempt),
    /// Nothing more of the walk: the query is answered, or is left for an exact scan.
    Nothing,
}

/// Measures the rows of one round of a `rerank`, and decides what comes next.
#[inline]
pub(super) fn measure_round(
    context: &Context<'_>,
    query: &mut Query,
    rerank: &mut Rerank,
) -> Result<Next, OutOfMemory> {
    rerank.measure(context, query);
    match judge(context, query, rerank) {
        Verdict::Trusted if !query.ran_out && rerank.next_round(context, query)? => Ok(Next::Round),
        Verdict::Trusted => {
            query.conclude(context.space, context.parts, context.selection);
            query.remember(context.request.goal, &rerank.attempt, rerank.shortlist.allowed.distances())?;
            Ok(Next::Nothing)
        }
        Verdict::Doubted(harder) => {
            // A result that lacks rows for want of memory is an error, and no reason to try harder.
            query.best.finish()?;
            query.restart(context.request.goal);
            Ok(harder.map_or(Next::Nothing, Next::Attempt))
        }
    }
}

/// Goes through the rounds of a `rerank` that has been started, and through any further attempts.
#[inline(never)]
fn finish(context: &Context<'_>, query: &mut Query, rerank: &mut Rerank, walk: &mut Walk) -> Result<(), OutOfMemory> {
    loop {
        match measure_round(context, query, rerank)? {
            Next::Round => {}
            Next::Attempt(harder) => {
                walk.run(context, query, harder, rerank)?;
                rerank.start(context, query, walk)?;
            }
            Next::Nothing => return Ok(()),
        }
    }
}

pub(super) fn judge(context: &Context<'_>, query: &mut Query, Rerank { attempt, shortlist, .. }: &Rerank) -> Verdict {
    let (Context { request, plan, .. }, is_walk) = (context, attempt.route == Route::Walk);
    let has_too_few =
        matches!(request.goal, Goal::Nearest(_)) && query.best.len() + query.result.len() < query.best.wanted();
    // A vertex nearer than the middle of the usual places may be the query itself, and says nothing of its region.
    let is_stranded = has_too_few || shortlist.lies_beyond_a_gap(LEAST_PLACES / 2, attempt.tactics.least_gap);
    let (harder, cost) = if shortlist.is_cut_short || is_walk && is_stranded {
        (is_walk.then(|| plan.cells_after(attempt, context.selection)).flatten(), plan.scan_work)
    } else {
        let (is_blurred, bound) = (query.is_blurred(context, attempt, shortlist), query.best.bound());
        if !is_blurred && !query.beam_ends_too_soon(context, attempt, shortlist) {
            return Verdict::Trusted;
        }
        let widened = plan.widened(attempt, bound).filter(|_| !is_blurred);
        let harder = widened.or_else(|| plan.in_full(attempt, bound)).filter(|_| is_walk);
        (harder, harder.map_or(plan.scan_work, |harder| harder.distances_in(harder.expected_hops as f64)))
    };
    // A second try that the budget would cut short could find less than this one has.
    let is_too_dear = cost >= context.work_left(query, 0);
    query.ran_out |= is_too_dear;
    if is_too_dear { Verdict::Trusted } else { Verdict::Doubted(harder) }
}
