//! Reads rows as points, and measures them in full precision.
//!
//! A *row* is a vector as the user gave it. Its *point* is that row as `f32`, times a scale of its own if there are
//! scales, such as `1 / norm` under cosine. The scales let a graph for cosine or inner product be built on Euclidean
//! distances between points.
//!
//! Rows are *in memory* if they are a *plain matrix* of values, or *compact records* of about one byte a value. Any
//! other rows are fetched from their *source*, a `RowSource` that the calling program supplies.

use rnnd_distance::internal::sums::floats::{Measure, PREFETCHED_BY_CALLER, measure_matrix};
use rnnd_distance::internal::sums::precise;
use rnnd_distance::internal::{Kind, SMALLEST_TRUSTED, fits_f32, rescale};
use rnnd_distance::{Isa, Matrix};
use rnnd_support::{LINE, prefetch, prefetch_line, prefetch_to_l2};

use crate::access::{BATCH, RowAccess};

/// A view of rows as points, where `point = row × scales[row]`.
#[derive(Clone, Copy, Debug)]
pub struct Points<'a> {
    /// The instruction set whose kernels are used.
    pub isa: Isa,
    /// The unscaled rows.
    pub rows: RowAccess<'a>,
    /// Each row's scale, or `None` if rows are not scaled. Scales are `f64` so that any finite row can be normalised.
    pub scales: Option<&'a [f64]>,
}

impl<'a> Points<'a> {
    /// Views the rows of `matrix` as points, without scaling them.
    #[inline]
    pub fn of(isa: Isa, matrix: Matrix<'a>) -> Self {
        Self { isa, rows: matrix.into(), scales: None }
    }

    /// The number of values in a point.
    pub fn dim(&self) -> usize {
        self.rows.dim()
    }

    /// Returns the point of `row`. An unscaled `f32` row of a plain matrix is borrowed in place, and any other is
    /// written to `scratch`.
    #[inline]
    pub fn get<'b>(&self, row: u32, scratch: &'b mut Vec<f32>) -> &'b [f32]
    where
        'a: 'b,
    {
        if let Some(matrix) = self.rows.in_place().filter(|matrix| self.scales.is_none() && matrix.kind() == Kind::F32)
        {
            return bytemuck::cast_slice(matrix.row_bytes(row as usize));
        }
        scratch.resize(self.dim(), 0.0);
        self.rows.widen(self.isa, row, scratch);
        if let Some(scales) = self.scales {
            rescale(self.isa, scratch, scales[row as usize]);
        }
        scratch
    }

    /// Calls `each(position in rows, point)` for each of `rows`, in any order. Rows that are not in memory are fetched
    /// in batches.
    #[inline]
    pub fn for_each(&self, rows: &[u32], scratch: &mut Vec<f32>, mut each: impl FnMut(usize, &[f32])) {
        if self.rows.bytes().is_some() {
            return rows.iter().enumerate().for_each(|(at, &row)| each(at, self.get(row, scratch)));
        }
        self.rows.read(rows, &mut |at, one| each(at, self.single_point(rows[at], one).get(0, scratch)));
    }

    /// Like [`Self::for_each`], but in the order of `rows`, for a caller whose result depends on the order. Rows in
    /// memory are prefetched.
    #[inline(always)]
    pub fn for_each_in_order(&self, rows: &[u32], scratch: &mut Vec<f32>, mut each: impl FnMut(usize, &[f32])) {
        /// How many rows ahead to prefetch.
        const AHEAD: usize = 4;
        if self.rows.is_in_memory() {
            for (at, &row) in rows.iter().enumerate() {
                self.prefetch(*rows.get(at + AHEAD).unwrap_or(&row));
                each(at, self.get(row, scratch));
            }
            return;
        }
        for (first, rows) in (0..).step_by(BATCH).zip(rows.chunks(BATCH)) {
            scratch.resize(rows.len() * self.dim(), 0.0);
            self.copy_all(rows, scratch);
            for (at, point) in (first..).zip(scratch.chunks_exact(self.dim())) {
                each(at, point);
            }
        }
    }

    /// Writes the points of `rows` to `out`, back to back. Rows that are not in memory are fetched in batches.
    pub fn copy_all(&self, rows: &[u32], out: &mut [f32]) {
        self.rows.widen_all(self.isa, rows, out);
        if let Some(scales) = self.scales {
            let points = rows.iter().zip(out.chunks_exact_mut(self.dim()));
            points.for_each(|(&row, point)| rescale(self.isa, point, scales[row as usize]));
        }
    }

    /// Wraps `one`, the fetched values of `row`, as a set of a single point that has the number 0 and that row's scale.
    fn single_point<'b>(&self, row: u32, one: Matrix<'b>) -> Points<'b>
    where
        'a: 'b,
    {
        Points { scales: self.scales.map(|scales| &scales[row as usize..]), ..Points::of(self.isa, one) }
    }

    /// Fills `out` with a point's values from the column `start` on, which must be a multiple of 32. The rows must be
    /// in memory.
    pub fn get_columns(&self, row: u32, start: usize, out: &mut [f32]) {
        match (self.rows.in_place(), self.rows.compact()) {
            (Some(matrix), _) => matrix.widen_from(self.isa, row as usize, start, out),
            (_, compact) => compact.iter().for_each(|compact| compact.widen_from(row, start, out)),
        }
        self.scales.iter().for_each(|scales| rescale(self.isa, out, scales[row as usize]));
    }

    /// Prefetches some `columns` of a row. It does nothing unless the rows are a plain matrix.
    #[inline]
    pub fn prefetch_columns(&self, row: u32, columns: std::ops::Range<usize>) {
        if let Some(matrix) = self.rows.in_place() {
            let start = matrix.row_bytes(row as usize).as_ptr().wrapping_add(columns.start * matrix.kind().size());
            prefetch(start, columns.len() * matrix.kind().size() + start.addr() % LINE);
        }
    }

    /// Returns a copy of the point of `row`.
    pub fn to_vec(self, row: u32) -> Vec<f32> {
        self.get(row, &mut Vec::new()).to_vec()
    }

    /// Prefetches a row's scale, and the start of the row if rows are in memory. The distance kernel prefetches the
    /// rest.
    #[inline(always)]
    pub fn prefetch(&self, row: u32) {
        if let Some(scales) = self.scales {
            prefetch_line(scales.as_ptr().wrapping_add(row as usize));
        }
        let (Some(bytes), size) = (self.rows.bytes(), self.rows.row_size()) else { return };
        let start = bytes.as_ptr().wrapping_add(row as usize * size);
        // A compact record keeps the factors that decode it at its end, and they are needed from its first value on.
        if self.rows.compact().is_some() {
            prefetch(start.wrapping_add(self.dim()), size - self.dim() + LINE / 2);
        }
        // Rows are unpadded, so one may reach into a further cache line.
        prefetch(start, PREFETCHED_BY_CALLER.min(size) + start.addr() % LINE);
    }

    /// Prefetches a range of a row's `bytes` into the second-level cache, if rows are in memory.
    #[inline(always)]
    pub fn prefetch_bytes(&self, row: u32, bytes: std::ops::Range<usize>) {
        if let Some(all) = self.rows.bytes() {
            let start = all.as_ptr().wrapping_add(row as usize * self.rows.row_size() + bytes.start);
            prefetch_to_l2(start, bytes.len() + start.addr() % LINE);
        }
    }

    /// Computes `what`, a squared distance or a dot product, between `query` and the point of each of `rows`. It calls
    /// `each(position in rows, result)` in order. A sum that may have overflowed or underflowed in `f32` is computed
    /// again in `f64`.
    #[inline]
    pub fn measure(&self, what: Measure, query: &[f32], rows: &[u32], mut each: impl FnMut(usize, f64)) {
        if self.rows.bytes().is_none() {
            return self.read_and_measure(what, query, rows, &mut each);
        }
        let mut sums = [0.0; BATCH];
        for (batch, rows) in rows.chunks(BATCH).enumerate() {
            self.measure_in_f32(what, query, rows, &mut sums);
            for (at, (&row, &sum)) in rows.iter().zip(&sums).enumerate() {
                let trusted = (SMALLEST_TRUSTED..=f32::MAX).contains(&sum.abs())
                    && self.scales.is_none_or(|scales| fits_f32(scales[row as usize]));
                each(batch * BATCH + at, if trusted { f64::from(sum) } else { self.measure_in_f64(what, query, row) });
            }
        }
    }

    /// The part of [`Self::measure`] for rows that must be fetched from their source.
    #[inline(never)]
    fn read_and_measure(&self, what: Measure, query: &[f32], rows: &[u32], each: &mut dyn FnMut(usize, f64)) {
        for (first, rows) in (0..).step_by(BATCH).zip(rows.chunks(BATCH)) {
            let mut sums = [0.0; BATCH];
            self.rows.read(rows, &mut |at, one| {
                self.single_point(rows[at], one).measure(what, query, &[0], |_, sum| sums[at] = sum)
            });
            (first..).zip(&sums[..rows.len()]).for_each(|(at, &sum)| each(at, sum));
        }
    }

    fn measure_in_f32(&self, what: Measure, query: &[f32], rows: &[u32], out: &mut [f32]) {
        let Self { isa, scales, .. } = *self;
        if let Some(compact) = self.rows.compact() {
            compact.measure(what, query, scales, rows, out);
        } else if let Some(matrix) = self.rows.in_place() {
            measure_matrix(isa, what, query, (matrix, scales), rows, out);
        }
    }

    #[cold]
    fn measure_in_f64(&self, what: Measure, query: &[f32], row: u32) -> f64 {
        let ours = |start: usize, out: &mut [f32]| out.copy_from_slice(&query[start..][..out.len()]);
        let theirs = |start: usize, out: &mut [f32]| self.get_columns(row, start, out);
        precise::measure(self.isa, what, query.len(), [&ours, &theirs])
    }
}
