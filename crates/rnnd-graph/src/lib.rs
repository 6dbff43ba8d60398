//! Proximity graphs and their search, over rows that you keep. `rnnd-build` makes one; so can you:
//!
//! ```
//! use rnnd_graph::{CsrLayer, Graph, Layout, Matrix, Metric, Scratch, Search};
//!
//! // Four points on a line, each linked to the next and the one before.
//! let rows = Matrix::new(&[0.0f32, 1.0, 2.0, 3.0], 1)?;
//! let line = CsrLayer::new(&[0, 1, 2, 3], &[0, 1, 3, 5, 6], &[1, 0, 2, 1, 3, 2]);
//! let graph = Graph::from_csr(rows, Metric::L2, Layout::Auto, &[line], &[])?;
//! assert_eq!(graph.to_csr()?.layers(), [line]);
//!
//! let mut scratch = Scratch::default();
//! let found = graph.search(rows, &[2.2], &Search::nearest(2), &mut scratch)?;
//! assert!(found.neighbors().map(|neighbor| neighbor.row).eq([2, 3]));
//!
//! // Sizes that disagree are errors.
//! assert!(graph.search(rows, &[2.2, 0.0], &Search::nearest(2), &mut scratch).is_err());
//! assert!(graph.search(Matrix::new(&[0.0f32], 1)?, &[2.2], &Search::nearest(2), &mut scratch).is_err());
//! # Ok::<(), rnnd_graph::Error>(())
//! ```
//!
//! [`Queries`] searches rows that are not one slice, and several graphs at once, and a [`Cursor`] gives their rows a
//! page at a time. [`Steps`] searches without reading a row, for a host that fetches them asynchronously.
//! [`Graph::write_to`] stores a graph,
//! and [`Graph::from_shared`] opens it in place. [`Adjacency`] holds the edges while you build a graph of your own from
//! many threads.
//!
//! This is a core crate of rnnd, beside `rnnd-distance` and `rnnd-build`. Code written against what these pages
//! show keeps working in later releases.

mod adjacency;
mod blocks;
mod cells;
mod checks;
mod coding;
mod csr;
mod filter;
mod graph;
mod invariants;
mod layer;
mod parts;
mod reach;
mod relink;
mod scan;
mod search;
mod sketches;
mod stats;
mod stored;
mod threads;

pub use adjacency::{Adjacency, LockedEdges};
pub use checks::{GroupCheck, RowGroup};
pub use coding::{Layout, SharedCodec};
pub use csr::{Csr, CsrLayer};
pub use filter::{Filter, RowSet};
pub use graph::Graph;
pub use rnnd_distance::{Error, ErrorKind, Matrix, Metric, Result, Row, RowSource};
pub use search::{
    Candidate, CodedPoints, Cursor, Found, NO_GROUP, Neighbor, Queries, Scope, Scratch, Search, Steps, default_beam,
};
pub use stats::Stats;
pub use stored::{BorrowedGraph, StoredSize};
pub use threads::on_calling_thread;

/// The most rows in a graph.
pub const MAX_ROWS: usize = (1 << 31) - 1;
/// The most neighbours that a search can ask for.
pub const MAX_K: usize = 1 << 24;
/// The widest beam.
pub const MAX_BEAM: usize = 1 << 24;

/// For rnnd's other crates, which move in lockstep with this one. These items take sizes on trust, and may panic.
#[doc(hidden)]
pub mod internal {
    pub use crate::adjacency::{Edge, EdgeLists, List, Run};
    pub use crate::blocks::{Shape, WIDTHS};
    pub use crate::coding::{CodeSizes, Coder, Training};
    pub use crate::graph::{CheckedRows, check_keys};
    pub use crate::layer::{Landmarks, Layer, Layers, NONE};
    pub use crate::parts::{Parts, chain};
    pub use crate::reach::Reach;
    pub use crate::relink::NEAR_TARGETS;
    pub use crate::scan::ListScan;
    pub use crate::search::{Best, Goal, Visited};
    pub use crate::sketches::Sketches;
    pub use crate::stored::{Head, decode};
}
