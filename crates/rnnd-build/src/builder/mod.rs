//! The settings of a build.

mod joining;

use std::fmt;

use rnnd_codes::{RowAccess, Space};
use rnnd_distance::{Isa, Matrix, Metric, Result, RowSource};
use rnnd_graph::internal::{CheckedRows, Coder, check_keys};
use rnnd_graph::{Filter, Graph, Layout, RowSet, SharedCodec};
use rnnd_support::{Buffer, OutOfMemory, collect};

use crate::Schedule;
use crate::memory::{Estimate, Footprint};
use crate::monitor::{Control, Cost, Monitor, Progress};
use crate::pipeline::{Inputs, Recipe};
use crate::sample_queries::SampleQueries;

/// A source that a build can read from many threads. Every [`RowSource`] that allows that is one.
pub trait SharedSource: RowSource<Error: Send> + Sync {}

impl<S: RowSource<Error: Send> + Sync + ?Sized> SharedSource for S {}

/// Settings for building a [`Graph`]. By default it is the fast build, under L2, on the current rayon pool: call
/// [`build`](Self::build) inside `ThreadPool::install` to choose the pool.
#[must_use]
#[derive(Default)]
pub struct Builder<'a> {
    metric: Metric,
    recipe: Recipe,
    queries: Option<Matrix<'a>>,
    keys: &'a [u64],
    codec: Option<&'a SharedCodec>,
    recall: Option<f64>,
    priority: &'a [f64],
    most_pairs: Option<u64>,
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

    /// Keeps the graph within this many `bytes` a row, where that costs a search little. The fast layout then gives up
    /// as much as a quarter of its edges' codes. If that is not enough, it gives up nothing.
    pub fn aim_for_bytes(mut self, bytes: usize) -> Self {
        self.recipe.byte_aim = Some(bytes);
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

    /// Each row's key, as searches will [give it](rnnd_graph::Scope::keys). Equal rows come in the order of these.
    pub fn keys(self, keys: &'a [u64]) -> Self {
        Self { keys, ..self }
    }

    /// Takes over the codec of the graphs that this one will be searched with, and their layout, if it suits the rows.
    pub fn codec(self, codec: &'a SharedCodec) -> Self {
        Self { codec: Some(codec), ..self }
    }

    /// Holds only codes and lists in memory, and fails early if those need more than `bytes`. Other large arrays,
    /// the finished graph's too, go where `provide` says. It is given a size, and returns that many zeros that start
    /// at a multiple of 64, as in a mapped file; or `None` if there is no room.
    pub fn memory<M>(mut self, bytes: u64, provide: impl Fn(usize) -> Option<M> + Send + Sync + 'a) -> Self
    where
        M: AsMut<[u8]> + Send + Sync + 'static,
    {
        let provide = move |bytes| {
            provide(bytes).map(Buffer::taking).filter(|zeros| zeros.len() == bytes).ok_or(OutOfMemory { bytes })
        };
        self.control.memory = Some((bytes, Box::new(provide)));
        self
    }

    /// Counts this many of the host's own bytes, such as text keys, towards the [limit](Self::memory).
    pub fn held_beside(mut self, bytes: u64) -> Self {
        self.control.held_beside = bytes;
        self
    }

    /// The least that a [`memory`](Self::memory) limit must allow for this many rows, whatever they are.
    pub fn least_memory(rows: usize) -> u64 {
        Footprint::least(rows).held()
    }

    /// Builds on a private pool of this many threads. With 1 it builds on the calling thread, as in
    /// [`on_calling_thread`](rnnd_graph::on_calling_thread).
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

    /// Tells `listener` what each phase cost, when a build has ended.
    pub fn costs(mut self, listener: impl Fn(&[Cost]) + Send + Sync + 'a) -> Self {
        self.control.costs = Some(Box::new(listener));
        self
    }

    /// Builds the graph of `rows`, which it neither keeps nor copies. Only the paper's schedule, and inner product
    /// on rows that are centred or stretched first, hold a copy while they run.
    pub fn build(&self, rows: Matrix<'_>) -> Result<Graph> {
        self.build_from(&rows)
    }

    /// Like [`build`](Self::build), for any source of rows. The same values give the same graph.
    pub fn build_from<S: SharedSource + ?Sized>(&self, rows: &S) -> Result<Graph, S::Error> {
        self.run(rows, self.metric, |rows, inputs, monitor| {
            self.recipe.build(CheckedRows::new(self.metric, rows)?, rows, inputs, monitor)
        })
    }

    /// Builds another graph of the `rows` that `graph` is of, under its metric, without checking them again. If that
    /// one was opened from bytes, verify it first.
    pub fn rebuild<S: SharedSource + ?Sized>(&self, graph: &Graph, rows: &S) -> Result<Graph, S::Error> {
        self.run(rows, graph.metric(), |rows, inputs, monitor| {
            self.recipe.build(CheckedRows::of(graph.checked().space(rows)?)?, rows, inputs, monitor)
        })
    }

    /// What a build of `rows` with these settings will take. That depends on the codes that suit them, so this reads
    /// all rows once and chooses those, in about a tenth of a build's time. It holds 12 bytes a row meanwhile.
    pub fn estimate<S: SharedSource + ?Sized>(&self, rows: &S) -> Result<Estimate, S::Error> {
        self.run(rows, self.metric, |rows, inputs, _| {
            let checked = CheckedRows::new(self.metric, rows)?;
            let space = checked.space(rows)?;
            let listed = nonzero_rows(space)?;
            let sizes = Coder::expected_sizes(space, &listed, self.recipe.training(inputs, listed.len()))?;
            let footprint = Footprint { rows: rows.len(), dim: rows.dim(), sizes, capacity: self.recipe.capacity() };
            Ok(footprint.estimate(space, rayon::current_num_threads()))
        })
    }

    /// A [codec](Self::codec) for this many `graphs` that will share out rows like those of `graph`, which needs no
    /// edges. Under inner product on rows of many lengths, each graph needs its own, and this gives `None`.
    pub fn train_codec<S: SharedSource + ?Sized>(
        &self,
        graph: &Graph,
        rows: &S,
        graphs: usize,
    ) -> Result<Option<SharedCodec>, S::Error> {
        self.run(rows, graph.metric(), |rows, inputs, _| {
            let space = graph.checked().space(rows)?;
            Coder::shared_codec(space, &nonzero_rows(space)?, graphs.max(1), self.recipe.training(inputs, usize::MAX))
        })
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
    /// let odd = builder.filter(&graph, &rows, RowSet::from_fn(rows.len(), |row| row % 2 == 1)?)?;
    ///
    /// let mut scratch = Scratch::default();
    /// let found = graph.search(rows, &values[..16], &Search::nearest(10).only(&odd), &mut scratch)?;
    /// assert_eq!(found.neighbors().filter(|neighbor| neighbor.row % 2 == 1).count(), 10);
    /// # Ok::<(), rnnd_build::Error>(())
    /// ```
    pub fn filter<S: SharedSource + ?Sized>(
        &self,
        graph: &Graph,
        rows: &S,
        allowed: RowSet,
    ) -> Result<Filter, S::Error> {
        self.run(rows, graph.metric(), |rows, inputs, monitor| {
            let space = graph.checked().space(rows)?;
            let build = |allowed: &RowSet| {
                Ok(self.recipe.build_parts(space, Inputs { included: Some(allowed), ..inputs }, monitor)?.0)
            };
            Filter::with_graph(graph, allowed, build)
        })
    }

    /// Checks the settings against `source`, and runs `job` on the chosen threads.
    fn run<S: SharedSource + ?Sized, T: Send>(
        &self,
        source: &S,
        metric: Metric,
        job: impl FnOnce(RowAccess<'_>, Inputs<'_>, &Monitor<'_>) -> Result<T> + Send,
    ) -> Result<T, S::Error> {
        RowAccess::shared(source, |rows| {
            check_keys(self.keys, rows.len())?;
            let prepare = |queries| SampleQueries::new(Isa::current()?, metric, queries, rows.dim(), self.recipe.seed);
            let queries = self.queries.map(prepare).transpose()?;
            let inputs = Inputs { queries: queries.as_ref(), shared: self.codec, included: None, keys: self.keys };
            self.control.run(rows, |monitor| job(rows, inputs, monitor))
        })
    }
}

fn nonzero_rows(space: Space<'_>) -> Result<Vec<u32>, OutOfMemory> {
    collect((0..space.rows.len() as u32).filter(|&row| !space.is_zero(row)))
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("metric", &self.metric).field("recipe", &self.recipe).finish_non_exhaustive()
    }
}
