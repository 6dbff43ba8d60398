//! Reads Parquet, by decoding the needed columns of each row group and passing them in batches to the module `table`,
//! which takes the vectors and their keys (unique row ids) from them.
//!
//! A leaf is a column, or an innermost field of a struct column. This module uses the `parquet` crate's low-level
//! column readers, because the crate's Arrow interface takes much longer to compile.

mod column;
mod halves;
mod schema;

use std::fs::File;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use rnnd::limits::MAX_DIM;

use self::column::Column;
use self::schema::{Form, Stored};
use super::cells::{Batch, Cell, Kind};
use super::table::{Schema, Table};
use super::{arrow, pandas};
use crate::error::refuse;
use crate::read::input::{Input, check_expansion};
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// About this many values are decoded at a time, so that they stay in the CPU's cache.
const BATCH_VALUES: usize = 1 << 16;
/// A batch has at least this many rows, however many values they have, unless the row group ends sooner.
const LEAST_ROWS: usize = 16;
/// One column of one row group may decompress to this many bytes more than `check_expansion`, the guard against
/// decompression bombs, allows for the size of the whole file.
const LARGEST_CHUNK: u64 = 1 << 30;

/// A reader of some leaves of one row group, which holds one batch of their rows at a time.
struct Columns {
    /// One entry for each leaf, which is `None` if the leaf is not being read.
    columns: Vec<Option<Column>>,
    /// The number of rows in the current batch.
    rows: usize,
    rows_left: usize,
    values_per_row: usize,
}

impl Columns {
    fn open(group: &dyn RowGroupReader, stored: &[Stored], leaves: &[usize], input: &Input<'_>) -> Result<Self> {
        let rows_left = usize::try_from(group.metadata().num_rows()).map_err(Error::new)?;
        let (mut columns, mut values_per_row) = (Vec::from_iter(stored.iter().map(|_| None)), 0);
        for &leaf in leaves {
            let chunk = group.metadata().column(stored[leaf].column);
            check_expansion(input.size, chunk.uncompressed_size().unsigned_abs().saturating_sub(LARGEST_CHUNK))?;
            let values = chunk.num_values().unsigned_abs() / rows_left.max(1) as u64;
            if values > MAX_DIM as u64 {
                refuse!(
                    "the lists of {} have more than {MAX_DIM} values, which is the largest dimension",
                    chunk.column_path()
                );
            }
            values_per_row += values as usize;
            let (Stored { column, form }, about) = (stored[leaf], chunk.column_descr());
            let reader = match form == Form::Number(Number::F16) && chunk.encodings().all(halves::can_widen) {
                true => group.get_column_page_reader(column).and_then(|pages| halves::reader(pages, about)),
                false => group.get_column_reader(column),
            };
            columns[leaf] = Some(Column::new(reader.map_err(Error::new)?, form, about));
        }
        Ok(Self { columns, rows: 0, rows_left, values_per_row })
    }

    /// Decodes the next batch, of at most `rows` rows. Returns false if the row group has no rows left.
    fn advance(&mut self, rows: usize) -> Result<bool> {
        self.rows = rows.min(self.rows_left);
        self.rows_left -= self.rows;
        self.columns.iter_mut().flatten().try_for_each(|column| column.advance(self.rows))?;
        Ok(self.rows > 0)
    }
}

impl Batch for Columns {
    fn len(&self) -> usize {
        self.rows
    }

    fn cell(&self, leaf: usize, row: usize) -> Cell<'_> {
        self.columns[leaf].as_ref().map_or(Cell::Missing, |column| column.cell(row))
    }
}

pub(in crate::read::binary) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let file = SerializedFileReader::new(File::open(input.path)?).map_err(Error::new)?;
    let (metadata, groups) = (file.metadata().file_metadata(), file.metadata().row_groups());
    let (mut leaves, stored): (Vec<_>, Vec<_>) = schema::leaves(metadata.schema_descr()).into_iter().unzip();
    let about = |key: &str| metadata.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref();
    // Parquet has no tensor type, so Arrow's writers record tensors' shapes in an Arrow schema in the file's metadata.
    let arrow_leaves =
        about("ARROW:schema").and_then(|text| arrow::leaves_of_schema(&STANDARD.decode(text).ok()?).ok());
    for tensors in arrow_leaves.into_iter().flatten().filter(|leaf| !leaf.tensor_shape.is_empty()) {
        if let Some(leaf) = leaves.iter_mut().find(|leaf| leaf.name == tensors.name) {
            leaf.tensor_shape = tensors.tensor_shape;
        }
    }
    let open = |group, leaves: &[usize]| {
        Columns::open(&*file.get_row_group(group).map_err(Error::new)?, &stored, leaves, input)
    };
    let Some(first) = groups.iter().position(|group| group.num_rows() > 0) else { return sink.found_no_rows() };

    let mut sample = open(
        first,
        &Vec::from_iter((0..leaves.len()).filter(|&at| matches!(leaves[at].kind, Kind::Text | Kind::Bytes))),
    )?;
    sample.advance(Table::SAMPLE)?;
    let rows = groups.iter().map(|group| group.num_rows().unsigned_abs()).fold(0, u64::saturating_add);
    let schema = Schema { leaves: &leaves, rows, pandas: about(pandas::METADATA) };
    let mut table = Table::choose(options, &schema, &sample, sink)?;
    drop(sample);

    for group in first..groups.len() {
        if sink.wanted() == 0 {
            break;
        }
        let mut columns = open(group, &table.needed())?;
        let step = (BATCH_VALUES / columns.values_per_row.max(1)).clamp(LEAST_ROWS, BATCH_VALUES / LEAST_ROWS);
        while sink.wanted() > 0 && columns.advance(step)? {
            table.read(&columns, sink)?;
        }
    }
    Ok(())
}
