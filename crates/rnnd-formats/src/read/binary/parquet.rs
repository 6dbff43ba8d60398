//! Parquet.

use std::fs::File;

use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use rnnd::limits::MAX_DIM;

use super::batches::Batches;
use crate::error::refuse;
use crate::read::input::Input;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Rows decoded at a time.
const BATCH: usize = 256;
/// The most that a column of one row group may unpack to, beyond what the limit on compression allows.
const LARGEST_CHUNK: u64 = 1 << 30;

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let open = || ParquetRecordBatchReaderBuilder::try_new(File::open(input.path)?).map_err(Error::new);
    let file = open()?;
    for group in file.metadata().row_groups() {
        for column in group.columns() {
            let unpacked = column.uncompressed_size().unsigned_abs().saturating_sub(LARGEST_CHUNK);
            crate::read::input::check_expansion(input.size, unpacked)?;
            if column.num_values() / group.num_rows().max(1) > MAX_DIM as i64 && options.column.is_none() {
                refuse!(
                    "the lists of {} have more than {MAX_DIM} values, which is the largest dimension; choose with --column",
                    column.column_path()
                );
            }
        }
    }
    let Some(first) = file.with_batch_size(Batches::SAMPLE).build().map_err(Error::new)?.next() else {
        return sink.found_no_rows();
    };
    let mut batches = Batches::choose(options, &first.map_err(Error::new)?, sink)?;
    let file = open()?;
    let mask = ProjectionMask::roots(file.parquet_schema(), batches.project());
    let mut all = file.with_projection(mask).with_batch_size(BATCH).build().map_err(Error::new)?;
    while sink.wanted() > 0
        && let Some(batch) = all.next()
    {
        batches.read(&batch.map_err(Error::new)?, sink)?;
    }
    Ok(())
}
