//! What can go wrong.

use std::io;

use rnnd_support::Unreadable;
use rnnd_support::{NoThreads, OutOfMemory};

use crate::limits::MAX_LENGTH;
use crate::{ElementType, KeyKind};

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
    /// Two rows would share this text key.
    #[error("key {0:?} is repeated")]
    RepeatedKey(String),
    /// No row has this text key.
    #[error("key {0:?} is not in the index")]
    UnknownKey(String),
    /// Keys of one kind were given to an index whose keys are of the other.
    #[error("wrong kind of key: the index has {expected} keys, found {found} ones")]
    #[non_exhaustive]
    KeyKind {
        /// The index's.
        expected: KeyKind,
        /// The input's.
        found: KeyKind,
    },
    /// An impossible argument or setting, described.
    #[error("{0}")]
    Invalid(String),
    /// The caller's `cancel` said so.
    #[error("cancelled")]
    Cancelled,
    /// An allocation failed.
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

impl Error {
    /// The same for an input that starts at row `first` of a larger one.
    #[doc(hidden)]
    pub fn offset(mut self, first: usize) -> Self {
        if let Self::NotFinite { row, .. } | Self::TooLong { row } = &mut self {
            *row += first;
        }
        self
    }
}

/// Equal causes keep their own variants.
impl From<rnnd_distance::Error> for Error {
    fn from(error: rnnd_distance::Error) -> Self {
        use rnnd_distance::Error as Core;
        match error {
            Core::NotFinite { row, column, value } => Self::NotFinite { row, column, value },
            Core::TooLong { row } => Self::TooLong { row },
            Core::Dimension { expected, found } => Self::Dimension { expected, found },
            Core::Cancelled => Self::Cancelled,
            Core::OutOfMemory { bytes } => Self::OutOfMemory { bytes },
            Core::Damaged(problem) => Self::Damaged(problem),
            Core::NewerFormat { found, supported } => Self::NewerFormat { found, supported },
            Core::MemoryLimit { needed, limit } => {
                let [needed, limit] = [needed.div_ceil(1 << 20), limit >> 20];
                invalid(format!(
                    "the codes, lists and keys of these rows need at least {needed} MiB, and --memory is {limit} MiB; raise it, or for an index, build in parts with --shards"
                ))
            }
            _ => Self::Invalid(error.to_string()),
        }
    }
}

#[doc(hidden)]
impl From<OutOfMemory> for Error {
    fn from(OutOfMemory { bytes }: OutOfMemory) -> Self {
        Self::OutOfMemory { bytes }
    }
}

#[doc(hidden)]
impl From<NoThreads> for Error {
    fn from(error: NoThreads) -> Self {
        invalid(error)
    }
}

#[doc(hidden)]
impl From<Unreadable> for Error {
    fn from(error: Unreadable) -> Self {
        match error {
            Unreadable::Io(error) => error.into(),
            other => rnnd_distance::Error::from(other).into(),
        }
    }
}

pub(crate) fn invalid(problem: impl ToString) -> Error {
    Error::Invalid(problem.to_string())
}

/// Refuses stored bytes unless `holds`.
pub(crate) fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

pub(crate) fn damaged(problem: impl ToString) -> Error {
    Error::Damaged(problem.to_string())
}
