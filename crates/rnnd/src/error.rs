//! What can go wrong.

use std::io;

use rnnd_build::Stopped;
use rnnd_distance::{IsaError, OutOfMemory};

use crate::ElementType;
use crate::limits::MAX_LENGTH;

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or failed. A call that fails leaves the index as it was. Rows count from 0.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A row or query holds NaN or infinity.
    #[error("row {row} has a value that is not finite ({value}) in column {column}")]
    #[non_exhaustive]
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
    #[non_exhaustive]
    TooLong {
        /// Its position in the input; 0 for a single query.
        row: usize,
    },
    /// Rows or queries do not have the index's dimension.
    #[error("wrong dimension: expected {expected} values in a row, found {found}")]
    #[non_exhaustive]
    Dimension {
        /// The index's.
        expected: usize,
        /// The input's.
        found: usize,
    },
    /// New rows do not have the index's element type.
    #[error("wrong element type: the index holds {expected} rows, found {found}")]
    #[non_exhaustive]
    ElementType {
        /// The index's.
        expected: ElementType,
        /// The input's.
        found: ElementType,
    },
    /// Two rows would share this id.
    #[error("id {0} is repeated")]
    RepeatedId(u64),
    /// No row has this id.
    #[error("id {0} is not in the index")]
    UnknownId(u64),
    /// An impossible argument or setting, described.
    #[error("{0}")]
    Invalid(String),
    /// The builder's `cancel` said so.
    #[error("cancelled")]
    Cancelled,
    /// A large allocation failed.
    #[error("out of memory: could not allocate {bytes} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the request.
        bytes: usize,
    },
    /// Stored bytes are not a whole, sound index, for the reason given.
    #[error("not a sound rnnd index: {0}")]
    Damaged(String),
    /// The index was saved in a newer format.
    #[error("the index has format version {found}, which is newer than this rnnd's ({supported}); upgrade rnnd")]
    #[non_exhaustive]
    NewerFormat {
        /// The file's version.
        found: u32,
        /// The newest that this release reads.
        supported: u32,
    },
    /// The system refused to read, write or start a thread.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Lifts the inner crates' errors. `From` would make their types part of the interface.
pub(crate) trait Lift<T> {
    fn lift(self) -> Result<T>;
}

impl<T> Lift<T> for Result<T, OutOfMemory> {
    fn lift(self) -> Result<T> {
        self.map_err(|OutOfMemory { bytes }| Error::OutOfMemory { bytes })
    }
}

impl<T> Lift<T> for Result<T, Stopped> {
    fn lift(self) -> Result<T> {
        self.or_else(|stopped| match stopped {
            Stopped::Cancelled => Err(Error::Cancelled),
            Stopped::OutOfMemory(refusal) => Err(refusal).lift(),
        })
    }
}

impl<T> Lift<T> for Result<T, IsaError> {
    fn lift(self) -> Result<T> {
        self.map_err(|error| Error::Invalid(error.to_string()))
    }
}

/// Refuses a parameter outside `1..=most`.
pub(crate) fn in_range(name: &str, value: usize, most: usize) -> Result<usize> {
    if (1..=most).contains(&value) {
        return Ok(value);
    }
    Err(Error::Invalid(format!("{name} must be from 1 to {most}, but is {value}")))
}

/// Refuses stored bytes unless `holds`.
pub(crate) fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

pub(crate) fn damaged(problem: impl ToString) -> Error {
    Error::Damaged(problem.to_string())
}

/// Makes room in a vector whose size depends on the input.
pub(crate) fn reserve<T>(values: &mut Vec<T>, more: usize) -> Result<()> {
    values.try_reserve(more).map_err(|_| Error::OutOfMemory { bytes: more.saturating_mul(size_of::<T>()) })
}
