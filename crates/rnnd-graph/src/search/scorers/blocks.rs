//! The scorer of the fast layout. A hop reads one block. It scores that block's vertex on its own code, and guesses the
//! distances to all its targets from the signs of the edges.

use std::ops::Range;

use bytemuck::cast_slice;
use rnnd_codes::kernels::codes::{self, Batch};
use rnnd_codes::kernels::edges::{GROUP, code_distance, group_bytes};
use rnnd_distance::internal::Simd;
use rnnd_support::{LINE, OutOfMemory, prefetch, prefetch_line};

use super::{BATCH, Scored, Scorer, Setting, sieve, write_all};
use crate::blocks::{Correction, Shape};
use crate::coding::finite;
use crate::search::collectors::{Collector, Interest};
use crate::search::cost::BURST_BYTES;
use crate::search::query::Query;
use crate::search::walk::{Cell, Frontier};

pub(crate) struct Blocks<'a> {
    pub setting: Setting<'a>,
    /// The shape of the blocks in the setting's layer.
    pub shape: Shape,
}

impl Blocks<'_> {
    /// The estimate for a vertex at this `coded` distance.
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

    /// Measures the `batch` among `codes`, which lie `stride` bytes apart, and returns the position and the code distance
    /// of each that may be of `interest`. A bias only adds, so most vertices are ruled out without theirs.
    #[inline(always)]
    fn near(
        &self,
        codes: &[u8],
        stride: usize,
        batch: Batch<'_>,
        interest: Interest,
    ) -> impl Iterator<Item = (usize, f32)> + Clone + use<> {
        let (Setting { context, query, .. }, mut coded) = (self.setting, [0.0; BATCH]);
        codes::bytes(context.space.isa, &query.probe.bytes, codes, stride, batch, &mut coded);
        let limit = query.estimator.limit(interest) - query.estimator.usual_correction();
        sieve(batch.ids.len(), &|at| coded[at] <= limit).map(move |at| (at, coded[at]))
    }
}

impl Scorer for Blocks<'_> {
    const SCORES_ON_EXPANSION: bool = true;

    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, batch: Batch<'_>, interest: Interest, out: &mut [Scored; BATCH]) -> usize {
        let Self { setting: Setting { layer, .. }, shape } = *self;
        let near = self
            .near(cast_slice(layer.words()), shape.bytes(), batch, interest)
            .map(|(at, coded)| (batch.ids[at], coded));
        near.clone().for_each(|(vertex, _)| shape.prefetch_correction(layer, vertex));
        write_all(near.map(|(vertex, coded)| self.scored(vertex, shape.block(layer, vertex).correction(), coded)), out)
    }

    fn score_listed(
        &self,
        listed: &[u32],
        [places, ahead]: [Range<usize>; 2],
        interest: Interest,
        out: &mut [Scored; BATCH],
    ) -> usize {
        let Some(copied) = self.setting.context.selection.vertices().and_then(|allowed| allowed.copied_codes()) else {
            return self.score(Batch { ids: &listed[places], ahead: &listed[ahead] }, interest, out);
        };
        let [ids, coming] =
            [&places, &ahead].map(|run| std::array::from_fn::<_, BATCH, _>(|at| (run.start + at) as u32));
        let batch = Batch { ids: &ids[..places.len()], ahead: &coming[..ahead.len()] };
        let near = self
            .near(&copied.codes, self.shape.components, batch, interest)
            .map(|(at, coded)| (places.start + at, coded));
        write_all(near.map(|(place, coded)| self.scored(listed[place], copied.corrections[place], coded)), out)
    }

    #[inline(always)]
    fn prefetch(&self, vertex: u32, is_next: bool) {
        // The first and the last line start the page walks. The hop before the block's own prefetches the rest.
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
        let to_anchor = scored.distance + block.pull() * (query.table.square() - coded);
        // The guesses come before the collector's branches, so that a mispredicted one does not throw them away.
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

    /// Guesses the distances to a cell's vertices from the signs of the edges from its centre, and scores the promising
    /// ones. Each vertex has only this one chance, so its guess is lowered by some standard errors.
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
        // Signs of B components explain 2/π of their B/D share of an edge. The rest meets the query at random, whose
        // components lie √(distance / D) from the centre's, and are rounded by about one.
        let signed_share = shape.sign_bits as f32 / shape.components as f32;
        let spread = (cell.distance / shape.components as f32 + 1.0).sqrt();
        let error = spread * (shape.sign_bits as f32 * (1.0 - std::f32::consts::FRAC_2_PI * signed_share)).sqrt();
        let limit = |frontier: &Frontier| finite(query.estimator.limit(collector.interest(&frontier.shortlist)));
        let distances = [cell.distance + query.estimator.usual_correction(), cell.caution * error, limit(frontier)];
        let (all, mut guesses) = (cells.vertices(cell.number), [0.0; GROUP]);
        for (first, signs, terms) in cells.groups(cell.number, shape) {
            let ahead = signs.as_ptr().wrapping_add(BURST_BYTES);
            prefetch_line(ahead.wrapping_add(signs.len()));
            let near = query.table.estimate(simd, (signs, terms), distances, ahead, &mut guesses);
            let is_allowed = |vertex| vertex < all.end && allowed.is_none_or(|allowed| allowed.set.contains(vertex));
            frontier.open.push_lanes(near.into(), &guesses, |lane| first + lane as u32, is_allowed)?;
        }
        frontier.distance_evals += all.len() as u64;
        // A few vertices are listed at a time, and scored once as many more have been listed and their codes asked for.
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
