//! The flags and steps that `rnnd dedup` and `rnnd pairs` share.
//!
//! Both commands are *joins*: they find the rows (vectors) that lie within a radius of each other, under any metric but
//! inner product. With a second set of rows from `--against`, `pairs` looks only between the two sets, while `dedup`
//! also looks within the main input. They need no saved index, and write a table of records, such as a CSV file.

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
use crate::options::{MetricFlag, Reading, RecallFlags, check_output, if_given, output_format, report_summary};

#[derive(clap::Args)]
struct JoinArgs {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    #[command(flatten)]
    metric: MetricFlag,
    /// A second set of vectors, such as a test set: dedup also drops the rows near it, and pairs lists only the pairs
    /// between the two sets; give it again for each further file
    #[arg(long, value_name = "FILE")]
    against: Vec<PathBuf>,
    /// Write the result to this .csv, .jsonl or .parquet file [default: CSV on standard output, or JSON lines with
    /// --json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The format of the result: csv, jsonl or parquet [default: by the file's extension]
    #[arg(long, value_name = "FORMAT")]
    format: Option<RecordFormat>,
    #[command(flatten)]
    recall: RecallFlags,
    /// Keep the rows on the disk beside the output, and hold only compressed copies of them, working lists and the keys
    /// in memory, within this size, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// The seed for every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    #[command(flatten)]
    reading: Reading,
    /// Like --column, but for the files of --against [default: the same as --column]
    #[arg(long, value_name = "NAME", requires = "against")]
    against_column: Option<String>,
    /// Like --id-column, but for the files of --against [default: the same as --id-column]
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
    /// The rows of the main input.
    own: KeyedRows,
    /// The rows of `--against`, if that flag was given.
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
    /// Checks the output before any long work, and returns its format. `more_inputs` is a further file that the command
    /// reads, which the output must not overwrite either.
    fn check_output(&self, more_inputs: Option<&PathBuf>, console: Console) -> Outcome<RecordFormat> {
        let inputs = self.reading.inputs(self.base.iter().chain(&self.against).chain(more_inputs));
        self.output.iter().try_for_each(|output| check_output(output, &inputs))?;
        let usual = if console.json { RecordFormat::JsonLines } else { RecordFormat::Csv };
        output_format(self.format, self.output.as_deref(), usual, &[RecordFormat::Parquet])
    }

    /// The folder for the temporary files that keep rows out of memory under `--memory`.
    fn scratch(&self) -> &Path {
        self.output.as_deref().map_or(Path::new("."), folder_of)
    }

    /// Reads the main input and the `--against` set. If a common offset, the `origin`, is subtracted from the main
    /// input's rows so that `f32` preserves their differences, it is subtracted from the `--against` rows too.
    fn read(&self) -> Outcome<Sets> {
        let spooling = |reader: Reader| if_given(reader, self.memory, |reader, _| reader.spool(self.scratch()));
        let (own, origin) = self.reading.base_near_origin_with(&self.base, &self.metric, spooling)?;
        let (metric, mut other) = (self.metric.for_file(&own), None);
        if let Some(first) = self.against.first() {
            let reader = spooling(self.reading.reader_of_like_files()).origin(origin);
            let reader = if_given(reader, self.against_column.clone(), Reader::column);
            let vectors = report_summary(
                if_given(reader, self.against_id_column.clone(), Reader::id_column).read(&self.against)?,
            );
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
        let builder = if_given(Index::builder().metric(metric).seed(self.seed), self.recall.asked(), Builder::recall);
        let builder = if_given(builder, self.memory, |builder, bytes| builder.memory(bytes, self.scratch()));
        builder.progress(progress_bar()).cancel(interrupt::is_interrupted)
    }

    /// Opens a table with these `columns` on the output, lets `fill` write its records, and returns what `fill`
    /// returns. An output file is replaced whole or not at all.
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
        interrupt::defer_during(|| rnnd::__private::replace_file::<Failure>(path, write_file))?;
        Ok(outcome.expect("a file that was replaced has been written"))
    }

    /// Prints a summary of the join. It goes to standard output as the JSON `fields` if `--json` was given and the
    /// records went to a file. Otherwise `text` goes to standard error.
    fn report(&self, fields: Value, text: &str, console: Console) -> Outcome {
        if console.json && self.output.is_some() {
            return console.report(fields, text);
        }
        tell("done", text);
        Ok(())
    }
}
