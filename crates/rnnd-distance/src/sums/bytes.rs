//! Exact integer sums over rows of bytes, for `Distance` and for an index whose rows and query are bytes.
//!
//! Throughout, the bytes are `i8` if `SIGNED`, and otherwise `u8`. Partial sums may wrap at 32 bits, but the final
//! results fit: 65,536 × 255² < 2³² for squared distances and for dot products of `u8`, and 65,536 × 128² < 2³¹ for dot
//! products of `i8`. A row has at most 65,536 values.

use rnnd_support::{LINE, prefetch_line};

use super::floats::store_first;
use super::{Arithmetic, Operand, SUM_LANES, accumulate};
use crate::element::Kind;
use crate::simd::Simd;
use crate::{Isa, Matrix};

/// The bytes of a row that one iteration, or *step*, of the summing loop `accumulate` takes: four for each 32-bit lane.
const STEP_BYTES: usize = 4 * SUM_LANES;

/// Arithmetic on bytes, with 32-bit sums.
pub struct Bytes;

impl Arithmetic for Bytes {
    type Part<S: Simd> = S::U8s;
    type Sum<S: Simd> = S::I32s;
    const COLUMNS_PER_LANE: usize = 4;
    const ROUNDS: bool = false;

    #[inline(always)]
    fn add<S: Simd>(simd: S, a: S::I32s, b: S::I32s) -> S::I32s {
        simd.add_i32(a, b)
    }
}

impl Operand<Bytes> for &[u8] {
    #[inline(always)]
    fn cut(self, dim: usize) -> Self {
        &self[..dim]
    }

    #[inline(always)]
    fn load<S: Simd>(self, simd: S, step: usize, part: usize) -> S::U8s {
        simd.load(&self.as_chunks::<STEP_BYTES>().0[step][part * S::BYTES..])
    }

    #[inline(always)]
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> S::U8s {
        simd.load_prefix(&self[start..])
    }
}

/// On some CPUs, [`Simd::add_biased_dot4`] gives `a·b` plus a *bias* that depends only on `b`. This function adds that
/// bias alone to `sum`. The caller subtracts this sum to get the true product. On other CPUs, `sum` is returned
/// unchanged.
#[inline(always)]
pub fn add_bias<S: Simd, const SIGNED: bool>(simd: S, sum: S::I32s, b: S::U8s) -> S::I32s {
    if S::HAS_BIASED_DOT4 { simd.add_biased_dot4::<SIGNED>(sum, simd.zero(), b) } else { sum }
}

/// Returns the squared Euclidean distance from `query` to each row, as a register whose lanes have yet to be added up.
/// `before_step` is called with the number of each whole step, so that the caller can prefetch.
#[inline(always)]
pub fn squared_l2<S: Simd, const SIGNED: bool, const R: usize>(
    simd: S,
    query: &[u8],
    rows: [&[u8]; R],
    before_step: impl Fn(usize),
) -> [S::I32s; R] {
    let add_terms = {
        #[inline(always)]
        |[squares, bias]: [S::I32s; 2], query: S::U8s, row: S::U8s| {
            let difference = simd.absolute_difference::<SIGNED>(query, row);
            [
                simd.add_biased_dot4::<false>(squares, difference, difference),
                add_bias::<S, false>(simd, bias, difference),
            ]
        }
    };
    let [sums] = accumulate::<Bytes, S, 1, R, 2>(simd, query.len(), [query], rows, add_terms, before_step);
    let mut squares = [simd.zero(); R];
    for row in 0..R {
        squares[row] = simd.sub_i32(sums[row][0], sums[row][1]);
    }
    squares
}

/// Writes the squared Euclidean distance from `query` to row `listed[i]` of `matrix` to `out[i]`. The matrix must hold
/// `u8` or `i8`, and the bytes of `query` are read as that same type.
pub fn squared_l2_listed(isa: Isa, query: &[u8], matrix: Matrix<'_>, listed: &[u32], out: &mut [u32]) {
    match matrix.kind() {
        Kind::I8 => dispatch!(isa, |simd| by_fours::<_, true>(simd, query, matrix.bytes(), listed, out)),
        _ => dispatch!(isa, |simd| by_fours::<_, false>(simd, query, matrix.bytes(), listed, out)),
    }
}

/// The kernel of [`squared_l2_listed`]. It measures four rows at a time, so that they share each load of the query.
#[inline(always)]
fn by_fours<S: Simd, const SIGNED: bool>(simd: S, query: &[u8], rows: &[u8], listed: &[u32], out: &mut [u32]) {
    for (first, out) in (0..).step_by(4).zip(out[..listed.len()].chunks_mut(4)) {
        // A last group of fewer than four rows repeats its last row. While a group is measured, the next is prefetched.
        let row = |at: usize| &rows[listed[(first + at).min(listed.len() - 1)] as usize * query.len()..];
        let ahead = [row(4), row(5), row(6), row(7)].map(<[u8]>::as_ptr);
        let prefetch = |step: usize| {
            for line in [1, 2] {
                ahead.iter().for_each(|row| prefetch_line(row.wrapping_add(step * STEP_BYTES + line * LINE)));
            }
        };
        let squares = squared_l2::<S, SIGNED, 4>(simd, query, [row(0), row(1), row(2), row(3)], prefetch);
        store_first(out, bytemuck::cast(simd.totals_i32(squares)));
    }
}
