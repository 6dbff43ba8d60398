//! A cache of rows for one parallel task of RNN-Descent, used when the rows are not in memory.
//!
//! The descent works on quantised codes, and learns only as it goes which rows it must read for an exact distance, a
//! few at a time. So a task first visits its vertices without reading, and lists the rows that it lacked. It fetches
//! those rows in sorted batches into this cache, and visits the affected vertices again.
//!
//! A *point* is a row as the build measures it: its values, times a scale for that row if the metric needs one.

use rnnd_codes::Points;
use rnnd_distance::Matrix;
use rnnd_support::{OutOfMemory, collect, filled};

/// A task caches at most this many values, which take 4 MiB. It reads any further rows when it needs them.
const MOST_VALUES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct FetchedRows {
    /// The rows' numbers, in ascending order.
    rows: Vec<u32>,
    /// The rows' values, back to back.
    values: Vec<f32>,
    /// The rows' scales, or nothing if the points are not scaled.
    scales: Vec<f64>,
}

impl FetchedRows {
    /// Reads the `wanted` rows of these `points`, or as many as [`MOST_VALUES`] allows. The row numbers may repeat and
    /// come in any order.
    pub fn fetch(points: Points<'_>, mut wanted: Vec<u32>) -> Result<Self, OutOfMemory> {
        wanted.sort_unstable();
        wanted.dedup();
        wanted.truncate(MOST_VALUES / points.dim());
        let mut values = filled(wanted.len() * points.dim(), 0.0)?;
        points.rows.widen_all(points.isa, &wanted, &mut values);
        let scales = points.scales.map(|scales| collect(wanted.iter().map(|&row| scales[row as usize]))).transpose()?;
        Ok(Self { rows: wanted, values, scales: scales.unwrap_or_default() })
    }

    /// Returns the points from which to read `rows`. If all of `rows` are cached, those are the cached points, and each
    /// row number is replaced by its position in the cache. Otherwise `all` is returned, and `rows` is unchanged.
    pub fn locate<'a>(&'a self, all: Points<'a>, rows: &mut [u32]) -> Points<'a> {
        let has_all = rows.iter().all(|row| self.rows.binary_search(row).is_ok());
        let Some(matrix) = has_all.then(|| Matrix::new(&self.values, all.dim()).ok()).flatten() else { return all };
        rows.iter_mut().for_each(|row| *row = self.rows.partition_point(|fetched| fetched < row) as u32);
        Points { rows: matrix.into(), scales: all.scales.map(|_| &self.scales[..]), ..all }
    }
}
