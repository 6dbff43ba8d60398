//! The scorer of the fast layout, in which expanding a vertex (a *hop*) reads a single *block* of memory.
//!
//! A block holds its vertex's *code*, which is the row compressed to a list of small integers, the *components*. For
//! each edge it holds one sign bit for each of the leading `Shape::sign_bits` components. A hop *scores* the vertex on
//! its code, which gives a good estimate of its distance. It also *guesses* the distances to all the vertex's
//! neighbours from the signs, which is much rougher, and queues the promising neighbours. The signs are those of
//! `neighbour − anchor`, where the *anchor* is the vertex's code scaled towards the origin. The origin is the middle of
//! each component's range. `crate::blocks` describes the format.

use std::ops::Range;

use bytemuck::cast_slice;
use rnnd_codes::kernels::codes::{self, Batch};
use rnnd_codes::kernels::edges::{GROUP, code_distance, group_bytes};
use rnnd_distance::internal::Simd;
use rnnd_support::{LINE, OutOfMemory, prefetch, prefetch_line};

use super::{BATCH, Scored, Scorer, Setting, passing_positions, write_all};
use crate::blocks::{Correction, Shape};
use crate::coding::finite;
use crate::search::collectors::{Collector, Cutoff};
use crate::search::cost::BURST_BYTES;
use crate::search::query::Query;
use crate::search::walk::{Cell, Frontier};

pub(crate) struct Blocks<'a> {
    pub setting: Setting<'a>,
    /// The shape of the blocks in the setting's layer.
    pub shape: Shape,
}

impl Blocks<'_> {
    /// Turns `coded`, the squared distance between the codes of the query and of `vertex`, into an estimate with a
    /// standard error. The vertex's `bias` is a stored correction that is added to `coded`. Its `floor_level` encodes
    /// how much of its row the code has lost. Under `Reduction::Product` (inner product on rows of differing lengths),
    /// it encodes the standard error that this loss causes instead.
    #[inline(always)]
    fn scored(&self, vertex: u32, Correction { bias, floor_level }: Correction, coded: f32) -> Scored {
        let Setting { context, query: Query { estimator, .. }, .. } = self.setting;
        let root = context.parts.coding.codec.quantizer.lost(floor_level).sqrt();
        Scored {
            vertex,
            distance: finite(coded + (bias + estimator.correction(root))),
            error: estimator.error(coded, root),
        }
    }

    /// Measures the query's distance to the codes of `batch`, which lie `stride` bytes apart in `codes`. Returns the
    /// position in the batch and the squared code distance of each vertex whose estimate may pass the `cutoff`, beyond
    /// which the search has no use for a vertex.
    ///
    /// A vertex's bias is never negative, so most vertices can be ruled out without reading it from another cache line.
    #[inline(always)]
    fn near(
        &self,
        codes: &[u8],
        stride: usize,
        batch: Batch<'_>,
        cutoff: Cutoff,
    ) -> impl Iterator<Item = (usize, f32)> + Clone + use<> {
        let (Setting { context, query, .. }, mut coded) = (self.setting, [0.0; BATCH]);
        codes::bytes(context.space.isa, &query.probe.bytes, codes, stride, batch, &mut coded);
        let limit = query.estimator.limit(cutoff) - query.estimator.usual_correction();
        passing_positions(batch.ids.len(), &|at| coded[at] <= limit).map(move |at| (at, coded[at]))
    }
}

impl Scorer for Blocks<'_> {
    const SCORES_ON_EXPANSION: bool = true;

    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, batch: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        let Self { setting: Setting { layer, .. }, shape } = *self;
        let near = self
            .near(cast_slice(layer.words()), shape.bytes(), batch, cutoff)
            .map(|(at, coded)| (batch.ids[at], coded));
        near.clone().for_each(|(vertex, _)| shape.prefetch_correction(layer, vertex));
        write_all(near.map(|(vertex, coded)| self.scored(vertex, shape.block(layer, vertex).correction(), coded)), out)
    }

    fn score_listed(
        &self,
        listed: &[u32],
        [positions, ahead]: [Range<usize>; 2],
        cutoff: Cutoff,
        out: &mut [Scored; BATCH],
    ) -> usize {
        // `listed` is a filter's list of allowed vertices. A filter that is used often may keep its own copy of their
        // codes, side by side and indexed by position in the list.
        let Some(copied) = self.setting.context.selection.vertices().and_then(|allowed| allowed.copied_codes()) else {
            return self.score(Batch { ids: &listed[positions], ahead: &listed[ahead] }, cutoff, out);
        };
        let [ids, coming] =
            [&positions, &ahead].map(|run| std::array::from_fn::<_, BATCH, _>(|at| (run.start + at) as u32));
        let batch = Batch { ids: &ids[..positions.len()], ahead: &coming[..ahead.len()] };
        let near = self
            .near(&copied.codes, self.shape.components, batch, cutoff)
            .map(|(at, coded)| (positions.start + at, coded));
        write_all(near.map(|(position, coded)| self.scored(listed[position], copied.corrections[position], coded)), out)
    }

    #[inline(always)]
    fn prefetch(&self, vertex: u32, is_next: bool) {
        // Prefetching the block's first and last cache lines starts the page-table walks for it. The rest can wait,
        // because each hop prefetches the block of the hop that follows it. If `is_next` is set, no other hop will
        // start before this vertex's, so the whole block is prefetched now.
        let start = self.shape.address(self.setting.layer, vertex);
        prefetch_line(start.wrapping_add(self.shape.bytes() - LINE));
        if is_next { prefetch(start, self.shape.bytes()) } else { prefetch_line(start) }
    }

    #[inline(always)]
    fn expand<S: Simd, C: Collector>(
        &self,
        simd: S,
        [vertex, next]: [u32; 2],
        frontier: &mut Frontier,
        collector: C,
    ) -> Result<(), OutOfMemory> {
        let Self { setting: Setting { context, query, layer, .. }, shape } = *self;
        let (block, ahead) = (shape.block(layer, vertex), shape.address(layer, next));
        let coded = code_distance(simd, &query.probe.bytes, block.code, ahead);
        let (scored, degree) =
            (self.scored(vertex, block.correction(), coded), block.degree().min(context.max_degree()));
        // The guesses start from the squared distance between the query's code `q` and the anchor `(1 − pull) u`, where
        // `u` is the vertex's code and `pull` is a fraction stored in the block. That distance is
        // `|q − u|² + pull (|q|² − |q − u|²) − pull (1 − pull) |u|²`. The last part does not depend on the query, and
        // is already included in `block.terms`, the stored coefficients that turn each edge's signs into a guess.
        let to_anchor = scored.distance + block.pull() * (query.table.square() - coded);
        // The guesses are computed before `collector.offer`, which branches on whether to keep the vertex, so that a
        // mispredicted branch does not discard that work.
        let (mut near, mut guesses, sign_bytes) = (0, [0.0; 2 * GROUP], group_bytes(shape.sign_bits));
        let distances = [to_anchor, 0.0, frontier.shortlist.listing_bound()];
        for (group, guesses) in guesses.as_chunks_mut().0.iter_mut().enumerate().take(shape.groups) {
            let edges = (&block.signs[group * sign_bytes..][..sign_bytes], &block.terms.as_chunks().0[group]);
            let signs_ahead = ahead.wrapping_add(shape.components + group * sign_bytes);
            near |= u32::from(query.table.estimate(simd, edges, distances, signs_ahead, guesses)) << (group * GROUP);
            (1..3).for_each(|line| prefetch_line(ahead.wrapping_add(shape.bytes() - (2 * group + line) * LINE)));
        }
        let Frontier { open, seen, shortlist, patience, distance_evals, .. } = frontier;
        shortlist.make_room(1)?;
        *patience -= usize::from(!collector.offer(simd, shortlist, scored));
        *distance_evals += 1 + degree as u64;
        open.push_lanes(near & ((1 << degree) - 1), &guesses, |lane| block.targets[lane], seen.is_new())
    }

    /// Scans a cell, which is a cluster of vertices that has signs for the edges from its centre to each of them. The
    /// distances are guessed from those signs, and only the promising vertices are scored. If the graph stores no such
    /// signs, every allowed vertex is scored. Unlike in a search along edges, a vertex that a bad guess rules out gets
    /// no second chance, so each guess is first lowered by `cell.error_margin` standard errors.
    #[inline(always)]
    fn scan_cell<S: Simd, C: Collector>(
        &self,
        simd: S,
        cell: Cell,
        frontier: &mut Frontier,
        collector: C,
    ) -> Result<(), OutOfMemory> {
        let Self { setting: Setting { context, query, .. }, shape } = *self;
        let (cells, allowed) = (&context.parts.coding.cells, context.selection.vertices());
        if cells.groups.is_empty() {
            return frontier.score_cell(simd, self, collector, cell);
        }
        // A guess rests on the dot product of `query − centre` with an edge's signs, taken as ±1. With signs for B of
        // the D components, the signs explain the share `(2/π) B/D` of the edge's squared length. The unexplained rest
        // is at a random angle to the query. `cell.distance` is the squared distance between the codes of the query and
        // the centre, so their components differ with the variance `cell.distance / D`. Rounding the components adds
        // about 1 to that variance. So the dot product has the standard error
        // `√(cell.distance / D + 1) × √(B (1 − (2/π) B/D))`.
        let signed_share = shape.sign_bits as f32 / shape.components as f32;
        let spread = (cell.distance / shape.components as f32 + 1.0).sqrt();
        let error = spread * (shape.sign_bits as f32 * (1.0 - std::f32::consts::FRAC_2_PI * signed_share)).sqrt();
        let limit = |frontier: &Frontier| finite(query.estimator.limit(collector.cutoff(&frontier.shortlist)));
        let distances =
            [cell.distance + query.estimator.usual_correction(), cell.error_margin * error, limit(frontier)];
        let (all, mut guesses) = (cells.vertices(cell.number), [0.0; GROUP]);
        for (first, signs, terms) in cells.groups(cell.number, shape) {
            let ahead = signs.as_ptr().wrapping_add(BURST_BYTES);
            prefetch_line(ahead.wrapping_add(signs.len()));
            let near = query.table.estimate(simd, (signs, terms), distances, ahead, &mut guesses);
            let is_allowed = |vertex| vertex < all.end && allowed.is_none_or(|allowed| allowed.set.contains(vertex));
            frontier.open.push_lanes(near.into(), &guesses, |lane| first + lane as u32, is_allowed)?;
        }
        frontier.distance_evals += all.len() as u64;
        // The best guesses are taken a few at a time. Each set is prefetched while the set before it is scored, and the
        // scores tighten the bound for the next set.
        loop {
            let (bound, most) = (limit(frontier), frontier.calls_left(context, query));
            let Frontier { open, seen, .. } = &mut *frontier;
            let promising = std::iter::from_fn(|| open.pop(bound)).take(most);
            let count = seen.list(promising.filter(|&vertex| collector.allows(vertex)).take(GROUP / 2), GROUP / 2)?;
            if count == 0 {
                return Ok(());
            }
            frontier.score_seen::<_, _, _, false>(simd, self, collector, count)?;
        }
    }
}
