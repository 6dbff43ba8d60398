//! What to look for, among which rows, and how hard.

use std::fmt;

use rnnd_distance::internal::in_range;
use rnnd_distance::{ErrorKind, Metric, Result};

use super::scope::Scope;
use crate::{Filter, MAX_BEAM, MAX_K};

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Nearest(usize),
    Within(f32),
}

/// A beam for ten neighbours where [no one graph](crate::Graph::default_beam) can say: enough for a recall of 0.95 on
/// hard rows, with room to spare. Under inner product, queries are often unlike the rows, and far from all of them.
pub fn default_beam(metric: Metric) -> usize {
    if metric == Metric::InnerProduct { 192 } else { 96 }
}

/// A search's settings, without its filter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub goal: Goal,
    /// `None` for the default.
    pub beam: Option<usize>,
    pub max_degree: Option<usize>,
    pub exact: bool,
    /// The distances and the calls of the predicate that a query may take, together.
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

/// The options of a search.
#[must_use]
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub(super) request: Request,
    filter: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
    only: Option<&'a Filter>,
    groups: Option<&'a (dyn Fn(u32) -> u64 + Sync)>,
    cancel: Option<&'a (dyn Fn() -> bool + Sync)>,
}

impl<'a> Search<'a> {
    fn new(goal: Goal) -> Self {
        Self { request: Request::new(goal), filter: None, only: None, groups: None, cancel: None }
    }

    /// The `k` nearest rows, or all that are allowed if those are fewer.
    pub fn nearest(k: usize) -> Self {
        Self::new(Goal::Nearest(k))
    }

    /// All rows at a distance of at most `radius`, in the metric's own terms: for L2, squared.
    pub fn within(radius: f32) -> Self {
        Self::new(Goal::Within(radius))
    }

    /// Keeps this many candidates, or `k` if that is more. A wider beam is slower and misses less. The default is
    /// 96, or 192 under inner product on rows of many lengths, and two more for each neighbour past ten. In the lean
    /// layout it grows with the fourth root of the rows past 250,000.
    pub fn beam(mut self, beam: usize) -> Self {
        self.request.beam = Some(beam);
        self
    }

    /// Follows only each vertex's first `edges` edges: the paper's K.
    pub fn max_degree(mut self, edges: usize) -> Self {
        self.request.max_degree = Some(edges);
        self
    }

    /// Misses no row.
    pub fn exact(mut self) -> Self {
        self.request.exact = true;
        self
    }

    /// Stops each query after about this much `work`, with the best rows that it has seen. Each distance, on codes or in full,
    /// counts as one, and so does each call of a [predicate](Self::filter). [`Found::ran_out`](crate::Found::ran_out) tells
    /// whether a query was stopped.
    pub fn budget(mut self, work: u64) -> Self {
        self.request.budget = work;
        self
    }

    /// Asks `cancel` every few microseconds, and fails with [`Error::Cancelled`](crate::Error::Cancelled) once it returns true.
    pub fn cancel(mut self, cancel: &'a (dyn Fn() -> bool + Sync)) -> Self {
        self.cancel = Some(cancel);
        self
    }

    /// Allows only the rows whose number `allow` accepts. It may be asked about any row, more than once.
    pub fn filter(mut self, allow: &'a (dyn Fn(u32) -> bool + Sync)) -> Self {
        self.filter = Some(allow);
        self
    }

    /// Allows only the rows of a `filter` that was made for the graph. That is faster than a [predicate](Self::filter),
    /// since the search knows how many rows are allowed, and where. With both, a row must pass both.
    pub fn only(mut self, filter: &'a Filter) -> Self {
        self.only = Some(filter);
        self
    }

    /// Returns at most this many `rows` of each [group](Self::groups): the nearest ones. The beam then counts only those, so
    /// one huge group near the query does not hide the others.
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

    /// Gives each row's group, as [`Scope::groups`] does where several graphs are searched.
    pub fn groups(mut self, group_of_row: &'a (dyn Fn(u32) -> u64 + Sync)) -> Self {
        self.groups = Some(group_of_row);
        self
    }

    /// The settings, unless the search has any that belong to one graph.
    #[inline]
    pub(super) fn for_several_graphs(&self) -> Result<Request> {
        if self.filter.is_some() || self.only.is_some() || self.groups.is_some() || self.cancel.is_some() {
            let problem =
                "a filter is for one graph, and so are groups and a cancel; give them to the scope of that one";
            return Err(ErrorKind::Mismatch.invalid(problem));
        }
        Ok(self.request)
    }

    /// Refuses settings that are out of range, as any search with them would.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.request.check()
    }

    #[inline]
    pub(super) fn scope(&self) -> Scope<'a> {
        let (allow, groups) = (self.filter.map(|allow| allow as _), self.groups.map(|groups| groups as _));
        Scope { filter: self.only, allow, groups, cancel: self.cancel.map(|cancel| cancel as _), ..Scope::default() }
    }
}

impl fmt::Debug for Search<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("request", &self.request).finish_non_exhaustive()
    }
}
