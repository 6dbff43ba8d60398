//! A query in the forms that measuring rows in full takes.

use rnnd_support::OutOfMemory;

use crate::aligned::Aligned;
use crate::kernels::whole::{EXACT_BELOW, WholeQuery};
use crate::matrix::Kind;
use crate::metric::Space;
use crate::{Matrix, Metric};

/// Rows measured per kernel call.
const BATCH: usize = 64;

#[derive(Debug, Default)]
pub struct QueryPoint {
    /// [Prepared](Metric::prepare) for its metric.
    values: Aligned<f32>,
    whole: WholeQuery,
    /// Whether `whole` holds it; `None` until rows of bytes have raised the question.
    is_whole: Option<bool>,
}

impl QueryPoint {
    /// Room for a new query's `dim` values.
    #[inline]
    pub fn reset(&mut self, dim: usize) -> Result<&mut [f32], OutOfMemory> {
        self.is_whole = None;
        self.values.resize(dim)
    }

    #[inline(always)]
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// Lets [`Self::measure`] take the shortest way for rows like those of `space`.
    #[inline]
    pub fn adapt(&mut self, space: Space<'_>) {
        if self.is_whole.is_none() && byte_rows(space).is_some() {
            self.is_whole = Some(self.whole.set(space.isa, &self.values));
        }
    }

    /// As [`Space::measure`], for rows that are not in cache.
    #[inline]
    pub fn measure(&self, space: Space<'_>, rows: &[u32], mut each: impl FnMut(usize, f64)) {
        let whole_rows = byte_rows(space).filter(|_| self.is_whole == Some(true));
        space.rows.announce(rows);
        for (batch, rows) in rows.chunks(BATCH).enumerate() {
            let (mut sums, mut distances) = ([0; BATCH], [0.0; BATCH]);
            rows.iter().for_each(|&row| space.points().prefetch(row));
            if let Some(matrix) = whole_rows {
                self.whole.squared_l2(space.isa, matrix, rows, &mut sums);
            }
            if whole_rows.is_some() && sums[..rows.len()].iter().all(|&sum| sum < EXACT_BELOW) {
                distances.iter_mut().zip(&sums[..rows.len()]).for_each(|(distance, &sum)| *distance = sum.into());
            } else {
                space.measure(&self.values, rows, |at, distance| distances[at] = distance);
            }
            (batch * BATCH..).zip(&distances[..rows.len()]).for_each(|(at, &distance)| each(at, distance));
        }
    }
}

/// The rows, if their distances from a query of whole numbers are whole too.
#[inline(always)]
fn byte_rows(space: Space<'_>) -> Option<Matrix<'_>> {
    space.rows.in_place().filter(|matrix| space.metric == Metric::L2 && matches!(matrix.kind(), Kind::U8 | Kind::I8))
}
