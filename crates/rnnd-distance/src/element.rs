//! The types of value that a row can hold, at compile time and at run time.

use bytemuck::Pod;
use half::{bf16, f16};

use crate::Isa;
use crate::simd::Simd;
use crate::sums::floats::{Stored, widen};

/// A type that rows can hold: `f32`, [`f16`](struct@f16), [`bf16`](struct@bf16), `u8` or `i8`.
pub trait Element: Value {}

/// What the kernels need of an [`Element`]. Other crates cannot name this trait, which seals that one.
pub trait Value: Pod + Send + Sync {
    /// This type at run time.
    const KIND: Kind;
    /// The bytes of one value, which may lie at any address.
    type Unaligned: Pod;

    /// The same number, exactly.
    fn to_float(self) -> f32;

    /// One register of the values at the start of `bytes`.
    fn widen<S: Simd>(simd: S, bytes: &[u8]) -> S::F32s;
}

/// An [`Element`] type at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    F32,
    F16,
    Bf16,
    U8,
    I8,
}

/// Evaluates `$body` with `$type` as the name of the [`Element`] type of `$kind`.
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
    /// Bytes in one value.
    #[inline]
    pub fn size(self) -> usize {
        with_element!(self, |T| size_of::<T>())
    }

    /// Fills `out` with the first values of `bytes`, which are of this type and may have any alignment.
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

/// Unlike `f16::to_f32` this has no branch and no CPU check, so loops over it vectorise. No step has a subnormal
/// operand, so a thread that flushes those gets the same result.
#[inline(always)]
fn f16_to_float(value: f16) -> f32 {
    /// The difference between the two formats' exponent biases, in the place of an `f32`'s exponent.
    const REBIAS: u32 = (127 - 15) << 23;
    const SMALLEST_SUBNORMAL: f32 = 1.0 / (1 << 24) as f32;
    let (sign, magnitude) = (u32::from(value.to_bits() & 0x8000), u32::from(value.to_bits() & 0x7fff));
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
