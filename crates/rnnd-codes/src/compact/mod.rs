//! Rows in about a byte a value.
//!
//! A value is `share × centre + step × byte`. Each [`BLOCK`] of values has a step of its own, so a large value coarsens
//! only that one. The share takes a common offset out of rows of any length. A row keeps its centre for good, so
//! nothing ever has to round it again.
//!
//! | Bytes of a record | Hold |
//! |---|---|
//! | one a value | the signed bytes |
//! | 2 a block | the upper half of its step's `f32` |
//! | 4, 4 | the `f32` share, and the centre's number; one that is out of range stands for a centre of ones |

mod encoder;
mod record;

use std::collections::HashMap;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, Spill};

pub use self::encoder::CompactEncoder;
use self::record::Record;
use rnnd_distance::internal::sums::floats::{Measure, measure_listed, widen};
use rnnd_distance::{Isa, dispatch};

/// With 16, steps take twice the room for a tenth less error on embeddings; with 64, the error is a fifth larger.
const BLOCK: usize = 32;
const TRAILER: usize = size_of::<f32>() + size_of::<u32>();
/// The number of the centre of ones.
const ONES: u32 = u32::MAX;

#[derive(Debug)]
pub struct CompactRows {
    isa: Isa,
    dim: usize,
    len: usize,
    pub records: Buffer<u8>,
    /// From old to new.
    pub centers: Buffer<f32>,
}

/// Bytes in the record of a row of `dim` values.
#[inline(always)]
pub fn record_bytes(dim: usize) -> usize {
    dim + 2 * dim.div_ceil(BLOCK) + TRAILER
}

#[inline(always)]
fn center_number(record: &[u8]) -> u32 {
    record.last_chunk().map_or(ONES, |&bytes| u32::from_le_bytes(bytes))
}

impl CompactRows {
    /// `None` unless the parts are whole.
    pub fn new(isa: Isa, dim: usize, records: Buffer<u8>, centers: Buffer<f32>) -> Option<Self> {
        let is_whole = records.len().is_multiple_of(record_bytes(dim)) && centers.len().is_multiple_of(dim);
        is_whole.then(|| Self { isa, dim, len: records.len() / record_bytes(dim), records, centers })
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn dim(&self) -> usize {
        self.dim
    }

    #[inline(always)]
    pub fn record(&self, row: u32) -> &[u8] {
        &self.records[row as usize * record_bytes(self.dim)..][..record_bytes(self.dim)]
    }

    /// The centre with this number, unless it is that of ones.
    #[inline(always)]
    fn center(&self, number: u32) -> Option<&[f32]> {
        self.centers.get((number as usize).checked_mul(self.dim)?..)?.get(..self.dim)
    }

    pub fn newest_center(&self) -> Option<&[f32]> {
        self.centers.rchunks_exact(self.dim).next()
    }

    /// Writes a row's values.
    #[inline]
    pub fn widen(&self, row: u32, out: &mut [f32]) {
        self.widen_from(row, 0, out);
    }

    /// Fills `out` with a row's values from the column `start` on, which is a multiple of 32.
    pub(crate) fn widen_from(&self, row: u32, start: usize, out: &mut [f32]) {
        let record = Record::new(self.record(row), self.dim, self.center(center_number(self.record(row))), start);
        dispatch!(self.isa, |simd| widen(simd, record, out));
    }

    /// Measures `query` against the listed `rows`, with the result that their decoded values would give, bit for bit.
    pub(crate) fn measure(&self, what: Measure, query: &[f32], scales: Option<&[f64]>, rows: &[u32], out: &mut [f32]) {
        measure_listed(self.isa, what, query, (self, scales), rows, out);
    }

    /// The `count` rows that `place` gives, with only the centres that they use. `like` has their dimension.
    pub fn pick<'a>(
        like: &Self,
        count: usize,
        place: impl Fn(usize) -> (&'a Self, u32) + Sync,
        spill: Spill<'_>,
    ) -> Result<Self, OutOfMemory> {
        let stride = record_bytes(like.dim);
        let mut records = spill.zeroed::<u8>(count.saturating_mul(stride))?;
        let slots = records.as_mut()?.par_chunks_mut(stride).enumerate().with_min_len(1024);
        slots.for_each(|(at, record)| record.copy_from_slice(place(at).0.record(place(at).1)));

        let (mut centers, mut numbers, mut last) = (Buffer::default(), HashMap::new(), (std::ptr::null(), ONES));
        for (at, record) in records.as_mut()?.chunks_exact_mut(stride).enumerate() {
            let center = place(at).0.center(center_number(record));
            // Rows mostly have the centre of the one before, and a lookup hashes all of it.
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

    /// The table at the top, value by value.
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
