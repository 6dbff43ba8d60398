//! One query's way through one graph: walk on codes, rerank in full, and try harder if the result is in doubt.

use rnnd_support::OutOfMemory;

use super::Context;
use super::plan::Effort;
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
    Retry(Effort),
    Scan,
}

/// Answers a coded `query`, or leaves it unanswered for a scan.
#[inline]
pub(super) fn answer(
    context: &Context<'_>,
    mut effort: Effort,
    query: &mut Query,
    Workspace { frontier, rerank: scratch }: &mut Workspace,
    profile: &mut Profile,
) -> Result<(), OutOfMemory> {
    // A clipped probe is too short, which would favour long rows however far their codes are.
    effort.is_in_full = query.probe.is_clipped && context.parts.coding.codec.reduction.is_product();
    loop {
        let outcome = walk(context, effort, query, frontier, profile)?;
        profile.lap(Phase::Walk);
        let depth = rerank(context, effort, frontier.candidates(), query, scratch, profile)?;
        profile.lap(Phase::Rerank);
        match judge(context, effort, outcome, depth, frontier.nearest(), query) {
            Verdict::Done => {
                query.remember(context.request.goal, frontier.candidates(), effort.is_in_full)?;
                query.conclude(context.space, context.parts, context.selection);
                return Ok(());
            }
            Verdict::Retry(harder) => effort = harder,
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
    effort: Effort,
    outcome: Outcome,
    depth: usize,
    nearest: &[Candidate],
    query: &mut Query,
) -> Verdict {
    let Context { request, plan, parts, .. } = context;
    let is_product = parts.coding.codec.reduction.is_product();
    let verdict = if outcome.was_cut_short {
        Verdict::Scan
    } else if !effort.is_in_full && !is_product && are_equally_far(effort, nearest) {
        // Codes may not tell them apart, and their cluster may have filled the upper beam too, and hidden a nearer one.
        Verdict::Retry(Effort { is_in_full: true, upper_beam: effort.beam / 2, ..effort })
    } else if !effort.is_in_full && query.probe.is_clipped && outcome.has_used_rows {
        // A clipped probe understates all distances, so those on codes have crowded out the true ones.
        Verdict::Retry(Effort { is_in_full: true, ..effort })
    } else if !effort.is_in_full && query.is_cut && 4 * depth > 3 * nearest.len() {
        // An answer lay among the last candidates, so what was cut matters too much to the ranking.
        Verdict::Retry(Effort { is_in_full: true, ..effort })
    } else {
        match request.goal {
            Goal::Nearest(k) if query.best.len() + query.result.len() < k => Verdict::Scan,
            Goal::Within(_) if depth > effort.places => {
                /// How many more places are tried if all candidates were in range.
                const GROWTH: usize = 4;
                let places = if depth < nearest.len() { depth + depth / 4 } else { GROWTH * depth };
                let wider = plan.for_places(places).map(|wider| Effort { is_in_full: effort.is_in_full, ..wider });
                wider.map_or(Verdict::Scan, Verdict::Retry)
            }
            _ => Verdict::Done,
        }
    };
    // A second try that the budget would cut short could find less than this one has.
    let more_distance_evals = match verdict {
        Verdict::Done => return verdict,
        Verdict::Retry(harder) => query.distance_evals * harder.beam as u64 / effort.beam as u64,
        Verdict::Scan => plan.scanned_rows(),
    };
    query.ran_out = query.distance_evals + more_distance_evals >= request.budget;
    if query.ran_out { Verdict::Done } else { verdict }
}

/// Whether the `nearest` are all about equally far, as when they lie in one tight cluster and the query far outside it.
fn are_equally_far(effort: Effort, nearest: &[Candidate]) -> bool {
    /// A narrower beam asks for speed, and its few candidates prove little.
    const LEAST_BEAM: usize = 48;
    /// Even in pure noise of a thousand dimensions, squared distances spread by more than this.
    const SPREAD: f32 = 1.03;
    let [first, .., last] = &nearest[..nearest.len().min(LEAST_BEAM)] else { return false };
    effort.beam >= LEAST_BEAM && last.distance() < SPREAD * first.distance()
}
