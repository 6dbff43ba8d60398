//! Sums over the columns of rows: the inner loops of every exact distance.
//!
//! One loop, [`accumulate`], serves a pair of rows, one query against four rows, and a block of queries against four
//! rows. It goes through a row in *steps* of [`SUM_LANES`] 32-bit lanes, and through a step in *parts* of one register
//! each. A step thus has 2 parts on AVX-512, 4 on AVX2, and 8 on NEON and in plain Rust. The modules `floats` and
//! `bytes` supply the terms to add. The module `precise` is a fallback in `f64`, with a loop of its own.
//!
//! Sums in `f32` are added in one order, whatever the instruction set and the number of rows, so they round alike
//! everywhere. Column `i` is added to lane `i mod 32` by a fused multiply-add. Then the *reduction tree* adds the upper
//! half of the lanes to the lower half, again and again, until one lane is left.

pub mod bytes;
pub mod floats;
pub mod precise;

use bytemuck::Pod;

use crate::simd::Simd;

/// The number of 32-bit lanes in a step. With only 16, a pair of rows on AVX-512 would have a single accumulator, and
/// each multiply-add would wait for the one before it.
pub const SUM_LANES: usize = 32;
/// The number of parts in a step when registers have 16 bytes, which is the narrowest size.
const MOST_PARTS: usize = 8;

/// The number types that a sum is computed in: floats, or bytes with integer sums.
pub trait Arithmetic {
    /// A register of a row's values, ready to be multiplied.
    type Part<S: Simd>: Pod;
    /// A register of partial sums.
    type Sum<S: Simd>: Pod;
    /// How many columns of a row fit in one 32-bit lane.
    const COLUMNS_PER_LANE: usize;
    /// Whether additions round, so that their order changes the result.
    const ROUNDS: bool;

    /// Adds two registers of partial sums, lane by lane.
    fn add<S: Simd>(simd: S, a: Self::Sum<S>, b: Self::Sum<S>) -> Self::Sum<S>;
}

/// A row in any form that can be loaded for arithmetic of the kind `A`.
pub trait Operand<A: Arithmetic>: Copy {
    /// Returns the row's first `dim` columns. Cutting all operands to one length lets the compiler drop their bounds
    /// checks.
    fn cut(self, dim: usize) -> Self;

    /// Loads the given `part` of the given `step`. The row must hold that whole step.
    fn load<S: Simd>(self, simd: S, step: usize, part: usize) -> A::Part<S>;

    /// Loads one part from the columns that follow the last whole step. The part begins at column `start`, and is
    /// padded with zeros past the end of the row.
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> A::Part<S>;
}

/// The result of [`accumulate`], indexed as `[query][row][sum]`: `N` sums for each of `Q` queries and `R` rows. Each
/// sum is one register, whose lanes the caller adds up.
pub type Sums<A, S, const Q: usize, const R: usize, const N: usize> = [[[<A as Arithmetic>::Sum<S>; N]; R]; Q];

/// Returns how many parts of a step can have their own accumulators at once, if each part needs `sums` registers. The
/// result is a power of two, and at least 1. Accumulators get half of the registers, and the operands get the rest.
const fn chains<S: Simd>(sums: usize) -> usize {
    let (parts, room) = (SUM_LANES / S::LANES, S::REGISTERS / 2 / sums);
    if room >= parts { parts } else { 1 << (room | 1).ilog2() }
}

/// Returns how many times [`accumulate`] goes through a row, if each part needs `sums` registers. To keep the order of
/// a float sum, no two parts of a step may share an accumulator, so the parts that get none are left for further
/// passes. Integer sums can share accumulators, and need one pass.
const fn passes<A: Arithmetic, S: Simd>(sums: usize) -> usize {
    if A::ROUNDS { SUM_LANES / S::LANES / chains::<S>(sums) } else { 1 }
}

/// For each query and row, folds `sums = add_terms(sums, query_part, row_part)` over their first `dim` columns,
/// starting from `N` sums of zero.
///
/// `before_step` is called once with the number of each whole step, so that the caller can prefetch at the pace of the
/// loop.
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
    // One pass sums the parts `first`, `first + passes`, `first + 2 × passes` and so on of every step. Those are the
    // parts that the first levels of the reduction tree add together, so a pass can fold them to one register.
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
    // The passes are merged in the order of the tree's remaining levels.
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

/// An operand that loads as zeros and reads no memory. It is the second operand of a sum over one row alone.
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

/// Picks the sum at position `at` from the `N` sums of each of four rows.
#[inline(always)]
pub fn of_each_row<V: Copy, const N: usize>(sums: [[V; N]; 4], at: usize) -> [V; 4] {
    [sums[0][at], sums[1][at], sums[2][at], sums[3][at]]
}
