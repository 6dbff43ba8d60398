//! Proximity graphs: under construction, frozen, checked and searched.
//!
//! This is an internal crate of `rnnd`, with no stable interface.

mod adjacency;
mod frozen;
mod invariants;
mod lock;
mod reach;
pub mod search;

pub use adjacency::{Adjacency, Edge, List};
pub use frozen::{Graph, Landmarks, Layer, NONE};
pub use invariants::Violation;
pub use reach::Reach;

/// The most vertices in a graph: a search keeps one flag beside each 31-bit id.
pub const MAX_VERTICES: usize = (1 << 31) - 1;
