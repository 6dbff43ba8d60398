//! The implementation of [`Simd`] for x86-64 with AVX2, FMA and F16C: Haswell, Zen and later.
//!
//! An `Avx2` value is a token that can be made only if the CPU has the listed features. The trait documents what each
//! operation computes.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::prefix::zero_padded;
use super::{Simd, compress_table, intrinsics};
use crate::isa::{Isa, Level};

pulp::simd_type! {
    pub struct Avx2 {
        avx2: "avx2",
        bmi1: "bmi1",
        bmi2: "bmi2",
        f16c: "f16c",
        fma: "fma",
        lzcnt: "lzcnt",
        popcnt: "popcnt",
    }
}

impl Simd for Avx2 {
    type U8s = __m256i;
    type U16s = __m256i;
    type I32s = __m256i;
    type F32s = __m256;
    type ByteMask = __m256i;
    type BitCounter = ();

    const REGISTERS: usize = 16;
    const HAS_DOT4: bool = false;

    #[inline(always)]
    fn isa(self) -> Isa {
        Isa(Level::Avx2(self))
    }

    #[inline(always)]
    fn load_prefix(self, bytes: &[u8]) -> __m256i {
        match bytes.split_at_checked(16) {
            Some((first, rest)) => cast([self.load(first), zero_padded(rest)]),
            None => cast([zero_padded(bytes), [0; 2]]),
        }
    }

    intrinsics! {
        fn widen_f16(self, bytes: &[u8]) -> __m256 { _mm256_cvtph_ps(self.load(bytes)) }
        fn widen_bf16(self, bytes: &[u8]) -> __m256 {
            cast(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(self.load(bytes))))
        }
        fn widen_u8(self, bytes: &[u8]) -> __m256 {
            _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(self.load(bytes))))
        }
        fn widen_i8(self, bytes: &[u8]) -> __m256 {
            _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(self.load(bytes))))
        }
        fn widen_u8_to_u16(self, bytes: &[u8]) -> __m256i { _mm256_cvtepu8_epi16(self.load(bytes)) }

        fn add_f32(self, a: __m256, b: __m256) -> __m256 { _mm256_add_ps(a, b) }
        fn sub_f32(self, a: __m256, b: __m256) -> __m256 { _mm256_sub_ps(a, b) }
        fn mul_f32(self, a: __m256, b: __m256) -> __m256 { _mm256_mul_ps(a, b) }
        fn add_product_f32(self, sum: __m256, a: __m256, b: __m256) -> __m256 { _mm256_fmadd_ps(a, b, sum) }
        fn less_f32(self, a: __m256, b: __m256) -> u32 { _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LT_OQ>(a, b)) as u32 }
        fn total_f32(self, a: __m256) -> f32 {
            let four = _mm_add_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps::<1>(a));
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
        fn totals_f32(self, sums: [__m256; 4]) -> [f32; 4] {
            // The four sums are reduced together, in the order of `total_f32`. The low 128 bits of `ac` hold four
            // partial sums of `a`, and the high 128 bits four of `c`. The low half of `twos` holds two partial sums
            // each of `a` and `b`, and the high half two each of `c` and `d`.
            let [a, b, c, d] = sums;
            let ac = _mm256_add_ps(_mm256_blend_ps::<0xf0>(a, c), _mm256_permute2f128_ps::<0x21>(a, c));
            let bd = _mm256_add_ps(_mm256_blend_ps::<0xf0>(b, d), _mm256_permute2f128_ps::<0x21>(b, d));
            let twos = _mm256_add_ps(_mm256_unpacklo_ps(ac, bd), _mm256_unpackhi_ps(ac, bd));
            let [ab, cd]: [__m128; 2] = cast(twos);
            cast(_mm_add_ps(_mm_movelh_ps(ab, cd), _mm_movehl_ps(cd, ab)))
        }
        fn clamp_f32(self, a: __m256, low: __m256, high: __m256) -> __m256 {
            _mm256_min_ps(_mm256_max_ps(a, low), high)
        }

        fn splat_i32(self, value: i32) -> __m256i { _mm256_set1_epi32(value) }
        fn add_i32(self, a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi32(a, b) }
        fn sub_i32(self, a: __m256i, b: __m256i) -> __m256i { _mm256_sub_epi32(a, b) }
        fn min_u32(self, a: __m256i, b: __m256i) -> __m256i { _mm256_min_epu32(a, b) }
        fn i32_to_f32(self, a: __m256i) -> __m256 { _mm256_cvtepi32_ps(a) }
        fn narrow_i32(self, halves: [__m256i; 2]) -> __m256i {
            let low = _mm256_set1_epi32(0xffff);
            let packed = _mm256_packus_epi32(_mm256_and_si256(halves[0], low), _mm256_and_si256(halves[1], low));
            _mm256_permute4x64_epi64::<0b11_01_10_00>(packed)
        }
        fn interleave_i32(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
            [_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)]
        }
        fn compress_i32(self, lanes: u32, a: __m256i) -> __m256i {
            static INDICES: [[u8; 8]; 256] = compress_table(1);
            _mm256_permutevar8x32_epi32(a, _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(cast(INDICES[lanes as usize % 256]))))
        }
        fn equal_i32(self, a: __m256i, b: __m256i) -> u32 { _mm256_movemask_ps(cast(_mm256_cmpeq_epi32(a, b))) as u32 }
        fn total_i32(self, a: __m256i) -> i32 {
            let four = _mm_add_epi32(_mm256_castsi256_si128(a), _mm256_extracti128_si256::<1>(a));
            let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
            _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
        }
        fn totals_i32(self, sums: [__m256i; 4]) -> [i32; 4] {
            let [a, b, c, d] = sums;
            let ab = _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let cd = _mm256_add_epi32(_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            let all = _mm256_add_epi32(_mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd));
            cast(_mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256::<1>(all)))
        }

        fn add_dot2_i16(self, sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_add_epi32(sum, _mm256_madd_epi16(a, b))
        }
        fn dot2_u7_i8(self, unsigned: __m256i, signed: __m256i) -> __m256i { _mm256_maddubs_epi16(unsigned, signed) }
        fn add_biased_dot4<const SIGNED: bool>(self, sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
            // `vpmaddubsw` would saturate on bytes that use all 8 bits. So the even and the odd bytes are widened to 16
            // bits and multiplied separately. That gives the true dot product, with no bias to subtract.
            let mut widened = [[a, a], [b, b]];
            for [even, odd] in &mut widened {
                (*even, *odd) = if SIGNED {
                    (_mm256_srai_epi16::<8>(_mm256_slli_epi16::<8>(*even)), _mm256_srai_epi16::<8>(*odd))
                } else {
                    (_mm256_and_si256(*even, _mm256_set1_epi16(0xff)), _mm256_srli_epi16::<8>(*odd))
                };
            }
            let [a, b] = widened;
            self.add_dot2_i16(self.add_dot2_i16(sum, a[0], b[0]), a[1], b[1])
        }
        fn add_absolute_differences_u8(self, sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_add_epi32(sum, _mm256_sad_epu8(a, b))
        }

        fn add_u16(self, a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi16(a, b) }
        fn sub_u16(self, a: __m256i, b: __m256i) -> __m256i { _mm256_sub_epi16(a, b) }
        fn min_u16(self, a: __m256i, b: __m256i) -> __m256i { _mm256_min_epu16(a, b) }
        fn shift_left_u16(self, a: __m256i, bits: u32) -> __m256i { _mm256_sll_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn shift_right_u16(self, a: __m256i, bits: u32) -> __m256i { _mm256_srl_epi16(a, _mm_cvtsi32_si128(bits as i32)) }
        fn where_less_u16(self, a: __m256i, b: __m256i, then: __m256i, otherwise: __m256i) -> __m256i {
            _mm256_blendv_epi8(then, otherwise, _mm256_cmpeq_epi16(_mm256_min_epu16(a, b), b))
        }
        fn interleave_u16(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
            [_mm256_unpacklo_epi16(a, b), _mm256_unpackhi_epi16(a, b)]
        }
        fn add_quarters_u16(self, a: __m256i) -> [u16; 8] {
            cast(_mm_add_epi16(_mm256_castsi256_si128(a), _mm256_extracti128_si256::<1>(a)))
        }

        fn and(self, a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
        fn or(self, a: __m256i, b: __m256i) -> __m256i { _mm256_or_si256(a, b) }
        fn xor(self, a: __m256i, b: __m256i) -> __m256i { _mm256_xor_si256(a, b) }
        fn sub_u8(self, a: __m256i, b: __m256i) -> __m256i { _mm256_sub_epi8(a, b) }
        fn absolute_difference<const SIGNED: bool>(self, a: __m256i, b: __m256i) -> __m256i {
            if SIGNED {
                _mm256_sub_epi8(_mm256_max_epi8(a, b), _mm256_min_epi8(a, b))
            } else {
                _mm256_sub_epi8(_mm256_max_epu8(a, b), _mm256_min_epu8(a, b))
            }
        }
        fn abs_i8(self, a: __m256i) -> __m256i { _mm256_abs_epi8(a) }
        fn look_up_u8(self, table: __m256i, indices: __m256i) -> __m256i { _mm256_shuffle_epi8(table, indices) }
        fn greater_i8(self, a: __m256i, b: __m256i) -> __m256i { _mm256_cmpgt_epi8(a, b) }
        fn keep_where(self, mask: __m256i, a: __m256i) -> __m256i { _mm256_and_si256(mask, a) }
        fn mask_bits(self, mask: __m256i) -> u64 { u64::from(_mm256_movemask_epi8(mask) as u32) }

        fn add_ones(self, _counter: (), sum: __m256i, a: __m256i) -> __m256i { self.add_ones_by_table(sum, a) }
    }
}
