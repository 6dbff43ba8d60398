//! Finds the leading principal axes of a sample of vectors by subspace iteration, and mixes those axes so that the
//! vectors' *components* along them all have about the same variance. Training turns the axes into a quantizer's
//! projection matrix.

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, copied, random, zeros};

use crate::kernels::shorts::Shorts;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Kind;
use rnnd_distance::internal::sums::floats::{Measure, dot, measure_matrix};
use rnnd_distance::{Isa, Matrix};

/// The number of rows in one parallel task of a matrix product.
const TASK: usize = 64;
/// The number of rows whose dot products the float kernel computes at once.
const TOGETHER: usize = 4;

/// A matrix in 16-bit fixed point, cut into chunks of [`TASK`] rows that can be multiplied in parallel.
#[derive(Default)]
pub(super) struct ChunkedRows(Vec<Shorts>);

impl ChunkedRows {
    /// Converts `floats`, a matrix that is `dim` columns wide.
    pub fn rows(isa: Isa, floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        floats
            .par_chunks(TASK * dim)
            .map(|rows| Shorts::from_floats(isa, rows, dim))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Converts the transpose of `floats`, a matrix that is `dim` columns wide.
    pub fn columns(isa: Isa, floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        let chunk = |first: usize| {
            let columns = transpose(floats, dim, first..dim.min(first + TASK))?;
            Shorts::from_floats(isa, &columns, floats.len() / dim)
        };
        (0..dim).into_par_iter().step_by(TASK).map(chunk).collect::<Result<_, _>>().map(Self)
    }

    /// Returns `self × otherᵀ`: for each row, its dot products with all the rows of `other`.
    pub fn times(&self, isa: Isa, other: &Shorts) -> Result<Vec<f32>, OutOfMemory> {
        let mut out = zeros(self.0.iter().map(Shorts::rows).sum::<usize>() * other.rows())?;
        let tasks = self.0.par_iter().zip(out.par_chunks_mut(TASK * other.rows()));
        tasks.for_each(|(chunk, out)| chunk.times(isa, chunk.rows(), other, out));
        Ok(out)
    }
}

/// Returns the given `columns` of `values`, a matrix that is `width` columns wide, as rows.
pub(super) fn transpose(
    values: &[f32],
    width: usize,
    columns: std::ops::Range<usize>,
) -> Result<Vec<f32>, OutOfMemory> {
    /// The number of rows that are read together, so that each cache line of the output is filled at once.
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

/// An orthonormal basis that subspace iteration moves towards the sample's leading principal axes.
pub(super) struct Subspace {
    /// The axes, as rows of `dim` values.
    pub basis: Vec<f32>,
    dim: usize,
    /// The number of leading axes that are final, and that the iteration leaves alone.
    settled: usize,
}

impl Subspace {
    /// Starts a basis of `components` axes with the `settled` ones. The other axes start as rows of the `sample`, which
    /// already tend to point along the directions of large variance.
    pub fn new(isa: Isa, settled: &[f32], sample: &[f32], dim: usize, components: usize) -> Result<Self, OutOfMemory> {
        let mut start = Self { basis: zeros(components * dim)?, dim, settled: settled.len() / dim };
        start.basis.iter_mut().zip(settled.iter().chain(sample)).for_each(|(slot, value)| *slot = *value);
        start.orthonormalize(isa);
        Ok(start)
    }

    /// Runs one step of the iteration: multiplies the unsettled axes by `XᵀX`, and orthonormalises them. `X` is the
    /// first `used` of `rows`, and `columns` holds `Xᵀ`.
    pub fn improve(
        &mut self,
        isa: Isa,
        rows: &ChunkedRows,
        columns: &ChunkedRows,
        used: usize,
    ) -> Result<(), OutOfMemory> {
        let unsettled = &mut self.basis[self.settled * self.dim..];
        let components = unsettled.len() / self.dim;
        let mut scores = rows.times(isa, &Shorts::from_floats(isa, unsettled, self.dim)?)?;
        scores.truncate(used * components);
        let scores =
            Shorts::from_floats(isa, &transpose(&scores, components, 0..components)?, scores.len() / components)?;
        unsettled.copy_from_slice(&transpose(&columns.times(isa, &scores)?, components, 0..components)?);
        self.orthonormalize(isa);
        Ok(())
    }

    /// Orthonormalises the unsettled axes by Gram-Schmidt. An axis that the earlier ones span, as happens in data of
    /// low rank, is replaced by a random one.
    fn orthonormalize(&mut self, isa: Isa) {
        /// An axis that keeps less than this share of its squared length is only rounding noise, and counts as spanned
        /// by the earlier axes.
        const SPANNED: f32 = 1e-6;
        /// This many axes are finished one by one, and then projected out of all later axes in parallel.
        const PANEL: usize = 16;
        let dim = self.dim;
        let squares = Vec::from_iter(self.basis.chunks_exact(dim).map(|row| dot(isa, row, row)));
        let (settled, unsettled) = self.basis.split_at_mut(self.settled * dim);
        for panel in settled.chunks(PANEL * dim) {
            unsettled.par_chunks_mut(TOGETHER * dim).for_each(|rows| project_out(isa, panel, rows, dim));
        }
        for first in (self.settled..squares.len()).step_by(PANEL) {
            let end = squares.len().min(first + PANEL);
            for (at, &square) in (first..end).zip(&squares[first..]) {
                let (done, row) = self.basis[..(at + 1) * dim].split_at_mut(at * dim);
                let (mut before, mut pending) = (square, &done[first * dim..]);
                for attempt in 0.. {
                    project_out(isa, pending, row, dim);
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
            later.par_chunks_mut(TOGETHER * dim).for_each(|rows| project_out(isa, &done[first * dim..], rows, dim));
        }
    }

    /// Returns the basis rotated within its subspace by a Hadamard matrix, which needs the number of axes to be a power
    /// of two. Every component then has about the same variance, which suits a quantizer that rounds all components
    /// with the same step.
    pub fn balanced(&self, isa: Isa) -> Result<Shorts, OutOfMemory> {
        let mut basis = copied(&self.basis)?;
        hadamard(&mut basis, self.dim);
        let unit_rows = Shorts::from_floats(isa, &basis, self.dim)?.into_values();
        Ok(Shorts::from_unit_rows(unit_rows, self.dim).unwrap_or_default())
    }
}

/// Applies `row -= (row · axis) × axis` to each of up to [`TOGETHER`] `rows`, for each of the orthonormal `axes` in
/// turn.
fn project_out(isa: Isa, axes: &[f32], rows: &mut [f32], dim: usize) {
    let (positions, mut parts) = (&[0, 1, 2, 3][..rows.len() / dim], [0.0; TOGETHER]);
    for axis in axes.chunks_exact(dim) {
        let matrix = Matrix::from_checked_parts(bytemuck::cast_slice(rows), Kind::F32, dim, positions.len());
        measure_matrix(isa, Measure::Dot, axis, (matrix, None), positions, &mut parts);
        dispatch!(isa, |_| {
            for (row, along) in rows.chunks_exact_mut(dim).zip(parts) {
                row.iter_mut().zip(axis).for_each(|(value, axis)| *value -= along * axis);
            }
        });
    }
}

/// Mixes the `rows`, whose number `n` is a power of two, by a Hadamard matrix. This lengthens orthonormal rows by `√n`.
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

/// Applies a random rotation to the `rows` within the subspace that they span. The number of rows must be a multiple of
/// 64.
pub(super) fn rotate(rows: &mut [f32], dim: usize, seed: u64) -> Result<(), OutOfMemory> {
    /// The number of rows that one Hadamard transform mixes.
    const MIXED: usize = 64;
    /// After this many passes, every row has a share of every other.
    const PASSES: u64 = 3;
    let count = rows.len() / dim;
    for pass in 0..PASSES {
        let (seed, before) = (random::mix(seed, pass), copied(rows)?);
        // Rows get random signs, and are dealt round-robin into groups of `MIXED`, so that each group gets an equal
        // share of the axes of large and of small variance.
        for (at, row) in before.chunks_exact(dim).enumerate() {
            let factor = if random::mix(seed, at as u64) & 1 == 0 { 1.0 } else { -1.0 } / (MIXED as f32).sqrt();
            let position = at % (count / MIXED) * MIXED + at / (count / MIXED);
            rows[position * dim..][..dim].iter_mut().zip(row).for_each(|(slot, value)| *slot = value * factor);
        }
        rows.par_chunks_mut(MIXED * dim).for_each(|rows| hadamard(rows, dim));
    }
    Ok(())
}

/// Approximates the `count` leading eigenvectors of `XᵀX`, where `X` is the matrix of `rows` with `dim` columns.
/// Returns them as orthonormal rows.
///
/// # Errors
///
/// Fails if memory runs out.
pub fn leading_axes(isa: Isa, rows: &[f32], dim: usize, count: usize) -> Result<Vec<f32>, OutOfMemory> {
    /// This many steps separate the few dominant axes from the rest, which is all that the caller needs.
    const ITERATIONS: usize = 6;
    let (chunks, columns) = (ChunkedRows::rows(isa, rows, dim)?, ChunkedRows::columns(isa, rows, dim)?);
    let mut subspace = Subspace::new(isa, &[], rows, dim, count)?;
    (0..ITERATIONS).try_for_each(|_| subspace.improve(isa, &chunks, &columns, rows.len() / dim))?;
    // A second pass of Gram-Schmidt removes the rounding errors of the first.
    subspace.orthonormalize(isa);
    Ok(subspace.basis)
}
