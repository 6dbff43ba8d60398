//! Wide values with a large common offset, which `f32` rounds by more than near rows differ.

use rnnd::Rows;
use rnnd_support::random;

/// What to tell someone whose rows have such an offset.
pub const LOST_OFFSET: &str = "the values share an offset so large that, as 32-bit floats, near rows can hardly be \
    told apart; subtract one point, such as the mean, from all rows and queries";

/// Rows that are looked at, and the fewest that tell a spread.
const SAMPLE: usize = 1024;
const FEWEST: usize = 16;
/// Rounding by this share of the distance between near rows starts to reorder them.
const HARMFUL_SHARE: f64 = 0.003;
/// Subtracting an offset of fewer standard deviations than this would gain little.
const LEAST_OFFSET: f64 = 16.0;

/// The `sample` without the rows that lie far from nearly all others. One zero row would otherwise hide the offset of the rest.
fn without_outliers(mut sample: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
    /// A row is far if its squared distance from the median is this many times that within which nine in ten rows lie.
    const FAR: f64 = 100.0;
    if sample.len() < FEWEST {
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

/// The mean of `rows`, which have been rounded to `f32`, if without it they would have kept neighbours that they lost.
///
/// Rounding moves a value `x` by about `x * EPSILON / 5`. Near rows lie about `spread / n^(1/d)` apart, where `d` is
/// the number of columns that the variance is shared among: `(sum v)^2 / sum v^2`.
pub fn lost_offset(rows: &Rows<'_>) -> Option<Vec<f64>> {
    let sample =
        without_outliers(Vec::from_iter(random::sample(0, rows.len(), SAMPLE).filter_map(|row| rows.get(row))));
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
    (sample.len() >= FEWEST && offset > LEAST_OFFSET * spread && error > HARMFUL_SHARE * gap).then_some(mean)
}
