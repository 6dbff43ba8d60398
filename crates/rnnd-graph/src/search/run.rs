//! One query's way from the top layer to its answer: walk on codes, rerank in full, and widen the beam if need be.

use rnnd_distance::Metric;
use rnnd_support::OutOfMemory;

use super::Context;
use super::block_walk::{BlockScratch, BlockWalk};
use super::estimator::{Estimator, EstimatorScratch};
use super::lean_walk::LeanWalk;
use super::pool::Candidate;
use super::query::Query;
use super::request::Goal;
use super::rerank::{self, Rerank};
use crate::coding::Form;

/// Beyond `k`, one candidate in this many is reranked whatever the codes say, so that they set no ceiling on recall.
const ALWAYS_RERANKED: usize = 16;
/// Candidates kept beyond `k` even if the beam is narrower, since codes blur the order.
const SPARES: usize = 14;

/// How hard a walk looks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Effort {
    /// The number of nearest candidates that are expanded; at least one.
    pub beam: usize,
    /// The same in the upper layers.
    pub upper_beam: usize,
    /// The beam before it was narrowed for a graph that holds few of the rows wanted.
    pub whole_beam: usize,
    /// How many of the nearest that beam is meant to find.
    pub places: usize,
    /// The number of candidates returned, if that is more than the beam.
    pub kept: usize,
    /// The number of each vertex's first edges that are followed: the paper's K.
    pub max_degree: usize,
    /// The query's count of distances at which the walk stops.
    pub budget: u64,
}

/// Upper layers only find a place to start, which usually takes little. Among many far clusters it takes more, and
/// whoever asks for a wide beam wants that too. Under inner product, long rows everywhere are false summits.
fn upper_beam(metric: Metric, beam: usize) -> usize {
    /// From this beam on, the upper one grows as fast as it always does under inner product.
    const WIDE: usize = 128;
    let wide_part = if metric == Metric::InnerProduct { beam } else { beam.saturating_sub(WIDE) };
    (beam / 16).max(wide_part / 3).max(1)
}

/// Whether a walk's candidates are all about equally far, as when they lie in one tight cluster and the query far
/// outside it. Codes may not tell them apart, and that cluster may have filled the upper beam too, and hidden a nearer
/// one. So the walk is repeated in full, with a wide upper beam.
fn is_far_off(metric: Metric, beam: usize, candidates: &[Candidate]) -> bool {
    /// A narrower beam asks for speed, and its few candidates prove little.
    const LEAST_BEAM: usize = 48;
    /// Even in pure noise of a thousand dimensions, squared distances spread by more than this.
    const SPREAD: f32 = 1.03;
    let [first, .., last] = &candidates[..candidates.len().min(LEAST_BEAM)] else { return false };
    metric != Metric::InnerProduct && beam >= LEAST_BEAM && last.distance() < SPREAD * first.distance()
}

/// What all of a thread's runs share.
#[derive(Debug, Default)]
pub(super) struct Shared {
    pub lean: EstimatorScratch,
    blocks: BlockScratch,
}

/// A run goes in steps that each end in a prefetch.
#[derive(Debug, Default)]
pub(super) struct Run {
    walk: LeanWalk,
    rerank: Rerank,
    is_reranking: bool,
    /// Whether the query has turned out to be [far](is_far_off) from the cluster that a walk ended in.
    is_far: bool,
    beam: usize,
    /// The sum of the beams of this query's walks.
    pub spent: usize,
}

impl Run {
    #[inline(always)]
    pub fn start(
        &mut self,
        beam: usize,
        context: &Context<'_>,
        query: &mut Query,
        shared: &mut Shared,
    ) -> Result<(), OutOfMemory> {
        (self.spent, self.is_far) = (0, false);
        self.start_walk(beam, context, query, shared)
    }

    fn start_walk(
        &mut self,
        beam: usize,
        context: &Context<'_>,
        query: &mut Query,
        shared: &mut Shared,
    ) -> Result<(), OutOfMemory> {
        let Context { space, parts, request, plan, .. } = context;
        (self.is_reranking, self.beam, self.spent) = (false, beam, self.spent + beam);
        let effort = Effort {
            beam,
            upper_beam: if self.is_far { beam / 2 } else { upper_beam(space.metric, beam) },
            whole_beam: beam.max(plan.base),
            places: plan.places_for(beam.max(plan.base)),
            kept: beam.max(plan.places + plan.places / 4 + SPARES),
            max_degree: request.max_degree.unwrap_or(usize::MAX),
            budget: request.budget,
        };
        match &parts.coding.form {
            Form::Lean { codes, lengths } => {
                self.walk.visited.reserve(parts.rows.len())?;
                self.walk.start(
                    &parts.layers,
                    effort,
                    &mut Estimator { context, codes, lengths, query, scratch: &mut shared.lean },
                );
                Ok(())
            }
            &Form::Fast { shape, .. } => {
                BlockWalk { context, shape, effort, query, pool: &mut self.walk.pool, scratch: &mut shared.blocks }
                    .go()?;
                self.end_walk(context, query, shared)
            }
        }
    }

    fn end_walk(&mut self, context: &Context<'_>, query: &mut Query, shared: &mut Shared) -> Result<(), OutOfMemory> {
        if std::mem::take(&mut query.has_mixed_clipped) && !query.ran_out {
            // The understated ones will have crowded out the true ones, so walk again on true ones alone.
            query.distrust_codes();
            return self.start_walk(self.beam, context, query, shared);
        }
        if !self.is_far && !query.ran_out && is_far_off(context.space.metric, self.beam, self.walk.pool.candidates()) {
            self.is_far = true;
            query.distrust_codes();
            return self.start_walk(self.beam, context, query, shared);
        }
        let places = context.plan.places.min(context.plan.places_for(self.beam) + 2);
        let least = match context.request.goal {
            Goal::Nearest(_) if context.selection.is_filtered => places + places / 2,
            Goal::Nearest(_) => places + self.beam / ALWAYS_RERANKED,
            Goal::Within(_) => 2 * rerank::STEP,
        };
        self.is_reranking = true;
        self.rerank.start(context, self.walk.pool.candidates(), least);
        Ok(())
    }

    /// Takes one step, and says whether there are more. A query that ends without an answer needs a scan.
    #[inline(always)]
    pub fn step(&mut self, context: &Context<'_>, query: &mut Query, shared: &mut Shared) -> Result<bool, OutOfMemory> {
        if let (Form::Lean { codes, lengths }, false) = (&context.parts.coding.form, self.is_reranking) {
            let estimator = &mut Estimator { context, codes, lengths, query, scratch: &mut shared.lean };
            if !self.walk.step(context.space.isa, &context.parts.layers, estimator) {
                self.end_walk(context, query, shared)?;
            }
            return Ok(true);
        }
        Ok(self.rerank.step(context, self.walk.pool.candidates(), query) || self.conclude(context, query, shared)?)
    }

    #[inline(always)]
    pub fn is_expanding(&self) -> bool {
        self.walk.is_expanding()
    }

    /// Accepts the answer or starts a wider walk; says whether it did the latter.
    #[inline(never)]
    fn conclude(&mut self, context: &Context<'_>, query: &mut Query, shared: &mut Shared) -> Result<bool, OutOfMemory> {
        let Context { space, parts, request, selection, plan } = context;
        let depth = self.rerank.depth(self.walk.pool.candidates(), query);
        let suffices = depth.is_some_and(|depth| plan.suffices(self.beam, depth));
        let wider = plan.next(self.beam, depth, self.spent);
        // A second try that the budget would cut short could find less than this one has.
        let cost = wider.map_or(selection.share * space.matrix.len() as f64, |wider| {
            (query.distance_evals * wider as u64) as f64 / self.spent as f64
        });
        query.ran_out |= !suffices && query.distance_evals as f64 + cost > request.budget as f64;
        if suffices || query.ran_out {
            query.conclude(*space, parts, selection);
            return Ok(false);
        }
        query.restart(request.goal);
        wider.map_or(Ok(false), |beam| self.start_walk(beam, context, query, shared).map(|()| true))
    }
}
