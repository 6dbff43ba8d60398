//! Rows that a task of the descent has fetched together from a source that is not in memory.
//!
//! The descent learns which rows it must measure in full only as it goes, one or two at a time. So a task first visits its
//! vertices without reading, and lists the rows that it missed. It fetches those in sorted batches, and visits their vertices again.

use rnnd_codes::Points;
use rnnd_distance::Matrix;
use rnnd_support::{OutOfMemory, collect, filled};

/// A task holds at most this many values, which take 4 MiB. It reads any further rows when it needs them.
const MOST_VALUES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct FetchedRows {
    /// The rows' numbers, in ascending order.
    rows: Vec<u32>,
    /// Their values, back to back, and their scales if the points have any.
    values: Vec<f32>,
    scales: Vec<f64>,
}

impl FetchedRows {
    /// Reads the `wanted` rows of these `points`, which may repeat and come in any order.
    pub fn fetch(points: Points<'_>, mut wanted: Vec<u32>) -> Result<Self, OutOfMemory> {
        wanted.sort_unstable();
        wanted.dedup();
        wanted.truncate(MOST_VALUES / points.dim());
        let mut values = filled(wanted.len() * points.dim(), 0.0)?;
        points.rows.widen_all(points.isa, &wanted, &mut values);
        let scales = points.scales.map(|scales| collect(wanted.iter().map(|&row| scales[row as usize]))).transpose()?;
        Ok(Self { rows: wanted, values, scales: scales.unwrap_or_default() })
    }

    /// If all of these `rows` have been fetched, replaces each by its position among the returned points. Otherwise the `rows`
    /// stay, and the points of `all` rows are returned.
    pub fn locate<'a>(&'a self, all: Points<'a>, rows: &mut [u32]) -> Points<'a> {
        let has_all = rows.iter().all(|row| self.rows.binary_search(row).is_ok());
        let Some(matrix) = has_all.then(|| Matrix::new(&self.values, all.dim()).ok()).flatten() else { return all };
        rows.iter_mut().for_each(|row| *row = self.rows.partition_point(|fetched| fetched < row) as u32);
        Points { rows: matrix.into(), scales: all.scales.map(|_| &self.scales[..]), ..all }
    }
}
