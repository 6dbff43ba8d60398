//! SIMD distances between vectors, with the same result, bit for bit, on every CPU.
//!
//! ```
//! use rnnd_distance::{Isa, Matrix, Metric};
//!
//! let isa = Isa::current()?;
//! assert_eq!(isa.distance(Metric::L2, &[0.0, 0.0], &[3.0f32, 4.0])?, 25.0);
//!
//! let rows = Matrix::new(&[1u8, 0, 0, 2, 3, 3], 2)?;
//! let mut distances = [0.0; 2];
//! isa.distances(Metric::InnerProduct, &[1.0, 1.0], rows, &[2, 0], &mut distances)?;
//! assert_eq!(distances, [-6.0, -1.0]);
//!
//! // Sizes that disagree are errors.
//! assert!(isa.distances(Metric::L2, &[1.0], rows, &[2, 0], &mut distances).is_err());
//! assert!(isa.distances(Metric::L2, &[1.0, 1.0], rows, &[3, 0], &mut distances).is_err());
//! # Ok::<(), rnnd_distance::Error>(())
//! ```
//!
//! This is a core crate of rnnd, beside `rnnd-graph` and `rnnd-build`. Code written against what these pages show
//! keeps working in later releases.

#[macro_use]
mod dispatch;

mod access;
mod aligned;
mod codes;
mod compact;
mod error;
mod isa;
mod kernels;
mod matrix;
mod metric;
mod points;
mod query_point;
mod simd;
mod source;
mod tile;

pub use error::{Error, ErrorKind, Result};
pub use half::f16;
pub use isa::Isa;
pub use matrix::{Element, Matrix};
pub use metric::Metric;
pub use source::{Row, RowSource};

/// The most values in a row. Up to here no integer kernel can overflow: 65,536 × 127² < 2³¹.
pub const MAX_DIM: usize = 1 << 16;
/// The greatest length of a row or query under L2 and inner product, so that every distance fits an `f32`.
/// Cosine takes any finite row.
pub const MAX_LENGTH: f64 = 1e18;

/// For rnnd's other crates, which move in lockstep with this one. These items take sizes on trust, and may panic.
#[doc(hidden)]
pub mod internal {
    pub use crate::access::RowAccess;
    pub use crate::compact::{CompactEncoder, CompactRows, record_bytes};
    pub use crate::dispatch::called_once;
    pub use crate::error::{in_range, same_dim};
    pub use crate::isa::Level;
    pub use crate::matrix::{Kind, OwnedMatrix, Value};
    pub use crate::metric::Space;
    pub use crate::points::Points;
    pub use crate::query_point::QueryPoint;
    pub use crate::simd::Simd;

    pub mod codes {
        pub use crate::codes::*;
    }
    pub mod kernels {
        pub use crate::kernels::*;
    }
    pub mod tile {
        pub use crate::tile::*;
    }
}
