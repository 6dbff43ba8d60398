//! The settings of a build.

use std::fmt;

use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_graph::internal::CheckedRows;
use rnnd_graph::{Filter, Graph, Layout, RowSet};

use crate::Schedule;
use crate::monitor::{Control, Progress};
use crate::pipeline::Recipe;
use crate::sample_queries::SampleQueries;

/// Settings for building a [`Graph`]. By default it is the fast build, under L2, on the current rayon pool: call
/// [`build`](Self::build) inside `ThreadPool::install` to choose the pool.
#[must_use]
#[derive(Default)]
pub struct Builder<'a> {
    metric: Metric,
    recipe: Recipe,
    queries: Option<Matrix<'a>>,
    control: Control<'a>,
}

impl<'a> Builder<'a> {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// How distance is measured.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// How the graph lies in memory.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.recipe.layout = layout;
        self
    }

    /// Runs RNN-Descent as published: many rounds in `f32`, from a random start. [`Layout::Auto`] then means the
    /// lean layout, which keeps every edge.
    pub fn paper(mut self, schedule: Schedule) -> Self {
        self.recipe.paper = Some(schedule);
        self
    }

    /// Decides every random choice; 0 by default.
    pub fn seed(mut self, seed: u64) -> Self {
        self.recipe.seed = seed;
        self
    }

    /// Fits the codes and the edges to queries like these, for when queries are unlike the rows. A few thousand do.
    pub fn sample_queries(self, queries: Matrix<'a>) -> Self {
        Self { queries: Some(queries), ..self }
    }

    /// Builds on a private pool of this many threads.
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// Builds on a private pool with each thread fixed, where the system allows, to one of the cores that the
    /// caller may use, physical cores first.
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// Calls `progress` now and then, from any of the build's threads, one call at a time.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Asks `cancel` often, from any of the build's threads, and fails with
    /// [`Error::Cancelled`](crate::Error::Cancelled) once it says so.
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Builds the graph of `rows`, which it neither keeps nor copies. Only the paper's schedule, and inner product
    /// on rows that are centred or stretched first, hold a copy while they run.
    pub fn build(&self, rows: Matrix<'_>) -> Result<Graph> {
        let isa = Isa::current()?;
        let queries = self.checked_queries(isa, self.metric, rows.dim())?;
        let built = self.control.run(|monitor| {
            let checked = CheckedRows::new(isa, self.metric, rows)?;
            let parts = self.recipe.build(checked.over(rows), &queries, None, |_| true, u64::from, monitor)?;
            Ok(Graph::from_parts(checked, parts))
        });
        built.map(|(graph, ..)| graph)
    }

    /// Makes a filter for `graph` that has a graph of its own, of the `allowed` ones among its `rows`. That costs what a
    /// build of those rows does, and then searches about as fast as one. The metric is the graph's.
    ///
    /// ```
    /// use rnnd_graph::{Matrix, RowSet, Scratch, Search};
    ///
    /// let values: Vec<f32> = (0..64_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let (rows, builder) = (Matrix::new(&values, 16)?, rnnd_build::Builder::new());
    /// let graph = builder.build(rows)?;
    /// let odd = builder.filter(&graph, rows, RowSet::from_fn(rows.len(), |row| row % 2 == 1)?)?;
    ///
    /// let mut scratch = Scratch::default();
    /// let found = graph.search(rows, &values[..16], &Search::nearest(10).only(&odd), &mut scratch)?;
    /// assert_eq!(found.neighbors().filter(|neighbor| neighbor.row % 2 == 1).count(), 10);
    /// # Ok::<(), rnnd_build::Error>(())
    /// ```
    pub fn filter(&self, graph: &Graph, rows: Matrix<'_>, allowed: RowSet) -> Result<Filter> {
        let space = graph.space(rows)?;
        let queries = self.checked_queries(space.isa, space.metric, rows.dim())?;
        let build = |allowed: &RowSet| {
            let included = |row| allowed.contains(row);
            Ok(self.control.run(|monitor| self.recipe.build(space, &queries, None, included, u64::from, monitor))?.0)
        };
        Ok(Filter::with_graph(space, allowed, build)?.for_graph(graph))
    }

    fn checked_queries(&self, isa: Isa, metric: Metric, dim: usize) -> Result<SampleQueries> {
        let queries = self.queries.map(|queries| SampleQueries::new(isa, metric, queries, dim, self.recipe.seed));
        Ok(queries.transpose()?.unwrap_or_default())
    }
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("metric", &self.metric).field("recipe", &self.recipe).finish_non_exhaustive()
    }
}
