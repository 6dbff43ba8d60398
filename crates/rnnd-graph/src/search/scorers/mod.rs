//! Scorers, which estimate the distances from a query to a graph's vertices.
//!
//! A scorer serves one query in one layer of the graph. It knows how the graph lies in memory, the metric and what to
//! prefetch, and it gives every estimate a standard error. The walk (the best-first search) and the *collectors*, which
//! decide what the walk keeps, see nothing but [`Scored`] vertices.
//!
//! The scorers [`Blocks`], [`Lean`] and [`Bits`] work on *codes*, the compressed rows that the graph stores. They serve
//! `Layout::Fast`, `Layout::Lean` and rows of packed bits respectively. [`Rows`] measures the rows themselves. A *hop*
//! expands one vertex. The *open list* is the queue of vertices that wait for their hop.

mod bits;
mod blocks;
mod coding;
mod estimator;
mod lean;
mod rows;

use std::ops::Range;

use rnnd_codes::codes::Batch;
use rnnd_distance::internal::Simd;
use rnnd_support::OutOfMemory;

pub(super) use self::bits::Bits;
pub(super) use self::blocks::Blocks;
pub(crate) use self::coding::QueryCoder;
pub(super) use self::estimator::Estimator;
pub(super) use self::lean::Lean;
pub(super) use self::rows::Rows;
use super::collectors::{Collector, Cutoff};
use super::walk::{Cell, Frontier};
use super::{Context, Query};
use crate::layer::Layer;

/// The most vertices that are scored in one call, during which as many again are prefetched. It is also the most
/// queries that are compressed into codes together.
pub(super) const BATCH: usize = 32;

/// A vertex with its estimated distance from the query, in the [units](crate::coding::Units) of the walk, which are a
/// linear function of the metric's distances.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Scored {
    pub vertex: u32,
    pub distance: f32,
    /// The standard error of `distance`. Both the distance and its error are always finite.
    pub error: f32,
}

/// The query and the layer that a scorer works on.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub context: &'a Context<'a>,
    pub query: &'a Query,
    /// The number of `layer`, where 0 is the bottom.
    pub level: usize,
    pub layer: &'a Layer,
}

impl Setting<'_> {
    #[inline(always)]
    fn bottom_vertex(&self, vertex: u32) -> u32 {
        self.context.parts.layers.bottom_vertex(self.level, vertex)
    }

    /// Each layer numbers its vertices afresh. This translates `vertices` to their numbers in the bottom layer, and
    /// calls `job` with those. The graphs that `Lean` and `Bits` serve store each code only once, under the vertex's
    /// bottom number.
    #[inline(always)]
    fn in_bottom_layer<R>(&self, vertices: Batch<'_>, job: impl FnOnce(Batch<'_>) -> R) -> R {
        let (mut bottom, mut batch) = ([0; 2 * BATCH], vertices);
        if self.level > 0 {
            let all = vertices.ids.iter().chain(vertices.ahead);
            bottom.iter_mut().zip(all).for_each(|(slot, &vertex)| *slot = self.bottom_vertex(vertex));
            (batch.ids, batch.ahead) = bottom[..vertices.ids.len() + vertices.ahead.len()].split_at(vertices.ids.len());
        }
        job(batch)
    }
}

/// Estimates distances for a walk. The provided methods suit a scorer that scores a vertex as soon as the walk sees an
/// edge to it.
pub(super) trait Scorer: Sized {
    /// Whether the open list holds only rough guesses, so that a vertex is marked as visited and scored only when it is
    /// expanded.
    const SCORES_ON_EXPANSION: bool = false;
    /// Whether a vertex is prefetched only once it has been chosen for one of the next hops. Otherwise it is prefetched
    /// on entering the open list, which leaves more time but also fetches the many vertices that are never expanded.
    const PREFETCHES_WHEN_CHOSEN: bool = Self::SCORES_ON_EXPANSION;

    fn setting(&self) -> &Setting<'_>;

    /// Scores up to [`BATCH`] vertices, writes to `out` at least those whose estimates seem to pass the `cutoff`,
    /// beyond which the collector has no use for a vertex, and returns how many it wrote.
    fn score(&self, batch: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize;

    /// Like [`Self::score`], for the vertices at `positions` in `listed`, which is a prepared filter's list of allowed
    /// vertices. The vertices at the positions `ahead` are prefetched.
    #[inline(always)]
    fn score_listed(
        &self,
        listed: &[u32],
        [positions, ahead]: [Range<usize>; 2],
        cutoff: Cutoff,
        out: &mut [Scored; BATCH],
    ) -> usize {
        self.score(Batch { ids: &listed[positions], ahead: &listed[ahead] }, cutoff, out)
    }

    /// Prefetches the data that expanding `vertex` will read. A scorer may leave part of that to the hop before the
    /// vertex's own, unless the vertex is the very next to be expanded.
    #[inline(always)]
    fn prefetch(&self, vertex: u32, _is_next: bool) {
        let layer = self.setting().layer;
        layer.prefetch(vertex, layer.width().min(BATCH));
    }

    /// Makes the hop that expands `vertex`, and prefetches for the following hop, which will expand `next`. If the
    /// following vertex is not known yet, `next` equals `vertex`.
    #[inline(always)]
    fn expand<S: Simd, C: Collector>(
        &self,
        simd: S,
        [vertex, next]: [u32; 2],
        frontier: &mut Frontier,
        collector: C,
    ) -> Result<(), OutOfMemory> {
        let Setting { context, layer, .. } = *self.setting();
        let degree = context.max_degree().min(layer.width());
        frontier.seen.make_room(2 * degree)?;
        // Each hop marks the neighbours of `next` as seen and prefetches their codes, but leaves them for the following
        // hop to score. The neighbours of `vertex` have therefore usually been marked already.
        if std::mem::replace(&mut frontier.visited_ahead, next) != vertex {
            frontier.seen.visit_all(&layer.padded_targets(vertex)[..degree]);
        }
        let held =
            if next == vertex { 0 } else { frontier.seen.visit_all(&layer.padded_targets(next)[..degree]).len() };
        frontier.score_seen::<_, _, _, true>(simd, self, collector, held)
    }

    /// Scores those vertices of a cell (a cluster of consecutive vertices) that the search may return. This is for
    /// cells that a prepared filter's list does not cover. The last few may be left to be scored together with the next
    /// cell.
    #[inline(always)]
    fn scan_cell<S: Simd, C: Collector>(
        &self,
        simd: S,
        cell: Cell,
        frontier: &mut Frontier,
        collector: C,
    ) -> Result<(), OutOfMemory> {
        frontier.score_cell(simd, self, collector, cell)
    }
}

/// Returns the positions below `count` that `passes` accepts. The outcomes are unpredictable, so the loop does not
/// branch on them.
#[inline(always)]
fn passing_positions(count: usize, passes: &dyn Fn(usize) -> bool) -> impl Iterator<Item = usize> + Clone + use<> {
    let (mut passed, mut len) = ([0u8; BATCH], 0);
    for at in 0..count.min(BATCH) {
        passed[len % BATCH] = at as u8;
        len += usize::from(passes(at));
    }
    (0..len).map(move |at| usize::from(passed[at % BATCH]) % BATCH)
}

/// Writes the `scored` vertices to `out`, and returns their number.
#[inline(always)]
fn write_all(scored: impl Iterator<Item = Scored>, out: &mut [Scored; BATCH]) -> usize {
    scored.zip(out).map(|(scored, slot)| *slot = scored).count()
}

/// Evaluates `$body` with `$scorer` bound to the scorer that suits the graph's codes, for the given [`Setting`]. The
/// body is thus compiled once for each of those scorers.
macro_rules! with_scorer {
    ($setting:expr, |$scorer:ident| $body:expr) => {{
        use $crate::coding::Form;
        use $crate::search::scorers::{Bits, Blocks, Lean};
        let setting = $setting;
        match &setting.context.parts.coding.form {
            Form::Fast { shape, .. } => {
                let $scorer = &Blocks { setting, shape: shape.of(setting.layer) };
                $body
            }
            Form::Lean { codes, .. } if setting.context.parts.coding.codec.quantizer.is_exact() => {
                let $scorer = &Bits { setting, codes };
                $body
            }
            Form::Lean { codes, terms } => {
                let $scorer = &Lean { setting, codes, terms };
                $body
            }
        }
    }};
}
pub(super) use with_scorer;
