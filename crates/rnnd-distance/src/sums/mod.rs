//! Sums over the columns of rows: the inner loops under every distance that is measured in full.
//!
//! One loop, [`accumulate`], serves a pair, one query against four rows, and a block of queries against four rows. It
//! takes a row in *steps* of [`SUM_LANES`] 32-bit lanes, and a step in *parts* of one register each.
//!
//! Float sums round in one order whatever the back end and the blocking. Column `i` goes to lane `i mod 32` by a fused
//! multiply-add, and then the upper half of the lanes is added to the lower until one lane is left.

pub mod bytes;
pub mod floats;
pub mod precise;

use bytemuck::Pod;

use crate::simd::Simd;

/// Lanes in a step. With 16, a pair on AVX-512 would have one chain of multiply-adds, and wait for its latency.
pub const SUM_LANES: usize = 32;
/// Parts in a step on the narrowest back end.
const MOST_PARTS: usize = 8;

/// The kind of number that a sum is computed in.
pub trait Arithmetic {
    /// A part of a row, as it is multiplied.
    type Part<S: Simd>: Pod;
    type Sum<S: Simd>: Pod;
    /// Columns in one lane.
    const COLUMNS_PER_LANE: usize;
    /// Whether the order of the additions changes the result.
    const ROUNDS: bool;

    fn add<S: Simd>(simd: S, a: Self::Sum<S>, b: Self::Sum<S>) -> Self::Sum<S>;
}

/// A row in any form that can be loaded for arithmetic of the kind `A`.
pub trait Operand<A: Arithmetic>: Copy {
    /// The row's first `dim` columns. Once all operands are cut to one length, the compiler drops their bounds checks.
    fn cut(self, dim: usize) -> Self;

    /// A part of a whole step.
    fn load<S: Simd>(self, simd: S, step: usize, part: usize) -> A::Part<S>;

    /// The columns from `start`, which begins a part after the last whole step, and then zeros.
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> A::Part<S>;
}

/// `N` sums for each of `Q` queries and `R` rows, each folded to one register.
pub type Sums<A, S, const Q: usize, const R: usize, const N: usize> = [[[<A as Arithmetic>::Sum<S>; N]; R]; Q];

/// How many parts of a step get accumulators of their own at once, if each needs `sums` of them. The other half of the
/// registers is left for the operands.
const fn chains<S: Simd>(sums: usize) -> usize {
    let (parts, room) = (SUM_LANES / S::LANES, S::REGISTERS / 2 / sums);
    if room >= parts { parts } else { 1 << (room | 1).ilog2() }
}

/// How many times a row is gone through. Sums that round must keep their parts apart, so parts for which there are no
/// accumulators wait for a further pass.
const fn passes<A: Arithmetic, S: Simd>(sums: usize) -> usize {
    if A::ROUNDS { SUM_LANES / S::LANES / chains::<S>(sums) } else { 1 }
}

/// For each query and row, adds up `add_terms(sums, query's part, row's part)` over their first `dim` columns.
/// `before_step` is called once with the number of each whole step, so that the caller can prefetch at the same pace.
#[inline(always)]
pub fn accumulate<A: Arithmetic, S: Simd, const Q: usize, const R: usize, const N: usize>(
    simd: S,
    dim: usize,
    mut queries: [impl Operand<A>; Q],
    mut rows: [impl Operand<A>; R],
    add_terms: impl Fn([A::Sum<S>; N], A::Part<S>, A::Part<S>) -> [A::Sum<S>; N],
    before_step: impl Fn(usize),
) -> Sums<A, S, Q, R, N> {
    for query in &mut queries {
        *query = query.cut(dim);
    }
    for row in &mut rows {
        *row = row.cut(dim);
    }
    let (chains, passes) = const { (chains::<S>(Q * R * N), passes::<A, S>(Q * R * N)) };
    let (step_columns, part_columns) = (SUM_LANES * A::COLUMNS_PER_LANE, S::LANES * A::COLUMNS_PER_LANE);
    let merge = {
        #[inline(always)]
        |mut sums: Sums<A, S, Q, R, N>, more: Sums<A, S, Q, R, N>| {
            for query in 0..Q {
                for row in 0..R {
                    for at in 0..N {
                        sums[query][row][at] = A::add(simd, sums[query][row][at], more[query][row][at]);
                    }
                }
            }
            sums
        }
    };
    macro_rules! add_part {
        ($sums:expr, $load:ident($($place:expr),*)) => {
            let mut parts = [simd.zero(); Q];
            for query in 0..Q {
                parts[query] = queries[query].$load(simd, $($place),*);
            }
            for row in 0..R {
                let part = rows[row].$load(simd, $($place),*);
                for query in 0..Q {
                    $sums[query][row] = add_terms($sums[query][row], parts[query], part);
                }
            }
        };
    }
    // A pass takes every `passes`th part, and those are the parts that the first levels of the tree add together.
    let pass = {
        #[inline(always)]
        |first: usize| {
            let mut sums = [[[[simd.zero(); N]; R]; Q]; MOST_PARTS];
            for step in 0..dim / step_columns {
                if first == 0 {
                    before_step(step);
                }
                for turn in 0..SUM_LANES / S::LANES / passes {
                    add_part!(sums[turn % chains], load(step, first + turn * passes));
                }
            }
            for turn in 0..SUM_LANES / S::LANES / passes {
                let start = dim / step_columns * step_columns + (first + turn * passes) * part_columns;
                if start < dim {
                    add_part!(sums[turn % chains], load_rest(start));
                }
            }
            for half in [4, 2, 1] {
                for chain in 0..if half < chains { half } else { 0 } {
                    sums[chain] = merge(sums[chain], sums[chain + half]);
                }
            }
            sums[0]
        }
    };
    let mut sums = pass(0);
    if const { self::passes::<A, S>(Q * R * N) > 1 } {
        sums = merge(sums, pass(passes / 2));
    }
    if const { self::passes::<A, S>(Q * R * N) > 2 } {
        sums = merge(sums, merge(pass(passes / 4), pass(3 * passes / 4)));
    }
    if const { self::passes::<A, S>(Q * R * N) > 4 } {
        sums = merge(sums, merge(merge(pass(1), pass(5)), merge(pass(3), pass(7))));
    }
    sums
}

/// An operand that is never read, for a sum over one row alone.
#[derive(Clone, Copy)]
pub struct Unused;

impl<A: Arithmetic> Operand<A> for Unused {
    #[inline(always)]
    fn cut(self, _: usize) -> Self {
        self
    }

    #[inline(always)]
    fn load<S: Simd>(self, simd: S, _: usize, _: usize) -> A::Part<S> {
        simd.zero()
    }

    #[inline(always)]
    fn load_rest<S: Simd>(self, simd: S, _: usize) -> A::Part<S> {
        simd.zero()
    }
}

/// The sum at position `at` of each of four rows.
#[inline(always)]
pub fn of_each_row<V: Copy, const N: usize>(sums: [[V; N]; 4], at: usize) -> [V; 4] {
    [sums[0][at], sums[1][at], sums[2][at], sums[3][at]]
}
