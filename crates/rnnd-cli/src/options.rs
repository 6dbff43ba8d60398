//! Groups of flags that several commands share.

use std::fmt::Display;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::OnceLock;

use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use clap::{Args, ValueEnum};
use rnnd::{Answers, MeasuredRecall, Metric, Rows};
use rnnd_formats::{Format, Output, Reader, Results, Vectors};
use serde_json::{Value, json};

use crate::console::{About, Console, Failure, Outcome, tell};
use crate::interrupt;

/// Parses a whole number from 1 to `most`.
pub fn from_one_to(most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most as u64)
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Decimal {
    Point,
    Comma,
}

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
    /// Read only the first N rows
    #[arg(long, value_name = "N", value_parser = from_one_to(usize::MAX))]
    pub limit: Option<usize>,
    /// The column, field, tensor or data set with the vectors; or a range of columns, such as 2-129 or x0-x127
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column or field with the ids, or none; in text also a number from 1, first or last
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
    /// The column or field with the labels, which may repeat, such as each chunk's document
    #[arg(long, value_name = "NAME")]
    pub label_column: Option<String>,
    /// A file with a key for each row: one a line, or an array in npy
    #[arg(long, value_name = "FILE", conflicts_with = "id_column")]
    keys: Option<PathBuf>,
    /// The values in a row, for raw rows or a column of bytes
    #[arg(long, value_name = "N", value_parser = from_one_to(rnnd::limits::MAX_DIM))]
    dim: Option<usize>,
    /// The format, named as an extension such as fvecs, npy, csv or f32
    #[arg(long, value_name = "FORMAT")]
    input_format: Option<Format>,
    /// Whether a text table starts with a header
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    header: Option<bool>,
    /// What separates a text table's columns: a character, tab or space
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// A text table's decimal mark
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// The encoding of text that is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The metric that the rows are read for, once a flag or an index has told it.
    #[arg(skip)]
    metric: OnceLock<Metric>,
}

/// Applies a builder's method if its flag was given.
pub fn given<B, T>(builder: B, flag: Option<T>, set: impl Fn(B, T) -> B) -> B {
    flag.into_iter().fold(builder, set)
}

impl Reading {
    /// From now on, reads the rows as this `metric` needs them, if there is one.
    pub fn for_metric(&self, metric: impl Into<Option<Metric>>) -> &Self {
        metric.into().into_iter().for_each(|metric| _ = self.metric.set(metric));
        self
    }

    /// A reader with only the flags about how text is written.
    pub fn dialect(&self) -> Reader {
        let reader = Reader::new().bits(self.metric.get().is_some_and(|metric| metric.is_for_bits()));
        let reader = given(reader, self.header, Reader::header);
        let reader = given(reader, self.delimiter, Reader::delimiter);
        let reader = given(reader, self.decimal.map(|mark| mark == Decimal::Comma), Reader::decimal_comma);
        given(reader, self.encoding.clone(), Reader::encoding)
    }

    /// A reader for other files that are laid out like the ones that these flags describe.
    pub fn reader_of_like_files(&self) -> Reader {
        let reader = given(self.dialect(), self.column.clone(), Reader::column);
        let reader = given(reader, self.id_column.clone(), Reader::id_column);
        given(given(reader, self.dim, Reader::dim), self.input_format, Reader::format)
    }

    pub fn reader(&self) -> Reader {
        let reader = given(self.reader_of_like_files(), self.label_column.clone(), Reader::label_column);
        given(given(reader, self.limit, Reader::limit), self.keys.clone(), Reader::keys)
    }

    /// `paths`, and the files that these flags name.
    pub fn inputs<'a>(&'a self, paths: impl IntoIterator<Item = &'a PathBuf>) -> Vec<&'a PathBuf> {
        paths.into_iter().chain(&self.keys).collect()
    }

    /// Rows that are only compared with each other, or with queries that are read from the same origin, which is
    /// returned. It is their mean if `f32` would otherwise blur them, and if under their metric that changes nothing.
    pub fn base_near_origin(&self, paths: &[PathBuf], metric: &MetricFlag) -> Outcome<(Vectors, Vec<f64>)> {
        self.base_near_origin_with(paths, metric, |reader| reader)
    }

    /// [`Self::base_near_origin`] with a reader that the caller may `adjust`.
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
            return Ok((summarized(vectors), Vec::new()));
        };
        drop(vectors);
        Ok((summarized(adjust(self.reader()).origin(&*origin).read(paths)?), origin))
    }

    /// Queries beside the rows that the other flags describe.
    pub fn other_queries(&self, path: &Path) -> Outcome<Rows<'static>> {
        Ok(noted(self.dialect().read_queries([path])?).rows)
    }

    pub fn queries(&self, path: &Path) -> Outcome<Rows<'static>> {
        let rows = noted(self.reader().read_queries([path])?).rows;
        rows.for_metric(self.metric.get().copied().unwrap_or_default()).about(path)
    }
}

/// Each query's label, or else its id; empty if the file gave neither.
pub fn query_names(queries: &Rows<'_>) -> Vec<String> {
    let name = |at| queries.label(at).map(str::to_owned).or(queries.id(at).map(|id| id.to_string()));
    (0..queries.len()).filter_map(name).collect()
}

pub fn noted(vectors: Vectors) -> Vectors {
    vectors.notes.iter().for_each(|note| tell("note", note));
    vectors.lost_offset.iter().for_each(|_| tell("warning", rnnd_formats::LOST_OFFSET));
    vectors
}

pub fn summarized(vectors: Vectors) -> Vectors {
    tell("read", vectors.summary());
    noted(vectors)
}

#[derive(Args)]
pub struct MetricFlag {
    /// l2, cosine or ip, or for bits hamming or jaccard [default: what the file names, or else l2]
    #[arg(long)]
    pub metric: Option<Metric>,
}

impl MetricFlag {
    pub fn for_file(&self, vectors: &Vectors) -> Metric {
        self.metric.or(vectors.metric).unwrap_or_default()
    }
}

#[derive(Args)]
pub struct RecallFlags {
    /// The recall to reach, as a sample shows it [default: 0.95 for knn, and otherwise 0.99]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    recall: Option<f64>,
    /// Miss nothing, at a cost that grows with the square of the rows
    #[arg(long, conflicts_with = "recall")]
    exact: bool,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&share| share > 0.0 && share <= 1.0).ok_or("give a number over 0 and at most 1")
}

impl RecallFlags {
    /// The recall that the flags ask for, if they ask for any.
    pub fn asked(&self) -> Option<f64> {
        if self.exact { Some(1.0) } else { self.recall }
    }
}

/// The `fields` of a command's JSON, with what a join measured of its recall.
pub fn with_recall(mut fields: Value, measured: MeasuredRecall) -> Value {
    (fields["recall"], fields["exact"]) = (measured.recall.into(), measured.is_exact.into());
    fields["recall_checked"] = measured.checked.into();
    fields
}

/// What a join measured of its recall, in words. Its answers are these `things`.
pub fn recall_in_words(MeasuredRecall { recall, checked, is_exact, .. }: MeasuredRecall, things: &str) -> String {
    match (is_exact, checked) {
        (true, _) => "nothing was missed".into(),
        (_, 0) => format!("the sample that was checked by brute force has no {things}"),
        _ => format!("the recall is {recall:.4} on {checked} {things} that were checked by brute force"),
    }
}

/// Refuses, before any long work, an output that cannot be written or that would destroy an input.
pub fn check_output(output: &Path, inputs: &[impl AsRef<Path>]) -> Outcome {
    let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty());
    if output.is_dir() {
        return Err("it is a folder").about(output);
    }
    if folder.is_some_and(|folder| !folder.is_dir()) {
        return Err("its folder does not exist").about(output);
    }
    let existing = output.canonicalize().ok().filter(|existing| existing.is_file());
    let home = folder.unwrap_or(Path::new(".")).canonicalize().about(output)?;
    let is_data = output.extension().is_some_and(|end| end.to_string_lossy().parse::<Format>().is_ok());
    for input in inputs.iter().map(AsRef::as_ref) {
        let files = Reader::new().files(input).unwrap_or_default();
        if existing.is_some() && files.iter().any(|file| file.canonicalize().ok() == existing) {
            return Err("it is also an input, and would be overwritten").about(output);
        }
        let is_beside = |file: &PathBuf| {
            file.extension() == output.extension()
                && file.parent().and_then(|parent| parent.canonicalize().ok()).as_ref() == Some(&home)
        };
        if is_data && input.is_dir() && files.iter().any(is_beside) {
            return Err("it is in an input folder, where it would be taken for one more shard").about(output);
        }
    }
    Ok(())
}

/// The format that was `asked` for, or else the one that the `output` file's extension names, or else the `usual` one for
/// standard output. The `binary` formats are refused for a terminal.
pub fn output_format<F>(asked: Option<F>, output: Option<&Path>, usual: F, binary: &[F]) -> Outcome<F>
where
    F: FromStr<Err: Display> + PartialEq,
{
    match (asked, output) {
        (Some(format), None) if binary.contains(&format) && std::io::stdout().is_terminal() => {
            Err(Failure::Usage("that format is binary; write it to a file with -o".into()))
        }
        (Some(format), _) => Ok(format),
        (None, None) => Ok(usual),
        (None, Some(path)) => {
            path.extension().unwrap_or_default().to_string_lossy().parse().map_err(|error| {
                Failure::Usage(format!("{}: {error}, as the extension or with --format", path.display()))
            })
        }
    }
}

#[derive(Args)]
pub struct Writing {
    /// Write the results to this .ivecs, .npy, .csv or .jsonl file [default: a table on standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// ivecs, npy, csv, jsonl or table [default: by the file's extension]
    #[arg(long, value_name = "FORMAT")]
    format: Option<Output>,
    /// Also write the distances, as a matrix in npy
    #[arg(long, value_name = "FILE")]
    distances: Option<PathBuf>,
}

impl Writing {
    /// Checks the flags, and returns the format that they ask for.
    pub fn check(&self, inputs: &[impl AsRef<Path>], console: Console) -> Outcome<Output> {
        self.output.iter().chain(&self.distances).try_for_each(|output| check_output(output, inputs))?;
        if self.output.is_some() && self.output == self.distances {
            return Err(Failure::Usage("--output and --distances name the same file".into()));
        }
        let usual = if console.json { Output::JsonLines } else { Output::Table };
        output_format(self.format, self.output.as_deref(), usual, &[Output::Ivecs, Output::Npy])
    }

    /// Writes `results`, which show `answers` and took `seconds` to find.
    pub fn write(
        &self,
        results: Results<'_>,
        format: Output,
        answers: &Answers,
        seconds: f64,
        console: Console,
    ) -> Outcome {
        answers.measured_recall().iter().for_each(|&recall| tell("note", recall_in_words(recall, "neighbours")));
        if let Some(path) = &self.distances {
            interrupt::shielded(|| results.save(path, Output::NpyDistances))?;
        }
        let Some(path) = &self.output else {
            let out = std::io::stdout().lock();
            return Ok(results.for_terminal(out.is_terminal()).write_to(out, format)?);
        };
        interrupt::shielded(|| results.save(path, format))?;
        let text =
            format!("wrote the neighbours of {} vectors to {}, found in {seconds:.3} s", answers.len(), path.display());
        if console.json {
            let fields = json!({ "queries": answers.len(), "seconds": seconds });
            return console.report(given(fields, answers.measured_recall(), with_recall), text);
        }
        tell("done", text);
        Ok(())
    }
}
