//! The three ways to measure distance, and rows as a metric sees them.

use rayon::prelude::*;
use rnnd_support::{Buffer, ExactFloats};

use crate::access::{BATCH, RowAccess};
use crate::error::same_dim;
use crate::kernels::floats::Measure;
use crate::points::Points;
use crate::{Element, Error, ErrorKind, Isa, MAX_LENGTH, Matrix, Result};

/// How distance is measured. Under each, smaller is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance.
    #[default]
    L2,
    /// One minus the cosine of the angle. A zero row is at distance 1 from everything.
    Cosine,
    /// Minus the dot product.
    InnerProduct,
}

#[doc(hidden)]
impl Metric {
    /// Checks a row or query, and returns its squared length. `row` names it in an error.
    #[inline]
    pub fn admit(self, isa: Isa, values: &[f32], row: usize) -> Result<f64> {
        let squared = Points::squared_length(isa, values);
        if !squared.is_finite() {
            let column = values.iter().position(|value| !value.is_finite()).unwrap_or(0);
            return Err(Error::NotFinite { row, column, value: values[column] });
        }
        if self != Self::Cosine && squared > MAX_LENGTH * MAX_LENGTH {
            return Err(Error::TooLong { row });
        }
        Ok(squared)
    }

    /// Checks a query and makes it what [`Space::measure`] takes. Returns the length that it had.
    #[inline]
    pub fn prepare(self, isa: Isa, query: &mut [f32], position: usize) -> Result<f64> {
        let length = self.admit(isa, query, position)?.sqrt();
        if self == Self::Cosine && length > 0.0 {
            Points::rescale(isa, query, 1.0 / length);
        }
        Ok(length)
    }

    /// What a row is multiplied by to make the point that a graph is built on; zero if it has none.
    ///
    /// Inner product uses x/|x|², whose Euclidean neighbours are the rows that compete for the same queries.
    pub fn scale(self, squared_length: f64) -> f64 {
        /// Shorter rows are inverted as if they were this long, so that their points stay finite.
        const SHORTEST: f64 = 1e-30;
        let length = squared_length.sqrt();
        match self {
            Self::L2 => 1.0,
            _ if length == 0.0 => 0.0,
            Self::Cosine => 1.0 / length,
            Self::InnerProduct => 1.0 / (length * length.max(SHORTEST)),
        }
    }

    /// The distance when the row or the query is zero and has no point.
    pub fn distance_to_zero(self) -> f64 {
        if self == Self::Cosine { 1.0 } else { 0.0 }
    }
}

impl Isa {
    /// The distance between two rows of one length.
    pub fn distance<T: Element>(self, metric: Metric, query: &[f32], row: &[T]) -> Result<f32> {
        same_dim(query.len(), row.len())?;
        let mut distance = [0.0];
        self.distances(metric, query, Matrix::new(row, query.len())?, &[0], &mut distance)?;
        Ok(distance[0])
    }

    /// Writes the distance from `query` to each of the `listed` rows of `rows` to `out`, which is as long.
    ///
    /// The query must be finite. A row that is not gets a distance that is not.
    pub fn distances(
        self,
        metric: Metric,
        query: &[f32],
        rows: Matrix<'_>,
        listed: &[u32],
        out: &mut [f32],
    ) -> Result<()> {
        let _floats = ExactFloats::enter();
        same_dim(rows.dim(), query.len())?;
        if out.len() != listed.len() {
            return Err(ErrorKind::Mismatch.invalid(format!(
                "{} rows are listed, but there is room for {}",
                listed.len(),
                out.len()
            )));
        }
        if let Some(row) = listed.iter().find(|&&row| row as usize >= rows.len()) {
            return Err(
                ErrorKind::OutOfRange.invalid(format!("row {row} is listed, but there are only {} rows", rows.len()))
            );
        }
        let points = Points::of(self, rows);
        if metric != Metric::Cosine {
            metric.admit(self, query, 0)?;
            measure(metric, points, query, listed, |at, distance| out[at] = distance as f32);
            return Ok(());
        }
        let (mut unit, mut scratch) = (query.to_vec(), Vec::new());
        let length = metric.prepare(self, &mut unit, 0)?;
        for (&row, out) in listed.iter().zip(out) {
            let scale = metric.scale(Points::squared_length(self, points.get(row, &mut scratch)));
            *out = metric.distance_to_zero() as f32;
            if length > 0.0 && scale != 0.0 {
                let alone =
                    Points { scales: Some(&[scale]), ..Points::of(self, rows.rows(row as usize..row as usize + 1)?) };
                measure(metric, alone, &unit, &[0], |_, distance| *out = distance as f32);
            }
        }
        Ok(())
    }
}

#[inline]
fn measure(metric: Metric, points: Points<'_>, query: &[f32], rows: &[u32], mut each: impl FnMut(usize, f64)) {
    // Between unit vectors 1 - cos is half the squared distance, which keeps its precision when they are near.
    let (what, factor) = match metric {
        Metric::L2 => (Measure::SquaredL2, 1.0),
        Metric::Cosine => (Measure::SquaredL2, 0.5),
        Metric::InnerProduct => (Measure::Dot, -1.0),
    };
    // Adding zero turns minus zero into zero, so that it ties.
    points.measure(what, query, rows, |at, sum| each(at, sum * factor + 0.0));
}

/// Checked rows under a metric.
#[derive(Clone, Copy, Debug)]
pub struct Space<'a> {
    pub isa: Isa,
    pub metric: Metric,
    pub rows: RowAccess<'a>,
    /// Each row's [`Metric::scale`]; empty under L2.
    pub scales: &'a [f64],
}

impl<'a> Space<'a> {
    /// No more than this many rows are admitted on the calling thread alone.
    pub const ROWS_PER_TASK: usize = 1024;

    /// Checks every row, and returns their scales.
    pub fn admit_all(isa: Isa, metric: Metric, rows: RowAccess<'_>) -> Result<Buffer<f64>> {
        let points = Points { isa, rows, scales: None };
        let mut scales = Buffer::zeroed(rows.len())?;
        let tasks = scales.as_mut()?.par_chunks_mut(Self::ROWS_PER_TASK).enumerate().map(|(task, scales)| {
            let (_floats, mut scratch) = (ExactFloats::enter(), Vec::new());
            for (first, scales) in (task * Self::ROWS_PER_TASK..).step_by(BATCH).zip(scales.chunks_mut(BATCH)) {
                let (batch, mut fault) = (std::array::from_fn::<_, BATCH, _>(|at| (first + at) as u32), None);
                points.for_each(&batch[..scales.len()], &mut scratch, |at, values| {
                    match metric.admit(isa, values, first + at) {
                        Ok(squared) => scales[at] = metric.scale(squared),
                        Err(error) => fault = fault.take().filter(|(earlier, _)| *earlier < at).or(Some((at, error))),
                    }
                });
                fault.map_or(Ok(()), |(_, error)| Err(error))?;
            }
            Ok::<_, Error>(())
        });
        tasks.find_map_first(Result::err).map_or(Ok(()), Err)?;
        Ok(if metric == Metric::L2 { Buffer::default() } else { scales })
    }

    /// Whether the row is zero under a metric that gives it no point.
    #[inline(always)]
    pub fn is_zero(&self, row: u32) -> bool {
        self.scales.get(row as usize).is_some_and(|scale| scale.to_bits() == 0)
    }

    /// The rows as they were given.
    #[inline(always)]
    pub fn raw(&self) -> Points<'a> {
        Points { isa: self.isa, rows: self.rows, scales: None }
    }

    /// The points that distances are measured to. Rows with equal ones are copies.
    #[inline(always)]
    pub fn points(&self) -> Points<'a> {
        Points { scales: (self.metric == Metric::Cosine).then_some(self.scales), ..self.raw() }
    }

    /// Passes on the position of each of `rows`, none of them zero, and its distance from a
    /// [prepared](Metric::prepare) query.
    #[inline]
    pub fn measure(&self, query: &[f32], rows: &[u32], each: impl FnMut(usize, f64)) {
        measure(self.metric, self.points(), query, rows, each);
    }
}
