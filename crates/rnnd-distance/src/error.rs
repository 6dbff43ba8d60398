//! The error type that `rnnd-distance`, `rnnd-graph` and `rnnd-build` share, and two common checks of arguments.

use std::fmt;

use rnnd_support::{NoThreads, OutOfMemory, Unreadable};

use crate::MAX_LENGTH;

/// A `Result` whose error type is [`Error`] by default.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to `rnnd-distance`, `rnnd-graph` or `rnnd-build` failed. Rows and columns count from 0.
///
/// To handle errors by category, match on [`Error::kind`]. The `rnnd` crate has its own `rnnd::Error`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// A row or query holds NaN or infinity.
    NotFinite {
        /// The position of the row or query in the input, which is 0 for a single query.
        row: usize,
        /// The first column whose value is not finite.
        column: usize,
        /// The value in that column.
        value: f32,
    },
    /// The Euclidean norm of a row or query is over [`MAX_LENGTH`].
    TooLong {
        /// The position of the row or query in the input, which is 0 for a single query.
        row: usize,
    },
    /// A row or query has the wrong number of values.
    Dimension {
        /// The dimension that was required.
        expected: usize,
        /// The dimension of the row or query that was given.
        found: usize,
    },
    /// An argument or setting is invalid, or a graph breaks an invariant. The text describes the problem, and
    /// [`Error::kind`] gives its category. Display the error rather than the text, which starts with an internal label.
    Invalid(String),
    /// The caller's `cancel` callback asked for the work to stop.
    Cancelled,
    /// An allocation failed, or `rnnd_build::Builder::pairs` found or predicted more pairs than `most_pairs` allows.
    OutOfMemory {
        /// The size of the allocation, or of those pairs, in bytes.
        bytes: usize,
    },
    /// Stored bytes do not hold a complete and valid graph. The text gives the reason.
    Damaged(String),
    /// The graph was stored in a format that is newer than this release can read.
    NewerFormat {
        /// The format version of the stored bytes.
        found: u32,
        /// The newest format version that this release reads.
        supported: u32,
    },
    /// A build would need more memory than the limit that it was given.
    MemoryLimit {
        /// The least memory that the build needs, in bytes.
        needed: u64,
        /// The limit, in bytes.
        limit: u64,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFinite { row, column, value } => {
                write!(f, "row {row} has a value that is not finite ({value}) in column {column}")
            }
            Self::TooLong { row } => write!(
                f,
                "row {row} is longer than {MAX_LENGTH:e}, so its distances would overflow f32; scale the data down"
            ),
            Self::Dimension { expected, found } => {
                write!(f, "wrong dimension: expected {expected} values in a row, found {found}")
            }
            Self::Invalid(text) => f.write_str(ErrorKind::of_text(text).1),
            Self::Cancelled => f.write_str("cancelled"),
            &Self::OutOfMemory { bytes } => OutOfMemory { bytes }.fmt(f),
            Self::Damaged(problem) => write!(f, "not a sound rnnd graph: {problem}"),
            Self::NewerFormat { found, supported } => write!(
                f,
                "the graph has format version {found}, which is newer than this rnnd's ({supported}); upgrade rnnd"
            ),
            Self::MemoryLimit { needed, limit } => {
                write!(f, "the build needs at least {needed} bytes of memory, and may have {limit}")
            }
        }
    }
}

impl std::error::Error for Error {}

/// The category of an [`Error`], for callers that handle errors by cause. The `rnnd` crate's errors use it too.
///
/// ```
/// use rnnd_distance::{ErrorKind, Matrix};
///
/// assert_eq!(Matrix::new(&[1u8, 2, 3], 0).unwrap_err().kind(), ErrorKind::OutOfRange);
/// assert_eq!(Matrix::new(&[1u8, 2, 3], 2).unwrap_err().kind(), ErrorKind::Mismatch);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A row or query cannot be measured, as when it holds NaN or its Euclidean norm is over [`MAX_LENGTH`].
    Value,
    /// An argument or setting is outside its range.
    OutOfRange,
    /// Arguments do not fit each other, as when their sizes or metrics differ, or a search filter was made for another
    /// graph. A row or query whose values are not bytes, under Hamming or Jaccard, also gives this kind.
    Mismatch,
    /// The given edges or stored bytes do not form a valid graph.
    Unsound,
    /// Stored bytes are from a newer release.
    NewerFormat,
    /// The caller's `cancel` callback asked for the work to stop.
    Cancelled,
    /// An allocation failed, or the work would exceed a memory limit.
    Memory,
    /// The system would not start a thread.
    Threads,
    /// An [`Error::Invalid`] has no category, as when code outside rnnd constructed it.
    Other,
    /// A key, by which the user identifies a row, is repeated, or no row has the given key. Only the `rnnd` crate
    /// reports this kind.
    Key,
    /// Reading or writing failed. The `rnnd` crate reports this kind; [`Error::kind`] never returns it.
    Io,
}

impl ErrorKind {
    /// The prefixes that record the kind in the text of an [`Error::Invalid`]. `Display` leaves the prefix out.
    ///
    /// The kind cannot be a second field of that variant, because existing programs construct and match it with one
    /// field.
    const LABELS: [(Self, &str); 6] = [
        (Self::Value, "bad value: "),
        (Self::Memory, "memory limit: "),
        (Self::OutOfRange, "out of range: "),
        (Self::Mismatch, "mismatch: "),
        (Self::Unsound, "unsound graph: "),
        (Self::Threads, "no threads: "),
    ];

    /// Makes an [`Error::Invalid`] of this kind, with `problem` as its message. If this kind has no prefix in
    /// `LABELS`, the error's kind is `Other` instead.
    #[doc(hidden)]
    #[cold]
    pub fn invalid(self, problem: impl fmt::Display) -> Error {
        Error::Invalid(self.labelled(problem))
    }

    /// Returns the text for an `Invalid` error of this kind: the kind's label, if it has one, and then `problem`.
    #[doc(hidden)]
    pub fn labelled(self, problem: impl fmt::Display) -> String {
        let label = Self::LABELS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, label)| label);
        format!("{label}{problem}")
    }

    /// Splits the text of an `Invalid` error into its kind and its message. Text without a label has the kind `Other`.
    #[doc(hidden)]
    pub fn of_text(text: &str) -> (Self, &str) {
        let mut labelled = Self::LABELS.iter().filter_map(|&(kind, label)| Some((kind, text.strip_prefix(label)?)));
        labelled.next().unwrap_or((Self::Other, text))
    }
}

impl Error {
    /// The category of this error.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::NotFinite { .. } | Self::TooLong { .. } => ErrorKind::Value,
            Self::Dimension { .. } => ErrorKind::Mismatch,
            Self::Invalid(text) => ErrorKind::of_text(text).0,
            Self::Cancelled => ErrorKind::Cancelled,
            Self::OutOfMemory { .. } | Self::MemoryLimit { .. } => ErrorKind::Memory,
            Self::Damaged(_) => ErrorKind::Unsound,
            Self::NewerFormat { .. } => ErrorKind::NewerFormat,
        }
    }
}

#[doc(hidden)]
impl From<NoThreads> for Error {
    fn from(error: NoThreads) -> Self {
        if matches!(error, NoThreads::Count(_)) { ErrorKind::OutOfRange } else { ErrorKind::Threads }.invalid(error)
    }
}

#[doc(hidden)]
impl From<Unreadable> for Error {
    fn from(error: Unreadable) -> Self {
        match error {
            Unreadable::Damaged(problem) => Self::Damaged(problem),
            Unreadable::Newer { found, supported } => Self::NewerFormat { found, supported },
            Unreadable::Io(error) => Self::Damaged(error.to_string()),
            Unreadable::OutOfMemory(refusal) => refusal.into(),
        }
    }
}

#[doc(hidden)]
impl From<OutOfMemory> for Error {
    fn from(OutOfMemory { bytes }: OutOfMemory) -> Self {
        Self::OutOfMemory { bytes }
    }
}

/// Returns `value` if it is in `1..=most`.
///
/// # Errors
///
/// Fails with [`ErrorKind::OutOfRange`] for any other value. The message calls the parameter `name`.
#[inline]
pub fn in_range(name: &str, value: usize, most: usize) -> Result<usize> {
    if (1..=most).contains(&value) {
        return Ok(value);
    }
    Err(ErrorKind::OutOfRange.invalid(format!("{name} must be from 1 to {most}, but is {value}")))
}

/// Checks that a row or query has the `expected` dimension.
///
/// # Errors
///
/// Fails with [`Error::Dimension`] if `found` differs from `expected`.
#[inline]
pub fn same_dim(expected: usize, found: usize) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::Dimension { expected, found }) }
}
