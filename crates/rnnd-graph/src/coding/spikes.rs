//! Under inner product, queries with a few components far larger than the rest, as a language model's hidden states
//! have. Such a query fits no code's range. Often the rows hardly vary along those components, so that cutting them
//! down changes little of the ranking.

use rayon::prelude::*;
use rnnd_codes::Points;
use rnnd_distance::Isa;
use rnnd_distance::internal::sums::floats::dot;
use rnnd_support::{Buffer, OutOfMemory};

/// The most by which the cut may change the products, as a share of their spread. A rerank then measures what it
/// really did, but only among its candidates, and would not see a column that a few other rows fill.
const MOST_ERROR: f32 = 0.75;
/// Each round cuts to the limit that the last one's length allows. The length settles within a few.
const ROUNDS: usize = 8;

/// Each column's mean square over all `rows`. A sample could miss a column that few rows use.
pub(super) fn column_squares(points: Points<'_>, rows: &[u32]) -> Result<Buffer<f32>, OutOfMemory> {
    /// Fixed, so that the sums are the same on any number of threads.
    const PARTS: usize = 16;
    let sum = |rows: &[u32]| {
        let (mut sums, mut scratch) = (vec![0.0; points.dim()], Vec::new());
        for &row in rows {
            let values = points.get(row, &mut scratch);
            sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f64::from(value) * f64::from(value));
        }
        sums
    };
    let parts: Vec<Vec<f64>> = rows.par_chunks(rows.len().div_ceil(PARTS).max(1)).map(sum).collect();
    let totals = Vec::from_iter((0..points.dim()).map(|column| parts.iter().map(|sums| sums[column]).sum::<f64>()));
    // Only their ratios matter, and those fit an `f32` however long the rows.
    let largest = totals.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    Buffer::from_fn(totals.len(), |column| (totals[column] / largest) as f32)
}

/// What cutting did to a query.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    /// What its other components were multiplied by.
    pub growth: f64,
    /// By how much its products changed, as a share of their spread.
    pub error: f32,
}

/// Cuts the unit `point` down so that, made a unit again, no component is over `limit`. Returns `None`, with `point` as
/// it was, if that would change too much.
pub(crate) fn cut_spikes(isa: Isa, point: &mut [f32], limit: f32, column_squares: &[f32]) -> Option<Cut> {
    let (mut cut, mut length) = (Vec::new(), 1.0);
    for _ in 0..ROUNDS {
        let most = limit * length;
        cut.clear();
        cut.extend(point.iter().map(|value| value.min(most).max(-most)));
        length = dot(isa, &cut, &cut).sqrt();
    }
    let (mut error, mut spread) = (0.0, 0.0);
    for ((value, cut), square) in point.iter().zip(&cut).zip(column_squares) {
        error += (value - cut) * (value - cut) * square;
        spread += cut * cut * square;
    }
    (error < MOST_ERROR * MOST_ERROR * spread).then(|| {
        point.iter_mut().zip(&cut).for_each(|(value, cut)| *value = cut / length);
        Cut { growth: 1.0 / f64::from(length), error: (error / spread).sqrt() }
    })
}
