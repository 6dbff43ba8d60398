//! The crate's `Error` type, the conversions into it from the lower crates' errors, and the functions with which other
//! modules make errors.

use std::fmt::Display;
use std::io;

use rnnd_support::Unreadable;
use rnnd_support::{NoThreads, OutOfMemory};

use crate::limits::MAX_LENGTH;
use crate::{ElementType, ErrorKind, KeyKind};

/// A `Result` whose error type defaults to this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The reason why a call was refused or failed. A call that fails leaves the index as it was. Positions of rows and
/// columns count from 0.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A row or query holds NaN or infinity.
    #[error("row {row} has a value that is not finite ({value}) in column {column}")]
    #[non_exhaustive]
    NotFinite {
        /// The row's position in the input, or 0 for a single query.
        row: usize,
        /// The first column whose value is not finite.
        column: usize,
        /// The value in that column.
        value: f32,
    },
    /// The Euclidean length of a row or query is above [`MAX_LENGTH`]. Cosine has no such limit.
    #[error("row {row} is longer than {MAX_LENGTH:e}, so its distances would overflow f32; scale the data down")]
    #[non_exhaustive]
    TooLong {
        /// The row's position in the input, or 0 for a single query.
        row: usize,
    },
    /// Rows or queries do not have the index's dimension.
    #[error("wrong dimension: expected {expected} values in a row, found {found}")]
    #[non_exhaustive]
    Dimension {
        /// The index's dimension.
        expected: usize,
        /// The dimension of the input.
        found: usize,
    },
    /// New rows do not have the index's element type.
    #[error("wrong element type: the index holds {expected} rows, found {found}")]
    #[non_exhaustive]
    ElementType {
        /// The index's element type.
        expected: ElementType,
        /// The element type of the new rows.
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
    /// Number keys were given to an index that has text keys, or the reverse.
    #[error("wrong kind of key: the index has {expected} keys, found {found} ones")]
    #[non_exhaustive]
    KeyKind {
        /// The kind of key that the index has.
        expected: KeyKind,
        /// The kind of key that was given.
        found: KeyKind,
    },
    /// An argument or setting cannot be used, a memory limit is too low, or threads could not be started.
    /// [`Error::kind`] tells which. Display the error to get its message, since the string may start with a tag for the
    /// kind.
    #[error("{}", ErrorKind::of_text(.0).1)]
    Invalid(String),
    /// A `cancel` callback returned true, or the callback that receives the pairs of `Builder::pairs` broke off.
    #[error("cancelled")]
    Cancelled,
    /// An allocation failed.
    #[error("out of memory: could not allocate {bytes} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the allocation, in bytes.
        bytes: usize,
    },
    /// The stored bytes are not a complete and valid index. The string says what is wrong with them.
    #[error("not a sound rnnd index: {0}")]
    Damaged(String),
    /// The index was saved in a format that is newer than this release can read.
    #[error("the index has format version {found}, which is newer than this rnnd's ({supported}); upgrade rnnd")]
    #[non_exhaustive]
    NewerFormat {
        /// The file's format version.
        found: u32,
        /// The newest format version that this release reads.
        supported: u32,
    },
    /// Reading, writing or locking a file or stream failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// Returns the broad category of this error, for a program to match on. It is the way to tell the causes of
    /// [`Error::Invalid`] apart.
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

    /// Adds `first` to the row position that this error names, if it names one. Call it when the failed input was the
    /// part of a larger input that starts at row `first`.
    #[doc(hidden)]
    pub fn offset(mut self, first: usize) -> Self {
        if let Self::NotFinite { row, .. } | Self::TooLong { row } = &mut self {
            *row += first;
        }
        self
    }
}

/// An error of the core crates (`rnnd-distance`, `rnnd-graph` and `rnnd-build`) becomes the variant of the same name.
/// One that has no such variant becomes [`Error::Invalid`], with the same [kind](Error::kind).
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

/// Makes an [`Error::Invalid`] of this `kind`, with `problem` as its message.
pub(crate) fn refusal(kind: ErrorKind, problem: impl Display) -> Error {
    Error::Invalid(kind.labelled(problem))
}

/// Makes the error for arguments or settings that do not go together.
pub(crate) fn invalid(problem: impl Display) -> Error {
    refusal(ErrorKind::Mismatch, problem)
}

/// Makes the error for an argument or a setting that is outside its range.
pub(crate) fn out_of_range(problem: impl Display) -> Error {
    refusal(ErrorKind::OutOfRange, problem)
}

/// Makes the error for a value in a row or a query that cannot be used.
pub(crate) fn bad_value(problem: impl Display) -> Error {
    refusal(ErrorKind::Value, problem)
}

/// Checks a condition on stored bytes: fails with [`Error::Damaged`] and the message `problem` unless `holds` is true.
pub(crate) fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

pub(crate) fn damaged(problem: impl ToString) -> Error {
    Error::Damaged(problem.to_string())
}
