//! Rows that are owned or shared, and can be lent as a [`Matrix`].

use rayon::prelude::*;
use rnnd_distance::Matrix;
use rnnd_distance::internal::Kind;
use rnnd_support::{Buffer, OutOfMemory, Spill};

/// What a [`Matrix`] borrows, owned or shared.
#[derive(Debug)]
pub struct OwnedMatrix {
    bytes: Buffer<u8>,
    kind: Kind,
    dim: usize,
    len: usize,
}

impl OwnedMatrix {
    /// `None` unless [`Matrix::from_bytes`] takes these.
    pub fn new(bytes: Buffer<u8>, kind: Kind, dim: usize) -> Option<Self> {
        let len = Matrix::from_bytes(&bytes, kind, dim)?.len();
        Some(Self { bytes, kind, dim, len })
    }

    /// `len` rows, which `fill` writes in parallel, given each one's position and bytes.
    pub fn from_fn(
        spill: Spill<'_>,
        kind: Kind,
        dim: usize,
        len: usize,
        fill: impl Fn(usize, &mut [u8]) + Sync,
    ) -> Result<Self, OutOfMemory> {
        let mut bytes = spill.zeroed(len.saturating_mul(dim * kind.size()))?;
        let slots = bytes.as_mut()?.par_chunks_mut(dim * kind.size());
        slots.enumerate().with_min_len(1024).for_each(|(at, slot)| fill(at, slot));
        Ok(Self { bytes, kind, dim, len })
    }

    pub fn into_bytes(self) -> Buffer<u8> {
        self.bytes
    }

    #[inline]
    pub fn view(&self) -> Matrix<'_> {
        Matrix::from_checked_parts(&self.bytes, self.kind, self.dim, self.len)
    }
}
