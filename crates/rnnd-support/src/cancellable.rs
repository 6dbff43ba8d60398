//! A writer that can be cancelled, so that saving a large index can be stopped part of the way through.

use std::io::{self, Write};

/// Wraps a writer, and fails each write with an I/O error while the `cancel` callback returns true.
pub struct Cancellable<W, F> {
    to: W,
    cancel: F,
}

impl<W: Write, F: Fn() -> bool> Cancellable<W, F> {
    /// Wraps the writer `to`. `cancel` is called before each write.
    pub fn new(to: W, cancel: F) -> Self {
        Self { to, cancel }
    }
}

impl<W: Write, F: Fn() -> bool> Write for Cancellable<W, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        /// The most bytes that one call writes, so that `cancel` is checked regularly even within one huge `write_all`.
        const PIECE: usize = 16 << 20;
        if (self.cancel)() {
            Err(io::Error::other("interrupted"))
        } else {
            self.to.write(&bytes[..bytes.len().min(PIECE)])
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}
