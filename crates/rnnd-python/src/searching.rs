//! Answering Python's queries.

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
use crate::filter::{self, Given};
use crate::keys::key_object;
use crate::watching::watched;

/// A batch whose beams have no more places than this in all is not watched for Ctrl-C, unless it may be scanned.
const FEW_PLACES: usize = 8192;
/// A beam counts as this wide at least, and as this wide in a range search.
const LEAST_PLACES: usize = 128;
pub const RANGE_PLACES: usize = 1024;
/// One query's scan of no more values than this is not watched either.
const FEW_VALUES: usize = 1 << 28;
/// A larger batch goes in chunks, which grow from that size for as long as one takes less than this.
const CHUNK_TIME: Duration = Duration::from_millis(100);
/// An exact search looks for Ctrl-C as it goes, and is faster on many queries at once.
const EXACT_CHUNK: usize = 2048;
/// About how many rows a walk asks a filter about. Where a batch would ask more often than there are rows, each
/// row is asked about once beforehand, and the search then needs no GIL.
const ASKED_PER_QUERY: usize = 200;

/// What a call asks for.
pub struct Question<'a, 'py> {
    pub search: Search<'static>,
    /// About how many rows a query keeps in mind: `k`, or the beam.
    pub places: usize,
    pub exact: bool,
    /// Anything that [`Given`] takes.
    pub filter: Option<&'a Bound<'py, PyAny>>,
    pub threads: Option<usize>,
}

pub enum Found {
    One(Vec<Hit>),
    Many(Vec<Answers>),
}

impl Found {
    /// Each query's hits.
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

    /// As many queries, with no hits.
    pub fn emptied(&self) -> Self {
        Self::Many(vec![self.lists().map(|_| [] as [Hit; 0]).collect()])
    }
}

impl Question<'_, '_> {
    pub fn ask(&self, py: Python<'_>, index: &dyn Searchable, queries: &Array) -> Result<Found> {
        let search = if self.exact { self.search.exact() } else { self.search };
        let Some(filter) = self.filter else { return self.answer(py, index, queries, search, None) };
        let one = match Given::new(filter)? {
            Given::Each(filters) => {
                filters.iter().try_for_each(|filter| filter::prepare(py, index, filter))?;
                return self.answer(py, index, queries, search.only_each(&filters), Some(&filters));
            }
            Given::Function if !self.exact && queries.rows()?.len().saturating_mul(ASKED_PER_QUERY) < index.len() => {
                return asking_python(index, &queries.rows()?, search, filter.as_unbound());
            }
            Given::Function | Given::Keys => filter::Filter::new(index, filter)?.inner,
            Given::One(one) => one,
        };
        filter::prepare(py, index, &one)?;
        self.answer(py, index, queries, search.only(&one), None)
    }

    /// `each` is the search's list of filters, if it has one.
    fn answer(
        &self,
        py: Python<'_>,
        index: &dyn Searchable,
        queries: &Array,
        search: Search<'_>,
        each: Option<&[Filter]>,
    ) -> Result<Found> {
        let is_long_scan =
            (self.exact || self.places > FEW_PLACES) && index.len().saturating_mul(index.dim()) > FEW_VALUES;
        if let Some(query) = queries.floats().filter(|values| values.len() == queries.dim && !is_long_scan) {
            let mut hits = Vec::new();
            py.detach(|| index.search_with(query, &search, &mut hits))?;
            return Ok(Found::One(hits));
        }
        let (queries, threads) = (queries.rows()?, Threads { count: self.threads, ..Threads::default() });
        let (exact, may_scan) = (self.exact, self.exact || self.filter.is_some());
        let few = FEW_PLACES / self.places.max(LEAST_PLACES);
        // A list of the wrong length is refused at once.
        if queries.len() <= few && !may_scan || each.is_some_and(|each| each.len() != queries.len()) {
            return Ok(Found::Many(vec![py.detach(|| threads.run(|| index.search_batch(&queries, &search)))?.0?]));
        }
        watched(py, None, |watch| {
            let is_cancelled = || watch.is_cancelled();
            let (search, mut size) = (search.cancel(&is_cancelled), if exact { EXACT_CHUNK } else { few.max(1) });
            let in_chunks = || {
                let (mut parts, mut first) = (Vec::new(), 0);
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

/// Answers `search` for the stored rows with these `ids`, apart from each row itself, in chunks that Ctrl-C can stop.
pub fn neighbors(
    py: Python<'_>,
    index: &dyn Searchable,
    ids: &[u64],
    search: Search<'_>,
    exact: bool,
    threads: Option<usize>,
) -> Result<Found> {
    let threads = Threads { count: threads, ..Threads::default() };
    if !exact && ids.len() <= FEW_PLACES / LEAST_PLACES {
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

fn allows(py: Python<'_>, filter: &Py<PyAny>, index: &dyn Searchable, id: u64) -> PyResult<bool> {
    call(filter.bind(py), (key_object(py, index, id),))?.is_truthy()
}

/// Searches on this thread, which has the GIL.
fn asking_python(index: &dyn Searchable, queries: &Rows<'_>, search: Search<'_>, filter: &Py<PyAny>) -> Result<Found> {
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
