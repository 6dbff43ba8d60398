//! Rounds a vector, or *row*, to its *record* of about one byte a value, whose layout the parent module describes.
//!
//! A value is stored as `share × centre + step × byte`. The *share* is the multiple of a common centre that is nearest
//! to the row. What is left, the *residual*, is rounded to bytes with one *step* for each block of 32 values. A row of
//! whole numbers that span at most 255 is normally stored exactly instead, with a centre of all ones and steps of 1.
//!
//! Encoding the decoded values of a record gives the same record again, for all but a few rows, and those settle after
//! a few rounds. So rows that are read and written back do not drift.

use rnnd_support::{Buffer, OutOfMemory, collect};

use super::record::Record;
use super::{BLOCK, ONES, TRAILER};
use crate::kernels::byte_matrix::largest;
use crate::kernels::shorts::ROUNDER;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::sums::floats::{dot, widen};

/// A block's step makes its largest magnitude at most this many steps, which still rounds to 127. With exactly 127, the
/// float error of decoding could lengthen the step each time that the row is encoded again.
const MOST_STEPS: f32 = 127.49;

/// Encodes rows as the records of [`CompactRows`](super::CompactRows), relative to one centre or to none.
#[derive(Clone, Copy)]
pub struct CompactEncoder<'a> {
    isa: Isa,
    center: Option<&'a [f32]>,
    center_square: f32,
}

impl<'a> CompactEncoder<'a> {
    /// Makes an encoder for this `center`, to which its records refer as centre number 0.
    pub fn new(isa: Isa, center: Option<&'a [f32]>) -> Self {
        Self { isa, center, center_square: center.map_or(0.0, |center| dot(isa, center, center)) }
    }

    /// The share whose multiple of the centre is nearest to `values`: `values · centre / |centre|²`. It is zero if
    /// there is no centre.
    fn share(&self, values: &[f32]) -> f32 {
        let share = self.center.map_or(0.0, |center| dot(self.isa, values, center) / self.center_square);
        if share.is_finite() { share } else { 0.0 }
    }

    /// Returns [`Self::share`], rounded so coarsely that the decoded `values` nearly always get the same share again.
    /// `residuals` is scratch memory.
    fn stable_share(&self, values: &[f32], residuals: &mut [f32]) -> f32 {
        /// The share is rounded to a multiple of a power of two, one unit of which moves the row by at most this
        /// fraction of the residual's length. That adds under 0.1% to the residual's squared length.
        const COARSENESS: f32 = 1.0 / 16.0;
        let (share, Some(center)) = (self.share(values), self.center) else { return 0.0 };
        dispatch!(self.isa, |_| {
            let pairs = values.iter().zip(center);
            residuals.iter_mut().zip(pairs).for_each(|(residual, (value, center))| *residual = value - share * center);
        });
        let longest_step = COARSENESS * (dot(self.isa, residuals, residuals) / self.center_square).sqrt();
        let power_of_two = f32::from_bits(longest_step.to_bits() & f32::INFINITY.to_bits());
        let rounded = (share / power_of_two).round_ties_even() * power_of_two;
        if rounded.is_finite() { rounded } else { share }
    }

    /// The fraction of the squared length of `values` that is left in the residual. It is 1 if there is no centre.
    fn remainder(&self, values: &[f32]) -> f64 {
        let (share, square) = (self.share(values), |value: f32| f64::from(value) * f64::from(value));
        let Some(center) = self.center else { return 1.0 };
        let left: f64 = values.iter().zip(center).map(|(value, center)| square(value - share * center)).sum();
        left / values.iter().copied().map(square).sum::<f64>().max(f64::MIN_POSITIVE)
    }

    /// Encodes `values`, which must be finite, into `record`. It also writes to `stored` the values that the record
    /// decodes to.
    pub fn encode(&self, values: &[f32], record: &mut [u8], stored: &mut [f32]) {
        let offset = offset_of_bytes(values);
        let center = self.center.filter(|_| offset.is_none());
        let share = offset.unwrap_or_else(|| self.stable_share(values, stored));
        let (bytes, rest) = record.split_at_mut(values.len());
        let (steps, trailer) = rest.split_at_mut(rest.len() - TRAILER);
        trailer.copy_from_slice([share.to_le_bytes(), center.map_or(ONES, |_| 0).to_le_bytes()].as_flattened());
        dispatch!(self.isa, |_| {
            let residuals = &mut *stored;
            match center {
                Some(center) => {
                    let pairs = values.iter().zip(center);
                    residuals
                        .iter_mut()
                        .zip(pairs)
                        .for_each(|(residual, (value, center))| *residual = value - share * center);
                }
                None => residuals.iter_mut().zip(values).for_each(|(residual, value)| *residual = value - share),
            }
            let blocks = residuals.chunks(BLOCK).zip(bytes.chunks_mut(BLOCK));
            for ((residuals, bytes), slot) in blocks.zip(steps.as_chunks_mut().0) {
                let least_step = if offset.is_some() { 1.0 } else { largest(residuals) / MOST_STEPS };
                // Only the upper 16 bits of a step are stored, so it is rounded up to keep the bytes in range.
                let upper = least_step.to_bits().div_ceil(1 << 16).max(1);
                let step = f32::from_bits(upper << 16);
                *slot = (upper as u16).to_le_bytes();
                bytes
                    .iter_mut()
                    .zip(residuals)
                    .for_each(|(byte, residual)| *byte = (residual / step + ROUNDER).to_bits() as u8);
            }
        });
        dispatch!(self.isa, |simd| widen(simd, Record::new(record, values.len(), center, 0), stored));
    }

    /// Chooses the centre for rows like those of `sample`. It is the sample's median, column by column, if that leaves
    /// much smaller residuals, and otherwise the `current` centre, which may be `None`.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn choose_center(
        isa: Isa,
        sample: &[Vec<f32>],
        current: Option<&[f32]>,
    ) -> Result<Option<Buffer<f32>>, OutOfMemory> {
        /// A new centre must shrink the median fraction of a row's squared length that is left in its residual by more
        /// than this factor, because a centre takes the room of about four records and slows each read a little.
        const GAIN: f64 = 2.0;
        let Some(first) = sample.first() else { return current.map(Buffer::copied).transpose() };
        let mut column = Vec::new();
        let medians = collect((0..first.len()).map(|at| {
            column.clear();
            column.extend(sample.iter().map(|row| row[at]));
            *column.select_nth_unstable_by(sample.len() / 2, f32::total_cmp).1
        }))?;
        let typical_remainder = |center| {
            let encoder = CompactEncoder::new(isa, center);
            let mut remainders = Vec::from_iter(sample.iter().map(|row| encoder.remainder(row)));
            *remainders.select_nth_unstable_by(sample.len() / 2, f64::total_cmp).1
        };
        let is_better = GAIN * typical_remainder(Some(&medians)) < typical_remainder(current);
        if is_better { Some(&medians[..]) } else { current }.map(Buffer::copied).transpose()
    }
}

/// If all `values` are whole numbers of magnitude below 2²² and within 255 of each other, as pixels and many image
/// descriptors are, returns the offset whose subtraction makes them signed bytes. Such a row is stored exactly.
fn offset_of_bytes(values: &[f32]) -> Option<f32> {
    /// Below this magnitude, adding [`ROUNDER`] and subtracting it again rounds a number to a whole one.
    const LARGEST: f32 = (1 << 22) as f32;
    let is_whole = |value: &f32| (value.abs() < LARGEST) & ((value + ROUNDER) - ROUNDER == *value);
    if !values.chunks(BLOCK).all(|block| block.iter().fold(true, |all, value| all & is_whole(value))) {
        return None;
    }
    let numbers =
        values.iter().map(|value| (value + ROUNDER).to_bits().cast_signed() - ROUNDER.to_bits().cast_signed());
    let (least, most) = numbers.fold((i32::MAX, i32::MIN), |(least, most), at| (least.min(at), most.max(at)));
    (most - least <= 255).then_some((least + 128) as f32)
}
