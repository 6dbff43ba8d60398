//! The types of value that a vector, or *row*, can hold.
//!
//! [`Element`] is the public trait for those types, and [`Value`] holds what the kernels need of each. [`Kind`] names a
//! type at run time, for code that keeps rows as bytes. To *widen* a value is to convert it to `f32`, which is exact
//! for every element type.

use bytemuck::Pod;
use half::{bf16, f16};

use crate::Isa;
use crate::simd::Simd;
use crate::sums::floats::{Stored, widen};

/// A type of value that rows can hold: `f32`, [`f16`](struct@f16), [`bf16`](struct@bf16), `u8` or `i8`.
///
/// The trait is sealed, so it cannot be implemented for other types.
pub trait Element: Value {}

/// What the kernels need of an [`Element`]. This trait is not in the public API, which seals `Element`.
pub trait Value: Pod + Send + Sync {
    /// The [`Kind`] that names this type at run time.
    const KIND: Kind;
    /// A byte array of the size of one value, for reading values that may not be aligned.
    type Unaligned: Pod;

    /// Converts the value to `f32`, exactly.
    fn to_float(self) -> f32;

    /// Reads `S::LANES` values of this type from the start of `bytes`, and converts them to one register of `f32`.
    fn widen<S: Simd>(simd: S, bytes: &[u8]) -> S::F32s;
}

/// Names an [`Element`] type at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `f32`.
    F32,
    /// IEEE 754 half precision.
    F16,
    /// bfloat16, which is the upper half of an `f32`.
    Bf16,
    /// `u8`, which is also the type of packed bits.
    U8,
    /// `i8`.
    I8,
}

/// Evaluates `$body` with `$type` as an alias of the [`Element`] type that `$kind` names.
macro_rules! with_element {
    ($kind:expr, |$type:ident| $body:expr) => {
        with_element!($kind, $type, $body, F32 f32, F16 half::f16, Bf16 half::bf16, U8 u8, I8 i8)
    };
    ($kind:expr, $type:ident, $body:expr, $($name:ident $element:ty),*) => {
        match $kind {$(
            $crate::element::Kind::$name => {
                type $type = $element;
                $body
            }
        )*}
    };
}

impl Kind {
    /// The size of one value, in bytes.
    #[inline]
    pub fn size(self) -> usize {
        with_element!(self, |T| size_of::<T>())
    }

    /// Converts the first `out.len()` values in `bytes` to `f32`. `bytes` holds values of this kind, at any alignment.
    pub fn widen(self, isa: Isa, bytes: &[u8], out: &mut [f32]) {
        with_element!(self, |T| dispatch!(isa, |simd| widen(simd, Stored::<T>::new(bytes), out)))
    }
}

macro_rules! elements {
    ($($ty:ty: $kind:ident, $to_float:expr, $widen:ident;)*) => {$(
        impl Element for $ty {}

        impl Value for $ty {
            const KIND: Kind = Kind::$kind;
            type Unaligned = [u8; size_of::<$ty>()];

            #[inline(always)]
            fn to_float(self) -> f32 {
                $to_float(self)
            }

            #[inline(always)]
            fn widen<S: Simd>(simd: S, bytes: &[u8]) -> S::F32s {
                simd.$widen(bytes)
            }
        }
    )*};
}

elements! {
    f32: F32, f32::from, load;
    f16: F16, f16_to_float, widen_f16;
    bf16: Bf16, |value: bf16| f32::from_bits(u32::from(value.to_bits()) << 16), widen_bf16;
    u8: U8, f32::from, widen_u8;
    i8: I8, f32::from, widen_i8;
}

/// Converts an `f16` to `f32`. Unlike `f16::to_f32`, this function has no branch and no CPU check, so loops over it
/// vectorise. No step has a subnormal operand, so a thread that flushes subnormal floats to zero gets the same result.
#[inline(always)]
fn f16_to_float(value: f16) -> f32 {
    /// The difference between the exponent biases of `f32` and `f16`, shifted to the exponent field of an `f32`.
    const REBIAS: u32 = (127 - 15) << 23;
    const SMALLEST_SUBNORMAL: f32 = 1.0 / (1 << 24) as f32;
    let (sign, magnitude) = (u32::from(value.to_bits() & 0x8000), u32::from(value.to_bits() & 0x7fff));
    // Infinity and NaN have the largest exponent, 31. Adding the difference twice gives them that of `f32`, 255.
    let normal = (magnitude << 13) + if magnitude >= 0x7c00 { 2 * REBIAS } else { REBIAS };
    let subnormal = (magnitude.cast_signed() as f32 * SMALLEST_SUBNORMAL).to_bits();
    f32::from_bits(sign << 16 | if magnitude < 0x400 { subnormal } else { normal })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_16_bit_float_widens_as_the_half_crate_does() {
        let (all, mut widened) = (Vec::from_iter(0..=u16::MAX), vec![0.0; 1 << 16]);
        let agree = |ours: f32, theirs: f32| ours.to_bits() == theirs.to_bits() || ours.is_nan() && theirs.is_nan();
        for isa in Isa::with_variants() {
            Kind::F16.widen(isa, bytemuck::cast_slice(&all), &mut widened);
            assert!(all.iter().zip(&widened).all(|(&bits, &ours)| agree(ours, f16::from_bits(bits).to_f32())));
            Kind::Bf16.widen(isa, bytemuck::cast_slice(&all), &mut widened);
            assert!(all.iter().zip(&widened).all(|(&bits, &ours)| agree(ours, bf16::from_bits(bits).to_f32())));
        }
    }
}
