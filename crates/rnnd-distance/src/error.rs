//! What can go wrong in the core crates.

use std::fmt;

use rnnd_support::{NoThreads, OutOfMemory, Unreadable};

use crate::MAX_LENGTH;

/// A result whose error is the core crates'.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to `rnnd-distance`, `rnnd-graph` or `rnnd-build` was refused or failed. Rows count from 0.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// A row or query holds NaN or infinity.
    NotFinite {
        /// Its position in the input; 0 for a single query.
        row: usize,
        /// The first such column.
        column: usize,
        /// What stands there.
        value: f32,
    },
    /// A row or query is longer than [`MAX_LENGTH`].
    TooLong {
        /// Its position in the input; 0 for a single query.
        row: usize,
    },
    /// Rows or queries differ in dimension.
    Dimension {
        /// The rows'.
        expected: usize,
        /// The input's.
        found: usize,
    },
    /// An impossible argument or setting, or a graph that breaks an invariant, described. [`Error::kind`] tells which.
    Invalid(String),
    /// The caller's `cancel` said so.
    Cancelled,
    /// An allocation failed.
    OutOfMemory {
        /// The size of the request.
        bytes: usize,
    },
    /// Stored bytes are not a whole graph, for the reason given.
    Damaged(String),
    /// The graph was stored in a newer format.
    NewerFormat {
        /// The bytes' version.
        found: u32,
        /// The newest that this release reads.
        supported: u32,
    },
    /// A build would hold more than it was allowed.
    MemoryLimit {
        /// In bytes.
        needed: u64,
        /// In bytes.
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

/// Whose fault an [`Error`] is, for a host to match on.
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
    /// A row or query holds a value that cannot be measured.
    Value,
    /// An argument or setting is outside its range.
    OutOfRange,
    /// Things that must go together do not: sizes, metrics, or a filter or codec and a graph.
    Mismatch,
    /// Edges or stored bytes are not those of a sound graph.
    Unsound,
    /// Stored bytes are from a newer release.
    NewerFormat,
    /// The caller's `cancel` said so.
    Cancelled,
    /// The allocator refused, or a limit would be passed.
    Memory,
    /// The system would not start a thread.
    Threads,
    /// An [`Error::Invalid`] that was made elsewhere.
    Other,
    /// A key is repeated, or no row has it. Only the `rnnd` crate has keys of that kind.
    Key,
    /// The system refused to read or write. Only the `rnnd` crate opens files.
    Io,
}

impl ErrorKind {
    /// Released programs make and match [`Error::Invalid`] with its one field, so that variant cannot gain another. Its text
    /// therefore starts with one of these labels, which is not displayed.
    const LABELS: [(Self, &str); 6] = [
        (Self::Value, "bad value: "),
        (Self::Memory, "memory limit: "),
        (Self::OutOfRange, "out of range: "),
        (Self::Mismatch, "mismatch: "),
        (Self::Unsound, "unsound graph: "),
        (Self::Threads, "no threads: "),
    ];

    #[doc(hidden)]
    #[cold]
    pub fn invalid(self, problem: impl fmt::Display) -> Error {
        Error::Invalid(self.labelled(problem))
    }

    /// The field of an `Invalid` error of this kind.
    #[doc(hidden)]
    pub fn labelled(self, problem: impl fmt::Display) -> String {
        let label = Self::LABELS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, label)| label);
        format!("{label}{problem}")
    }

    /// The kind and the message in the field of an `Invalid` error.
    #[doc(hidden)]
    pub fn of_text(text: &str) -> (Self, &str) {
        let mut labelled = Self::LABELS.iter().filter_map(|&(kind, label)| Some((kind, text.strip_prefix(label)?)));
        labelled.next().unwrap_or((Self::Other, text))
    }
}

impl Error {
    /// Its kind.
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

/// Refuses a parameter outside `1..=most`.
#[inline]
pub fn in_range(name: &str, value: usize, most: usize) -> Result<usize> {
    if (1..=most).contains(&value) {
        return Ok(value);
    }
    Err(ErrorKind::OutOfRange.invalid(format!("{name} must be from 1 to {most}, but is {value}")))
}

/// Refuses a dimension other than `expected`.
#[inline]
pub fn same_dim(expected: usize, found: usize) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::Dimension { expected, found }) }
}
