//! The calls that answer queries, from one graph or from several.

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

/// Some queries, and what has been found for them so far. [`Scratch::start`] makes it.
///
/// This is the general way to search. It takes any source of rows and a filter that need not be `Sync`, and it joins the
/// rows of several graphs into one answer, leaving each as soon as it cannot better that. All on the calling thread.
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
    /// Set if the query is a [`Cursor`](super::Cursor)'s, whose own state then takes the place of the scratch.
    pub(super) pages: Option<&'s mut Pages>,
}

impl Scratch {
    /// Checks `queries`, and starts to look for what `search` asks. It may have no filter, since that belongs to the
    /// [`Scope`] of one graph. A few dozen queries at a time go faster than one, and each gets what it would get alone.
    #[inline]
    pub fn start(&mut self, metric: Metric, queries: Matrix<'_>, search: &Search<'_>) -> Result<Queries<'_>> {
        self.start_at(0, metric, queries, search.for_several_graphs()?)
    }

    /// `first` is the position of the first query, for errors.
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
    /// A cursor's query, with an idle `scratch`.
    pub(super) fn of_cursor(scratch: &'s mut Scratch, pages: &'s mut Pages) -> Self {
        let (metric, dim, request) = (pages.metric, pages.query.len(), pages.request);
        Self { scratch, metric, dim, request, searched: Searched::default(), pages: Some(pages) }
    }
}

impl Queries<'_> {
    /// Adds the nearest rows of `graph` to each answer. `rows` are those that it was built on. After a failure there
    /// are no answers.
    #[inline]
    pub fn search<S: RowSource + ?Sized>(
        &mut self,
        graph: &Graph,
        rows: &S,
        scope: &Scope<'_>,
    ) -> Result<(), S::Error> {
        RowAccess::local(rows, |rows| self.search_rows(graph, rows, scope)).inspect_err(|_| self.scratch.count = 0)
    }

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

    #[inline]
    pub(super) fn check(&self, metric: Metric, dim: usize) -> Result<()> {
        if metric != self.metric {
            return Err(ErrorKind::Mismatch
                .invalid(format!("the graph is for {metric:?}, and the queries for {:?}", self.metric)));
        }
        same_dim(dim, self.dim)
    }

    /// Each query's answer so far, in order.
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
    /// Finds what `search` asks for, on the calling thread. `rows` are those that the graph was built on. For rows that
    /// are not one slice, see [`Queries`].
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

    /// Answers `queries` on the calling thread, and passes on each one's position and answer, in order. Each gets
    /// what it would get alone, only sooner.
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
