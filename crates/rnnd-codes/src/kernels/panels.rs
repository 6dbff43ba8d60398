//! Dot products of many rows with many queries in fixed point, with what is needed to bound their error. An exact scan
//! uses them to rule rows out.

use bytemuck::{cast, cast_slice, cast_slice_mut};
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::dot;
use rnnd_distance::{Isa, dispatch};
use rnnd_support::{LINE, OutOfMemory};

use super::byte_matrix::largest;
use super::outer_product::{add_products, pack_columns, rows_from};
use super::shorts::{LENGTH, ROUNDER};
use crate::aligned::Aligned;

/// Queries in a panel: two cache lines hold a word of each.
pub const PANEL: usize = 32;
/// Rows that are multiplied by a panel at a time.
pub const BAND: usize = 8;
/// What is added to a query's bytes to make them unsigned, on back ends without a four-byte dot product.
const QUERY_BIAS: i32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// Whole numbers up to 127, or up to 63 on back ends that add four products in 16 bits.
    Bytes,
    /// Half as fast, and a hundred times as accurate.
    Shorts,
}

/// How a vector `v` was rounded to whole numbers `n`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rounding {
    /// `v ≈ step × n`
    pub step: f32,
    /// `|v|²`. If that is not a normal `f32`, the other fields mean nothing.
    pub square: f32,
    /// `|v − step × n|`, as computed in `f32`.
    pub error: f32,
    /// What the back end adds to the product of `n`, as a row, with any query.
    bias: i32,
}

/// Vectors in fixed point, each padded with zeros to whole cache lines.
#[derive(Debug)]
pub struct Rounded {
    precision: Precision,
    words: Aligned<u32>,
    /// Words in a padded vector.
    stride: usize,
    roundings: Vec<Rounding>,
}

impl Rounded {
    /// Room for `len` vectors of `dim` values, and for zeros after them up to a whole panel.
    pub fn zeroed(precision: Precision, len: usize, dim: usize) -> Result<Self, OutOfMemory> {
        let bytes = if precision == Precision::Bytes { dim } else { 2 * dim };
        let (stride, len, mut words) =
            (bytes.next_multiple_of(LINE) / 4, len.next_multiple_of(PANEL), Aligned::default());
        words.resize(len * stride)?;
        Ok(Self { precision, words, stride, roundings: rnnd_support::filled(len, Rounding::default())? })
    }

    /// Makes `values` the vector at this position, and overwrites them.
    pub fn set(&mut self, isa: Isa, at: usize, values: &mut [f32]) -> Rounding {
        let (words, square) = (&mut self.words[at * self.stride..][..self.stride], dot(isa, values, values));
        let (step, bias) = dispatch!(isa, |simd| round(simd, self.precision, square, values, words));
        self.roundings[at] = Rounding { step, square, error: dot(isa, values, values).sqrt() * step, bias };
        self.roundings[at]
    }

    #[inline(always)]
    pub fn rounding(&self, at: usize) -> Rounding {
        self.roundings[at]
    }

    /// A vector's whole numbers, with their padding.
    pub fn numbers(&self, at: usize) -> Vec<i32> {
        let words = &self.words[at * self.stride..][..self.stride];
        match self.precision {
            Precision::Bytes => cast_slice::<_, i8>(words).iter().map(|&number| number.into()).collect(),
            Precision::Shorts => cast_slice::<_, i16>(words).iter().map(|&number| number.into()).collect(),
        }
    }
}

/// Rounds `values` into `words`, and leaves in them what the rounding lost, in steps. Returns the step and the bias.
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

/// Rounded queries, packed as the columns of panels.
#[derive(Debug)]
pub struct Panels {
    entries: Aligned<[u32; PANEL]>,
    stride: usize,
}

impl Panels {
    pub fn new(isa: Isa, queries: &Rounded) -> Result<Self, OutOfMemory> {
        let (mut entries, stride) = (Aligned::<[u32; PANEL]>::default(), queries.stride);
        entries.resize(queries.words.len() / PANEL)?;
        dispatch!(isa, |simd| pack(simd, queries, &mut entries));
        Ok(Self { entries, stride })
    }

    /// The dot products of the whole numbers of a panel's queries with those of the [`BAND`] rows from `first`. The
    /// rows have the queries' precision, and both were rounded on this back end.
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
