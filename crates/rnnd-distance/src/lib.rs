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
/// TEMPORARY
pub fn knob(name: &str, usual: f32) -> f32 { std::env::var(name).map_or(usual, |v| v.parse().unwrap()) }
/// TEMPORARY
#[inline] pub fn k(at: usize, usual: f32) -> f32 { static L: std::sync::OnceLock<[f32; 10]> = std::sync::OnceLock::new(); let v = L.get_or_init(|| std::array::from_fn(|i| knob(&format!("K{i}"), -1.0)))[at]; if v < 0.0 { usual } else { v } }
