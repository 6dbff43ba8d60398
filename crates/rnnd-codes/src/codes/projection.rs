//! The leading principal subspace of a sample, by subspace iteration.

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, copied, random, zeros};

use crate::kernels::shorts::Shorts;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Kind;
use rnnd_distance::internal::sums::floats::{Measure, dot, measure_matrix};
use rnnd_distance::{Isa, Matrix};

/// Rows in a parallel task of a product.
const TASK: usize = 64;
/// Rows whose dot products a kernel takes at once.
const TOGETHER: usize = 4;

/// Rows in fixed point, in pieces that can be multiplied in parallel.
#[derive(Default)]
pub(super) struct Pieces(Vec<Shorts>);

impl Pieces {
    /// The rows of `floats`.
    pub fn rows(isa: Isa, floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        floats
            .par_chunks(TASK * dim)
            .map(|rows| Shorts::from_floats(isa, rows, dim))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// The columns of `floats`.
    pub fn columns(isa: Isa, floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        let piece = |first: usize| {
            let columns = transpose(floats, dim, first..dim.min(first + TASK))?;
            Shorts::from_floats(isa, &columns, floats.len() / dim)
        };
        (0..dim).into_par_iter().step_by(TASK).map(piece).collect::<Result<_, _>>().map(Self)
    }

    /// Each row's dot products with all of `other`'s.
    pub fn times(&self, isa: Isa, other: &Shorts) -> Result<Vec<f32>, OutOfMemory> {
        let mut out = zeros(self.0.iter().map(Shorts::rows).sum::<usize>() * other.rows())?;
        let tasks = self.0.par_iter().zip(out.par_chunks_mut(TASK * other.rows()));
        tasks.for_each(|(piece, out)| piece.times(isa, piece.rows(), other, out));
        Ok(out)
    }
}

/// The given columns of a matrix `width` wide, as rows.
pub(super) fn transpose(
    values: &[f32],
    width: usize,
    columns: std::ops::Range<usize>,
) -> Result<Vec<f32>, OutOfMemory> {
    /// Rows read together, so that each written cache line is filled at once.
    const BAND: usize = 16;
    let height = values.len() / width;
    let mut out = zeros(columns.len() * height)?;
    for (band, rows) in values.chunks(BAND * width).enumerate() {
        for (at, column) in columns.clone().enumerate() {
            for (slot, row) in out[at * height + band * BAND..].iter_mut().zip(rows.chunks_exact(width)) {
                *slot = row[column];
            }
        }
    }
    Ok(out)
}

/// An orthonormal basis on its way to the sample's leading subspace.
pub(super) struct Subspace {
    /// `components` rows of `dim` values.
    pub basis: Vec<f32>,
    dim: usize,
    /// The leading rows that are final.
    settled: usize,
}

impl Subspace {
    /// Starts from some `settled` axes, and then from some of the sample's own rows, which already lean the right way.
    pub fn new(isa: Isa, settled: &[f32], sample: &[f32], dim: usize, components: usize) -> Result<Self, OutOfMemory> {
        let mut start = Self { basis: zeros(components * dim)?, dim, settled: settled.len() / dim };
        start.basis.iter_mut().zip(settled.iter().chain(sample)).for_each(|(slot, value)| *slot = *value);
        start.orthonormalize(isa);
        Ok(start)
    }

    /// One step of the iteration: multiplies the basis by the covariance of the first `used` of `rows`,
    /// whose `columns` are given too.
    pub fn improve(&mut self, isa: Isa, rows: &Pieces, columns: &Pieces, used: usize) -> Result<(), OutOfMemory> {
        let open = &mut self.basis[self.settled * self.dim..];
        let components = open.len() / self.dim;
        let mut scores = rows.times(isa, &Shorts::from_floats(isa, open, self.dim)?)?;
        scores.truncate(used * components);
        let scores =
            Shorts::from_floats(isa, &transpose(&scores, components, 0..components)?, scores.len() / components)?;
        open.copy_from_slice(&transpose(&columns.times(isa, &scores)?, components, 0..components)?);
        self.orthonormalize(isa);
        Ok(())
    }

    /// Gram-Schmidt. A row that the earlier ones span, as in data of low rank, is replaced by a random one.
    fn orthonormalize(&mut self, isa: Isa) {
        /// A row that keeps less of its square than this is rounding noise.
        const SPANNED: f32 = 1e-6;
        /// Rows that are finished one by one, and then taken out of all later ones in parallel.
        const PANEL: usize = 16;
        let dim = self.dim;
        let squares = Vec::from_iter(self.basis.chunks_exact(dim).map(|row| dot(isa, row, row)));
        let (settled, open) = self.basis.split_at_mut(self.settled * dim);
        for panel in settled.chunks(PANEL * dim) {
            open.par_chunks_mut(TOGETHER * dim).for_each(|rows| take_out(isa, panel, rows, dim));
        }
        for first in (self.settled..squares.len()).step_by(PANEL) {
            let end = squares.len().min(first + PANEL);
            for (at, &square) in (first..end).zip(&squares[first..]) {
                let (done, row) = self.basis[..(at + 1) * dim].split_at_mut(at * dim);
                let (mut before, mut pending) = (square, &done[first * dim..]);
                for attempt in 0.. {
                    take_out(isa, pending, row, dim);
                    let after = dot(isa, row, row);
                    if after.is_normal() && after > SPANNED * before {
                        let scale = 1.0 / after.sqrt();
                        row.iter_mut().for_each(|value| *value *= scale);
                        break;
                    }
                    let seed = random::mix(at as u64, attempt);
                    row.iter_mut().zip(0..).for_each(|(value, column)| *value = random::normal(seed, column));
                    (before, pending) = (dot(isa, row, row), &*done);
                }
            }
            let (done, later) = self.basis.split_at_mut(end * dim);
            later.par_chunks_mut(TOGETHER * dim).for_each(|rows| take_out(isa, &done[first * dim..], rows, dim));
        }
    }

    /// The basis, turned within its subspace by a Hadamard matrix (so it has a power of two of rows). Every
    /// component then has about the same spread, which suits one shared step.
    pub fn balanced(&self, isa: Isa) -> Result<Shorts, OutOfMemory> {
        let mut basis = copied(&self.basis)?;
        hadamard(&mut basis, self.dim);
        let unit_rows = Shorts::from_floats(isa, &basis, self.dim)?.into_values();
        Ok(Shorts::from_unit_rows(unit_rows, self.dim).unwrap_or_default())
    }
}

/// Takes from each of up to [`TOGETHER`] `rows` its part along each of the orthonormal `axes` in turn.
fn take_out(isa: Isa, axes: &[f32], rows: &mut [f32], dim: usize) {
    let (places, mut parts) = (&[0, 1, 2, 3][..rows.len() / dim], [0.0; TOGETHER]);
    for axis in axes.chunks_exact(dim) {
        let matrix = Matrix::from_checked_parts(bytemuck::cast_slice(rows), Kind::F32, dim, places.len());
        measure_matrix(isa, Measure::Dot, axis, (matrix, None), places, &mut parts);
        dispatch!(isa, |_| {
            for (row, along) in rows.chunks_exact_mut(dim).zip(parts) {
                row.iter_mut().zip(axis).for_each(|(value, axis)| *value -= along * axis);
            }
        });
    }
}

/// Multiplies a power of two of rows by a Hadamard matrix, which lengthens them by the root of their number.
fn hadamard(rows: &mut [f32], dim: usize) {
    let mut half = dim;
    while half < rows.len() {
        for pair in rows.chunks_exact_mut(2 * half) {
            let (low, high) = pair.split_at_mut(half);
            low.iter_mut().zip(high).for_each(|(a, b)| (*a, *b) = (*a + *b, *a - *b));
        }
        half *= 2;
    }
}

/// Turns a multiple of 64 rows at random within their span.
pub(super) fn rotate(rows: &mut [f32], dim: usize, seed: u64) -> Result<(), OutOfMemory> {
    /// Rows mixed at a time, and the passes after which every row has a share of every other.
    const MIXED: usize = 64;
    const PASSES: u64 = 3;
    let count = rows.len() / dim;
    for pass in 0..PASSES {
        let (seed, before) = (random::mix(seed, pass), copied(rows)?);
        // Dealt out in turn, so that each 64 get equal shares of the large and the small components.
        for (at, row) in before.chunks_exact(dim).enumerate() {
            let factor = if random::mix(seed, at as u64) & 1 == 0 { 1.0 } else { -1.0 } / (MIXED as f32).sqrt();
            let place = at % (count / MIXED) * MIXED + at / (count / MIXED);
            rows[place * dim..][..dim].iter_mut().zip(row).for_each(|(slot, value)| *slot = value * factor);
        }
        rows.par_chunks_mut(MIXED * dim).for_each(|rows| hadamard(rows, dim));
    }
    Ok(())
}

/// About the `count` leading eigenvectors of the second moment of `rows`, as orthonormal rows.
pub fn leading_axes(isa: Isa, rows: &[f32], dim: usize, count: usize) -> Result<Vec<f32>, OutOfMemory> {
    /// Enough to part the few large axes from the rest, which is all that their use needs.
    const ITERATIONS: usize = 6;
    let (pieces, columns) = (Pieces::rows(isa, rows, dim)?, Pieces::columns(isa, rows, dim)?);
    let mut subspace = Subspace::new(isa, &[], rows, dim, count)?;
    (0..ITERATIONS).try_for_each(|_| subspace.improve(isa, &pieces, &columns, rows.len() / dim))?;
    // A second pass removes what rounding left of the first.
    subspace.orthonormalize(isa);
    Ok(subspace.basis)
}
