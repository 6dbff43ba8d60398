//! SIMD distances between vectors, with the same result, bit for bit, on every CPU.
//!
//! This crate is for any program that measures vectors: a database, an index, or a clustering. [`Distance`] computes
//! squared Euclidean, inner-product and cosine distances on rows of `f32`, [`f16`](struct@f16),
//! [`bf16`](struct@bf16), `u8` or `i8`, and Hamming and Jaccard distances on packed bits. It picks AVX-512, AVX2 or
//! NEON at run time, and starts no thread.
//!
//! ```
//! use rnnd_distance::{Distance, Metric};
//!
//! let distance = Distance::<i8>::new(Metric::InnerProduct, 2)?;
//! assert_eq!(distance.pair(&[1, 2], &[3, 4])?, -11.0);
//!
//! let mut distances = [0.0; 3];
//! distance.one_to_many(&[1, 1], &[1, 0, 0, 2, 3, 3], &mut distances)?;
//! assert_eq!(distances, [-1.0, -2.0, -6.0]);
//! # Ok::<(), rnnd_distance::Error>(())
//! ```
//!
//! [`Isa::distances`] measures an `f32` query against rows of another type. [`Matrix`] and [`RowSource`] are how rows are
//! lent to `rnnd-graph` and `rnnd-build`.
//!
//! This is a core crate of rnnd, beside `rnnd-graph` and `rnnd-build`. Code written against what these pages show
//! keeps working in later releases.

#[macro_use]
mod dispatch;

#[macro_use]
mod element;

mod distance;
mod error;
mod isa;
mod length;
mod matrix;
mod metric;
mod simd;
mod source;
mod sums;

pub use distance::Distance;
pub use element::Element;
pub use error::{Error, ErrorKind, Result};
pub use half::{bf16, f16};
pub use isa::Isa;
pub use matrix::Matrix;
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
    pub use crate::dispatch::called_once;
    pub use crate::distance::bits::{jaccard, listed_bits, with_bytes};
    pub use crate::element::{Kind, Value};
    pub use crate::error::{in_range, same_dim};
    pub use crate::isa::Level;
    pub use crate::length::{SMALLEST_TRUSTED, fits_f32, rescale, squared_length};
    pub use crate::simd::Simd;

    pub mod sums {
        pub use crate::sums::*;
    }
}
