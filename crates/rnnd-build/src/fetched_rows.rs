//! A cache of rows for one parallel task of RNN-Descent, used when the rows are not in memory.
//!
//! The descent works on quantised codes, and learns only as it goes which rows it must read for an exact distance, a
//! few at a time. So a task first visits its vertices without reading, and lists the rows that it lacked. It fetches
//! those rows in sorted batches into this cache, and visits the affected vertices again. Exact distances may lead such
//! a visit to other rows, so the task may fetch several times.
//!
//! A *point* is a row as the build measures it: its values, times a scale for that row if the metric needs one.

use rnnd_codes::Points;
use rnnd_distance::Matrix;
use rnnd_support::{OutOfMemory, reserve};

/// A task caches at most this many values, which take 4 MiB. It reads any further rows when it needs them.
const MOST_VALUES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct FetchedRows {
    /// Each row's number with its position in the cache, in ascending order of number.
    positions: Vec<(u32, u32)>,
    /// The rows' values, back to back.
    values: Vec<f32>,
    /// The rows' scales, or nothing if the points are not scaled.
    scales: Vec<f64>,
}

impl FetchedRows {
    /// Adds the `wanted` rows of these `points` to the cache, or as many as [`MOST_VALUES`] allows, and returns whether
    /// all of them fitted. The row numbers may repeat, come in any order, and be cached already.
    pub fn fetch(&mut self, points: Points<'_>, wanted: &mut Vec<u32>) -> Result<bool, OutOfMemory> {
        wanted.sort_unstable();
        wanted.dedup();
        wanted.retain(|&row| self.position(row).is_none());
        let (cached, dim) = (self.positions.len(), points.dim());
        let room = MOST_VALUES / dim - cached;
        let rows = &wanted[..wanted.len().min(room)];
        reserve(&mut self.positions, rows.len())?;
        reserve(&mut self.values, rows.len() * dim)?;
        self.values.resize((cached + rows.len()) * dim, 0.0);
        points.rows.widen_all(points.isa, rows, &mut self.values[cached * dim..]);
        if let Some(scales) = points.scales {
            reserve(&mut self.scales, rows.len())?;
            self.scales.extend(rows.iter().map(|&row| scales[row as usize]));
        }
        self.positions.extend(rows.iter().copied().zip(cached as u32..));
        self.positions.sort_unstable();
        Ok(wanted.len() <= room)
    }

    fn position(&self, row: u32) -> Option<u32> {
        self.positions.binary_search_by_key(&row, |&(number, _)| number).ok().map(|at| self.positions[at].1)
    }

    /// If all of `rows` are cached, replaces each row number by its position in the cache, and returns the cached part
    /// of `all`. Otherwise returns `None`, and leaves `rows` unchanged.
    pub fn locate<'a>(&'a self, all: Points<'a>, rows: &mut [u32]) -> Option<Points<'a>> {
        let has_all = rows.iter().all(|&row| self.position(row).is_some());
        let matrix = has_all.then(|| Matrix::new(&self.values, all.dim()).ok())??;
        for row in rows {
            *row = self.position(*row)?;
        }
        Some(Points { rows: matrix.into(), scales: all.scales.map(|_| &self.scales[..]), ..all })
    }
}
