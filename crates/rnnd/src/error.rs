//! What can go wrong.

use std::fmt::Display;
use std::io;

use rnnd_support::Unreadable;
use rnnd_support::{NoThreads, OutOfMemory};

use crate::limits::MAX_LENGTH;
use crate::{ElementType, ErrorKind, KeyKind};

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
    /// An impossible argument or setting, described. [`Error::kind`] tells what was wrong with it.
    #[error("{}", ErrorKind::of_text(.0).1)]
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
    /// What kind of fault this is, for a program to match on.
    ///
    /// ```
    /// use rnnd::{ErrorKind, Index, Rows};
    ///
    /// let index = Index::builder().build(Rows::new(&[1.0, 2.0], 1)?)?;
    /// assert_eq!(index.search(&[1.0], 0).unwrap_err().kind(), ErrorKind::OutOfRange);
    /// assert_eq!(index.search(&[1.0, 2.0], 1).unwrap_err().kind(), ErrorKind::Mismatch);
    /// assert_eq!(index.search(&[f32::NAN], 1).unwrap_err().kind(), ErrorKind::Value);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::NotFinite { .. } | Self::TooLong { .. } => ErrorKind::Value,
            Self::Dimension { .. } | Self::ElementType { .. } | Self::KeyKind { .. } => ErrorKind::Mismatch,
            Self::RepeatedId(_) | Self::UnknownId(_) | Self::RepeatedKey(_) | Self::UnknownKey(_) => ErrorKind::Key,
            Self::Invalid(text) => ErrorKind::of_text(text).0,
            Self::Cancelled => ErrorKind::Cancelled,
            Self::OutOfMemory { .. } => ErrorKind::Memory,
            Self::Damaged(_) => ErrorKind::Unsound,
            Self::NewerFormat { .. } => ErrorKind::NewerFormat,
            Self::Io(_) => ErrorKind::Io,
        }
    }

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
                let problem = format!(
                    "the codes, lists and keys of these rows need at least {needed} MiB, and the memory limit is {limit} MiB; raise it, or for an index, build in parts as shards"
                );
                refusal(ErrorKind::Memory, problem)
            }
            _ => refusal(error.kind(), error),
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
        rnnd_distance::Error::from(error).into()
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

/// An [`Error::Invalid`] of this `kind`.
pub(crate) fn refusal(kind: ErrorKind, problem: impl Display) -> Error {
    Error::Invalid(kind.labelled(problem))
}

/// Refuses things that do not go together.
pub(crate) fn invalid(problem: impl Display) -> Error {
    refusal(ErrorKind::Mismatch, problem)
}

/// Refuses an argument or a setting that is outside its range.
pub(crate) fn out_of_range(problem: impl Display) -> Error {
    refusal(ErrorKind::OutOfRange, problem)
}

/// Refuses a value in a row or a query.
pub(crate) fn bad_value(problem: impl Display) -> Error {
    refusal(ErrorKind::Value, problem)
}

/// Refuses stored bytes unless `holds`.
pub(crate) fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

pub(crate) fn damaged(problem: impl ToString) -> Error {
    Error::Damaged(problem.to_string())
}
