//! The settings of a search: what to look for, among which rows, and with how much effort.
//!
//! Callers build a [`Search`]. The search methods split it into a `Request`, which applies to every graph that is
//! searched, and a [`Scope`], which applies to one graph.

use std::fmt;

use rnnd_distance::internal::in_range;
use rnnd_distance::{ErrorKind, Metric, Result};

use super::scope::Scope;
use crate::{Filter, MAX_BEAM, MAX_K};

/// What a search looks for.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// This many nearest rows.
    Nearest(usize),
    /// All rows at no more than this distance.
    Within(f32),
}

/// Returns a suitable [beam](Search::beam) for ten neighbours under `metric`. Where there is a graph to ask, prefer
/// [`Graph::default_beam`](crate::Graph::default_beam), which also allows for that graph's size and rows.
///
/// The beam is meant to give a recall of over 0.95 even on hard data sets. It is wider under inner product, where
/// queries are often unlike the rows and far from all of them.
pub fn default_beam(metric: Metric) -> usize {
    if metric == Metric::InnerProduct { 192 } else { 96 }
}

/// The settings of a search that apply alike to every graph. [`Search`] documents each of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub goal: Goal,
    /// `None` stands for the graph's default beam.
    pub beam: Option<usize>,
    pub max_degree: Option<usize>,
    pub exact: bool,
    /// The most distances plus calls of the caller's row predicate that one query may use; `u64::MAX` if there is no
    /// limit.
    pub budget: u64,
    /// The most rows of one group in an answer.
    pub per_group: Option<usize>,
}

impl Request {
    pub fn new(goal: Goal) -> Self {
        Self { goal, beam: None, max_degree: None, exact: false, budget: u64::MAX, per_group: None }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        match self.goal {
            Goal::Nearest(k) => in_range("k", k, MAX_K).map(drop)?,
            Goal::Within(radius) if radius.is_nan() => return Err(ErrorKind::OutOfRange.invalid("the radius is NaN")),
            Goal::Within(_) => {}
        }
        in_range("the beam", self.beam.unwrap_or(1), MAX_BEAM)?;
        in_range("the number of rows for each group", self.per_group.unwrap_or(1), MAX_K)?;
        match (self.max_degree, self.budget) {
            (Some(0), _) => Err(ErrorKind::OutOfRange.invalid("the degree limit must be at least 1")),
            (_, 0) => Err(ErrorKind::OutOfRange.invalid("the budget must be at least 1")),
            _ => Ok(()),
        }
    }
}

/// The options of a search: what to look for, among which rows, and with how much effort.
///
/// Start from [`Search::nearest`] or [`Search::within`], chain any other options, and pass the result to
/// [`Graph::search`](crate::Graph::search). Options are checked when a search starts, or by [`Search::check`].
///
/// To restrict the rows, use [`filter`](Self::filter) for a condition that changes from one query to the next, and
/// [`only`](Self::only) for a set of rows that serves many queries.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, Scratch, Search};
///
/// let rows = Matrix::new(&[0.0f32, 1.0, 2.0, 3.0], 1)?;
/// let (graph, mut scratch) = (Graph::without_edges(&rows, Metric::L2)?, Scratch::default());
/// let is_odd = |row: u32| row % 2 == 1;
/// let found = graph.search(rows, &[2.2], &Search::nearest(2).beam(32).filter(&is_odd), &mut scratch)?;
/// assert!(found.neighbors().map(|neighbor| neighbor.row).eq([3, 1]));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
#[must_use]
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub(super) request: Request,
    predicate: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
    only: Option<&'a Filter>,
    groups: Option<&'a (dyn Fn(u32) -> u64 + Sync)>,
    cancel: Option<&'a (dyn Fn() -> bool + Sync)>,
}

impl<'a> Search<'a> {
    fn new(goal: Goal) -> Self {
        Self { request: Request::new(goal), predicate: None, only: None, groups: None, cancel: None }
    }

    /// Looks for the `k` nearest rows, or for all allowed rows if there are fewer than `k`. `k` must be from 1 to
    /// [`MAX_K`].
    pub fn nearest(k: usize) -> Self {
        Self::new(Goal::Nearest(k))
    }

    /// Looks for all rows at a distance of at most `radius`. The radius is in the metric's own terms, so under L2 it is
    /// a squared distance.
    pub fn within(radius: f32) -> Self {
        Self::new(Goal::Within(radius))
    }

    /// Sets the beam, which is how many candidates the search keeps, like `ef` in HNSW. A wider beam is slower and
    /// misses fewer rows. The beam must be from 1 to [`MAX_BEAM`], and is raised to `k` if it is less.
    ///
    /// The default is [`Graph::default_beam`](crate::Graph::default_beam), plus two for each neighbour past ten. The
    /// graph's default is 96, or 192 under inner product on rows of differing lengths. In a graph with `Layout::Lean`,
    /// the layout that saves memory, it is multiplied by `(vertices / 250,000)^¼` once there are more than 250,000
    /// vertices.
    pub fn beam(mut self, beam: usize) -> Self {
        self.request.beam = Some(beam);
        self
    }

    /// Follows only the first `edges` edges of each vertex. `edges` must be at least 1, and is the parameter K of the
    /// RNN-Descent paper. By default all edges are followed.
    pub fn max_degree(mut self, edges: usize) -> Self {
        self.request.max_degree = Some(edges);
        self
    }

    /// Makes the search exact: it scans all allowed rows instead of following edges, and so misses none unless a budget
    /// cuts it short.
    pub fn exact(mut self) -> Self {
        self.request.exact = true;
        self
    }

    /// Stops each query after about this much `work`, which must be at least 1. The query is then answered with the
    /// best rows that it has seen, and [`Found::ran_out`](crate::Found::ran_out) returns true.
    ///
    /// Each distance counts as one unit of work, whether it is estimated from a row's compressed copy or measured on
    /// the row itself. So does each call of a [predicate](Self::filter).
    pub fn budget(mut self, work: u64) -> Self {
        self.request.budget = work;
        self
    }

    /// Makes the search call `cancel` every few microseconds, and fail with
    /// [`Error::Cancelled`](crate::Error::Cancelled) once that returns true.
    pub fn cancel(mut self, cancel: &'a (dyn Fn() -> bool + Sync)) -> Self {
        self.cancel = Some(cancel);
        self
    }

    /// Allows only the rows for whose number the predicate `allow` returns true. The search may call it for any row,
    /// and more than once for the same row.
    ///
    /// A predicate needs no preparation. If the same rows are allowed for many queries, [`only`](Self::only) is faster.
    pub fn filter(mut self, allow: &'a (dyn Fn(u32) -> bool + Sync)) -> Self {
        self.predicate = Some(allow);
        self
    }

    /// Allows only the rows of `filter`, which must have been made for the graph that is searched, as by
    /// [`Graph::filter`](crate::Graph::filter).
    ///
    /// This is faster than a [predicate](Self::filter), since the search knows how many rows are allowed and where they
    /// lie. If a search has both a filter and a predicate, a row must pass both.
    pub fn only(mut self, filter: &'a Filter) -> Self {
        self.only = Some(filter);
        self
    }

    /// Makes the search return only the nearest `rows` rows of each [group](Self::groups), such as a document, where
    /// `rows` is from 1 to [`MAX_K`]. Except when paging with a [`Cursor`](crate::Cursor) or searching within a radius,
    /// the other rows of a group do not count towards the beam, so one huge group near the query does not hide the
    /// other groups.
    ///
    /// ```
    /// use rnnd_graph::{Graph, Matrix, Metric, Scratch, Search};
    ///
    /// let chunks = Matrix::new(&[0.0f32, 1.0, 2.0, 3.0], 1)?;
    /// let document_of = |row: u32| u64::from(row / 3);
    /// let (graph, mut scratch) = (Graph::without_edges(&chunks, Metric::L2)?, Scratch::default());
    /// let found = graph.search(chunks, &[0.0], &Search::nearest(2).per_group(1).groups(&document_of), &mut scratch)?;
    /// assert!(found.neighbors().map(|neighbor| neighbor.row).eq([0, 3]));
    /// # Ok::<(), rnnd_graph::Error>(())
    /// ```
    pub fn per_group(mut self, rows: usize) -> Self {
        self.request.per_group = Some(rows);
        self
    }

    /// Sets the function that maps a row's number to its group, such as its document, for
    /// [`per_group`](Self::per_group). A row that is mapped to [`NO_GROUP`](crate::NO_GROUP) is not limited. When
    /// several graphs are searched, use [`Scope::groups`] instead.
    pub fn groups(mut self, group_of_row: &'a (dyn Fn(u32) -> u64 + Sync)) -> Self {
        self.groups = Some(group_of_row);
        self
    }

    /// Returns the settings for a search of several graphs. Fails if an option is set that belongs in the [`Scope`] of
    /// one graph.
    #[inline]
    pub(super) fn for_several_graphs(&self) -> Result<Request> {
        if self.predicate.is_some() || self.only.is_some() || self.groups.is_some() || self.cancel.is_some() {
            let problem =
                "a filter is for one graph, and so are groups and a cancel; give them to the scope of that one";
            return Err(ErrorKind::Mismatch.invalid(problem));
        }
        Ok(self.request)
    }

    /// Checks the options without searching. Every search makes the same checks when it starts.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::OutOfRange`] if `k` or the rows for each group are not from 1 to [`MAX_K`], if the beam
    /// is not from 1 to [`MAX_BEAM`], if the radius is NaN, or if the degree limit or the budget is zero.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.request.check()
    }

    /// Returns the options that apply to one graph only.
    #[inline]
    pub(super) fn scope(&self) -> Scope<'a> {
        let (predicate, groups) = (self.predicate.map(|allow| allow as _), self.groups.map(|groups| groups as _));
        Scope {
            filter: self.only,
            predicate,
            groups,
            cancel: self.cancel.map(|cancel| cancel as _),
            ..Scope::default()
        }
    }
}

impl fmt::Debug for Search<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("request", &self.request).finish_non_exhaustive()
    }
}
