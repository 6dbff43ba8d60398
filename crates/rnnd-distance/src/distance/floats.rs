//! L2, inner-product and cosine distance on rows of `f32`, `f16` or `bf16`, with sums in `f32`.
//!
//! Each is a [`Formula`], which the loops in the `shapes` module apply to the rows of a `Distance` call. The sums come
//! from the `sums` module, which goes through a row in *steps* of 32 columns.

use std::marker::PhantomData;
use std::ops::RangeInclusive;

use rnnd_support::{ExactFloats, LINE, prefetch};

use super::shapes::Formula;
use crate::Isa;
use crate::element::{Kind, Value};
use crate::simd::Simd;
use crate::sums::floats::{Floats, Stored, measure, pair};
use crate::sums::{SUM_LANES, accumulate, of_each_row, precise};

/// A cosine distance under this is computed again in `f64`, since `1 − cos` cancels most of an `f32`'s digits.
const LEAST_COSINE_DISTANCE: f32 = 0.001;
/// The squared lengths for which cosine is safe in `f32`. Such a sum has lost nothing that matters to underflow, and
/// the product of two is a normal number.
const SAFE_SQUARES: RangeInclusive<f32> = 1e-18..=1e18;

/// Views each of `rows`, which are bytes, as values of `T`.
#[inline(always)]
fn stored<T: Value, const N: usize>(rows: [&[u8]; N]) -> [Stored<'_, T>; N] {
    let mut stored = [Stored::new(rows[0]); N];
    for at in 1..N {
        stored[at] = Stored::new(rows[at]);
    }
    stored
}

/// Returns a callback for each step of a sum, which prefetches the bytes a fixed distance ahead in each of `rows`.
///
/// Rows in a `Vec` seldom start at a cache line. On Intel cores, a load that spans two lines is several times slower
/// unless both are already in the first-level cache.
#[inline(always)]
fn prefetch_ahead<S: Simd, T: Value, const R: usize>(rows: [&[u8]; R]) -> impl Fn(usize) {
    /// How far ahead to prefetch, in bytes: enough to hide the latency of the second-level cache. On Ice Lake, 512
    /// gained less.
    const AHEAD: usize = 1024;
    let step_bytes = SUM_LANES * size_of::<T>();
    // Only loads as wide as a cache line are worth prefetching for. Narrower ones span two lines at most half of the
    // time.
    let is_worthwhile = S::LANES * size_of::<T>() == LINE && rows[0].len() > AHEAD;
    #[inline(always)]
    move |step| {
        if is_worthwhile {
            for row in rows {
                prefetch(row.as_ptr().wrapping_add(AHEAD + step * step_bytes), step_bytes);
            }
        }
    }
}

/// The formula for the squared Euclidean distance if `L2`, and otherwise for the negated dot product.
pub(super) struct FloatSum<T, const L2: bool>(PhantomData<T>);

impl<T: Value, const L2: bool> FloatSum<T, L2> {
    #[inline(always)]
    fn distance(sum: f32) -> f32 {
        // `0.0 - sum` never gives −0.0, as `-sum` would. In a total order of floats, −0.0 would not tie with 0.0.
        if L2 { sum } else { 0.0 - sum }
    }
}

impl<T: Value, const L2: bool> Formula for FloatSum<T, L2> {
    type Summary = ();

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        let ([a, b], prefetch) = (stored::<T, 2>([a, b]), prefetch_ahead::<S, T, 1>([b]));
        let [[[sum]]] = measure::<S, L2, 1, 1>(simd, a.len(), [a], [b], prefetch);
        Self::distance(simd.total_f32(sum))
    }

    #[inline(always)]
    fn summarize<S: Simd>(_: S, _: &[u8]) {}

    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        (queries, _): ([&[u8]; Q], [(); Q]),
        (rows, _): ([&[u8]; 4], [(); 4]),
    ) -> [[f32; 4]; Q] {
        let (queries, mut distances) = (stored::<T, Q>(queries), [[0.0; 4]; Q]);
        let sums = measure::<S, L2, Q, 4>(
            simd,
            queries[0].len(),
            queries,
            stored::<T, 4>(rows),
            prefetch_ahead::<S, T, 4>(rows),
        );
        for query in 0..Q {
            distances[query] = simd.totals_f32(of_each_row(sums[query], 0)).map(Self::distance);
        }
        distances
    }
}

/// The formula for the cosine distance, `1 − a·b / √(a·a × b·b)`. A row's `Summary` is its squared length.
pub(super) struct FloatCosine<T>(PhantomData<T>);

/// Returns the cosine distance, and whether it is accurate in `f32`. If it is not, the caller must compute it in `f64`.
#[inline(always)]
pub(super) fn cosine(dot: f32, a_square: f32, b_square: f32) -> (f32, bool) {
    let distance = 1.0 - dot / (a_square * b_square).sqrt();
    let is_accurate =
        SAFE_SQUARES.contains(&a_square) & SAFE_SQUARES.contains(&b_square) & (distance >= LEAST_COSINE_DISTANCE);
    (if distance > 2.0 { 2.0 } else { distance }, is_accurate)
}

/// Returns the cosine distance from the sums `[a·b, a·a, b·b]`. A zero row is at distance 1 from every finite row.
pub(super) fn cosine_in_f64([dot, a_square, b_square]: [f64; 3]) -> f32 {
    match (a_square * b_square).sqrt() {
        0.0 => 1.0,
        lengths => (1.0 - dot / lengths).clamp(0.0, 2.0) as f32,
    }
}

/// Measures the cosine distance between two rows from scratch, with sums in `f64`.
#[cold]
fn measure_cosine_in_f64(isa: Isa, kind: Kind, a: &[u8], b: &[u8]) -> f32 {
    let _floats = ExactFloats::enter();
    let columns_of_a = |start: usize, out: &mut [f32]| kind.widen(isa, &a[start * kind.size()..], out);
    let columns_of_b = |start: usize, out: &mut [f32]| kind.widen(isa, &b[start * kind.size()..], out);
    cosine_in_f64(precise::dot_and_squares(isa, a.len() / kind.size(), [&columns_of_a, &columns_of_b]))
}

impl<T: Value> FloatCosine<T> {
    /// Turns the dot products of a query with four rows into cosine distances, and measures again in `f64` any that are
    /// not accurate in `f32`. `query` and `rows` each come with their squared lengths.
    #[inline(always)]
    fn finish<S: Simd>(simd: S, dots: [f32; 4], query: (&[u8], f32), rows: ([&[u8]; 4], [f32; 4])) -> [f32; 4] {
        let (mut distances, mut are_accurate) = ([0.0; 4], [true; 4]);
        for at in 0..4 {
            (distances[at], are_accurate[at]) = cosine(dots[at], query.1, rows.1[at]);
        }
        if !are_accurate.iter().fold(true, |all, is_accurate| all & is_accurate) {
            for at in (0..4).filter(|&at| !are_accurate[at]) {
                distances[at] = measure_cosine_in_f64(simd.isa(), T::KIND, query.0, rows.0[at]);
            }
        }
        distances
    }
}

impl<T: Value> Formula for FloatCosine<T> {
    type Summary = f32;

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        let add_terms = {
            #[inline(always)]
            |[dot, a_square, b_square]: [S::F32s; 3], a: S::F32s, b: S::F32s| {
                [
                    simd.add_product_f32(dot, a, b),
                    simd.add_product_f32(a_square, a, a),
                    simd.add_product_f32(b_square, b, b),
                ]
            }
        };
        let (first, second) = (Stored::<T>::new(a), Stored::<T>::new(b));
        let [[sums]] = accumulate::<Floats, S, 1, 1, 3>(
            simd,
            first.len(),
            [first],
            [second],
            add_terms,
            prefetch_ahead::<S, T, 1>([b]),
        );
        let [dot, a_square, b_square, _] = simd.totals_f32([sums[0], sums[1], sums[2], sums[2]]);
        match cosine(dot, a_square, b_square) {
            (distance, true) => distance,
            _ => measure_cosine_in_f64(simd.isa(), T::KIND, a, b),
        }
    }

    #[inline(always)]
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> f32 {
        let row = Stored::<T>::new(row);
        pair::<S, false>(simd, row.len(), row, row)
    }

    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        (queries, squares): ([&[u8]; Q], [f32; Q]),
        rows: ([&[u8]; 4], [f32; 4]),
    ) -> [[f32; 4]; Q] {
        let (operands, mut distances) = (stored::<T, Q>(queries), [[0.0; 4]; Q]);
        let sums = measure::<S, false, Q, 4>(simd, operands[0].len(), operands, stored::<T, 4>(rows.0), |_| ());
        for query in 0..Q {
            distances[query] = simd.totals_f32(of_each_row(sums[query], 0));
        }
        for query in 0..Q {
            distances[query] = Self::finish(simd, distances[query], (queries[query], squares[query]), rows);
        }
        distances
    }

    /// Sums each row's squared length in the same pass as its dot product, so that the row is read once.
    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], square: f32, rows: [&[u8]; 4]) -> [f32; 4] {
        let add_terms = {
            #[inline(always)]
            |[dot, square]: [S::F32s; 2], query: S::F32s, row: S::F32s| {
                [simd.add_product_f32(dot, query, row), simd.add_product_f32(square, row, row)]
            }
        };
        let (operand, operands) = (Stored::<T>::new(query), stored::<T, 4>(rows));
        let [sums] = accumulate::<Floats, S, 1, 4, 2>(
            simd,
            operand.len(),
            [operand],
            operands,
            add_terms,
            prefetch_ahead::<S, T, 4>(rows),
        );
        let (dots, squares) = (simd.totals_f32(of_each_row(sums, 0)), simd.totals_f32(of_each_row(sums, 1)));
        Self::finish(simd, dots, (query, square), (rows, squares))
    }
}
