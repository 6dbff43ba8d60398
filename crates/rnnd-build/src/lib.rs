//! Builds proximity graphs for nearest-neighbour search by Relative NN-Descent (Ono and Matsui, 2023).
//!
//! This crate is for a program, such as a database, that keeps its own vectors, threads and storage. The vectors are
//! called *rows*, and are only borrowed. If you want the rows, their keys and an index file kept for you, use the
//! `rnnd` crate instead.
//!
//! Start with [`Builder`]. It makes a [`Graph`](rnnd_graph::Graph), which the `rnnd-graph` crate searches and stores.
//! It also runs *joins*, which compare rows with each other and need no graph: [`Builder::pairs`],
//! [`Builder::duplicates`] and [`Builder::knn_graph`].
//!
//! ```
//! use rnnd_build::{Builder, Error};
//! use rnnd_graph::{Matrix, Metric, Scratch, Search};
//!
//! let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
//! let rows = Matrix::new(&values, 16)?;
//! let graph = Builder::new().metric(Metric::Cosine).build(rows)?;
//!
//! let mut scratch = Scratch::default();
//! let found = graph.search(rows, &values[7 * 16..8 * 16], &Search::nearest(10), &mut scratch)?;
//! assert_eq!(found.neighbors().next().map(|nearest| nearest.row), Some(7));
//!
//! assert_eq!(Builder::new().cancel(|| true).build(rows).unwrap_err(), Error::Cancelled);
//! // Sample queries of another dimension than the rows are an error.
//! assert!(Builder::new().sample_queries(Matrix::new(&values, 8)?).build(rows).is_err());
//! # Ok::<(), Error>(())
//! ```
//!
//! The same rows, settings and seed give the same graph on any number of threads and any CPU.
//!
//! This is a core crate of rnnd, beside `rnnd-distance` and `rnnd-graph`. Code written against its documented
//! interface keeps working in later releases.

#![deny(missing_docs, clippy::missing_errors_doc)]

mod builder;
mod check;
mod copies;
mod descent;
mod distances;
mod fetched_rows;
mod freeze;
mod joins;
mod landmarks;
mod memory;
mod monitor;
mod partition;
mod pipeline;
mod sample_queries;
mod scratch_pool;
mod seeding;
mod vertices;

pub use builder::{Builder, SharedSource};
pub use descent::Schedule;
pub use joins::{Duplicates, KnnGraph, MeasuredRecall, Pair, Verdict};
pub use memory::Estimate;
pub use monitor::{Cost, Progress, Tally};
use monitor::{Monitor, Phase};
pub use rnnd_distance::{Error, ErrorKind, Result};

/// Runs the example in the manual as a doctest.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/embedding.md")]
struct ManualExample;

/// The most edges that a vertex keeps in the fast (default) build. That many `u32` vertex numbers fill two cache lines.
const FAST_DEGREE: usize = 32;

/// Returns a function that gives a row's key, by which equal rows are ordered: `keys[row]`, or the row's own number if
/// `keys` is empty.
fn key_of(keys: &[u64]) -> impl Fn(u32) -> u64 + Copy + Sync {
    |row| keys.get(row as usize).copied().unwrap_or(row.into())
}
