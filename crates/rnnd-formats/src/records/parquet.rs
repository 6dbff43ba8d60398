//! The Parquet output of `RecordWriter`. Parquet stores columns, so the lines (table rows) are buffered by column and
//! written a row group at a time.

use std::io::{self, Write};
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::ByteArray;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{Cell, CellKind};

/// A row group has at most this many lines. The limit bounds memory, since a group is buffered until it is written.
const GROUP_LINES: usize = 1 << 17;

/// The buffered cells of one column. Of `numbers`, `texts` and `distances`, only the one for the column's type is used.
#[derive(Default)]
struct Column {
    /// Parquet's definition level for each line, which is 1 if the line has a value in this column and 0 if it has
    /// none.
    definition_levels: Vec<i16>,
    numbers: Vec<i64>,
    texts: Vec<ByteArray>,
    distances: Vec<f32>,
}

pub(super) struct ParquetSink<W: Write + Send> {
    file: SerializedFileWriter<W>,
    columns: Vec<Column>,
    /// The number of lines that are buffered.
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
