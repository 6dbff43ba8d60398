//! Computes the dot products of many stored vectors, or *rows*, with many queries in fixed point, and records the
//! rounding errors that bound how far off each product can be. A brute-force scan uses these bounds to measure in full
//! precision only the rows that could be among a query's results.
//!
//! Rows and queries are both first [`Rounded`] to whole numbers. The queries are then interleaved in *panels* of 32,
//! and each call multiplies one panel by a *band* of 8 rows. A *word* is 32 bits of a rounded vector.

use bytemuck::{cast, cast_slice, cast_slice_mut};
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::dot;
use rnnd_distance::{Isa, dispatch};
use rnnd_support::{LINE, OutOfMemory};

use super::byte_matrix::largest;
use super::outer_product::{add_products, pack_columns, rows_from};
use super::shorts::{LENGTH, ROUNDER};
use crate::aligned::Aligned;

/// The number of queries in a panel. One word of each fills two cache lines.
pub const PANEL: usize = 32;
/// The number of rows in a band.
pub const BAND: usize = 8;
/// On instruction sets without a four-byte dot product, this is added to a query's bytes to make them unsigned.
const QUERY_BIAS: i32 = 64;

/// The size of the whole numbers that vectors are rounded to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// Signed bytes of magnitude up to 127. On instruction sets without a four-byte dot product the limit is 63,
    /// because those add four products in 16 bits.
    Bytes,
    /// 16-bit numbers, which are half as fast as bytes and have far smaller rounding errors.
    Shorts,
}

/// How a vector `v` was rounded to whole numbers `n`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rounding {
    /// The value of one unit of `n`, so that `v ≈ step × n`.
    pub step: f32,
    /// The squared length `|v|²`. If it is not a normal `f32`, the other fields are meaningless.
    pub square: f32,
    /// The length of the rounding error, `|v − step × n|`, as computed in `f32`.
    pub error: f32,
    /// Some instruction sets add a constant to a query's bytes to make them unsigned. When this vector is the row, that
    /// raises each dot product by `bias = constant × Σn`, which is therefore subtracted. It is zero if no constant is
    /// added.
    bias: i32,
}

/// Vectors in fixed point, each padded with zeros to whole cache lines.
#[derive(Debug)]
pub struct Rounded {
    precision: Precision,
    words: Aligned<u32>,
    /// The number of words in a padded vector.
    stride: usize,
    roundings: Vec<Rounding>,
}

impl Rounded {
    /// Makes `len` vectors of `dim` zeros. The number of vectors is padded to a whole panel.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn zeroed(precision: Precision, len: usize, dim: usize) -> Result<Self, OutOfMemory> {
        let bytes = if precision == Precision::Bytes { dim } else { 2 * dim };
        let (stride, len, mut words) =
            (bytes.next_multiple_of(LINE) / 4, len.next_multiple_of(PANEL), Aligned::default());
        words.resize(len * stride)?;
        Ok(Self { precision, words, stride, roundings: rnnd_support::filled(len, Rounding::default())? })
    }

    /// Rounds `values` into position `at`, and returns how they were rounded. `values` is overwritten as scratch.
    pub fn set(&mut self, isa: Isa, at: usize, values: &mut [f32]) -> Rounding {
        let (words, square) = (&mut self.words[at * self.stride..][..self.stride], dot(isa, values, values));
        let (step, bias) = dispatch!(isa, |simd| round(simd, self.precision, square, values, words));
        self.roundings[at] = Rounding { step, square, error: dot(isa, values, values).sqrt() * step, bias };
        self.roundings[at]
    }

    /// How the vector at position `at` was rounded.
    #[inline(always)]
    pub fn rounding(&self, at: usize) -> Rounding {
        self.roundings[at]
    }

    /// Returns a vector's whole numbers, with their padding.
    pub fn numbers(&self, at: usize) -> Vec<i32> {
        let words = &self.words[at * self.stride..][..self.stride];
        match self.precision {
            Precision::Bytes => cast_slice::<_, i8>(words).iter().map(|&number| number.into()).collect(),
            Precision::Shorts => cast_slice::<_, i16>(words).iter().map(|&number| number.into()).collect(),
        }
    }
}

/// Rounds `values` into `words`, and overwrites `values` with their rounding errors, in steps. `square` is their
/// squared length. Returns the `step` and the `bias` of the [`Rounding`].
#[inline(always)]
fn round<S: Simd>(simd: S, precision: Precision, square: f32, values: &mut [f32], words: &mut [u32]) -> (f32, i32) {
    if !square.is_normal() {
        words.fill(0);
        return (0.0, 0);
    }
    let scale = match precision {
        Precision::Bytes => (if S::HAS_DOT4 { 127.0 } else { 63.0 }) / largest(values),
        Precision::Shorts => LENGTH / square.sqrt(),
    };
    let round = |value: &mut f32| {
        let rounded = *value * scale + ROUNDER;
        *value = *value * scale - (rounded - ROUNDER);
        rounded.to_bits()
    };
    if precision == Precision::Shorts {
        for (number, value) in cast_slice_mut::<_, i16>(words).iter_mut().zip(values) {
            *number = round(value) as i16;
        }
        return (1.0 / scale, 0);
    }
    for (number, value) in cast_slice_mut::<_, i8>(words).iter_mut().zip(values) {
        *number = round(value) as i8;
    }
    let mut bias = simd.zero();
    for part in words.chunks_exact(S::LANES) {
        bias = if S::HAS_DOT4 {
            simd.add_biased_dot4::<true>(bias, simd.zero(), simd.load(part))
        } else {
            simd.add_dot4_u7_i8(bias, simd.splat_u8(QUERY_BIAS as u8), simd.load(part))
        };
    }
    (1.0 / scale, simd.total_i32(bias))
}

/// Rounded queries, interleaved in panels so that a register holds the same word of many queries.
#[derive(Debug)]
pub struct Panels {
    entries: Aligned<[u32; PANEL]>,
    stride: usize,
}

impl Panels {
    /// Interleaves the `queries`, which must have been rounded with the same `isa`.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn new(isa: Isa, queries: &Rounded) -> Result<Self, OutOfMemory> {
        let (mut entries, stride) = (Aligned::<[u32; PANEL]>::default(), queries.stride);
        entries.resize(queries.words.len() / PANEL)?;
        dispatch!(isa, |simd| pack(simd, queries, &mut entries));
        Ok(Self { entries, stride })
    }

    /// Multiplies one `panel` by the [`BAND`] rows from `first`, and writes the dot products of their whole numbers to
    /// `out[row][query]`. The rows must have the queries' precision, and both must have been rounded with this
    /// instruction set.
    #[inline(always)]
    pub fn times<S: Simd>(&self, simd: S, panel: usize, rows: &Rounded, first: usize, out: &mut [[i32; PANEL]; BAND]) {
        let entries = &self.entries[panel * self.stride..][..self.stride];
        match (S::BYTES, S::REGISTERS) {
            (64, _) => multiply::<S, 8, 2>(simd, entries, rows, first, out),
            (_, 32) => multiply::<S, 4, 4>(simd, entries, rows, first, out),
            _ => multiply::<S, 4, 2>(simd, entries, rows, first, out),
        }
    }
}

#[inline(always)]
fn pack<S: Simd>(simd: S, queries: &Rounded, entries: &mut [[u32; PANEL]]) {
    let is_biased = queries.precision == Precision::Bytes && !S::HAS_DOT4;
    let minus_bias = simd.splat_u8(if is_biased { -QUERY_BIAS as u8 } else { 0 });
    for first in (0..queries.roundings.len()).step_by(S::LANES) {
        let entries = &mut entries[first / PANEL * queries.stride..];
        pack_columns(
            simd,
            &queries.words[first * queries.stride..],
            queries.stride,
            #[inline(always)]
            |word, register| simd.store(&mut entries[word][first % PANEL..], simd.sub_u8(cast(register), minus_bias)),
        );
    }
}

#[inline(always)]
fn multiply<S: Simd, const ROWS: usize, const REGISTERS: usize>(
    simd: S,
    entries: &[[u32; PANEL]],
    rows: &Rounded,
    first: usize,
    out: &mut [[i32; PANEL]; BAND],
) {
    for (first, out) in (first..).step_by(ROWS).zip(out.as_chunks_mut::<ROWS>().0) {
        let (words, mut start) = (rows_from(&rows.words, rows.stride, first), [[simd.zero(); REGISTERS]; ROWS]);
        for (start, rounding) in start.iter_mut().zip(&rows.roundings[first..][..ROWS]) {
            *start = [simd.splat_i32(rounding.bias.wrapping_neg()); REGISTERS];
        }
        for lane in (0..PANEL).step_by(REGISTERS * S::LANES) {
            let columns = (entries, 4 * lane);
            let sums = match rows.precision {
                Precision::Shorts => add_products(
                    simd,
                    start,
                    columns,
                    words,
                    #[inline(always)]
                    |sum, [queries], [row]| simd.add_dot2_i16(sum, cast(queries), cast(row)),
                ),
                Precision::Bytes if S::HAS_DOT4 => add_products(
                    simd,
                    start,
                    columns,
                    words,
                    #[inline(always)]
                    |sum, [queries], [row]| simd.add_biased_dot4::<true>(sum, queries, row),
                ),
                Precision::Bytes => add_products(
                    simd,
                    start,
                    columns,
                    words,
                    #[inline(always)]
                    |sum, queries, row| simd.add_two_small_dot4(sum, queries, row),
                ),
            };
            for row in 0..ROWS {
                for register in 0..REGISTERS {
                    simd.store(&mut out[row][lane + register * S::LANES..], sums[row][register]);
                }
            }
        }
    }
}
