//! Gives all columns of the rows the same magnitude, before the rows are compressed for inner product.
//!
//! Multiplying a column of the rows by a factor, and dividing the query's by the same factor, changes no inner product.
//! The error of a product with a compressed row grows with the norms of both the row and the query. A language model's
//! queries are huge in a few columns in which the rows hardly vary. Scaling those columns up in the rows makes the
//! queries, and with them the errors, far smaller.
//!
//! A build does this only for rows of many different norms, and only in `Layout::Lean`, the layout that saves memory.
//! That layout then compresses each row's *direction*: the row scaled to unit length.

use rayon::prelude::*;
use rnnd_codes::Points;
use rnnd_distance::dispatch;
use rnnd_distance::internal::sums::floats::dot;
use rnnd_support::{Buffer, OutOfMemory};

/// No column's factor exceeds this, so that a column which is zero in every row gets a finite factor.
const LARGEST_SCALE: f64 = 1e4;
/// The rows are summed in this fixed number of parts, so that the sums round alike on any number of threads.
const PARTS: usize = 16;

/// Returns a factor for each column, such that all columns of the listed `rows` get the same mean square. The factor is
/// `√(largest column's sum of squares / this column's sum of squares)`, but at most `LARGEST_SCALE`.
///
/// All listed rows are read, since a sample could miss a column that few rows use. They are read as `directions`, so
/// that one huge row cannot dominate the sums.
pub(super) fn column_scales(directions: Points<'_>, rows: &[u32]) -> Result<Buffer<f32>, OutOfMemory> {
    let sum_squares = |rows: &[u32]| {
        let (mut sums, mut scratch) = (vec![0.0; directions.dim()], Vec::new());
        for &row in rows {
            let values = directions.get(row, &mut scratch);
            dispatch!(directions.isa, |_| {
                sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f64::from(value * value))
            });
        }
        sums
    };
    let parts: Vec<Vec<f64>> = rows.par_chunks(rows.len().div_ceil(PARTS).max(1)).map(sum_squares).collect();
    let totals = Vec::from_iter((0..directions.dim()).map(|column| parts.iter().map(|sums| sums[column]).sum::<f64>()));
    let largest = totals.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    Buffer::from_fn(totals.len(), |column| (largest / totals[column]).sqrt().min(LARGEST_SCALE) as f32)
}

/// Returns, for each row, the factor that gives it unit length once its columns are multiplied by `column_scales`.
/// `directions.scales` must hold the factors that give the rows unit length without that multiplication. A zero row has
/// the factor 0 in both.
pub(super) fn unit_scales(directions: Points<'_>, column_scales: &[f32]) -> Result<Buffer<f64>, OutOfMemory> {
    let (isa, mut scales) = (directions.isa, Buffer::copied(directions.scales.unwrap_or_default())?);
    scales.as_mut()?.par_iter_mut().enumerate().for_each_init(Vec::new, |values, (row, scale)| {
        directions.get(row as u32, values);
        dispatch!(isa, |_| values.iter_mut().zip(column_scales).for_each(|(value, scale)| *value *= scale));
        if *scale != 0.0 {
            *scale /= f64::from(dot(isa, values, values)).sqrt();
        }
    });
    Ok(scales)
}
