//! What can go wrong in the core crates.

use rnnd_support::OutOfMemory;

use crate::MAX_LENGTH;

/// A result whose error is the core crates'.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to `rnnd-distance`, `rnnd-graph` or `rnnd-build` was refused or failed. Rows count from 0.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A row or query holds NaN or infinity.
    #[error("row {row} has a value that is not finite ({value}) in column {column}")]
    NotFinite {
        /// Its position in the input; 0 for a single query.
        row: usize,
        /// The first such column.
        column: usize,
        /// What stands there.
        value: f32,
    },
    /// A row or query is longer than [`MAX_LENGTH`].
    #[error("row {row} is longer than {MAX_LENGTH:e}, so its distances would overflow f32; scale the data down")]
    TooLong {
        /// Its position in the input; 0 for a single query.
        row: usize,
    },
    /// Rows or queries differ in dimension.
    #[error("wrong dimension: expected {expected} values in a row, found {found}")]
    Dimension {
        /// The rows'.
        expected: usize,
        /// The input's.
        found: usize,
    },
    /// An impossible argument or setting, or a graph that breaks an invariant, described.
    #[error("{0}")]
    Invalid(String),
    /// The caller's `cancel` said so.
    #[error("cancelled")]
    Cancelled,
    /// An allocation failed.
    #[error("out of memory: could not allocate {bytes} bytes")]
    OutOfMemory {
        /// The size of the request.
        bytes: usize,
    },
}

#[doc(hidden)]
impl From<OutOfMemory> for Error {
    fn from(OutOfMemory { bytes }: OutOfMemory) -> Self {
        Self::OutOfMemory { bytes }
    }
}

/// Refuses a parameter outside `1..=most`.
#[inline]
pub fn in_range(name: &str, value: usize, most: usize) -> Result<usize> {
    if (1..=most).contains(&value) {
        return Ok(value);
    }
    Err(Error::Invalid(format!("{name} must be from 1 to {most}, but is {value}")))
}

/// Refuses a dimension other than `expected`.
#[inline]
pub fn same_dim(expected: usize, found: usize) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::Dimension { expected, found }) }
}
