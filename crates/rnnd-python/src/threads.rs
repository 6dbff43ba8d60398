//! `rnnd.set_threads` and `rnnd.get_threads`.

use pyo3::prelude::*;
use rnnd_support::DefaultThreads;

use crate::error::{Result, optional_count};

/// Sets the threads of every later call in this process that names none.
///
/// With None, as at the start, that is `RAYON_NUM_THREADS`, or else `OMP_NUM_THREADS`, or else the cores that the
/// process may use, within its container's CPU quota.
#[pyfunction]
pub fn set_threads(threads: Option<i64>) -> Result<()> {
    Ok(optional_count("threads", threads)?.map_or(DefaultThreads::Environment, DefaultThreads::Count).set()?)
}

/// The threads of a call that names none.
#[pyfunction]
pub fn get_threads() -> usize {
    DefaultThreads::count()
}
