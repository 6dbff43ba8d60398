//! Converts the arguments that are counts or sizes in bytes, with errors that Python users can act on.

use crate::error::{Result, invalid};

/// Converts the argument `name` to a count, or raises a `ValueError` that names it if it is negative.
///
/// Counts are declared as `i64` for this reason: for an unsigned parameter, pyo3 would raise an `OverflowError` that
/// names no argument.
pub fn count(name: &str, value: i64) -> Result<usize> {
    usize::try_from(value).map_err(|_| invalid(format!("{name} must not be negative, but is {value}")))
}

/// Converts a number of bytes, or text such as "2GiB", to bytes.
pub fn size(size: &pyo3::Bound<'_, pyo3::PyAny>) -> Result<u64> {
    Ok(rnnd_formats::parse_size(&size.to_string())?)
}

pub fn optional_count(name: &str, value: Option<i64>) -> Result<Option<usize>> {
    value.map(|value| count(name, value)).transpose()
}
