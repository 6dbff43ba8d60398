//! A search's query, in the forms needed to compute its exact distances to the stored vectors, or *rows*: as `f32`, and
//! also as bytes if the rows are bytes and the metric is L2. A `Space` holds the rows together with their metric.

use rnnd_distance::internal::Kind;
use rnnd_distance::internal::sums::bytes::squared_l2_listed;
use rnnd_distance::{Isa, Matrix, Metric, dispatch};
use rnnd_support::OutOfMemory;

use crate::aligned::Aligned;
use crate::kernels::shorts::ROUNDER;
use crate::space::Space;

/// The number of rows that one call of a kernel measures.
const BATCH: usize = 64;
/// Below this limit, a squared L2 distance between byte vectors is the same whether it is summed in integers or in
/// `f32`, which holds every whole number below 2²⁴ exactly. A batch with any distance at or above the limit is measured
/// again in floats, so that the results always equal those of [`Space::measure`].
const EXACT_BELOW: u32 = 1 << 24;

/// A query that exact distances are measured from. Its memory is reused from one query to the next.
#[derive(Debug, Default)]
pub struct QueryPoint {
    /// The query, [prepared](Metric::prepare) for its metric: validated, and under cosine scaled to unit length.
    values: Aligned<f32>,
    /// The query as `u8` or `i8`. Against rows of the same type, integer sums take a quarter of the work of float sums.
    bytes: Vec<u8>,
    /// The type that `bytes` was filled for, and whether that type holds every value of the query exactly. It is `None`
    /// until `bytes` has been filled for the current query.
    byte_kind: Option<(Kind, bool)>,
}

impl QueryPoint {
    /// Starts a new query of `dim` values, and returns the slice for the caller to write them to. The caller must
    /// then [prepare](Metric::prepare) them for the metric.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    #[inline]
    pub fn reset(&mut self, dim: usize) -> Result<&mut [f32], OutOfMemory> {
        self.byte_kind = None;
        self.values.resize(dim)
    }

    /// The query's values.
    #[inline(always)]
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// Converts the query to bytes if the rows of `space` are bytes under L2. [`Self::measure`] then uses integer sums,
    /// provided that the conversion was exact.
    #[inline]
    pub fn adapt(&mut self, space: Space<'_>) {
        let Some(kind) = byte_rows(space).map(|matrix| matrix.kind()) else { return };
        if self.byte_kind.is_none_or(|(filled_for, _)| filled_for != kind) {
            self.bytes.resize(self.values.len(), 0);
            self.byte_kind = Some((kind, to_bytes(space.isa, kind, &self.values, &mut self.bytes)));
        }
    }

    /// Calls `each(position in rows, distance)` with the query's distance to each of `rows`, exactly as
    /// [`Space::measure`] gives it. It prefetches the rows first, so it suits rows that are not in the CPU's cache.
    #[inline]
    pub fn measure(&self, space: Space<'_>, rows: &[u32], mut each: impl FnMut(usize, f64)) {
        let byte_rows = byte_rows(space).filter(|matrix| self.byte_kind == Some((matrix.kind(), true)));
        space.rows.hint_prefetch(rows);
        for (batch, rows) in rows.chunks(BATCH).enumerate() {
            let (mut sums, mut distances) = ([0; BATCH], [0.0; BATCH]);
            rows.iter().for_each(|&row| space.points().prefetch(row));
            if let Some(matrix) = byte_rows {
                squared_l2_listed(space.isa, &self.bytes, matrix, rows, &mut sums);
            }
            if byte_rows.is_some() && sums[..rows.len()].iter().all(|&sum| sum < EXACT_BELOW) {
                distances.iter_mut().zip(&sums[..rows.len()]).for_each(|(distance, &sum)| *distance = sum.into());
            } else {
                space.measure(&self.values, rows, |at, distance| distances[at] = distance);
            }
            (batch * BATCH..).zip(&distances[..rows.len()]).for_each(|(at, &distance)| each(at, distance));
        }
    }
}

/// Writes `values` to `bytes` as `kind`, which is `u8` or `i8`. Returns whether that type holds them all exactly.
fn to_bytes(isa: Isa, kind: Kind, values: &[f32], bytes: &mut [u8]) -> bool {
    let least = if kind == Kind::I8 { -128.0 } else { 0.0 };
    dispatch!(isa, |_| {
        let mut holds_all = true;
        for (byte, &value) in bytes.iter_mut().zip(values) {
            *byte = (value + ROUNDER).to_bits() as u8;
            holds_all &= ((value + ROUNDER) - ROUNDER == value) & (value >= least) & (value <= least + 255.0);
        }
        holds_all
    })
}

/// Returns the rows of `space` if their distances can be summed in integers: the metric is L2, and the rows lie in
/// memory as one matrix of `u8` or `i8`. Rows that are compressed, or must be fetched from their source, give `None`.
#[inline(always)]
fn byte_rows(space: Space<'_>) -> Option<Matrix<'_>> {
    space.rows.in_place().filter(|matrix| space.metric == Metric::L2 && matches!(matrix.kind(), Kind::U8 | Kind::I8))
}
