//! Writes a table as CSV, JSON Lines or Parquet one row at a time, so that the whole table never has to be in memory.
//!
//! The command line uses [`RecordWriter`] for the output of the commands that compare whole sets of vectors, such as a
//! list of all near pairs. A row of the table is called a line here, to tell it from a row of vectors.

#![allow(missing_docs, reason = "it is hidden from the crate's users")]

#[cfg(feature = "parquet")]
mod parquet;

use std::io::{self, BufWriter, Write};
use std::str::FromStr;

use crate::error::named;
use crate::results::escaped;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    Csv,
    JsonLines,
    #[cfg(feature = "parquet")]
    Parquet,
}

impl FromStr for RecordFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        const NAMES: &[(&str, RecordFormat)] = &[
            ("csv", RecordFormat::Csv),
            ("jsonl", RecordFormat::JsonLines),
            ("ndjson", RecordFormat::JsonLines),
            #[cfg(feature = "parquet")]
            ("parquet", RecordFormat::Parquet),
        ];
        named("output format", name, NAMES)
    }
}

/// The type of a column's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellKind {
    /// The values are whole numbers under 2⁶³, so Parquet stores them as the signed `int64` that every reader supports.
    Number,
    /// Some of the values need all 64 bits, so Parquet stores them as unsigned.
    LargeNumber,
    Text,
    Distance,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Cell<'a> {
    Missing,
    Number(u64),
    Text(&'a str),
    Distance(f32),
}

/// The destination of the lines, in one of the formats.
enum Sink<W: Write + Send> {
    Csv(BufWriter<W>),
    JsonLines(BufWriter<W>),
    #[cfg(feature = "parquet")]
    Parquet(Box<parquet::ParquetSink<W>>),
}

pub struct RecordWriter<W: Write + Send> {
    names: Vec<&'static str>,
    sink: Sink<W>,
    for_terminal: bool,
}

impl<W: Write + Send> RecordWriter<W> {
    /// Starts a table with `columns`, each a name and a type, and writes its header if the format has one. If
    /// `for_terminal` is set, control characters are escaped in CSV, as they always are in JSON Lines.
    pub fn new(
        out: W,
        format: RecordFormat,
        columns: &[(&'static str, CellKind)],
        for_terminal: bool,
    ) -> io::Result<Self> {
        let (names, buffered) =
            (Vec::from_iter(columns.iter().map(|column| column.0)), |out| BufWriter::with_capacity(1 << 16, out));
        let mut sink = match format {
            RecordFormat::Csv => Sink::Csv(buffered(out)),
            RecordFormat::JsonLines => Sink::JsonLines(buffered(out)),
            #[cfg(feature = "parquet")]
            RecordFormat::Parquet => Sink::Parquet(Box::new(parquet::ParquetSink::new(out, columns)?)),
        };
        if let Sink::Csv(out) = &mut sink {
            writeln!(out, "{}", names.join(","))?;
        }
        Ok(Self { names, sink, for_terminal })
    }

    /// Writes one line. `cells` must have one cell per column, which is either missing or of that column's type.
    pub fn write(&mut self, cells: &[Cell<'_>]) -> io::Result<()> {
        match &mut self.sink {
            Sink::Csv(out) => {
                for (at, &cell) in cells.iter().enumerate() {
                    out.write_all(if at > 0 { b"," } else { b"" })?;
                    match cell {
                        Cell::Missing => {}
                        Cell::Number(number) => write!(out, "{number}")?,
                        Cell::Distance(distance) => write!(out, "{distance:?}")?,
                        // A text cell is a vector's key or label, and the user may join other tables on it, so it must
                        // stay exact. Unlike the CSV of search results, this one therefore puts no apostrophe in front
                        // of a text that starts like a spreadsheet formula.
                        Cell::Text(text) => {
                            let text = if self.for_terminal { escaped(text) } else { text.into() };
                            write!(out, "\"{}\"", text.replace('"', "\"\""))?;
                        }
                    }
                }
                writeln!(out)
            }
            Sink::JsonLines(out) => {
                for (at, (name, &cell)) in self.names.iter().zip(cells).enumerate() {
                    write!(out, "{}\"{name}\":", if at > 0 { ',' } else { '{' })?;
                    match cell {
                        Cell::Missing => write!(out, "null"),
                        Cell::Number(number) => write!(out, "{number}"),
                        Cell::Distance(distance) => write!(out, "{distance:?}"),
                        Cell::Text(text) => write!(out, "{}", escaped(&serde_json::json!(text).to_string())),
                    }?;
                }
                writeln!(out, "}}")
            }
            #[cfg(feature = "parquet")]
            Sink::Parquet(sink) => sink.write(cells),
        }
    }

    /// Flushes the buffered lines and ends the table. Without this call the output may be incomplete.
    pub fn finish(self) -> io::Result<()> {
        match self.sink {
            Sink::Csv(mut out) | Sink::JsonLines(mut out) => out.flush(),
            #[cfg(feature = "parquet")]
            Sink::Parquet(sink) => sink.finish(),
        }
    }
}
