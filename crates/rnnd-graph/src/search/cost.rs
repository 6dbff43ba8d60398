//! Rough costs in nanoseconds, for choosing between a walk, a scan of cells and an exact scan. Only their ratios matter.

use crate::blocks::Shape;

/// Asking a filter about a row, when rows come in order and when they do not.
pub const TEST: f64 = 1.5;
pub const SCATTERED_TEST: f64 = 4.0;
/// A walk that costs less than this is cheap, however small the graph.
pub const NEGLIGIBLE: f64 = 30_000.0;
/// In the lean layout, the codes that a hop brings.
pub const CODES_PER_HOP: f64 = 12.0;
/// The bytes that are prefetched at a time. A longer burst of prefetches would stall the core.
pub const BURST_BYTES: usize = 768;
/// A hop, beyond its bytes.
const HOP: f64 = 90.0;

pub fn row(bytes: usize) -> f64 {
    4.0 + 0.05 * bytes as f64
}

pub fn block_hop(shape: Shape) -> f64 {
    HOP + 0.15 * shape.bytes() as f64
}

/// A row that is read by itself costs about twice what a scanned one does.
pub fn scattered_row(row_cost: f64) -> f64 {
    2.0 * row_cost
}

pub fn hop_in_full(row_cost: f64) -> f64 {
    HOP + CODES_PER_HOP * scattered_row(row_cost)
}

pub fn lean_hop(code_bytes: usize) -> f64 {
    HOP + CODES_PER_HOP * (20.0 + 0.12 * code_bytes as f64)
}

/// In a scan of cells: a centre, a lean vertex's code, a block's own code, the same where a filter lists the
/// vertices, and a vertex's estimate from its signs.
pub fn center(code_bytes: usize) -> f64 {
    3.0 + 0.02 * code_bytes as f64
}

pub fn lean_code(code_bytes: usize) -> f64 {
    5.0 + 0.04 * code_bytes as f64
}

pub fn own_code(shape: Shape) -> f64 {
    11.0 + 0.05 * shape.components as f64
}

pub fn listed_code(shape: Shape) -> f64 {
    4.5 + 0.02 * shape.components as f64
}

pub fn sign_estimate(shape: Shape) -> f64 {
    1.2 + 0.011 * shape.sign_bits as f64
}
