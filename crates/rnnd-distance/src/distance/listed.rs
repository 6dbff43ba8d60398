//! [`Isa::distance`] and [`Isa::distances`]: distances from an `f32` query to rows of any element type.
//!
//! The rows are *listed*, that is, picked from a matrix by their numbers. The `f32` arithmetic is the same as in a
//! graph search, so a program can reproduce the distances that a search reports.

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
    /// Returns the distance from an `f32` query to one row of any element type. If the query and the rows have the same
    /// type, [`Distance`](crate::Distance) is faster.
    ///
    /// # Errors
    ///
    /// Fails if the query and the row differ in dimension, if that dimension is not from 1 to
    /// [`MAX_DIM`](crate::MAX_DIM), or if the query has values that [`distances`](Self::distances) refuses.
    pub fn distance<T: Element>(self, metric: Metric, query: &[f32], row: &[T]) -> Result<f32> {
        same_dim(query.len(), row.len())?;
        let mut distance = [0.0];
        self.distances(metric, query, Matrix::new(row, query.len())?, &[0], &mut distance)?;
        Ok(distance[0])
    }

    /// Measures an `f32` query against chosen rows of a matrix. `out[i]` gets the distance to row `listed[i]`.
    ///
    /// A search of `rnnd-graph` reports the same distances, bit for bit, unless an L2 or inner-product sum has a
    /// magnitude under 10⁻³⁰ or overflows `f32`. A search computes such a sum again in `f64`.
    ///
    /// Under Hamming and Jaccard, each value of the query and of the rows stands for one byte of packed bits. The rows
    /// are not checked: a row with NaN or infinity gets a meaningless distance, which is usually not finite.
    ///
    /// # Errors
    ///
    /// Fails if:
    ///
    /// - the query's dimension differs from that of the rows, or `out` is not as long as `listed`;
    /// - a listed row does not exist;
    /// - the query holds NaN or infinity;
    /// - under L2 or inner product, the query's norm is over [`MAX_LENGTH`](crate::MAX_LENGTH);
    /// - under Hamming or Jaccard, a value of the query is not a whole number from 0 to 255.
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
        let query_square = metric.check_row(self, query, 0)?;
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

    /// Does the work of [`Self::distances`] under Hamming or Jaccard. The caller must have checked the arguments.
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

    /// Returns the cosine distance as an index computes it: `|q/|q| − r/|r||² / 2` for the query `q` and the row `r`,
    /// which equals `1 − cos`. `query_scale` is `1 / |q|`, or 0 for a zero query.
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
        // A scale does not fit an `f32`, or the sum may have underflowed, so the sum is done again in `f64`.
        let query_columns = |start: usize, out: &mut [f32]| {
            out.copy_from_slice(&query[start..][..out.len()]);
            rescale(self, out, query_scale);
        };
        let row_columns = |start: usize, out: &mut [f32]| {
            T::KIND.widen(self, cast_slice(&row[start..]), out);
            rescale(self, out, row_scale);
        };
        (0.5 * precise::measure(self, Measure::SquaredL2, query.len(), [&query_columns, &row_columns])) as f32
    }

    /// Writes the negated dot product of `query` with each `listed` row to `out`.
    fn minus_dots(self, query: &[f32], rows: Matrix<'_>, listed: &[u32], out: &mut [f32]) {
        measure_matrix(self, Measure::Dot, query, (rows, None), listed, out);
        for (&row, out) in listed.iter().zip(out) {
            // Terms that overflow an `f32` may still cancel to a finite sum, so the row is measured again in `f64`.
            if !out.is_finite() {
                let query_columns = |start: usize, out: &mut [f32]| out.copy_from_slice(&query[start..][..out.len()]);
                let row_columns = |start: usize, out: &mut [f32]| rows.widen_from(self, row as usize, start, out);
                *out = precise::measure(self, Measure::Dot, query.len(), [&query_columns, &row_columns]) as f32;
            }
            *out = 0.0 - *out;
        }
    }
}
