//! L2, inner-product and cosine distance on rows of bytes, from exact integer sums.
//!
//! Each is a [`Formula`], which the loops in the `shapes` module apply to the rows of a `Distance` call. Throughout,
//! the bytes are `i8` if `SIGNED`, and otherwise `u8`. On some CPUs [`Simd::add_biased_dot4`] gives `a·b` plus a *bias*
//! that depends only on its second factor `b`. The formulas sum that bias separately, and subtract it.

use super::floats::{cosine, cosine_in_f64};
use super::shapes::Formula;
use crate::simd::Simd;
use crate::sums::bytes::{Bytes, add_bias, squared_l2};
use crate::sums::{Unused, accumulate, of_each_row};

/// What the formulas compute once for a row, and reuse for every pair that the row is in.
#[derive(Clone, Copy, Default)]
pub(super) struct ByteSummary {
    /// The row's squared length.
    square: i32,
    /// The bias to subtract from every dot product in which this row is the second factor, as a query is.
    bias: i32,
}

#[inline(always)]
fn summarize<S: Simd, const SIGNED: bool>(simd: S, row: &[u8]) -> ByteSummary {
    let add_terms = {
        #[inline(always)]
        |[square, bias]: [S::I32s; 2], row: S::U8s, _: S::U8s| {
            [simd.add_biased_dot4::<SIGNED>(square, row, row), add_bias::<S, SIGNED>(simd, bias, row)]
        }
    };
    let [[[square, bias]]] = accumulate::<Bytes, S, 1, 1, 2>(simd, row.len(), [row], [Unused], add_terms, |_| ());
    ByteSummary { square: simd.total_i32(simd.sub_i32(square, bias)), bias: simd.total_i32(bias) }
}

/// Returns the dot products of each query with four rows, with the query's bias subtracted.
#[inline(always)]
fn dots<S: Simd, const SIGNED: bool, const Q: usize>(
    simd: S,
    (queries, summaries): ([&[u8]; Q], [ByteSummary; Q]),
    rows: [&[u8]; 4],
) -> [[i32; 4]; Q] {
    let add_terms = {
        #[inline(always)]
        |[dot]: [S::I32s; 1], query: S::U8s, row: S::U8s| [simd.add_biased_dot4::<SIGNED>(dot, row, query)]
    };
    let sums = accumulate::<Bytes, S, Q, 4, 1>(simd, queries[0].len(), queries, rows, add_terms, |_| ());
    let mut dots = [[0; 4]; Q];
    for query in 0..Q {
        dots[query] = simd.totals_i32(of_each_row(sums[query], 0)).map(|dot| dot.wrapping_sub(summaries[query].bias));
    }
    dots
}

/// Converts a 32-bit sum to the nearest `f32`. Unless `SIGNED`, the sum is read as a `u32`, since it may have wrapped
/// past `i32::MAX`.
#[inline(always)]
fn to_float<const SIGNED: bool>(sum: i32) -> f32 {
    if SIGNED { sum as f32 } else { sum.cast_unsigned() as f32 }
}

/// The formula for the squared Euclidean distance.
pub(super) struct ByteL2<const SIGNED: bool>;

impl<const SIGNED: bool> Formula for ByteL2<SIGNED> {
    type Summary = ByteSummary;

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        to_float::<false>(simd.total_i32(squared_l2::<S, SIGNED, 1>(simd, a, [b], |_| ())[0]))
    }

    #[inline(always)]
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> ByteSummary {
        summarize::<S, SIGNED>(simd, row)
    }

    /// Computes `a·a + b·b − 2 a·b`, which takes one multiplication for each column and is exact in integers.
    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        queries: ([&[u8]; Q], [ByteSummary; Q]),
        (rows, summaries): ([&[u8]; 4], [ByteSummary; 4]),
    ) -> [[f32; 4]; Q] {
        let (dots, mut distances) = (dots::<S, SIGNED, Q>(simd, queries, rows), [[0.0; 4]; Q]);
        for query in 0..Q {
            for row in 0..4 {
                let squares = queries.1[query].square.wrapping_add(summaries[row].square);
                distances[query][row] = to_float::<false>(squares.wrapping_sub(dots[query][row].wrapping_mul(2)));
            }
        }
        distances
    }

    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], _: ByteSummary, rows: [&[u8]; 4]) -> [f32; 4] {
        simd.totals_i32(squared_l2::<S, SIGNED, 4>(simd, query, rows, |_| ())).map(to_float::<false>)
    }
}

/// The formula for the negated dot product.
pub(super) struct ByteProduct<const SIGNED: bool>;

impl<const SIGNED: bool> Formula for ByteProduct<SIGNED> {
    type Summary = ByteSummary;

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        let add_terms = {
            #[inline(always)]
            |[dot, bias]: [S::I32s; 2], a: S::U8s, b: S::U8s| {
                [simd.add_biased_dot4::<SIGNED>(dot, b, a), add_bias::<S, SIGNED>(simd, bias, a)]
            }
        };
        let [[[dot, bias]]] = accumulate::<Bytes, S, 1, 1, 2>(simd, a.len(), [a], [b], add_terms, |_| ());
        0.0 - to_float::<SIGNED>(simd.total_i32(simd.sub_i32(dot, bias)))
    }

    #[inline(always)]
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> ByteSummary {
        summarize::<S, SIGNED>(simd, row)
    }

    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        queries: ([&[u8]; Q], [ByteSummary; Q]),
        (rows, _): ([&[u8]; 4], [ByteSummary; 4]),
    ) -> [[f32; 4]; Q] {
        let (dots, mut distances) = (dots::<S, SIGNED, Q>(simd, queries, rows), [[0.0; 4]; Q]);
        for query in 0..Q {
            distances[query] = dots[query].map(|dot| 0.0 - to_float::<SIGNED>(dot));
        }
        distances
    }
}

/// The formula for the cosine distance, `1 − a·b / √(a·a × b·b)`.
pub(super) struct ByteCosine<const SIGNED: bool>;

impl<const SIGNED: bool> ByteCosine<SIGNED> {
    /// Turns a query's dot products and the squared lengths into cosine distances. A distance that is near zero, or
    /// that involves a zero row, is computed again in `f64`, from the same exact sums.
    #[inline(always)]
    fn finish<const N: usize>(dots: [i32; N], query_square: i32, row_squares: [i32; N]) -> [f32; N] {
        let (mut distances, mut are_accurate, float) = ([0.0; N], [true; N], to_float::<SIGNED>);
        for at in 0..N {
            (distances[at], are_accurate[at]) = cosine(float(dots[at]), float(query_square), float(row_squares[at]));
        }
        if !are_accurate.iter().fold(true, |all, is_accurate| all & is_accurate) {
            let exact = |sum: i32| if SIGNED { f64::from(sum) } else { f64::from(sum.cast_unsigned()) };
            for at in (0..N).filter(|&at| !are_accurate[at]) {
                distances[at] = cosine_in_f64([dots[at], query_square, row_squares[at]].map(exact));
            }
        }
        distances
    }
}

impl<const SIGNED: bool> Formula for ByteCosine<SIGNED> {
    type Summary = ByteSummary;

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        let add_terms = {
            #[inline(always)]
            |[dot, a_square, a_bias, b_square, b_bias]: [S::I32s; 5], a: S::U8s, b: S::U8s| {
                [
                    simd.add_biased_dot4::<SIGNED>(dot, b, a),
                    simd.add_biased_dot4::<SIGNED>(a_square, a, a),
                    add_bias::<S, SIGNED>(simd, a_bias, a),
                    simd.add_biased_dot4::<SIGNED>(b_square, b, b),
                    add_bias::<S, SIGNED>(simd, b_bias, b),
                ]
            }
        };
        let [[[dot, a_square, a_bias, b_square, b_bias]]] =
            accumulate::<Bytes, S, 1, 1, 5>(simd, a.len(), [a], [b], add_terms, |_| ());
        let sums = [simd.sub_i32(dot, a_bias), simd.sub_i32(a_square, a_bias), simd.sub_i32(b_square, b_bias), dot];
        let [dot, a_square, b_square, _] = simd.totals_i32(sums);
        Self::finish([dot], a_square, [b_square])[0]
    }

    #[inline(always)]
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> ByteSummary {
        summarize::<S, SIGNED>(simd, row)
    }

    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        queries: ([&[u8]; Q], [ByteSummary; Q]),
        (rows, summaries): ([&[u8]; 4], [ByteSummary; 4]),
    ) -> [[f32; 4]; Q] {
        let (dots, mut distances) = (dots::<S, SIGNED, Q>(simd, queries, rows), [[0.0; 4]; Q]);
        for query in 0..Q {
            distances[query] = Self::finish(dots[query], queries.1[query].square, summaries.map(|row| row.square));
        }
        distances
    }

    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], summary: ByteSummary, rows: [&[u8]; 4]) -> [f32; 4] {
        let add_terms = {
            #[inline(always)]
            |[dot, square, bias]: [S::I32s; 3], query: S::U8s, row: S::U8s| {
                [
                    simd.add_biased_dot4::<SIGNED>(dot, row, query),
                    simd.add_biased_dot4::<SIGNED>(square, row, row),
                    add_bias::<S, SIGNED>(simd, bias, row),
                ]
            }
        };
        let [mut sums] = accumulate::<Bytes, S, 1, 4, 3>(simd, query.len(), [query], rows, add_terms, |_| ());
        for [_, square, bias] in &mut sums {
            *square = simd.sub_i32(*square, *bias);
        }
        let dots = simd.totals_i32(of_each_row(sums, 0)).map(|dot| dot.wrapping_sub(summary.bias));
        Self::finish(dots, summary.square, simd.totals_i32(of_each_row(sums, 1)))
    }
}
