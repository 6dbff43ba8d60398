//! Reads vectors from other programs' files for [`rnnd`], and writes search results and indexes in their formats.
//!
//! This crate is for Rust programs that use `rnnd` and whose vectors are in files such as CSV, JSON, npy, fvecs, HDF5
//! or Parquet. The `rnnd` command line and Python package are built on it. A program that already has its vectors in
//! memory needs only `rnnd`.
//!
//! - [`Reader`] reads files or folders into [`Vectors`], whose rows are ready to index. [`Format`] lists what it reads.
//! - [`Results`] writes the answers to a batch of queries in one of the [`Output`] formats.
//! - [`export()`] writes an index as a file that hnswlib or Faiss can load.
//!
//! ```
//! use rnnd::Index;
//! use rnnd_formats::Reader;
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("words.txt", "cat 1.0 0.1\ndog 0.9 0.2\ncar 0.0 1.0\n")?;
//!
//! let index = Index::builder().build(Reader::new().read(["words.txt"])?.rows)?;
//! assert_eq!(index.label(index.search(&[0.1, 0.8], 1)?[0].id), Some("car"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Reading HDF5, Parquet and Arrow needs the Cargo features `hdf5`, `parquet` and `arrow`. Reading gzip, zstd and npz
//! needs the feature `compression`.
//!
//! Error messages name each [`Reader`] option by its flag in the `rnnd` command line, so `--id-column` means
//! [`Reader::id_column`].

#![deny(missing_docs, clippy::missing_errors_doc)]

mod error;
mod export;
mod import;
mod offset;
mod read;
#[doc(hidden)]
pub mod records;
mod results;
mod size;

pub use error::{Error, Result};
#[doc(hidden)]
pub use export::export_cancellable;
pub use export::{Engine, export};
#[doc(hidden)]
pub use import::{HnswlibSettings, read_hnswlib};
#[doc(hidden)]
pub use offset::{LOST_OFFSET_WARNING, lost_offset};
pub use read::{Format, MAX_LINE_BYTES, Reader, Vectors};
pub use results::{Output, Results};
pub use size::parse_size;
