//! `rnnd dedup` and `rnnd pairs`, and the flags and steps that the two share.

mod dedup;
mod pairs;
mod radius;
mod row_keys;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use rnnd::{Builder, Index, Metric, Rows};
use rnnd_formats::records::{CellKind, RecordFormat, RecordWriter};
use rnnd_formats::{Reader, parse_size};
use serde_json::Value;

pub use self::dedup::{DedupArgs, dedup};
pub use self::pairs::{PairsArgs, pairs};
use self::row_keys::KeyedRows;
use crate::console::{About, Console, Failure, Outcome, progress_bar, tell};
use crate::interrupt;
use crate::opening::folder_of;
use crate::options::{MetricFlag, Reading, RecallFlags, check_output, given, output_format, summarized};

#[derive(clap::Args)]
struct JoinArgs {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    #[command(flatten)]
    metric: MetricFlag,
    /// A second set of vectors to compare with, such as a test set; give it again for each further file
    #[arg(long, value_name = "FILE")]
    against: Vec<PathBuf>,
    /// Write the result to this .csv, .jsonl or .parquet file [default: CSV on standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// csv, jsonl or parquet [default: by the file's extension]
    #[arg(long, value_name = "FORMAT")]
    format: Option<RecordFormat>,
    #[command(flatten)]
    recall: RecallFlags,
    /// Hold only codes, lists and keys in memory, within this much, such as 2GiB; the rows stay on the disk beside the output
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// Decides every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    #[command(flatten)]
    reading: Reading,
    /// --column for the second set, if that differs
    #[arg(long, value_name = "NAME", requires = "against")]
    against_column: Option<String>,
    /// --id-column for the second set, if that differs
    #[arg(long, value_name = "NAME", requires = "against")]
    against_id_column: Option<String>,
}

fn parse_radius(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|radius| (0.0..=f32::MAX).contains(radius))
        .ok_or("give a finite number that is not negative")
}

/// The rows of a join, once they have been read.
struct Sets {
    own: KeyedRows,
    other: Option<KeyedRows>,
    metric: Metric,
}

impl Sets {
    fn other_rows(&self) -> Option<&Rows<'static>> {
        self.other.as_ref().map(|other| &other.rows)
    }
}

type Records<'a> = RecordWriter<&'a mut (dyn Write + Send)>;

impl JoinArgs {
    /// Checks the output before any long work, and returns its format. The command also reads `more_inputs`.
    fn check_output(&self, more_inputs: Option<&PathBuf>, console: Console) -> Outcome<RecordFormat> {
        let inputs = self.reading.inputs(self.base.iter().chain(&self.against).chain(more_inputs));
        self.output.iter().try_for_each(|output| check_output(output, &inputs))?;
        let usual = if console.json { RecordFormat::JsonLines } else { RecordFormat::Csv };
        output_format(self.format, self.output.as_deref(), usual, &[RecordFormat::Parquet])
    }

    /// Where rows that stay out of memory go.
    fn scratch(&self) -> &Path {
        self.output.as_deref().map_or(Path::new("."), folder_of)
    }

    fn read(&self) -> Outcome<Sets> {
        let spooling = |reader: Reader| given(reader, self.memory, |reader, _| reader.spool(self.scratch()));
        let (own, origin) = self.reading.base_near_origin_with(&self.base, &self.metric, spooling)?;
        let (metric, mut other) = (self.metric.for_file(&own), None);
        if let Some(first) = self.against.first() {
            let reader = spooling(self.reading.reader_of_like_files()).origin(origin);
            let reader = given(reader, self.against_column.clone(), Reader::column);
            let vectors =
                summarized(given(reader, self.against_id_column.clone(), Reader::id_column).read(&self.against)?);
            let [found, expected] = [&vectors, &own].map(|set| set.rows.dim());
            if found != expected {
                return Err(format!(
                    "its rows have {found} values, and those of {} have {expected}",
                    self.base[0].display()
                ))
                .about(first);
            }
            other = Some(KeyedRows::new(vectors, "--against-id-column").about(first)?);
        }
        Ok(Sets { own: KeyedRows::new(own, "--id-column").about(&self.base[0])?, other, metric })
    }

    fn builder<'a>(&self, metric: Metric) -> Builder<'a> {
        let builder = given(Index::builder().metric(metric).seed(self.seed), self.recall.asked(), Builder::recall);
        let builder = given(builder, self.memory, |builder, bytes| builder.memory(bytes, self.scratch()));
        builder.progress(progress_bar()).cancel(interrupt::is_interrupted)
    }

    /// Lets `fill` write a table of these `columns`. A file is replaced whole or not at all.
    fn write<T>(
        &self,
        format: RecordFormat,
        columns: &[(&'static str, CellKind)],
        fill: impl FnOnce(&mut Records<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let write_to = |out: &mut (dyn Write + Send), for_terminal: bool| {
            let mut records = RecordWriter::new(out, format, columns, for_terminal)?;
            let outcome = fill(&mut records)?;
            Ok(records.finish().map(|()| outcome)?)
        };
        let Some(path) = &self.output else { return write_to(&mut io::stdout(), io::stdout().is_terminal()) };
        let mut outcome = None;
        let write_file = |file: &mut std::fs::File| write_to(file, false).map(|value| outcome = Some(value));
        interrupt::shielded(|| rnnd::__private::replace_file::<Failure>(path, write_file))?;
        Ok(outcome.expect("a file that was replaced has been written"))
    }

    /// Says how the join went: on standard error, unless the result is in a file and JSON is asked for.
    fn report(&self, fields: Value, text: &str, console: Console) -> Outcome {
        if console.json && self.output.is_some() {
            return console.report(fields, text);
        }
        tell("done", text);
        Ok(())
    }
}
