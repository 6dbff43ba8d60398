//! Scorers, which estimate a query's distances to a graph's vertices.
//!
//! A scorer serves one query in one layer. It alone knows the layout, the metric and what to prefetch, and it gives every
//! estimate a standard error. The walk and the collectors see nothing but [`Scored`] vertices.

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
use super::collectors::{Collector, Interest};
use super::walk::{Cell, Frontier};
use super::{Context, Query};
use crate::layer::Layer;

/// The most vertices that are scored in one call, while as many are prefetched, and the most queries coded in one.
pub(super) const BATCH: usize = 32;

/// A vertex with its estimated distance from the query, in the [units](crate::coding::Units) of the walk.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Scored {
    pub vertex: u32,
    pub distance: f32,
    /// The standard error of `distance`. Both are finite.
    pub error: f32,
}

/// The query and the layer that a scorer is for.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub context: &'a Context<'a>,
    pub query: &'a Query,
    pub level: usize,
    pub layer: &'a Layer,
}

impl Setting<'_> {
    #[inline(always)]
    fn bottom_vertex(&self, vertex: u32) -> u32 {
        self.context.parts.layers.bottom_vertex(self.level, vertex)
    }

    /// Lends `job` the numbers that these `vertices` have in the bottom layer, under which lean codes are kept.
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

/// The provided methods suit a scorer that measures a vertex as soon as an edge to it is seen.
pub(super) trait Scorer: Sized {
    /// Whether the open list holds only guesses, so that a vertex is visited and scored when it is expanded.
    const SCORES_ON_EXPANSION: bool = false;

    fn setting(&self) -> &Setting<'_>;

    /// Scores up to [`BATCH`] vertices, writes those that may be of `interest` to `out`, and returns their number.
    fn score(&self, batch: Batch<'_>, interest: Interest, out: &mut [Scored; BATCH]) -> usize;

    /// [`Self::score`] for vertices that a filter lists at these places.
    #[inline(always)]
    fn score_listed(
        &self,
        listed: &[u32],
        [places, ahead]: [Range<usize>; 2],
        interest: Interest,
        out: &mut [Scored; BATCH],
    ) -> usize {
        self.score(Batch { ids: &listed[places], ahead: &listed[ahead] }, interest, out)
    }

    /// Prefetches what expanding `vertex` reads. If the vertex `is_next`, no other hop will do the rest of that.
    #[inline(always)]
    fn prefetch(&self, vertex: u32, _is_next: bool) {
        let layer = self.setting().layer;
        layer.prefetch(vertex, layer.width().min(BATCH));
    }

    /// Makes a hop from `vertex`, and prefetches for the one from `next`, which is `vertex` again if none is known.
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
        if std::mem::replace(&mut frontier.visited_ahead, next) != vertex {
            frontier.seen.visit_all(&layer.row(vertex)[..degree]);
        }
        let held = if next == vertex { 0 } else { frontier.seen.visit_all(&layer.row(next)[..degree]).len() };
        frontier.score_seen::<_, _, _, true>(simd, self, collector, held)
    }

    /// Scores the allowed vertices of a cell that no filter lists. The last few may wait for the next cell.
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

/// The positions below `count` that `passes` accepts. Whether one does is a coin toss, so none is branched on.
#[inline(always)]
fn sieve(count: usize, passes: &dyn Fn(usize) -> bool) -> impl Iterator<Item = usize> + Clone + use<> {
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

/// Evaluates `$body` with `$scorer` bound to the scorer of the codes in a [`Setting`].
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
