//! The forms in which rnnd's graphs measure vectors, each with its SIMD kernels. A *build* is the making of a graph.
//!
//! - [`codes`] has quantized vectors of 4 or 7 bits a component, on which builds and searches estimate distances.
//! - [`tile`] computes whole distance matrices of small groups of vectors, from which a build picks its first edges.
//! - [`CompactRows`] stores the user's vectors, called *rows*, in about one byte a value.
//! - [`RowAccess`] reads rows from any source, [`Points`] scales them, as cosine needs, and [`Space`] measures them in
//!   full precision under a metric.
//! - [`kernels`] has the inner loops. The vector operations and the float sums come from `rnnd-distance`.
//!
//! This is an internal crate for rnnd's other crates, and has no stable interface. Applications should use `rnnd`. Its
//! functions mostly do not check the sizes of their arguments, and may panic on wrong ones.

#![deny(missing_docs, clippy::missing_errors_doc)]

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
