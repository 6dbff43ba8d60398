//! `rnnd search --originals`, which reranks a search's best candidates on the original rows from a file.
//!
//! The index holds either those same rows rounded, as with `--store 8bit`, or *another form* of them, such as their
//! sign bits. Another form may need its own queries and its own metric.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rnnd::__private::{Searchable, candidates_for_cheap_form, candidates_to_remeasure, remeasure};
use rnnd::limits::MAX_K;
use rnnd::{Answers, Error, Key, KeyKind, Metric, Rows};

use crate::console::{About, Failure, Outcome};
use crate::options::{Reading, from_one_to, report_notes};

#[derive(clap::Args)]
pub struct OriginalFlags {
    /// Rerank the best candidates on the original rows in this file, when the index holds rounded rows or a cheaper
    /// form such as sign bits
    #[arg(long, value_name = "FILE")]
    originals: Option<PathBuf>,
    /// The same queries in the form of the original rows, if the index holds another form
    #[arg(long, value_name = "FILE", requires = "originals")]
    original_queries: Option<PathBuf>,
    /// The metric for the original rows [default: the index's]
    #[arg(long, value_name = "METRIC", requires = "originals")]
    original_metric: Option<Metric>,
    /// How many candidates to rerank for each query; ignored with --radius [default: 2 k and at least k + 10; with
    /// --original-queries or --original-metric, 8 k + 120]
    #[arg(long, value_name = "N", requires = "originals", value_parser = from_one_to(MAX_K))]
    candidates: Option<usize>,
}

impl OriginalFlags {
    /// The input files that these flags name.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.originals.iter().chain(&self.original_queries)
    }

    /// Reads the original rows and queries for a search of `index` for `k` neighbours. Returns `None` without
    /// `--originals`.
    pub fn read(&self, reading: &Reading, index: &dyn Searchable, k: usize) -> Outcome<Option<Originals<'_>>> {
        let Some(path) = self.originals.as_deref() else { return Ok(None) };
        let is_other_form = self.original_queries.is_some() || self.original_metric.is_some();
        if index.metric().is_for_bits() && self.original_queries.is_some() && self.original_metric.is_none() {
            return Err(Failure::Usage(
                "the index measures bits; say how the originals are measured with --original-metric".into(),
            ));
        }
        if self.candidates.is_some_and(|candidates| candidates < k) {
            return Err(Failure::Usage(format!("--candidates must be at least k, which is {k}")));
        }
        let metric = self.original_metric.unwrap_or(index.metric());
        let reader = reading.dialect().bits(metric.is_for_bits());
        let read_queries = |path: &Path| report_notes(reader.read_queries([path])?).rows.for_metric(metric).about(path);
        Ok(Some(Originals {
            path,
            rows: report_notes(reader.read([path])?).into_keyed_rows().for_metric(metric).about(path)?,
            queries: self.original_queries.as_deref().map(read_queries).transpose()?,
            other_metric: is_other_form.then_some(metric),
            candidates: self.candidates.unwrap_or(if is_other_form {
                candidates_for_cheap_form(k)
            } else {
                candidates_to_remeasure(k)
            }),
        }))
    }
}

/// The original rows, and how to rerank on them.
pub struct Originals<'a> {
    path: &'a Path,
    rows: Rows<'static>,
    /// The queries from `--original-queries`. With `None`, the search's own queries are used.
    queries: Option<Rows<'static>>,
    /// The metric for originals of another form. `None` means that the originals are the very rows that the index has
    /// rounded. The rerank then fails if an original is too far from its stored row for that.
    other_metric: Option<Metric>,
    /// How many hits the search should fetch for each query, to be reranked. A search within a radius ignores this.
    pub candidates: usize,
}

impl Originals<'_> {
    /// Whether the index holds another form of the rows, so that its distances cannot be compared with the originals'.
    pub fn have_other_form(&self) -> bool {
        self.other_metric.is_some()
    }

    /// Returns the `answers` to `queries`, measured on the original rows and sorted again. Originals are matched to
    /// hits by key, which is a row's unique number or text, and the call fails if a hit has no original. Each query's
    /// list ends before the first hit for which `keep(rank, distance)` is false, with ranks from 0.
    pub fn remeasure(
        &self,
        index: &dyn Searchable,
        queries: &Rows<'_>,
        answers: &Answers,
        keep: impl Fn(usize, f32) -> bool,
    ) -> Outcome<Answers> {
        let queries = self.queries.as_ref().unwrap_or(queries);
        if queries.len() != answers.len() {
            let (count, wanted) = (queries.len(), answers.len());
            return Err(Failure::Refused(format!("there are {count} original queries for {wanted} queries")));
        }
        let key = |row: usize| match index.key_kind() {
            KeyKind::Number => Key::Number(self.rows.id(row).unwrap_or(row as u64)),
            _ => Key::Text(self.rows.label(row).unwrap_or_default()),
        };
        let row_of_key = HashMap::<_, _>::from_iter((0..self.rows.len()).map(|row| (key(row), row)));
        let original = |id: u64| {
            let key = index.key(id).ok_or(Error::UnknownId(id))?;
            let row = row_of_key.get(&key).and_then(|&row| self.rows.get(row));
            row.ok_or_else(|| Error::Invalid(format!("it has no row with the key {key}")))
        };
        let one = |(at, hits): (usize, &[rnnd::Hit])| {
            let (query, mut hits) = (queries.get(at).unwrap_or_default(), hits.to_vec());
            match self.other_metric {
                Some(metric) => metric.rerank(&query, &mut hits, original),
                None => remeasure(index, &query, &mut hits, original),
            }
            .about(self.path)?;
            hits.truncate((0..hits.len()).take_while(|&rank| keep(rank, hits[rank].distance)).count());
            Ok(hits)
        };
        answers.iter().enumerate().map(one).collect()
    }
}
