//! `rnnd.set_threads` and `rnnd.get_threads`, which set and read the process's default number of threads.

use pyo3::prelude::*;
use rnnd_support::DefaultThreads;

use crate::counts::optional_count;
use crate::error::Result;

/// Sets the default number of threads, for later calls in this process that are not given `threads`. An index that was
/// built with `threads` goes on using that number for its changes.
///
/// None restores the initial default. That is the environment variable `RAYON_NUM_THREADS`, or else `OMP_NUM_THREADS`,
/// or else the number of cores that the process may use, within its container's CPU quota.
///
/// Raises:
///     ValueError: If `threads` is not from 1 to 4096.
#[pyfunction]
pub fn set_threads(threads: Option<i64>) -> Result<()> {
    Ok(optional_count("threads", threads)?.map_or(DefaultThreads::Environment, DefaultThreads::Count).set()?)
}

/// Returns the number of threads that a call uses if it is not given `threads`. See `set_threads`.
#[pyfunction]
pub fn get_threads() -> usize {
    DefaultThreads::count()
}
