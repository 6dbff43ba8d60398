//! A filter's rows as the vertices of a graph, cell by cell.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rnnd_support::{Buffer, OutOfMemory, collect, reserve};

use super::RowSet;
use crate::blocks::{Correction, Shape};
use crate::cells::Cells;
use crate::layer::Layer;

/// A cell in which under one vertex in this many is allowed is sparse. Measuring those on their codes then costs less
/// than estimating all from their signs.
const SPARSE_SHARE: usize = 4;
/// With up to this many vertices a cell, measuring all costs less than putting the cells in order.
const FEW_PER_CELL: usize = 6;
/// By this scan a filter has read about as many scattered codes as a copy takes. One that is used once never pays for it.
const SCANS_BEFORE_COPY: usize = 16;
/// A larger copy would fit in no cache, and hold up the search that makes it for over a few milliseconds.
const MOST_COPIED_BYTES: usize = 16 << 20;

/// The vertices that have an allowed row.
pub(crate) struct AllowedVertices {
    pub set: RowSet,
    /// The cells that have any. If the vertices are few, the first of those cells stands for all.
    pub cells: Vec<u32>,
    /// Those in sparse cells, and where each of the `cells` starts among them.
    pub listed: Vec<u32>,
    starts: Vec<u32>,
    /// How many of the `cells` are not sparse.
    pub dense_cells: usize,
    scans: AtomicUsize,
    codes: OnceLock<CopiedCodes>,
}

/// What scoring needs of the listed vertices' blocks, side by side.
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

    /// Where the vertices of the cell at this `place` among its cells are listed; nowhere unless it is sparse.
    #[inline(always)]
    pub fn listed_in(&self, place: u32) -> Range<usize> {
        self.starts[place as usize] as usize..self.starts[place as usize + 1] as usize
    }

    /// Counts a scan of cells, and copies the listed vertices' codes out of their `blocks` once that will pay.
    pub fn count_scan(&self, shape: Shape, blocks: &Layer) {
        let bytes = self.listed.len().saturating_mul(shape.components);
        let is_wanted = self.codes.get().is_none() && (1..=MOST_COPIED_BYTES).contains(&bytes);
        // Only one thread copies, and no other waits for it. Without the memory, the blocks serve as before.
        if is_wanted && self.scans.fetch_add(1, Ordering::Relaxed) == SCANS_BEFORE_COPY {
            _ = self.copy_codes(shape, blocks).map(|codes| self.codes.set(codes));
        }
    }

    /// The listed vertices' codes, if they have been copied.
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
