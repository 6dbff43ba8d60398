//! What rnnd's graphs measure: quantized codes, the tiles that seed a build, compact rows, and rows of any source in
//! full precision, each with its SIMD kernels. The vector operations and the float sums come from `rnnd-distance`.
//!
//! This is an internal crate with no stable interface. Its items take sizes on trust, and may panic.

mod access;
mod aligned;
pub mod codes;
mod compact;
pub mod kernels;
mod owned_matrix;
mod points;
mod query_point;
mod space;
pub mod tile;

pub use access::RowAccess;
pub use compact::{CompactEncoder, CompactRows, record_bytes};
pub use owned_matrix::OwnedMatrix;
pub use points::Points;
pub use query_point::QueryPoint;
pub use space::Space;
