//! Hamming and Jaccard distance on rows of packed bits. Both follow from the number of bits in which two rows differ.

use super::shapes::Formula;
use crate::simd::Simd;
use crate::sums::bytes::Bytes;
use crate::sums::{Operand, Unused, accumulate, of_each_row};

/// For each query and row, the number of bits in which their first `len` bytes differ, still in lanes.
#[inline(always)]
fn differences<S: Simd, const Q: usize, const R: usize>(
    simd: S,
    len: usize,
    queries: [&[u8]; Q],
    rows: [impl Operand<Bytes>; R],
) -> [[[S::I32s; 1]; R]; Q] {
    let counter = simd.bit_counter();
    let add_terms = {
        #[inline(always)]
        |[ones]: [S::I32s; 1], query: S::U8s, row: S::U8s| [simd.add_ones(counter, ones, simd.xor(query, row))]
    };
    accumulate::<Bytes, S, Q, R, 1>(simd, len, queries, rows, add_terms, |_| ())
}

/// Jaccard distance if `JACCARD`, and otherwise Hamming distance.
pub(super) struct Bits<const JACCARD: bool>;

impl<const JACCARD: bool> Bits<JACCARD> {
    /// With `d` bits that `differ` and `n` `ones` in the two rows together, their union has `(n + d) / 2` bits. So the
    /// Jaccard distance is `2 d / (n + d)`. These counts are exact in `f32`, and only the division rounds.
    #[inline(always)]
    fn distance(differ: i32, ones: i32) -> f32 {
        if JACCARD { (2 * differ) as f32 / (ones + differ).max(1) as f32 } else { differ as f32 }
    }
}

impl<const JACCARD: bool> Formula for Bits<JACCARD> {
    /// The number of ones in the row, which only Jaccard distance needs.
    type Summary = i32;

    #[inline(always)]
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32 {
        let differ = simd.total_i32(differences(simd, a.len(), [a], [b])[0][0][0]);
        Self::distance(differ, Self::summarize(simd, a) + Self::summarize(simd, b))
    }

    #[inline(always)]
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> i32 {
        if JACCARD { simd.total_i32(differences(simd, row.len(), [row], [Unused])[0][0][0]) } else { 0 }
    }

    #[inline(always)]
    fn block<S: Simd, const Q: usize>(
        simd: S,
        (queries, query_ones): ([&[u8]; Q], [i32; Q]),
        (rows, row_ones): ([&[u8]; 4], [i32; 4]),
    ) -> [[f32; 4]; Q] {
        let (sums, mut distances) = (differences(simd, queries[0].len(), queries, rows), [[0.0; 4]; Q]);
        for query in 0..Q {
            let differ = simd.totals_i32(of_each_row(sums[query], 0));
            for row in 0..4 {
                distances[query][row] = Self::distance(differ[row], query_ones[query] + row_ones[row]);
            }
        }
        distances
    }

    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], query_ones: i32, rows: [&[u8]; 4]) -> [f32; 4] {
        let mut row_ones = [0; 4];
        if JACCARD {
            row_ones = simd.totals_i32(differences(simd, query.len(), rows, [Unused]).map(|[[ones]]| ones));
        }
        Self::block(simd, ([query], [query_ones]), (rows, row_ones))[0]
    }
}
