//! Fits the grid of evenly spaced values that a vector's components are rounded to, in four or seven bits each. The
//! rounded vector is its *code*. Training passes in the sampled vectors after any projection, as a matrix with a column
//! for each component, and builds a quantizer from the grid.
//!
//! The grid covers a *window* of the same width in every column, and values outside the window are clipped. *Code
//! units* are the grid's coordinates, and a *step* is the gap between its values. A step is one unit in a seven-bit
//! grid. It is four units in a four-bit grid, so that a query, which is rounded to whole units, is finer than a code.

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, collect, filled};

use super::Bits;
use super::sample::quantile;
use super::subspace::transpose;
use crate::kernels::shorts::ROUNDER;

/// The range of one column's values without its outliers, and the mean of the values when they are clamped to that
/// range.
#[derive(Clone, Copy, Default)]
pub(super) struct ColumnRange {
    low: f32,
    high: f32,
    mean: f32,
}

impl ColumnRange {
    /// Returns the range of each column of `values`, a matrix that is `width` columns wide.
    pub fn of_columns(values: &[f32], width: usize) -> Result<Vec<Self>, OutOfMemory> {
        /// The number of columns in a parallel task.
        const TASK: usize = 32;
        let height = values.len() / width;
        if height == 0 {
            return filled(width, Self::default());
        }
        let task = |first: usize| {
            let mut columns = transpose(values, width, first..width.min(first + TASK))?;
            collect(columns.chunks_exact_mut(height).map(Self::of))
        };
        let parts: Vec<_> = (0..width).into_par_iter().step_by(TASK).map(task).collect::<Result<_, _>>()?;
        collect(parts.into_iter().flatten())
    }

    fn of(column: &mut [f32]) -> Self {
        /// The share of values at each end that counts as outliers.
        const OUTLIERS: f32 = 0.001;
        let (low, high) = (quantile(column, OUTLIERS), quantile(column, 1.0 - OUTLIERS));
        let mean = column.iter().map(|value| value.max(low).min(high)).sum::<f32>() / column.len() as f32;
        Self { low, high, mean }
    }

    /// Returns the low end of a window of this `width`. If the column's range fits in the window, the window is centred
    /// on that range. Otherwise it lies within the range, with its middle as near to the mean as possible.
    fn window(self, width: f32) -> f32 {
        let spare = width - (self.high - self.low);
        if spare >= 0.0 {
            self.low - spare / 2.0
        } else {
            (self.mean - width / 2.0).min(self.high - width).max(self.low)
        }
    }
}

/// The map from a value to code units, `value × scale + origin`. All columns share the scale, and each has its own
/// origin.
pub(super) struct Grid {
    pub scale: f32,
    pub origin: Vec<f32>,
}

impl Grid {
    /// Makes the grid whose code values span a window of this `width` in each column.
    pub fn new(bits: Bits, ranges: &[ColumnRange], width: f32) -> Self {
        let scale = bits.top() * bits.step() / width;
        // The origin is rounded to whole steps, so zero has no rounding error. The sample is centred on its medians, so
        // without a projection zero stands for a column's median, which is often its commonest value.
        let origin = |range: &ColumnRange| (-range.window(width) * scale / bits.step()).round() * bits.step();
        Self { scale, origin: ranges.iter().map(origin).collect() }
    }

    /// The squared length of a row's rounding error, in squared code units, averaged over the first rows of `values`.
    /// It is measured and not derived from the step, because sparse rows round with almost no error.
    pub fn rounding_bias(&self, bits: Bits, values: &[f32]) -> f32 {
        /// The number of rows that are measured.
        const ROWS: usize = 64;
        let rows = values.chunks_exact(self.origin.len()).take(ROWS);
        let count = rows.len().max(1) as f32;
        let steps = rows
            .flat_map(|row| row.iter().zip(&self.origin))
            .map(|(value, origin)| (value * self.scale + origin) / bits.step());
        let errors = steps.map(|steps| (steps - steps.round()) * bits.step()).filter(|error| error.is_finite());
        errors.map(|error| error * error).sum::<f32>() / count
    }

    /// The width of the widest column's range, or 1 if all columns are nearly constant.
    pub fn widest(ranges: &[ColumnRange]) -> f32 {
        let widest = ranges.iter().map(|range| range.high - range.low).fold(0.0, f32::max);
        if widest > 1e-9 { widest } else { 1.0 }
    }

    /// Fits a seven-bit grid. It has plenty of steps, so its window covers the widest column's range with a tenth to
    /// spare.
    pub fn seven_bits(ranges: &[ColumnRange]) -> Self {
        const HEADROOM: f32 = 1.1;
        Self::new(Bits::Seven, ranges, HEADROOM * Self::widest(ranges))
    }

    /// Fits a four-bit grid. It has few steps, so a narrower window may gain more in rounding than it loses in
    /// clipping. Windows from 3/16 to 16/16 of the widest column's range are tried, and the one with the least error on
    /// `values` wins.
    pub fn four_bits(values: &[f32], ranges: &[ColumnRange]) -> Self {
        /// Each window is tried on about this many values, or on 32 rows if those hold more.
        const TRIAL: usize = 1 << 15;
        /// The weight of a clipping error against a rounding error. Clipping counts for more, because it also raises a
        /// code's *floor*: the squared distance to that code below which a build measures again on the full vectors.
        const CLIPPING_COST: f32 = 2.0;
        let rows = || values.chunks_exact(ranges.len()).take(TRIAL.div_ceil(ranges.len()).max(32));
        let trial = |sixteenths: u32| {
            let grid = Self::new(Bits::Four, ranges, Self::widest(ranges) * sixteenths as f32 / 16.0);
            let mut error = 0.0;
            for row in rows() {
                for ((value, origin), range) in row.iter().zip(&grid.origin).zip(ranges) {
                    let steps = (value.max(range.low).min(range.high) * grid.scale + origin) / 4.0;
                    let clipped = steps - steps.clamp(0.0, 15.0);
                    let rounded = steps - ((steps + ROUNDER) - ROUNDER);
                    error += rounded * rounded + CLIPPING_COST * clipped * clipped;
                }
            }
            (error / (grid.scale * grid.scale), sixteenths, grid)
        };
        let trials = (3..17).into_par_iter().map(trial);
        trials.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).map_or_else(|| trial(16).2, |best| best.2)
    }
}
