//! Approximate nearest-neighbour search with an index so cheap to build that you simply rebuild it.
//!
//! This crate is for Rust programs that want a whole vector index: one that holds the vectors with their keys and
//! labels, takes changes, and saves itself to a file. A program that stores its own vectors and wants only the graph,
//! as a database does, should use the core crates instead: `rnnd-distance`, `rnnd-graph` and `rnnd-build`.
//!
//! ```
//! use rnnd::{Index, Metric, Rows};
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # let values: Vec<f32> = (0..384 * 500).map(|at| (at as f32).sin()).collect();
//! # let query = values[..384].to_vec();
//!
//! let index = Index::builder().metric(Metric::Cosine).build(Rows::new(&values, 384)?)?;
//! index.save("notes.rnnd")?;
//! for hit in Index::load("notes.rnnd")?.search(&query, 10)? {
//!     println!("{} {}", hit.id, hit.distance);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Builder`] turns [`Rows`] into an [`Index`], a [`Search`] says what to look for, and anything that goes wrong is
//! an [`Error`]. By default, builds and batch searches run on the current [rayon](https://docs.rs/rayon) pool. The same
//! rows, settings and seed give the same index, byte for byte, on any number of threads and any CPU.
//!
//! Everything that takes a path, such as saving, loading, shards and memory limits, needs the Cargo feature `files`,
//! which is on by default. Without that feature, an index is written to and read from streams and bytes.
//!
//! # Words
//!
//! - A *row* is one stored vector.
//! - Every row has an *id*, a `u64` that searches return. Its unique *key* is either that id or a text. It may also
//!   have a *label*, a text that other rows can share.
//! - A *code* is a compressed copy of a row. A search moves through the graph by comparing codes, and then measures the
//!   best candidates on the rows themselves.
//! - The *beam* is the number of candidates that a search keeps. A wider beam is slower and misses less.
//!
//! # Which to use
//!
//! - The core crates have types of their own named `Metric`, `Layout` and `Search`. The two sets are not
//!   interchangeable: with an [`Index`], always use this crate's [`Metric`], [`Layout`] and [`Search`].
//! - To restrict many searches to the same rows, make a [`Filter`] once and pass it to [`Search::only`]. To restrict a
//!   single search, use [`Search::among`] for a list of ids, or [`Search::filter`] for a closure.
//! - To search an index while another thread changes it, wrap it in a [`SharedIndex`].

#![deny(missing_docs, clippy::missing_errors_doc)]

mod answers;
mod bits;
mod builder;
mod change;
mod control;
mod error;
mod file;
mod filter;
mod groups;
mod index;
mod joins;
mod key;
mod labels;
mod layout;
pub mod limits;
mod metric;
mod rerank;
mod rounding;
mod rows;
mod sample_queries;
mod search;
mod searchable;
#[cfg(feature = "files")]
mod shards;
mod stats;
mod store;
mod tune;
mod verify;
mod view;

pub use answers::{Answers, Effort, Hit};
pub use builder::{BuildReport, Builder, Preset, Progress};
pub use change::{Changes, Rebuilds, SharedIndex};
pub use error::{Error, Result};
pub use file::BorrowedIndex;
#[cfg(feature = "files")]
pub use file::IndexLock;
pub use filter::Filter;
pub use groups::GroupRecall;
pub use half::{bf16, f16};
pub use index::Index;
pub use key::{Key, KeyKind};
pub use layout::Layout;
pub use metric::Metric;
pub use rnnd_build::{Duplicates, MeasuredRecall, Pair, Verdict};
pub use rnnd_graph::{ErrorKind, RowGroup, on_calling_thread};
pub use rounding::{Rounding, Store};
pub use rows::{Element, ElementType, Rows};
pub use search::{Cursor, IdSet, Search};
#[cfg(feature = "files")]
pub use shards::ShardedIndex;
pub use stats::Stats;
pub use tune::Tuning;

/// Items for rnnd's other crates, which are released together with this one. They are not part of the public interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::builder::{check_memory, costs};
    #[cfg(feature = "files")]
    pub use crate::file::{disk::can_spill, replace::replace_file, turn::NO_LOCKS};
    pub use crate::groups::{QueryGroups, warnings};
    pub use crate::joins::nearest_of_sample;
    pub use crate::rerank::candidates_for_cheap_form;
    pub use crate::rounding::{candidates_to_remeasure, remeasure, rounding};
    pub use crate::searchable::Searchable;
    #[cfg(feature = "files")]
    pub use crate::shards::{Manifest, Partition, ShardFile, ShardTemplate, has_locks, is_shard_name, is_sharded};
    pub use crate::view::View;
}
