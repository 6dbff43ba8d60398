//! Which cell a scan takes next, and when it has taken enough.

use std::ops::Range;

use rnnd_codes::codes::Batch;
use rnnd_support::{OutOfMemory, reserve};

use super::{Candidate, Frontier, Walk};
use crate::search::plan::Patience;

/// Cells put in order at a time. Most scans end within the first few batches.
const SORTED: usize = 48;

/// The cells that a scan may visit, and how far it has come.
#[derive(Debug, Default)]
pub(super) struct CellOrder {
    /// By their places among those cells, with the distances to their centres. The first `sorted` are in order.
    cells: Vec<Candidate>,
    sorted: usize,
    visited: usize,
    /// The cells visited when the last wanted place was last bettered, and its distance since.
    last_gain: usize,
    best: f32,
    patience: Patience,
}

pub(super) struct Cell {
    pub number: u32,
    /// The code distance to its centre.
    pub distance: f32,
    /// Where a filter lists its allowed vertices, if it is sparse.
    pub listed: Range<usize>,
}

impl Walk<'_> {
    /// Starts on the bottom layer, and measures the centres of the cells that may have an allowed vertex.
    #[inline(never)]
    pub(super) fn order_cells(&mut self) -> Result<(), OutOfMemory> {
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
    pub(super) fn next_cell(&mut self) -> Option<Cell> {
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
        order.visited += 1;
        self.sorted_cell(self.frontier.order.visited - 1)
    }

    /// The cell that would come next, if that is known yet.
    #[inline(always)]
    pub(super) fn cell_ahead(&self) -> Option<Cell> {
        self.sorted_cell(self.frontier.order.visited)
    }

    #[inline(always)]
    fn sorted_cell(&self, rank: usize) -> Option<Cell> {
        let found = self.frontier.order.cells[..self.frontier.order.sorted].get(rank)?;
        let (place, distance) = (found.vertex(), found.distance());
        Some(match self.context.selection.vertices() {
            Some(allowed) => Cell { number: allowed.cells[place as usize], distance, listed: allowed.listed_in(place) },
            None => Cell { number: place, distance, listed: 0..0 },
        })
    }
}
