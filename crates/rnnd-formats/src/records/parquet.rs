//! Records as a Parquet file, a row group at a time.

use std::io::{self, Write};
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::ByteArray;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{Cell, CellKind};

/// The lines in a row group, which is held in memory until it is written.
const GROUP_LINES: usize = 1 << 17;

/// The cells of one column that wait to be written. Only the list of its own kind has values.
#[derive(Default)]
struct Column {
    /// For each line, 1 if it has a value and 0 if that is missing.
    definition_levels: Vec<i16>,
    numbers: Vec<i64>,
    texts: Vec<ByteArray>,
    distances: Vec<f32>,
}

pub(super) struct ParquetSink<W: Write + Send> {
    file: SerializedFileWriter<W>,
    columns: Vec<Column>,
    lines: usize,
}

impl<W: Write + Send> ParquetSink<W> {
    pub fn new(out: W, columns: &[(&str, CellKind)]) -> io::Result<Self> {
        let field = |(name, kind): &(&str, CellKind)| match kind {
            CellKind::Number => format!("optional int64 {name};"),
            CellKind::LargeNumber => format!("optional int64 {name} (INTEGER(64,false));"),
            CellKind::Text => format!("optional binary {name} (STRING);"),
            CellKind::Distance => format!("optional float {name};"),
        };
        let schema =
            parse_message_type(&format!("message schema {{ {} }}", String::from_iter(columns.iter().map(field))))?;
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let file = SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties))?;
        Ok(Self { file, columns: columns.iter().map(|_| Column::default()).collect(), lines: 0 })
    }

    pub fn write(&mut self, cells: &[Cell<'_>]) -> io::Result<()> {
        for (column, &cell) in self.columns.iter_mut().zip(cells) {
            column.definition_levels.push((cell != Cell::Missing).into());
            match cell {
                Cell::Missing => {}
                Cell::Number(number) => column.numbers.push(number.cast_signed()),
                Cell::Text(text) => column.texts.push(text.into()),
                Cell::Distance(distance) => column.distances.push(distance),
            }
        }
        self.lines += 1;
        if self.lines == GROUP_LINES { self.write_group() } else { Ok(()) }
    }

    fn write_group(&mut self) -> io::Result<()> {
        let mut group = self.file.next_row_group()?;
        for Column { definition_levels, numbers, texts, distances } in self.columns.iter_mut().map(std::mem::take) {
            let (Some(mut writer), levels) = (group.next_column()?, Some(&definition_levels[..])) else { break };
            match writer.untyped() {
                ColumnWriter::Int64ColumnWriter(writer) => writer.write_batch(&numbers, levels, None),
                ColumnWriter::ByteArrayColumnWriter(writer) => writer.write_batch(&texts, levels, None),
                ColumnWriter::FloatColumnWriter(writer) => writer.write_batch(&distances, levels, None),
                _ => unreachable!("the schema has no other type"),
            }?;
            writer.close()?;
        }
        self.lines = 0;
        Ok(group.close().map(drop)?)
    }

    pub fn finish(mut self) -> io::Result<()> {
        if self.lines > 0 {
            self.write_group()?;
        }
        self.file.into_inner()?.flush()
    }
}
