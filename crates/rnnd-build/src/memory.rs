//! Predicts the memory that the build of a graph will take, or a *join*, which compares rows (vectors) with each other.
//!
//! Builds and joins compare these figures with their memory limit, and [`Builder::estimate`](crate::Builder::estimate)
//! reports them. A *code* is a quantised row. In the *fast layout* of a graph, a vertex's *block* is one record with
//! its code and a short code of *sign bits* for each of its edges. The *lean layout* has no codes for edges. A row's
//! *scale* is a factor that cosine and inner product derive from its norm.

use rnnd_codes::Space;
use rnnd_graph::internal::{CodeSizes, EdgeLists};

use crate::FAST_DEGREE;
use crate::freeze::SPARES;
use crate::pipeline::FAST_CAPACITY;

/// The bytes per row for arrays of row and vertex numbers, for the rows' scales, and for the keys by which the caller
/// identifies rows and its map from keys to rows.
const BOOKKEEPING: usize = 48;
/// The bytes in the shortest code that a quantiser makes. The exception is rows of at most 64 bits under Hamming or
/// Jaccard distance, whose codes take 8 bytes.
const LEAST_CODE: usize = 16;

/// The bytes of temporary memory: for the sample that the quantiser is trained on, for the distance matrices of small
/// groups of rows, and for chunks of input. The total grows with the number of `rows`, up to 48 MiB.
fn working_bytes(rows: usize, dim: usize) -> u64 {
    const LEAST: u64 = 4 << 20;
    const MOST: u64 = 48 << 20;
    /// About how many bytes each row adds to a distance matrix.
    const PER_ROW: u64 = 512;
    /// About how many bytes each value of a row takes in all the copies of the training sample.
    const PER_VALUE: u64 = 14;
    (rows as u64).saturating_mul(PER_ROW + PER_VALUE * dim as u64).saturating_add(LEAST).min(MOST)
}

/// The memory that a build is expected to take, from [`Builder::estimate`](crate::Builder::estimate). Neither figure
/// includes the rows themselves, and both assume a build without a memory limit.
///
/// Both figures are meant never to be too low. They are up to about twice too high for rows that turn out to need few
/// edges. They can be higher still under inner product on rows of many different norms, or if many rows are copies.
///
/// ```
/// let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// let rows = rnnd_graph::Matrix::new(&values, 16)?;
/// let estimate = rnnd_build::Builder::new().estimate(&rows)?;
/// println!("up to {} bytes, of which {} stay", estimate.peak_bytes, estimate.graph_bytes);
/// # Ok::<(), rnnd_build::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The most bytes that the build holds from the allocator at any moment, including the graph that it makes.
    pub peak_bytes: u64,
    /// The size of the finished graph, in bytes.
    pub graph_bytes: u64,
}

/// The sizes that decide how much memory a build takes.
pub(crate) struct Footprint {
    pub rows: usize,
    pub dim: usize,
    pub sizes: CodeSizes,
    /// The number of edges that a vertex's list has room for during the build.
    pub capacity: u16,
    /// Whether the build follows the RNN-Descent paper, and so measures a copy of the rows in place of their codes.
    pub is_paper: bool,
}

impl Footprint {
    /// The smallest footprint that a default build of this many `rows` can have, unless its codes are shorter than
    /// `LEAST_CODE`. A paper build with short edge lists can have a somewhat smaller one.
    pub fn least(rows: usize) -> Self {
        let sizes = CodeSizes { code: LEAST_CODE, for_building: None, shape: None, is_product: false };
        Self { rows, dim: 1, sizes, capacity: FAST_CAPACITY, is_paper: false }
    }

    /// The bytes of one vertex's edge list during the build. In the fast layout they include a copy of its initial
    /// edges, which later fill any empty slots in its block.
    fn list_bytes(&self) -> usize {
        EdgeLists::bytes_per_vertex(self.capacity) + self.sizes.shape.map_or(0, |_| size_of::<u32>() * SPARES)
    }

    /// The bytes that a build holds under a memory limit, when its rows and its output are in files.
    pub fn held(&self) -> u64 {
        // The codes are held twice while they are sorted into the vertices' order, and later once beside the edge
        // lists.
        let code = self.sizes.code.max(self.sizes.for_building.unwrap_or(0));
        working_bytes(self.rows, self.dim).saturating_add(
            (self.rows as u64).saturating_mul((code + code.max(self.list_bytes()) + BOOKKEEPING) as u64),
        )
    }

    /// The bytes that a join of this many `rows` holds, if it needs `bytes_per_row` on top of [`BOOKKEEPING`].
    pub fn held_by_join(rows: usize, dim: usize, bytes_per_row: usize) -> u64 {
        working_bytes(rows, dim) + rows as u64 * (bytes_per_row + BOOKKEEPING) as u64
    }

    /// Estimates a build that has no memory limit, and so keeps all its arrays in memory.
    pub fn estimate(&self, space: Space<'_>, threads: usize) -> Estimate {
        /// All upper layers together have about one vertex for this many in the bottom layer.
        const LANDMARK_SHARE: usize = 28;
        /// The bytes per row for the arrays that give each vertex's row, the rows equal to it and the groups of near
        /// vertices that it is in, and for edges that are on their way from one list to another.
        const NUMBERING: usize = 40;
        /// The bytes for each thread's distance matrices.
        const PER_THREAD: u64 = 2 << 20;
        /// The bytes that are lost by aligning large arrays to huge pages.
        const ALIGNMENT: u64 = 10 << 20;
        /// The bytes for each dimension in the quantiser's projection.
        const CODEC: u64 = 1024;
        /// The bytes for each dimension in the sample that the quantiser is trained on.
        const TRAINING: u64 = 2048 * 14;

        let (CodeSizes { code, for_building, shape, is_product }, dim) = (self.sizes, space.rows.dim());
        let is_paper = self.is_paper;
        let targets =
            size_of::<u32>() * if is_paper { usize::from(self.capacity).max(FAST_DEGREE) } else { FAST_DEGREE };
        let scales = if space.metric.has_scales() { size_of::<f64>() } else { 0 };
        // A vertex's `record` is its block, or in the lean layout the targets of its edges. Outside that record it has
        // its row number, the link to its next equal row (equal rows share a vertex), and a slot in the hash table from
        // which searches take extra entry points. It also has its code in the lean layout, and in the fast layout the
        // sign bits by which filtered searches scan it.
        let (record, apart) = match shape {
            Some(shape) => (shape.bytes(), 13 + shape.sign_bits / 8 + 5),
            None => (targets, 13 + code + 5),
        };
        let graph = record + (record + 8).div_ceil(LANDMARK_SHARE) + apart + scales;

        // The peak comes either while the edges are built (`linking`), or while the finished graph is encoded
        // (`coding`). Both are in bytes per row.
        let built_on = for_building.unwrap_or(code) + 1;
        let copies = if is_paper { space.rows.row_size() } else { 0 };
        let linking = built_on + built_on.max(self.list_bytes() + targets.max(copies)) + scales;
        let coding = graph + for_building.map_or(0, |_| built_on) + shape.map_or(0, |_| code + 1 + targets + 5);
        // Under inner product, the build may hold a copy of each row that has the mean subtracted or is rescaled along
        // some axes, and two scales for that copy.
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
