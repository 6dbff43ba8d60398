//! What a build will hold in memory.

use rnnd_codes::Space;
use rnnd_graph::internal::{CodeSizes, EdgeLists};

use crate::FAST_DEGREE;
use crate::freeze::SPARES;
use crate::pipeline::FAST_CAPACITY;

/// Bytes a row for numberings and scales, and for a host's keys and their map.
const BOOKKEEPING: usize = 48;
/// The shortest code.
const LEAST_CODE: usize = 16;

/// The bytes for the sample that codes are fitted to, for tiles and for chunks of input. They grow only with the first few
/// thousand `rows`.
fn working_bytes(rows: usize, dim: usize) -> u64 {
    const LEAST: u64 = 4 << 20;
    const MOST: u64 = 48 << 20;
    /// A row takes about this much of a tile, and a value this much in the sample's several forms.
    const PER_ROW: u64 = 512;
    const PER_VALUE: u64 = 14;
    (rows as u64).saturating_mul(PER_ROW + PER_VALUE * dim as u64).saturating_add(LEAST).min(MOST)
}

/// What [`Builder::estimate`](crate::Builder::estimate) expects, in bytes. Neither counts the rows.
///
/// Both are meant never to be too low. They are up to about twice too high for rows that turn out to need few edges,
/// and more under inner product on rows of many lengths or where many rows are copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The most that the build takes from the allocator at any moment, with the graph that it makes.
    pub peak_bytes: u64,
    /// The finished graph.
    pub graph_bytes: u64,
}

/// The sizes that decide it.
pub(crate) struct Footprint {
    pub rows: usize,
    pub dim: usize,
    pub sizes: CodeSizes,
    /// Edges that a list has room for.
    pub capacity: u16,
}

impl Footprint {
    /// The least for this many rows, before anything else is known of them.
    pub fn least(rows: usize) -> Self {
        let sizes = CodeSizes { code: LEAST_CODE, for_building: None, shape: None, is_product: false };
        Self { rows, dim: 1, sizes, capacity: FAST_CAPACITY }
    }

    /// A vertex's list while the graph is built, and the spare edges of its block.
    fn list_bytes(&self) -> usize {
        EdgeLists::bytes_per_vertex(self.capacity) + self.sizes.shape.map_or(0, |_| size_of::<u32>() * SPARES)
    }

    /// What a build holds when its rows and its output are in files.
    pub fn held(&self) -> u64 {
        // Codes are held twice while they are put in order, and then beside the lists.
        let code = self.sizes.code.max(self.sizes.for_building.unwrap_or(0));
        working_bytes(self.rows, self.dim).saturating_add(
            (self.rows as u64).saturating_mul((code + code.max(self.list_bytes()) + BOOKKEEPING) as u64),
        )
    }

    /// What a join of this many `rows` holds, with `bytes_per_row` beyond a build's bookkeeping.
    pub fn held_by_join(rows: usize, dim: usize, bytes_per_row: usize) -> u64 {
        working_bytes(rows, dim) + rows as u64 * (bytes_per_row + BOOKKEEPING) as u64
    }

    /// With everything in memory.
    pub fn estimate(&self, space: Space<'_>, threads: usize) -> Estimate {
        /// One vertex in about this many is in an upper layer, counting those of all such layers.
        const LANDMARK_SHARE: usize = 28;
        /// Bytes a row for the lists of first rows, of copies and of parts, and for edges on their way to other lists.
        const NUMBERING: usize = 40;
        /// Bytes a thread for its tiles, and for the room that aligns large arrays to huge pages.
        const PER_THREAD: u64 = 2 << 20;
        const ALIGNMENT: u64 = 10 << 20;
        /// Bytes for each dimension: in a codec's projection, and in the sample that it is fitted to.
        const CODEC: u64 = 1024;
        const TRAINING: u64 = 2048 * 14;

        let (CodeSizes { code, for_building, shape, is_product }, dim) = (self.sizes, space.rows.dim());
        let is_paper = self.capacity != FAST_CAPACITY;
        let targets =
            size_of::<u32>() * if is_paper { usize::from(self.capacity).max(FAST_DEGREE) } else { FAST_DEGREE };
        let scales = if space.metric.has_scales() { size_of::<f64>() } else { 0 };
        // A vertex's record, and what it has apart from that: its row, its next copy and its sketch's slot, and its code
        // or its cell's signs.
        let (record, apart) = match shape {
            Some(shape) => (shape.bytes(), 13 + shape.sign_bits / 8 + 5),
            None => (targets, 13 + code + 5),
        };
        let graph = record + (record + 8).div_ceil(LANDMARK_SHARE) + apart + scales;

        let built_on = for_building.unwrap_or(code) + 1;
        let copies = if is_paper { space.rows.row_size() } else { 0 };
        let linking = built_on + built_on.max(self.list_bytes() + targets.max(copies)) + scales;
        let coding = graph + for_building.map_or(0, |_| built_on) + shape.map_or(0, |_| code + 1 + targets + 5);
        let moved = if is_product { size_of::<f32>() * dim + 2 * size_of::<f64>() } else { 0 };
        let growing = self.rows as u64 * (linking.max(coding) + moved + NUMBERING) as u64;
        Estimate {
            peak_bytes: growing.max(TRAINING * dim as u64)
                + CODEC * dim as u64
                + ALIGNMENT
                + PER_THREAD * threads as u64,
            graph_bytes: self.rows as u64 * graph as u64 + CODEC * dim as u64 + (code * self.rows.isqrt()) as u64,
        }
    }
}
