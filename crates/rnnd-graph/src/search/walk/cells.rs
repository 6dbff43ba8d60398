//! Scanning the allowed vertices' codes cell by cell, from the nearest centre on. It stands in for a walk, and leaves
//! the same kind of candidates.

use rnnd_distance::internal::codes::Batch;
use rnnd_distance::internal::kernels::edges::GROUP;
use rnnd_distance::internal::{Kernel, Simd};
use rnnd_support::{OutOfMemory, prefetch, prefetch_line, reserve};

use super::blocks::BlockWalk;
use super::estimator::LeanEstimator;
use super::lean::LeanWalk;
use super::{Candidate, Frontier, Walk};
use crate::coding::RESIDUAL_WEIGHT;
use crate::search::plan::Patience;

/// Cells put in order at a time. Most scans end within the first few batches.
const SORTED: usize = 48;
/// Vertices between a prefetch and its use.
const AHEAD: usize = 8;

/// The cells that a scan may visit, and how far it has come.
#[derive(Debug, Default)]
pub(super) struct CellOrder {
    /// By their places among those that may have an allowed vertex, with the distances to their centres. The first `sorted` are in order.
    cells: Vec<Candidate>,
    sorted: usize,
    visited: usize,
    /// The cells visited when the last wanted place was last bettered, and its distance since.
    last_gain: usize,
    best: f32,
    patience: Patience,
}

/// A cell that is next to be scanned.
#[derive(Clone, Copy)]
struct Cell<'a> {
    number: u32,
    /// The code distance to its centre.
    distance: f32,
    /// A filter's vertices in it, if they are few.
    listed: &'a [u32],
}

impl<'a> Walk<'a> {
    /// Starts on the bottom layer, and measures the centres of the cells that may have an allowed vertex.
    #[inline(never)]
    fn order_cells(&mut self) -> Result<(), OutOfMemory> {
        self.start_layer(0)?;
        let (context, Frontier { order, rows: ids, distances, .. }) = (self.context, &mut *self.frontier);
        let (cells, probe) = (&context.parts.coding.cells, &self.query.probe);
        ids.clear();
        distances.clear();
        reserve(ids, cells.len())?;
        reserve(distances, cells.len() + 3)?;
        match context.selection.vertices() {
            Some(vertices) => ids.extend(&vertices.cells),
            None => ids.extend(0..cells.len() as u32),
        }
        distances.resize(ids.len().next_multiple_of(4), 0.0);
        if let Some(centers) = &cells.centers {
            centers.distances(context.space.isa, (&probe.bytes, probe.square), Batch { ids, ahead: &[] }, distances);
            self.profile.count_codes(ids.len(), context.parts.coding.codec.quantizer.stride());
            self.distance_evals += ids.len() as u64;
        }
        order.cells.clear();
        reserve(&mut order.cells, ids.len())?;
        order
            .cells
            .extend((0..ids.len() as u32).zip(&*distances).map(|(place, &distance)| Candidate::new(place, distance)));
        (order.sorted, order.visited, order.last_gain, order.best) = (0, 0, 0, f32::INFINITY);
        order.patience = self.attempt.patience(ids.len());
        Ok(())
    }

    /// The next cell, unless the scan has gone far enough past its last gain.
    #[inline(never)]
    fn next_cell(&mut self) -> Option<Cell<'a>> {
        let Frontier { order, pool, .. } = &mut *self.frontier;
        let best = pool.distance_at(self.attempt.places);
        if best < order.best || best == f32::INFINITY {
            (order.best, order.last_gain) = (best, order.visited);
        }
        let is_done = order.visited as f32 >= order.patience.cells_for(order.last_gain as f32);
        if is_done || order.visited == order.cells.len() || self.outcome.was_cut_short {
            return None;
        }
        if order.visited == order.sorted {
            let (rest, by_bits) =
                (&mut order.cells[order.sorted..], |cell: &Candidate| bytemuck::cast::<_, u64>(*cell));
            let count = rest.len().min(SORTED.max(order.sorted));
            rest.select_nth_unstable_by_key(count - 1, by_bits);
            rest[..count].sort_unstable_by_key(by_bits);
            order.sorted += count;
        }
        let (place, distance) = (order.cells[order.visited].vertex(), order.cells[order.visited].distance());
        order.visited += 1;
        Some(match self.context.selection.vertices() {
            Some(vertices) => Cell { number: vertices.cells[place as usize], distance, listed: vertices.listed(place) },
            None => Cell { number: place, distance, listed: &[] },
        })
    }

    /// Adds a cell's allowed vertices to those seen.
    #[inline(always)]
    fn visit_allowed(&mut self, cell: Cell<'_>) -> Result<(), OutOfMemory> {
        let (context, seen) = (self.context, &mut self.frontier.seen);
        let (filter, asks) = (context.selection.vertices(), context.selection.allow.is_some());
        if !cell.listed.is_empty() && !asks {
            return seen.list(cell.listed.len(), |slots| (slots.copy_from_slice(cell.listed), slots.len()).1);
        }
        let all = context.parts.coding.cells.vertices(cell.number);
        seen.list(all.len(), |slots| {
            let mut count = 0;
            let add = |vertex: u32| {
                slots[count] = vertex;
                count += usize::from(!asks || context.allows(vertex));
            };
            match filter {
                Some(vertices) => vertices.set.for_each_within(all, add),
                None => all.for_each(add),
            }
            count
        })
    }
}

/// In the layout of this kind of walk.
pub(super) struct CellScan<W>(pub W);

impl<E: LeanEstimator> Kernel for CellScan<LeanWalk<'_, '_, E>> {
    type Output = Result<(), OutOfMemory>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        self.0.scan_cells(simd)
    }
}

impl Kernel for CellScan<BlockWalk<'_, '_>> {
    type Output = Result<(), OutOfMemory>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        self.0.scan_cells(simd)
    }
}

impl<E: LeanEstimator> LeanWalk<'_, '_, E> {
    #[inline(always)]
    fn scan_cells<S: Simd>(&mut self, simd: S) -> Result<(), OutOfMemory> {
        /// Vertices that are measured while as many are prefetched.
        const STEP: usize = 32;
        self.walk.order_cells()?;
        let mut measured = 0;
        loop {
            let cell = self.walk.next_cell();
            cell.map_or(Ok(()), |cell| self.walk.visit_allowed(cell))?;
            let met = self.walk.frontier.seen.in_order().len();
            while measured < met && (cell.is_none() || measured + STEP < met) {
                let end = met.min(measured + STEP);
                self.walk.frontier.open.reserve(STEP)?;
                self.measure(simd, measured..end, end..met.min(end + STEP));
                if !self.walk.spend(end - measured) {
                    return Ok(());
                }
                measured = end;
            }
            if cell.is_none() {
                return Ok(());
            }
        }
    }
}

impl BlockWalk<'_, '_> {
    #[inline(always)]
    fn scan_cells<S: Simd>(&mut self, simd: S) -> Result<(), OutOfMemory> {
        self.walk.order_cells()?;
        let (context, mut measured) = (self.walk.context, 0);
        while let Some(cell) = self.walk.next_cell() {
            if !cell.listed.is_empty() || context.parts.coding.cells.groups.is_empty() {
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

    /// The estimate under which a vertex is measured. Under the probe's floor, estimates rule nothing out.
    #[inline(always)]
    fn cell_bound(&self) -> f32 {
        self.walk.frontier.bound.max(self.estimator.least_trusted()).min(f32::MAX)
    }

    /// Lists those of a cell's vertices that may be near, by the signs of the edges from its centre. Each has only this
    /// one chance, so its estimate is lowered by some standard errors.
    #[inline(always)]
    fn estimate_cell<S: Simd>(&mut self, simd: S, cell: Cell<'_>) -> Result<(), OutOfMemory> {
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
            let block = shape.block(layer, vertex);
            let coded = self.code_distance(simd, block, ahead);
            // A correction only adds. It lies at the block's other end, and most vertices are ruled out without it.
            if coded < self.walk.frontier.pool.bound().max(self.estimator.least_trusted()) {
                let distance = self.correct(vertex, block, coded).0;
                self.walk.prefetch_row_number(vertex);
                self.walk.frontier.offer(simd, Candidate::new(vertex, distance), || true);
            }
        }
        self.walk.profile.count_codes(end - *measured, shape.components);
        self.walk.spend(end - std::mem::replace(measured, end));
    }
}
