//! Matrix products in 16-bit fixed point, for fitting and applying projections of vectors onto their principal
//! components. They are twice as fast as `f32` and take half the room in the CPU's cache. Their sums are exact
//! integers, so every instruction set gives the same result.

use rnnd_support::{Buffer, OutOfMemory};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::dot;

/// Rows are padded to a multiple of this many values, which fill one cache line.
const BLOCK: usize = 32;
/// Each row is scaled to this Euclidean length before it is rounded. The rounded length stays below 2¹⁵, so by the
/// Cauchy-Schwarz inequality no partial sum of a dot product overflows an `i32`.
pub const LENGTH: f32 = 32_000.0;

/// The number `1.5 × 2²³`. Adding it to an `f32` of magnitude below 2²² rounds that to a whole number, and leaves the
/// number in the low bits of the sum, in two's complement. Unlike a saturating cast, this vectorises.
pub const ROUNDER: f32 = 12_582_912.0;

/// A matrix of `i16`. Each row has a factor that converts it back to the floats that it was rounded from.
#[derive(Debug, Default)]
pub struct Shorts {
    values: Buffer<i16>,
    factors: Vec<f32>,
    stride: usize,
}

impl Shorts {
    /// Makes `len` rows of `dim` zeros.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn zeroed(len: usize, dim: usize) -> Result<Self, OutOfMemory> {
        let stride = Self::stride_for(dim);
        Ok(Self { values: Buffer::zeroed(len * stride)?, factors: vec![0.0; len], stride })
    }

    /// Rounds `floats`, which holds rows of `dim` values back to back.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn from_floats(isa: Isa, floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        let mut shorts = Self::zeroed(floats.len() / dim, dim)?;
        for (at, row) in floats.chunks_exact(dim).enumerate() {
            shorts.set(isa, at, row)?;
        }
        Ok(shorts)
    }

    /// Wraps the stored [`Self::values`] of rows that stand for unit vectors. Returns `None` unless `values` holds
    /// whole padded rows.
    pub fn from_unit_rows(values: Buffer<i16>, dim: usize) -> Option<Self> {
        let stride = Self::stride_for(dim);
        let factors = vec![1.0 / LENGTH; values.len().checked_div(stride)?];
        values.len().is_multiple_of(stride).then_some(Self { values, factors, stride })
    }

    /// The number of values in a row of `dim` values once it is padded.
    pub fn stride_for(dim: usize) -> usize {
        dim.next_multiple_of(BLOCK)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.factors.len()
    }

    /// The padded rows, back to back.
    pub fn values(&self) -> &Buffer<i16> {
        &self.values
    }

    /// Returns one padded row, and the factor that converts it back to floats.
    #[inline(always)]
    pub fn row(&self, at: usize) -> (&[i16], f32) {
        (&self.values[at * self.stride..][..self.stride], self.factors[at])
    }

    pub(crate) fn into_values(self) -> Buffer<i16> {
        self.values
    }

    /// Rounds `row` into position `at`, and returns its squared length. If that is not a normal `f32`, a row of zeros
    /// is stored.
    ///
    /// # Errors
    ///
    /// Fails if the values are shared, and there is no memory to copy them.
    pub fn set(&mut self, isa: Isa, at: usize, row: &[f32]) -> Result<f32, OutOfMemory> {
        let squared = dot(isa, row, row);
        let slots = &mut self.values.as_mut()?[at * self.stride..][..row.len()];
        if !squared.is_normal() {
            slots.fill(0);
            self.factors[at] = 0.0;
            return Ok(squared);
        }
        let scale = LENGTH / squared.sqrt();
        self.factors[at] = 1.0 / scale;
        dispatch!(isa, |_| {
            for (slot, value) in slots.iter_mut().zip(row) {
                *slot = (value * scale + ROUNDER).to_bits() as i16;
            }
        });
        Ok(squared)
    }

    /// Computes the dot product of each of the first `count` rows with each row of `other`. That of row `i` with row
    /// `j` of `other` goes to `out[i * other.rows() + j]`.
    pub fn times(&self, isa: Isa, count: usize, other: &Self, out: &mut [f32]) {
        assert_eq!(self.stride, other.stride);
        dispatch!(isa, |simd| self.all_blocks(simd, count, other, out));
    }

    #[inline(always)]
    fn all_blocks<S: Simd>(&self, simd: S, count: usize, other: &Self, out: &mut [f32]) {
        let together = if S::REGISTERS >= 32 { 4 } else { 2 };
        // Four rows of `other` stay in the first-level cache while all rows of `self` stream past.
        for theirs in (0..other.rows()).step_by(4) {
            for ours in (0..count - count % together).step_by(together) {
                if const { S::REGISTERS >= 32 } {
                    self.block::<_, 4>(simd, ours, other, theirs, out);
                } else {
                    self.block::<_, 2>(simd, ours, other, theirs, out);
                }
            }
            for ours in count - count % together..count {
                self.block::<_, 1>(simd, ours, other, theirs, out);
            }
        }
    }

    #[inline(always)]
    fn blocks(&self, at: usize, count: usize) -> &[[i16; BLOCK]] {
        &self.values[at * self.stride..].as_chunks().0[..count]
    }

    /// Multiplies the `N` rows of `self` from `ours` by up to four rows of `other` from `theirs`.
    #[inline(always)]
    fn block<S: Simd, const N: usize>(&self, simd: S, ours: usize, other: &Self, theirs: usize, out: &mut [f32]) {
        let (count, width) = (self.stride / BLOCK, other.rows());
        let mut left: [&[[i16; BLOCK]]; N] = [&[]; N];
        let mut right: [&[[i16; BLOCK]]; 4] = [&[]; 4];
        for (at, row) in left.iter_mut().enumerate() {
            *row = self.blocks(ours + at, count);
        }
        for (at, row) in right.iter_mut().enumerate() {
            *row = other.blocks((theirs + at).min(width - 1), count);
        }
        let mut sums = [[simd.zero(); 4]; N];
        for block in 0..count {
            for part in 0..2 * BLOCK / S::BYTES {
                let part = part * S::BYTES / 2;
                for (column, right) in right.iter().enumerate() {
                    let right = simd.load(&right[block][part..]);
                    for (sums, left) in sums.iter_mut().zip(left) {
                        sums[column] = simd.add_dot2_i16(sums[column], simd.load(&left[block][part..]), right);
                    }
                }
            }
        }
        for (row, sums) in (ours..).zip(sums) {
            for (column, total) in (theirs..width).zip(simd.totals_i32(sums)) {
                out[row * width + column] = total as f32 * other.factors[column] * self.factors[row];
            }
        }
    }
}
