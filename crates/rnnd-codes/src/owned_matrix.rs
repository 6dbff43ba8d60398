//! Rows that are owned or shared, and can be lent as a [`Matrix`].

use std::ops::Range;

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
        let fill_run = |run: Range<usize>, bytes: &mut [u8]| {
            run.zip(bytes.chunks_exact_mut(dim * kind.size())).for_each(|(at, bytes)| fill(at, bytes))
        };
        Self::from_runs(spill, kind, dim, len, fill_run)
    }

    /// `len` rows, which `fill` writes in parallel, given the positions and the bytes of a run of them.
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

    pub fn into_bytes(self) -> Buffer<u8> {
        self.bytes
    }

    #[inline]
    pub fn view(&self) -> Matrix<'_> {
        Matrix::from_checked_parts(&self.bytes, self.kind, self.dim, self.len)
    }
}
