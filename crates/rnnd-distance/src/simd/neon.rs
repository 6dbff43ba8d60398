//! The implementations of [`Simd`] for 64-bit ARM: NEON with the dot-product instructions of Armv8.2, and NEON without
//! them. The trait documents what each operation computes.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::cast;

use super::prefix::zero_padded;
use super::{Simd, compress_table, intrinsics};
use crate::isa::{Isa, Level};

pulp::simd_type! {
    struct DotProducts {
        neon: "neon",
        dotprod: "dotprod",
    }
}

/// A token which proves that the CPU has NEON and, if `DOT`, the dot-product instructions `sdot` and `udot` too.
#[derive(Clone, Copy, Debug)]
pub struct Neon<const DOT: bool>(());

impl<const DOT: bool> Neon<DOT> {
    /// Returns the token, or `None` if the CPU lacks the instructions.
    pub fn try_new() -> Option<Self> {
        if DOT { DotProducts::is_available() } else { pulp::aarch64::Neon::is_available() }.then_some(Self(()))
    }
}

/// Adds the dot product of each lane's four bytes in `$a` and `$b` to `$sum`, with the `$instruction` `sdot` or `udot`.
/// This is assembly because the intrinsics are not stable. Use it only where `DOT` is true.
macro_rules! dot {
    ($instruction:literal, $sum:expr, $a:expr, $b:expr) => {{
        let mut sum: int32x4_t = $sum;
        asm!(
            ".arch_extension dotprod",
            concat!($instruction, " {:v}.4s, {:v}.16b, {:v}.16b"),
            inout(vreg) sum, in(vreg) $a, in(vreg) $b,
            options(pure, nomem, nostack, preserves_flags),
        );
        sum
    }};
}

impl<const DOT: bool> Simd for Neon<DOT> {
    type U8s = uint8x16_t;
    type U16s = uint16x8_t;
    type I32s = int32x4_t;
    type F32s = float32x4_t;
    type ByteMask = uint8x16_t;
    type BitCounter = ();

    const REGISTERS: usize = 32;
    const HAS_DOT4: bool = DOT;

    #[inline(always)]
    fn isa(self) -> Isa {
        Isa(if DOT { Level::NeonDot(Neon(())) } else { Level::Neon(Neon(())) })
    }

    intrinsics! {
        fn load_prefix(self, bytes: &[u8]) -> uint8x16_t { cast(zero_padded(bytes)) }
        fn widen_f16(self, bytes: &[u8]) -> float32x4_t {
            let (halves, widened): (uint16x4_t, float32x4_t);
            halves = self.load(bytes);
            asm!("fcvtl {:v}.4s, {:v}.4h", lateout(vreg) widened, in(vreg) halves, options(pure, nomem, nostack));
            widened
        }
        fn widen_bf16(self, bytes: &[u8]) -> float32x4_t { cast(vshll_n_u16::<16>(self.load(bytes))) }
        fn widen_u8(self, bytes: &[u8]) -> float32x4_t {
            vcvtq_f32_u32(vmovl_u16(vget_low_u16(vmovl_u8(cast(vdup_n_u32(self.load(bytes)))))))
        }
        fn widen_i8(self, bytes: &[u8]) -> float32x4_t {
            vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(cast(vdup_n_u32(self.load(bytes)))))))
        }
        fn widen_u8_to_u16(self, bytes: &[u8]) -> uint16x8_t { vmovl_u8(self.load(bytes)) }

        fn add_f32(self, a: float32x4_t, b: float32x4_t) -> float32x4_t { vaddq_f32(a, b) }
        fn sub_f32(self, a: float32x4_t, b: float32x4_t) -> float32x4_t { vsubq_f32(a, b) }
        fn mul_f32(self, a: float32x4_t, b: float32x4_t) -> float32x4_t { vmulq_f32(a, b) }
        fn add_product_f32(self, sum: float32x4_t, a: float32x4_t, b: float32x4_t) -> float32x4_t { vfmaq_f32(sum, a, b) }
        fn less_f32(self, a: float32x4_t, b: float32x4_t) -> u32 {
            vaddvq_u32(vandq_u32(vcltq_f32(a, b), cast([1u32, 2, 4, 8])))
        }
        fn total_f32(self, a: float32x4_t) -> f32 { vaddv_f32(vadd_f32(vget_low_f32(a), vget_high_f32(a))) }
        fn totals_f32(self, sums: [float32x4_t; 4]) -> [f32; 4] {
            let [a, b, c, d]: [float64x2_t; 4] = cast(sums);
            let ab = vaddq_f32(cast(vzip1q_f64(a, b)), cast(vzip2q_f64(a, b)));
            cast(vpaddq_f32(ab, vaddq_f32(cast(vzip1q_f64(c, d)), cast(vzip2q_f64(c, d)))))
        }
        fn clamp_f32(self, a: float32x4_t, low: float32x4_t, high: float32x4_t) -> float32x4_t {
            vminq_f32(vmaxq_f32(a, low), high)
        }

        fn splat_i32(self, value: i32) -> int32x4_t { vdupq_n_s32(value) }
        fn add_i32(self, a: int32x4_t, b: int32x4_t) -> int32x4_t { vaddq_s32(a, b) }
        fn sub_i32(self, a: int32x4_t, b: int32x4_t) -> int32x4_t { vsubq_s32(a, b) }
        fn min_u32(self, a: int32x4_t, b: int32x4_t) -> int32x4_t { cast(vminq_u32(cast(a), cast(b))) }
        fn i32_to_f32(self, a: int32x4_t) -> float32x4_t { vcvtq_f32_s32(a) }
        fn narrow_i32(self, halves: [int32x4_t; 2]) -> uint16x8_t { vuzp1q_u16(cast(halves[0]), cast(halves[1])) }
        fn interleave_i32(self, a: int32x4_t, b: int32x4_t) -> [int32x4_t; 2] { [vzip1q_s32(a, b), vzip2q_s32(a, b)] }
        fn compress_i32(self, lanes: u32, a: int32x4_t) -> int32x4_t {
            static INDICES: [[u8; 16]; 16] = compress_table(4);
            cast(vqtbl1q_u8(cast(a), cast(INDICES[lanes as usize % 16])))
        }
        fn equal_i32(self, a: int32x4_t, b: int32x4_t) -> u32 { vaddvq_u32(vandq_u32(vceqq_s32(a, b), cast([1u32, 2, 4, 8]))) }
        fn total_i32(self, sum: int32x4_t) -> i32 { vaddvq_s32(sum) }
        fn totals_i32(self, sums: [int32x4_t; 4]) -> [i32; 4] {
            cast(vpaddq_s32(vpaddq_s32(sums[0], sums[1]), vpaddq_s32(sums[2], sums[3])))
        }

        fn add_dot2_i16(self, sum: int32x4_t, a: uint16x8_t, b: uint16x8_t) -> int32x4_t {
            let (a, b) = (cast(a), cast(b));
            vaddq_s32(sum, vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b)))
        }
        fn dot2_u7_i8(self, unsigned: uint8x16_t, signed: uint8x16_t) -> uint16x8_t {
            let (a, b) = (cast(unsigned), cast(signed));
            cast(vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b)))
        }
        fn add_dot4_u7_i8(self, sum: int32x4_t, unsigned: uint8x16_t, signed: uint8x16_t) -> int32x4_t {
            if DOT { dot!("sdot", sum, unsigned, signed) } else { vpadalq_s16(sum, cast(self.dot2_u7_i8(unsigned, signed))) }
        }
        fn add_biased_dot4<const SIGNED: bool>(self, sum: int32x4_t, a: uint8x16_t, b: uint8x16_t) -> int32x4_t {
            match (DOT, SIGNED) {
                (true, true) => dot!("sdot", sum, a, b),
                (true, false) => dot!("udot", sum, a, b),
                (false, true) => {
                    let (a, b) = (cast(a), cast(b));
                    vpadalq_s16(vpadalq_s16(sum, vmull_s8(vget_low_s8(a), vget_low_s8(b))), vmull_high_s8(a, b))
                }
                (false, false) => {
                    let low = vpadalq_u16(cast(sum), vmull_u8(vget_low_u8(a), vget_low_u8(b)));
                    cast(vpadalq_u16(low, vmull_high_u8(a, b)))
                }
            }
        }
        fn add_squared_differences_i7(self, sum: int32x4_t, a: uint8x16_t, b: uint8x16_t) -> int32x4_t {
            let difference = self.absolute_difference::<true>(a, b);
            if DOT {
                return dot!("udot", sum, difference, difference);
            }
            let low = vmull_u8(vget_low_u8(difference), vget_low_u8(difference));
            cast(vpadalq_u16(cast(sum), vmlal_high_u8(low, difference, difference)))
        }
        fn add_absolute_differences_u8(self, sum: int32x4_t, a: uint8x16_t, b: uint8x16_t) -> int32x4_t {
            if DOT {
                dot!("udot", sum, vabdq_u8(a, b), vdupq_n_u8(1))
            } else {
                cast(vpadalq_u16(cast(sum), vpaddlq_u8(vabdq_u8(a, b))))
            }
        }

        fn add_u16(self, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vaddq_u16(a, b) }
        fn sub_u16(self, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vsubq_u16(a, b) }
        fn min_u16(self, a: uint16x8_t, b: uint16x8_t) -> uint16x8_t { vminq_u16(a, b) }
        fn shift_left_u16(self, a: uint16x8_t, bits: u32) -> uint16x8_t { vshlq_u16(a, vdupq_n_s16(bits as i16)) }
        fn shift_right_u16(self, a: uint16x8_t, bits: u32) -> uint16x8_t { vshlq_u16(a, vdupq_n_s16(-(bits as i16))) }
        fn where_less_u16(self, a: uint16x8_t, b: uint16x8_t, then: uint16x8_t, otherwise: uint16x8_t) -> uint16x8_t {
            vbslq_u16(vcltq_u16(a, b), then, otherwise)
        }
        fn interleave_u16(self, a: uint16x8_t, b: uint16x8_t) -> [uint16x8_t; 2] { [vzip1q_u16(a, b), vzip2q_u16(a, b)] }
        fn add_quarters_u16(self, a: uint16x8_t) -> [u16; 8] { cast(a) }

        fn and(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t { vandq_u8(a, b) }
        fn or(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t { vorrq_u8(a, b) }
        fn xor(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t { veorq_u8(a, b) }
        fn sub_u8(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t { vsubq_u8(a, b) }
        fn absolute_difference<const SIGNED: bool>(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
            if SIGNED { cast(vabdq_s8(cast(a), cast(b))) } else { vabdq_u8(a, b) }
        }
        fn abs_i8(self, a: uint8x16_t) -> uint8x16_t { cast(vabsq_s8(cast(a))) }
        fn split_nibbles(self, a: uint8x16_t) -> [uint8x16_t; 2] { [vandq_u8(a, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(a)] }
        fn look_up_u8(self, table: uint8x16_t, indices: uint8x16_t) -> uint8x16_t { vqtbl1q_u8(table, indices) }
        fn greater_i8(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t { vcgtq_s8(cast(a), cast(b)) }
        fn keep_where(self, mask: uint8x16_t, a: uint8x16_t) -> uint8x16_t { vandq_u8(mask, a) }
        fn mask_bits(self, mask: uint8x16_t) -> u64 {
            let bits = vandq_u8(mask, cast([0x8040_2010_0804_0201u64; 2]));
            u64::from(vaddv_u8(vget_low_u8(bits))) | u64::from(vaddv_u8(vget_high_u8(bits))) << 8
        }

        fn add_ones(self, _counter: (), sum: int32x4_t, a: uint8x16_t) -> int32x4_t {
            if DOT {
                dot!("udot", sum, vcntq_u8(a), vdupq_n_u8(1))
            } else {
                cast(vpadalq_u16(cast(sum), vpaddlq_u8(vcntq_u8(a))))
            }
        }
        fn add_lane_ones(self, counter: (), sum: int32x4_t, a: uint8x16_t) -> int32x4_t { self.add_ones(counter, sum, a) }
    }
}
