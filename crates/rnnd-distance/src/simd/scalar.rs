//! Plain Rust, for any CPU.

use std::array::from_fn;

use bytemuck::cast;

use super::{LANES, Simd};

#[derive(Clone, Copy, Debug)]
pub struct Scalar;

type Floats = [f32; LANES];
type Ints = [u16; 8];

/// Methods that apply one expression to each pair of lanes.
macro_rules! lanewise {
    ($($name:ident: $ty:ty = |$a:ident, $b:ident| $lane:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, a: $ty, b: $ty) -> $ty {
            from_fn(|at| {
                let ($a, $b) = (a[at], b[at]);
                $lane
            })
        }
    )*};
}

impl Simd for Scalar {
    type Floats = Floats;
    type Ints = Ints;

    lanewise! {
        add: Floats = |a, b| a + b;
        sub: Floats = |a, b| a - b;
        mul: Floats = |a, b| a * b;
        and: Ints = |a, b| a & b;
        or: Ints = |a, b| a | b;
        add16: Ints = |a, b| a.wrapping_add(b);
        sub16: Ints = |a, b| a.wrapping_sub(b);
        min16: Ints = |a, b| a.min(b);
        pair_products: Ints = |a, b| {
            let (a, b) = (a as i16, b as i16);
            ((a & 0xff).wrapping_mul(i16::from(b as i8))).wrapping_add((a >> 8).wrapping_mul(b >> 8)) as u16
        };
    }

    #[inline(always)]
    fn interleave(self, a: Floats, b: Floats) -> [Floats; 2] {
        from_fn(|half| from_fn(|at| [a, b][at % 2][at / 4 * 4 + 2 * half + at % 4 / 2]))
    }

    #[inline(always)]
    fn sum(self, a: Floats) -> f32 {
        let eight: [f32; 8] = from_fn(|at| a[at] + a[at + 8]);
        let four: [f32; 4] = from_fn(|at| eight[at] + eight[at + 4]);
        (four[0] + four[2]) + (four[1] + four[3])
    }

    #[inline(always)]
    fn splat32(self, value: u32) -> Ints {
        cast([value; 4])
    }

    #[inline(always)]
    fn nibbles(self, a: Ints) -> [Ints; 2] {
        [from_fn(|at| a[at] << 1 & 0x1e1e), from_fn(|at| a[at] >> 3 & 0x1e1e)]
    }

    #[inline(always)]
    fn add_squares(self, sum: Ints, a: Ints, b: Ints) -> Ints {
        let (a, b): ([i8; 16], [i8; 16]) = (cast(a), cast(b));
        let gaps: [i16; 16] = from_fn(|at| i16::from(a[at].wrapping_sub(b[at])));
        let [low, high]: [Ints; 2] = cast(gaps);
        self.add_pairs(self.add_pairs(sum, low, low), high, high)
    }

    #[inline(always)]
    fn add_excess(self, sum: Ints, probe: [Ints; 2], codes: [Ints; 2]) -> Ints {
        let (probe, codes): ([i8; 32], [i8; 32]) = (cast(probe), cast(codes));
        let excess: [i16; 32] = from_fn(|at| i16::from(codes[at]) * i16::from(codes[at].wrapping_sub(probe[at])));
        let [a, b, c, d]: [Ints; 4] = cast(excess);
        self.add_pairs(sum, self.add16(self.add16(a, b), self.add16(c, d)), [1; 8])
    }

    #[inline(always)]
    fn clamp64(self, a: Ints, low: Ints, high: Ints) -> Ints {
        let [a, low, high]: [[f64; 2]; 3] = cast([a, low, high]);
        cast::<[f64; 2], _>(from_fn(|at| a[at].max(low[at]).min(high[at])))
    }

    #[inline(always)]
    fn add_pairs(self, sum: Ints, a: Ints, b: Ints) -> Ints {
        let (sum, a, b): ([i32; 4], [i16; 8], [i16; 8]) = (cast(sum), cast(a), cast(b));
        let products: [i32; 8] = from_fn(|at| i32::from(a[at]) * i32::from(b[at]));
        cast::<[i32; 4], _>(from_fn(|at| sum[at].wrapping_add(products[2 * at].wrapping_add(products[2 * at + 1]))))
    }

    #[inline(always)]
    fn less(self, a: Floats, bound: f32) -> u16 {
        (0..LANES).fold(0, |bits, at| bits | u16::from(a[at] < bound) << at)
    }

    #[inline(always)]
    fn look_up(self, table: Ints, places: Ints) -> Ints {
        let table: [u8; 16] = cast(table);
        cast(cast::<_, [u8; 16]>(places).map(|place| table[usize::from(place % 16)]))
    }

    #[inline(always)]
    fn greater(self, a: Ints, b: Ints) -> Ints {
        let (a, b): ([i8; 16], [i8; 16]) = (cast(a), cast(b));
        cast::<[i8; 16], _>(from_fn(|at| -i8::from(a[at] > b[at])))
    }

    #[inline(always)]
    fn add_gaps(self, sum: Ints, a: Ints, b: Ints) -> Ints {
        let (mut sum, a, b): ([u32; 4], [u8; 16], [u8; 16]) = (cast(sum), cast(a), cast(b));
        sum[0] = (0..16).fold(sum[0], |sum, at| sum.wrapping_add(a[at].abs_diff(b[at]).into()));
        cast(sum)
    }

    #[inline(always)]
    fn negatives(self, a: Ints) -> u64 {
        let a: [i8; 16] = cast(a);
        (0..16).fold(0, |bits, at| bits | u64::from(a[at] < 0) << at)
    }

    #[inline(always)]
    fn shift_nibble16(self, a: Ints) -> Ints {
        a.map(|lane| lane >> 4)
    }

    #[inline(always)]
    fn high_bytes16(self, a: Ints) -> Ints {
        a.map(|lane| lane >> 8)
    }

    #[inline(always)]
    fn fold16(self, a: Ints) -> [u16; 8] {
        a
    }

    #[inline(always)]
    fn totals(self, sums: [Ints; 4]) -> [i32; 4] {
        sums.map(|sum| cast::<_, [i32; 4]>(sum).into_iter().fold(0, i32::wrapping_add))
    }

    #[inline(always)]
    fn max_where_less16(self, a: Ints, b: Ints, others: Ints) -> Ints {
        from_fn(|at| if a[at] < b[at] { u16::MAX } else { others[at] })
    }

    #[inline(always)]
    fn least16(self, a: Ints) -> u16 {
        a.into_iter().fold(u16::MAX, u16::min)
    }

    #[inline(always)]
    fn first_equal16(self, a: Ints, b: Ints) -> Option<usize> {
        (0..8).find(|&at| a[at] == b[at])
    }
}
