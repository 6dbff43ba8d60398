//! A matrix of vectors that holds its own memory, for stored rows and for copies of rows. Code that reads the rows
//! borrows them as a [`Matrix`].

use std::ops::Range;

use rayon::prelude::*;
use rnnd_distance::Matrix;
use rnnd_distance::internal::Kind;
use rnnd_support::{Buffer, OutOfMemory, Spill};

/// The owning counterpart of [`Matrix`]: rows that lie back to back in a [`Buffer`], which may be owned or shared.
#[derive(Debug)]
pub struct OwnedMatrix {
    bytes: Buffer<u8>,
    kind: Kind,
    dim: usize,
    len: usize,
}

impl OwnedMatrix {
    /// Wraps `bytes` as rows of `dim` values of the type `kind`. Returns `None` unless the bytes are aligned for that
    /// type and make whole rows.
    pub fn new(bytes: Buffer<u8>, kind: Kind, dim: usize) -> Option<Self> {
        let len = Matrix::from_bytes(&bytes, kind, dim)?.len();
        Some(Self { bytes, kind, dim, len })
    }

    /// Makes `len` rows by calling `fill(row number, the row's bytes)` for each, in parallel. `spill` provides the
    /// memory, which may be backed by a file.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn from_fn(
        spill: Spill<'_>,
        kind: Kind,
        dim: usize,
        len: usize,
        fill: impl Fn(usize, &mut [u8]) + Sync,
    ) -> Result<Self, OutOfMemory> {
        let fill_run = |run: Range<usize>, bytes: &mut [u8]| {
            run.zip(bytes.chunks_exact_mut(dim * kind.size())).for_each(|(at, bytes)| fill(at, bytes))
        };
        Self::from_runs(spill, kind, dim, len, fill_run)
    }

    /// Like [`Self::from_fn`], but each call of `fill` writes a run of consecutive rows, given the range of their
    /// numbers and their bytes.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn from_runs(
        spill: Spill<'_>,
        kind: Kind,
        dim: usize,
        len: usize,
        fill: impl Fn(Range<usize>, &mut [u8]) + Sync,
    ) -> Result<Self, OutOfMemory> {
        const RUN: usize = 1024;
        let mut bytes = spill.zeroed(len.saturating_mul(dim * kind.size()))?;
        let runs = bytes.as_mut()?.par_chunks_mut(RUN * dim * kind.size()).enumerate();
        runs.for_each(|(run, bytes)| fill(run * RUN..len.min((run + 1) * RUN), bytes));
        Ok(Self { bytes, kind, dim, len })
    }

    /// Returns the buffer that holds the rows.
    pub fn into_bytes(self) -> Buffer<u8> {
        self.bytes
    }

    /// Borrows the rows as a [`Matrix`].
    #[inline]
    pub fn view(&self) -> Matrix<'_> {
        Matrix::from_checked_parts(&self.bytes, self.kind, self.dim, self.len)
    }
}
