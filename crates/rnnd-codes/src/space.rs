//! Rows together with their metric. Builds and searches get their exact distances from a [`Space`].
//!
//! A *row* is a vector as the user gave it. Its *point* is the vector that is actually measured: the row scaled to unit
//! length under cosine, and otherwise the row itself. A vector's *length* is its Euclidean norm.

use rayon::prelude::*;
use rnnd_distance::internal::sums::floats::Measure;
use rnnd_distance::{Error, Isa, Metric, Result};
use rnnd_support::{Buffer, ExactFloats, OutOfMemory};

use crate::access::{BATCH, RowAccess};
use crate::codes::{Quantizer, Sample};
use crate::points::Points;

/// Rows that [`Self::check_rows`] has checked, and the metric that they are measured under.
#[derive(Clone, Copy, Debug)]
pub struct Space<'a> {
    /// The instruction set whose kernels are used.
    pub isa: Isa,
    /// How distance is measured.
    pub metric: Metric,
    /// The rows as they were given.
    pub rows: RowAccess<'a>,
    /// Each row's [`Metric::scale`]: `1 / length` under cosine, `1 / length²` under inner product, and zero for a row
    /// of zeros. It is empty under other metrics. Under inner product, `Self::measure` does not apply the scales, which
    /// serve to look up a row's length.
    pub scales: &'a [f64],
}

impl<'a> Space<'a> {
    /// The number of rows in one parallel task of [`Self::check_rows`]. Up to this many are checked on the calling
    /// thread alone.
    pub const ROWS_PER_TASK: usize = 1024;

    /// Checks that `metric` can measure every row, and returns the values for [`Self::scales`].
    ///
    /// # Errors
    ///
    /// Fails on the first row that holds NaN or infinity or, except under cosine, has a norm above 10¹⁸. It also fails
    /// if Hamming or Jaccard distance is given values that are not bytes, or if memory runs out.
    pub fn check_rows(isa: Isa, metric: Metric, rows: RowAccess<'_>) -> Result<Buffer<f64>> {
        rows.in_place().map_or(Ok(()), |matrix| metric.check_kind(matrix.kind()))?;
        if metric.is_for_bits() && rows.in_place().is_some() {
            return Ok(Buffer::default());
        }
        let points = Points { isa, rows, scales: None };
        let mut scales = Buffer::zeroed(rows.len())?;
        let check_task = |(task, scales): (usize, &mut [f64])| {
            let (_floats, mut scratch) = (ExactFloats::enter(), Vec::new());
            for (first, scales) in (task * Self::ROWS_PER_TASK..).step_by(BATCH).zip(scales.chunks_mut(BATCH)) {
                // Rows may arrive in any order, so `fault` keeps the error of the earliest one.
                let (batch, mut fault) = (std::array::from_fn::<_, BATCH, _>(|at| (first + at) as u32), None);
                points.for_each(&batch[..scales.len()], &mut scratch, |at, values| {
                    match metric.check_row(isa, values, first + at) {
                        Ok(squared) => scales[at] = metric.scale(squared),
                        Err(error) => fault = fault.take().filter(|(earlier, _)| *earlier < at).or(Some((at, error))),
                    }
                });
                fault.map_or(Ok(()), |(_, error)| Err(error))?;
            }
            Ok::<_, Error>(())
        };
        // Even a parallel iterator of one task would start rayon's global pool.
        if rows.len() <= Self::ROWS_PER_TASK {
            check_task((0, scales.as_mut()?))?;
        } else {
            let tasks = scales.as_mut()?.par_chunks_mut(Self::ROWS_PER_TASK).enumerate();
            tasks.map(check_task).find_map_first(Result::err).map_or(Ok(()), Err)?;
        }
        Ok(if metric.has_scales() { scales } else { Buffer::default() })
    }

    /// Whether the metric is cosine or inner product, and the row is all zeros. Such a row has no direction, and gets
    /// no vertex in the graph.
    #[inline(always)]
    pub fn is_zero(&self, row: u32) -> bool {
        self.scales.get(row as usize).is_some_and(|scale| scale.to_bits() == 0)
    }

    /// The rows as they were given, with no scaling.
    #[inline(always)]
    pub fn raw(&self) -> Points<'a> {
        Points { isa: self.isa, rows: self.rows, scales: None }
    }

    /// The points that distances are measured to. Rows whose points are equal share one vertex of the graph.
    #[inline(always)]
    pub fn points(&self) -> Points<'a> {
        Points { scales: (self.metric == Metric::Cosine).then_some(self.scales), ..self.raw() }
    }

    /// Calls `each(position in rows, distance)` with each row's distance from a [prepared](Metric::prepare) `query`,
    /// which has been validated and, under cosine, scaled to unit length. The distance is the squared Euclidean
    /// distance under L2, `1 − cos` under cosine, the negated dot product under inner product, and otherwise the
    /// Hamming or Jaccard distance. None of the `rows` may be one for which [`Self::is_zero`] holds.
    #[inline]
    pub fn measure(&self, query: &[f32], rows: &[u32], mut each: impl FnMut(usize, f64)) {
        if self.metric.is_for_bits() {
            return self.measure_bits(query, rows, &mut each);
        }
        // Between unit vectors, `1 − cos = |a − b|² / 2`. The right side keeps its precision when they are near.
        let (what, factor) = match self.metric {
            Metric::Cosine => (Measure::SquaredL2, 0.5),
            Metric::InnerProduct => (Measure::Dot, -1.0),
            _ => (Measure::SquaredL2, 1.0),
        };
        // Adding zero turns −0.0 into 0.0, so that the two sort as equal.
        self.points().measure(what, query, rows, |at, sum| each(at, sum * factor + 0.0));
    }

    #[inline(never)]
    fn measure_bits(&self, query: &[f32], rows: &[u32], each: &mut dyn FnMut(usize, f64)) {
        let Self { isa, metric, .. } = *self;
        for (first, rows) in (0..).step_by(BATCH).zip(rows.chunks(BATCH)) {
            let distances = &mut [0.0; BATCH][..rows.len()];
            match self.rows.in_place() {
                Some(matrix) => isa.bit_distances(metric, query, matrix, rows, distances),
                None => self
                    .rows
                    .read(rows, &mut |at, one| isa.bit_distances(metric, query, one, &[0], &mut distances[at..])),
            }
            (first..).zip(distances).for_each(|(at, distance)| each(at, f64::from(*distance)));
        }
    }

    /// Trains the quantizer with the smallest *codes*, or quantized vectors, that suit the listed `rows`. Under Hamming
    /// or Jaccard distance, each row serves as its own code.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn lean_quantizer(&self, rows: &[u32], seed: u64) -> Result<Quantizer, OutOfMemory> {
        if self.metric.is_for_bits() {
            return Quantizer::of_bits(self.metric, self.rows.dim());
        }
        Sample::new(self.points(), rows, &[], seed)?.lean_codes()
    }
}
