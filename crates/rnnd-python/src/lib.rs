//! `rnnd._rnnd`: the Python package's way into the library. Its doc comments are the docstrings.

mod arrays;
mod building;
mod calling;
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

/// Runs the command line, and returns its exit code.
#[pyfunction]
fn main(py: Python<'_>, args: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| rnnd_cli::main(args))
}

// Several locks here are taken only with the GIL, which makes them safe across a fork and orders the hnswlib replacement's
// flushes. So a free-threaded Python must turn its GIL on for this module.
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
