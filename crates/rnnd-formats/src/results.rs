//! Writes the answers to a batch of queries as ivecs, npy, CSV, JSON Lines or an aligned table.
//!
//! The command line's searches write their output through [`Results`]. A hit is one neighbour that was found for a
//! query: the id of an indexed row and its distance from the query. A row may also have a key, which is a unique text
//! name, and a label, which is a text that rows may share.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::str::FromStr;

use rnnd::{Answers, Hit};
use serde_json::json;

use crate::error::{named, refuse};
use crate::{Error, Result};

/// A file format that [`Results`] can be written in.
///
/// It parses from these names, in any letter case: `ivecs`, `npy`, `csv`, `jsonl` or `ndjson`, and `table` or `txt`.
/// [`Output::NpyDistances`] has no name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Output {
    /// TEXMEX's ivecs, with one row of 32-bit ids per query, padded with -1.
    Ivecs,
    /// A NumPy matrix with one row of `int64` ids per query, padded with -1.
    Npy,
    /// A NumPy matrix with one row of `float32` distances per query, padded with infinity. It accompanies a file of
    /// ids.
    NpyDistances,
    /// CSV with a header and one line per hit. The columns are `query,rank,id,distance`, followed by `label`,
    /// `query_label` and `key`, each only if some hit or query has one. Queries count from 0, and ranks from 1.
    ///
    /// A label or key that a spreadsheet could run as a formula, such as `=A1` or `@home`, is written with `'` before
    /// it. [`Output::JsonLines`] keeps such texts unchanged.
    Csv,
    /// JSON Lines with one object per query, such as `{"query":0,"hits":[{"id":7,"distance":0.25,"label":"cat"}]}`.
    JsonLines,
    /// Plain text with one line per hit, in aligned columns for people to read.
    Table,
}

const NAMES: [(&str, Output); 7] = [
    ("ivecs", Output::Ivecs),
    ("npy", Output::Npy),
    ("csv", Output::Csv),
    ("jsonl", Output::JsonLines),
    ("ndjson", Output::JsonLines),
    ("table", Output::Table),
    ("txt", Output::Table),
];

impl FromStr for Output {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        named("output format", name, &NAMES)
    }
}

/// A function that gives the text, if there is any, for a hit's id or for a query's position.
type Lookup<'a, K> = &'a dyn Fn(K) -> Option<&'a str>;

/// The answers to a batch of queries, together with the labels and keys to show beside them, ready to be written.
///
/// Labels and keys appear only in the text formats: CSV, JSON Lines and the table.
///
/// ```
/// use rnnd::{Index, Rows, Search};
/// use rnnd_formats::{Output, Results};
///
/// let index = Index::builder().build(Rows::new(&[0.0f32, 2.0], 1)?.ids([7, 9])?.labels(["cat", "dog"])?)?;
/// let answers = index.search_batch(&Rows::new(&[0.5f32], 1)?, &Search::nearest(2))?;
///
/// let mut csv = Vec::new();
/// Results::new(&answers, 2).labels(&|id| index.label(id)).write_to(&mut csv, Output::Csv)?;
/// assert_eq!(String::from_utf8(csv)?, "query,rank,id,distance,label\n0,1,7,0.25,cat\n0,2,9,2.25,dog\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
#[derive(Clone, Copy)]
pub struct Results<'a> {
    answers: &'a Answers,
    width: usize,
    labels: Lookup<'a, u64>,
    keys: Lookup<'a, u64>,
    query_labels: Lookup<'a, usize>,
    for_terminal: bool,
}

impl<'a> Results<'a> {
    /// Prepares `answers` for writing, without labels or keys.
    ///
    /// `width` is usually the `k` of the search. In the matrix formats (ivecs and npy) every row is padded to `width`
    /// hits, or to the length of the longest answer if that is more. The text formats ignore `width`.
    pub fn new(answers: &'a Answers, width: usize) -> Self {
        let width = answers.iter().map(<[Hit]>::len).fold(width.max(1), usize::max);
        Self { answers, width, labels: &|_| None, keys: &|_| None, query_labels: &|_| None, for_terminal: false }
    }

    /// Shows a label beside each hit. `labels` maps a hit's id to its label, as [`rnnd::Index::label`] does.
    pub fn labels(self, labels: &'a dyn Fn(u64) -> Option<&'a str>) -> Self {
        Self { labels, ..self }
    }

    /// Shows a text key beside each hit, apart from any label. `keys` maps a hit's id to its key.
    pub fn keys(self, keys: &'a dyn Fn(u64) -> Option<&'a str>) -> Self {
        Self { keys, ..self }
    }

    /// Shows a label for each query. `query_labels` maps a query's position in the batch, from 0, to its label.
    pub fn query_labels(self, query_labels: &'a dyn Fn(usize) -> Option<&'a str>) -> Self {
        Self { query_labels, ..self }
    }

    /// Sets whether the output goes to a terminal. If it does, control characters in CSV are escaped, so that a label
    /// cannot send commands to the terminal. The table and JSON Lines always escape them.
    pub fn for_terminal(self, for_terminal: bool) -> Self {
        Self { for_terminal, ..self }
    }

    /// Writes the results to the file at `path`. An existing file is replaced only once the whole output has been
    /// written.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be written, or if an id is too large for `format`: above `i32::MAX` for ivecs, or above
    /// `i64::MAX` for npy.
    pub fn save(&self, path: impl AsRef<Path>, format: Output) -> Result<()> {
        let write = |file: &mut std::fs::File| Ok::<_, Error>(self.write_to(file, format)?);
        rnnd::__private::replace_file(path.as_ref(), write).map_err(|error| error.in_file(path.as_ref()))
    }

    /// Writes the results to the stream `out`, which need not be buffered.
    ///
    /// # Errors
    ///
    /// Passes on any error of `out`. Fails with [`io::ErrorKind::InvalidInput`], before anything is written, if an id
    /// is too large for `format`: above `i32::MAX` for ivecs, or above `i64::MAX` for npy.
    pub fn write_to(&self, out: impl Write, format: Output) -> io::Result<()> {
        self.check_ids(format).map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        let out = &mut BufWriter::with_capacity(1 << 16, out);
        match format {
            Output::Ivecs => self.matrix(out, &(self.width as i32).to_le_bytes(), |hit| {
                hit.map_or(-1, |hit| hit.id as i32).to_le_bytes()
            }),
            Output::Npy => self.npy(out, "<i8", |hit| hit.map_or(-1, |hit| hit.id as i64).to_le_bytes()),
            Output::NpyDistances => {
                self.npy(out, "<f4", |hit| hit.map_or(f32::INFINITY, |hit| hit.distance).to_le_bytes())
            }
            Output::Csv => self.csv(out),
            Output::JsonLines => self.json_lines(out),
            Output::Table => self.table(out),
        }?;
        out.flush()
    }

    /// Lists every hit as `(query's position from 0, rank from 1, hit)`.
    fn hits(&self) -> impl Iterator<Item = (usize, usize, &'a Hit)> {
        let answers = self.answers.iter().enumerate();
        answers.flat_map(|(query, hits)| (1..).zip(hits).map(move |(rank, hit)| (query, rank, hit)))
    }

    fn check_ids(&self, format: Output) -> Result<()> {
        let most = match format {
            Output::Ivecs => i32::MAX as u64,
            Output::Npy => i64::MAX as u64,
            _ => return Ok(()),
        };
        match self.hits().find(|(.., hit)| hit.id > most) {
            Some((.., hit)) => refuse!("id {} is too large for this format; write CSV or JSON Lines", hit.id),
            None => Ok(()),
        }
    }

    /// Writes, for each query, `prefix` and then `self.width` cells. `cell` is given `None` for padding.
    fn matrix<const N: usize>(
        &self,
        out: &mut impl Write,
        prefix: &[u8],
        cell: impl Fn(Option<&Hit>) -> [u8; N],
    ) -> io::Result<()> {
        self.answers.iter().try_for_each(|hits| {
            out.write_all(prefix)?;
            (0..self.width).try_for_each(|rank| out.write_all(&cell(hits.get(rank))))
        })
    }

    fn npy<const N: usize>(
        &self,
        out: &mut impl Write,
        dtype: &str,
        cell: impl Fn(Option<&Hit>) -> [u8; N],
    ) -> io::Result<()> {
        let header = format!(
            "{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({}, {}), }}",
            self.answers.len(),
            self.width
        );
        // These bytes are npy's magic string, version 1.0, and a header length of 118 (0x76), which makes the data
        // start at byte 128.
        out.write_all(b"\x93NUMPY\x01\x00\x76\x00")?;
        writeln!(out, "{header:<117}")?;
        self.matrix(out, &[], cell)
    }

    /// Returns `(whether any hit has a label, whether any query has a label)`.
    fn labelled(&self) -> (bool, bool) {
        let queries = (0..self.answers.len()).any(|query| (self.query_labels)(query).is_some());
        (self.hits().any(|(.., hit)| (self.labels)(hit.id).is_some()), queries)
    }

    fn csv(&self, out: &mut impl Write) -> io::Result<()> {
        let ((hits, queries), keys) = (self.labelled(), self.hits().any(|(.., hit)| (self.keys)(hit.id).is_some()));
        let further = [(hits, ",label"), (queries, ",query_label"), (keys, ",key")];
        let header = String::from_iter(further.iter().filter(|column| column.0).map(|column| column.1));
        writeln!(out, "query,rank,id,distance{header}")?;
        for (query, rank, hit) in self.hits() {
            write!(out, "{query},{rank},{},{:?}", hit.id, hit.distance)?;
            let cells = [(self.labels)(hit.id), (self.query_labels)(query), (self.keys)(hit.id)];
            for (label, _) in cells.into_iter().zip(further).filter(|(_, column)| column.0) {
                let label = label.unwrap_or("");
                write!(out, ",{}", csv_cell(&if self.for_terminal { escaped(label) } else { label.into() }))?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    fn json_lines(&self, out: &mut impl Write) -> io::Result<()> {
        let field = |name: &str, text: Option<&str>| {
            text.map_or(String::new(), |text| format!(",\"{name}\":{}", escaped(&json!(text).to_string())))
        };
        for (query, hits) in self.answers.iter().enumerate() {
            write!(out, "{{\"query\":{query}{},\"hits\":[", field("label", (self.query_labels)(query)))?;
            for (rank, Hit { id, distance, .. }) in hits.iter().enumerate() {
                write!(
                    out,
                    "{}{{\"id\":{id},\"distance\":{distance:?}{}}}",
                    if rank > 0 { "," } else { "" },
                    field("label", (self.labels)(*id)) + &field("key", (self.keys)(*id))
                )?;
            }
            writeln!(out, "]}}")?;
        }
        Ok(())
    }

    fn table(&self, out: &mut impl Write) -> io::Result<()> {
        let name = |query: usize| (self.query_labels)(query).map_or(query.to_string().into(), escaped);
        let names = (0..self.answers.len()).map(|query| name(query).chars().count()).fold(5, usize::max).min(40);
        let ids = self.hits().map(|(.., hit)| hit.id).max().unwrap_or(0).to_string().len().max(2);
        writeln!(
            out,
            "{:<names$}  rank  {:>ids$}  {:>14}{}",
            "query",
            "id",
            "distance",
            if self.labelled().0 { "  label" } else { "" }
        )?;
        for (query, rank, hit) in self.hits() {
            let label = (self.labels)(hit.id).map_or(String::new(), |label| format!("  {}", escaped(label)));
            let label = label + &(self.keys)(hit.id).map_or(String::new(), |key| format!("  (key {})", escaped(key)));
            writeln!(
                out,
                "{:<names$}  {rank:>4}  {:>ids$}  {:>14}{label}",
                name(query),
                hit.id,
                format!("{:?}", hit.distance)
            )?;
        }
        Ok(())
    }
}

impl std::fmt::Debug for Results<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Results({} queries)", self.answers.len())
    }
}

/// Replaces the control characters and bidirectional overrides in `text` by JSON's `\uXXXX` escapes. Left as they are,
/// they could send commands to a terminal or change the order in which a line is displayed.
pub(crate) fn escaped(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars()
        .map(|c| if is_unsafe(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() })
        .collect::<String>()
        .into()
}

/// Formats `text` as a CSV cell, in quotes if it needs them. Text that starts like a formula, other than a negative
/// number, gets an apostrophe in front, which keeps a spreadsheet from running it.
fn csv_cell(text: &str) -> String {
    let is_negative_number = text.starts_with('-') && text.parse().is_ok_and(f64::is_finite);
    let is_formula =
        !is_negative_number && text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']);
    let text = format!("{}{text}", if is_formula { "'" } else { "" });
    if text.contains([',', ';', '"', '\n', '\r', '\t']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
