//! The implementation of [`Simd`] for x86-64 with AVX-512 and its VNNI dot products: Cascade Lake, Zen 4 and later.
//!
//! An `Avx512` or `Vpopcntdq` value is a token that can be made only if the CPU has the listed features. The trait
//! documents what each operation computes.

use std::arch::asm;
use std::arch::x86_64::*;

use bytemuck::cast;

use super::avx2::Avx2;
use super::{Simd, intrinsics};
use crate::isa::{Isa, Level};

pulp::simd_type! {
    pub struct Avx512 {
        avx2: "avx2",
        bmi1: "bmi1",
        bmi2: "bmi2",
        f16c: "f16c",
        fma: "fma",
        lzcnt: "lzcnt",
        popcnt: "popcnt",
        avx512f: "avx512f",
        avx512bw: "avx512bw",
        avx512dq: "avx512dq",
        avx512vl: "avx512vl",
        avx512vnni: "avx512vnni",
    }
}

pulp::simd_type! {
    pub struct Vpopcntdq {
        avx512vpopcntdq: "avx512vpopcntdq",
    }
}

impl Avx512 {
    /// Returns an AVX2 token, whose methods finish a reduction once a register has been folded to 256 bits.
    #[inline(always)]
    fn half(self) -> Avx2 {
        // SAFETY: an `Avx2` token needs the CPU to have its features, and `self` proves a list that includes them all.
        unsafe { Avx2::new_unchecked() }
    }
}

/// Runs `vpdpwssd`, which adds the dot product of two `i16` pairs to each lane. This is assembly because LLVM would
/// split most uses of the intrinsic into a multiply and an add (llvm-project 84182).
#[inline]
#[target_feature(enable = "avx512f,avx512vnni")]
fn dpwssd(mut sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
    // SAFETY: the instruction needs AVX-512 VNNI, which is among this function's target features. It touches only its
    // three registers.
    unsafe {
        asm!("vpdpwssd {}, {}, {}", inout(zmm_reg) sum, in(zmm_reg) a, in(zmm_reg) b, options(pure, nomem, nostack, preserves_flags));
    }
    sum
}

/// Runs `vpopcntd`, which counts the one bits in each lane. This is assembly because the kernels must also run on
/// Cascade Lake, which lacks the instruction, and the intrinsic cannot be inlined into code that is compiled without
/// it.
#[inline]
#[target_feature(enable = "avx512f")]
fn popcntd(_proof: Vpopcntdq, a: __m512i) -> __m512i {
    let ones;
    // SAFETY: the instruction needs VPOPCNTDQ, which `_proof` shows the CPU to have, and it touches only its two
    // registers. The block is not `pure`, so the compiler cannot move it ahead of the caller's test for the token.
    unsafe { asm!("vpopcntd {}, {}", lateout(zmm_reg) ones, in(zmm_reg) a, options(nomem, nostack, preserves_flags)) };
    ones
}

impl Simd for Avx512 {
    type U8s = __m512i;
    type U16s = __m512i;
    type I32s = __m512i;
    type F32s = __m512;
    type ByteMask = __mmask64;
    type BitCounter = Option<Vpopcntdq>;

    const REGISTERS: usize = 32;
    const HAS_DOT4: bool = true;
    const HAS_BIASED_DOT4: bool = true;

    #[inline(always)]
    fn isa(self) -> Isa {
        Isa(Level::Avx512(self))
    }

    #[inline(always)]
    fn load_prefix(self, bytes: &[u8]) -> __m512i {
        let mask = !u64::MAX.unbounded_shl(bytes.len().min(64) as u32);
        // SAFETY: `self` proves that the CPU has AVX-512 BW. The mask selects at most `bytes.len()` bytes, and a masked
        // load does not access the others.
        unsafe { _mm512_maskz_loadu_epi8(mask, bytes.as_ptr().cast()) }
    }

    #[inline(always)]
    fn with_bit_counter<R>(self, kernel: impl FnOnce(Option<Vpopcntdq>) -> R) -> R {
        match Vpopcntdq::try_new() {
            Some(proof) => kernel(Some(proof)),
            None => kernel(None),
        }
    }

    intrinsics! {
        fn widen_f16(self, bytes: &[u8]) -> __m512 { _mm512_cvtph_ps(self.load(bytes)) }
        fn widen_bf16(self, bytes: &[u8]) -> __m512 {
            cast(_mm512_slli_epi32::<16>(_mm512_cvtepu16_epi32(self.load(bytes))))
        }
        fn widen_u8(self, bytes: &[u8]) -> __m512 { _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(self.load(bytes))) }
        fn widen_i8(self, bytes: &[u8]) -> __m512 { _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(self.load(bytes))) }
        fn widen_u8_to_u16(self, bytes: &[u8]) -> __m512i { _mm512_cvtepu8_epi16(self.load(bytes)) }

        fn add_f32(self, a: __m512, b: __m512) -> __m512 { _mm512_add_ps(a, b) }
        fn sub_f32(self, a: __m512, b: __m512) -> __m512 { _mm512_sub_ps(a, b) }
        fn mul_f32(self, a: __m512, b: __m512) -> __m512 { _mm512_mul_ps(a, b) }
        fn add_product_f32(self, sum: __m512, a: __m512, b: __m512) -> __m512 { _mm512_fmadd_ps(a, b, sum) }
        fn less_f32(self, a: __m512, b: __m512) -> u32 { _mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b).into() }
        fn total_f32(self, a: __m512) -> f32 {
            self.half().total_f32(_mm256_add_ps(_mm512_castps512_ps256(a), _mm512_extractf32x8_ps::<1>(a)))
        }
        fn totals_f32(self, sums: [__m512; 4]) -> [f32; 4] {
            // The four sums are reduced together, in the order of `total_f32`. Each half of `ab` and `cd` holds eight
            // partial sums of one input, and each 128 bits of `fours` hold four partial sums of one input.
            let [a, b, c, d] = sums;
            let ab = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(a, b), _mm512_shuffle_f32x4::<0xee>(a, b));
            let cd = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(c, d), _mm512_shuffle_f32x4::<0xee>(c, d));
            let fours = _mm512_add_ps(_mm512_shuffle_f32x4::<0x88>(ab, cd), _mm512_shuffle_f32x4::<0xdd>(ab, cd));
            let by_lane = _mm512_permutexvar_ps(cast([0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15]), fours);
            let twos = _mm256_add_ps(_mm512_castps512_ps256(by_lane), _mm512_extractf32x8_ps::<1>(by_lane));
            cast(_mm_add_ps(_mm256_castps256_ps128(twos), _mm256_extractf128_ps::<1>(twos)))
        }
        fn clamp_f32(self, a: __m512, low: __m512, high: __m512) -> __m512 {
            _mm512_min_ps(_mm512_max_ps(a, low), high)
        }

        fn splat_i32(self, value: i32) -> __m512i { _mm512_set1_epi32(value) }
        fn add_i32(self, a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi32(a, b) }
        fn sub_i32(self, a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi32(a, b) }
        fn min_u32(self, a: __m512i, b: __m512i) -> __m512i { _mm512_min_epu32(a, b) }
        fn i32_to_f32(self, a: __m512i) -> __m512 { _mm512_cvtepi32_ps(a) }
        fn narrow_i32(self, halves: [__m512i; 2]) -> __m512i {
            let even_lanes: [u16; 32] = std::array::from_fn(|at| 2 * at as u16);
            _mm512_permutex2var_epi16(halves[0], cast(even_lanes), halves[1])
        }
        fn interleave_i32(self, a: __m512i, b: __m512i) -> [__m512i; 2] {
            [_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b)]
        }
        fn compress_i32(self, lanes: u32, a: __m512i) -> __m512i { _mm512_mask_compress_epi32(a, lanes as u16, a) }
        fn equal_i32(self, a: __m512i, b: __m512i) -> u32 { _mm512_cmpeq_epi32_mask(a, b).into() }
        fn total_i32(self, a: __m512i) -> i32 { _mm512_reduce_add_epi32(a) }
        fn totals_i32(self, sums: [__m512i; 4]) -> [i32; 4] {
            let [a, b, c, d] = sums;
            let ab = _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
            let cd = _mm512_add_epi32(_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
            let all = _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
            let half = _mm256_add_epi32(_mm512_castsi512_si256(all), _mm512_extracti64x4_epi64::<1>(all));
            cast(_mm_add_epi32(_mm256_castsi256_si128(half), _mm256_extracti128_si256::<1>(half)))
        }

        fn add_dot2_i16(self, sum: __m512i, a: __m512i, b: __m512i) -> __m512i { dpwssd(sum, a, b) }
        fn dot2_u7_i8(self, unsigned: __m512i, signed: __m512i) -> __m512i { _mm512_maddubs_epi16(unsigned, signed) }
        fn add_dot4_u7_i8(self, sum: __m512i, unsigned: __m512i, signed: __m512i) -> __m512i {
            _mm512_dpbusd_epi32(sum, unsigned, signed)
        }
        fn add_biased_dot4<const SIGNED: bool>(self, sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
            let flipped = _mm512_xor_si512(a, _mm512_set1_epi8(i8::MIN));
            if SIGNED { _mm512_dpbusd_epi32(sum, flipped, b) } else { _mm512_dpbusd_epi32(sum, b, flipped) }
        }
        fn add_absolute_differences_u8(self, sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
            _mm512_add_epi32(sum, _mm512_sad_epu8(a, b))
        }

        fn add_u16(self, a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi16(a, b) }
        fn sub_u16(self, a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi16(a, b) }
        fn min_u16(self, a: __m512i, b: __m512i) -> __m512i { _mm512_min_epu16(a, b) }
        fn shift_left_u16(self, a: __m512i, bits: u32) -> __m512i { _mm512_sll_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn shift_right_u16(self, a: __m512i, bits: u32) -> __m512i { _mm512_srl_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn where_less_u16(self, a: __m512i, b: __m512i, then: __m512i, otherwise: __m512i) -> __m512i {
            _mm512_mask_mov_epi16(otherwise, _mm512_cmplt_epu16_mask(a, b), then)
        }
        fn interleave_u16(self, a: __m512i, b: __m512i) -> [__m512i; 2] {
            [_mm512_unpacklo_epi16(a, b), _mm512_unpackhi_epi16(a, b)]
        }
        fn add_quarters_u16(self, a: __m512i) -> [u16; 8] {
            self.half().add_quarters_u16(_mm256_add_epi16(_mm512_castsi512_si256(a), _mm512_extracti64x4_epi64::<1>(a)))
        }

        fn and(self, a: __m512i, b: __m512i) -> __m512i { _mm512_and_si512(a, b) }
        fn or(self, a: __m512i, b: __m512i) -> __m512i { _mm512_or_si512(a, b) }
        fn xor(self, a: __m512i, b: __m512i) -> __m512i { _mm512_xor_si512(a, b) }
        fn sub_u8(self, a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi8(a, b) }
        fn absolute_difference<const SIGNED: bool>(self, a: __m512i, b: __m512i) -> __m512i {
            if SIGNED {
                _mm512_sub_epi8(_mm512_max_epi8(a, b), _mm512_min_epi8(a, b))
            } else {
                _mm512_sub_epi8(_mm512_max_epu8(a, b), _mm512_min_epu8(a, b))
            }
        }
        fn abs_i8(self, a: __m512i) -> __m512i { _mm512_abs_epi8(a) }
        fn look_up_u8(self, table: __m512i, indices: __m512i) -> __m512i { _mm512_shuffle_epi8(table, indices) }
        fn greater_i8(self, a: __m512i, b: __m512i) -> __mmask64 { _mm512_cmpgt_epi8_mask(a, b) }
        fn keep_where(self, mask: __mmask64, a: __m512i) -> __m512i { _mm512_maskz_mov_epi8(mask, a) }
        fn mask_bits(self, mask: __mmask64) -> u64 { mask }

        fn add_ones(self, counter: Option<Vpopcntdq>, sum: __m512i, a: __m512i) -> __m512i {
            match counter {
                Some(proof) => _mm512_add_epi32(sum, popcntd(proof, a)),
                None => self.add_ones_by_table(sum, a),
            }
        }
        fn add_lane_ones(self, counter: Option<Vpopcntdq>, sum: __m512i, a: __m512i) -> __m512i {
            match counter {
                Some(proof) => _mm512_add_epi32(sum, popcntd(proof, a)),
                None => self.add_dot4_u7_i8(sum, self.ones_in_bytes(a), self.splat_u8(1)),
            }
        }
    }
}
