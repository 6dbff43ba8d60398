//! A writer that can be told to stop.

use std::io::{self, Write};

/// Fails its next write once `cancel` says so.
pub struct Cancellable<W, F> {
    to: W,
    cancel: F,
}

impl<W: Write, F: Fn() -> bool> Cancellable<W, F> {
    pub fn new(to: W, cancel: F) -> Self {
        Self { to, cancel }
    }
}

impl<W: Write, F: Fn() -> bool> Write for Cancellable<W, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        /// Bytes written between questions.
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
