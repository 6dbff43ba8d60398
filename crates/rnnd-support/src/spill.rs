//! Allocates the large arrays that need not stay in memory, because they are written once and then read in order or
//! seldom.
//!
//! A build with a memory limit *spills* such arrays: it gets them from a [`Provider`], which usually maps a file.

use bytemuck::Pod;

use crate::{Buffer, OutOfMemory};

/// A callback that returns a buffer with the given number of zero bytes, at an address that is a multiple of 64.
pub type Provider<'a> = dyn Fn(usize) -> Result<Buffer<u8>, OutOfMemory> + Send + Sync + 'a;

/// Says where spillable arrays are allocated: by the provider if there is one, and otherwise, as by default, in memory.
#[derive(Clone, Copy, Default)]
pub struct Spill<'a>(pub Option<&'a Provider<'a>>);

impl Spill<'_> {
    /// Allocates `len` zeros. Only an array of at least 1 MiB comes from the provider.
    ///
    /// # Errors
    ///
    /// Fails if the allocator or the provider refuses, or if the provider's buffer is not aligned for `T`.
    pub fn zeroed<T: Pod + Send + Sync>(self, len: usize) -> Result<Buffer<T>, OutOfMemory> {
        /// The smallest size in bytes that is worth a file.
        const LEAST: usize = 1 << 20;
        match (self.0, len.saturating_mul(size_of::<T>())) {
            (Some(provide), bytes @ LEAST..) => provide(bytes)?.cast().ok_or(OutOfMemory { bytes }),
            _ => Buffer::zeroed(len),
        }
    }
}
