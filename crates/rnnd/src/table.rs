//! The rows of an index, with their ids and labels, and their true distances.

use std::collections::HashMap;
use std::sync::OnceLock;

use rayon::prelude::*;
use rnnd_distance::kernels::floats::Measure;
use rnnd_distance::{Buffer, Isa, Matrix, Points};

use crate::error::{Lift, in_range};
use crate::labels::Labels;
use crate::limits::MAX_ROWS;
use crate::{Error, Metric, Result, Rows};

/// Rows in a parallel task.
const TASK: usize = 1024;

#[derive(Debug)]
pub(crate) struct Table {
    pub isa: Isa,
    pub metric: Metric,
    pub matrix: Matrix,
    /// Each row's [`Metric::scale`]; empty under L2.
    pub scales: Buffer<f64>,
    /// Empty while ids are row numbers.
    pub ids: Buffer<u64>,
    pub labels: Labels,
    /// A bit per row, as far as the last removed one.
    pub removed: Buffer<u64>,
    pub removed_count: usize,
    /// Past every id so far, so that a removed one is never handed out again.
    pub next_id: u64,
    /// Built at the first lookup, since searches do not need it.
    pub rows_by_id: OnceLock<HashMap<u64, u32>>,
}

impl Table {
    /// Checks `rows` and takes them in. Those without ids are numbered from `first_id`.
    pub fn new(mut rows: Rows<'_>, metric: Metric, first_id: u64) -> Result<Self> {
        let (len, labels) = (rows.len(), std::mem::take(&mut rows.labels));
        let ids = match rows.ids.take() {
            Some(ids) => ids,
            None if first_id == 0 => Buffer::default(),
            None if first_id.checked_add(len as u64).is_some() => {
                Buffer::from_fn(len, |row| first_id + row as u64).lift()?
            }
            None => return Err(Error::Invalid("the index has had the highest id, so new rows need their own".into())),
        };
        let table = Self::assemble(metric, rows.into_matrix()?, ids, labels, first_id)?;
        table.check_ids()?;
        Ok(table)
    }

    /// A table of the listed rows of `tables`, which have one shape and no id in common.
    pub fn gather(tables: &[&Self], rows: &[(u8, u32)]) -> Result<Self> {
        in_range("the number of rows", rows.len().max(1), MAX_ROWS)?;
        let (first, place) = (tables[0], |at: usize| (tables[usize::from(rows[at].0)], rows[at].1));
        let row_bytes = |at| place(at).0.matrix.row_bytes(place(at).1 as usize);
        let matrix = Matrix::gather(first.matrix.kind(), first.matrix.dim(), rows.len(), row_bytes).lift()?;
        let ids = Buffer::from_fn(rows.len(), |at| place(at).0.id(place(at).1)).lift()?;
        let mut labels = Labels::default();
        for (at, (table, row)) in (0..rows.len()).map(place).enumerate() {
            table.labels.get(row as usize).map_or(Ok(()), |label| labels.set_last(at, label)).lift()?;
        }
        Self::assemble(first.metric, matrix, ids, labels, tables.iter().fold(0, |next, table| table.next_id.max(next)))
    }

    fn assemble(metric: Metric, matrix: Matrix, mut ids: Buffer<u64>, labels: Labels, next_id: u64) -> Result<Self> {
        let isa = Isa::current().lift()?;
        let next_id = ids.par_iter().max().map_or(matrix.len() as u64, |id| id.saturating_add(1)).max(next_id);
        if ids.iter().copied().eq(0..ids.len() as u64) {
            ids = Buffer::default();
        }
        let scales = Self::admit_all(isa, metric, &matrix)?;
        let (removed, rows_by_id) = Default::default();
        Ok(Self { isa, metric, matrix, scales, ids, labels, removed, removed_count: 0, next_id, rows_by_id })
    }

    /// Checks every row, and returns their scales.
    pub fn admit_all(isa: Isa, metric: Metric, matrix: &Matrix) -> Result<Buffer<f64>> {
        let points = Points { isa, matrix, scales: None };
        let mut scales = Buffer::zeroed(matrix.len()).lift()?;
        let tasks = scales.as_mut().lift()?.par_chunks_mut(TASK).enumerate().map(|(task, scales)| {
            let mut room = Vec::new();
            (task * TASK..).zip(scales).try_for_each(|(row, scale)| {
                metric.admit(isa, points.get(row as u32, &mut room), row).map(|squared| *scale = metric.scale(squared))
            })
        });
        tasks.find_map_first(Result::err).map_or(Ok(()), Err)?;
        Ok(if metric == Metric::L2 { Buffer::default() } else { scales })
    }

    pub fn check_ids(&self) -> Result<()> {
        let mut sorted = Buffer::default();
        sorted.reserve(self.ids.len()).lift()?;
        self.live_rows().take(self.ids.len()).try_for_each(|row| sorted.extend(&[self.id(row)])).lift()?;
        sorted.as_mut().lift()?.par_sort_unstable();
        sorted.array_windows().find(|[a, b]| a == b).map_or(Ok(()), |&[id, _]| Err(Error::RepeatedId(id)))
    }

    /// The number of rows, removed ones included.
    pub fn len(&self) -> usize {
        self.matrix.len()
    }

    pub fn live(&self) -> usize {
        self.len() - self.removed_count
    }

    pub fn live_rows(&self) -> impl Iterator<Item = u32> {
        (0..self.len() as u32).filter(|&row| !self.is_removed(row))
    }

    #[inline(always)]
    pub fn is_removed(&self, row: u32) -> bool {
        self.removed.get(row as usize / 64).is_some_and(|bits| bits >> (row % 64) & 1 == 1)
    }

    /// Whether the row is zero under a metric that gives it no point.
    #[inline(always)]
    pub fn is_zero(&self, row: u32) -> bool {
        self.scales.get(row as usize) == Some(&0.0)
    }

    #[inline(always)]
    pub fn id(&self, row: u32) -> u64 {
        self.ids.get(row as usize).copied().unwrap_or(row.into())
    }

    /// The live row with this id.
    pub fn row_of(&self, id: u64) -> Option<u32> {
        if self.ids.is_empty() {
            return (id < self.len() as u64).then_some(id as u32).filter(|&row| !self.is_removed(row));
        }
        self.rows_by_id.get_or_init(|| self.live_rows().map(|row| (self.id(row), row)).collect()).get(&id).copied()
    }

    /// The rows as they were given.
    #[inline(always)]
    pub fn raw(&self) -> Points<'_> {
        Points { isa: self.isa, matrix: &self.matrix, scales: None }
    }

    /// The points that the graph is built on.
    #[inline(always)]
    pub fn graph_points(&self) -> Points<'_> {
        Points { scales: (self.metric != Metric::L2).then_some(&self.scales), ..self.raw() }
    }

    /// The points that distances are measured to. Rows with equal ones are copies.
    #[inline(always)]
    pub fn measured_points(&self) -> Points<'_> {
        if self.metric == Metric::Cosine { self.graph_points() } else { self.raw() }
    }

    /// Passes on the position of each of `rows`, none of them zero, and its distance from `query`, which under
    /// cosine has unit length.
    #[inline]
    pub fn measure(&self, query: &[f32], rows: &[u32], mut each: impl FnMut(usize, f64)) {
        // Between unit vectors 1 - cos is half the squared distance, which keeps its precision when they are near.
        let (what, factor) = match self.metric {
            Metric::L2 => (Measure::SquaredL2, 1.0),
            Metric::Cosine => (Measure::SquaredL2, 0.5),
            Metric::InnerProduct => (Measure::Dot, -1.0),
        };
        // Adding zero turns minus zero into zero, so that it ties.
        self.measured_points().measure(what, query, rows, |at, sum| each(at, sum * factor + 0.0));
    }
}
