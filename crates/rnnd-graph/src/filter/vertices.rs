//! A filter's allowed rows, translated into vertices and grouped by cell.
//!
//! A *cell* is a range of consecutively numbered vertices that lie near each other. Where a filter allows too few rows
//! for a graph search, the search *scans* cells, starting with the one nearest to the query. In a *sparse* cell, where
//! few vertices are allowed, it measures only those, on their *codes* (compressed rows). Other cells are *dense*. In a
//! dense cell of `Layout::Fast`, the search first makes a rough estimate for every vertex from *sign bits*, which are
//! the signs of the vertex's offset from the cell's centre. That layout keeps each code in the vertex's *block*, with
//! its edges.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rnnd_support::{Buffer, OutOfMemory, collect, reserve};

use super::RowSet;
use crate::blocks::{Correction, Shape};
use crate::cells::Cells;
use crate::layer::Layer;

/// A cell is sparse if fewer than one in this many of its vertices are allowed. Measuring those on their codes then
/// costs less than estimating all of the cell's vertices from sign bits.
const SPARSE_SHARE: usize = 4;
/// If the cells that have allowed vertices average at most this many, measuring all allowed vertices costs less than
/// sorting the cells by their distance from the query.
const FEW_PER_CELL: usize = 6;
/// In `Layout::Fast`, the codes of the vertices in [`AllowedVertices::listed`] are copied to one array after this many
/// scans. By then the scans have read about as many scattered codes as copying does, and a filter that is used only
/// once never pays for a copy.
const SCANS_BEFORE_COPY: usize = 16;
/// No larger copy of the codes is made. It would fit in no CPU cache, and would delay the search that makes it by more
/// than a few milliseconds.
const MOST_COPIED_BYTES: usize = 16 << 20;

/// The vertices that have at least one allowed row. Equal rows share a vertex, so a vertex may have several rows.
pub(crate) struct AllowedVertices {
    pub set: RowSet,
    /// The cells that have an allowed vertex. If the allowed vertices are [few](FEW_PER_CELL), only the first such cell
    /// is kept. That cell then counts as sparse, and all allowed vertices are listed under it, whatever their own cell.
    pub cells: Vec<u32>,
    /// The allowed vertices of the sparse cells, cell after cell.
    pub listed: Vec<u32>,
    /// For each of `cells`, the position in `listed` at which its vertices start, followed by the length of `listed`.
    starts: Vec<u32>,
    /// The number of dense cells among `cells`.
    pub dense_cells: usize,
    scans: AtomicUsize,
    codes: OnceLock<CopiedCodes>,
}

/// The codes of the vertices in `listed`, in the same order, and the *corrections* that turn distances to those codes
/// into estimates of true distances. They are copied out of the blocks so that a scan reads contiguous memory.
pub(crate) struct CopiedCodes {
    pub codes: Buffer<u8>,
    pub corrections: Vec<Correction>,
}

impl AllowedVertices {
    pub fn new(set: RowSet, all: &Cells) -> Result<Self, OutOfMemory> {
        let mut cells = collect((0..all.len() as u32).filter(|&cell| set.count_within(all.vertices(cell)) > 0))?;
        let (mut listed, mut starts, mut dense_cells) = (Vec::new(), collect([0])?, 0);
        if set.len() <= FEW_PER_CELL * cells.len() {
            cells = collect(cells.first().copied())?;
            (listed, starts) = (collect(set.iter())?, collect([0, set.len() as u32])?);
        } else {
            reserve(&mut starts, cells.len())?;
            for vertices in cells.iter().map(|&cell| all.vertices(cell)) {
                let count = set.count_within(vertices.clone());
                if SPARSE_SHARE * count < vertices.len() {
                    reserve(&mut listed, count)?;
                    set.within(vertices).for_each(|vertex| listed.push(vertex));
                } else {
                    dense_cells += 1;
                }
                starts.push(listed.len() as u32);
            }
        }
        listed.shrink_to_fit();
        Ok(Self { set, cells, listed, starts, dense_cells, scans: AtomicUsize::new(0), codes: OnceLock::new() })
    }

    /// Returns the range of `listed` that holds the allowed vertices of the cell `cells[position]`. The range is empty
    /// for a dense cell.
    #[inline(always)]
    pub fn listed_in(&self, position: u32) -> Range<usize> {
        self.starts[position as usize] as usize..self.starts[position as usize + 1] as usize
    }

    /// Counts one scan of cells. After [`SCANS_BEFORE_COPY`] scans, it copies the listed vertices' codes out of
    /// `blocks`, unless they take more than `MOST_COPIED_BYTES`.
    pub fn count_scan(&self, shape: Shape, blocks: &Layer) {
        let bytes = self.listed.len().saturating_mul(shape.components);
        let is_wanted = self.codes.get().is_none() && (1..=MOST_COPIED_BYTES).contains(&bytes);
        // Only the thread that sees the exact count copies, and no other thread waits for it. If memory runs out, scans
        // go on reading the blocks.
        if is_wanted && self.scans.fetch_add(1, Ordering::Relaxed) == SCANS_BEFORE_COPY {
            _ = self.copy_codes(shape, blocks).map(|codes| self.codes.set(codes));
        }
    }

    /// Returns the listed vertices' codes, or `None` if they have not been copied.
    #[inline]
    pub fn copied_codes(&self) -> Option<&CopiedCodes> {
        self.codes.get()
    }

    #[cold]
    fn copy_codes(&self, shape: Shape, blocks: &Layer) -> Result<CopiedCodes, OutOfMemory> {
        let mut codes = Buffer::zeroed(self.listed.len() * shape.components)?;
        for (code, &vertex) in codes.as_mut()?.chunks_exact_mut(shape.components).zip(&self.listed) {
            code.copy_from_slice(shape.block(blocks, vertex).code);
        }
        let corrections = collect(self.listed.iter().map(|&vertex| shape.block(blocks, vertex).correction()))?;
        Ok(CopiedCodes { codes, corrections })
    }

    pub fn bytes(&self) -> usize {
        let numbers = self.cells.len() + self.listed.len() + self.starts.len();
        self.set.bytes()
            + numbers * size_of::<u32>()
            + self.codes.get().map_or(0, |copy| copy.codes.len() + size_of_val(&*copy.corrections))
    }
}
