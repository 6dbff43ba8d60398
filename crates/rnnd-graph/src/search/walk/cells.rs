//! Scanning the allowed vertices' codes cell by cell, from the nearest centre on. It stands in for a walk, and leaves
//! the same kind of candidates.

use std::ops::Range;

use bytemuck::cast_slice;
use rnnd_codes::kernels::codes::{self, Batch};
use rnnd_codes::kernels::edges::GROUP;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, prefetch, prefetch_line};

use super::blocks::BlockWalk;
use super::cell_order::Cell;
use super::estimator::LeanEstimator;
use super::lean::LeanWalk;
use super::{Candidate, Frontier, Walk};
use crate::coding::RESIDUAL_WEIGHT;

/// Vertices between a prefetch and its use.
const AHEAD: usize = 8;
/// Vertices that are measured while as many are prefetched.
const STEP: usize = 32;

impl Walk<'_> {
    /// Adds a cell's allowed vertices to those seen.
    #[inline(always)]
    fn visit_allowed(&mut self, cell: Cell) -> Result<(), OutOfMemory> {
        let (context, seen) = (self.context, &mut self.frontier.seen);
        let (filter, asks) = (context.selection.vertices(), context.selection.allow.is_some());
        let all = context.parts.coding.cells.vertices(cell.number);
        seen.list(all.len().max(cell.listed.len()), |slots| {
            let mut count = 0;
            let add = |vertex: u32| {
                slots[count] = vertex;
                count += usize::from(!asks || context.allows(vertex));
            };
            match filter {
                Some(allowed) if cell.listed.is_empty() => allowed.set.for_each_within(all, add),
                Some(allowed) => allowed.listed[cell.listed].iter().copied().for_each(add),
                None => all.for_each(add),
            }
            count
        })
    }
}

impl<E: LeanEstimator> LeanWalk<'_, '_, E> {
    #[inline(always)]
    pub fn scan_cells<S: Simd>(&mut self, simd: S) -> Result<(), OutOfMemory> {
        self.walk.order_cells()?;
        let mut measured = 0;
        loop {
            let cell = self.walk.next_cell();
            let is_last = cell.is_none();
            cell.map_or(Ok(()), |cell| self.walk.visit_allowed(cell))?;
            let met = self.walk.frontier.seen.in_order().len();
            while measured < met && (is_last || measured + STEP < met) {
                let end = met.min(measured + STEP);
                self.measure(simd, measured..end, end..met.min(end + STEP))?;
                if !self.walk.spend(end - measured) {
                    return Ok(());
                }
                measured = end;
            }
            if is_last {
                return Ok(());
            }
        }
    }
}

impl BlockWalk<'_, '_> {
    #[inline(always)]
    pub fn scan_cells<S: Simd>(&mut self, simd: S) -> Result<(), OutOfMemory> {
        self.walk.order_cells()?;
        let (context, mut measured) = (self.walk.context, 0);
        let allowed = context.selection.vertices();
        let copied_codes = allowed.and_then(|allowed| allowed.codes(self.shape, &context.parts.layers.bottom));
        while let Some(cell) = self.walk.next_cell() {
            if let Some(allowed) = allowed.filter(|_| !cell.listed.is_empty()) {
                self.measure_listed(simd, &allowed.listed, cell.listed, copied_codes);
                continue;
            }
            if context.parts.coding.cells.groups.is_empty() {
                self.walk.visit_allowed(cell)?;
                self.measure_seen(simd, &mut measured, AHEAD);
                continue;
            }
            self.estimate_cell(simd, cell)?;
            while !self.walk.outcome.was_cut_short
                && let Some(vertex) = self.walk.frontier.open.pop(self.cell_bound())
            {
                if context.allows(vertex) {
                    self.walk.frontier.seen.list(1, |slots| (slots[0] = vertex, 1).1)?;
                    self.measure_seen(simd, &mut measured, AHEAD);
                }
            }
        }
        self.measure_seen(simd, &mut measured, 0);
        Ok(())
    }

    /// Measures the vertices at these `places` among those `listed`. It finds the same with `copied_codes` as without.
    #[inline(always)]
    fn measure_listed<S: Simd>(&mut self, simd: S, listed: &[u32], places: Range<usize>, copied_codes: Option<&[u8]>) {
        let (shape, Walk { context, query, .. }) = (self.shape, &*self.walk);
        let (context, probe, layer) = (*context, &query.probe.bytes, &context.parts.layers.bottom);
        let next_cell = self.walk.cell_ahead().map_or(0..0, |cell| cell.listed);
        let step_of = |rest: Range<usize>| rest.start..rest.end.min(rest.start + STEP);
        for first in places.clone().step_by(STEP) {
            let step = step_of(first..places.end);
            let ahead = step_of(if step.end < places.end { step.end..places.end } else { next_cell.clone() });
            let (vertices, mut coded) = (&listed[step], [0.0; STEP]);
            if let Some(copied) = copied_codes {
                let ids: [u32; STEP] = std::array::from_fn(|at| (first + at) as u32);
                let coming: [u32; STEP] = std::array::from_fn(|at| (ahead.start + at) as u32);
                let batch = Batch { ids: &ids[..vertices.len()], ahead: &coming[..ahead.len()] };
                codes::bytes(context.space.isa, probe, copied, shape.components, batch, &mut coded);
            } else {
                let batch = Batch { ids: vertices, ahead: &listed[ahead] };
                codes::bytes(context.space.isa, probe, cast_slice(layer.words()), shape.bytes(), batch, &mut coded);
            }
            let (bound, mut near, mut count) = (self.code_bound(), [0; STEP], 0);
            for (at, &coded) in (0u8..).zip(&coded[..vertices.len()]) {
                near[count % STEP] = at;
                count += usize::from(coded < bound);
            }
            let near = near[..count].iter().map(|&at| (vertices[usize::from(at)], coded[usize::from(at)]));
            near.clone().for_each(|(vertex, _)| shape.prefetch_correction(layer, vertex));
            for (vertex, coded) in near {
                if coded < self.code_bound() && (context.selection.allow.is_none() || context.allows(vertex)) {
                    self.take_in(simd, vertex, coded);
                }
            }
            self.walk.profile.count_codes(vertices.len(), shape.components);
            if !self.walk.spend(vertices.len()) {
                return;
            }
        }
    }

    /// The code distance under which a vertex is taken in. A correction only adds. It lies at the block's other end, and
    /// most vertices are ruled out without it.
    #[inline(always)]
    fn code_bound(&self) -> f32 {
        self.walk.frontier.pool.bound().max(self.estimator.least_trusted())
    }

    #[inline(always)]
    fn take_in<S: Simd>(&mut self, simd: S, vertex: u32, coded: f32) {
        let block = self.shape.block(&self.walk.context.parts.layers.bottom, vertex);
        let distance = self.correct(vertex, block, coded).0;
        self.walk.prefetch_row_number(vertex);
        self.walk.frontier.offer(simd, Candidate::new(vertex, distance), || true);
    }

    /// The estimate under which a vertex is measured. Under the probe's floor, estimates rule nothing out.
    #[inline(always)]
    fn cell_bound(&self) -> f32 {
        self.walk.frontier.bound.max(self.estimator.least_trusted()).min(f32::MAX)
    }

    /// Lists those of a cell's vertices that may be near, by the signs of the edges from its centre. Each has only this
    /// one chance, so its estimate is lowered by some standard errors.
    #[inline(always)]
    fn estimate_cell<S: Simd>(&mut self, simd: S, cell: Cell) -> Result<(), OutOfMemory> {
        /// Groups between a prefetch and its use.
        const GROUPS_AHEAD: usize = 3;
        let (Walk { context, query, attempt, .. }, shape, bound) = (&*self.walk, self.shape, self.cell_bound());
        let (context, query, cells) = (*context, *query, &context.parts.coding.cells);
        // Signs of B components explain 2/π of their B/D share of an edge. The rest meets the query at random, whose
        // components lie √(distance / D) from the centre's, and are rounded by about one.
        let signed_share = shape.sign_bits as f32 / shape.components as f32;
        let spread = (cell.distance / shape.components as f32 + 1.0).sqrt();
        let error = spread * (shape.sign_bits as f32 * (1.0 - std::f32::consts::FRAC_2_PI * signed_share)).sqrt();
        let (to_center, margin) =
            (cell.distance + RESIDUAL_WEIGHT * query.probe.lost, attempt.standard_errors() * error);
        let (all, Frontier { open, fresh, .. }) = (cells.vertices(cell.number), &mut *self.walk.frontier);
        open.reserve(all.len().next_multiple_of(GROUP))?;
        let (vertices, mut estimates) = (context.selection.vertices(), [0.0; GROUP]);
        for (first, signs, terms) in cells.groups(cell.number, shape) {
            let ahead = signs.as_ptr().wrapping_add(GROUPS_AHEAD * (signs.len() + size_of_val(terms)));
            prefetch_line(ahead.wrapping_add(signs.len()));
            let mut near =
                query.table.estimate(simd, (signs, terms), [to_center, margin, bound], ahead, &mut estimates);
            let mut count = 0;
            while near != 0 {
                let (lane, vertex) = (near.trailing_zeros() as usize % GROUP, first + near.trailing_zeros());
                fresh[count % GROUP] = (vertex, estimates[lane]);
                count += usize::from(vertex < all.end && vertices.is_none_or(|vertices| vertices.set.contains(vertex)));
                near &= near - 1;
            }
            open.push(&fresh[..count]);
        }
        self.walk.profile.count_hop(all.len() * (shape.sign_bits / 8 + size_of::<u32>()));
        self.walk.spend(all.len());
        Ok(())
    }

    /// Measures the vertices seen from `measured` on, but for the last `held`, whose codes are on their way.
    #[inline(always)]
    fn measure_seen<S: Simd>(&mut self, simd: S, measured: &mut usize, held: usize) {
        let (shape, layer) = (self.shape, &self.walk.context.parts.layers.bottom);
        let end = self.walk.frontier.seen.in_order().len().saturating_sub(held).max(*measured);
        if *measured == 0 {
            let firsts = self.walk.frontier.seen.in_order().iter().take(AHEAD);
            firsts.for_each(|&vertex| prefetch(shape.address(layer, vertex), shape.components));
        }
        for at in *measured..end {
            let met = self.walk.frontier.seen.in_order();
            let (vertex, ahead) = (met[at], shape.address(layer, met[(at + AHEAD).min(met.len() - 1)]));
            let coded = self.code_distance(simd, shape.block(layer, vertex), ahead);
            if coded < self.code_bound() {
                self.take_in(simd, vertex, coded);
            }
        }
        self.walk.profile.count_codes(end - *measured, shape.components);
        self.walk.spend(end - std::mem::replace(measured, end));
    }
}
