//! Writing a table a line at a time, for results that need not fit in memory.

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

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellKind {
    /// Whole numbers under 2⁶³, which every reader takes as its usual integer.
    Number,
    /// Whole numbers of which some need all 64 bits.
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
    /// Starts a table of these `columns`. If it is `for_terminal`, control characters are escaped in CSV too.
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

    /// Writes one line, which has a cell of the right kind for each column.
    pub fn write(&mut self, cells: &[Cell<'_>]) -> io::Result<()> {
        match &mut self.sink {
            Sink::Csv(out) => {
                for (at, &cell) in cells.iter().enumerate() {
                    out.write_all(if at > 0 { b"," } else { b"" })?;
                    match cell {
                        Cell::Missing => {}
                        Cell::Number(number) => write!(out, "{number}")?,
                        Cell::Distance(distance) => write!(out, "{distance:?}")?,
                        // Texts are keys that the reader will join on, so they are only quoted and never changed.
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

    /// Ends the table. Without this call, it may lack its last lines.
    pub fn finish(self) -> io::Result<()> {
        match self.sink {
            Sink::Csv(mut out) | Sink::JsonLines(mut out) => out.flush(),
            #[cfg(feature = "parquet")]
            Sink::Parquet(sink) => sink.finish(),
        }
    }
}
