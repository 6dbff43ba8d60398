//! Hamming and Jaccard distance on rows of packed bits.
//!
//! Both follow from the number of bits in which two rows differ. [`Bits`] supplies that arithmetic to the public
//! `Distance` type, as a [`Formula`]. [`listed_bits`] measures rows picked by number, as a graph search needs.

use rnnd_support::{LINE, prefetch};

use super::shapes::Formula;
use crate::simd::Simd;
use crate::sums::bytes::Bytes;
use crate::sums::floats::store_first;
use crate::sums::{Operand, Unused, accumulate, of_each_row};
use crate::{Isa, Metric};

/// For each query and row, counts the bits in which their first `len` bytes differ. Each count is returned as a
/// register whose lanes have yet to be added up. The operand `Unused` reads as zeros, so against it the count is the
/// query's number of one bits.
#[inline(always)]
fn differences<S: Simd, const Q: usize, const R: usize>(
    simd: S,
    len: usize,
    queries: [&[u8]; Q],
    rows: [impl Operand<Bytes>; R],
) -> [[[S::I32s; 1]; R]; Q] {
    simd.with_bit_counter(
        #[inline(always)]
        |counter| {
            let add_terms = {
                #[inline(always)]
                |[ones]: [S::I32s; 1], query: S::U8s, row: S::U8s| [simd.add_ones(counter, ones, simd.xor(query, row))]
            };
            accumulate::<Bytes, S, Q, R, 1>(simd, len, queries, rows, add_terms, |_| ())
        },
    )
}

/// The formula for Jaccard distance if `JACCARD`, and otherwise for Hamming distance.
pub(super) struct Bits<const JACCARD: bool>;

/// Returns the Jaccard distance of two rows. `differ` is the number of bits in which they differ, and `ones` is the sum
/// of their numbers of one bits.
///
/// Their union has `(ones + differ) / 2` bits, so the distance is `2 × differ / (ones + differ)`. These counts are
/// exact in `f32`, so only the division rounds.
#[inline(always)]
pub fn jaccard(differ: i32, ones: i32) -> f32 {
    (2 * differ) as f32 / (ones + differ).max(1) as f32
}

impl<const JACCARD: bool> Bits<JACCARD> {
    #[inline(always)]
    fn distance(differ: i32, ones: i32) -> f32 {
        if JACCARD { jaccard(differ, ones) } else { differ as f32 }
    }

    /// The kernel of [`listed_bits`]. It prefetches four of the rows in `ahead` for every four that it measures.
    #[inline(always)]
    fn listed<S: Simd>(simd: S, query: &[u8], rows: &[u8], [ids, ahead]: [&[u32]; 2], out: &mut [f32]) {
        let (ones, size, last_start) = (Self::summarize(simd, query), query.len(), rows.len() - query.len());
        let start = |id: u32| (id as usize).wrapping_mul(size).min(last_start);
        let fetch = |&id: &u32| {
            let row = rows.as_ptr().wrapping_add(start(id));
            prefetch(row, size + row.addr() % LINE);
        };
        let mut ahead = ahead.iter();
        for (ids, out) in ids.chunks(4).zip(out.chunks_mut(4)) {
            ahead.by_ref().take(4).for_each(fetch);
            let row = |at: usize| &rows[start(ids[at.min(ids.len() - 1)])..][..size];
            store_first(out, Self::one_to_four(simd, query, ones, [row(0), row(1), row(2), row(3)]));
        }
        ahead.for_each(fetch);
    }
}

/// The kernel of [`listed_bits`] for Hamming distance on short rows of `WORDS` 64-bit words, which do not fill their
/// last register. A masked load of a whole register would reach into the next cache line, which has not been
/// prefetched.
#[inline(always)]
fn listed_words<const WORDS: usize>(query: &[u8], rows: &[u8], [ids, ahead]: [&[u32]; 2], out: &mut [f32]) {
    let (query, rows) = (&query.as_chunks::<8>().0[..WORDS], rows.as_chunks::<8>().0.as_chunks::<WORDS>().0);
    let fetch = |&id: &u32| {
        let row = rows.as_ptr().wrapping_add(id as usize).cast::<u8>();
        prefetch(row, 8 * WORDS + row.addr() % LINE);
    };
    ahead.iter().for_each(fetch);
    for (&id, out) in ids.iter().zip(out) {
        let row = &rows[(id as usize).min(rows.len() - 1)];
        let differ = |at: usize| (u64::from_ne_bytes(query[at]) ^ u64::from_ne_bytes(row[at])).count_ones();
        *out = (0..WORDS).map(differ).sum::<u32>() as f32;
    }
}

/// Writes the Hamming or Jaccard distance from `query` to each listed row to `out`.
///
/// `rows` holds all rows back to back, each as long as the query. `ids_and_ahead` holds the numbers of the rows to
/// measure, and the numbers of rows to prefetch meanwhile for a later call. A number past the last row gets a
/// meaningless distance.
pub fn listed_bits(isa: Isa, metric: Metric, query: &[u8], rows: &[u8], ids_and_ahead: [&[u32]; 2], out: &mut [f32]) {
    match (metric, query.len()) {
        (Metric::Jaccard, _) => dispatch!(isa, |simd| Bits::<true>::listed(simd, query, rows, ids_and_ahead, out)),
        // Hashes and image descriptors usually have one of these lengths.
        (_, 8) => dispatch!(isa, |_| listed_words::<1>(query, rows, ids_and_ahead, out)),
        (_, 16) => dispatch!(isa, |_| listed_words::<2>(query, rows, ids_and_ahead, out)),
        (_, 32) => dispatch!(isa, |_| listed_words::<4>(query, rows, ids_and_ahead, out)),
        // These are the signs of embeddings with 384 and 768 dimensions.
        (_, 48) => dispatch!(isa, |_| listed_words::<6>(query, rows, ids_and_ahead, out)),
        (_, 96) => dispatch!(isa, |_| listed_words::<12>(query, rows, ids_and_ahead, out)),
        _ => dispatch!(isa, |simd| Bits::<false>::listed(simd, query, rows, ids_and_ahead, out)),
    }
}

/// Converts `values`, which must be whole numbers from 0 to 255, to bytes, and calls `job` with those bytes.
#[inline]
pub fn with_bytes<R>(values: &[f32], job: impl FnOnce(&[u8]) -> R) -> R {
    /// The size of the buffer on the stack, in bytes. Rows of up to 4,096 bits need no allocation.
    const ON_STACK: usize = 512;
    /// Adding 2²³ puts a small whole number in the low bits of an `f32`, which vectorises better than a cast.
    const SHIFT: f32 = (1 << 23) as f32;
    let (mut short, mut long) = ([0; ON_STACK], Vec::new());
    let bytes = short.get_mut(..values.len()).unwrap_or_else(|| {
        long.resize(values.len(), 0);
        &mut long
    });
    bytes.iter_mut().zip(values).for_each(|(byte, value)| *byte = (value + SHIFT).to_bits() as u8);
    job(bytes)
}

impl<const JACCARD: bool> Formula for Bits<JACCARD> {
    /// The number of one bits in the row. Only Jaccard distance needs it, so under Hamming it is left at 0.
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
