//! Answering Python's queries.

use std::sync::OnceLock;

use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::{Answers, Hit, IdSet, Rows, Search};
use rnnd_build::internal::Threads;
use rnnd_support::collect;

use crate::arrays::Array;
use crate::error::{Result, invalid};
use crate::keys::{Keys, key_object};
use crate::watching::watched;

/// Queries between looks at Ctrl-C. A batch of no more than `FEW` is not watched, unless it is scanned.
const CHUNK: usize = 2048;
const FEW: usize = 64;
/// About how many rows a walk asks a filter about. Where a batch would ask more often than there are rows, each
/// row is asked about once beforehand, and the search then needs no GIL.
const ASKED_PER_QUERY: usize = 200;

/// What a call asks for.
pub struct Question<'a, 'py> {
    pub search: Search<'static>,
    pub exact: bool,
    /// A function of a key, or the keys allowed.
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

    /// The number of queries, and of the hits that each has, which is `k` if there is no query.
    pub fn shape(&self, k: usize) -> Result<[usize; 2]> {
        let width = self.lists().next().map_or(k, <[Hit]>::len);
        if self.lists().any(|hits| hits.len() != width) {
            return Err(invalid("the filter must always give the same answer for a key"));
        }
        Ok([self.lists().count(), width])
    }
}

impl Question<'_, '_> {
    pub fn ask(&self, py: Python<'_>, index: &dyn Searchable, queries: &Array) -> Result<Found> {
        let search = if self.exact { self.search.exact() } else { self.search };
        let Some(filter) = self.filter else { return self.answer(py, index, queries, search) };
        let allowed: IdSet = if !filter.is_callable() {
            let (keys, _) = Keys::new(filter)?;
            keys.iter().filter_map(|key| index.id_of(key).transpose()).collect::<rnnd::Result<_>>()?
        } else if !self.exact && queries.rows()?.len().saturating_mul(ASKED_PER_QUERY) < index.len() {
            return asking_python(index, &queries.rows()?, search, filter.as_unbound());
        } else {
            let kept = |id| allows(py, filter.as_unbound(), index, id).map(|allowed| allowed.then_some(id)).transpose();
            index.parts().iter().flat_map(rnnd::Index::ids).filter_map(kept).collect::<PyResult<_>>()?
        };
        self.answer(py, index, queries, search.among(&allowed))
    }

    fn answer(&self, py: Python<'_>, index: &dyn Searchable, queries: &Array, search: Search<'_>) -> Result<Found> {
        if let Some(query) = queries.floats().filter(|values| values.len() == queries.dim) {
            let mut hits = Vec::new();
            py.detach(|| index.search_with(query, &search, &mut hits))?;
            return Ok(Found::One(hits));
        }
        let (queries, threads) = (queries.rows()?, Threads { count: self.threads, ..Threads::default() });
        let may_scan = self.exact || self.filter.is_some();
        if queries.len() <= FEW && !may_scan {
            return Ok(Found::Many(vec![py.detach(|| threads.run(|| index.search_batch(&queries, &search)))?.0?]));
        }
        watched(py, None, |watch| {
            // A scan can take long, and ends soon once nothing is allowed.
            let go_on = |_| !watch.is_cancelled();
            let search = if may_scan { search.filter(&go_on) } else { search };
            let chunks = (0..queries.len().max(1)).step_by(CHUNK).take_while(|_| !watch.is_cancelled());
            let answer =
                |first| index.search_batch(&queries.part(first, CHUNK), &search).map_err(|error| error.offset(first));
            Ok(Found::Many(threads.run(|| chunks.map(answer).collect::<rnnd::Result<_>>())?.0?))
        })
    }
}

fn allows(py: Python<'_>, filter: &Py<PyAny>, index: &dyn Searchable, id: u64) -> PyResult<bool> {
    filter.call1(py, (key_object(py, index, id),))?.is_truthy(py)
}

/// Searches on this thread, which has the GIL.
fn asking_python(index: &dyn Searchable, queries: &Rows<'_>, search: Search<'_>, filter: &Py<PyAny>) -> Result<Found> {
    let failure = OnceLock::new();
    let allow = |id| {
        failure.get().is_none()
            && Python::attach(|py| allows(py, filter, index, id)).unwrap_or_else(|error| failure.set(error).is_err())
    };
    let mut lists = collect((0..queries.len()).map(|_| Vec::new()))?;
    for (at, hits) in lists.iter_mut().enumerate().take_while(|_| failure.get().is_none()) {
        let query = queries.get(at).unwrap_or_default();
        index.search_with(&query, &search.filter(&allow), hits).map_err(|error| error.offset(at))?;
    }
    failure.into_inner().map_or_else(|| Ok(Found::Many(vec![Answers::from_iter(lists)])), |error| Err(error.into()))
}
