//! Rounds incoming rows to `f16` or to about 8 bits a value, as the index's [`Store`] (its storage precision) asks.
//! `Segment::of_rows` calls [`Rounder::round`], and returns the sizes of the rounding errors for
//! `Index::measure_rounding`, which estimates how much recall the rounding costs.
//!
//! The 8-bit store may subtract a multiple of a *centre*, the column-wise median of a sample of rows, from each row
//! before rounding it, so that an offset that the rows share costs no precision. The bytes of one stored row are its
//! *record*.

use half::f16;
use half::slice::HalfFloatSliceExt;
use rayon::prelude::*;
use rnnd_codes::{CompactEncoder, CompactRows, OwnedMatrix, Points, record_bytes};
use rnnd_distance::internal::Kind;
use rnnd_distance::internal::sums::floats::Measure;
use rnnd_distance::{Isa, Matrix, Metric};
use rnnd_support::{Buffer, ExactFloats, Spill, filled, random};

use super::{Segment, Values};
use crate::error::bad_value;
use crate::{Result, Rows, Store};

/// The bytes of incoming rows that one parallel task rounds. If the rows lie in a mapped file, the task then drops them
/// from memory.
const TASK_BYTES: usize = 4 << 20;
/// The most rows that a centre is computed from. An index that grows in tiny batches looks for a better centre at every
/// batch until it has this many rows, and then once in this many rows.
const CENTER_SAMPLE: usize = 64;
/// A batch with at least this many rows is sampled by itself for a centre, in case its rows lie elsewhere than the
/// earlier ones.
const LEAST_OWN_SAMPLE: usize = 16;

/// How far rounding moved each row of a batch.
pub(crate) struct Moves {
    /// The sum over the rows of `|stored − original| / |original|`.
    pub relative_sum: f64,
    /// Each row's `|stored − original|`. Under cosine it is divided by `|original|`.
    pub each: Vec<f32>,
}

/// The settings and context for rounding the rows that come to one index.
#[derive(Clone, Copy)]
pub(crate) struct Rounder<'a> {
    pub store: Store,
    pub metric: Metric,
    /// The segments (tables of rows) that the index has so far, whose latest centre may be used again.
    pub earlier: &'a [Segment],
}

impl Rounder<'_> {
    /// Checks and rounds `rows`. Returns the values to store, and how far rounding moved each row. Fails if the metric
    /// refuses a row, as when it holds NaN, or if a value is too large for the store.
    pub fn round(self, rows: &Rows<'_>, spill: Spill<'_>) -> Result<(Values, Moves)> {
        let (isa, dim) = (Isa::current()?, rows.dim());
        if self.store == Store::F16 {
            let (bytes, moves) = self.encode_all(rows, 2 * dim, spill, |values, record, stored| {
                bytemuck::cast_slice_mut::<_, f16>(record).convert_from_f32_slice(values);
                bytemuck::cast_slice::<_, f16>(record).convert_to_f32_slice(stored);
            })?;
            return Ok((Values::Plain(OwnedMatrix::new(bytes, Kind::F16, dim).expect("the rows are whole")), moves));
        }
        let center = self.center(isa, rows)?;
        let encoder = CompactEncoder::new(isa, center.as_deref());
        let (records, moves) = self.encode_all(rows, record_bytes(dim), spill, |values, record, stored| {
            encoder.encode(values, record, stored)
        })?;
        let compact = CompactRows::new(isa, dim, records, center.unwrap_or_default()).expect("the rows are whole");
        Ok((Values::Compact(compact), moves))
    }

    /// Chooses the centre for `rows`, or `None` for no centre. The index's latest centre stays in use unless
    /// subtracting the median of a sample leaves much smaller residuals. A batch of fewer than `LEAST_OWN_SAMPLE` rows
    /// is sampled together with the newest stored rows, and only now and then.
    fn center(self, isa: Isa, rows: &Rows<'_>) -> Result<Option<Buffer<f32>>> {
        let (_floats, tables) = (ExactFloats::enter(), || self.earlier.iter().rev().map(|segment| &*segment.table));
        let before: usize = tables().map(|table| table.len()).sum();
        let is_due = before < CENTER_SAMPLE || (before + rows.len()) / CENTER_SAMPLE > before / CENTER_SAMPLE;
        let size = match (rows.len() >= LEAST_OWN_SAMPLE, is_due) {
            (true, _) => rows.len().min(CENTER_SAMPLE),
            (false, true) => CENTER_SAMPLE,
            (false, false) => 0,
        };
        let new = random::sample(0, rows.len(), CENTER_SAMPLE).filter_map(|row| rows.get_once(row));
        let latest = tables().flat_map(|table| (0..table.len() as u32).rev().map(|row| table.get(row)));
        let sample = Vec::from_iter(new.chain(latest).take(size));
        Ok(CompactEncoder::choose_center(
            isa,
            &sample,
            tables().find_map(|table| table.values.compact()?.newest_center()),
        )?)
    }

    /// Checks and rounds all the `rows`, and returns their records of `stride` bytes each, and how far the rows moved.
    /// `encode(values, record, stored)` must write a row's record, and also write to `stored` the values that the
    /// record decodes to.
    fn encode_all(
        self,
        rows: &Rows<'_>,
        stride: usize,
        spill: Spill<'_>,
        encode: impl Fn(&[f32], &mut [u8], &mut [f32]) + Sync,
    ) -> Result<(Buffer<u8>, Moves)> {
        let (isa, matrix) = (Isa::current()?, rows.matrix());
        let (task_rows, mut records) =
            (TASK_BYTES.div_ceil(matrix.row_size()), spill.zeroed::<u8>(rows.len().saturating_mul(stride))?);
        let mut each = filled(rows.len(), 0.0)?;
        let task = |(task, (records, moves)): (usize, (&mut [u8], &mut [f32]))| {
            let (_floats, mut scratch, mut stored) = (ExactFloats::enter(), Vec::new(), vec![0.0; rows.dim()]);
            let (first, mut sum) = (task * task_rows, 0.0);
            for ((row, record), moved) in (first..).zip(records.chunks_exact_mut(stride)).zip(moves) {
                let values = Points::of(isa, matrix).get(row as u32, &mut scratch);
                let square = self.metric.check_row(isa, values, row)?;
                encode(values, record, &mut stored);
                let error = squared_distance(isa, values, &stored)?;
                if !error.is_finite() {
                    let store = self.store;
                    return Err(bad_value(format!(
                        "row {row} has a value that is too large for the store {store}; scale the data, or choose another store"
                    )));
                }
                let relative = (error / square.max(f64::MIN_POSITIVE)).sqrt();
                *moved = (if self.metric == Metric::Cosine { relative } else { error.sqrt() } as f32).min(f32::MAX);
                sum += relative;
            }
            rows.evict(first..first + task_rows);
            Ok(sum)
        };
        let tasks = records.as_mut()?.chunks_mut(task_rows * stride).zip(each.chunks_mut(task_rows)).enumerate();
        // A single task runs on the calling thread. That thread might be outside any rayon pool, where a parallel
        // iterator could start the global pool.
        let sums: Vec<Result<f64>> = match Vec::from_iter(tasks) {
            tasks if tasks.len() <= 1 => tasks.into_iter().map(task).collect(),
            tasks => tasks.into_par_iter().map(task).collect(),
        };
        let relative_sum = sums.into_iter().sum::<Result<f64>>()?;
        Ok((records, Moves { relative_sum, each }))
    }
}

/// Returns the squared Euclidean distance as an `f64`, without the overflow or underflow of a sum in `f32`.
pub(crate) fn squared_distance(isa: Isa, a: &[f32], b: &[f32]) -> Result<f64> {
    let mut square = 0.0;
    Points::of(isa, Matrix::new(b, a.len())?).measure(Measure::SquaredL2, a, &[0], |_, sum| square = sum);
    Ok(square)
}
