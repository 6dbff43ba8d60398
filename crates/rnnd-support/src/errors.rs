//! What this crate's functions fail with. `rnnd-distance` turns each into its own public error.

use std::{fmt, io};

/// More threads than any machine has cores, and few enough that the system will start them.
pub(crate) const MAX_THREADS: usize = 4096;

/// The allocator refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory {
    /// The size of the request.
    pub bytes: usize,
}

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "out of memory: could not allocate {} bytes", self.bytes)
    }
}

impl std::error::Error for OutOfMemory {}

/// Why there is no thread pool.
#[derive(Clone, Debug)]
pub enum NoThreads {
    Count(usize),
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

/// Why stored bytes were refused.
#[derive(Debug)]
pub enum Unreadable {
    Damaged(String),
    Newer { found: u32, supported: u32 },
    Io(io::Error),
    OutOfMemory(OutOfMemory),
}

impl From<OutOfMemory> for Unreadable {
    fn from(refusal: OutOfMemory) -> Self {
        Self::OutOfMemory(refusal)
    }
}
