//! The walk in the lean layout. A hop reads a code for each target.

use std::ops::Range;

use rnnd_codes::codes::{Batch, Codes};
use rnnd_distance::internal::Simd;
use rnnd_support::OutOfMemory;

use super::estimator::LeanEstimator;
use super::{Frontier, Walk};

/// Edges prefetched. Few vertices have more, however long their rows.
const USUAL_DEGREE: usize = 32;
/// Vertices measured at a time.
const BATCH: usize = 64;

pub(super) struct LeanWalk<'a, 'w, E> {
    pub walk: &'a mut Walk<'w>,
    pub codes: &'a Codes,
    /// The code distance from which the probe is trusted.
    pub floor: f32,
    pub estimator: E,
}

impl<E: LeanEstimator> LeanWalk<'_, '_, E> {
    #[inline(always)]
    pub fn walk_layers<S: Simd>(mut self, simd: S) -> Result<(), OutOfMemory> {
        let layers = &self.walk.context.parts.layers;
        for level in (0..=self.walk.top_level()).rev() {
            self.walk.enter(level)?;
            for at in 0..self.walk.frontier.entries.len() {
                let entry = self.walk.frontier.entries[at];
                if self.walk.frontier.seen.visit(entry.vertex()) {
                    self.take_in(simd, entry.vertex(), entry.distance());
                }
            }
            let measured = self.walk.frontier.seen.in_order().len();
            if level == self.walk.top_level() {
                (0..layers.layer(level).vertices() as u32).for_each(|vertex| _ = self.walk.frontier.seen.visit(vertex));
            }
            self.walk_layer(simd, measured)?;
        }
        Ok(())
    }
}

impl<E: LeanEstimator> LeanWalk<'_, '_, E> {
    /// The vertices seen from `measured` on are yet to be measured. Each turn first expands the next vertex, so that
    /// the codes of its targets are on their way while those of the last one's are measured.
    #[inline(always)]
    fn walk_layer<S: Simd>(&mut self, simd: S, mut measured: usize) -> Result<(), OutOfMemory> {
        let layer = self.walk.context.parts.layers.layer(self.walk.level);
        let degree = self.walk.context.max_degree().min(layer.width());
        loop {
            let Frontier { open, seen, bound, .. } = &mut *self.walk.frontier;
            seen.make_room(degree)?;
            let waiting = measured..seen.in_order().len();
            match open.pop_unmarked(*bound) {
                None if waiting.is_empty() => return Ok(()),
                None => {}
                Some(vertex) => {
                    seen.visit_all(&layer.row(vertex)[..degree]);
                    self.walk.profile.count_hop(degree.min(USUAL_DEGREE) * size_of::<u32>());
                }
            }
            open.reserve(waiting.len())?;
            let met = seen.in_order().len();
            for first in (0..waiting.len().max(1)).step_by(BATCH) {
                let start = waiting.start + first;
                self.measure(simd, start..waiting.end.min(start + BATCH), waiting.end..met)?;
            }
            measured = waiting.end;
            if !self.walk.spend(waiting.len()) {
                return Ok(());
            }
        }
    }

    /// Measures these `places` among the vertices seen, and prefetches for those at the places `ahead`.
    #[inline(always)]
    pub(super) fn measure<S: Simd>(
        &mut self,
        simd: S,
        places: Range<usize>,
        ahead: Range<usize>,
    ) -> Result<(), OutOfMemory> {
        let Self { codes, floor, estimator, .. } = *self;
        let Walk { context, query, level, .. } = *self.walk;
        let (layers, quantizer) = (&context.parts.layers, &context.parts.coding.codec.quantizer);
        let Frontier { seen, pool, bound, rows, vertices: untrusted, .. } = &mut *self.walk.frontier;
        let (vertices, mut batch) =
            (&seen.in_order()[places.clone()], Batch { ids: &seen.in_order()[places], ahead: &seen.in_order()[ahead] });
        if level > 0 {
            rows.clear();
            rows.extend(batch.ids.iter().chain(batch.ahead).map(|&vertex| layers.bottom_vertex(level, vertex)));
            (batch.ids, batch.ahead) = rows.split_at(vertices.len());
        }
        let mut coded = [0.0; BATCH];
        estimator.prefetch(batch.ahead);
        codes.distances(context.space.isa, (&query.probe.bytes, query.probe.square), batch, &mut coded);
        self.walk.profile.count_codes(vertices.len(), quantizer.stride());

        // Whether one passes is a coin toss, so they are listed without a branch.
        let (bound, mut passed, mut count) = (pool.bound().max(*bound), [0; BATCH], 0);
        for (at, (&id, &coded)) in (0u8..).zip(batch.ids.iter().zip(&coded)) {
            passed[count % BATCH] = at;
            count += usize::from((estimator.lower_bound(id, coded) < bound) | (coded < floor));
        }
        // A row's own floor costs a cache line to look up, so only those that passed are held to it.
        let (mut trusted, mut trusted_count) = ([(0, 0.0); BATCH], 0);
        untrusted.clear();
        for at in passed[..count].iter().map(|&at| usize::from(at)) {
            if (coded[at] < floor) | (coded[at] < quantizer.floor(codes.floor_level(batch.ids[at]))) {
                untrusted.push(vertices[at]);
            } else {
                trusted[trusted_count % BATCH] = (vertices[at], estimator.estimate(batch.ids[at], coded[at]));
                trusted_count += 1;
            }
        }
        for &(vertex, distance) in &trusted[..trusted_count] {
            self.take_in(simd, vertex, distance);
        }
        if !self.walk.frontier.vertices.is_empty() {
            self.walk.take_in_full(simd)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn take_in<S: Simd>(&mut self, simd: S, vertex: u32, distance: f32) {
        if self.walk.may_expand(distance) {
            self.walk.context.parts.layers.layer(self.walk.level).prefetch(vertex, USUAL_DEGREE);
            self.walk.prefetch_row_number(vertex);
            self.walk.frontier.open.push(&[(vertex, distance)]);
        }
        self.walk.offer(simd, vertex, distance);
    }
}
