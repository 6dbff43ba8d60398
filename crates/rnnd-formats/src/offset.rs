//! Detects vectors that lie so far from the origin that rounding them to `f32` has blurred near neighbours.
//!
//! This happens to `f64` or large integer values that share a large offset, such as timestamps or map coordinates. The
//! file reader and the Python package run the check after they have rounded such values. Subtracting the mean before
//! rounding solves the problem.
//!
//! A row is one vector. The offset is the norm of the rows' mean, and their spread is their root-mean-square distance
//! from that mean.

use rnnd::Rows;
use rnnd_support::random;

/// The warning to show a user when [`lost_offset`] finds an offset.
pub const LOST_OFFSET_WARNING: &str = "the values share an offset so large that, as 32-bit floats, near rows can hardly be \
    told apart; subtract one point, such as the mean, from all rows and queries";

/// The offset is estimated from a random sample of at most this many rows.
const SAMPLE_ROWS: usize = 1024;
/// A sample with fewer rows than this is too small to estimate the spread of the rows from.
const MIN_SAMPLE_ROWS: usize = 16;
/// A rounding error of this share of the distance between near rows starts to change the order of neighbours.
const HARMFUL_SHARE: f64 = 0.003;
/// An offset must exceed this many times the rows' spread to be reported, since subtracting a smaller one gains little.
const LEAST_OFFSET: f64 = 16.0;

/// Removes from `sample` the rows that lie far from nearly all others. A single zero row would otherwise inflate the
/// spread, and so hide the offset of the other rows.
fn without_outliers(mut sample: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
    /// A row is an outlier if its squared distance from the per-column median is more than this many times the 90th
    /// percentile of those squared distances.
    const FAR: f64 = 100.0;
    if sample.len() < MIN_SAMPLE_ROWS {
        return sample;
    }
    let median_of = |at: usize| {
        *Vec::from_iter(sample.iter().map(|row| row[at])).select_nth_unstable_by(sample.len() / 2, f32::total_cmp).1
    };
    let median = Vec::from_iter((0..sample[0].len()).map(median_of));
    let square =
        |row: &Vec<f32>| row.iter().zip(&median).map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2)).sum::<f64>();
    let usual =
        *Vec::from_iter(sample.iter().map(square)).select_nth_unstable_by(sample.len() * 9 / 10, f64::total_cmp).1;
    sample.retain(|row| square(row) <= FAR * usual);
    sample
}

/// Returns the mean of a sample of `rows` if rounding them to `f32` has probably changed their nearest neighbours, and
/// subtracting that mean first would have prevented it. Otherwise it returns `None`. The rows must already have been
/// rounded.
///
/// Rounding counts as harmful if the first of these two estimates exceeds `HARMFUL_SHARE` times the second. In them,
/// `v` is each column's variance and `n` the number of rows:
///
/// - Rounding moves a row by about `|mean| * f32::EPSILON / 5`.
/// - Near rows lie about `sqrt(sum v) / n^(1/d)` apart, where `d = (sum v)^2 / sum v^2` is the effective number of
///   columns that the variance is spread over.
pub fn lost_offset(rows: &Rows<'_>) -> Option<Vec<f64>> {
    let sample =
        without_outliers(Vec::from_iter(random::sample(0, rows.len(), SAMPLE_ROWS).filter_map(|row| rows.get(row))));
    let mean_of = |term: &dyn Fn(f64, usize) -> f64| {
        let column = |at: usize| sample.iter().map(|row| term(row[at].into(), at)).sum::<f64>() / sample.len() as f64;
        Vec::from_iter((0..rows.dim()).map(column))
    };
    let mean = mean_of(&|value, _| value);
    let variances = mean_of(&|value, at| (value - mean[at]).powi(2));
    let squares = |values: &[f64]| values.iter().map(|value| value * value).sum::<f64>();
    let (offset, spread) = (squares(&mean).sqrt(), variances.iter().sum::<f64>().sqrt());
    let columns = (spread.powi(4) / squares(&variances)).max(1.0);
    let (error, gap) = (offset * f64::from(f32::EPSILON) / 5.0, spread / (rows.len() as f64).powf(1.0 / columns));
    (sample.len() >= MIN_SAMPLE_ROWS && offset > LEAST_OFFSET * spread && error > HARMFUL_SHARE * gap).then_some(mean)
}
