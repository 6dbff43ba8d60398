//! The public [`Builder`]: its settings, and the calls that build a graph.
//!
//! A build checks the settings, moves to the chosen threads, and hands the work to the `pipeline` module. The calls
//! that run joins are in the `joining` module.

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

/// A source of rows that a build can read from many threads at once.
///
/// Every [`RowSource`] that is `Sync` and whose error is `Send` implements this trait automatically.
pub trait SharedSource: RowSource<Error: Send> + Sync {}

impl<S: RowSource<Error: Send> + Sync + ?Sized> SharedSource for S {}

/// The settings for building a [`Graph`] of some vectors, which are called *rows*, or for running a *join*, which
/// compares rows with each other. One builder can be used for any number of calls.
///
/// By default it runs the *fast build*, which is rnnd's quicker variant of RNN-Descent, under L2, on the current rayon
/// pool. To choose the pool, call [`build`](Self::build) inside `ThreadPool::install`, or set
/// [`threads`](Self::threads).
///
/// A graph holds edges, and a *code* for each row: a copy that is quantised to a few bits a value, on which searches
/// estimate distances. The graph's *codec* is the trained quantiser that makes those codes. Equal rows share one vertex
/// and one code.
///
/// ```
/// use rnnd_build::Builder;
/// use rnnd_graph::{Layout, Matrix, Metric};
///
/// let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// let rows = Matrix::new(&values, 16)?;
/// let graph = Builder::new().metric(Metric::Cosine).layout(Layout::Lean).seed(7).threads(1).build(rows)?;
/// assert_eq!((graph.len(), graph.layout()), (1000, Layout::Lean));
/// # Ok::<(), rnnd_build::Error>(())
/// ```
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
    /// Returns a builder with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how distance is measured. The default is [`Metric::L2`].
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Sets how the graph is laid out in memory, which trades the speed of searches against the graph's size. The
    /// default is [`Layout::Auto`].
    pub fn layout(mut self, layout: Layout) -> Self {
        self.recipe.layout = layout;
        self
    }

    /// Asks for a graph of at most this many `bytes` per row, if that slows searches only a little.
    ///
    /// `Layout::Fast` stores a short code for each edge, and shortens those codes by up to a quarter to meet the aim.
    /// If that is not enough, the aim is ignored and the codes keep their whole length. It is also ignored by
    /// `Layout::Lean`, under inner product on rows of many different norms, and if the build uses a codec that was
    /// given to the `codec` method.
    pub fn aim_for_bytes(mut self, bytes: usize) -> Self {
        self.recipe.byte_aim = Some(bytes);
        self
    }

    /// Runs RNN-Descent as published, in place of the fast build: it starts from random edges, and measures the rows in
    /// `f32` for as many rounds as the `schedule` says.
    ///
    /// [`Layout::Auto`] then means `Layout::Lean`, because that keeps every edge.
    pub fn paper(mut self, schedule: Schedule) -> Self {
        self.recipe.paper = Some(schedule);
        self
    }

    /// Sets the seed that decides every random choice. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.recipe.seed = seed;
        self
    }

    /// Fits the codes and the edges to queries like these. Use it when queries are distributed differently from the
    /// rows.
    ///
    /// The `queries` must have the rows' dimension. A few thousand are enough, and at most 8,192 are used, or one for
    /// every eight distinct rows if that is fewer. A graph of fewer than 2,048 distinct rows uses none.
    pub fn sample_queries(self, queries: Matrix<'a>) -> Self {
        Self { queries: Some(queries), ..self }
    }

    /// Sets a key for each row, a number by whose ascending order searches return equal rows. By default a row's key is
    /// its position among the rows.
    ///
    /// Searches should be given the same keys, with [`Scope::keys`](rnnd_graph::Scope::keys).
    pub fn keys(self, keys: &'a [u64]) -> Self {
        Self { keys, ..self }
    }

    /// Offers the `codec` of other graphs that this graph will be searched together with, so that a query is coded only
    /// once for all of them.
    ///
    /// If the codec is for the same metric and dimension, and codes these rows about as well as those that it was
    /// trained on, the graph uses it, and has the layout of those other graphs. Otherwise the build trains a codec of
    /// its own. A codec comes from [`Graph::codec`] or [`train_codec`](Self::train_codec).
    pub fn codec(self, codec: &'a SharedCodec) -> Self {
        Self { codec: Some(codec), ..self }
    }

    /// Limits the memory that a build holds to this many `bytes`.
    ///
    /// The build then keeps only its codes, its unfinished edge lists and some small tables in memory, and fails early
    /// with [`Error::MemoryLimit`](crate::Error::MemoryLimit) if those need more. It gets its other large arrays,
    /// including those of the finished graph, from `provide`.
    ///
    /// `provide` is given a size in bytes. It must return exactly that many zero bytes, at an address that is a
    /// multiple of 64, such as a freshly mapped file. If there is no room it returns `None`, and the build fails with
    /// [`Error::OutOfMemory`](crate::Error::OutOfMemory).
    pub fn memory<M>(mut self, bytes: u64, provide: impl Fn(usize) -> Option<M> + Send + Sync + 'a) -> Self
    where
        M: AsMut<[u8]> + Send + Sync + 'static,
    {
        let provide = move |bytes| {
            provide(bytes).map(Buffer::adopting).filter(|zeros| zeros.len() == bytes).ok_or(OutOfMemory { bytes })
        };
        self.control.memory = Some((bytes, Box::new(provide)));
        self
    }

    /// Counts this many `bytes` that the caller holds itself, such as its own names for the rows, towards the
    /// [`memory`](Self::memory) limit.
    pub fn held_beside(mut self, bytes: u64) -> Self {
        self.control.held_beside = bytes;
        self
    }

    /// Returns a lower bound, in bytes, on the [`memory`](Self::memory) limit that a build of this many `rows` needs,
    /// whatever their dimension and values. A build with the `paper` setting, or one of rows of at most 64 bits under
    /// Hamming or Jaccard distance, may need somewhat less.
    pub fn least_memory(rows: usize) -> u64 {
        Footprint::least(rows).held()
    }

    /// Builds on a private pool of this many `threads`, from 1 to 4,096. With 1 the build runs on the calling thread,
    /// as in [`on_calling_thread`](rnnd_graph::on_calling_thread), unless `pin` is set or that thread is a worker of a
    /// larger rayon pool.
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// If `pin` is true, builds on a private pool whose threads are each pinned to one core, where the system allows
    /// that. Only cores that the caller may run on are used, and physical cores are used before their hyperthreads.
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// Sets a function that is told from time to time how far the work has come. It is called from any of the build's
    /// threads, but never from two at once.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Sets a function that can stop the work. It is called often, from any of the build's threads. Once it has
    /// returned `true`, the build fails with [`Error::Cancelled`](crate::Error::Cancelled).
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Sets a function that is given the [`Cost`] of each phase, once a build or join has succeeded.
    pub fn costs(mut self, listener: impl Fn(&[Cost]) + Send + Sync + 'a) -> Self {
        self.control.costs = Some(Box::new(listener));
        self
    }

    /// Builds the graph of `rows`.
    ///
    /// The graph does not hold the rows, so every search must be given them again. The build does not copy them either,
    /// except for the [`paper`](Self::paper) build, and under inner product if the build first has to subtract the
    /// rows' mean or rescale them to suit the sample queries. Those builds hold a copy while they run.
    ///
    /// # Errors
    ///
    /// - [`NotFinite`](crate::Error::NotFinite) or [`TooLong`](crate::Error::TooLong) if a row or sample query holds
    ///   NaN or infinity, or has a norm over 1e18, with which its distances would overflow. Cosine allows any norm, and
    ///   inner product allows any norm of a sample query. At most 8,192 sample queries are checked.
    /// - [`Dimension`](crate::Error::Dimension) if the sample queries do not have the rows' dimension.
    /// - [`Invalid`](crate::Error::Invalid) if there are keys but not one for each row, if the number of rows or
    ///   threads is out of range, if a thread cannot be started, or if the environment variable `RNND_ISA` names no
    ///   instruction set of this CPU. Hamming and Jaccard distance also refuse [`Layout::Fast`], and rows that are not
    ///   bytes.
    /// - [`MemoryLimit`](crate::Error::MemoryLimit) if the [`memory`](Self::memory) limit is too low.
    /// - [`OutOfMemory`](crate::Error::OutOfMemory) if a large allocation fails.
    /// - [`Cancelled`](crate::Error::Cancelled) if the [`cancel`](Self::cancel) function returns `true`.
    pub fn build(&self, rows: Matrix<'_>) -> Result<Graph> {
        self.build_from(&rows)
    }

    /// Builds the graph of `rows` that come from any [`RowSource`], such as pages on a disk. The graph is the same as
    /// [`build`](Self::build) makes from a matrix of the same values.
    ///
    /// # Errors
    ///
    /// If a read fails, the source's own error is returned. The errors of [`build`](Self::build) are converted to that
    /// type. It is also an error if the source's dimension is out of range, or if a read leaves out a row or gives one
    /// of the wrong length.
    pub fn build_from<S: SharedSource + ?Sized>(&self, rows: &S) -> Result<Graph, S::Error> {
        self.run(rows, self.metric, |rows, inputs, monitor| {
            self.recipe.build(CheckedRows::new(self.metric, rows)?, rows, inputs, monitor)
        })
    }

    /// Builds another graph of the `rows` that `graph` was made from. For example, if `graph` came from
    /// [`Graph::without_edges`], this builds a graph that has edges.
    ///
    /// The metric is that of `graph`, and the other settings are the builder's. The rows' values are not checked again,
    /// because what `graph` recorded of them is trusted. If `graph` was opened from bytes, [verify](Graph::verify_with)
    /// it first.
    ///
    /// # Errors
    ///
    /// It fails if `rows` differ from the graph's in number or dimension. Otherwise it fails as
    /// [`build_from`](Self::build_from) does, apart from the check of the rows' values.
    pub fn rebuild<S: SharedSource + ?Sized>(&self, graph: &Graph, rows: &S) -> Result<Graph, S::Error> {
        self.run(rows, graph.metric(), |rows, inputs, monitor| {
            self.recipe.build(CheckedRows::of(graph.checked().space(rows)?)?, rows, inputs, monitor)
        })
    }

    /// Estimates the memory that a build of `rows` with these settings will take, and the size of its graph.
    ///
    /// Both depend on which codes suit the rows. This call therefore reads all rows once and chooses the codes, which
    /// takes about a tenth of a build's time, and holds 12 bytes per row meanwhile.
    ///
    /// # Errors
    ///
    /// It fails as [`build_from`](Self::build_from) does, except that it does not check the [`memory`](Self::memory)
    /// limit.
    pub fn estimate<S: SharedSource + ?Sized>(&self, rows: &S) -> Result<Estimate, S::Error> {
        self.run(rows, self.metric, |rows, inputs, _| {
            let checked = CheckedRows::new(self.metric, rows)?;
            let space = checked.space(rows)?;
            let listed = nonzero_rows(space)?;
            let sizes = Coder::expected_sizes(space, &listed, self.recipe.training(inputs, listed.len()))?;
            let footprint = self.recipe.footprint(rows.len(), rows.dim(), sizes);
            Ok(footprint.estimate(space, rayon::current_num_threads()))
        })
    }

    /// Trains one [`codec`](Self::codec) for several graphs, such as the shards of an index.
    ///
    /// `graphs` is the number of graphs among which the `rows` will be divided. `graph` is a graph of all those rows,
    /// and gives the metric. It needs no edges, so [`Graph::without_edges`] is enough.
    ///
    /// Returns `None` under inner product if the rows' norms differ much, because each graph then needs a codec of its
    /// own.
    ///
    /// # Errors
    ///
    /// It fails as [`rebuild`](Self::rebuild) does, except that it does not check the [`memory`](Self::memory) limit.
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

    /// Makes a [`Filter`] for `graph` that allows the rows in `allowed`, and holds a separate graph of only those rows.
    /// Pass the filter to [`Search::only`](rnnd_graph::Search::only).
    ///
    /// `rows` are all the rows of `graph`, and the metric is that of `graph`. Making the filter costs as much as a
    /// build of the allowed rows, and a search with it is about as fast as a search of such a build. If so few rows are
    /// allowed that a scan of them is cheap, no graph is built.
    ///
    /// Use this call for a filter that serves many searches. [`Graph::filter`] never builds a graph, and is cheaper.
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
    ///
    /// # Errors
    ///
    /// It fails as [`rebuild`](Self::rebuild) does, and if `allowed` was made for a different number of rows than
    /// `graph` has.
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

    /// Checks the keys and sample queries against `source`, and runs `job` on the chosen threads.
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

/// Lists the rows that can be in the graph: all but the zero rows under cosine and inner product.
fn nonzero_rows(space: Space<'_>) -> Result<Vec<u32>, OutOfMemory> {
    collect((0..space.rows.len() as u32).filter(|&row| !space.is_zero(row)))
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("metric", &self.metric).field("recipe", &self.recipe).finish_non_exhaustive()
    }
}
