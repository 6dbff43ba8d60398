//! A plain model of 64-byte registers, so that the kernels' AVX-512 shapes are tested on any machine.

use std::array::from_fn;

use super::scalar::Scalar;
use super::{LANES, Simd};

/// Four of [`Scalar`]'s registers side by side.
#[derive(Clone, Copy, Debug)]
pub struct WideModel;

type Floats = [f32; LANES];
type Ints = [[u16; 8]; 4];

/// Methods that work on each 16 bytes by themselves.
macro_rules! by_parts {
    ($($name:ident($($arg:ident),*);)*) => {$(
        fn $name(self, $($arg: Ints),*) -> Ints {
            from_fn(|at| Scalar.$name($($arg[at]),*))
        }
    )*};
}

/// Methods on floats, which have one width everywhere.
macro_rules! as_scalar {
    ($($name:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {$(
        fn $name(self, $($arg: $ty),*) -> $out {
            Scalar.$name($($arg),*)
        }
    )*};
}

impl Simd for WideModel {
    type Floats = Floats;
    type Ints = Ints;

    as_scalar! {
        add(a: Floats, b: Floats) -> Floats;
        sub(a: Floats, b: Floats) -> Floats;
        mul(a: Floats, b: Floats) -> Floats;
        interleave(a: Floats, b: Floats) -> [Floats; 2];
        sum(a: Floats) -> f32;
        less(a: Floats, bound: f32) -> u16;
    }

    by_parts! {
        and(a, b); or(a, b); add16(a, b); sub16(a, b); min16(a, b); greater(a, b);
        look_up(table, places); shift_nibble16(a); high_bytes16(a); pair_products(a, b);
        add_squares(sum, a, b); add_pairs(sum, a, b); add_gaps(sum, a, b); max_where_less16(a, b, others);
        clamp64(a, low, high);
    }

    fn splat32(self, value: u32) -> Ints {
        [Scalar.splat32(value); 4]
    }

    fn nibbles(self, a: Ints) -> [Ints; 2] {
        from_fn(|half| a.map(|part| Scalar.nibbles(part)[half]))
    }

    fn add_excess(self, sum: Ints, probe: [Ints; 2], codes: [Ints; 2]) -> Ints {
        from_fn(|at| Scalar.add_excess(sum[at], probe.map(|half| half[at]), codes.map(|half| half[at])))
    }

    fn totals(self, sums: [Ints; 4]) -> [i32; 4] {
        sums.map(|sum| Scalar.totals(sum).into_iter().fold(0, i32::wrapping_add))
    }

    fn least16(self, a: Ints) -> u16 {
        a.as_flattened().iter().copied().fold(u16::MAX, u16::min)
    }

    fn first_equal16(self, a: Ints, b: Ints) -> Option<usize> {
        a.as_flattened().iter().zip(b.as_flattened()).position(|(a, b)| a == b)
    }

    fn negatives(self, a: Ints) -> u64 {
        (0..4).fold(0, |bits, at| bits | Scalar.negatives(a[at]) << (16 * at))
    }

    fn fold16(self, a: Ints) -> [u16; 8] {
        a.into_iter().fold([0; 8], |sum, part| Scalar.add16(sum, part))
    }
}
