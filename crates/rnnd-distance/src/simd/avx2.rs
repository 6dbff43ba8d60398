//! x86-64 with AVX2.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Simd, intrinsics};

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
    type Floats = [__m256; 2];
    type Ints = __m256i;

    intrinsics! {
        fn add(a: [__m256; 2], b: [__m256; 2]) -> [__m256; 2] {
            [_mm256_add_ps(a[0], b[0]), _mm256_add_ps(a[1], b[1])]
        }
        fn sub(a: [__m256; 2], b: [__m256; 2]) -> [__m256; 2] {
            [_mm256_sub_ps(a[0], b[0]), _mm256_sub_ps(a[1], b[1])]
        }
        fn mul(a: [__m256; 2], b: [__m256; 2]) -> [__m256; 2] {
            [_mm256_mul_ps(a[0], b[0]), _mm256_mul_ps(a[1], b[1])]
        }
        fn add_exact_product(sum: [__m256; 2], a: [__m256; 2], b: [__m256; 2]) -> [__m256; 2] {
            [_mm256_fmadd_ps(a[0], b[0], sum[0]), _mm256_fmadd_ps(a[1], b[1], sum[1])]
        }
        fn interleave(a: [__m256; 2], b: [__m256; 2]) -> [[__m256; 2]; 2] {
            let low = [_mm256_unpacklo_ps(a[0], b[0]), _mm256_unpacklo_ps(a[1], b[1])];
            [low, [_mm256_unpackhi_ps(a[0], b[0]), _mm256_unpackhi_ps(a[1], b[1])]]
        }
        fn sum(a: [__m256; 2]) -> f32 {
            let eight = _mm256_add_ps(a[0], a[1]);
            let four = _mm_add_ps(_mm256_castps256_ps128(eight), _mm256_extractf128_ps::<1>(eight));
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
        fn less(a: [__m256; 2], bound: f32) -> u16 {
            let low = _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LT_OQ>(a[0], _mm256_set1_ps(bound)));
            let high = _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LT_OQ>(a[1], _mm256_set1_ps(bound)));
            (low | high << 8) as u16
        }

        fn splat32(value: u32) -> __m256i { _mm256_set1_epi32(value as i32) }
        fn and(a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
        fn or(a: __m256i, b: __m256i) -> __m256i { _mm256_or_si256(a, b) }
        fn nibbles(a: __m256i) -> [__m256i; 2] {
            let mask = _mm256_set1_epi8(0x1e);
            [_mm256_and_si256(_mm256_add_epi8(a, a), mask), _mm256_and_si256(_mm256_srli_epi16::<3>(a), mask)]
        }

        fn add_squares(sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
            let gap = _mm256_abs_epi8(_mm256_sub_epi8(a, b));
            _mm256_add_epi32(sum, _mm256_madd_epi16(_mm256_maddubs_epi16(gap, gap), _mm256_set1_epi16(1)))
        }
        fn add_excess(sum: __m256i, probe: [__m256i; 2], codes: [__m256i; 2]) -> __m256i {
            // Four such products fit an `i16`, which saves one widening.
            let low = _mm256_maddubs_epi16(codes[0], _mm256_sub_epi8(codes[0], probe[0]));
            let high = _mm256_maddubs_epi16(codes[1], _mm256_sub_epi8(codes[1], probe[1]));
            _mm256_add_epi32(sum, _mm256_madd_epi16(_mm256_add_epi16(low, high), _mm256_set1_epi16(1)))
        }
        fn add_pairs(sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_add_epi32(sum, _mm256_madd_epi16(a, b))
        }
        fn totals(sums: [__m256i; 4]) -> [i32; 4] {
            let [a, b, c, d] = sums;
            let ab = _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let cd = _mm256_add_epi32(_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            let all = _mm256_add_epi32(_mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd));
            cast(_mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256::<1>(all)))
        }

        fn look_up(table: __m256i, places: __m256i) -> __m256i { _mm256_shuffle_epi8(table, places) }
        fn greater(a: __m256i, b: __m256i) -> __m256i { _mm256_cmpgt_epi8(a, b) }
        fn add_gaps(sum: __m256i, a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi32(sum, _mm256_sad_epu8(a, b)) }
        fn negatives(a: __m256i) -> u64 { u64::from(_mm256_movemask_epi8(a) as u32) }
        fn shift_nibble16(a: __m256i) -> __m256i { _mm256_srli_epi16::<4>(a) }
        fn high_bytes16(a: __m256i) -> __m256i { _mm256_srli_epi16::<8>(a) }
        fn fold16(a: __m256i) -> [u16; 8] {
            cast(_mm_add_epi16(_mm256_castsi256_si128(a), _mm256_extracti128_si256::<1>(a)))
        }

        fn pair_products(unsigned: __m256i, signed: __m256i) -> __m256i { _mm256_maddubs_epi16(unsigned, signed) }
        fn add16(a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi16(a, b) }
        fn sub16(a: __m256i, b: __m256i) -> __m256i { _mm256_sub_epi16(a, b) }
        fn min16(a: __m256i, b: __m256i) -> __m256i { _mm256_min_epu16(a, b) }
        fn max_where_less16(a: __m256i, b: __m256i, others: __m256i) -> __m256i {
            let not_less = _mm256_cmpeq_epi16(_mm256_min_epu16(a, b), b);
            _mm256_or_si256(others, _mm256_xor_si256(not_less, _mm256_set1_epi8(-1)))
        }
        fn least16(a: __m256i) -> u16 {
            let half = _mm_min_epu16(_mm256_castsi256_si128(a), _mm256_extracti128_si256::<1>(a));
            _mm_cvtsi128_si32(_mm_minpos_epu16(half)) as u16
        }
        fn first_equal16(a: __m256i, b: __m256i) -> Option<usize> {
            match _mm256_movemask_epi8(_mm256_cmpeq_epi16(a, b)) {
                0 => None,
                bytes => Some(bytes.trailing_zeros() as usize / 2),
            }
        }

        fn clamp64(a: __m256i, low: __m256i, high: __m256i) -> __m256i {
            cast(_mm256_min_pd(_mm256_max_pd(cast(a), cast(low)), cast(high)))
        }

        fn double16(values: [u16; 8]) -> [u32; 8] {
            cast([_mm_unpacklo_epi16(cast(values), cast(values)), _mm_unpackhi_epi16(cast(values), cast(values))])
        }
        fn transpose16(rows: [[u16; 8]; 8]) -> [[u16; 8]; 8] {
            // Interleaving the two halves three times over is a transpose.
            let mut r: [__m128i; 8] = cast(rows);
            for _ in 0..3 {
                let old = r;
                for at in 0..4 {
                    r[2 * at] = _mm_unpacklo_epi16(old[at], old[at + 4]);
                    r[2 * at + 1] = _mm_unpackhi_epi16(old[at], old[at + 4]);
                }
            }
            cast(r)
        }
    }
}
