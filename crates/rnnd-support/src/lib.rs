//! What all of rnnd's crates need from the platform: allocation that can fail, thread pools, prefetching, repeatable
//! randomness, control of subnormal floats, a clock, and the container format of stored graphs and index files.
//!
//! This crate is only for rnnd's other crates, and has no stable interface.

#![deny(missing_docs, clippy::missing_errors_doc)]

#[cfg(target_endian = "big")]
compile_error!("rnnd reads little-endian indexes in place, so it needs a little-endian target");

#[cfg(feature = "runtime")]
mod allocation;
mod borrowed_bytes;
#[cfg(feature = "runtime")]
mod buffer;
mod cancellable;
#[cfg(feature = "runtime")]
pub mod container;
mod errors;
mod float_mode;
mod float_order;
mod prefetch;
pub mod random;
#[cfg(feature = "runtime")]
mod spill;
mod stopwatch;
#[cfg(feature = "runtime")]
mod threads;

#[cfg(feature = "runtime")]
pub use allocation::{collect, copied, filled, reserve, reserve_total, zeros};
pub use borrowed_bytes::BorrowedBytes;
#[cfg(feature = "runtime")]
pub use buffer::Buffer;
pub use cancellable::Cancellable;
pub use errors::{NoThreads, OutOfMemory, Unreadable};
pub use float_mode::ExactFloats;
pub use float_order::{from_ordered_bits, ordered_bits};
pub use prefetch::{prefetch, prefetch_line, prefetch_to_l2, prefetch_to_write};
#[cfg(feature = "runtime")]
pub use spill::{Provider, Spill};
pub use stopwatch::Stopwatch;
#[cfg(feature = "runtime")]
pub use threads::{DefaultThreads, Threads, keeping_apart, process_id};

/// The size of a cache line in bytes, and the least alignment of every `Buffer` that this crate allocates.
pub const LINE: usize = 64;
