//! `Search`, the options of a search, and `IdSet`. The search methods read these options, and pass those that do not
//! restrict rows on to `rnnd-graph` (the *core*) as its own `Search`.

use std::fmt;

use crate::error::invalid;
use crate::{Filter, Result};

/// A set of ids for [`Search::among`], made by collecting `u64`s.
///
/// It works with any index. A [`Filter`] is tied to one index, and is faster when it is used for many searches.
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

/// What a search looks for: this many nearest rows, or all rows within this radius.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Goal {
    Nearest(usize),
    Within(f32),
}

/// The options of a search: what to look for, among which rows, and how hard. Start with [`nearest`](Self::nearest) or
/// [`within`](Self::within), and pass the result to a method such as [`Index::search_with`](crate::Index::search_with),
/// which checks the settings.
///
/// Use this type with an [`Index`](crate::Index). `rnnd_graph::Search` is a separate type for searching a bare graph of
/// the core crates, and knows rows by their positions instead of their ids.
///
/// Three methods restrict the rows that may be returned. If different ones are used, a row must pass them all. A second
/// call of the same method replaces the first.
///
/// - [`only`](Self::only) takes a [`Filter`] that was prepared for the index. It is the fastest, so use it when the
///   same restriction serves many searches.
/// - [`among`](Self::among) takes a set of ids. Use it for a list that serves one search.
/// - [`filter`](Self::filter) takes a closure, which is called during the search. Use it for a condition that serves
///   one search, or whose answers change between searches.
///
/// ```
/// use rnnd::{IdSet, Index, Rows, Search};
///
/// let line: Vec<f32> = (0..1000).map(|x| x as f32).collect();
/// let index = Index::builder().build(Rows::new(&line, 1)?)?;
/// let mut hits = Vec::new();
/// let mut ids = |search| {
///     let outcome = index.search_with(&[500.2], &search, &mut hits);
///     outcome.map(|()| hits.iter().map(|hit| hit.id).collect::<Vec<_>>())
/// };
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

    /// Looks for the `k` nearest rows, or for all allowed rows if there are fewer than `k`.
    pub fn nearest(k: usize) -> Self {
        Self::new(Goal::Nearest(k))
    }

    /// Looks for all rows at a distance of at most `radius`. The radius is in the [metric's](crate::Metric) own units,
    /// so under L2 it is a squared distance.
    pub fn within(radius: f32) -> Self {
        Self::new(Goal::Within(radius))
    }

    /// Sets the number of candidates that the search keeps; it keeps at least `k`. A wider beam is slower and misses
    /// fewer neighbours. The default is [`Index::default_beam`](crate::Index::default_beam).
    pub fn beam(self, beam: usize) -> Self {
        Self { beam: Some(beam), ..self }
    }

    /// Follows only the first `edges` edges of each vertex of the graph, which are mostly its shortest. This *degree
    /// limit* is K in the RNN-Descent paper. By default there is none, unless [tuning](crate::Index::tune) has chosen
    /// one.
    pub fn max_degree(self, edges: usize) -> Self {
        Self { max_degree: Some(edges), ..self }
    }

    /// Scans all allowed rows instead of searching the graph, so that no neighbour is missed unless a `budget` stops
    /// the scan.
    pub fn exact(self) -> Self {
        Self { exact: true, ..self }
    }

    /// Stops each query after about this much `work`, and returns the best rows that it has seen.
    ///
    /// A search estimates distances from compressed rows, and measures its best candidates on the full rows. Each
    /// distance of either kind counts as one unit of work. So does each row that is tested against a
    /// [predicate](Self::filter), a [set of ids](Self::among) or the removed rows.
    /// [`Effort::ran_out`](crate::Effort::ran_out) and [`Answers::ran_out`](crate::Answers::ran_out) tell whether a
    /// query was stopped.
    pub fn budget(self, work: u64) -> Self {
        Self { budget: work, ..self }
    }

    /// Calls `cancel` every few microseconds. Once it returns true, the search fails with
    /// [`Error::Cancelled`](crate::Error::Cancelled). A batch calls it from each of its threads.
    pub fn cancel(self, cancel: &'a (dyn Fn() -> bool + Sync)) -> Self {
        Self { cancel: Some(cancel), ..self }
    }

    /// Returns at most this many `rows` with each [label](crate::Rows::labels): the nearest ones. If labels name
    /// documents, `per_label(1)` makes a search for ten rows give the ten nearest documents, each by its best chunk.
    /// Rows without a label are not limited.
    pub fn per_label(self, rows: usize) -> Self {
        Self { per_label: Some(rows), ..self }
    }

    /// Allows only the rows whose id `allow` accepts. The search may call `allow` for any row, and more than once.
    ///
    /// Despite its name, this method takes a closure. A [`Filter`] goes to [`only`](Self::only), which is faster, and
    /// is the better choice when many searches share one condition.
    pub fn filter(self, allow: &'a (dyn Fn(u64) -> bool + Sync)) -> Self {
        Self { filter: Some(allow), ..self }
    }

    /// Allows only the rows with these `ids`. For a small set this is faster than a closure given to
    /// [`filter`](Self::filter).
    pub fn among(self, ids: &'a IdSet) -> Self {
        Self { among: Some(ids), ..self }
    }

    /// Allows only the rows of a `filter` that was made for the index, for example by
    /// [`Index::filter`](crate::Index::filter).
    ///
    /// This is the fastest way to restrict a search, since the search knows beforehand how many rows are allowed and
    /// where they lie. For a condition that is used once, [`filter`](Self::filter) and [`among`](Self::among) save
    /// making a [`Filter`].
    pub fn only(self, filter: &'a Filter) -> Self {
        Self { only: Some(filter), only_each: None, ..self }
    }

    /// Gives each query of a batch its own filter, in the order of the queries. This method and [`only`](Self::only)
    /// replace each other's setting.
    pub fn only_each(self, filters: &'a [Filter]) -> Self {
        Self { only: None, only_each: Some(filters), ..self }
    }

    /// Returns the number of rows wanted, or `None` for a search within a radius.
    #[inline]
    pub(crate) fn k(&self) -> Option<usize> {
        if let Goal::Nearest(k) = self.goal { Some(k) } else { None }
    }

    /// Returns these options as the core's `Search`. The restrictions on rows and `cancel` are left out, because the
    /// core takes those in a separate `Scope` for each of the index's segments (tables of rows with their own graphs).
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

    /// Fails if `only_each` was given a number of filters other than `queries`.
    #[inline]
    pub(crate) fn check_count(&self, queries: usize) -> Result<()> {
        match self.only_each.map(<[Filter]>::len).filter(|&filters| filters != queries) {
            Some(filters) => Err(invalid(format!("there are {filters} filters for {queries} queries"))),
            None => Ok(()),
        }
    }

    /// Returns the search for the query at position `at` of a batch: its filter from `only_each` becomes `only`.
    #[inline]
    pub(crate) fn for_query(&self, at: usize) -> Self {
        self.only_each.map_or(*self, |filters| self.only(&filters[at]))
    }

    #[inline(always)]
    pub(crate) fn is_filtered(&self) -> bool {
        self.filter.is_some() || self.among.is_some() || self.only.is_some() || self.only_each.is_some()
    }

    /// Returns whether `id` passes `among` and the closure `filter`. The `Filter` in `only` is not tested here.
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
