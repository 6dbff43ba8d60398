//! Rows, compact codes and the SIMD kernels that measure them.
//!
//! This is an internal crate of `rnnd`, with no stable interface. Its functions take sizes on trust and may
//! panic when they disagree; `rnnd` checks all input first.

#[cfg(target_endian = "big")]
compile_error!("rnnd maps little-endian files into memory, so it needs a little-endian target");

mod buffer;
pub mod codes;
mod isa;
pub mod kernels;
mod matrix;
mod points;
pub mod random;
mod simd;
pub mod tile;

pub use buffer::{Buffer, LINE, OutOfMemory, prefetch, prefetch_line};
pub use isa::{Isa, IsaError};
pub use matrix::{Kind, Matrix, Value};
pub use points::Points;

/// The most values in a row. Up to here no integer kernel can overflow: 65,536 × 127² < 2³¹.
pub const MAX_DIM: usize = 1 << 16;
