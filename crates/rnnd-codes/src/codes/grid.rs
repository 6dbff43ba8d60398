//! The grid that a sample's values are rounded to.

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, collect, filled};

use super::Bits;
use super::projection::transpose;
use super::sample::quantile;
use crate::kernels::shorts::ROUNDER;

/// Where one column's values lie, without its outliers.
#[derive(Clone, Copy, Default)]
pub(super) struct Spread {
    low: f32,
    high: f32,
    mean: f32,
}

impl Spread {
    pub fn of_columns(values: &[f32], width: usize) -> Result<Vec<Self>, OutOfMemory> {
        /// Columns in a parallel task.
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

    /// The start of a window `width` wide that covers the column, or as much of its middle as fits.
    fn window(self, width: f32) -> f32 {
        let spare = width - (self.high - self.low);
        if spare >= 0.0 {
            self.low - spare / 2.0
        } else {
            (self.mean - width / 2.0).min(self.high - width).max(self.low)
        }
    }
}

/// One step for all columns, and each column's own origin: `units = value × scale + origin`.
pub(super) struct Grid {
    pub scale: f32,
    pub origin: Vec<f32>,
}

impl Grid {
    pub fn new(bits: Bits, spreads: &[Spread], width: f32) -> Self {
        let scale = bits.top() * bits.step() / width;
        // Whole steps from the centre, a median, so that a column's commonest value is coded exactly.
        let origin = |spread: &Spread| (-spread.window(width) * scale / bits.step()).round() * bits.step();
        Self { scale, origin: spreads.iter().map(origin).collect() }
    }

    /// Measured, since sparse rows round with almost no error.
    pub fn rounding_bias(&self, bits: Bits, values: &[f32]) -> f32 {
        /// Rows measured.
        const ROWS: usize = 64;
        let rows = values.chunks_exact(self.origin.len()).take(ROWS);
        let count = rows.len().max(1) as f32;
        let steps = rows
            .flat_map(|row| row.iter().zip(&self.origin))
            .map(|(value, origin)| (value * self.scale + origin) / bits.step());
        let errors = steps.map(|steps| (steps - steps.round()) * bits.step()).filter(|error| error.is_finite());
        errors.map(|error| error * error).sum::<f32>() / count
    }

    pub fn widest(spreads: &[Spread]) -> f32 {
        let widest = spreads.iter().map(|spread| spread.high - spread.low).fold(0.0, f32::max);
        if widest > 1e-9 { widest } else { 1.0 }
    }

    /// Steps are plentiful, so cover every column with room to spare.
    pub fn seven_bits(spreads: &[Spread]) -> Self {
        const SLACK: f32 = 1.1;
        Self::new(Bits::Seven, spreads, SLACK * Self::widest(spreads))
    }

    /// Steps are scarce, so trade clipping against rounding for the least error on the sample.
    pub fn four_bits(values: &[f32], spreads: &[Spread]) -> Self {
        /// Values that a trial looks at.
        const TRIAL: usize = 1 << 15;
        /// Clipping also raises a code's floor, so it counts for more than rounding.
        const CLIPPING_COST: f32 = 2.0;
        let rows = || values.chunks_exact(spreads.len()).take(TRIAL.div_ceil(spreads.len()).max(32));
        let trial = |sixteenths: u32| {
            let grid = Self::new(Bits::Four, spreads, Self::widest(spreads) * sixteenths as f32 / 16.0);
            let mut error = 0.0;
            for row in rows() {
                for ((value, origin), spread) in row.iter().zip(&grid.origin).zip(spreads) {
                    let steps = (value.max(spread.low).min(spread.high) * grid.scale + origin) / 4.0;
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
