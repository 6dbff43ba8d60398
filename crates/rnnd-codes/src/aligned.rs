//! Scratch memory that is aligned to a cache line, so that a SIMD load at a multiple of the register size does not
//! straddle two lines.

use std::ops::{Deref, DerefMut};

use aligned_vec::{AVec, ConstAlign};
use bytemuck::Pod;
use rnnd_support::{LINE, OutOfMemory};

/// A growable array that starts on a cache line, and returns an error instead of aborting when memory runs out.
#[derive(Debug)]
pub struct Aligned<T>(AVec<T, ConstAlign<LINE>>);

impl<T: Pod> Aligned<T> {
    /// Resizes the array to `len` values and returns them. Existing values are kept, and added ones are zero.
    #[inline]
    pub fn resize(&mut self, len: usize) -> Result<&mut [T], OutOfMemory> {
        if len != self.len() {
            let refused = |_| OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) };
            self.0.try_reserve(len.saturating_sub(self.len())).map_err(refused)?;
            self.0.resize(len, T::zeroed());
        }
        Ok(self)
    }
}

impl<T> Default for Aligned<T> {
    fn default() -> Self {
        Self(AVec::new(LINE))
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Aligned<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}
