//! A filter's rows as the vertices of a graph, cell by cell.

use rnnd_support::{OutOfMemory, collect, reserve};

use super::RowSet;
use crate::cells::Cells;

/// A cell in which under one vertex in this many is allowed is sparse. Measuring those on their codes then costs less
/// than estimating all from their signs, and picking them out of bits would cost half as much again.
const SPARSE_SHARE: usize = 6;

/// The vertices that have an allowed row.
pub(crate) struct AllowedVertices {
    pub set: RowSet,
    /// The cells that have any.
    pub cells: Vec<u32>,
    /// Those in sparse cells, and where each of the `cells` starts among them.
    listed: Vec<u32>,
    starts: Vec<u32>,
}

impl AllowedVertices {
    pub fn new(set: RowSet, all: &Cells) -> Result<Self, OutOfMemory> {
        let cells = collect((0..all.len() as u32).filter(|&cell| set.count_within(all.vertices(cell)) > 0))?;
        let (mut listed, mut starts) = (Vec::new(), collect([0])?);
        reserve(&mut starts, cells.len())?;
        for vertices in cells.iter().map(|&cell| all.vertices(cell)) {
            let count = set.count_within(vertices.clone());
            if SPARSE_SHARE * count < vertices.len() {
                reserve(&mut listed, count)?;
                set.for_each_within(vertices, |vertex| listed.push(vertex));
            }
            starts.push(listed.len() as u32);
        }
        listed.shrink_to_fit();
        Ok(Self { set, cells, listed, starts })
    }

    /// Those of the cell at this `place` among its cells; none unless it is sparse.
    #[inline(always)]
    pub fn listed(&self, place: u32) -> &[u32] {
        &self.listed[self.starts[place as usize] as usize..self.starts[place as usize + 1] as usize]
    }

    pub fn bytes(&self) -> usize {
        self.set.bytes() + size_of::<u32>() * (self.cells.len() + self.listed.len() + self.starts.len())
    }
}
