//! The implementations, or *back ends*, of [`Simd`] in plain Rust, with arrays for registers.
//!
//! [`Scalar`] is the fallback for any CPU. `WideModel` exists only in tests, and imitates the AVX-512 back end.

use std::array::from_fn;

use bytemuck::cast;
use half::{bf16, f16};

use super::Simd;
use super::prefix::zero_padded;
use crate::element::Value;
use crate::isa::{Isa, Level};

/// The back end for any CPU. Its registers have 16 bytes, which the compiler can map to SSE2 or to another target's
/// vectors.
#[derive(Clone, Copy, Debug)]
pub struct Scalar;

/// A back end that imitates the 64-byte registers and the `Simd::add_biased_dot4` of AVX-512 VNNI, so that the kernels'
/// AVX-512 paths are tested on any machine.
#[cfg(feature = "wide-model")]
#[derive(Clone, Copy, Debug)]
pub struct WideModel;

/// Returns `sum + a × b` in each lane, rounded once, exactly as a fused multiply-add does.
#[inline(always)]
fn add_products<const N: usize>(sum: [f32; N], a: [f32; N], b: [f32; N]) -> [f32; N] {
    /// The mask of the low mantissa bits that an `f64` loses on becoming an `f32`.
    const LOST: u64 = (1 << 29) - 1;
    /// The value of those bits when the `f64` lies exactly halfway between two `f32` values.
    const HALFWAY: u64 = 1 << 28;
    let lacks_fma = cfg!(any(target_arch = "x86", target_arch = "x86_64", target_family = "wasm"));
    if lacks_fma && !cfg!(target_feature = "fma") {
        // Without an FMA instruction, `mul_add` is a slow library call, so this path computes in `f64`. The product is
        // exact there, but the sum is rounded twice: to `f64` and then to `f32`. That can differ from rounding once
        // only if the `f64` lies halfway between two `f32` values, or in the subnormal range of `f32`. Those rare cases
        // fall through to `mul_add`.
        let wide: [f64; N] = from_fn(|at| f64::from(a[at]) * f64::from(b[at]) + f64::from(sum[at]));
        let is_doubtful = |wide: &f64| {
            (wide.to_bits() & LOST == HALFWAY) | (wide.abs() < f64::from(f32::MIN_POSITIVE)) & (*wide != 0.0)
        };
        if !wide.iter().fold(false, |any, wide| any | is_doubtful(wide)) {
            return wide.map(|wide| wide as f32);
        }
    }
    from_fn(|at| a[at].mul_add(b[at], sum[at]))
}

/// Widens a byte that is an `i8` if `SIGNED`, and otherwise a `u8`.
#[inline(always)]
fn byte<const SIGNED: bool>(byte: u8) -> i16 {
    if SIGNED { byte.cast_signed().into() } else { byte.into() }
}

/// Interleaves `a` and `b` within each group of 16 bytes. The first result takes the first half of each group, and the
/// second result takes the second half.
#[inline(always)]
fn interleave<T: Copy, const N: usize>(a: [T; N], b: [T; N]) -> [[T; N]; 2] {
    let quarter = 16 / size_of::<T>();
    from_fn(|half| from_fn(|at| [a, b][at % 2][at / quarter * quarter + half * quarter / 2 + at % quarter / 2]))
}

/// Implements methods that apply one expression to each pair of lanes.
macro_rules! lanewise {
    ($($name:ident: $ty:ident = |$a:ident, $b:ident| $lane:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, a: Self::$ty, b: Self::$ty) -> Self::$ty {
            from_fn(|at| {
                let ($a, $b) = (a[at], b[at]);
                $lane
            })
        }
    )*};
}

/// Marks each of the given methods `#[inline(always)]`.
macro_rules! inlined {
    ($($method:item)*) => {$(#[inline(always)] $method)*};
}

/// Implements [`Simd`] for `$token`, with `$registers` registers of `$bytes` bytes. With `vnni`, dot products of bytes
/// include an extra term as on AVX-512: the *bias* that `Simd::add_biased_dot4` describes.
macro_rules! back_end {
    ($token:ident, bytes: $bytes:literal, registers: $registers:literal, vnni: $vnni:literal) => {
        impl Simd for $token {
            type U8s = [u8; $bytes];
            type U16s = [u16; $bytes / 2];
            type I32s = [i32; $bytes / 4];
            type F32s = [f32; $bytes / 4];
            type ByteMask = [u8; $bytes];
            type BitCounter = ();

            const REGISTERS: usize = $registers;
            const HAS_DOT4: bool = $vnni;
            const HAS_BIASED_DOT4: bool = $vnni;

            lanewise! {
                add_f32: F32s = |a, b| a + b;
                sub_f32: F32s = |a, b| a - b;
                mul_f32: F32s = |a, b| a * b;
                add_i32: I32s = |a, b| a.wrapping_add(b);
                sub_i32: I32s = |a, b| a.wrapping_sub(b);
                min_u32: I32s = |a, b| a.cast_unsigned().min(b.cast_unsigned()).cast_signed();
                add_u16: U16s = |a, b| a.wrapping_add(b);
                sub_u16: U16s = |a, b| a.wrapping_sub(b);
                min_u16: U16s = |a, b| a.min(b);
                and: U8s = |a, b| a & b;
                or: U8s = |a, b| a | b;
                xor: U8s = |a, b| a ^ b;
                sub_u8: U8s = |a, b| a.wrapping_sub(b);
                greater_i8: U8s = |a, b| u8::from(a.cast_signed() > b.cast_signed()).wrapping_neg();
                keep_where: U8s = |mask, a| mask & a;
            }

            inlined! {
                fn isa(self) -> Isa {
                    Isa(Level::$token(self))
                }
                fn load_prefix(self, bytes: &[u8]) -> Self::U8s {
                    cast::<[_; $bytes / 16], _>(from_fn(|at| zero_padded(bytes.get(16 * at..).unwrap_or_default())))
                }
                fn widen_f16(self, bytes: &[u8]) -> Self::F32s {
                    self.load::<[f16; $bytes / 4], _>(bytes).map(Value::to_float)
                }
                fn widen_bf16(self, bytes: &[u8]) -> Self::F32s {
                    self.load::<[bf16; $bytes / 4], _>(bytes).map(Value::to_float)
                }
                fn widen_u8(self, bytes: &[u8]) -> Self::F32s {
                    self.load::<[u8; $bytes / 4], _>(bytes).map(f32::from)
                }
                fn widen_i8(self, bytes: &[u8]) -> Self::F32s {
                    self.load::<[i8; $bytes / 4], _>(bytes).map(f32::from)
                }
                fn widen_u8_to_u16(self, bytes: &[u8]) -> Self::U16s {
                    self.load::<[u8; $bytes / 2], _>(bytes).map(u16::from)
                }

                fn add_product_f32(self, sum: Self::F32s, a: Self::F32s, b: Self::F32s) -> Self::F32s {
                    add_products(sum, a, b)
                }
                fn less_f32(self, a: Self::F32s, b: Self::F32s) -> u32 {
                    (0..a.len()).fold(0, |bits, at| bits | u32::from(a[at] < b[at]) << at)
                }
                fn total_f32(self, mut a: Self::F32s) -> f32 {
                    for half in (0..a.len().ilog2()).rev().map(|level| 1 << level) {
                        (0..half).for_each(|at| a[at] += a[at + half]);
                    }
                    a[0]
                }
                fn totals_f32(self, sums: [Self::F32s; 4]) -> [f32; 4] {
                    sums.map(|sum| self.total_f32(sum))
                }
                fn clamp_f32(self, a: Self::F32s, low: Self::F32s, high: Self::F32s) -> Self::F32s {
                    from_fn(|at| a[at].max(low[at]).min(high[at]))
                }

                fn splat_i32(self, value: i32) -> Self::I32s {
                    [value; $bytes / 4]
                }
                fn i32_to_f32(self, a: Self::I32s) -> Self::F32s {
                    a.map(|lane| lane as f32)
                }
                fn narrow_i32(self, halves: [Self::I32s; 2]) -> Self::U16s {
                    from_fn(|at| halves.as_flattened()[at] as u16)
                }
                fn interleave_i32(self, a: Self::I32s, b: Self::I32s) -> [Self::I32s; 2] {
                    interleave(a, b)
                }
                fn compress_i32(self, lanes: u32, a: Self::I32s) -> Self::I32s {
                    let (mut kept, mut count) = (a, 0);
                    for (at, lane) in a.into_iter().enumerate() {
                        kept[count] = lane;
                        count += (lanes >> at & 1) as usize;
                    }
                    kept
                }
                fn equal_i32(self, a: Self::I32s, b: Self::I32s) -> u32 {
                    (0..a.len()).fold(0, |bits, at| bits | u32::from(a[at] == b[at]) << at)
                }
                fn totals_i32(self, sums: [Self::I32s; 4]) -> [i32; 4] {
                    sums.map(|sum| self.total_i32(sum))
                }

                fn add_dot2_i16(self, sum: Self::I32s, a: Self::U16s, b: Self::U16s) -> Self::I32s {
                    let products: [i32; $bytes / 2] = from_fn(|at| i32::from(a[at] as i16) * i32::from(b[at] as i16));
                    from_fn(|at| sum[at].wrapping_add(products[2 * at].wrapping_add(products[2 * at + 1])))
                }
                fn dot2_u7_i8(self, unsigned: Self::U8s, signed: Self::U8s) -> Self::U16s {
                    let (a, b): ([i16; $bytes / 2], [i16; $bytes / 2]) = (cast(unsigned), cast(signed));
                    let even = |at: usize| (a[at] & 0xff).wrapping_mul(i16::from(b[at] as i8));
                    from_fn(|at| even(at).wrapping_add((a[at] >> 8).wrapping_mul(b[at] >> 8)) as u16)
                }
                fn add_biased_dot4<const SIGNED: bool>(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s {
                    let bias = if !$vnni { 0 } else if SIGNED { 128 } else { -128 };
                    let widen = |bytes: Self::U8s, parity: usize, bias: i16| {
                        from_fn(|at| (byte::<SIGNED>(bytes[2 * at + parity]) + bias).cast_unsigned())
                    };
                    let even = self.add_dot2_i16(sum, widen(a, 0, bias), widen(b, 0, 0));
                    self.add_dot2_i16(even, widen(a, 1, bias), widen(b, 1, 0))
                }
                fn add_absolute_differences_u8(self, mut sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s {
                    sum[0] = (0..a.len()).fold(sum[0], |sum, at| sum.wrapping_add(a[at].abs_diff(b[at]).into()));
                    sum
                }

                fn shift_left_u16(self, a: Self::U16s, bits: u32) -> Self::U16s {
                    a.map(|lane| lane << bits)
                }
                fn shift_right_u16(self, a: Self::U16s, bits: u32) -> Self::U16s {
                    a.map(|lane| lane >> bits)
                }
                fn where_less_u16(self, a: Self::U16s, b: Self::U16s, then: Self::U16s, other: Self::U16s) -> Self::U16s {
                    from_fn(|at| if a[at] < b[at] { then[at] } else { other[at] })
                }
                fn interleave_u16(self, a: Self::U16s, b: Self::U16s) -> [Self::U16s; 2] {
                    interleave(a, b)
                }
                fn add_quarters_u16(self, a: Self::U16s) -> [u16; 8] {
                    from_fn(|at| a[at..].iter().step_by(8).fold(0, |sum: u16, &lane| sum.wrapping_add(lane)))
                }

                fn absolute_difference<const SIGNED: bool>(self, a: Self::U8s, b: Self::U8s) -> Self::U8s {
                    from_fn(|at| byte::<SIGNED>(a[at]).abs_diff(byte::<SIGNED>(b[at])) as u8)
                }
                fn abs_i8(self, a: Self::U8s) -> Self::U8s {
                    a.map(|byte| byte.cast_signed().unsigned_abs())
                }
                fn look_up_u8(self, table: Self::U8s, indices: Self::U8s) -> Self::U8s {
                    from_fn(|at| table[at / 16 * 16 + usize::from(indices[at] % 16)])
                }
                fn mask_bits(self, mask: Self::ByteMask) -> u64 {
                    (0..mask.len()).fold(0, |bits, at| bits | u64::from(mask[at] >> 7) << at)
                }

                fn add_ones(self, _counter: (), mut sum: Self::I32s, a: Self::U8s) -> Self::I32s {
                    let words: [u64; $bytes / 8] = cast(a);
                    sum[0] = words.into_iter().fold(sum[0], |sum, word| sum.wrapping_add_unsigned(word.count_ones()));
                    sum
                }
            }
        }
    };
}

back_end!(Scalar, bytes: 16, registers: 16, vnni: false);
#[cfg(feature = "wide-model")]
back_end!(WideModel, bytes: 64, registers: 32, vnni: true);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_rounded_once_where_rounding_twice_would_differ() {
        // The product is 2⁻²⁴ (1 − 2⁻⁴⁶), just under half the spacing of `f32` at `sum`, so one rounding gives `sum`.
        // In `f64` the result rounds up to the halfway point, and from there to the next `f32`, which is even.
        let (sum, a, b) = (1.0 + f32::EPSILON, 1.0 + f32::EPSILON, (1.0 - f32::EPSILON) * f32::EPSILON / 2.0);
        assert_ne!((f64::from(a) * f64::from(b) + f64::from(sum)) as f32, sum);
        assert_eq!(add_products([sum], [a], [b]), [sum]);
    }
}
