//! Reads a matrix that is stored uncompressed in a file, on several threads and directly into the buffer of rows.
//!
//! The parsers of npy, fvecs, fbin, safetensors and HDF5 read their own headers, and describe the matrix as an
//! [`Array`]. Its rows go to the sink, which collects the rows of all files. A record is the bytes of one row as the
//! file stores it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use rayon::prelude::*;
use rnnd_support::Threads;

use crate::error::refuse;
use crate::read::conversion::Conversion;
use crate::read::input::Input;
use crate::read::number::Encoded;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Each parallel task fills about this many bytes of output. That is one huge page of memory, so that tasks seldom wait
/// for each other's page faults.
const TASK_BYTES: usize = 2 << 20;
/// Values that need converting are read this many bytes at a time, so that they stay in the CPU's cache.
const PIECE_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    /// The rows lie back to back.
    Rows,
    /// Each row is preceded by its dimension as a 32-bit number, as in fvecs.
    PrefixedRows,
    /// The matrix is stored column by column, as in NumPy's Fortran order.
    Columns,
}

pub(super) struct Array {
    /// The offset in the file at which the matrix starts.
    pub start: u64,
    /// The number of rows that the header claims or, if the format states none, that the file's size implies. The file
    /// may hold fewer whole rows.
    pub rows: u64,
    pub dim: u64,
    pub encoded: Encoded,
    pub layout: Layout,
}

/// Interprets the `shape` of a tensor as `(rows, dimension)`. A tensor with one axis is a single row. After the first
/// axis, axes of length one are ignored, and at most one other may remain.
pub(super) fn matrix_shape(shape: &[u64]) -> Result<(u64, u64)> {
    let long: Vec<u64> = shape.iter().skip(1).copied().filter(|&axis| axis != 1).collect();
    match (shape, &long[..]) {
        (&[dim], _) => Ok((1, dim)),
        (&[rows, ..], []) => Ok((rows, 1)),
        (&[rows, ..], &[dim]) => Ok((rows, dim)),
        _ => refuse!("its shape is {shape:?}, and vectors need a shape of [rows, dimension]"),
    }
}

impl Array {
    fn prefix(&self) -> usize {
        if self.layout == Layout::PrefixedRows { 4 } else { 0 }
    }

    fn record_bytes(&self) -> usize {
        self.prefix() + self.dim as usize * self.encoded.number.size()
    }

    pub fn read(&self, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
        let conversion = sink.expect(self.dim, self.encoded.number)?;
        let (present, count) =
            (input.size.saturating_sub(self.start) / self.record_bytes() as u64, self.rows.min(sink.wanted() as u64));
        if self.layout == Layout::Columns && present < self.rows {
            refuse!("it is cut off: its header claims {} rows", self.rows);
        }
        if present < count {
            let claim = if self.layout == Layout::Rows {
                format!("its header claims {} rows, but ", self.rows)
            } else {
                String::new()
            };
            refuse!(
                "it is cut off in row {present}: {claim}it holds {present} whole rows; to use those, pass --limit {present}"
            );
        }
        let row_bytes = sink.row_bytes();
        let task_rows = TASK_BYTES.div_ceil(row_bytes);
        sink.fill(count as usize, |first, chunk| {
            let tasks = chunk.par_chunks_mut(task_rows * row_bytes).enumerate();
            let outcomes =
                tasks.map(|(task, out)| self.fill(File::open(input.path)?, first + task * task_rows, &conversion, out));
            Threads::default().run(|| outcomes.find_map_first(Result::err)).map_err(Error::new)?.0.map_or(Ok(()), Err)
        })
    }

    /// Fills `out` with converted rows, starting from row number `first` of the file.
    fn fill(&self, mut file: File, first: usize, conversion: &Conversion, out: &mut [u8]) -> Result<()> {
        conversion.check_cancelled()?;
        let (record_bytes, row_bytes) = (self.record_bytes(), self.dim as usize * conversion.kept.size());
        if self.layout == Layout::Columns {
            return self.convert(&self.transposed(file, first, out.len() / row_bytes)?, first, conversion, out);
        }
        file.seek(SeekFrom::Start(self.start + first as u64 * record_bytes as u64))?;
        if self.layout == Layout::Rows && conversion.copies(self.encoded) {
            return Ok(file.read_exact(out)?);
        }
        let piece_rows = PIECE_BYTES.div_ceil(record_bytes);
        let mut records = vec![0; piece_rows * record_bytes];
        for (piece, out) in out.chunks_mut(piece_rows * row_bytes).enumerate() {
            let records = &mut records[..out.len() / row_bytes * record_bytes];
            file.read_exact(records)?;
            self.convert(records, first + piece * piece_rows, conversion, out)?;
        }
        Ok(())
    }

    fn convert(&self, records: &[u8], first: usize, conversion: &Conversion, out: &mut [u8]) -> Result<()> {
        let pairs = records
            .chunks_exact(self.record_bytes())
            .zip(out.chunks_exact_mut(self.dim as usize * conversion.kept.size()));
        for (row, (record, out)) in (first..).zip(pairs) {
            let (prefix, values) = record.split_at(self.prefix());
            if let Some(dim) =
                prefix.first_chunk().map(|&dim| i32::from_le_bytes(dim)).filter(|&dim| dim as u64 != self.dim)
            {
                refuse!("row {row} has dimension {dim}, but row 0 has {}", self.dim);
            }
            conversion.row(self.encoded, values, out).map_err(|error: Error| error.at(format_args!("row {row}")))?;
        }
        Ok(())
    }

    /// Reads `count` rows, starting from row `first`, of a matrix that is stored by columns, and returns them row by
    /// row.
    fn transposed(&self, mut file: File, first: usize, count: usize) -> Result<Vec<u8>> {
        let size = self.encoded.number.size();
        let (mut records, mut values) = (vec![0; count * self.record_bytes()], vec![0; count * size]);
        for column in 0..self.dim {
            file.seek(SeekFrom::Start(self.start + (column * self.rows + first as u64) * size as u64))?;
            file.read_exact(&mut values)?;
            for (record, value) in records.chunks_exact_mut(self.record_bytes()).zip(values.chunks_exact(size)) {
                record[column as usize * size..][..size].copy_from_slice(value);
            }
        }
        Ok(records)
    }
}
