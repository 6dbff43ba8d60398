//! Other programs' files for [`rnnd`]: vectors in, results and exported indexes out.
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
//! HDF5, Parquet and Arrow need the features `hdf5`, `parquet` and `arrow`, and gzip, zstd and npz need
//! `compression`. Messages name each [`Reader`] option by its flag in
//! the `rnnd` command line, so `--id-column` means [`Reader::id_column`].

#![warn(missing_docs)]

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
pub use export::export_unless;
pub use export::{Engine, export};
#[doc(hidden)]
pub use import::{HnswlibSettings, read_hnswlib};
#[doc(hidden)]
pub use offset::{LOST_OFFSET, lost_offset};
pub use read::{Format, MAX_LINE_BYTES, Reader, Vectors};
pub use results::{Output, Results};
pub use size::parse_size;
