//! Estimates a query's distances to the targets of a vertex's edges, from one *sign* bit for each of an edge's first
//! `sign_bits` components. A graph in the *fast layout*, which spends memory on speed, stores these signs with the
//! vertex, so a search need not read the targets' own *codes*, or quantized vectors. A build writes the signs with
//! [`GroupEncoder`], and a search reads them with [`SignTable`].
//!
//! Take an edge from the source `u` to the target `v`, with `δ = v − u` and the vector `s` of δ's signs, each 1 or −1,
//! or 0 past the first `sign_bits` components. For a query `q` and the squared distance `d`,
//! `d(q, v) − d(q, u) = |δ|² − 2⟨q − u, δ⟩`. RaBitQ's estimator replaces δ in the dot product by a multiple of `s`,
//! which turns the right side into `slope × (threshold − ⟨q, s⟩)`. The slope and the threshold do not depend on the
//! query, and are stored as the edge's *term*. For `u`, a graph takes the vertex's code scaled towards zero, which lies
//! nearer to the targets and so gives better estimates.
//!
//! All vectors are seven-bit codes, whose components are taken relative to [`MIDDLE`]. Edges are handled in *groups* of
//! sixteen, and an edge's position in its group is its *lane*.

use bytemuck::{cast, cast_slice};
use rnnd_support::{LINE, OutOfMemory, prefetch_line};

use super::shorts::ROUNDER;
use crate::aligned::Aligned;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// The number of edges in a group. Their signs are interleaved: for each eight components there are 16 bytes, one for
/// each edge. Lanes 0 to 7 take the even bytes, and lanes 8 to 15 the odd ones.
pub const GROUP: usize = 16;
/// The code value that counts as zero.
pub const MIDDLE: u8 = 64;
/// The largest entry of a [`SignTable`], so that the sum of four entries fits a byte.
const LARGEST_ENTRY: i32 = 63;
/// The term of a lane that has no edge. Its slope is NaN, so its estimate is never below any bound.
pub const NO_EDGE: u32 = f32::NAN.to_bits();

/// The number of bytes in a group's signs, if each edge has `sign_bits` of them.
#[inline(always)]
pub const fn group_bytes(sign_bits: usize) -> usize {
    sign_bits / 8 * GROUP
}

/// Packs an edge's term. The upper 16 bits are `slope`, rounded to the upper half of an `f32`. The lower 16 bits are
/// `threshold`, rounded and clamped to an `i16`.
#[inline(always)]
pub fn term(slope: f32, threshold: f32) -> u32 {
    let threshold = threshold.clamp(i16::MIN.into(), i16::MAX.into());
    slope.to_bits().wrapping_add(0x8000) & 0xffff_0000 | (threshold + ROUNDER).to_bits() & 0xffff
}

/// A lookup table that gives one query's `⟨q, s⟩`, up to rounding, for sixteen edges at once. For each four components,
/// it has an entry for each of the sixteen patterns that their signs can take.
#[derive(Debug, Default)]
pub struct SignTable {
    /// For each cache line of a group's signs, one line of entries for its low nibbles and one for its high nibbles.
    entries: Aligned<u8>,
    /// `step` and `offset` decode an edge's entries: `⟨q, s⟩ = step × (sum of entries) − offset`.
    step: f32,
    offset: f32,
    /// The query's squared length, `|q|²`.
    square: f32,
}

impl SignTable {
    /// Fills the table for the first `sign_bits` components of a query's `code`. Both `sign_bits` and the code's length
    /// must be multiples of 64.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn fill(&mut self, isa: Isa, code: &[u8], sign_bits: usize) -> Result<(), OutOfMemory> {
        dispatch!(isa, |simd| {
            self.square = square(simd, code);
            self.fill_entries(simd, &code[..sign_bits])
        })
    }

    #[inline(always)]
    fn fill_entries<S: Simd>(&mut self, simd: S, code: &[u8]) -> Result<(), OutOfMemory> {
        /// Shuffle indices into `parts` below. For each of eight components and each pattern of signs, the index picks
        /// the component's positive part if its bit in the pattern is clear, and its negative part if that is set.
        const PICKS: [[u8; LINE]; 8] = {
            let (mut picks, mut at) = ([[0; LINE]; 8], 0);
            while at < 8 * LINE {
                let (component, pattern) = (at / LINE, at % 16);
                picks[component][at % LINE] = (2 * component + (pattern >> (component % 4) & 1)) as u8;
                at += 1;
            }
            picks
        };
        let entries = self.entries.resize(4 * code.len())?;
        // `widest` becomes the largest sum of magnitudes in any four components that share an entry.
        let mut widest = 1;
        for line in code.as_chunks::<LINE>().0 {
            let sizes: [u32; 16] = cast(line.map(|value| value.abs_diff(MIDDLE)));
            let pairs = sizes.map(|four| (four & 0x00ff_00ff) + (four >> 8 & 0x00ff_00ff));
            widest = pairs.into_iter().fold(widest, |widest, two| widest.max((two & 0xffff) + (two >> 16)));
        }
        // The query is scaled so that no entry exceeds `LARGEST_ENTRY`. Rounding an entry's four components adds at
        // most two to it.
        let gain = ((LARGEST_ENTRY - 2) as f32 / widest as f32).min(1.0);
        let mut magnitude = 0u32;
        for (values, entries) in
            code.as_chunks::<{ LINE / 2 }>().0.iter().zip(entries.as_chunks_mut::<{ 2 * LINE }>().0)
        {
            // Each component's magnitude goes in the low byte of `parts` if it is positive, and in the high byte if it
            // is negative. An entry sums the magnitudes of the components whose sign agrees with its pattern.
            let mut parts = [0u16; LINE / 2];
            for (parts, &value) in parts.iter_mut().zip(values) {
                let rounded = ((f32::from(value) - f32::from(MIDDLE)) * gain + ROUNDER).to_bits() as i16;
                *parts = rounded.unsigned_abs() << if rounded < 0 { 8 } else { 0 };
                magnitude += u32::from(rounded.unsigned_abs());
            }
            for at in (0..LINE / S::BYTES).map(|part| part * S::BYTES) {
                let parts = simd.load(&parts[at / 2..]);
                for (nibble, picks) in PICKS.as_chunks::<4>().0.iter().enumerate() {
                    let mut sums = simd.zero();
                    for picks in picks {
                        sums = simd.add_u16(sums, cast(simd.look_up_u8(parts, simd.load(picks))));
                    }
                    simd.store(&mut entries[nibble * LINE + at..], sums);
                }
            }
        }
        (self.step, self.offset) = (2.0 / gain, magnitude as f32 / gain);
        Ok(())
    }

    /// The query's squared distance from [`MIDDLE`], over all its components.
    #[inline(always)]
    pub fn square(&self) -> f32 {
        self.square
    }

    /// Estimates the query's squared distance to each target of a group of edges, given their `signs` and `terms`.
    ///
    /// It writes `source_distance + slope × (threshold − ⟨q, s⟩ − margin)` to `out` for each lane, and returns a mask
    /// of the lanes whose estimate is below `bound`. `source_distance` is the query's squared distance to the source
    /// `u`, plus any correction that the caller wants in all estimates. A positive `margin` lowers the estimates, so
    /// that fewer near targets are missed. Meanwhile the function prefetches `signs.len()` bytes from `ahead`.
    #[inline(always)]
    pub fn estimate<S: Simd>(
        &self,
        simd: S,
        (signs, terms): (&[u8], &[u32; GROUP]),
        [source_distance, margin, bound]: [f32; 3],
        ahead: *const u8,
        out: &mut [f32; GROUP],
    ) -> u16 {
        // Each register of signs adds two entries to each byte, and a byte has room for four. So at most two registers
        // are summed in bytes before the sums are widened.
        let summed_bytes = LINE.min(2 * S::BYTES);
        // Each 16-bit word of a register holds the sums of two edges. `words` sums whole words and `odd` sums their
        // high bytes, so the sums of the low bytes are `words − 256 × odd`.
        let (mut words, mut odd) = (simd.zero(), simd.zero());
        let lines = signs.as_chunks::<LINE>().0.iter().zip(self.entries.as_chunks::<{ 2 * LINE }>().0);
        for (line, (signs, table)) in lines.enumerate() {
            prefetch_line(ahead.wrapping_add(line * LINE));
            for start in (0..LINE / summed_bytes).map(|part| part * summed_bytes) {
                let mut bytes = simd.zero();
                for at in (0..summed_bytes / S::BYTES).map(|part| start + part * S::BYTES) {
                    let [low, high] = simd.split_nibbles(simd.load(&signs[at..]));
                    let low = simd.look_up_u8(simd.load(&table[at..]), low);
                    let high = simd.look_up_u8(simd.load(&table[LINE + at..]), high);
                    bytes = simd.add_u16(bytes, simd.add_u16(cast(low), cast(high)));
                }
                (words, odd) = (simd.add_u16(words, bytes), simd.add_u16(odd, simd.shift_right_u16(bytes, 8)));
            }
        }
        let (words, odd) = (simd.add_quarters_u16(words), simd.add_quarters_u16(odd));
        let even: [u16; 8] = std::array::from_fn(|at| words[at].wrapping_sub(odd[at] << 8));
        let sums = cast::<_, [u16; GROUP]>([even, odd]).map(f32::from);
        let (thresholds, slopes) = (terms.map(|term| f32::from(term as i16)), terms.map(|term| term & 0xffff_0000));
        let mut under = 0;
        for at in (0..GROUP / S::LANES).map(|part| part * S::LANES) {
            let thresholds = simd.add_f32(simd.load(&thresholds[at..]), simd.splat_f32(self.offset - margin));
            let gaps = simd.sub_f32(thresholds, simd.mul_f32(simd.load(&sums[at..]), simd.splat_f32(self.step)));
            let estimates = simd.add_f32(simd.splat_f32(source_distance), simd.mul_f32(simd.load(&slopes[at..]), gaps));
            simd.store(&mut out[at..], estimates);
            under |= simd.less_f32(estimates, simd.splat_f32(bound)) << at;
        }
        under as u16
    }
}

/// Returns the squared distance between two seven-bit codes that fill whole cache lines. Meanwhile it prefetches
/// `a.len()` bytes from `ahead`.
#[inline(always)]
pub fn code_distance<S: Simd>(simd: S, a: &[u8], b: &[u8], ahead: *const u8) -> f32 {
    let add_line = {
        #[inline(always)]
        |mut sum: S::I32s, line: usize, a: &[u8; LINE], b: &[u8; LINE]| {
            prefetch_line(ahead.wrapping_add(line * LINE));
            for at in (0..LINE / S::BYTES).map(|part| part * S::BYTES) {
                sum = simd.add_squared_differences_i7(sum, simd.load(&a[at..]), simd.load(&b[at..]));
            }
            sum
        }
    };
    // Even and odd lines have separate sums, so that each dot product need not wait for the one before it.
    let (a, b) = (a.as_chunks::<LINE>().0, &b.as_chunks::<LINE>().0[..a.len() / LINE]);
    let (mut even, mut odd) = (simd.zero(), simd.zero());
    for (pair, (a, b)) in a.as_chunks::<2>().0.iter().zip(b.as_chunks::<2>().0).enumerate() {
        (even, odd) = (add_line(even, 2 * pair, &a[0], &b[0]), add_line(odd, 2 * pair + 1, &a[1], &b[1]));
    }
    if a.len() % 2 == 1 {
        even = add_line(even, a.len() - 1, &a[a.len() - 1], &b[a.len() - 1]);
    }
    simd.total_i32(simd.add_i32(even, odd)) as f32
}

/// Returns `Σ(component − MIDDLE)²` for a seven-bit code that fills whole cache lines.
#[inline(always)]
pub fn square<S: Simd>(simd: S, code: &[u8]) -> f32 {
    let mut sum = simd.zero();
    for part in code.chunks_exact(S::BYTES) {
        sum = simd.add_squared_differences_i7(sum, simd.load(part), simd.splat_u8(MIDDLE));
    }
    simd.total_i32(sum) as f32
}

/// The sums that [`GroupEncoder::encode`] computes for an edge, from which its slope and threshold are derived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EdgeSums {
    /// The sum of the source's components in which the edge's sign is positive. `⟨u, s⟩` is twice this, minus the sum
    /// of all the source's components that have signs.
    pub positive_source_sum: i32,
    /// `⟨δ, s⟩`, which is the sum of δ's magnitudes over the components that have signs.
    pub magnitude: i32,
    /// `|δ|²`, over all components.
    pub square: i32,
}

/// Collects the signs of a group's edges, and then writes them interleaved.
#[derive(Debug)]
pub struct GroupEncoder {
    /// For each four cache lines of components and each lane, the signs of each line as one `u64`. A set bit stands for
    /// −1.
    signs: Vec<[[u64; 4]; GROUP]>,
    lines: usize,
}

impl GroupEncoder {
    /// Makes an encoder for edges that have signs for their first `sign_bits` components, a multiple of 64.
    pub fn new(sign_bits: usize) -> Self {
        Self { signs: vec![[[0; 4]; GROUP]; sign_bits.div_ceil(4 * LINE)], lines: sign_bits / LINE }
    }

    /// Records the signs of the edge from the code `from` to the code `to` in this `lane`, and returns the edge's sums.
    /// A sign is positive where `to` is greater than `from`, and negative where it is equal or less.
    #[inline(always)]
    pub fn encode<S: Simd>(&mut self, simd: S, from: &[u8], to: &[u8], lane: usize) -> EdgeSums {
        let (from, to) = (from.as_chunks::<LINE>().0, &to.as_chunks::<LINE>().0[..from.len() / LINE]);
        let (parts, ones) = ((0..LINE / S::BYTES).map(|part| part * S::BYTES), simd.splat_u8(1));
        let ([mut rising_from, mut magnitude, mut square], mut rising) = ([simd.zero(); 3], 0);
        for (line, (from, to)) in from[..self.lines].iter().zip(to).enumerate() {
            let mut bits = 0;
            for at in parts.clone() {
                let (from, to) = (simd.load(&from[at..]), simd.load(&to[at..]));
                let (rises, sizes) = (simd.greater_i8(to, from), simd.abs_i8(simd.sub_u8(to, from)));
                bits |= simd.mask_bits(rises) << at;
                rising_from = simd.add_absolute_differences_u8(rising_from, simd.keep_where(rises, from), simd.zero());
                magnitude = if S::HAS_DOT4 {
                    simd.add_dot4_u7_i8(magnitude, sizes, ones)
                } else {
                    simd.add_absolute_differences_u8(magnitude, from, to)
                };
                square = simd.add_dot4_u7_i8(square, sizes, sizes);
            }
            rising += bits.count_ones() as i32;
            self.signs[line / 4][lane % GROUP][line % 4] = !bits;
        }
        for (from, to) in from.iter().zip(to).skip(self.lines) {
            for at in parts.clone() {
                square = simd.add_squared_differences_i7(square, simd.load(&from[at..]), simd.load(&to[at..]));
            }
        }
        let [rising_from, magnitude, square, _] = simd.totals_i32([rising_from, magnitude, square, square]);
        EdgeSums { positive_source_sum: rising_from - i32::from(MIDDLE) * rising, magnitude, square }
    }

    /// Writes the group's signs to `out`, and starts a new group. A lane that got no edge is written as zeros.
    #[inline(always)]
    pub fn finish<S: Simd>(&mut self, simd: S, out: &mut [u8]) {
        let (out, lines_at_once) = (out.as_chunks_mut::<GROUP>().0.as_chunks_mut::<8>().0, S::BYTES / 16);
        for (first, out) in (0..).step_by(lines_at_once).zip(out.chunks_mut(lines_at_once)) {
            // Lanes `i` and `i + 8` share each 16-bit word, because `SignTable::estimate` gives the sums of all even
            // bytes first, and then those of the odd bytes.
            let (signs, mut rows) = (&self.signs[first / 4], [simd.zero(); 8]);
            for (lane, row) in rows.iter_mut().enumerate() {
                let even = simd.widen_u8_to_u16(cast_slice(&signs[lane][first % 4..]));
                let odd = simd.widen_u8_to_u16(cast_slice(&signs[lane + 8][first % 4..]));
                *row = simd.add_u16(even, simd.shift_left_u16(odd, 8));
            }
            let rows = simd.transpose_u16(rows);
            let quarters: &[[u8; GROUP]] = cast_slice(&rows);
            for (line, out) in out.iter_mut().enumerate() {
                for (byte, out) in out.iter_mut().enumerate() {
                    *out = quarters[byte * lines_at_once + line];
                }
            }
        }
        self.signs.fill([[0; 4]; GROUP]);
    }
}
