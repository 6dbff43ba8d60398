//! A query in the forms that measuring rows in full takes.

use crate::Metric;
use crate::kernels::whole::{EXACT_BELOW, WholeQuery};
use crate::matrix::Kind;
use crate::metric::Space;

/// Rows measured per kernel call.
const BATCH: usize = 64;

#[derive(Debug, Default)]
pub struct QueryPoint {
    /// [Prepared](Metric::prepare) for its metric.
    values: Vec<f32>,
    whole: WholeQuery,
    /// Whether `whole` holds it; `None` until rows of bytes have raised the question.
    is_whole: Option<bool>,
}

impl QueryPoint {
    /// Room for a new query's `dim` values.
    #[inline]
    pub fn reset(&mut self, dim: usize) -> &mut [f32] {
        self.is_whole = None;
        self.values.resize(dim, 0.0);
        &mut self.values
    }

    #[inline(always)]
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// Lets [`Self::measure`] take the shortest way for rows like those of `space`.
    #[inline]
    pub fn adapt(&mut self, space: Space<'_>) {
        if self.is_whole.is_none() && has_byte_distances(space) {
            self.is_whole = Some(self.whole.set(space.isa, &self.values));
        }
    }

    /// As [`Space::measure`], for rows that are not in cache.
    #[inline]
    pub fn measure(&self, space: Space<'_>, rows: &[u32], mut each: impl FnMut(usize, f64)) {
        let is_whole = self.is_whole == Some(true) && has_byte_distances(space);
        for (batch, rows) in rows.chunks(BATCH).enumerate() {
            let (mut sums, mut distances) = ([0; BATCH], [0.0; BATCH]);
            rows.iter().for_each(|&row| space.points().prefetch(row));
            if is_whole {
                self.whole.squared_l2(space.isa, space.matrix, rows, &mut sums);
            }
            if is_whole && sums[..rows.len()].iter().all(|&sum| sum < EXACT_BELOW) {
                distances.iter_mut().zip(&sums[..rows.len()]).for_each(|(distance, &sum)| *distance = sum.into());
            } else {
                space.measure(&self.values, rows, |at, distance| distances[at] = distance);
            }
            (batch * BATCH..).zip(&distances[..rows.len()]).for_each(|(at, &distance)| each(at, distance));
        }
    }
}

#[inline(always)]
fn has_byte_distances(space: Space<'_>) -> bool {
    space.metric == Metric::L2 && matches!(space.matrix.kind(), Kind::U8 | Kind::I8)
}
