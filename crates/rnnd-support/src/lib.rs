//! What all of rnnd's crates need from the platform: memory, prefetching, randomness, the float mode and a clock.
//!
//! This is an internal crate with no stable interface.

#[cfg(target_endian = "big")]
compile_error!("rnnd reads little-endian indexes in place, so it needs a little-endian target");

mod allocation;
mod buffer;
mod float_mode;
mod prefetch;
pub mod random;
mod spill;
mod stopwatch;

pub use allocation::{LINE, OutOfMemory, collect, filled, reserve};
pub use buffer::Buffer;
pub use float_mode::ExactFloats;
pub use prefetch::{prefetch, prefetch_line};
pub use spill::{Provider, Spill};
pub use stopwatch::Stopwatch;
