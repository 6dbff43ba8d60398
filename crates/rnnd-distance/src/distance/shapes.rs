//! The loops for the three shapes of a `Distance` call: one pair, one query against many rows, and many against many.
//!
//! Each loop is written once, over a [`Formula`] that supplies a metric's arithmetic. [`Kernels`] holds pointers to the
//! three loops as compiled for one formula and one instruction set. Callers have checked all sizes.

use half::{bf16, f16};

use super::bits::Bits;
use super::bytes::{ByteCosine, ByteL2, ByteProduct};
use super::floats::{FloatCosine, FloatSum};
use crate::element::Kind;
use crate::simd::Simd;
use crate::sums::floats::store_first;
use crate::{Isa, Metric};

/// The number of rows that all queries are measured against before the next rows are read. It is small so that those
/// rows stay in cache meanwhile.
const ROWS_IN_CACHE: usize = 64;

/// The arithmetic of one metric on one element type. Rows come as bytes, and all rows of a call have the same length.
pub(super) trait Formula {
    /// What the formula computes once for a row and reuses for each pair, such as the row's squared length.
    type Summary: Copy + Default;

    /// Returns the distance between two rows.
    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32;

    /// Computes the summary of a row or query.
    fn summarize<S: Simd>(simd: S, row: &[u8]) -> Self::Summary;

    /// Returns the distances from each of `Q` queries to four rows. The queries and the rows come with their summaries.
    fn block<S: Simd, const Q: usize>(
        simd: S,
        queries: ([&[u8]; Q], [Self::Summary; Q]),
        rows: ([&[u8]; 4], [Self::Summary; 4]),
    ) -> [[f32; 4]; Q];

    /// Returns the distances from a query, which has this `summary`, to four rows whose summaries have not been
    /// computed. The default is right only for a formula whose `block` ignores the rows' summaries.
    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], summary: Self::Summary, rows: [&[u8]; 4]) -> [f32; 4] {
        Self::block(simd, ([query], [summary]), (rows, Default::default()))[0]
    }
}

/// Returns the four rows from number `first` on. `rows` holds `count` rows, and the last is repeated to make up four.
#[inline(always)]
fn four_rows(rows: &[u8], row_bytes: usize, count: usize, first: usize) -> [&[u8]; 4] {
    let row = |at: usize| &rows[(first + at).min(count - 1) * row_bytes..][..row_bytes];
    [row(0), row(1), row(2), row(3)]
}

#[inline(always)]
fn one_to_many<S: Simd, F: Formula>(simd: S, query: &[u8], rows: &[u8], out: &mut [f32]) {
    let (summary, count) = (F::summarize(simd, query), out.len());
    for (first, out) in (0..).step_by(4).zip(out.chunks_mut(4)) {
        store_first(out, F::one_to_four(simd, query, summary, four_rows(rows, query.len(), count, first)));
    }
}

/// Measures the queries in blocks of `Q` against all rows. Returns the number of queries measured, which leaves out any
/// that do not fill a last block.
#[inline(always)]
fn in_blocks<S: Simd, F: Formula, const Q: usize>(
    simd: S,
    row_bytes: usize,
    queries: &[u8],
    rows: &[u8],
    out: &mut [f32],
) -> usize {
    let (blocks, row_count) = (queries.len() / row_bytes / Q, rows.len() / row_bytes);
    let mut summaries = [[F::Summary::default(); 4]; ROWS_IN_CACHE / 4];
    for start in (0..if blocks == 0 { 0 } else { row_count }).step_by(ROWS_IN_CACHE) {
        let count = ROWS_IN_CACHE.min(row_count - start);
        let rows = &rows[start * row_bytes..][..count * row_bytes];
        for (at, summary) in summaries.as_flattened_mut()[..count.next_multiple_of(4)].iter_mut().enumerate() {
            *summary = F::summarize(simd, &rows[at.min(count - 1) * row_bytes..][..row_bytes]);
        }
        for first_query in (0..blocks).map(|block| block * Q) {
            let mut block = ([queries; Q], [F::Summary::default(); Q]);
            for at in 0..Q {
                block.0[at] = &queries[(first_query + at) * row_bytes..][..row_bytes];
                block.1[at] = F::summarize(simd, block.0[at]);
            }
            for (first, &summaries) in (0..count).step_by(4).zip(&summaries) {
                let distances = F::block(simd, block, (four_rows(rows, row_bytes, count, first), summaries));
                for at in 0..Q {
                    let out = &mut out[(first_query + at) * row_count + start..][..count];
                    store_first(&mut out[first..], distances[at]);
                }
            }
        }
    }
    blocks * Q
}

/// Runs [`in_blocks`] with the largest block whose sums leave enough registers for the operands, and returns the number
/// of queries measured.
#[inline(always)]
fn many_to_many<S: Simd, F: Formula>(simd: S, row_bytes: usize, queries: &[u8], rows: &[u8], out: &mut [f32]) -> usize {
    if const { S::REGISTERS >= 32 } {
        in_blocks::<S, F, 4>(simd, row_bytes, queries, rows, out)
    } else {
        in_blocks::<S, F, 3>(simd, row_bytes, queries, rows, out)
    }
}

#[inline(always)]
fn pair<S: Simd, F: Formula>(simd: S, a: &[u8], b: &[u8]) -> f32 {
    F::pair(simd, a, b)
}

resolvable! {
    pair: fn(a: &[u8], b: &[u8]) -> f32;
    one_to_many: fn(query: &[u8], rows: &[u8], out: &mut [f32]) -> ();
    many_to_many: fn(row_bytes: usize, queries: &[u8], rows: &[u8], out: &mut [f32]) -> usize;
}

/// Pointers to the three loops, compiled for one formula and for an instruction set that the CPU has.
#[derive(Clone, Copy)]
pub(super) struct Kernels {
    pair: pair::Function,
    one_to_many: one_to_many::Function,
    many_to_many: many_to_many::Function,
}

impl Kernels {
    pub fn choose(isa: Isa, kind: Kind, metric: Metric) -> Self {
        macro_rules! by_metric {
            ($l2:ty, $product:ty, $cosine:ty) => {
                match metric {
                    Metric::L2 => Self::of::<$l2>(isa),
                    Metric::InnerProduct => Self::of::<$product>(isa),
                    Metric::Cosine => Self::of::<$cosine>(isa),
                    Metric::Hamming => Self::of::<Bits<false>>(isa),
                    Metric::Jaccard => Self::of::<Bits<true>>(isa),
                }
            };
        }
        match kind {
            Kind::F32 => by_metric!(FloatSum<f32, true>, FloatSum<f32, false>, FloatCosine<f32>),
            Kind::F16 => by_metric!(FloatSum<f16, true>, FloatSum<f16, false>, FloatCosine<f16>),
            Kind::Bf16 => by_metric!(FloatSum<bf16, true>, FloatSum<bf16, false>, FloatCosine<bf16>),
            Kind::U8 => by_metric!(ByteL2<false>, ByteProduct<false>, ByteCosine<false>),
            Kind::I8 => by_metric!(ByteL2<true>, ByteProduct<true>, ByteCosine<true>),
        }
    }

    fn of<F: Formula>(isa: Isa) -> Self {
        Self {
            pair: pair::resolve::<F>(isa),
            one_to_many: one_to_many::resolve::<F>(isa),
            many_to_many: many_to_many::resolve::<F>(isa),
        }
    }

    #[inline]
    pub fn pair(&self, a: &[u8], b: &[u8]) -> f32 {
        self.pair.call(a, b)
    }

    #[inline]
    pub fn one_to_many(&self, query: &[u8], rows: &[u8], out: &mut [f32]) {
        self.one_to_many.call(query, rows, out);
    }

    /// Measures whole blocks of queries together, and then the remaining queries one at a time.
    pub fn many_to_many(&self, row_bytes: usize, queries: &[u8], rows: &[u8], out: &mut [f32]) {
        let (done, row_count) = (self.many_to_many.call(row_bytes, queries, rows, out), rows.len() / row_bytes);
        for (at, query) in queries.chunks_exact(row_bytes).enumerate().skip(done) {
            self.one_to_many(query, rows, &mut out[at * row_count..][..row_count]);
        }
    }
}
