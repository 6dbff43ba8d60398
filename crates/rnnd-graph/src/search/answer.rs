//! The loop that answers queries from one graph: find candidates, rerank them, and try harder if the result is in
//! doubt.
//!
//! Each *attempt* runs a [`Walk`], which searches the graph or scans its *cells* (clusters of vertices), usually on
//! distances that are estimated from compressed codes. The [`Rerank`] then measures the candidates on their rows, in
//! rounds. After each round, [`judge`] decides whether the attempt can be trusted.
//!
//! In a batch, two queries are in progress at a time. Each query's rerank waits until the next query has been walked,
//! and that walk prefetches a little of the rerank's rows whenever it expands a vertex. Only the timing changes, so a
//! query gets the same answer as it would alone.

use rnnd_support::OutOfMemory;

use super::Context;
use super::plan::{Attempt, LEAST_K, Route, WIDENING};
use super::query::Query;
use super::request::Goal;
use super::rerank::Rerank;
use super::walk::Walk;

/// Answers `queries`, starting each with `attempt`. They must already have been compressed into codes for this graph. A
/// query that needs an exact scan is left unanswered.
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

/// Whether the result of an attempt can be accepted.
pub(super) enum Verdict {
    Trusted,
    /// The result is discarded. This holds the attempt to make next, or `None` if an exact scan should answer the
    /// query.
    Doubted(Option<Attempt>),
}

/// What a query needs after a round of its rerank.
pub(super) enum Next {
    /// Another round, whose rows the rerank has already chosen.
    Round,
    /// A further attempt, with more effort or by another route.
    Attempt(Attempt),
    /// No further round or attempt: the query is answered, or is left for an exact scan.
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
            // If rows are missing because an allocation failed, report that error instead of trying harder.
            query.best.finish()?;
            query.restart(context.request.goal);
            Ok(harder.map_or(Next::Nothing, Next::Attempt))
        }
    }
}

/// Runs the rounds of a `rerank` that has been started, and any further attempts, until `query` is answered or is left
/// for an exact scan.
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

/// Decides whether an attempt can be trusted, given the rows that its rerank has measured so far. There are two grounds
/// for doubt:
///
/// - The attempt was cut short by its limits on work, or the walk is *stranded*: it found too few rows that the filter
///   allows, or only ones that lie far beyond the query's unfiltered neighbours. A walk is then followed by a scan of
///   cells.
/// - The estimates were too noisy, or nearly all candidates in the beam are within their errors of the k-th row. A walk
///   is then followed by a wider walk on codes, which reads no rows. If that is doubted too, or does not apply, as to a
///   range search or a beam under the default, a walk that measures rows follows.
///
/// An exact scan follows a doubted scan of cells, and takes the place of any attempt that the graph's `Plan` does not
/// offer, as when it would cost too much. If the query's budget of work does not cover the next try, the result is
/// accepted and the query is marked as having run out.
pub(super) fn judge(context: &Context<'_>, query: &mut Query, Rerank { attempt, shortlist, .. }: &Rerank) -> Verdict {
    let (Context { request, plan, .. }, is_walk) = (context, attempt.route == Route::Walk);
    let has_too_few =
        matches!(request.goal, Goal::Nearest(_)) && query.best.len() + query.result.len() < query.best.wanted();
    // The gap to the nearest allowed vertex is measured from the vertex of rank `LEAST_K / 2` among all vertices. A
    // nearer vertex may be the query itself or a near-copy, whose distance says nothing about the region around the
    // query.
    let is_stranded = has_too_few || shortlist.lies_beyond_a_gap(LEAST_K / 2, attempt.tactics.least_gap);
    let (harder, cost) = if shortlist.is_cut_short || is_walk && is_stranded {
        (is_walk.then(|| plan.cells_after(attempt, context.selection)).flatten(), plan.scan_work)
    } else {
        // A walk that repeats an earlier one with a wider beam is meant to outlast the noise, so it is judged only by
        // how far its beam has reached.
        let is_too_noisy = attempt.earlier_bound.is_none() && query.is_too_noisy(context, attempt, shortlist);
        let (in_doubt, rule) = (query.candidates_in_doubt(context, attempt, shortlist), shortlist.rule);
        if !is_too_noisy && !rule.ends_too_soon(in_doubt) {
            return Verdict::Trusted;
        }
        // A wider walk meets more candidates in doubt. If those met so far fill half of its beam, it is likely to fail.
        let may_suffice = in_doubt.is_some_and(|count| 2 * count < WIDENING * rule.least_candidates());
        let bound = query.best.bound();
        let widened = plan.widened(attempt, bound).filter(|_| may_suffice);
        let harder = widened.or_else(|| plan.in_full(bound)).filter(|_| is_walk);
        (harder, harder.map_or(plan.scan_work, |harder| harder.distances_in(harder.expected_hops as f64)))
    };
    // A second try that the budget cuts short could find less than this attempt has found.
    let is_too_dear = cost >= context.work_left(query, 0);
    query.ran_out |= is_too_dear;
    if is_too_dear { Verdict::Trusted } else { Verdict::Doubted(harder) }
}
