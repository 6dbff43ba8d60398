//! Checks the commands' output files, and chooses their formats.
//!
//! [`Writing`] has the output flags of the commands `search`, `truth` and `knn`, and writes their lists of neighbours.

use std::fmt::Display;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::Args;
use rnnd::Answers;
use rnnd_formats::{Format, Output, Reader, Results};
use serde_json::json;

use super::{if_given, recall_in_words, with_recall};
use crate::console::{About, Console, Failure, Outcome, tell};
use crate::interrupt;

/// Refuses an `output` that is a folder or lies in a missing one, that would overwrite one of the `inputs`, or that
/// would later be read as part of an input folder. Commands call this before any long work.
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

/// Chooses an output format: the one that was `asked` for with `--format`, or else the one that the extension of the
/// `output` file names. With neither, it is the `usual` format for standard output. The `binary` formats are refused if
/// they would go to a terminal.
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
    /// Write the results to this .ivecs, .npy, .csv or .jsonl file [default: a table on standard output, or JSON lines
    /// with --json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The format of the results: ivecs, npy, csv, jsonl or table [default: by the file's extension]
    #[arg(long, value_name = "FORMAT")]
    format: Option<Output>,
    /// Also write the distances to this file, as a matrix in npy
    #[arg(long, value_name = "FILE")]
    distances: Option<PathBuf>,
}

impl Writing {
    /// Checks the output files as `check_output` does and that they differ from each other, and returns the format to
    /// write.
    pub fn check(&self, inputs: &[impl AsRef<Path>], console: Console) -> Outcome<Output> {
        self.output.iter().chain(&self.distances).try_for_each(|output| check_output(output, inputs))?;
        if self.output.is_some() && self.output == self.distances {
            return Err(Failure::Usage("--output and --distances name the same file".into()));
        }
        let usual = if console.json { Output::JsonLines } else { Output::Table };
        output_format(self.format, self.output.as_deref(), usual, &[Output::Ivecs, Output::Npy])
    }

    /// Writes `results` to the output file or to standard output, and after writing a file prints a summary. `results`
    /// is the printable form of `answers`, which took `seconds` to find.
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
            interrupt::defer_during(|| results.save(path, Output::NpyDistances))?;
        }
        let Some(path) = &self.output else {
            let out = std::io::stdout().lock();
            return Ok(results.for_terminal(out.is_terminal()).write_to(out, format)?);
        };
        interrupt::defer_during(|| results.save(path, format))?;
        let text =
            format!("wrote the neighbours of {} vectors to {}, found in {seconds:.3} s", answers.len(), path.display());
        if console.json {
            let fields = json!({ "queries": answers.len(), "seconds": seconds });
            return console.report(if_given(fields, answers.measured_recall(), with_recall), text);
        }
        tell("done", text);
        Ok(())
    }
}
