//! The three shapes of a call, written once over a [`Formula`], and compiled to functions that can be stored.

use half::{bf16, f16};

use super::bits::Bits;
use super::bytes::{ByteCosine, ByteL2, ByteProduct};
use super::floats::{FloatCosine, FloatSum};
use crate::element::Kind;
use crate::simd::Simd;
use crate::sums::floats::store_first;
use crate::{Isa, Metric};

/// Rows that all queries are measured against before the next rows are read, so that they stay in cache meanwhile.
const ROWS_IN_CACHE: usize = 64;

/// One metric on one element type. Rows come as bytes, and all rows of a call have one length.
pub(super) trait Formula {
    /// What the formula needs to know of a row alone, such as its squared length.
    type Summary: Copy + Default;

    fn pair<S: Simd>(simd: S, a: &[u8], b: &[u8]) -> f32;

    fn summarize<S: Simd>(simd: S, row: &[u8]) -> Self::Summary;

    /// The distances from each of `Q` queries to four rows.
    fn block<S: Simd, const Q: usize>(
        simd: S,
        queries: ([&[u8]; Q], [Self::Summary; Q]),
        rows: ([&[u8]; 4], [Self::Summary; 4]),
    ) -> [[f32; 4]; Q];

    /// The distances from one query to four rows that have no summaries. The default suits a formula that needs none.
    #[inline(always)]
    fn one_to_four<S: Simd>(simd: S, query: &[u8], summary: Self::Summary, rows: [&[u8]; 4]) -> [f32; 4] {
        Self::block(simd, ([query], [summary]), (rows, Default::default()))[0]
    }
}

/// Four of `rows` from the one at `first`. Past the last of the `count` rows, the last is repeated.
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

/// Measures as many of the queries as make whole blocks of `Q`, and returns their number.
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

/// [`in_blocks`] with as many queries as leave room in the registers for the operands.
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

/// One formula's functions on one instruction set, which the CPU has.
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

    pub fn many_to_many(&self, row_bytes: usize, queries: &[u8], rows: &[u8], out: &mut [f32]) {
        let (done, row_count) = (self.many_to_many.call(row_bytes, queries, rows, out), rows.len() / row_bytes);
        for (at, query) in queries.chunks_exact(row_bytes).enumerate().skip(done) {
            self.one_to_many(query, rows, &mut out[at * row_count..][..row_count]);
        }
    }
}
