//! The flags that say how to read files of vectors, and which metric the vectors are for.
//!
//! [`Reading`] turns its flags into a `rnnd_formats::Reader`. The flags describe a command's *main input*, which is its
//! *rows* (the vectors to index or to search among), or its queries if it reads no rows. Any further input gets only
//! the flags that also apply to it.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use rnnd::{Metric, Rows};
use rnnd_formats::{Format, Reader, Vectors};

use super::{from_one_to, if_given};
use crate::console::{About, Outcome, tell};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Decimal {
    Point,
    Comma,
}

/// Parses the value of `--delimiter`. A quote or a line break cannot separate columns.
fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one ASCII character, tab or space"),
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading vectors (needed only where a file is ambiguous)")]
pub struct Reading {
    /// Read only the first N rows, or with search, eval and tune the first N queries
    #[arg(long, value_name = "N", value_parser = from_one_to(usize::MAX))]
    pub limit: Option<usize>,
    /// The column, field, tensor or data set that holds the vectors; or a range of columns, such as 2-129 or x0-x127
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column or field that holds each row's key (its unique id or name), or "none"; in a text table also a column
    /// number from 1, "first" or "last"
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
    /// The column or field that holds the labels, which rows may share, such as the document that each chunk is from
    #[arg(long, value_name = "NAME")]
    pub label_column: Option<String>,
    /// A file with a key (a unique id or name) for each row: text with one key a line, or an array in npy
    #[arg(long, value_name = "FILE", conflicts_with = "id_column")]
    keys: Option<PathBuf>,
    /// The number of values in a row, for raw rows or a column of bytes
    #[arg(long, value_name = "N", value_parser = from_one_to(rnnd::limits::MAX_DIM))]
    dim: Option<usize>,
    /// The format of the input, named by its usual extension, such as fvecs, npy, csv or f32
    #[arg(long, value_name = "FORMAT")]
    input_format: Option<Format>,
    /// Whether a text table starts with a header line
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    header: Option<bool>,
    /// What separates a text table's columns: one character, "tab" or "space"
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// A text table's decimal mark
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// The encoding of text that is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The metric that the rows will be used under, once [`Reading::for_metric`] has set it. This is not a flag.
    #[arg(skip)]
    metric: OnceLock<Metric>,
}

impl Reading {
    /// Records the metric that later reads are for, which matters because Hamming and Jaccard read rows as packed bits.
    /// Only the first metric counts, and `None` changes nothing.
    pub fn for_metric(&self, metric: impl Into<Option<Metric>>) -> &Self {
        metric.into().into_iter().for_each(|metric| _ = self.metric.set(metric));
        self
    }

    /// Returns a reader with only the settings that apply to every input of a command: how text is written (header,
    /// delimiter, decimal mark and encoding), and whether rows are bits.
    pub fn dialect(&self) -> Reader {
        let reader = Reader::new().bits(self.metric.get().is_some_and(|metric| metric.is_for_bits()));
        let reader = if_given(reader, self.header, Reader::header);
        let reader = if_given(reader, self.delimiter, Reader::delimiter);
        let reader = if_given(reader, self.decimal.map(|mark| mark == Decimal::Comma), Reader::decimal_comma);
        if_given(reader, self.encoding.clone(), Reader::encoding)
    }

    /// Returns a reader for a second set of files with the same format and columns as the main input. It leaves out
    /// `--label-column`, `--limit` and `--keys`, which describe only the main input.
    pub fn reader_of_like_files(&self) -> Reader {
        let reader = if_given(self.dialect(), self.column.clone(), Reader::column);
        let reader = if_given(reader, self.id_column.clone(), Reader::id_column);
        if_given(if_given(reader, self.dim, Reader::dim), self.input_format, Reader::format)
    }

    /// Returns a reader with all of the flags, for the command's main input.
    pub fn reader(&self) -> Reader {
        let reader = if_given(self.reader_of_like_files(), self.label_column.clone(), Reader::label_column);
        if_given(if_given(reader, self.limit, Reader::limit), self.keys.clone(), Reader::keys)
    }

    /// Returns all files that a command reads: `paths`, and the file of `--keys`.
    pub fn inputs<'a>(&'a self, paths: impl IntoIterator<Item = &'a PathBuf>) -> Vec<&'a PathBuf> {
        paths.into_iter().chain(&self.keys).collect()
    }

    /// Reads rows that will be compared only with each other, or with queries that are shifted in the same way. Returns
    /// the rows, and the *origin* that was subtracted from each, which is empty if nothing was.
    ///
    /// Rows with a large common offset lose their differences when they are rounded to `f32`. Under L2 a shift changes
    /// no distance, so such rows are read again with their mean as the origin. A pipe cannot be read again, and stays
    /// unshifted.
    pub fn base_near_origin(&self, paths: &[PathBuf], metric: &MetricFlag) -> Outcome<(Vectors, Vec<f64>)> {
        self.base_near_origin_with(paths, metric, |reader| reader)
    }

    /// Works like [`Self::base_near_origin`], but passes each reader through `adjust` before using it.
    pub fn base_near_origin_with(
        &self,
        paths: &[PathBuf],
        metric: &MetricFlag,
        adjust: impl Fn(Reader) -> Reader,
    ) -> Outcome<(Vectors, Vec<f64>)> {
        let mut vectors = adjust(self.for_metric(metric.metric).reader()).read(paths)?;
        let can_read_again = paths.iter().all(|path| path.is_file() || path.is_dir());
        let is_harmless = can_read_again && metric.for_file(&vectors) == Metric::L2;
        let Some(origin) = vectors.lost_offset.take_if(|_| is_harmless) else {
            return Ok((report_summary(vectors), Vec::new()));
        };
        drop(vectors);
        Ok((report_summary(adjust(self.reader()).origin(&*origin).read(paths)?), origin))
    }

    /// Reads queries for a command whose main input is a file of rows. The flags for columns and keys describe those
    /// rows, so they are not applied to the queries.
    pub fn other_queries(&self, path: &Path) -> Outcome<Rows<'static>> {
        Ok(report_notes(self.dialect().read_queries([path])?).rows)
    }

    /// Reads queries that are the command's main input, with all of the flags.
    pub fn queries(&self, path: &Path) -> Outcome<Rows<'static>> {
        let rows = report_notes(self.reader().read_queries([path])?).rows;
        rows.for_metric(self.metric.get().copied().unwrap_or_default()).about(path)
    }
}

/// Returns the name of each query for the output: its label (the text that the file gives it), or else its id (its
/// number in the file's column of ids). The list is empty if the file gave neither.
pub fn query_names(queries: &Rows<'_>) -> Vec<String> {
    let name = |at| queries.label(at).map(str::to_owned).or(queries.id(at).map(|id| id.to_string()));
    (0..queries.len()).filter_map(name).collect()
}

/// Prints the reader's notes and warnings about `vectors`, and returns `vectors`.
pub fn report_notes(vectors: Vectors) -> Vectors {
    vectors.notes.iter().for_each(|note| tell("note", note));
    vectors.lost_offset.iter().for_each(|_| tell("warning", rnnd_formats::LOST_OFFSET_WARNING));
    vectors
}

/// Prints a line that says what was read, and then the reader's notes and warnings. Returns `vectors`.
pub fn report_summary(vectors: Vectors) -> Vectors {
    tell("read", vectors.summary());
    report_notes(vectors)
}

#[derive(Args)]
pub struct MetricFlag {
    /// The metric: l2, cosine or ip, or for bits hamming or jaccard [default: the one that the file names, or else l2]
    #[arg(long)]
    pub metric: Option<Metric>,
}

impl MetricFlag {
    /// Returns the metric from the flag, or else the one that the file of `vectors` names, or else L2.
    pub fn for_file(&self, vectors: &Vectors) -> Metric {
        self.metric.or(vectors.metric).unwrap_or_default()
    }
}
