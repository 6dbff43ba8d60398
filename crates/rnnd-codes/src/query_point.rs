//! A query in the forms that measuring rows in full takes.

use rnnd_distance::internal::Kind;
use rnnd_distance::internal::sums::bytes::squared_l2_listed;
use rnnd_distance::{Isa, Matrix, Metric, dispatch};
use rnnd_support::OutOfMemory;

use crate::aligned::Aligned;
use crate::kernels::shorts::ROUNDER;
use crate::space::Space;

/// Rows measured per kernel call.
const BATCH: usize = 64;
/// Every whole number under this is an `f32`, so up to here a sum in integers equals the sum in floats.
const EXACT_BELOW: u32 = 1 << 24;

#[derive(Debug, Default)]
pub struct QueryPoint {
    /// The query, [prepared](Metric::prepare) for its metric.
    values: Aligned<f32>,
    /// The same values as `u8` or `i8`. Against rows of that type, integer sums take a quarter of the work.
    bytes: Vec<u8>,
    /// The type that `bytes` was last filled for, and whether that type holds every value.
    byte_kind: Option<(Kind, bool)>,
}

impl QueryPoint {
    /// Room for a new query's `dim` values.
    #[inline]
    pub fn reset(&mut self, dim: usize) -> Result<&mut [f32], OutOfMemory> {
        self.byte_kind = None;
        self.values.resize(dim)
    }

    #[inline(always)]
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// Lets [`Self::measure`] use integer sums, if those suit this query and the rows of `space`.
    #[inline]
    pub fn adapt(&mut self, space: Space<'_>) {
        let Some(kind) = byte_rows(space).map(|matrix| matrix.kind()) else { return };
        if self.byte_kind.is_none_or(|(filled_for, _)| filled_for != kind) {
            self.bytes.resize(self.values.len(), 0);
            self.byte_kind = Some((kind, to_bytes(space.isa, kind, &self.values, &mut self.bytes)));
        }
    }

    /// As [`Space::measure`], for rows that are not in cache.
    #[inline]
    pub fn measure(&self, space: Space<'_>, rows: &[u32], mut each: impl FnMut(usize, f64)) {
        let byte_rows = byte_rows(space).filter(|matrix| self.byte_kind == Some((matrix.kind(), true)));
        space.rows.announce(rows);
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

/// The rows, if their distances from a query of whole numbers are whole too.
#[inline(always)]
fn byte_rows(space: Space<'_>) -> Option<Matrix<'_>> {
    space.rows.in_place().filter(|matrix| space.metric == Metric::L2 && matches!(matrix.kind(), Kind::U8 | Kind::I8))
}
