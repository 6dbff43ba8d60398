//! The few vector operations that the kernels are written in, once per instruction set.
//!
//! Every operation gives the same bits on every instruction set. Floats always have 16 lanes, one
//! reduction tree and no fused multiply-add that rounds; integers are exact, so their width is free.

#[cfg(target_arch = "x86_64")]
pub mod avx2;
#[cfg(target_arch = "x86_64")]
pub mod avx512;
#[cfg(target_arch = "aarch64")]
pub mod neon;
pub mod scalar;
#[cfg(feature = "wide-model")]
pub mod wide_model;

use bytemuck::Pod;

/// Lanes in [`Simd::Floats`].
pub const LANES: usize = 16;

/// A value of this type is proof that the CPU has the instructions.
pub trait Simd: Copy {
    /// Sixteen `f32`.
    type Floats: Pod;
    /// One integer register, read as lanes of 8, 16 or 32 bits.
    type Ints: Pod;
    /// The size of [`Self::Ints`]: 16, 32 or 64.
    const BYTES: usize = size_of::<Self::Ints>();

    fn add(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    fn sub(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    fn mul(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    /// In each four lanes: `a0 b0 a1 b1`, and `a2 b2 a3 b3`.
    fn interleave(self, a: Self::Floats, b: Self::Floats) -> [Self::Floats; 2];
    /// Adds the upper half to the lower, until one lane is left.
    fn sum(self, a: Self::Floats) -> f32;
    /// A bit for each lane that is under `bound`. NaN is not.
    fn less(self, a: Self::Floats, bound: f32) -> u16;

    fn splat32(self, value: u32) -> Self::Ints;
    fn and(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    fn or(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// Each byte's low and high nibble, times two.
    fn nibbles(self, a: Self::Ints) -> [Self::Ints; 2];

    /// Adds the squared differences of signed bytes, each within ±127, to any of `sum`'s 32-bit lanes.
    fn add_squares(self, sum: Self::Ints, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// Adds `x × (x - p)` for each byte `x` of `codes`, in 0..=30, and signed byte `p` of `probe`, in -97..=127.
    fn add_excess(self, sum: Self::Ints, probe: [Self::Ints; 2], codes: [Self::Ints; 2]) -> Self::Ints;
    /// Adds to each 32-bit lane the products of its own two `i16`.
    fn add_pairs(self, sum: Self::Ints, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// The total of each register's 32-bit lanes.
    fn totals(self, sums: [Self::Ints; 4]) -> [i32; 4];

    /// Each byte of `places`, in 0..=15, picks a byte from the same 16 bytes of `table`.
    fn look_up(self, table: Self::Ints, places: Self::Ints) -> Self::Ints;
    /// All ones in the bytes where `a > b`, signed, and zero in the rest.
    fn greater(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// Adds the absolute differences of unsigned bytes to any of `sum`'s 32-bit lanes.
    fn add_gaps(self, sum: Self::Ints, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// A bit for each negative byte.
    fn negatives(self, a: Self::Ints) -> u64;
    /// Each 16-bit lane without its low four bits.
    fn shift_nibble16(self, a: Self::Ints) -> Self::Ints;
    /// The high byte of each 16-bit lane.
    fn high_bytes16(self, a: Self::Ints) -> Self::Ints;
    /// Adds up the register's 16-byte parts, as wrapping 16-bit lanes.
    fn fold16(self, a: Self::Ints) -> [u16; 8];

    /// Per 16-bit lane, the dot product of two bytes in 0..=127 with two signed bytes.
    fn pair_products(self, unsigned: Self::Ints, signed: Self::Ints) -> Self::Ints;
    fn add16(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    fn sub16(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    fn min16(self, a: Self::Ints, b: Self::Ints) -> Self::Ints;
    /// `u16::MAX` in the lanes where `a < b`, unsigned, and `others` in the rest.
    fn max_where_less16(self, a: Self::Ints, b: Self::Ints, others: Self::Ints) -> Self::Ints;
    /// The smallest `u16` lane.
    fn least16(self, a: Self::Ints) -> u16;
    /// The first 16-bit lane in which `a` equals `b`.
    fn first_equal16(self, a: Self::Ints, b: Self::Ints) -> Option<usize>;

    /// As `f64` lanes, none NaN: `a` raised to `low`, and then lowered to `high`.
    fn clamp64(self, a: Self::Ints, low: Self::Ints, high: Self::Ints) -> Self::Ints;

    /// `sum + a × b`, where that product is exact. Fusing the two then changes no bit.
    #[inline(always)]
    fn add_exact_product(self, sum: Self::Floats, a: Self::Floats, b: Self::Floats) -> Self::Floats {
        self.add(sum, self.mul(a, b))
    }

    /// Swaps rows and columns.
    #[inline(always)]
    fn transpose16(self, rows: [[u16; 8]; 8]) -> [[u16; 8]; 8] {
        std::array::from_fn(|column| std::array::from_fn(|row| rows[row][column]))
    }

    /// Each value in both halves of a word.
    #[inline(always)]
    fn double16(self, values: [u16; 8]) -> [u32; 8] {
        values.map(|value| u32::from(value) * 0x1_0001)
    }

    #[inline(always)]
    fn zero(self) -> Self::Ints {
        bytemuck::Zeroable::zeroed()
    }

    #[inline(always)]
    fn splat16(self, value: u16) -> Self::Ints {
        self.splat32(u32::from(value) * 0x1_0001)
    }

    /// One register from the start of `values`.
    #[inline(always)]
    fn load<T: Pod>(self, values: &[T]) -> Self::Ints {
        bytemuck::pod_read_unaligned(&bytemuck::cast_slice(values)[..Self::BYTES])
    }

    /// One register to the start of `values`.
    #[inline(always)]
    fn store<T: Pod>(self, values: &mut [T], register: Self::Ints) {
        bytemuck::cast_slice_mut(values)[..Self::BYTES].copy_from_slice(bytemuck::bytes_of(&register));
    }
}

/// Implements [`Simd`] methods whose bodies call intrinsics of the implementing token's own features.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident($($arg:ident: $ty:ty),*) -> $out:ty $body:block)*) => {$(
        #[inline(always)]
        #[cfg_attr(target_arch = "aarch64", allow(unused_unsafe, reason = "some targets always have NEON"))]
        fn $name(self, $($arg: $ty),*) -> $out {
            // SAFETY: `self` proves that the CPU has these instructions, and none of them touches memory.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use intrinsics;
