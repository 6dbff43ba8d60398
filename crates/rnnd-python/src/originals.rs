//! The `originals` argument of `Index.search`.
//!
//! An index may hold only an approximation of the caller's vectors: rounded values, or a cheaper form such as the signs
//! of the values or the first dimensions. If the caller passes the *originals*, which are the full vectors, the search
//! by default finds more candidates than were asked for, and this module ranks them by their distances on the
//! originals. Each original is looked up by its *key*, the caller's unique name for a row.

use pyo3::prelude::*;
use rnnd::__private::{Searchable, candidates_for_cheap_form, candidates_to_remeasure, remeasure};
use rnnd::{ElementType, Hit, Metric};

use crate::arrays::Array;
use crate::calling::{call, helper};
use crate::counts::optional_count;
use crate::error::{Result, invalid};
use crate::keys::key_array;
use crate::searching::Found;

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The arguments of a search that say how to measure its candidates again.
pub struct Originals<'a, 'py> {
    /// The originals: an array whose row numbers are the keys, or a function from keys to their vectors.
    rows: Object<'a, 'py>,
    /// The queries in the form of the originals. With `None`, the search's own queries are used.
    queries: Option<Array>,
    /// The metric for the originals, if the caller gave `original_queries` or `original_metric`, which says that the
    /// index holds a cheaper form of them. `None` means that the index at most rounded them. Its own metric is then
    /// used, and the search fails if an original differs from the row stored under its key by more than rounding can
    /// explain.
    other_metric: Option<Metric>,
    /// How many hits the search must find for each query, to be measured again.
    pub candidates: usize,
}

impl<'a, 'py> Originals<'a, 'py> {
    /// Checks the arguments `originals` (here `rows`), `original_queries`, `original_metric` and `candidates` of a
    /// search for `k` neighbours. Returns `None` if no originals were given.
    pub fn new(
        index: &dyn Searchable,
        k: usize,
        [rows, queries]: [Option<Object<'a, 'py>>; 2],
        metric: Option<&str>,
        candidates: Option<i64>,
    ) -> Result<Option<Self>> {
        let is_other_form = queries.is_some() || metric.is_some();
        let Some(rows) = rows else {
            if is_other_form || candidates.is_some() {
                return Err(invalid("original_queries, original_metric and candidates need originals"));
            }
            return Ok(None);
        };
        if index.metric().is_for_bits() && queries.is_some() && metric.is_none() {
            return Err(invalid("the index measures bits; say how the originals are measured with original_metric"));
        }
        let metric = metric.map_or(Ok(index.metric()), str::parse)?;
        let usual = if is_other_form { candidates_for_cheap_form(k) } else { candidates_to_remeasure(k) };
        let candidates = optional_count("candidates", candidates)?.unwrap_or(usual);
        if candidates < k {
            return Err(invalid(format!("candidates must be at least k, which is {k}")));
        }
        let queries = queries.map(|queries| Array::for_metric(metric, queries, Some(ElementType::F32))).transpose()?;
        Ok(Some(Self { rows, queries, other_metric: is_other_form.then_some(metric), candidates }))
    }

    /// Measures each query's hits in `found` on the originals, and returns the nearest `k` with those distances.
    pub fn remeasure(&self, index: &dyn Searchable, queries: &Array, found: &Found, k: usize) -> Result<Found> {
        let (py, queries) = (self.rows.py(), self.queries.as_ref().unwrap_or(queries).rows()?);
        let (take, count) = (helper(py, "rnnd._arrays", "take_originals")?, found.lists().count());
        if queries.len() != count {
            return Err(invalid(format!("there are {} original_queries for {count} queries", queries.len())));
        }
        let one = |(at, hits): (usize, &[Hit])| {
            let (query, mut hits) = (queries.get(at).unwrap_or_default(), hits.to_vec());
            if !hits.is_empty() {
                let keys = key_array(py, index, hits.iter().map(|hit| Some(hit.id)), &[hits.len()])?;
                let metric = self.other_metric.unwrap_or(index.metric());
                let array = Array::for_metric(metric, &call(&take, (self.rows, keys))?, Some(ElementType::F32))?;
                let (rows, mut positions) = (array.rows()?, 0..);
                let missing = || invalid("there must be one original for each key");
                let next = |_| positions.next().and_then(|row| rows.get(row)).ok_or_else(missing);
                match self.other_metric {
                    Some(metric) => metric.rerank(&query, &mut hits, next),
                    None => remeasure(index, &query, &mut hits, next),
                }?;
            }
            hits.truncate(k);
            py.check_signals().map(|()| hits).map_err(Into::into)
        };
        Ok(Found::Many(vec![found.lists().enumerate().map(one).collect::<Result<_>>()?]))
    }
}
