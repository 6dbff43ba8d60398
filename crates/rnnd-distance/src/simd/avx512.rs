//! x86-64 with AVX-512 and its VNNI dot products: Cascade Lake, Zen 4 and later.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::avx2::Avx2;
use super::{Simd, intrinsics};

pulp::simd_type! {
    pub struct Avx512 {
        f16c: "f16c",
        popcnt: "popcnt",
        avx2: "avx2",
        bmi1: "bmi1",
        bmi2: "bmi2",
        fma: "fma",
        lzcnt: "lzcnt",
        avx512f: "avx512f",
        avx512bw: "avx512bw",
        avx512dq: "avx512dq",
        avx512vl: "avx512vl",
        avx512vnni: "avx512vnni",
    }
}

impl Simd for Avx512 {
    type Floats = __m512;
    type Ints = __m512i;

    // This token's features imply `Avx2`'s, so a reduction folds once and lets AVX2 finish.
    intrinsics! {
        fn add(a: __m512, b: __m512) -> __m512 { _mm512_add_ps(a, b) }
        fn sub(a: __m512, b: __m512) -> __m512 { _mm512_sub_ps(a, b) }
        fn mul(a: __m512, b: __m512) -> __m512 { _mm512_mul_ps(a, b) }
        fn add_exact_product(sum: __m512, a: __m512, b: __m512) -> __m512 { _mm512_fmadd_ps(a, b, sum) }
        fn interleave(a: __m512, b: __m512) -> [__m512; 2] { [_mm512_unpacklo_ps(a, b), _mm512_unpackhi_ps(a, b)] }
        fn sum(a: __m512) -> f32 { Avx2::new_unchecked().sum(cast(a)) }
        fn less(a: __m512, bound: f32) -> u16 { _mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, _mm512_set1_ps(bound)) }

        fn splat32(value: u32) -> __m512i { _mm512_set1_epi32(value as i32) }
        fn and(a: __m512i, b: __m512i) -> __m512i { _mm512_and_si512(a, b) }
        fn or(a: __m512i, b: __m512i) -> __m512i { _mm512_or_si512(a, b) }
        fn nibbles(a: __m512i) -> [__m512i; 2] {
            let mask = _mm512_set1_epi8(0x1e);
            [_mm512_and_si512(_mm512_add_epi8(a, a), mask), _mm512_and_si512(_mm512_srli_epi16::<3>(a), mask)]
        }

        fn add_squares(sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
            let gap = _mm512_abs_epi8(_mm512_sub_epi8(a, b));
            _mm512_dpbusd_epi32(sum, gap, gap)
        }
        fn add_excess(sum: __m512i, probe: [__m512i; 2], codes: [__m512i; 2]) -> __m512i {
            let low = _mm512_dpbusd_epi32(sum, codes[0], _mm512_sub_epi8(codes[0], probe[0]));
            _mm512_dpbusd_epi32(low, codes[1], _mm512_sub_epi8(codes[1], probe[1]))
        }
        fn add_pairs(sum: __m512i, a: __m512i, b: __m512i) -> __m512i { _mm512_dpwssd_epi32(sum, a, b) }
        fn totals(sums: [__m512i; 4]) -> [i32; 4] {
            let [a, b, c, d]: [[__m256i; 2]; 4] = cast(sums);
            Avx2::new_unchecked().totals([
                _mm256_add_epi32(a[0], a[1]),
                _mm256_add_epi32(b[0], b[1]),
                _mm256_add_epi32(c[0], c[1]),
                _mm256_add_epi32(d[0], d[1]),
            ])
        }

        fn look_up(table: __m512i, places: __m512i) -> __m512i { _mm512_shuffle_epi8(table, places) }
        fn greater(a: __m512i, b: __m512i) -> __m512i { _mm512_movm_epi8(_mm512_cmpgt_epi8_mask(a, b)) }
        fn add_gaps(sum: __m512i, a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi32(sum, _mm512_sad_epu8(a, b)) }
        fn negatives(a: __m512i) -> u64 { _mm512_movepi8_mask(a) }
        fn shift_nibble16(a: __m512i) -> __m512i { _mm512_srli_epi16::<4>(a) }
        fn high_bytes16(a: __m512i) -> __m512i { _mm512_srli_epi16::<8>(a) }
        fn fold16(a: __m512i) -> [u16; 8] {
            let [low, high]: [__m256i; 2] = cast(a);
            Avx2::new_unchecked().fold16(_mm256_add_epi16(low, high))
        }

        fn pair_products(unsigned: __m512i, signed: __m512i) -> __m512i { _mm512_maddubs_epi16(unsigned, signed) }
        fn add16(a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi16(a, b) }
        fn sub16(a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi16(a, b) }
        fn min16(a: __m512i, b: __m512i) -> __m512i { _mm512_min_epu16(a, b) }
        fn max_where_less16(a: __m512i, b: __m512i, others: __m512i) -> __m512i {
            _mm512_mask_mov_epi16(others, _mm512_cmplt_epu16_mask(a, b), _mm512_set1_epi16(-1))
        }
        fn least16(a: __m512i) -> u16 {
            let [low, high]: [__m256i; 2] = cast(a);
            Avx2::new_unchecked().least16(_mm256_min_epu16(low, high))
        }
        fn first_equal16(a: __m512i, b: __m512i) -> Option<usize> {
            match _mm512_cmpeq_epi16_mask(a, b) {
                0 => None,
                lanes => Some(lanes.trailing_zeros() as usize),
            }
        }

        fn clamp64(a: __m512i, low: __m512i, high: __m512i) -> __m512i {
            cast(_mm512_min_pd(_mm512_max_pd(cast(a), cast(low)), cast(high)))
        }

        fn double16(values: [u16; 8]) -> [u32; 8] { Avx2::new_unchecked().double16(values) }
        fn transpose16(rows: [[u16; 8]; 8]) -> [[u16; 8]; 8] { Avx2::new_unchecked().transpose16(rows) }
    }
}
