//! Distances from an `f32` query to rows of any element type, which are picked from a matrix by their numbers.

use bytemuck::cast_slice;
use rnnd_support::ExactFloats;

use super::bits::{listed_bits, with_bytes};
use crate::element::{Kind, Value};
use crate::error::same_dim;
use crate::length::{SMALLEST_TRUSTED, fits_f32, rescale, squared_length_of};
use crate::sums::floats::{Measure, Scaled, Stored, measure_matrix, pair};
use crate::sums::precise;
use crate::{Element, ErrorKind, Isa, Matrix, Metric, Result};

impl Isa {
    /// The distance from an `f32` query to a row of any element type. For rows of the query's own type,
    /// [`Distance`](crate::Distance) is faster.
    ///
    /// # Errors
    ///
    /// As for [`distances`](Self::distances).
    pub fn distance<T: Element>(self, metric: Metric, query: &[f32], row: &[T]) -> Result<f32> {
        same_dim(query.len(), row.len())?;
        let mut distance = [0.0];
        self.distances(metric, query, Matrix::new(row, query.len())?, &[0], &mut distance)?;
        Ok(distance[0])
    }

    /// Writes the distance from `query` to each of the `listed` rows of `rows` to `out`. A search of `rnnd-graph`
    /// reports the same distances, bit for bit. Rows are not checked: a row with NaN or infinity gets a distance
    /// that is not finite.
    ///
    /// # Errors
    ///
    /// If the query has another dimension than the rows, is not finite, or under L2 and inner product is longer than
    /// [`MAX_LENGTH`](crate::MAX_LENGTH); if a listed row does not exist; or if `out` is not as long as `listed`.
    /// Under a metric for bits, the values of the query and of the rows stand for bytes, and a query whose values are not
    /// whole numbers from 0 to 255 is an error.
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
            let (count, room) = (listed.len(), out.len());
            return Err(ErrorKind::Mismatch.invalid(format!("{count} rows are listed, but there is room for {room}")));
        }
        if let Some(row) = listed.iter().find(|&&row| row as usize >= rows.len()) {
            let count = rows.len();
            return Err(ErrorKind::OutOfRange.invalid(format!("row {row} is listed, but there are only {count} rows")));
        }
        let query_square = metric.admit(self, query, 0)?;
        match metric {
            Metric::L2 => measure_matrix(self, Measure::SquaredL2, query, (rows, None), listed, out),
            Metric::Hamming | Metric::Jaccard => self.bit_distances(metric, query, rows, listed, out),
            Metric::InnerProduct => self.minus_dots(query, rows, listed, out),
            Metric::Cosine => with_element!(rows.kind(), |T| {
                for (&row, out) in listed.iter().zip(out) {
                    *out =
                        self.cosine::<T>((query, metric.scale(query_square)), cast_slice(rows.row_bytes(row as usize)));
                }
            }),
        }
        Ok(())
    }

    /// [`Self::distances`] under a `metric` for bits, with arguments that have been checked.
    #[doc(hidden)]
    pub fn bit_distances(self, metric: Metric, query: &[f32], rows: Matrix<'_>, listed: &[u32], out: &mut [f32]) {
        with_bytes(query, |query| {
            if rows.kind() == Kind::U8 && !rows.is_empty() {
                return listed_bits(self, metric, query, rows.bytes(), [listed, &[]], out);
            }
            let mut values = vec![0.0; rows.dim()];
            for (&row, out) in listed.iter().zip(out.chunks_mut(1)) {
                rows.widen_from(self, row as usize, 0, &mut values);
                with_bytes(&values, |row| listed_bits(self, metric, query, row, [&[0], &[]], out));
            }
        });
    }

    /// Half the squared distance between the two scaled to unit length, which is how an index measures `1 − cos`.
    fn cosine<T: Value>(self, (query, query_scale): (&[f32], f64), row: &[T]) -> f32 {
        let row_scale = Metric::Cosine.scale(squared_length_of(self, row));
        if query_scale == 0.0 || row_scale == 0.0 && row.iter().all(|value| value.to_float() == 0.0) {
            return 1.0;
        }
        let (a, b) = (Scaled(Stored::of(query), query_scale as f32), Scaled(Stored::of(row), row_scale as f32));
        let sum = dispatch!(self, |simd| pair::<_, true>(simd, query.len(), a, b));
        if fits_f32(query_scale) && fits_f32(row_scale) && sum >= SMALLEST_TRUSTED {
            return 0.5 * sum;
        }
        let ours = |start: usize, out: &mut [f32]| {
            out.copy_from_slice(&query[start..][..out.len()]);
            rescale(self, out, query_scale);
        };
        let theirs = |start: usize, out: &mut [f32]| {
            T::KIND.widen(self, cast_slice(&row[start..]), out);
            rescale(self, out, row_scale);
        };
        (0.5 * precise::measure(self, Measure::SquaredL2, query.len(), [&ours, &theirs])) as f32
    }

    fn minus_dots(self, query: &[f32], rows: Matrix<'_>, listed: &[u32], out: &mut [f32]) {
        measure_matrix(self, Measure::Dot, query, (rows, None), listed, out);
        for (&row, out) in listed.iter().zip(out) {
            // Terms that overflow may still cancel.
            if !out.is_finite() {
                let ours = |start: usize, out: &mut [f32]| out.copy_from_slice(&query[start..][..out.len()]);
                let theirs = |start: usize, out: &mut [f32]| rows.widen_from(self, row as usize, start, out);
                *out = precise::measure(self, Measure::Dot, query.len(), [&ours, &theirs]) as f32;
            }
            *out = 0.0 - *out;
        }
    }
}
