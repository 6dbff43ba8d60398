//! Proximity graphs for nearest-neighbour search, over vectors that you store yourself.
//!
//! This crate is for authors of databases and search engines who already keep their vectors, and need only an index
//! over them. For a complete index with keys, updates and files, use the `rnnd` crate. That crate has its own `Metric`,
//! `Layout` and `Search`: use those with its index, and the ones here with a [`Graph`].
//!
//! A *row* is one of your vectors, and is known by its position, from 0. A [`Graph`] holds edges and compressed copies
//! of the rows, but not the rows themselves, so each search borrows them from you. The `rnnd-build` crate builds a
//! graph from rows. You can also supply the edges yourself:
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
//! | To | Use |
//! |---|---|
//! | search only some rows | [`Search::only`] with a reusable [`Filter`], which is faster, or [`Search::filter`] |
//! | search rows that are not one slice, or several graphs at once | [`Queries`] |
//! | get the nearest rows a page at a time | [`Cursor`] |
//! | fetch the rows that a search needs yourself, asynchronously | [`Steps`] |
//! | store a graph, and open it without copying | [`Graph::write_to`] and [`Graph::from_shared`] |
//! | hold the edges while you build your own graph from many threads | [`Adjacency`] |
//!
//! This is a core crate of rnnd, beside `rnnd-distance` and `rnnd-build`. Code written against what these pages show
//! keeps working in later releases.

#![deny(missing_docs, clippy::missing_errors_doc)]

// The modules marked `doc(hidden)` export items only through `internal`, so the lints above do not apply to them.
mod adjacency;
#[doc(hidden)]
mod blocks;
mod cells;
mod checks;
mod coding;
mod csr;
mod filter;
mod graph;
#[doc(hidden)]
mod invariants;
#[doc(hidden)]
mod layer;
#[doc(hidden)]
mod parts;
#[doc(hidden)]
mod reach;
#[doc(hidden)]
mod relink;
#[doc(hidden)]
mod scan;
mod search;
#[doc(hidden)]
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

/// The largest number of rows that a graph can have.
pub const MAX_ROWS: usize = (1 << 31) - 1;
/// The largest number of neighbours that a search can ask for.
pub const MAX_K: usize = 1 << 24;
/// The largest [beam](Search::beam), or number of candidates to keep, that a search can ask for.
pub const MAX_BEAM: usize = 1 << 24;

/// Items for rnnd's other crates, which are released together with this one. They are no stable interface. They do not
/// check the sizes of their arguments, and may panic.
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
