//! SIMD distances between vectors, with the same result, bit for bit, on every CPU.
//!
//! This crate is for any program that measures distances between vectors, such as a database, an index or a clustering.
//! It calls a vector a *row*. [`Distance`] computes squared Euclidean, inner-product and cosine distances on rows of
//! `f32`, [`f16`](struct@f16), [`bf16`](struct@bf16), `u8` or `i8`, and Hamming and Jaccard distances on packed bits.
//! It picks AVX-512, AVX2 or NEON at run time, and starts no thread.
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
//! Use [`Distance`] when the query and the rows have the same element type, and [`Isa::distances`] for an `f32` query
//! against rows of any type. [`Matrix`] and [`RowSource`] give the graph index in `rnnd-graph` and `rnnd-build` access
//! to your rows without copying them.
//!
//! This crate, `rnnd-graph` and `rnnd-build` are rnnd's *core crates*, and all three use this crate's [`Metric`] and
//! [`Error`]. The `rnnd` crate, which is a complete index with keys and files, has its own types of those names. Code
//! written against what these pages show keeps working in later releases.

#![deny(missing_docs, clippy::missing_errors_doc)]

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

/// The largest dimension, or number of values in a row. Up to this dimension, a dot product or squared distance of two
/// rows of bytes fits 32 bits: 65,536 × 255² < 2³² for an unsigned sum, and 65,536 × 128² < 2³¹ for a signed one.
pub const MAX_DIM: usize = 1 << 16;
/// The largest Euclidean norm that a row or query may have under L2 and inner product, so that every distance fits an
/// `f32`. Cosine accepts any row of finite values.
pub const MAX_LENGTH: f64 = 1e18;

/// Items for rnnd's other crates, which are released in lockstep with this one. Unlike the public API, these items do
/// not validate the sizes of their arguments, and may panic.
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
