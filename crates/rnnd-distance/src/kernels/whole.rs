//! Squared distances from a query of whole numbers to rows of bytes. Integers take under half the work of floats, and
//! give the same sum for as long as an `f32` holds it exactly.

use rnnd_support::{LINE, prefetch, prefetch_line};

use super::shorts::ROUNDER;
use crate::matrix::Kind;
use crate::simd::Simd;
use crate::{Isa, Matrix};

/// With more values a sum could leave an `i32`: 8,192 × (255 + 128)² < 2³¹.
const MOST_VALUES: usize = 8192;
/// Every whole number under this is an `f32`.
pub const EXACT_BELOW: i32 = 1 << 24;

/// A query whose values are all whole numbers from -128 to 255.
#[derive(Debug, Default)]
pub struct WholeQuery {
    /// For each 64 values, the even ones and then the odd ones; then the last few in order.
    values: Vec<i16>,
}

impl WholeQuery {
    /// Becomes `query` if that is such a one, and says whether it is.
    pub fn set(&mut self, isa: Isa, query: &[f32]) -> bool {
        self.values.resize(query.len(), 0);
        let whole = |value: f32| (value + ROUNDER).to_bits() as i16;
        let fits = |value: &f32| (f32::from(whole(*value)) == *value) & (-128..=255).contains(&whole(*value));
        dispatch!(isa, |_| {
            let ((lines, rest), (slots, last)) = (query.as_chunks::<LINE>(), self.values.as_chunks_mut::<LINE>());
            for (slots, line) in slots.iter_mut().zip(lines) {
                if !line.iter().fold(true, |all, value| all & fits(value)) {
                    return false;
                }
                for (at, &[even, odd]) in line.as_chunks().0.iter().enumerate() {
                    (slots[at], slots[LINE / 2 + at]) = (whole(even), whole(odd));
                }
            }
            last.iter_mut().zip(rest).for_each(|(slot, &value)| *slot = whole(value));
            query.len() <= MOST_VALUES && rest.iter().all(fits)
        })
    }

    /// Writes the squared distances to the listed rows of `matrix`, whose values are `u8` or `i8`.
    pub fn squared_l2(&self, isa: Isa, matrix: Matrix<'_>, rows: &[u32], out: &mut [i32]) {
        match matrix.kind() {
            Kind::I8 => dispatch!(isa, |simd| self.several::<_, 128>(simd, matrix, rows, out)),
            _ => dispatch!(isa, |simd| self.several::<_, 0>(simd, matrix, rows, out)),
        }
    }

    /// Adding `BIAS` to a byte makes it unsigned.
    #[inline(always)]
    fn several<S: Simd, const BIAS: u16>(&self, simd: S, matrix: Matrix<'_>, rows: &[u32], out: &mut [i32]) {
        /// Rows between a prefetch and its use.
        const AHEAD: usize = 3;
        let (lines, last) = self.values.as_chunks::<LINE>();
        for (at, (&row, out)) in rows.iter().zip(out).enumerate() {
            let ahead = matrix.row_bytes(*rows.get(at + AHEAD).unwrap_or(&row) as usize).as_ptr();
            let ((row_lines, rest), mut sum) = (matrix.row_bytes(row as usize).as_chunks::<LINE>(), simd.zero());
            for (line, (query, row)) in lines.iter().zip(row_lines).enumerate() {
                prefetch_line(ahead.wrapping_add(line * LINE));
                for start in (0..LINE / S::BYTES).map(|part| part * S::BYTES) {
                    let bytes = simd.load(&row[start..]);
                    let even = simd.and(simd.add16(bytes, simd.splat16(BIAS)), simd.splat16(0xff));
                    let odd = simd.high_bytes16(simd.add16(bytes, simd.splat16(BIAS << 8)));
                    for (half, values) in [even, odd].into_iter().enumerate() {
                        let query = simd.add16(simd.load(&query[(half * LINE + start) / 2..]), simd.splat16(BIAS));
                        sum = simd.add_pairs(sum, simd.sub16(values, query), simd.sub16(values, query));
                    }
                }
            }
            prefetch(ahead.wrapping_add(lines.len() * LINE), rest.len() + LINE);
            let gap = |(&byte, &query): (&u8, &i16)| {
                i32::from(byte.wrapping_add(BIAS as u8)) - i32::from(BIAS) - i32::from(query)
            };
            *out = simd.totals([sum; 4])[0] + rest.iter().zip(last).map(gap).map(|gap| gap * gap).sum::<i32>();
        }
    }
}
