//! One query's way through one graph: walk on codes, rerank in full, and try harder if the result is in doubt.

use rnnd_support::OutOfMemory;

use super::Context;
use super::plan::{Attempt, Route};
use super::profile::{Phase, Profile};
use super::query::Query;
use super::request::Goal;
use super::rerank::{RerankScratch, rerank};
use super::walk::{Candidate, Frontier, Outcome, walk};

/// A thread's reusable memory for this.
#[derive(Debug)]
pub(super) struct Workspace {
    pub frontier: Frontier,
    pub rerank: RerankScratch,
}

enum Verdict {
    Done,
    Retry(Attempt),
    Scan,
}

/// Answers a coded `query`, or leaves it unanswered for a scan.
#[inline]
pub(super) fn answer(
    context: &Context<'_>,
    mut attempt: Attempt,
    query: &mut Query,
    Workspace { frontier, rerank: scratch }: &mut Workspace,
    profile: &mut Profile,
) -> Result<(), OutOfMemory> {
    // A clipped probe is too short, which would favour long rows however far their codes are.
    attempt.is_in_full = query.probe.is_clipped && context.parts.coding.codec.reduction.is_product();
    let Context { selection, space, .. } = context;
    loop {
        let widened = query.cut.filter(|_| !attempt.is_in_full).map_or(attempt, |cut| attempt.widened_for(cut));
        let outcome = walk(context, widened, query, frontier, profile)?;
        profile.lap(Phase::Walk);
        let depth = rerank(context, widened, frontier.candidates(), query, scratch, profile)?;
        profile.lap(Phase::Rerank);
        match judge(context, attempt, outcome, depth, frontier, query) {
            Verdict::Done => {
                query.remember(context.request.goal, frontier.candidates(), attempt.is_in_full)?;
                query.conclude(*space, context.parts, selection);
                return Ok(());
            }
            Verdict::Retry(harder) => attempt = harder,
            Verdict::Scan => {
                query.restart(context.request.goal);
                return Ok(());
            }
        }
        query.restart(context.request.goal);
    }
}

#[inline]
fn judge(
    context: &Context<'_>,
    attempt: Attempt,
    outcome: Outcome,
    depth: usize,
    frontier: &mut Frontier,
    query: &mut Query,
) -> Verdict {
    let Context { request, plan, parts, .. } = context;
    let is_product = parts.coding.codec.reduction.is_product();
    let without_walking = || match attempt.route {
        Route::Walk => plan.cells_after(attempt).map_or(Verdict::Scan, Verdict::Retry),
        Route::Cells => Verdict::Scan,
    };
    let (is_stranded, nearest) = (lie_beyond_a_gap(frontier, attempt, is_product), frontier.nearest());
    let verdict = if outcome.was_cut_short || is_stranded {
        without_walking()
    } else if !attempt.is_in_full && !is_product && are_equally_far(attempt, nearest) {
        // Codes may not tell them apart, and their cluster may have filled the upper beam too, and hidden a nearer one.
        Verdict::Retry(Attempt { is_in_full: true, upper_beam: attempt.beam / 2, ..attempt })
    } else if !attempt.is_in_full && query.probe.is_clipped && outcome.measured_rows > 0 {
        // A clipped probe understates all distances, so those on codes have crowded out the true ones.
        Verdict::Retry(Attempt { is_in_full: true, ..attempt })
    } else if !attempt.is_in_full && query.cut.is_some() && 4 * depth > 3 * nearest.len() {
        // An answer lay among the last candidates, so what was cut matters too much to the ranking.
        Verdict::Retry(Attempt { is_in_full: true, ..attempt })
    } else {
        match request.goal {
            Goal::Nearest(k) if query.best.len() + query.result.len() < k && attempt.route == Route::Walk => {
                without_walking()
            }
            Goal::Within(_) if depth > attempt.places => {
                /// How many more places are tried if all candidates were in range.
                const GROWTH: usize = 4;
                let places = if depth < nearest.len() { depth + depth / 4 } else { GROWTH * depth };
                let wider = plan.for_places(places).map(|wider| Attempt { is_in_full: attempt.is_in_full, ..wider });
                wider.map_or(Verdict::Scan, Verdict::Retry)
            }
            _ => Verdict::Done,
        }
    };
    // A second try that the budget would cut short could find less than this one has.
    let more_distance_evals = match verdict {
        Verdict::Done => return verdict,
        Verdict::Retry(harder) if harder.route != attempt.route => plan.scanned_rows(),
        Verdict::Retry(harder) => query.distance_evals * harder.beam as u64 / attempt.beam as u64,
        Verdict::Scan => plan.scanned_rows(),
    };
    query.ran_out = query.distance_evals + more_distance_evals >= request.budget;
    if query.ran_out { Verdict::Done } else { verdict }
}

/// Whether the allowed candidates lie well beyond the query's own neighbours, as when a filter rules out its cluster. The
/// few edges out of that need not have led to the nearest other one.
fn lie_beyond_a_gap(frontier: &mut Frontier, attempt: Attempt, is_product: bool) -> bool {
    /// The neighbour that stands for the query's surroundings. A nearer one may be the query itself.
    const PLACE: usize = 5;
    /// Where squared distances differ by less, regions overlap and edges join them.
    const LEAST_RATIO: f32 = 1.4;
    let Some(own) = frontier.own_nearest().get(..PLACE).map(|own| own[PLACE - 1].distance()) else { return false };
    let [first, .., last] = frontier.candidates().get(..attempt.places).unwrap_or_default() else { return false };
    let (gap, spread) = (first.distance() - own, last.distance() - first.distance());
    gap > spread && (is_product || first.distance() > LEAST_RATIO * own)
}

/// Whether the `nearest` are all about equally far, as when they lie in one tight cluster and the query far outside it.
fn are_equally_far(attempt: Attempt, nearest: &[Candidate]) -> bool {
    /// A narrower beam asks for speed, and its few candidates prove little.
    const LEAST_BEAM: usize = 48;
    /// Even in pure noise of a thousand dimensions, squared distances spread by more than this.
    const SPREAD: f32 = 1.03;
    let [first, .., last] = &nearest[..nearest.len().min(LEAST_BEAM)] else { return false };
    attempt.beam >= LEAST_BEAM && last.distance() < SPREAD * first.distance()
}
