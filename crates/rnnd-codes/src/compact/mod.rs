//! Stores vectors, or *rows*, in about one byte a value. An index whose `store` option is `8bit` keeps these in place
//! of the original rows.
//!
//! Each row is one *record*, and its value in column `i` is `share × centre[i] + step × byte[i]`. The *centre* is a
//! vector that many rows have in common. The *share* is the row's own multiple of it, so that a common offset is
//! removed from rows of any length. Each [`BLOCK`] of values has its own *step*, so a large value coarsens only its
//! block. A record names its centre, and older centres are kept, so existing rows need not be rounded again when later
//! rows get a new centre.
//!
//! | Bytes of a record | Contents |
//! |---|---|
//! | 1 for each value | the signed bytes |
//! | 2 for each block | the upper half of the block's `f32` step |
//! | 4 | the `f32` share |
//! | 4 | the centre's number; a number that is out of range stands for a centre whose values are all 1 |

mod encoder;
mod record;

use std::collections::HashMap;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, Spill};

pub use self::encoder::CompactEncoder;
use self::record::Record;
use rnnd_distance::internal::sums::floats::{Measure, measure_listed, widen};
use rnnd_distance::{Isa, dispatch};

/// The number of values that share a step. With 16, steps take twice the room for a tenth less error on embeddings.
/// With 64, the error is a fifth larger.
const BLOCK: usize = 32;
/// The bytes at the end of a record, which hold the share and the centre's number.
const TRAILER: usize = size_of::<f32>() + size_of::<u32>();
/// The number that is written for the centre whose values are all 1, which is not stored.
const ONES: u32 = u32::MAX;

/// Rows that are stored in about one byte a value, as records that [`CompactEncoder`] writes.
#[derive(Debug)]
pub struct CompactRows {
    isa: Isa,
    dim: usize,
    len: usize,
    /// The rows' records, back to back, each of [`record_bytes`].
    pub records: Buffer<u8>,
    /// The centres that the records refer to by number, `dim` values each, from the oldest to the newest.
    pub centers: Buffer<f32>,
}

/// The number of bytes in the record of a row of `dim` values.
#[inline(always)]
pub fn record_bytes(dim: usize) -> usize {
    dim + 2 * dim.div_ceil(BLOCK) + TRAILER
}

#[inline(always)]
fn center_number(record: &[u8]) -> u32 {
    record.last_chunk().map_or(ONES, |&bytes| u32::from_le_bytes(bytes))
}

impl CompactRows {
    /// Wraps the `records` and `centers` of rows of `dim` values. Returns `None` if either ends in a partial entry.
    pub fn new(isa: Isa, dim: usize, records: Buffer<u8>, centers: Buffer<f32>) -> Option<Self> {
        let is_whole = records.len().is_multiple_of(record_bytes(dim)) && centers.len().is_multiple_of(dim);
        is_whole.then(|| Self { isa, dim, len: records.len() / record_bytes(dim), records, centers })
    }

    /// The number of rows.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of values in a row.
    #[inline(always)]
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The bytes of a row's record.
    #[inline(always)]
    pub fn record(&self, row: u32) -> &[u8] {
        &self.records[row as usize * record_bytes(self.dim)..][..record_bytes(self.dim)]
    }

    /// Returns the centre with this `number`, or `None` if the number is out of range and so stands for all ones.
    #[inline(always)]
    fn center(&self, number: u32) -> Option<&[f32]> {
        self.centers.get((number as usize).checked_mul(self.dim)?..)?.get(..self.dim)
    }

    /// Returns the last of the centres, or `None` if none is stored.
    pub fn newest_center(&self) -> Option<&[f32]> {
        self.centers.rchunks_exact(self.dim).next()
    }

    /// Decodes a row's values into `out`.
    #[inline]
    pub fn widen(&self, row: u32, out: &mut [f32]) {
        self.widen_from(row, 0, out);
    }

    /// Decodes a row's values from the column `start` on, which must be a multiple of 32, into `out`.
    pub(crate) fn widen_from(&self, row: u32, start: usize, out: &mut [f32]) {
        let record = Record::new(self.record(row), self.dim, self.center(center_number(self.record(row))), start);
        dispatch!(self.isa, |simd| widen(simd, record, out));
    }

    /// Computes `what`, a squared distance or a dot product, between `query` and each of the listed `rows`, without
    /// decoding them first. Each row is multiplied by its entry in `scales`, if there are any. The results are bit for
    /// bit those that the decoded values would give.
    pub(crate) fn measure(&self, what: Measure, query: &[f32], scales: Option<&[f64]>, rows: &[u32], out: &mut [f32]) {
        measure_listed(self.isa, what, query, (self, scales), rows, out);
    }

    /// Copies `count` rows from any number of sets of compact rows into a new set, which keeps only the centres that
    /// those rows use. `source_of(at)` gives the set and the row number that row `at` comes from. `like` is any set of
    /// the same dimension, and `spill` provides the memory.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn pick<'a>(
        like: &Self,
        count: usize,
        source_of: impl Fn(usize) -> (&'a Self, u32) + Sync,
        spill: Spill<'_>,
    ) -> Result<Self, OutOfMemory> {
        let stride = record_bytes(like.dim);
        let mut records = spill.zeroed::<u8>(count.saturating_mul(stride))?;
        let slots = records.as_mut()?.par_chunks_mut(stride).enumerate().with_min_len(1024);
        slots.for_each(|(at, record)| record.copy_from_slice(source_of(at).0.record(source_of(at).1)));

        // Equal centres are merged. `numbers` maps a centre's bytes to its new number, and `last` has the address and
        // the new number of the centre that was last looked up.
        let (mut centers, mut numbers, mut last) = (Buffer::default(), HashMap::new(), (std::ptr::null(), ONES));
        for (at, record) in records.as_mut()?.chunks_exact_mut(stride).enumerate() {
            let center = source_of(at).0.center(center_number(record));
            // A lookup hashes the whole centre, so it is skipped in the usual case of a row that has the same centre as
            // the row before.
            if let Some(center) = center.filter(|center| center.as_ptr() != last.0) {
                let known = numbers.len() as u32;
                last = (center.as_ptr(), *numbers.entry(bytemuck::cast_slice::<_, u8>(center)).or_insert(known));
                centers.extend(if last.1 == known { center } else { &[] })?;
            }
            record[stride - size_of::<u32>()..].copy_from_slice(&center.map_or(ONES, |_| last.1).to_le_bytes());
        }
        Ok(Self { records, centers, len: count, ..*like })
    }
}

#[cfg(test)]
mod tests {
    use rnnd_support::random;

    use super::*;
    use rnnd_distance::internal::sums::floats::measure_matrix;

    /// Decodes a record value by value, straight from the table in the module's documentation.
    fn plainly_decoded(record: &[u8], center: &[f32]) -> Vec<f32> {
        let (dim, word) = (center.len(), |at: usize| [record[at], record[at + 1], record[at + 2], record[at + 3]]);
        let has_center = u32::from_le_bytes(word(record.len() - 4)) == 0;
        let value = |at: usize| {
            let step = f32::from_le_bytes([0, 0, record[dim + at / 32 * 2], record[dim + at / 32 * 2 + 1]]);
            let center = if has_center { center[at] } else { 1.0 };
            f32::from_le_bytes(word(record.len() - 8)) * center + step * f32::from(record[at] as i8)
        };
        (0..dim).map(value).collect()
    }

    #[test]
    fn a_record_holds_its_row_to_half_a_step_on_every_instruction_set() {
        for (dim, scale) in [5, 32, 33, 100].into_iter().flat_map(|dim| [1e-20, 1.0, 1e15].map(|scale| (dim, scale))) {
            let center = Vec::from_iter((0..dim).map(|at| 50.0 * random::normal(1, at)));
            let values = Vec::from_iter((0..dim).map(|at| scale * (center[at as usize] + random::normal(2, at))));
            let records = Isa::with_variants().into_iter().map(|isa| {
                let (mut record, mut stored) = (vec![0; record_bytes(values.len())], values.clone());
                CompactEncoder::new(isa, Some(&center)).encode(&values, &mut record, &mut stored);
                assert_eq!(stored, plainly_decoded(&record, &center));
                assert!(stored.iter().zip(&values).all(|(stored, value)| (stored - value).abs() < scale * 4.0 / 250.0));
                record
            });
            assert!(Vec::from_iter(records).windows(2).all(|pair| pair[0] == pair[1]));
        }
    }

    #[test]
    fn records_measure_as_their_values_do() {
        for (isa, dim) in
            Isa::with_variants().into_iter().flat_map(|isa| [3, 16, 31, 32, 48, 70, 96].map(|dim| (isa, dim)))
        {
            let [query, center, values] =
                [1, 2, 3].map(|seed| Vec::from_iter((0..dim).map(|at| random::normal(seed, at))));
            let whole = Vec::from_iter(values.iter().map(|value| value.round()));
            for (values, center) in [(&values, None), (&values, Some(&center[..])), (&whole, None)] {
                let (mut record, mut stored) = (vec![0; record_bytes(values.len())], values.clone());
                CompactEncoder::new(isa, center).encode(values, &mut record, &mut stored);
                let centers = Buffer::copied(center.unwrap_or_default()).unwrap();
                let rows = CompactRows::new(isa, values.len(), Buffer::sharing(record), centers).unwrap();
                for (what, scales) in
                    [(Measure::SquaredL2, None), (Measure::SquaredL2, Some(&[0.3][..])), (Measure::Dot, None)]
                {
                    let (mut ours, mut plain) = ([0.0], [1.0]);
                    rows.measure(what, &query, scales, &[0], &mut ours);
                    let matrix = rnnd_distance::Matrix::new(&stored, stored.len()).unwrap();
                    measure_matrix(isa, what, &query, (matrix, scales), &[0], &mut plain);
                    assert_eq!(ours, plain, "{isa:?} {dim} {what:?}");
                }
            }
        }
    }

    #[test]
    fn zeros_and_whole_numbers_within_a_bytes_range_are_exact() {
        let encoder = CompactEncoder::new(Isa::current().unwrap(), Some(&[0.3; 4]));
        for values in [[0.0; 4], [0.0, 255.0, 7.0, 1.0], [-128.0, 127.0, 0.0, 5.0], [1e6, 1e6 + 255.0, 1e6 + 1.0, 1e6]]
        {
            let mut stored = [9.0; 4];
            encoder.encode(&values, &mut vec![0; record_bytes(4)], &mut stored);
            assert_eq!(stored, values);
        }
    }
}
