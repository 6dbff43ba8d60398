//! Rounds a row's values to its record of about a byte a value.
//!
//! Rounding the values that a record stands for gives that record again, for all but a few rows, which settle after a few
//! times. So rows that are read and written back do not drift.

use rnnd_support::{Buffer, OutOfMemory, collect};

use super::record::Record;
use super::{BLOCK, ONES, TRAILER};
use crate::kernels::byte_matrix::largest;
use crate::kernels::shorts::ROUNDER;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::sums::floats::{dot, widen};

/// A block's largest value is at most this many steps, which rounds to 127. With exactly 127, the error of decoding could
/// lengthen the step each time.
const MOST_STEPS: f32 = 127.49;

/// Rounds rows around one centre, or none.
#[derive(Clone, Copy)]
pub struct CompactEncoder<'a> {
    isa: Isa,
    center: Option<&'a [f32]>,
    center_square: f32,
}

impl<'a> CompactEncoder<'a> {
    /// The records will call `center` number 0.
    pub fn new(isa: Isa, center: Option<&'a [f32]>) -> Self {
        Self { isa, center, center_square: center.map_or(0.0, |center| dot(isa, center, center)) }
    }

    /// The multiple of the centre that is nearest to `values`.
    fn share(&self, values: &[f32]) -> f32 {
        let share = self.center.map_or(0.0, |center| dot(self.isa, values, center) / self.center_square);
        if share.is_finite() { share } else { 0.0 }
    }

    /// [`Self::share`], rounded to a grid so coarse that rounding the `values` seldom moves it. `rests` is memory to work in.
    fn stable_share(&self, values: &[f32], rests: &mut [f32]) -> f32 {
        /// A step of the grid moves a row by at most this share of its distance from the centre's line. That adds under
        /// 0.1% to the square that is left to round.
        const COARSENESS: f32 = 1.0 / 16.0;
        let (share, Some(center)) = (self.share(values), self.center) else { return 0.0 };
        dispatch!(self.isa, |_| {
            let pairs = values.iter().zip(center);
            rests.iter_mut().zip(pairs).for_each(|(rest, (value, center))| *rest = value - share * center);
        });
        let longest_step = COARSENESS * (dot(self.isa, rests, rests) / self.center_square).sqrt();
        let power_of_two = f32::from_bits(longest_step.to_bits() & f32::INFINITY.to_bits());
        let rounded = (share / power_of_two).round_ties_even() * power_of_two;
        if rounded.is_finite() { rounded } else { share }
    }

    /// The share of the square of `values` that is left once the centre has been taken out.
    fn remainder(&self, values: &[f32]) -> f64 {
        let (share, square) = (self.share(values), |value: f32| f64::from(value) * f64::from(value));
        let Some(center) = self.center else { return 1.0 };
        let left: f64 = values.iter().zip(center).map(|(value, center)| square(value - share * center)).sum();
        left / values.iter().copied().map(square).sum::<f64>().max(f64::MIN_POSITIVE)
    }

    /// Writes the `record` of some finite `values`, and in `stored` the values that it stands for.
    pub fn encode(&self, values: &[f32], record: &mut [u8], stored: &mut [f32]) {
        let offset = offset_of_bytes(values);
        let center = self.center.filter(|_| offset.is_none());
        let share = offset.unwrap_or_else(|| self.stable_share(values, stored));
        let (bytes, rest) = record.split_at_mut(values.len());
        let (steps, trailer) = rest.split_at_mut(rest.len() - TRAILER);
        trailer.copy_from_slice([share.to_le_bytes(), center.map_or(ONES, |_| 0).to_le_bytes()].as_flattened());
        dispatch!(self.isa, |_| {
            let rests = &mut *stored;
            match center {
                Some(center) => {
                    let pairs = values.iter().zip(center);
                    rests.iter_mut().zip(pairs).for_each(|(rest, (value, center))| *rest = value - share * center);
                }
                None => rests.iter_mut().zip(values).for_each(|(rest, value)| *rest = value - share),
            }
            let blocks = rests.chunks(BLOCK).zip(bytes.chunks_mut(BLOCK));
            for ((rests, bytes), slot) in blocks.zip(steps.as_chunks_mut().0) {
                let least_step = if offset.is_some() { 1.0 } else { largest(rests) / MOST_STEPS };
                let upper = least_step.to_bits().div_ceil(1 << 16).max(1);
                let step = f32::from_bits(upper << 16);
                *slot = (upper as u16).to_le_bytes();
                bytes.iter_mut().zip(rests).for_each(|(byte, rest)| *byte = (rest / step + ROUNDER).to_bits() as u8);
            }
        });
        dispatch!(self.isa, |simd| widen(simd, Record::new(record, values.len(), center, 0), stored));
    }

    /// The centre to round rows like those of `sample` around: the `current` one, unless their median is much better.
    pub fn choose_center(
        isa: Isa,
        sample: &[Vec<f32>],
        current: Option<&[f32]>,
    ) -> Result<Option<Buffer<f32>>, OutOfMemory> {
        /// A centre takes the room of four rows and slows each read a little, so it must halve a typical row's square.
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

/// For whole numbers that bytes can hold exactly, as pixels and many descriptors are: what to take from them first.
fn offset_of_bytes(values: &[f32]) -> Option<f32> {
    /// Past this, [`ROUNDER`] cannot tell whether a number is whole.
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
