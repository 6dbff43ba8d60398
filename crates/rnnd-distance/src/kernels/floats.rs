//! Squared L2 and dot products in `f32`, with the same rounding on every instruction set.

use bytemuck::cast;
use rnnd_support::prefetch_line;

use crate::Isa;
use crate::matrix::Value;
use crate::simd::{LANES, Simd};

/// The bytes at the start of a row that callers prefetch.
pub(crate) const LONG_ROW: usize = 512;

/// What a kernel sums over the columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// `(query - row)²`
    SquaredL2,
    /// `query × row`
    Dot,
}

/// One-to-one squared Euclidean distance.
pub fn squared_l2(isa: Isa, a: &[f32], b: &[f32]) -> f32 {
    dispatch!(isa, |simd| measure::<_, _, 1, true, false>(simd, a, [b], [1.0], None)[0])
}

/// One-to-one dot product.
pub fn dot(isa: Isa, a: &[f32], b: &[f32]) -> f32 {
    dispatch!(isa, |simd| measure::<_, _, 1, false, false>(simd, a, [b], [1.0], None)[0])
}

/// One-to-several: measures `query` against the listed rows of `values`, which are as long as it.
/// With `scales`, each row is first multiplied by its own.
pub fn one_to_several<T: Value>(
    isa: Isa,
    what: Measure,
    query: &[f32],
    (values, scales): (&[T], Option<&[f64]>),
    rows: &[u32],
    out: &mut [f32],
) {
    match (what, scales) {
        (Measure::SquaredL2, None) => {
            dispatch!(isa, |s| several::<_, _, true, false>(s, query, values, &[], rows, out))
        }
        (Measure::Dot, None) => dispatch!(isa, |s| several::<_, _, false, false>(s, query, values, &[], rows, out)),
        (Measure::SquaredL2, Some(by)) => {
            dispatch!(isa, |s| several::<_, _, true, true>(s, query, values, by, rows, out))
        }
        (Measure::Dot, Some(by)) => dispatch!(isa, |s| several::<_, _, false, true>(s, query, values, by, rows, out)),
    }
}

#[inline(always)]
fn several<S: Simd, T: Value, const L2: bool, const SCALED: bool>(
    simd: S,
    query: &[f32],
    values: &[T],
    scales: &[f64],
    rows: &[u32],
    out: &mut [f32],
) {
    let dim = query.len();
    let row = |at: u32| &values[at as usize * dim..][..dim];
    let scale = |at: u32| if SCALED { scales[at as usize] as f32 } else { 1.0 };
    let (fours, rest) = rows.as_chunks::<4>();
    let (out_fours, out_rest) = out[..rows.len()].as_chunks_mut::<4>();
    // While long rows are measured, the next ones are prefetched at the same pace.
    let ahead = |at: usize| values.as_ptr().wrapping_add(rows[at.min(rows.len() - 1)] as usize * dim);
    let is_long = dim * size_of::<T>() > LONG_ROW;
    for (next, (&[a, b, c, d], out)) in (4..).step_by(4).zip(fours.iter().zip(out_fours)) {
        let ahead =
            (is_long && next < rows.len()).then(|| [ahead(next), ahead(next + 1), ahead(next + 2), ahead(next + 3)]);
        let scales = [scale(a), scale(b), scale(c), scale(d)];
        *out = measure::<S, T, 4, L2, SCALED>(simd, query, [row(a), row(b), row(c), row(d)], scales, ahead);
    }
    for (&at, out) in rest.iter().zip(out_rest) {
        [*out] = measure::<S, T, 1, L2, SCALED>(simd, query, [row(at)], [scale(at)], None);
    }
}

/// A window of 16 on this keeps the last few lanes of a register.
static TAIL: [f32; 2 * LANES] = tail_window();
const fn tail_window() -> [f32; 2 * LANES] {
    let (mut keep, mut at) = ([0.0; 2 * LANES], LANES);
    while at < 2 * LANES {
        keep[at] = 1.0;
        at += 1;
    }
    keep
}

#[inline(always)]
fn widen<S: Simd, T: Value>(values: &[T]) -> S::Floats {
    let mut lanes = [0.0; LANES];
    for (lane, value) in lanes.iter_mut().zip(values) {
        *lane = value.to_float();
    }
    cast(lanes)
}

#[inline(always)]
pub(crate) fn term<S: Simd, const L2: bool, const SCALED: bool>(
    simd: S,
    query: S::Floats,
    row: S::Floats,
    by: f32,
) -> S::Floats {
    let row = if SCALED { simd.mul(row, cast([by; LANES])) } else { row };
    if L2 { simd.mul(simd.sub(query, row), simd.sub(query, row)) } else { simd.mul(query, row) }
}

/// The terms past the last whole [`LANES`], given a row's `last` that many values, or all of a shorter one and zeros.
#[inline(always)]
pub(crate) fn last_term<S: Simd, const L2: bool, const SCALED: bool>(
    simd: S,
    query: &[f32],
    last: S::Floats,
    by: f32,
) -> S::Floats {
    let dim = query.len();
    if dim < LANES {
        return term::<S, L2, SCALED>(simd, widen::<S, f32>(query), last, by);
    }
    // Partial loads are slow, so load the last 16 values and drop those already counted.
    let keep = widen::<S, f32>(&TAIL[dim % LANES..][..LANES]);
    simd.mul(keep, term::<S, L2, SCALED>(simd, widen::<S, f32>(&query[dim - LANES..]), last, by))
}

/// `N` rows at once share the query's loads and hide the latency of each other's sums.
#[inline(always)]
fn measure<S: Simd, T: Value, const N: usize, const L2: bool, const SCALED: bool>(
    simd: S,
    query: &[f32],
    rows: [&[T]; N],
    scales: [f32; N],
    ahead: Option<[*const T; N]>,
) -> [f32; N] {
    let dim = query.len();
    let blocks = query.as_chunks::<LANES>().0;
    let mut row_blocks: [&[[T; LANES]]; N] = [&[]; N];
    for at in 0..N {
        assert_eq!(rows[at].len(), dim);
        row_blocks[at] = &rows[at].as_chunks().0[..blocks.len()];
    }
    let mut sums = [cast::<_, S::Floats>([0f32; LANES]); N];
    for (block, &query) in blocks.iter().enumerate() {
        if let Some(ahead) = ahead {
            ahead.iter().for_each(|row| prefetch_line(row.wrapping_add(block * LANES)));
        }
        for at in 0..N {
            let row = widen::<S, T>(&row_blocks[at][block]);
            sums[at] = simd.add(sums[at], term::<S, L2, SCALED>(simd, cast(query), row, scales[at]));
        }
    }
    let mut totals = [0.0; N];
    for at in 0..N {
        if !dim.is_multiple_of(LANES) {
            let last = if dim < LANES { widen::<S, T>(rows[at]) } else { widen::<S, T>(&rows[at][dim - LANES..]) };
            sums[at] = simd.add(sums[at], last_term::<S, L2, SCALED>(simd, query, last, scales[at]));
        }
        totals[at] = simd.sum(sums[at]);
    }
    totals
}
