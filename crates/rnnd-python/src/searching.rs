//! Runs the searches of `rnnd.Index` and of `rnnd.hnswlib` through *the library*, the `rnnd` crate, and returns their
//! hits for the caller to turn into arrays. A hit names its row by *id*, the library's number for it; Python callers
//! name it by *key*.
//!
//! A short search is run directly, with the GIL released. A search that may take long is *watched*: it runs on a worker
//! thread that Ctrl-C can cancel (see the `watching` module). Starting that thread would slow a short search down, so
//! the constants below estimate which searches need it. They estimate a query's cost by its *width*, which is about how
//! many candidates it keeps. A search that calls a Python filter function as it goes is a third kind: it keeps the GIL
//! and is not watched.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::{Answers, Filter, Hit, Rows, Search};
use rnnd_support::Threads;
use rnnd_support::collect;

use crate::arrays::Array;
use crate::calling::{attached, call};
use crate::error::Result;
use crate::filter::{self, FilterArgument};
use crate::keys::key_object;
use crate::watching::watched;

/// A batch is not watched if `queries * width` is at most this. An exact or filtered batch is watched whatever its
/// size, since it may scan every row.
const UNWATCHED_TOTAL_WIDTH: usize = 8192;
/// The least width that a query in a batch counts as. It stands in for the index's default *beam* (the number of
/// candidates that a search keeps), which `SearchRequest::width` does not include.
const LEAST_WIDTH: usize = 128;
/// The width that a range search counts as, since its number of hits is not known beforehand.
pub const RANGE_SEARCH_WIDTH: usize = 1024;
/// A single `f32` query is watched only if the index has more values (`rows * dim`) than this, and the query is exact
/// or wider than `UNWATCHED_TOTAL_WIDTH`. A single query of bits is treated as a batch.
const UNWATCHED_SCAN_VALUES: usize = 1 << 28;
/// A watched batch is searched in chunks of queries, with a check for cancellation after each. The chunk size doubles
/// after each chunk that takes less time than this.
const CHUNK_TIME: Duration = Duration::from_millis(100);
/// The number of queries in the first chunk of an exact batch, and in every chunk of [`neighbors`]. It can be large
/// because an exact search checks for cancellation as it goes, and is faster on many queries at once.
const EXACT_CHUNK: usize = 2048;
/// About how many times one query's search calls a Python filter function. If a batch would call it at least as often
/// as the index has rows, or the search is exact, the function is instead called once for each row beforehand, and the
/// search then needs no GIL.
const FILTER_CALLS_PER_QUERY: usize = 200;

/// The options of one search call from Python.
pub struct SearchRequest<'a, 'py> {
    pub search: Search<'static>,
    /// About how many candidates each query keeps: the larger of the number of hits wanted and any beam that the caller
    /// gave. It only serves to estimate the cost.
    pub width: usize,
    pub exact: bool,
    /// Which rows may be returned: an `rnnd.Filter`, a list of one for each query, a function of a key, or keys.
    pub filter: Option<&'a Bound<'py, PyAny>>,
    pub threads: Option<usize>,
}

/// The hits of a search call.
pub enum Found {
    /// The hits of a single query.
    One(Vec<Hit>),
    /// The answers to a batch, with an entry for each chunk of queries.
    Many(Vec<Answers>),
}

impl Found {
    /// Returns each query's hits, in the order of the queries.
    pub fn lists(&self) -> impl Iterator<Item = &[Hit]> + Clone {
        let (one, many) = match self {
            Self::One(hits) => (Some(&hits[..]), &[][..]),
            Self::Many(parts) => (None, &parts[..]),
        };
        one.into_iter().chain(many.iter().flat_map(Answers::iter))
    }

    pub fn hits(&self) -> impl Iterator<Item = &Hit> + Clone {
        self.lists().flatten()
    }

    /// Returns a result with the same number of queries and no hits, which answers a search with `k = 0`.
    pub fn emptied(&self) -> Self {
        Self::Many(vec![self.lists().map(|_| [] as [Hit; 0]).collect()])
    }
}

impl SearchRequest<'_, '_> {
    /// Searches `index` for the `queries`. If there is a filter, it first works out which rows that allows, unless the
    /// filter is a function that is cheaper to call as the search goes.
    pub fn run(&self, py: Python<'_>, index: &dyn Searchable, queries: &Array) -> Result<Found> {
        let search = if self.exact { self.search.exact() } else { self.search };
        let Some(filter) = self.filter else { return self.answer(py, index, queries, search, None) };
        let one = match FilterArgument::new(filter)? {
            FilterArgument::Each(filters) => {
                filters.iter().try_for_each(|filter| filter::prepare(py, index, filter))?;
                return self.answer(py, index, queries, search.only_each(&filters), Some(&filters));
            }
            FilterArgument::Function
                if !self.exact && queries.rows()?.len().saturating_mul(FILTER_CALLS_PER_QUERY) < index.len() =>
            {
                return search_calling_filter(index, &queries.rows()?, search, filter.as_unbound());
            }
            FilterArgument::Function | FilterArgument::Keys => filter::Filter::new(index, filter)?.inner,
            FilterArgument::One(one) => one,
        };
        filter::prepare(py, index, &one)?;
        self.answer(py, index, queries, search.only(&one), None)
    }

    /// Runs `search`, which already has its filters, either directly or on a watched thread.
    ///
    /// `each` repeats the search's list of one filter for each query, if it has one, so that every chunk of queries can
    /// be given its own part of the list.
    fn answer(
        &self,
        py: Python<'_>,
        index: &dyn Searchable,
        queries: &Array,
        search: Search<'_>,
        each: Option<&[Filter]>,
    ) -> Result<Found> {
        let is_long_scan = (self.exact || self.width > UNWATCHED_TOTAL_WIDTH)
            && index.len().saturating_mul(index.dim()) > UNWATCHED_SCAN_VALUES;
        if let Some(query) = queries.floats().filter(|values| values.len() == queries.dim && !is_long_scan) {
            let mut hits = Vec::new();
            py.detach(|| index.search_with(query, &search, &mut hits))?;
            return Ok(Found::One(hits));
        }
        let (queries, threads) = (queries.rows()?, Threads { count: self.threads, ..Threads::default() });
        let (exact, may_scan) = (self.exact, self.exact || self.filter.is_some());
        let unwatched_queries = UNWATCHED_TOTAL_WIDTH / self.width.max(LEAST_WIDTH);
        // A list of filters of the wrong length also takes this path: the library refuses it at once, whereas the
        // chunks below would slice it out of bounds.
        if queries.len() <= unwatched_queries && !may_scan || each.is_some_and(|each| each.len() != queries.len()) {
            return Ok(Found::Many(vec![py.detach(|| threads.run(|| index.search_batch(&queries, &search)))?.0?]));
        }
        watched(py, None, |watch| {
            let is_cancelled = || watch.is_cancelled();
            let (search, mut size) =
                (search.cancel(&is_cancelled), if exact { EXACT_CHUNK } else { unwatched_queries.max(1) });
            let in_chunks = || {
                let (mut parts, mut first) = (Vec::new(), 0);
                // The first chunk runs even for an empty batch, so that the library still checks the arguments.
                while parts.is_empty() || first < queries.len() && !watch.is_cancelled() {
                    let (start, part) = (Instant::now(), queries.part(first, size));
                    let search = each.map_or(search, |each| search.only_each(&each[first..][..part.len()]));
                    parts.push(index.search_batch(&part, &search).map_err(|error| error.offset(first))?);
                    first += size;
                    size *= if start.elapsed() < CHUNK_TIME { 2 } else { 1 };
                }
                Ok::<_, rnnd::Error>(parts)
            };
            Ok(Found::Many(threads.run(in_chunks)?.0?))
        })
    }
}

/// Runs `search` with the stored rows that have these `ids` as the queries, leaving each row out of its own hits. An
/// exact or large batch is watched.
pub fn neighbors(
    py: Python<'_>,
    index: &dyn Searchable,
    ids: &[u64],
    search: Search<'_>,
    exact: bool,
    threads: Option<usize>,
) -> Result<Found> {
    let threads = Threads { count: threads, ..Threads::default() };
    if !exact && ids.len() <= UNWATCHED_TOTAL_WIDTH / LEAST_WIDTH {
        return Ok(Found::Many(vec![py.detach(|| threads.run(|| index.neighbors(ids, &search)))?.0?]));
    }
    watched(py, None, |watch| {
        let is_cancelled = || watch.is_cancelled();
        let search = if exact { search.exact() } else { search }.cancel(&is_cancelled);
        let chunks = ids.chunks(EXACT_CHUNK).take_while(|_| !watch.is_cancelled());
        Ok(Found::Many(
            threads.run(|| chunks.map(|ids| index.neighbors(ids, &search)).collect::<rnnd::Result<_>>())?.0?,
        ))
    })
}

/// Returns whether the Python function `filter` accepts the key of the row with this `id`.
fn allows(py: Python<'_>, filter: &Py<PyAny>, index: &dyn Searchable, id: u64) -> PyResult<bool> {
    call(filter.bind(py), (key_object(py, index, id),))?.is_truthy()
}

/// Searches for one query at a time, and calls the Python function `filter` for each row that the search meets.
///
/// It runs on the calling thread and keeps the GIL. The callback that the library takes cannot return an error, so the
/// function's first exception is stored, all later rows are rejected, and the exception is raised at the end.
fn search_calling_filter(
    index: &dyn Searchable,
    queries: &Rows<'_>,
    search: Search<'_>,
    filter: &Py<PyAny>,
) -> Result<Found> {
    let failure = OnceLock::new();
    let allow = |id| {
        failure.get().is_none()
            && attached(|py| allows(py, filter, index, id)).unwrap_or_else(|error| failure.set(error).is_err())
    };
    let mut lists = collect((0..queries.len()).map(|_| Vec::new()))?;
    for (at, hits) in lists.iter_mut().enumerate().take_while(|_| failure.get().is_none()) {
        let query = queries.get(at).unwrap_or_default();
        index.search_with(&query, &search.filter(&allow), hits).map_err(|error| error.offset(at))?;
    }
    failure.into_inner().map_or_else(|| Ok(Found::Many(vec![Answers::from_iter(lists)])), |error| Err(error.into()))
}
