//! The errors of this crate's functions. The crates that call those functions convert these to their own public error
//! types.

use std::{fmt, io};

/// The largest thread count that is accepted. It is more than any machine has cores, and few enough that a system can
/// usually start them.
pub(crate) const MAX_THREADS: usize = 4096;

/// The error for an allocation that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory {
    /// The size of the failed request, in bytes.
    pub bytes: usize,
}

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "out of memory: could not allocate {} bytes", self.bytes)
    }
}

impl std::error::Error for OutOfMemory {}

/// Why a thread pool could not be provided.
#[derive(Clone, Debug)]
pub enum NoThreads {
    /// This number of threads was asked for, which is zero or too large.
    Count(usize),
    /// The system would not start a thread, for this reason.
    Refused(String),
}

impl fmt::Display for NoThreads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => write!(f, "the number of threads must be from 1 to {MAX_THREADS}, but is {count}"),
            Self::Refused(reason) => write!(f, "could not start a thread: {reason}"),
        }
    }
}

impl std::error::Error for NoThreads {}

/// Why a stored graph or an index file could not be read.
#[derive(Debug)]
pub enum Unreadable {
    /// The bytes are cut off, corrupt or of another format, as the text describes.
    Damaged(String),
    /// The bytes have a newer format version than this release reads.
    Newer {
        /// The format version of the bytes.
        found: u32,
        /// The newest format version that this release reads.
        supported: u32,
    },
    /// The reader failed.
    Io(io::Error),
    /// There was no memory for the contents.
    OutOfMemory(OutOfMemory),
}

impl From<OutOfMemory> for Unreadable {
    fn from(refusal: OutOfMemory) -> Self {
        Self::OutOfMemory(refusal)
    }
}
