//! Edge codes: a bit per component of an edge, from which the distance to its target can be estimated.
//!
//! For an edge u→v with δ = v − u and signs s, `d(q, v) − d(q, u) = |δ|² − 2⟨q − u, δ⟩`. RaBitQ's estimator puts a
//! multiple of s in place of δ, which leaves `slope × (threshold − ⟨q, s⟩)`. The slope and the threshold are stored
//! with the signs, and a [`SignTable`] gives ⟨q, s⟩ for sixteen edges at once. Components count from [`MIDDLE`].

use bytemuck::cast;
use rnnd_support::{LINE, OutOfMemory, prefetch_line};

use super::shorts::ROUNDER;
use crate::Isa;
use crate::aligned::Aligned;
use crate::simd::Simd;

/// Edges in a group, whose signs are interleaved: for each eight components, a byte per edge.
pub const GROUP: usize = 16;
/// The code value that counts as zero.
pub const MIDDLE: u8 = 64;
/// The largest entry of a table, so that four add up within a byte.
const LARGEST_ENTRY: i32 = 63;
/// The term of a lane that has no edge. Its slope is NaN, so its estimate is under no bound.
pub const NO_EDGE: u32 = f32::NAN.to_bits();

/// Bytes in a group's signs.
#[inline(always)]
pub const fn group_bytes(sign_bits: usize) -> usize {
    sign_bits / 8 * GROUP
}

/// Which of sixteen bytes is an edge's. The first eight edges take the even ones, since sums come out by parity.
#[inline(always)]
pub const fn byte_of(lane: usize) -> usize {
    lane % 8 * 2 + lane / 8
}

/// An edge's slope, as the upper half of an `f32`, over its threshold as an `i16`.
#[inline(always)]
pub fn term(slope: f32, threshold: f32) -> u32 {
    let threshold = threshold.clamp(i16::MIN.into(), i16::MAX.into());
    slope.to_bits().wrapping_add(0x8000) & 0xffff_0000 | (threshold + ROUNDER).to_bits() & 0xffff
}

/// For each four components of a query, their sum under each of the sixteen patterns of signs.
#[derive(Debug, Default)]
pub struct SignTable {
    /// For each cache line of signs, a line for its low nibbles and one for its high nibbles.
    entries: Aligned<u8>,
    /// `⟨q, s⟩ = step × (sum of entries) − offset`
    step: f32,
    offset: f32,
    /// `|q|²`
    square: f32,
}

impl SignTable {
    /// Becomes the table of the first `sign_bits` of a query's `code`. Both are multiples of 64.
    pub fn fill(&mut self, isa: Isa, code: &[u8], sign_bits: usize) -> Result<(), OutOfMemory> {
        dispatch!(isa, |simd| {
            self.square = square(simd, code);
            self.fill_entries(&code[..sign_bits])
        })
    }

    #[inline(always)]
    fn fill_entries(&mut self, code: &[u8]) -> Result<(), OutOfMemory> {
        /// Times a component, each of these adds it to the entries whose pattern has that component's bit.
        const PATTERNS: [u64; 3] = [0x0100_0100_0100_0100, 0x0101_0000_0101_0000, 0x0101_0101_0000_0000];
        const ALL: u64 = 0x0101_0101_0101_0101;
        let entries = self.entries.resize(4 * code.len())?;
        let mut widest = 1;
        for line in code.as_chunks::<LINE>().0 {
            let sizes: [u32; 16] = cast(line.map(|value| value.abs_diff(MIDDLE)));
            let pairs = sizes.map(|four| (four & 0x00ff_00ff) + (four >> 8 & 0x00ff_00ff));
            widest = pairs.into_iter().fold(widest, |widest, two| widest.max((two & 0xffff) + (two >> 16)));
        }
        // Rounding four components adds at most two.
        let gain = ((LARGEST_ENTRY - 2) as f32 / widest as f32).min(1.0);
        let mut magnitude = 0u32;
        for (line, entries) in code.as_chunks::<LINE>().0.iter().zip(entries.as_chunks_mut::<256>().0) {
            let rounded = line.map(|value| ((f32::from(value) - f32::from(MIDDLE)) * gain + ROUNDER).to_bits() as i8);
            magnitude += rounded.iter().map(|value| u32::from(value.unsigned_abs())).sum::<u32>();
            for (at, four) in rounded.as_chunks::<4>().0.iter().enumerate() {
                // A set bit means a negative sign, so it takes its component away from the sum of the positive ones.
                let mut low = ALL.wrapping_mul(four.iter().map(|&value| value.max(0) as u64).sum());
                for (&value, pattern) in four.iter().zip(PATTERNS) {
                    low = low.wrapping_sub(pattern.wrapping_mul(value as u64));
                }
                let high = low.wrapping_sub(ALL.wrapping_mul(four[3] as u64));
                entries.as_chunks_mut::<16>().0[at / 8 * 8 + at % 2 * 4 + at % 8 / 2] = cast([low, high]);
            }
        }
        (self.step, self.offset) = (2.0 / gain, magnitude as f32 / gain);
        Ok(())
    }

    #[inline(always)]
    pub fn square(&self) -> f32 {
        self.square
    }

    /// Writes the estimated distances to a group's targets, given the distance to their source, and returns a bit
    /// for each that is under `bound`. `⟨q, s⟩` is taken to be `margin` more than it is. Meanwhile it prefetches as many bytes as `signs` has, from `ahead`.
    #[inline(always)]
    pub fn estimate<S: Simd>(
        &self,
        simd: S,
        (signs, terms): (&[u8], &[u32; GROUP]),
        [own, margin, bound]: [f32; 3],
        ahead: *const u8,
        out: &mut [f32; GROUP],
    ) -> u16 {
        let nibble = simd.splat16(0x0f0f);
        // Two registers give four entries to a byte.
        let stretch = LINE.min(2 * S::BYTES);
        let (mut words, mut odd) = (simd.zero(), simd.zero());
        let lines = signs.as_chunks::<LINE>().0.iter().zip(self.entries.as_chunks::<{ 2 * LINE }>().0);
        for (line, (signs, table)) in lines.enumerate() {
            prefetch_line(ahead.wrapping_add(line * LINE));
            for start in (0..LINE / stretch).map(|part| part * stretch) {
                let mut bytes = simd.zero();
                for at in (0..stretch / S::BYTES).map(|part| start + part * S::BYTES) {
                    let signs = simd.load(&signs[at..]);
                    let low = simd.look_up(simd.load(&table[at..]), simd.and(signs, nibble));
                    let high =
                        simd.look_up(simd.load(&table[LINE + at..]), simd.and(simd.shift_nibble16(signs), nibble));
                    bytes = simd.add16(bytes, simd.add16(low, high));
                }
                (words, odd) = (simd.add16(words, bytes), simd.add16(odd, simd.high_bytes16(bytes)));
            }
        }
        let (words, odd) = (simd.fold16(words), simd.fold16(odd));
        let even: [u16; 8] = std::array::from_fn(|at| words[at].wrapping_sub(odd[at] << 8));
        let sums: [u16; GROUP] = cast([even, odd]);
        let floats = |values: [f32; GROUP]| cast::<_, S::Floats>(values);
        let thresholds =
            simd.add(floats(terms.map(|term| f32::from(term as i16))), floats([self.offset - margin; GROUP]));
        let gaps = simd.sub(thresholds, simd.mul(floats(sums.map(f32::from)), floats([self.step; GROUP])));
        let estimates = simd.add(floats([own; GROUP]), simd.mul(cast(terms.map(|term| term & 0xffff_0000)), gaps));
        *out = cast(estimates);
        simd.less(estimates, bound)
    }
}

/// The squared distance between two 7-bit codes of whole cache lines. Meanwhile it prefetches as many from `ahead`.
#[inline(always)]
pub fn code_distance<S: Simd>(simd: S, a: &[u8], b: &[u8], ahead: *const u8) -> f32 {
    let mut sum = simd.zero();
    for (line, (a, b)) in a.as_chunks::<LINE>().0.iter().zip(b.as_chunks::<LINE>().0).enumerate() {
        prefetch_line(ahead.wrapping_add(line * LINE));
        for at in (0..LINE / S::BYTES).map(|part| part * S::BYTES) {
            sum = simd.add_squares(sum, simd.load(&a[at..]), simd.load(&b[at..]));
        }
    }
    simd.totals([sum; 4])[0] as f32
}

/// The squared distance of a code of whole cache lines from the middle.
#[inline(always)]
pub fn square<S: Simd>(simd: S, code: &[u8]) -> f32 {
    let mut sum = simd.zero();
    for part in code.chunks_exact(S::BYTES) {
        sum = simd.add_squares(sum, simd.load(part), simd.splat16(0x101 * u16::from(MIDDLE)));
    }
    simd.totals([sum; 4])[0] as f32
}

/// What [`encode`] learns of an edge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EdgeSums {
    /// The sum of u's components whose sign is positive. `⟨u, s⟩` is twice that, less the sum of all.
    pub rising_source: i32,
    /// ⟨δ, s⟩: the sum of the magnitudes of the components that have signs.
    pub magnitude: i32,
    /// |δ|², in all components.
    pub square: i32,
}

/// Writes the signs of the edge between two codes to a lane of a group's `signs`.
#[inline(always)]
pub fn encode<S: Simd>(simd: S, from: &[u8], to: &[u8], lane: usize, signs: &mut [u8]) -> EdgeSums {
    let mut lines = from.as_chunks::<LINE>().0.iter().zip(to.as_chunks::<LINE>().0);
    let parts = (0..LINE / S::BYTES).map(|part| part * S::BYTES);
    let (mut sums, mut rising) = ([simd.zero(); 4], 0);
    for (signs, (from, to)) in signs.as_chunks_mut::<{ group_bytes(LINE) }>().0.iter_mut().zip(&mut lines) {
        let mut bits = 0;
        for at in parts.clone() {
            let (from, to) = (simd.load(&from[at..]), simd.load(&to[at..]));
            let rises = simd.greater(to, from);
            bits |= simd.negatives(rises) << at;
            sums[0] = simd.add_gaps(sums[0], simd.and(from, rises), simd.zero());
            sums[1] = simd.add_gaps(sums[1], from, to);
            sums[2] = simd.add_squares(sums[2], from, to);
        }
        rising += bits.count_ones() as i32;
        for (bytes, byte) in signs.as_chunks_mut::<GROUP>().0.iter_mut().zip((!bits).to_le_bytes()) {
            bytes[byte_of(lane % GROUP)] = byte;
        }
    }
    for (from, to) in lines {
        for at in parts.clone() {
            sums[2] = simd.add_squares(sums[2], simd.load(&from[at..]), simd.load(&to[at..]));
        }
    }
    let [rising_from, magnitude, square, _] = simd.totals(sums);
    EdgeSums { rising_source: rising_from - i32::from(MIDDLE) * rising, magnitude, square }
}
