//! Writing the answers to queries.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::str::FromStr;

use rnnd::{Answers, Hit};
use serde_json::json;

use crate::error::{named, refuse};
use crate::{Error, Result};

/// A format for results. It parses from its usual extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Output {
    /// A row of ids per query, padded with -1.
    Ivecs,
    /// A matrix of `int64` ids, padded with -1.
    Npy,
    /// A matrix of `float32` distances in npy, padded with infinity, to go with a file of ids.
    NpyDistances,
    /// A line per hit, with its distance and label.
    Csv,
    /// A line per query, with its hits' distances and labels.
    JsonLines,
    /// Aligned columns, for reading.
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

type Lookup<'a, K> = &'a dyn Fn(K) -> Option<&'a str>;

/// Answers, with what else a file of them shows.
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
    /// Formats with rows of one length are padded to `width` hits, or to the longest answer if that is more.
    pub fn new(answers: &'a Answers, width: usize) -> Self {
        let width = answers.iter().map(<[Hit]>::len).fold(width.max(1), usize::max);
        Self { answers, width, labels: &|_| None, keys: &|_| None, query_labels: &|_| None, for_terminal: false }
    }

    /// Shows the label of each hit's id.
    pub fn labels(self, labels: &'a dyn Fn(u64) -> Option<&'a str>) -> Self {
        Self { labels, ..self }
    }

    /// Shows the text key of each hit's id too, for rows that have both a key and a label.
    pub fn keys(self, keys: &'a dyn Fn(u64) -> Option<&'a str>) -> Self {
        Self { keys, ..self }
    }

    /// Shows the label of each query's position.
    pub fn query_labels(self, query_labels: &'a dyn Fn(usize) -> Option<&'a str>) -> Self {
        Self { query_labels, ..self }
    }

    /// Escapes control characters in CSV, as tables and JSON always do.
    pub fn for_terminal(self, for_terminal: bool) -> Self {
        Self { for_terminal, ..self }
    }

    /// Writes a file, which is whole or else left as it was.
    pub fn save(&self, path: impl AsRef<Path>, format: Output) -> Result<()> {
        let write = |file: &mut std::fs::File| Ok::<_, Error>(self.write_to(file, format)?);
        rnnd::__private::replace_file(path.as_ref(), write).map_err(|error| error.in_file(path.as_ref()))
    }

    /// Writes to a stream. An id too large for the format is an error of the kind `InvalidInput`.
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
        // The mark, version 1.0, and a header that pads the start of the data to 128 bytes.
        out.write_all(b"\x93NUMPY\x01\x00\x76\x00")?;
        writeln!(out, "{header:<117}")?;
        self.matrix(out, &[], cell)
    }

    /// Whether any hit has a label, and whether any query has.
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

/// `text` with JSON's escapes for whatever could command a terminal or reorder a line.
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

/// A quoted cell. An apostrophe keeps a spreadsheet from running one that starts like a formula.
fn csv_cell(text: &str) -> String {
    let is_negative_number = text.starts_with('-') && text.parse().is_ok_and(f64::is_finite);
    let is_formula =
        !is_negative_number && text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']);
    let text = format!("{}{text}", if is_formula { "'" } else { "" });
    if text.contains([',', ';', '"', '\n', '\r', '\t']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
