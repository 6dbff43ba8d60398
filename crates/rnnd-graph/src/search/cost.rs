//! Rough costs in nanoseconds, from which the `plan` module chooses a search's route. Only their ratios matter.
//!
//! The routes are a *walk* (a best-first search, in which each *hop* expands one vertex), a scan of *cells* (clusters
//! of vertices, each with a centre), and an exact scan. The first two work on *codes*, which are compressed rows. A
//! graph has one of two layouts. In the *fast* layout a hop reads one *block*, which holds the vertex's code and, for
//! each edge, sign bits that give the edge's rough direction. In the *lean* layout it reads a code for each neighbour.

use crate::blocks::Shape;

/// The cost of testing whether the search's filters allow a row, when rows are tested in order.
pub const TEST: f64 = 1.5;
/// The cost of testing whether a row is allowed, when rows are tested out of order.
pub const SCATTERED_TEST: f64 = 4.0;
/// A walk that costs less than this is accepted even if the graph is so small that an exact scan would be cheaper.
pub const NEGLIGIBLE: f64 = 30_000.0;
/// About how many neighbours a hop has to score, in the lean layout or when it measures rows. This is a count, not a
/// cost.
pub const CODES_PER_HOP: f64 = 12.0;
/// How many bytes are prefetched at a time. A longer burst of prefetches would stall the core.
pub const BURST_BYTES: usize = 768;
/// The fixed cost of a hop, apart from the bytes that it reads.
const HOP: f64 = 90.0;

/// The cost of measuring a row of this many `bytes` in an exact scan.
pub fn row(bytes: usize) -> f64 {
    4.0 + 0.05 * bytes as f64
}

/// The cost of a hop in the fast layout.
pub fn block_hop(shape: Shape) -> f64 {
    HOP + 0.15 * shape.bytes() as f64
}

/// The cost of measuring a row that is read by itself, where `row_cost` is the cost of a [`row`] in a scan.
pub fn scattered_row(row_cost: f64) -> f64 {
    2.0 * row_cost
}

/// The cost of a hop that measures each neighbour on its row instead of its code.
pub fn hop_in_full(row_cost: f64) -> f64 {
    HOP + CODES_PER_HOP * scattered_row(row_cost)
}

/// The cost of a hop in the lean layout.
pub fn lean_hop(code_bytes: usize) -> f64 {
    HOP + CODES_PER_HOP * (20.0 + 0.12 * code_bytes as f64)
}

/// The cost of measuring one cell's centre.
pub fn center(code_bytes: usize) -> f64 {
    3.0 + 0.02 * code_bytes as f64
}

/// The cost of scoring one vertex of a cell on its code, in the lean layout.
pub fn lean_code(code_bytes: usize) -> f64 {
    5.0 + 0.04 * code_bytes as f64
}

/// The cost of scoring one vertex of a cell on the code in its block, in the fast layout.
pub fn own_code(shape: Shape) -> f64 {
    11.0 + 0.05 * shape.components as f64
}

/// Like [`own_code`], for a vertex from a filter's list of allowed vertices, which was made before the search.
pub fn listed_code(shape: Shape) -> f64 {
    4.5 + 0.02 * shape.components as f64
}

/// The cost of guessing the distance to one vertex of a cell from the sign bits for its direction from the centre, in
/// the fast layout.
pub fn sign_estimate(shape: Shape) -> f64 {
    1.2 + 0.011 * shape.sign_bits as f64
}
