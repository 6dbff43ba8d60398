//! Squared distances and dot products that are summed in `f32`, over rows of any element type.
//!
//! [`measure`] and [`pair`] take rows directly. [`measure_matrix`] and [`measure_listed`] take *listed* rows, which are
//! picked by number, as when an index measures its candidates exactly. All run on the loop [`accumulate`], which goes
//! through a row in *steps* of 32 columns.

use bytemuck::{bytes_of, cast_slice};
use rnnd_support::{LINE, prefetch_line};

use super::{Arithmetic, Operand, SUM_LANES, accumulate, of_each_row};
use crate::element::Value;
use crate::simd::Simd;
use crate::{Isa, Matrix};

/// How many bytes at the start of each row the caller of [`measure_listed`] should prefetch. The kernel does its own
/// prefetching only for rows of more bytes than this.
pub const PREFETCHED_BY_CALLER: usize = 512;

/// Arithmetic in `f32`.
pub struct Floats;

impl Arithmetic for Floats {
    type Part<S: Simd> = S::F32s;
    type Sum<S: Simd> = S::F32s;
    const COLUMNS_PER_LANE: usize = 1;
    const ROUNDS: bool = true;

    #[inline(always)]
    fn add<S: Simd>(simd: S, a: S::F32s, b: S::F32s) -> S::F32s {
        simd.add_f32(a, b)
    }
}

/// A row of `T` values in memory, at any alignment. Its values are converted to `f32` as they are loaded.
#[derive(Clone, Copy)]
pub struct Stored<'a, T: Value>(&'a [T::Unaligned]);

impl<'a, T: Value> Stored<'a, T> {
    /// Views `bytes` as a row. Panics unless `bytes` holds whole values of `T`.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(cast_slice(bytes))
    }

    /// Views `values` as a row.
    #[inline(always)]
    pub fn of(values: &'a [T]) -> Self {
        Self(cast_slice(values))
    }

    /// The number of values in the row.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether the row has no values.
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

impl<T: Value> Operand<Floats> for Stored<'_, T> {
    #[inline(always)]
    fn cut(self, dim: usize) -> Self {
        Self(&self.0[..dim])
    }

    #[inline(always)]
    fn load<S: Simd>(self, simd: S, step: usize, part: usize) -> S::F32s {
        T::widen(simd, cast_slice(&self.0.as_chunks::<SUM_LANES>().0[step][part * S::LANES..]))
    }

    #[inline(always)]
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> S::F32s {
        T::widen(simd, bytes_of(&simd.load_prefix(cast_slice(&self.0[start..]))))
    }
}

/// A row and a factor. Each value is multiplied by the factor, and rounded to `f32`, as it is loaded.
#[derive(Clone, Copy)]
pub struct Scaled<O>(pub O, pub f32);

impl<O: Operand<Floats>> Operand<Floats> for Scaled<O> {
    #[inline(always)]
    fn cut(self, dim: usize) -> Self {
        Self(self.0.cut(dim), self.1)
    }

    #[inline(always)]
    fn load<S: Simd>(self, simd: S, step: usize, part: usize) -> S::F32s {
        simd.mul_f32(self.0.load(simd, step, part), simd.splat_f32(self.1))
    }

    #[inline(always)]
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> S::F32s {
        simd.mul_f32(self.0.load_rest(simd, start), simd.splat_f32(self.1))
    }
}

/// Converts the first `out.len()` values of `row` to `f32`.
#[inline(always)]
pub fn widen<S: Simd>(simd: S, row: impl Operand<Floats>, out: &mut [f32]) {
    let (row, (steps, rest)) = (row.cut(out.len()), out.as_chunks_mut::<SUM_LANES>());
    for (step, out) in steps.iter_mut().enumerate() {
        for part in 0..SUM_LANES / S::LANES {
            simd.store(&mut out[part * S::LANES..], row.load(simd, step, part));
        }
    }
    for (part, out) in rest.chunks_mut(S::LANES).enumerate() {
        let values = [row.load_rest(simd, steps.len() * SUM_LANES + part * S::LANES)];
        out.copy_from_slice(&cast_slice(&values)[..out.len()]);
    }
}

/// The term that is summed over the columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// `(query − row)²`
    SquaredL2,
    /// `query × row`
    Dot,
}

/// For each query and row, sums the squared Euclidean distance if `L2`, and otherwise the dot product. Each sum is
/// returned as a register whose lanes have yet to be added up. `before_step` is called with the number of each whole
/// step, so that the caller can prefetch.
#[inline(always)]
pub fn measure<S: Simd, const L2: bool, const Q: usize, const R: usize>(
    simd: S,
    dim: usize,
    queries: [impl Operand<Floats>; Q],
    rows: [impl Operand<Floats>; R],
    before_step: impl Fn(usize),
) -> [[[S::F32s; 1]; R]; Q] {
    let add_terms = {
        #[inline(always)]
        |[sum]: [S::F32s; 1], query: S::F32s, row: S::F32s| {
            let (a, b) = if L2 { (simd.sub_f32(query, row), simd.sub_f32(query, row)) } else { (query, row) };
            [simd.add_product_f32(sum, a, b)]
        }
    };
    accumulate::<Floats, S, Q, R, 1>(simd, dim, queries, rows, add_terms, before_step)
}

/// Returns the squared Euclidean distance between `a` and `b` if `L2`, and otherwise their dot product.
#[inline(always)]
pub fn pair<S: Simd, const L2: bool>(simd: S, dim: usize, a: impl Operand<Floats>, b: impl Operand<Floats>) -> f32 {
    simd.total_f32(measure::<S, L2, 1, 1>(simd, dim, [a], [b], |_| ())[0][0][0])
}

/// Returns the squared Euclidean distance between two rows of equal length.
pub fn squared_l2(isa: Isa, a: &[f32], b: &[f32]) -> f32 {
    dispatch!(isa, |simd| pair::<_, true>(simd, a.len(), Stored::of(a), Stored::of(b)))
}

/// Returns the dot product of two rows of equal length.
pub fn dot(isa: Isa, a: &[f32], b: &[f32]) -> f32 {
    dispatch!(isa, |simd| pair::<_, false>(simd, a.len(), Stored::of(a), Stored::of(b)))
}

/// A collection of rows that [`measure_listed`] can fetch by row number.
pub trait Table: Copy {
    /// One row, in a form that the kernels can load.
    type Row: Operand<Floats>;
    /// Roughly how many bytes a row takes for each column, which sets the pace of prefetching.
    const BYTES_PER_COLUMN: usize;

    /// Returns the row with this `number`. It may run on past the row's last column, since the kernels cut it to
    /// length.
    fn row(self, number: u32) -> Self::Row;

    /// Returns the address at which a row starts, for prefetching.
    fn address(self, number: u32) -> *const u8;
}

/// Rows of `T` that lie back to back.
#[derive(Clone, Copy)]
struct Dense<'a, T: Value> {
    values: &'a [T::Unaligned],
    dim: usize,
}

impl<'a, T: Value> Table for Dense<'a, T> {
    type Row = Stored<'a, T>;
    const BYTES_PER_COLUMN: usize = size_of::<T>();

    #[inline(always)]
    fn row(self, number: u32) -> Stored<'a, T> {
        Stored(&self.values[number as usize * self.dim..])
    }

    #[inline(always)]
    fn address(self, number: u32) -> *const u8 {
        self.values.as_ptr().wrapping_add(number as usize * self.dim).cast()
    }
}

/// A table with a scale for each row. A row is multiplied by its scale as it is loaded.
impl<R: Table> Table for (R, &[f64]) {
    type Row = Scaled<R::Row>;
    const BYTES_PER_COLUMN: usize = R::BYTES_PER_COLUMN;

    #[inline(always)]
    fn row(self, number: u32) -> Self::Row {
        Scaled(self.0.row(number), self.1[number as usize] as f32)
    }

    #[inline(always)]
    fn address(self, number: u32) -> *const u8 {
        self.0.address(number)
    }
}

/// Measures `query` against row `listed[i]` of `matrix`, and writes the sum to `out[i]`. If there are `scales`, row `r`
/// counts as multiplied by `scales[r]`.
pub fn measure_matrix(
    isa: Isa,
    what: Measure,
    query: &[f32],
    (matrix, scales): (Matrix<'_>, Option<&[f64]>),
    listed: &[u32],
    out: &mut [f32],
) {
    with_element!(matrix.kind(), |T| {
        let table = Dense::<T> { values: cast_slice(matrix.bytes()), dim: matrix.dim() };
        measure_listed(isa, what, query, (table, scales), listed, out)
    })
}

/// Works like [`measure_matrix`] on any table. For a dot product, both functions apply the row's scale to the finished
/// sum, and not to each of the row's values.
#[inline(always)]
pub fn measure_listed(
    isa: Isa,
    what: Measure,
    query: &[f32],
    (table, scales): (impl Table, Option<&[f64]>),
    listed: &[u32],
    out: &mut [f32],
) {
    match (what, scales) {
        (Measure::SquaredL2, None) => dispatch!(isa, |simd| by_fours::<_, _, true>(simd, query, table, listed, out)),
        (Measure::SquaredL2, Some(scales)) => {
            dispatch!(isa, |simd| by_fours::<_, _, true>(simd, query, (table, scales), listed, out))
        }
        (Measure::Dot, _) => {
            dispatch!(isa, |simd| by_fours::<_, _, false>(simd, query, table, listed, out));
            if let Some(scales) = scales {
                out.iter_mut().zip(listed).for_each(|(sum, &row)| *sum *= scales[row as usize] as f32);
            }
        }
    }
}

/// The kernel of [`measure_listed`]. It measures four rows at a time, so that they share each load of the query and
/// their cache misses overlap.
#[inline(always)]
fn by_fours<S: Simd, R: Table, const L2: bool>(simd: S, query: &[f32], table: R, listed: &[u32], out: &mut [f32]) {
    let (dim, step_bytes, query) = (query.len(), SUM_LANES * R::BYTES_PER_COLUMN, Stored::of(query));
    let is_long = dim * R::BYTES_PER_COLUMN > PREFETCHED_BY_CALLER;
    for (first, out) in (0..).step_by(4).zip(out[..listed.len()].chunks_mut(4)) {
        if let [out] = out {
            *out = pair::<S, L2>(simd, dim, query, table.row(listed[first]));
            continue;
        }
        // A last group of fewer than four rows repeats its last row. If rows are long, the next group is prefetched
        // while this one is measured.
        let number = |at: usize| listed[(first + at).min(listed.len() - 1)];
        let ahead = [4, 5, 6, 7].map(|at| table.address(number(at)));
        let prefetch = |step: usize| {
            if is_long && first + 4 < listed.len() {
                for line in 0..step_bytes.div_ceil(LINE) {
                    ahead.iter().for_each(|row| prefetch_line(row.wrapping_add(step * step_bytes + line * LINE)));
                }
            }
        };
        let rows = [table.row(number(0)), table.row(number(1)), table.row(number(2)), table.row(number(3))];
        let [sums] = measure::<S, L2, 1, 4>(simd, dim, [query], rows, prefetch);
        store_first(out, simd.totals_f32(of_each_row(sums, 0)));
    }
}

/// Copies as many of the `four` values as fit to the start of `out`. A slice copy of variable length would call
/// `memcpy`.
#[inline(always)]
pub fn store_first<T: Copy>(out: &mut [T], four: [T; 4]) {
    if let Some(out) = out.first_chunk_mut() {
        *out = four;
    } else {
        for (at, value) in four.into_iter().enumerate() {
            if let Some(slot) = out.get_mut(at) {
                *slot = value;
            }
        }
    }
}
