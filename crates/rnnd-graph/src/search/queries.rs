//! The public methods that run a search.
//!
//! [`Graph::search`] and [`Graph::search_batch`] answer queries from one graph whose rows are one slice. Both are built
//! on [`Queries`], which takes any number of graphs and any source of rows.

use std::fmt;

use rnnd_codes::RowAccess;
use rnnd_distance::internal::same_dim;
use rnnd_distance::{Error, ErrorKind, Isa, Matrix, Metric, Result, RowSource};
use rnnd_support::ExactFloats;

use super::cursor::Pages;
use super::request::{Request, Search};
use super::scope::{Scope, Searched};
use super::scorers::BATCH;
use super::{Found, Scratch};
use crate::graph::Graph;

/// A batch of queries, with what has been found for them so far. This is the most general way to search.
///
/// Make it with [`Scratch::start`], call [`search`](Self::search) once for each graph, and read the answers from
/// [`found`](Self::found). The rows of all graphs are merged into one answer for each query, and the search usually
/// leaves a graph early if that graph seems to have nothing nearer than the earlier ones. All work happens on the
/// calling thread.
///
/// Unlike [`Graph::search`], this takes any [`RowSource`], and a predicate that need not be `Sync`.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, Scope, Scratch, Search};
///
/// let (old, new) = (Matrix::new(&[0.0f32, 4.0, 9.0], 1)?, Matrix::new(&[5.0f32, 3.0], 1)?);
/// let mut scratch = Scratch::default();
/// let mut queries = scratch.start(Metric::L2, Matrix::new(&[4.2f32], 1)?, &Search::nearest(2))?;
/// queries.search(&Graph::without_edges(&old, Metric::L2)?, &old, &Scope::default().filter(&|row| row != 1))?;
/// queries.search(&Graph::without_edges(&new, Metric::L2)?, &new, &Scope::default().keys(&[70, 71]))?;
/// assert!(queries.found().flat_map(|found| found.neighbors()).map(|neighbor| neighbor.key).eq([70, 71]));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
pub struct Queries<'s> {
    pub(super) scratch: &'s mut Scratch,
    pub(super) metric: Metric,
    pub(super) dim: usize,
    pub(super) request: Request,
    pub(super) searched: Searched,
    /// Set if the query belongs to a [`Cursor`](super::Cursor), which gives its answer a page at a time. The search
    /// then works on this state, and `scratch` is unused.
    pub(super) pages: Option<&'s mut Pages>,
}

impl Scratch {
    /// Checks `queries`, and starts a search for what `search` asks, in graphs that have this `metric`. A batch of a
    /// few dozen queries is faster than single queries, and each query gets the same answer as it would alone.
    ///
    /// # Errors
    ///
    /// - `search` has an option that is [out of range](Search::check).
    /// - `search` has a predicate, a filter, groups or a `cancel`. Give those to the [`Scope`] of each graph instead.
    /// - A query holds NaN or infinity, under L2 or inner product has a Euclidean norm over 10¹⁸, or under a metric for
    ///   bits holds a value that is not a byte.
    /// - Memory runs out, or the environment variable `RNND_ISA` names an instruction set that is not available.
    #[inline]
    pub fn start(&mut self, metric: Metric, queries: Matrix<'_>, search: &Search<'_>) -> Result<Queries<'_>> {
        self.start_at(0, metric, queries, search.for_several_graphs()?)
    }

    /// Does the work of [`Self::start`]. `first` is the position of the first of `queries` in the caller's whole batch,
    /// so that an error names the right query.
    #[inline]
    pub(super) fn start_at(
        &mut self,
        first: usize,
        metric: Metric,
        queries: Matrix<'_>,
        request: Request,
    ) -> Result<Queries<'_>> {
        let _floats = ExactFloats::enter();
        request.check()?;
        self.set_queries(Isa::current()?, metric, queries, &request).map_err(|mut error| {
            if let Error::NotFinite { row, .. } | Error::TooLong { row } = &mut error {
                *row += first;
            }
            error
        })?;
        Ok(Queries { scratch: self, metric, dim: queries.dim(), request, searched: Searched::default(), pages: None })
    }
}

impl<'s> Queries<'s> {
    /// Wraps a cursor's query, to be passed to the caller's function that searches the graphs for that cursor.
    /// `scratch` only fills the field, and stays unused.
    pub(super) fn of_cursor(scratch: &'s mut Scratch, pages: &'s mut Pages) -> Self {
        let (metric, dim, request) = (pages.metric, pages.query.len(), pages.request);
        Self { scratch, metric, dim, request, searched: Searched::default(), pages: Some(pages) }
    }
}

impl Queries<'_> {
    /// Searches `graph`, and merges its nearest rows into each query's answer. `rows` must be the rows that the graph
    /// was built on, and `scope` says which of them may be returned.
    ///
    /// # Errors
    ///
    /// After any of these errors, [`found`](Self::found) gives no answers, not even from earlier graphs.
    ///
    /// - The graph has another metric or dimension than the queries, or `rows` differs from the graph in number or
    ///   dimension.
    /// - The scope has a filter that was made for another graph, the wrong number of keys, or a share or weight that is
    ///   not from 0 to 1.
    /// - `rows` fails to read a row, the search is cancelled, or memory runs out.
    #[inline]
    pub fn search<S: RowSource + ?Sized>(
        &mut self,
        graph: &Graph,
        rows: &S,
        scope: &Scope<'_>,
    ) -> Result<(), S::Error> {
        RowAccess::local(rows, |rows| self.search_rows(graph, rows, scope)).inspect_err(|_| self.scratch.count = 0)
    }

    /// Like [`search`](Self::search), for rnnd's own crates, which already hold a `RowAccess`, the type-erased form of
    /// a source of rows.
    #[doc(hidden)]
    pub fn search_rows(&mut self, graph: &Graph, rows: RowAccess<'_>, scope: &Scope<'_>) -> Result<()> {
        let (space, _floats) = (graph.checked.space(rows)?, ExactFloats::enter());
        self.check(graph.metric(), graph.dim())?;
        scope.with_selection(graph, self.searched, self.request.budget, |selection| {
            self.searched.add(graph);
            match &mut self.pages {
                Some(pages) => pages.advance(graph, space, selection),
                None => self.scratch.answer(space, graph.parts.as_ref(), &self.request, &selection),
            }
        })
    }

    /// Fails unless the queries have this `metric` and dimension.
    #[inline]
    pub(super) fn check(&self, metric: Metric, dim: usize) -> Result<()> {
        if metric != self.metric {
            return Err(ErrorKind::Mismatch
                .invalid(format!("the graph is for {metric:?}, and the queries for {:?}", self.metric)));
        }
        same_dim(dim, self.dim)
    }

    /// Returns each query's answer from the graphs searched so far, in the order of the queries.
    #[inline]
    pub fn found(&self) -> impl ExactSizeIterator<Item = Found<'_>> + Clone {
        self.scratch.queries[..self.scratch.count].iter().map(Found)
    }
}

impl fmt::Debug for Queries<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queries")
            .field("len", &self.scratch.count)
            .field("request", &self.request)
            .finish_non_exhaustive()
    }
}

impl Graph {
    /// Answers one `query` on the calling thread. `rows` must be the rows that the graph was built on, and `search`
    /// says what to look for. The answer is held in `scratch`.
    ///
    /// For rows that are not one slice, or for several graphs, use [`Queries`].
    ///
    /// # Errors
    ///
    /// - The query has another dimension than the graph, or `rows` differs from the graph in number or dimension.
    /// - The query holds NaN or infinity, under L2 or inner product has a Euclidean norm over 10¹⁸, or under a metric
    ///   for bits holds a value that is not a byte.
    /// - `search` has an option that is [out of range](Search::check), or a filter that was made for another graph.
    /// - The search is cancelled, or memory runs out.
    pub fn search<'s>(
        &self,
        rows: Matrix<'_>,
        query: &[f32],
        search: &Search<'_>,
        scratch: &'s mut Scratch,
    ) -> Result<Found<'s>> {
        same_dim(self.dim(), query.len())?;
        let mut queries = scratch.start_at(0, self.metric(), Matrix::new(query, query.len())?, search.request)?;
        queries.search(self, &rows, &search.scope())?;
        Ok(Found(&scratch.queries[0]))
    }

    /// Answers many `queries` on the calling thread, and calls `each` with every query's position and answer, in order.
    /// Each query gets the same answer as from [`search`](Self::search), but a batch is faster.
    ///
    /// # Errors
    ///
    /// Fails as [`search`](Self::search) does. By then `each` may have been called for some of the earlier queries.
    pub fn search_batch(
        &self,
        rows: Matrix<'_>,
        queries: Matrix<'_>,
        search: &Search<'_>,
        scratch: &mut Scratch,
        mut each: impl FnMut(usize, Found<'_>),
    ) -> Result<()> {
        same_dim(self.dim(), queries.dim())?;
        for first in (0..queries.len()).step_by(BATCH) {
            let group = queries.rows(first..queries.len().min(first + BATCH))?;
            let mut group = scratch.start_at(first, self.metric(), group, search.request)?;
            group.search(self, &rows, &search.scope())?;
            (first..).zip(group.found()).for_each(|(at, found)| each(at, found));
        }
        Ok(())
    }
}
