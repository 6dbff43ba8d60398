//! `rnnd._rnnd`, the native module of the Python package. Python users reach it through `import rnnd`, which re-exports
//! its public names. Rust programs should use the crate `rnnd` instead, which the comments here call *the library*.
//!
//! This crate converts Python's arguments, calls the library, and converts the results and errors back. Builds, changes
//! and searches release the GIL, except for a search that calls a Python filter function as it goes. Conversions that
//! are easier with NumPy are done by the package's private Python modules, such as `rnnd._arrays`.
//!
//! The doc comments of `#[pyclass]`, `#[pymethods]` and `#[pyfunction]` items become Python's docstrings, so they are
//! written for Python users. Those items' types are declared in `python/rnnd/_rnnd.pyi`.

#![deny(missing_docs, clippy::missing_errors_doc)]

mod arrays;
mod building;
mod calling;
mod counts;
mod cursor;
mod error;
mod filter;
mod hnswlib;
mod index;
mod joins;
mod keys;
mod labels;
mod manifest;
mod masks;
mod originals;
mod reading;
mod results;
mod searching;
mod storing;
mod threads;
mod watching;

use pyo3::prelude::*;

/// Runs the `rnnd` command line with `args`, of which the first is the program's name, and returns its exit code.
#[pyfunction]
fn main(py: Python<'_>, args: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| rnnd_cli::main(args))
}

// Several mutexes in this crate are locked only while the GIL is held. That keeps a fork from inheriting one in its
// locked state, and keeps two threads from applying the pending changes of one `rnnd.hnswlib` index at once. `gil_used`
// makes a free-threaded Python turn its GIL on for this module.
#[pymodule(gil_used = true)]
mod _rnnd {
    #[pymodule_export]
    use super::{
        building::{build, build_shards},
        cursor::Cursor,
        filter::Filter,
        hnswlib::HnswlibElements,
        index::Index,
        joins::{duplicates, knn_graph, pairs},
        main,
        manifest::Manifest,
        storing::{from_bytes, load},
        threads::{get_threads, set_threads},
    };

    #[pymodule_init]
    fn init(_module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        Ok(set_threads(None)?)
    }

    #[pymodule_export]
    #[expect(non_upper_case_globals, reason = "Python names it so")]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
