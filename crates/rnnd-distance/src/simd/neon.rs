//! 64-bit ARM. Its dot-product intrinsics are not stable, so products are widening multiplies.

use std::arch::aarch64::*;

use bytemuck::cast;
pub use pulp::aarch64::Neon;

use super::{Simd, intrinsics};

type Floats = [float32x4_t; 4];

impl Simd for Neon {
    type Floats = Floats;
    type Ints = uint16x8_t;

    intrinsics! {
        fn add(a: Floats, b: Floats) -> Floats {
            [vaddq_f32(a[0], b[0]), vaddq_f32(a[1], b[1]), vaddq_f32(a[2], b[2]), vaddq_f32(a[3], b[3])]
        }
        fn sub(a: Floats, b: Floats) -> Floats {
            [vsubq_f32(a[0], b[0]), vsubq_f32(a[1], b[1]), vsubq_f32(a[2], b[2]), vsubq_f32(a[3], b[3])]
        }
        fn mul(a: Floats, b: Floats) -> Floats {
            [vmulq_f32(a[0], b[0]), vmulq_f32(a[1], b[1]), vmulq_f32(a[2], b[2]), vmulq_f32(a[3], b[3])]
        }
        fn interleave(a: Floats, b: Floats) -> [Floats; 2] {
            let low = [vzip1q_f32(a[0], b[0]), vzip1q_f32(a[1], b[1]), vzip1q_f32(a[2], b[2]), vzip1q_f32(a[3], b[3])];
            [low, [vzip2q_f32(a[0], b[0]), vzip2q_f32(a[1], b[1]), vzip2q_f32(a[2], b[2]), vzip2q_f32(a[3], b[3])]]
        }
        fn sum(a: Floats) -> f32 {
            let four = vaddq_f32(vaddq_f32(a[0], a[2]), vaddq_f32(a[1], a[3]));
            vaddv_f32(vadd_f32(vget_low_f32(four), vget_high_f32(four)))
        }
        fn less(a: Floats, bound: f32) -> u16 {
            let (bound, bits) = (vdupq_n_f32(bound), cast([1u16, 2, 4, 8, 16, 32, 64, 128]));
            let low = vuzp1q_u16(cast(vcltq_f32(a[0], bound)), cast(vcltq_f32(a[1], bound)));
            let high = vuzp1q_u16(cast(vcltq_f32(a[2], bound)), cast(vcltq_f32(a[3], bound)));
            vaddvq_u16(vorrq_u16(vandq_u16(low, bits), vshlq_n_u16::<8>(vandq_u16(high, bits))))
        }

        fn splat32(value: u32) -> uint16x8_t { cast(vdupq_n_u32(value)) }
        fn and(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vandq_u16(a, b) }
        fn or(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vorrq_u16(a, b) }
        fn nibbles(a: uint16x8_t) -> [uint16x8_t; 2] {
            let mask = vdupq_n_u16(0x1e1e);
            [vandq_u16(vshlq_n_u16::<1>(a), mask), vandq_u16(vshrq_n_u16::<3>(a), mask)]
        }

        fn add_squares(sum: uint16x8_t, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t {
            let gap: uint8x16_t = cast(vabdq_s8(cast(a), cast(b)));
            let squares = vmlal_high_u8(vmull_u8(vget_low_u8(gap), vget_low_u8(gap)), gap, gap);
            cast(vpadalq_u16(cast(sum), squares))
        }
        fn add_excess(sum: uint16x8_t, probe: [uint16x8_t; 2], codes: [uint16x8_t; 2]) -> uint16x8_t {
            let ([p, q], [x, y]): ([int8x16_t; 2], [int8x16_t; 2]) = (cast(probe), cast(codes));
            let (p, q) = (vsubq_s8(x, p), vsubq_s8(y, q));
            let low = vmlal_high_s8(vmull_s8(vget_low_s8(x), vget_low_s8(p)), x, p);
            let both = vmlal_high_s8(vmlal_s8(low, vget_low_s8(y), vget_low_s8(q)), y, q);
            cast(vpadalq_s16(cast(sum), both))
        }
        fn add_pairs(sum: uint16x8_t, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t {
            let (a, b) = (cast(a), cast(b));
            cast(vaddq_s32(cast(sum), vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b))))
        }
        fn totals(sums: [uint16x8_t; 4]) -> [i32; 4] {
            let [a, b, c, d]: [int32x4_t; 4] = cast(sums);
            cast(vpaddq_s32(vpaddq_s32(a, b), vpaddq_s32(c, d)))
        }

        fn look_up(table: uint16x8_t, places: uint16x8_t) -> uint16x8_t { cast(vqtbl1q_u8(cast(table), cast(places))) }
        fn greater(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { cast(vcgtq_s8(cast(a), cast(b))) }
        fn add_gaps(sum: uint16x8_t, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t {
            cast(vpadalq_u16(cast(sum), vpaddlq_u8(vabdq_u8(cast(a), cast(b)))))
        }
        fn negatives(a: uint16x8_t) -> u64 {
            let bits = vandq_u8(vcltzq_s8(cast(a)), cast([0x8040_2010_0804_0201u64; 2]));
            u64::from(vaddv_u8(vget_low_u8(bits))) | u64::from(vaddv_u8(vget_high_u8(bits))) << 8
        }
        fn shift_nibble16(a: uint16x8_t) -> uint16x8_t { vshrq_n_u16::<4>(a) }
        fn high_bytes16(a: uint16x8_t) -> uint16x8_t { vshrq_n_u16::<8>(a) }
        fn fold16(a: uint16x8_t) -> [u16; 8] { cast(a) }

        fn pair_products(unsigned: uint16x8_t, signed: uint16x8_t) -> uint16x8_t {
            let (a, b) = (cast(unsigned), cast(signed));
            cast(vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b)))
        }
        fn add16(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vaddq_u16(a, b) }
        fn sub16(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vsubq_u16(a, b) }
        fn min16(a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vminq_u16(a, b) }
        fn max_where_less16(a: uint16x8_t, b: uint16x8_t, others: uint16x8_t) -> uint16x8_t {
            vorrq_u16(others, vcltq_u16(a, b))
        }
        fn least16(a: uint16x8_t) -> u16 { vminvq_u16(a) }
        fn first_equal16(a: uint16x8_t, b: uint16x8_t) -> Option<usize> {
            match cast::<_, u64>(vmovn_u16(vceqq_u16(a, b))) {
                0 => None,
                bytes => Some(bytes.trailing_zeros() as usize / 8),
            }
        }

        fn clamp64(a: uint16x8_t, low: uint16x8_t, high: uint16x8_t) -> uint16x8_t {
            cast(vminq_f64(vmaxq_f64(cast(a), cast(low)), cast(high)))
        }
    }
}
