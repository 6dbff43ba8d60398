//! What all of rnnd's crates need from the platform: memory, threads, prefetching, randomness, the float mode, a clock,
//! and the envelope of stored bytes.
//!
//! This is an internal crate with no stable interface.

#[cfg(target_endian = "big")]
compile_error!("rnnd reads little-endian indexes in place, so it needs a little-endian target");

mod allocation;
mod borrowed_bytes;
mod buffer;
mod cancellable;
pub mod container;
mod float_mode;
mod float_order;
mod prefetch;
pub mod random;
mod spill;
mod stopwatch;
mod threads;

pub use allocation::{LINE, OutOfMemory, collect, copied, filled, reserve, reserve_total, zeros};
pub use borrowed_bytes::BorrowedBytes;
pub use buffer::Buffer;
pub use cancellable::Cancellable;
pub use float_mode::ExactFloats;
pub use float_order::ordered_bits;
pub use prefetch::{prefetch, prefetch_line, prefetch_to_write};
pub use spill::{Provider, Spill};
pub use stopwatch::Stopwatch;
pub use threads::{DefaultThreads, NoThreads, Threads, keeping_apart, process_id};
