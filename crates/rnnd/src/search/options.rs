//! What to look for, and how hard.

use std::fmt;

use crate::error::invalid;
use crate::{Filter, Result};

/// A set of ids to search [among](Search::among). It belongs to no index; a [`Filter`] does, and is faster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdSet(pub(crate) Vec<u64>);

impl FromIterator<u64> for IdSet {
    fn from_iter<I: IntoIterator<Item = u64>>(ids: I) -> Self {
        let mut ids: Vec<u64> = ids.into_iter().collect();
        ids.sort_unstable();
        ids.dedup();
        Self(ids)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Goal {
    Nearest(usize),
    Within(f32),
}

/// The options of a search.
///
/// ```
/// use rnnd::{IdSet, Index, Rows, Search};
///
/// let line: Vec<f32> = (0..1000).map(|x| x as f32).collect();
/// let index = Index::builder().build(Rows::new(&line, 1)?)?;
/// let mut hits = Vec::new();
/// let mut ids = |search| index.search_with(&[500.2], &search, &mut hits).map(|()| hits.iter().map(|hit| hit.id).collect::<Vec<_>>());
///
/// assert_eq!(ids(Search::nearest(3).beam(200))?, [500, 501, 499]);
/// assert_eq!(ids(Search::within(1.0))?, [500, 501]);
/// assert_eq!(ids(Search::nearest(2).filter(&|id| id % 7 == 0))?, [497, 504]);
/// let shelf: IdSet = [3, 900, 40].into_iter().collect();
/// assert_eq!(ids(Search::nearest(2).among(&shelf))?, [900, 40]);
/// # Ok::<(), rnnd::Error>(())
/// ```
#[must_use]
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub(crate) goal: Goal,
    pub(crate) beam: Option<usize>,
    pub(crate) max_degree: Option<usize>,
    pub(crate) exact: bool,
    budget: u64,
    pub(crate) per_label: Option<usize>,
    pub(crate) filter: Option<&'a (dyn Fn(u64) -> bool + Sync)>,
    pub(crate) among: Option<&'a IdSet>,
    pub(crate) only: Option<&'a Filter>,
    pub(crate) only_each: Option<&'a [Filter]>,
    pub(crate) cancel: Option<&'a (dyn Fn() -> bool + Sync)>,
}

impl<'a> Search<'a> {
    fn new(goal: Goal) -> Self {
        let (beam, max_degree, exact, budget) = (None, None, false, u64::MAX);
        Self {
            goal,
            beam,
            max_degree,
            exact,
            budget,
            per_label: None,
            filter: None,
            among: None,
            only: None,
            only_each: None,
            cancel: None,
        }
    }

    /// The `k` nearest rows, or all that are allowed if those are fewer.
    pub fn nearest(k: usize) -> Self {
        Self::new(Goal::Nearest(k))
    }

    /// All rows at a distance of at most `radius`, in the [metric's](crate::Metric) own terms: for L2, squared.
    pub fn within(radius: f32) -> Self {
        Self::new(Goal::Within(radius))
    }

    /// Keeps this many candidates, or `k` if that is more. A wider beam is slower and misses less.
    pub fn beam(self, beam: usize) -> Self {
        Self { beam: Some(beam), ..self }
    }

    /// Follows only this many of each vertex's shortest edges: the paper's K.
    pub fn max_degree(self, edges: usize) -> Self {
        Self { max_degree: Some(edges), ..self }
    }

    /// Misses no allowed row.
    pub fn exact(self) -> Self {
        Self { exact: true, ..self }
    }

    /// Stops each query after about this much `work`, with the best rows that it has seen. Each distance, on codes or in full,
    /// counts as one, and so does each row that is tested against a [predicate](Self::filter), a [set of ids](Self::among) or
    /// the removed rows. [`Effort::ran_out`](crate::Effort::ran_out) and [`Answers::ran_out`](crate::Answers::ran_out) tell
    /// whether a query was stopped.
    pub fn budget(self, work: u64) -> Self {
        Self { budget: work, ..self }
    }

    /// Asks `cancel` every few microseconds, and fails with [`Error::Cancelled`](crate::Error::Cancelled) once it returns true.
    /// A batch asks it from each of its threads.
    pub fn cancel(self, cancel: &'a (dyn Fn() -> bool + Sync)) -> Self {
        Self { cancel: Some(cancel), ..self }
    }

    /// Returns at most this many `rows` with each [label](crate::Rows::labels): the nearest ones. With 1, a search for ten
    /// gives the ten nearest documents, each by its best chunk. A row that has no label counts alone.
    pub fn per_label(self, rows: usize) -> Self {
        Self { per_label: Some(rows), ..self }
    }

    /// Allows only the rows whose id `allow` accepts. It may be asked about any row, more than once.
    pub fn filter(self, allow: &'a (dyn Fn(u64) -> bool + Sync)) -> Self {
        Self { filter: Some(allow), ..self }
    }

    /// Allows only the rows with these ids. For a small set this is faster than a [`filter`](Self::filter).
    pub fn among(self, ids: &'a IdSet) -> Self {
        Self { among: Some(ids), ..self }
    }

    /// Allows only the rows of a `filter` that was made for the index. That is the fastest way, since the search knows
    /// how many rows are allowed, and where. With a predicate or a set of ids too, a row must pass all.
    pub fn only(self, filter: &'a Filter) -> Self {
        Self { only: Some(filter), only_each: None, ..self }
    }

    /// Like [`only`](Self::only), with a filter for each query of a batch.
    pub fn only_each(self, filters: &'a [Filter]) -> Self {
        Self { only: None, only_each: Some(filters), ..self }
    }

    /// `None` for a range.
    #[inline]
    pub(crate) fn k(&self) -> Option<usize> {
        if let Goal::Nearest(k) = self.goal { Some(k) } else { None }
    }

    /// The same for the core, without the filters.
    #[inline]
    pub(crate) fn core(&self) -> rnnd_graph::Search<'static> {
        let search = match self.goal {
            Goal::Nearest(k) => rnnd_graph::Search::nearest(k),
            Goal::Within(radius) => rnnd_graph::Search::within(radius),
        };
        let search = self.per_label.into_iter().fold(search, rnnd_graph::Search::per_group);
        let search = self.beam.into_iter().fold(search.budget(self.budget), rnnd_graph::Search::beam);
        self.max_degree
            .into_iter()
            .fold(if self.exact { search.exact() } else { search }, rnnd_graph::Search::max_degree)
    }

    /// Refuses a list of filters for another number of `queries`.
    #[inline]
    pub(crate) fn check_count(&self, queries: usize) -> Result<()> {
        match self.only_each.map(<[Filter]>::len).filter(|&filters| filters != queries) {
            Some(filters) => Err(invalid(format!("there are {filters} filters for {queries} queries"))),
            None => Ok(()),
        }
    }

    /// The search for the query at this position.
    #[inline]
    pub(crate) fn for_query(&self, at: usize) -> Self {
        self.only_each.map_or(*self, |filters| self.only(&filters[at]))
    }

    #[inline(always)]
    pub(crate) fn is_filtered(&self) -> bool {
        self.filter.is_some() || self.among.is_some() || self.only.is_some() || self.only_each.is_some()
    }

    #[inline(always)]
    pub(crate) fn allows(&self, id: u64) -> bool {
        self.among.is_none_or(|ids| ids.0.binary_search(&id).is_ok()) && self.filter.is_none_or(|allow| allow(id))
    }
}

impl fmt::Debug for Search<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("goal", &self.goal).field("beam", &self.beam).finish_non_exhaustive()
    }
}
