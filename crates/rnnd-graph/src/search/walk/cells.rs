//! Which cell a scan of cells takes next, and when it has taken enough. Such a scan stands in for a walk where a filter
//! allows too few rows, and goes from the nearest centre on.

use std::ops::Range;

use rnnd_codes::codes::Batch;
use rnnd_support::{OutOfMemory, from_ordered_bits, ordered_bits, reserve};

use crate::coding::Form;
use crate::search::collectors::Shortlist;
use crate::search::plan::{Attempt, Patience};
use crate::search::scorers::BATCH;
use crate::search::{Context, Query};

pub(crate) struct Cell {
    pub number: u32,
    /// The code distance to its centre.
    pub distance: f32,
    /// Where a filter lists its allowed vertices, if those are sparse.
    pub listed: Range<usize>,
    /// By how many standard errors a guess that rules one of its vertices out must be lowered first.
    pub caution: f32,
}

/// The cells that a scan may visit, and how far it has come.
#[derive(Debug, Default)]
pub(super) struct CellOrder {
    /// Each cell's ordered distance over its place among those that the filter has. The first `sorted` are in order.
    cells: Vec<u64>,
    sorted: usize,
    visited: usize,
    /// The number of cells visited when the answer last improved, and the state of the answer since.
    last_gain: usize,
    answer: (f32, usize),
    patience: Patience,
    caution: f32,
    ids: Vec<u32>,
    distances: Vec<f32>,
}

impl CellOrder {
    /// Measures the centres of the cells that may have an allowed vertex, and returns their number.
    pub fn start(&mut self, context: &Context<'_>, query: &Query, attempt: &Attempt) -> Result<usize, OutOfMemory> {
        let (Self { cells: order, ids, distances, .. }, coding) = (&mut *self, &context.parts.coding);
        order.clear();
        ids.clear();
        distances.clear();
        reserve(order, coding.cells.len())?;
        reserve(ids, coding.cells.len())?;
        reserve(distances, coding.cells.len() + 3)?;
        match context.selection.vertices() {
            Some(allowed) => ids.extend(&allowed.cells),
            None => ids.extend(0..coding.cells.len() as u32),
        }
        if let (Some(allowed), Form::Fast { shape, .. }) = (context.selection.vertices(), &coding.form) {
            allowed.count_scan(*shape, &context.parts.layers.bottom);
        }
        distances.resize(ids.len().next_multiple_of(4), 0.0);
        if let Some(centers) = &coding.cells.centers {
            let probe = (&*query.probe.bytes, query.probe.square);
            centers.distances(context.space.isa, probe, Batch { ids, ahead: &[] }, distances);
        }
        order.extend((0..ids.len()).map(|place| u64::from(ordered_bits(distances[place])) << 32 | place as u64));
        (self.sorted, self.visited, self.last_gain, self.answer) = (0, 0, 0, (f32::INFINITY, 0));
        (self.patience, self.caution) = (attempt.patience(self.ids.len()), attempt.guess_caution());
        Ok(self.ids.len())
    }

    /// The next cell, unless the scan has gone far enough past its last gain.
    #[inline(never)]
    pub fn next(&mut self, context: &Context<'_>, shortlist: &Shortlist) -> Option<Cell> {
        let answer = (shortlist.allowed.distance_at(shortlist.rule.places), shortlist.uncounted);
        if answer != self.answer || answer.0 == f32::INFINITY {
            (self.answer, self.last_gain) = (answer, self.visited);
        }
        if self.visited as f32 >= self.patience.cells_for(self.last_gain as f32) || self.visited == self.cells.len() {
            return None;
        }
        // Most scans end within the first few cells, so those are put in order a batch at a time.
        if self.visited == self.sorted {
            let rest = &mut self.cells[self.sorted..];
            let count = rest.len().min(BATCH + self.sorted);
            rest.select_nth_unstable(count - 1);
            rest[..count].sort_unstable();
            self.sorted += count;
        }
        let cell = self.peek(context);
        self.visited += 1;
        cell
    }

    /// The cell that would come next, if that is known yet.
    #[inline(always)]
    pub fn peek(&self, context: &Context<'_>) -> Option<Cell> {
        let key = *self.cells[..self.sorted].get(self.visited)?;
        let (place, distance) = (key as u32, from_ordered_bits((key >> 32) as u32));
        let listed = context.selection.vertices().map_or(0..0, |allowed| allowed.listed_in(place));
        Some(Cell { number: self.ids[place as usize], distance, listed, caution: self.caution })
    }
}
