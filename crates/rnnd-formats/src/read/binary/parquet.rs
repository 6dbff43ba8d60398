//! Parquet with a list column.

use std::fs::File;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{AsBytes, DataType};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use crate::error::refuse;
use crate::read::number::Number;
use crate::read::sink::{Keys, Sink};
use crate::read::{Input, Reader};
use crate::{Error, Result};

/// Rows decoded at a time.
const BATCH: usize = 256;

pub(super) fn read(reader: &Reader, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let file = SerializedFileReader::new(File::open(input.path)?).map_err(Error::new)?;
    let columns = file.metadata().file_metadata().schema_descr().columns();
    let select = |wanted: fn(&ColumnDescriptor) -> bool| -> (Vec<usize>, Vec<String>) {
        (0..columns.len()).filter(|&at| wanted(&columns[at])).map(|at| (at, name(&columns[at]))).unzip()
    };
    let (lists, names) = select(|column| column.max_rep_level() == 1 && number(column).is_some());
    let vectors = lists[reader.choose_vectors("list column", &names, sink.role, &mut sink.notes)?];
    let (singles, names) = select(|column| {
        column.max_rep_level() == 0 && (is_text(column) || number(column).is_some_and(|number| !number.is_float()))
    });
    let texts: Vec<bool> = singles.iter().map(|&at| is_text(&columns[at])).collect();
    let keys = reader.choose_keys(&names, &texts, &mut sink.notes)?.map(|(at, keys)| (singles[at], keys));

    let first_of_file = sink.len();
    for group in 0..file.num_row_groups() {
        let (group, before) = (file.get_row_group(group).map_err(Error::new)?, sink.len());
        let lists = Lists { column: &columns[vectors], first_of_file };
        match group.get_column_reader(vectors).map_err(Error::new)? {
            ColumnReader::FloatColumnReader(values) => lists.read(values, sink)?,
            ColumnReader::DoubleColumnReader(values) => lists.read(values, sink)?,
            ColumnReader::Int32ColumnReader(values) => lists.read(values, sink)?,
            ColumnReader::Int64ColumnReader(values) => lists.read(values, sink)?,
            ColumnReader::FixedLenByteArrayColumnReader(values) => lists.read(values, sink)?,
            _ => refuse!("its list column does not hold numbers"),
        }
        if let Some((at, kind)) = keys {
            let found = read_keys(group.get_column_reader(at).map_err(Error::new)?, &columns[at], sink.len() - before)?;
            if let Some(at) = found.iter().position(Option::is_none).filter(|_| kind == Keys::Ids) {
                refuse!("row {} has no id", before - first_of_file + at);
            }
            sink.add_keys(kind, found.into_iter().map(Option::unwrap_or_default).collect());
        }
    }
    Ok(())
}

/// A column's name, without the levels that Parquet adds inside a list.
fn name(column: &ColumnDescriptor) -> String {
    let parts = column.path().parts();
    parts[..if column.max_rep_level() > 0 { parts.len().saturating_sub(2).max(1) } else { parts.len() }].join(".")
}

fn is_text(column: &ColumnDescriptor) -> bool {
    column.converted_type() == ConvertedType::UTF8
}

fn number(column: &ColumnDescriptor) -> Option<Number> {
    use ConvertedType::{INT_8, INT_16, INT_32, INT_64, NONE, UINT_8, UINT_16, UINT_32, UINT_64};
    Some(match (column.physical_type(), column.converted_type()) {
        (Type::FLOAT, _) => Number::F32,
        (Type::DOUBLE, _) => Number::F64,
        (Type::INT32, INT_8) => Number::I8,
        (Type::INT32, UINT_8) => Number::U8,
        (Type::INT32, NONE | INT_16 | UINT_16 | INT_32) => Number::I32,
        (Type::INT32, UINT_32) => Number::U32,
        (Type::INT64, NONE | INT_64) => Number::I64,
        (Type::INT64, UINT_64) => Number::U64,
        _ if column.logical_type_ref() == Some(&LogicalType::Float16) => Number::F16,
        _ => return None,
    })
}

struct Lists<'a> {
    column: &'a ColumnDescriptor,
    /// The rows in the sink before this file.
    first_of_file: usize,
}

impl Lists<'_> {
    fn read<T: DataType>(&self, mut column: ColumnReaderImpl<T>, sink: &mut Sink) -> Result<()> {
        let number = number(self.column).expect("only columns of numbers are chosen");
        let (mut defined, mut repeats, mut values, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        loop {
            defined.clear();
            repeats.clear();
            values.clear();
            column
                .read_records(BATCH.min(sink.wanted()), Some(&mut defined), Some(&mut repeats), &mut values)
                .map_err(Error::new)?;
            if repeats.is_empty() {
                return Ok(());
            }
            let mut start = 0;
            // A repetition level of zero starts a row.
            for dim in repeats.chunk_by(|_, &next| next != 0).map(<[i16]>::len) {
                let row = sink.len() - self.first_of_file;
                if defined[start..][..dim].iter().any(|&level| level < self.column.max_def_level()) {
                    refuse!("row {row} has a missing or empty vector, or a null in it");
                }
                if row > 0
                    && dim * number.kept_as().size() != sink.row_bytes()
                    && sink.role != crate::read::Role::Neighbors
                {
                    refuse!("row {row} has {dim} values, but row 0 has {}", sink.row_bytes() / number.kept_as().size());
                }
                let kept = sink.expect(dim as u64, number)?;
                bytes.clear();
                // Bytes are stored as 32-bit numbers, whose low byte comes first.
                values[start..][..dim]
                    .iter()
                    .for_each(|value| bytes.extend_from_slice(&value.as_bytes()[..number.size()]));
                number
                    .little()
                    .convert(&bytes, kept, sink.rows(1)?)
                    .map_err(|error| error.at(format_args!("row {row}")))?;
                start += dim;
            }
        }
    }
}

/// The first `count` values of a column of text or whole numbers.
fn read_keys(reader: ColumnReader, column: &ColumnDescriptor, count: usize) -> Result<Vec<Option<String>>> {
    fn read<T: DataType>(
        mut reader: ColumnReaderImpl<T>,
        top: i16,
        count: usize,
        text: impl Fn(&T::T) -> String,
    ) -> Result<Vec<Option<String>>> {
        let (mut defined, mut values) = (Vec::new(), Vec::new());
        if reader.read_records(count, Some(&mut defined), None, &mut values).map_err(Error::new)?.0 != count {
            refuse!("its columns differ in length");
        }
        let mut values = values.iter().map(text);
        Ok((0..count)
            .map(|row| if defined.get(row).is_none_or(|&level| level == top) { values.next() } else { None })
            .collect())
    }
    let (top, unsigned) = (column.max_def_level(), matches!(number(column), Some(Number::U32 | Number::U64)));
    match reader {
        ColumnReader::Int32ColumnReader(ids) if unsigned => read(ids, top, count, |id| id.cast_unsigned().to_string()),
        ColumnReader::Int64ColumnReader(ids) if unsigned => read(ids, top, count, |id| id.cast_unsigned().to_string()),
        ColumnReader::Int32ColumnReader(ids) => read(ids, top, count, i32::to_string),
        ColumnReader::Int64ColumnReader(ids) => read(ids, top, count, i64::to_string),
        ColumnReader::ByteArrayColumnReader(texts) => {
            read(texts, top, count, |text| String::from_utf8_lossy(text.data()).into())
        }
        _ => refuse!("its id column holds neither text nor whole numbers"),
    }
}
