//! The order in which a scan of cells visits the cells, and the rule for when it stops.
//!
//! A *cell* is a cluster of vertices with consecutive numbers and a centre, like a list of an inverted file. Where a
//! filter allows too few rows for a search along edges, `Walk` scans cells instead, from the nearest centre on. It
//! stops once the answer has not improved for long enough.

use std::ops::Range;

use rnnd_codes::codes::Batch;
use rnnd_support::{OutOfMemory, from_ordered_bits, ordered_bits, reserve};

use crate::coding::Form;
use crate::search::collectors::Shortlist;
use crate::search::plan::{Attempt, Patience};
use crate::search::scorers::BATCH;
use crate::search::{Context, Query};

/// A cell that is about to be scanned.
pub(crate) struct Cell {
    pub number: u32,
    /// The distance from the query to the cell's centre, measured on their compressed forms. It is squared, except for
    /// rows of bits.
    pub distance: f32,
    /// The positions of the cell's allowed vertices in the filter's `listed` array. A filter lists only the cells in
    /// which it allows few vertices. For any other cell the range is empty.
    pub listed: Range<usize>,
    /// Some graphs give a rough guess at each vertex's distance from the query before its compressed row is read. The
    /// guess is lowered by this many standard errors before it may rule the vertex out.
    pub error_margin: f32,
}

/// The cells that a scan may visit, and how far the scan has come.
#[derive(Debug, Default)]
pub(super) struct CellOrder {
    /// A sort key for each cell. Its high 32 bits are the centre's distance, as bits that sort in the same order, and
    /// its low 32 bits are the cell's position in `ids`.
    cells: Vec<u64>,
    /// How many keys at the start of `cells` are in their final order.
    sorted: usize,
    visited: usize,
    /// How many cells had been visited when the answer last improved.
    last_gain: usize,
    /// The k-th best distance and, in a range search, the number of vertices that may be within the radius, as of
    /// `last_gain`. A change in either counts as an improvement.
    answer: (f32, usize),
    patience: Patience,
    error_margin: f32,
    /// The numbers of the cells that may have an allowed vertex.
    ids: Vec<u32>,
    /// The distance to the centre of each cell in `ids`.
    distances: Vec<f32>,
}

impl CellOrder {
    /// Starts a scan by measuring the centres of the cells that may have an allowed vertex. Returns the number of those
    /// cells.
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
        order.extend(
            (0..ids.len()).map(|position| u64::from(ordered_bits(distances[position])) << 32 | position as u64),
        );
        (self.sorted, self.visited, self.last_gain, self.answer) = (0, 0, 0, (f32::INFINITY, 0));
        (self.patience, self.error_margin) = (attempt.patience(self.ids.len()), attempt.guess_error_margin());
        Ok(self.ids.len())
    }

    /// Returns the next cell, or `None` if none is left or the answer has not improved for as many cells as
    /// `self.patience` allows.
    #[inline(never)]
    pub fn next(&mut self, context: &Context<'_>, shortlist: &Shortlist) -> Option<Cell> {
        let answer = (shortlist.allowed.distance_at(shortlist.rule.k), shortlist.uncounted);
        if answer != self.answer || answer.0 == f32::INFINITY {
            (self.answer, self.last_gain) = (answer, self.visited);
        }
        if self.visited as f32 >= self.patience.cells_for(self.last_gain as f32) || self.visited == self.cells.len() {
            return None;
        }
        // Most scans end within the first few cells, so the cells are sorted only a batch at a time.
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

    /// Returns the cell that would come next, or `None` if the sorted cells are used up.
    #[inline(always)]
    pub fn peek(&self, context: &Context<'_>) -> Option<Cell> {
        let key = *self.cells[..self.sorted].get(self.visited)?;
        let (position, distance) = (key as u32, from_ordered_bits((key >> 32) as u32));
        let listed = context.selection.vertices().map_or(0..0, |allowed| allowed.listed_in(position));
        Some(Cell { number: self.ids[position as usize], distance, listed, error_margin: self.error_margin })
    }
}
