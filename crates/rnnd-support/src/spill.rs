//! Where arrays go that are written once and then read in order or seldom, and so need not stay in memory.

use bytemuck::Pod;

use crate::{Buffer, OutOfMemory};

/// Hands out this many zeros, aligned to a page.
pub type Provider<'a> = dyn Fn(usize) -> Result<Buffer<u8>, OutOfMemory> + Send + Sync + 'a;

/// By default, memory.
#[derive(Clone, Copy, Default)]
pub struct Spill<'a>(pub Option<&'a Provider<'a>>);

impl Spill<'_> {
    /// `len` zeros.
    pub fn zeroed<T: Pod + Send + Sync>(self, len: usize) -> Result<Buffer<T>, OutOfMemory> {
        /// Smaller arrays are not worth a file.
        const LEAST: usize = 1 << 20;
        match (self.0, len.saturating_mul(size_of::<T>())) {
            (Some(provide), bytes @ LEAST..) => provide(bytes)?.cast().ok_or(OutOfMemory { bytes }),
            _ => Buffer::zeroed(len),
        }
    }
}
