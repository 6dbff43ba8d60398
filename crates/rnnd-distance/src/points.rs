//! Rows seen as points of a Euclidean space, and their distances in full precision.

use rnnd_support::{LINE, prefetch, prefetch_line};

use crate::access::{BATCH, RowAccess};
use crate::kernels::floats::{LONG_ROW, Measure, one_to_several};
use crate::matrix::typed;
use crate::matrix::{Kind, Value};
use crate::{Isa, Matrix};

/// Below this an `f32` sum may have lost terms to underflow, so it is done again in `f64`.
const SMALLEST_TRUSTED: f32 = 1e-30;

/// Each point is a row times its scale. Every metric reduces to L2 by its choice of scales.
#[derive(Clone, Copy, Debug)]
pub struct Points<'a> {
    /// The kernels to use.
    pub isa: Isa,
    pub rows: RowAccess<'a>,
    /// One per row; `None` leaves the rows as they are. They are `f64` so that any finite row can be normalised.
    pub scales: Option<&'a [f64]>,
}

/// Whether scaling can be done in `f32`.
#[inline(always)]
fn fits(scale: f64) -> bool {
    (scale as f32).is_normal()
}

/// Multiplies `values` by `scale`, rounding as the kernels do.
#[inline(always)]
fn rescale(values: &mut [f32], scale: f64) {
    if fits(scale) {
        values.iter_mut().for_each(|value| *value *= scale as f32);
    } else {
        values.iter_mut().for_each(|value| *value = (f64::from(*value) * scale) as f32);
    }
}

impl<'a> Points<'a> {
    /// The rows as they are.
    #[inline]
    pub fn of(isa: Isa, matrix: Matrix<'a>) -> Self {
        Self { isa, rows: matrix.into(), scales: None }
    }

    /// Values in a point.
    pub fn dim(&self) -> usize {
        self.rows.dim()
    }

    /// The squared length of `values`, free of overflow and underflow. It is finite only if they all are.
    pub fn squared_length(isa: Isa, values: &[f32]) -> f64 {
        match crate::kernels::floats::dot(isa, values, values) {
            sum if (SMALLEST_TRUSTED..=f32::MAX).contains(&sum) => f64::from(sum),
            _ => values.iter().map(|&value| f64::from(value) * f64::from(value)).sum(),
        }
    }

    /// Turns a row's values into its point, given the row's scale.
    pub fn rescale(isa: Isa, values: &mut [f32], scale: f64) {
        dispatch!(isa, |_| rescale(values, scale));
    }

    /// The point of `row`: in place if it is stored that way, and otherwise written to `scratch`.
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
        dispatch!(self.isa, |_| {
            self.rows.widen(row, scratch);
            if let Some(scales) = self.scales {
                rescale(scratch, scales[row as usize]);
            }
        });
        scratch
    }

    /// Passes on the position and the point of each of `rows`, in any order. A source is asked for many at once.
    #[inline]
    pub fn for_each(&self, rows: &[u32], scratch: &mut Vec<f32>, mut each: impl FnMut(usize, &[f32])) {
        if self.rows.bytes().is_some() {
            return rows.iter().enumerate().for_each(|(at, &row)| each(at, self.get(row, scratch)));
        }
        self.rows.read(rows, &mut |at, one| each(at, self.alone(rows[at], one).get(0, scratch)));
    }

    /// The same with only `row`, which has been read as `one`.
    fn alone<'b>(&self, row: u32, one: Matrix<'b>) -> Points<'b>
    where
        'a: 'b,
    {
        Points { scales: self.scales.map(|scales| &scales[row as usize..]), ..Points::of(self.isa, one) }
    }

    /// A copy of the point of `row`.
    pub fn to_vec(self, row: u32) -> Vec<f32> {
        self.get(row, &mut Vec::new()).to_vec()
    }

    /// Prefetches the start of a row.
    #[inline(always)]
    pub fn prefetch(&self, row: u32) {
        if let Some(scales) = self.scales {
            prefetch_line(scales.as_ptr().wrapping_add(row as usize));
        }
        let (Some(bytes), size) = (self.rows.bytes(), self.rows.row_size()) else { return };
        let start = bytes.as_ptr().wrapping_add(row as usize * size);
        // A compact row's steps are at its end.
        if self.rows.compact().is_some() {
            prefetch(start.wrapping_add(self.dim()), size - self.dim() + LINE / 2);
        }
        // Rows are unpadded, so one may reach into a further cache line.
        prefetch(start, LONG_ROW.min(size) + start.addr() % LINE);
    }

    /// Measures `query` against the point of each of `rows`, passing on its position and the result.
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
                    && self.scales.is_none_or(|scales| fits(scales[row as usize]));
                each(batch * BATCH + at, if trusted { f64::from(sum) } else { self.measure_in_f64(what, query, row) });
            }
        }
    }

    #[inline(never)]
    fn read_and_measure(&self, what: Measure, query: &[f32], rows: &[u32], each: &mut dyn FnMut(usize, f64)) {
        for (first, rows) in (0..).step_by(BATCH).zip(rows.chunks(BATCH)) {
            let mut sums = [0.0; BATCH];
            self.rows.read(rows, &mut |at, one| {
                self.alone(rows[at], one).measure(what, query, &[0], |_, sum| sums[at] = sum)
            });
            (first..).zip(&sums[..rows.len()]).for_each(|(at, &sum)| each(at, sum));
        }
    }

    fn measure_in_f32(&self, what: Measure, query: &[f32], rows: &[u32], out: &mut [f32]) {
        let Self { isa, scales, .. } = *self;
        if let Some(compact) = self.rows.compact() {
            compact.measure(what, query, scales, rows, out);
        } else if let Some(matrix) = self.rows.in_place() {
            typed!(matrix.kind(), matrix.bytes(), |values| one_to_several(
                isa,
                what,
                query,
                (values, scales),
                rows,
                out
            ));
        }
    }

    #[cold]
    fn measure_in_f64(&self, what: Measure, query: &[f32], row: u32) -> f64 {
        let mut terms = query.iter().map(|&query| f64::from(query));
        let mut term = |value: f32| {
            let (query, mut value) = (terms.next().unwrap_or_default(), [value]);
            rescale(&mut value, self.scales.map_or(1.0, |scales| scales[row as usize]));
            let value = f64::from(value[0]);
            if what == Measure::Dot { query * value } else { (query - value) * (query - value) }
        };
        match (self.rows.in_place(), self.rows.compact()) {
            (Some(matrix), _) => typed!(matrix.kind(), matrix.row_bytes(row as usize), |values| {
                values.iter().map(|value| term(value.to_float())).sum()
            }),
            (_, compact) => compact.into_iter().flat_map(|compact| compact.values(row)).map(term).sum(),
        }
    }
}
