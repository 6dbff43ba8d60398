//! `Builder`, which holds the settings of a build and turns `Rows` into an `Index`. The graph itself is built by
//! `rnnd-build`. The modules `joins`, `search` and `shards` add the builder's other methods.
//!
//! A *code* is a compressed copy of a row, on which distances are cheap but approximate. A *codec* makes the codes.
//! "The paper" is Ono and Matsui's *Relative NN-Descent* (2023), which describes the algorithm RNN-Descent.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use rnnd_build::{Cost, Schedule};
use rnnd_graph::SharedCodec;

use crate::control::{Control, Outcome, Recipe};
use crate::error::{invalid, out_of_range, refusal};
use crate::joins::JoinSettings;
use crate::sample_queries::SampleQueries;
use crate::store::{Rounder, Segment};
use crate::{Error, Index, Layout, Metric, Rebuilds, Result, Rows, Store};

/// The algorithm that builds the graph. Each preset has a name, which `Display` writes and `FromStr` reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preset {
    /// A few rounds of RNN-Descent on compressed rows, starting from edges found within small groups of near rows. Use
    /// this preset unless you want to reproduce the RNN-Descent paper. Named `fast`.
    #[default]
    Fast,
    /// RNN-Descent as Ono and Matsui published it: many rounds in `f32`, starting from a random graph. Named `paper`.
    Paper,
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Fast { "fast" } else { "paper" })
    }
}

impl FromStr for Preset {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let named = [Self::Fast, Self::Paper].into_iter().find(|preset| preset.to_string().eq_ignore_ascii_case(name));
        named.ok_or_else(|| out_of_range(format!("there is no preset {name:?}; choose fast or paper")))
    }
}

/// A report of how far a build has come, as the callback of [`Builder::progress`] receives it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The name of the current phase, for display.
    pub phase: &'static str,
    /// An estimate of the share of the work that is done. It never falls, and ends at 1.
    pub fraction: f64,
}

/// The time and the work that a build took. [`Index::build_report`] returns it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BuildReport {
    /// Each phase's name and time, in order.
    pub phases: Vec<(&'static str, Duration)>,
    /// The number of distances that were computed, on compressed rows and in `f32`.
    pub distances: u64,
    /// How many of those distances were too small to measure on compressed rows, and were computed again in `f32`.
    pub fallbacks: u64,
    /// The number of all-zero rows under cosine or inner product. Such a row is equally far from every query.
    pub zero_rows: usize,
    /// The number of threads that were to be [pinned](Builder::pin), but that the system would not pin.
    pub unpinned_threads: usize,
    costs: Vec<Cost>,
}

/// Returns the detailed cost of each phase of a build, for the benchmarks.
pub fn costs(report: &BuildReport) -> &[Cost] {
    &report.costs
}

/// Checks early, before any rows are read, that a build could keep to a memory `limit` in bytes. The build has this
/// many `rows`, whose text keys and labels take `text_bytes`.
///
/// # Errors
///
/// Fails with the kind [`ErrorKind::Memory`](crate::ErrorKind::Memory) if every such build needs more than the limit.
pub fn check_memory(rows: usize, text_bytes: u64, limit: u64) -> Result<()> {
    let needed = rnnd_build::Builder::least_memory(rows).saturating_add(text_bytes);
    if needed <= limit { Ok(()) } else { Err(rnnd_build::Error::MemoryLimit { needed, limit }.into()) }
}

/// The settings for building an [`Index`]. [`Index::builder`] makes one, and [`build`](Self::build) runs it.
///
/// A builder also runs the *joins*, which compare a set of rows with itself or with another set and return no index:
/// [`pairs`](Self::pairs), [`duplicates`](Self::duplicates) and [`knn_graph`](Self::knn_graph).
///
/// ```
/// use std::sync::atomic::{AtomicBool, Ordering};
/// use rnnd::{Error, Index, Rows};
///
/// let values: Vec<f32> = (0..8000).map(|at| (at as f32).sin()).collect();
/// let stop = AtomicBool::new(false);
/// let outcome = Index::builder()
///     .threads(2)
///     .progress(|progress| stop.store(progress.fraction > 0.5, Ordering::Relaxed))
///     .cancel(|| stop.load(Ordering::Relaxed))
///     .build(Rows::new(&values, 8)?);
/// assert!(matches!(outcome, Err(Error::Cancelled)));
/// # Ok::<(), Error>(())
/// ```
#[must_use]
#[derive(Default)]
pub struct Builder<'a> {
    pub(crate) metric: Metric,
    pub(crate) seed: u64,
    preset: Preset,
    /// The paper's parameters S, R, T1 and T2, in that order. `None` stands for the published value.
    paper: [Option<usize>; 4],
    layout: Layout,
    store: Store,
    sample_queries: Option<&'a Rows<'a>>,
    rebuilds: Rebuilds,
    pub(crate) join: JoinSettings<'a>,
    pub(crate) control: Control<'a>,
}

impl<'a> Builder<'a> {
    /// Sets how distance is measured. The default is [`Metric::L2`].
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Sets the algorithm that builds the graph. The default is [`Preset::Fast`].
    pub fn preset(self, preset: Preset) -> Self {
        Self { preset, ..self }
    }

    /// Sets how the graph is laid out in memory. The default, [`Layout::Auto`], chooses from the rows. With the paper
    /// preset it chooses `Layout::Lean`, which keeps every edge.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// Sets the precision in which rows are stored. The default is [`Store::Exact`]. [`Index::rounding`] tells how much
    /// accuracy another store has cost.
    pub fn store(self, store: Store) -> Self {
        Self { store, ..self }
    }

    /// Fits the index's compression and its graph to queries like these. Use it when queries are unlike the rows, as
    /// questions are unlike documents.
    ///
    /// A few thousand queries are enough, and each one that the build uses costs it a scan of the rows. A build of
    /// fewer than 2,048 distinct rows uses none. The index keeps up to 8,192 of them for its rebuilds.
    pub fn sample_queries(self, queries: &'a Rows<'a>) -> Self {
        Self { sample_queries: Some(queries), ..self }
    }

    /// Limits the build to `bytes` of memory. The build then holds only the compressed rows, the lists of edges, the
    /// text keys and the labels in memory, and fails early if those need more.
    ///
    /// Everything else goes to nameless temporary files in `folder`, which last as long as the index does. To release
    /// them, [save](Index::save) the index and [map](Index::map) the saved file. Give the rows as [owned](Rows::owned)
    /// ones that lie in a mapped file; borrowed rows are copied to a temporary file.
    ///
    /// Under a limit, [`Layout::Auto`] means `Layout::Lean`. Apart from that, the index is the same as it would be
    /// without a limit. Later changes to the index [keep to the limit](Index::set_memory) too.
    #[cfg(feature = "files")]
    pub fn memory(mut self, bytes: u64, folder: impl Into<std::path::PathBuf>) -> Self {
        self.control.memory = Some(crate::control::MemoryLimit { bytes, folder: folder.into() });
        self
    }

    /// Sets whether a later change rebuilds the index by itself, once enough rows have been added or removed. The
    /// default is [`Rebuilds::Automatic`]. The setting is not saved with the index, so call [`Index::set_rebuilds`]
    /// after loading.
    pub fn rebuilds(self, rebuilds: Rebuilds) -> Self {
        Self { rebuilds, ..self }
    }

    /// Sets the seed that decides every random choice. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Builds on a private pool of this many threads, instead of the current rayon pool. The index's later changes and
    /// rebuilds use as many, but the number is not saved with the index. The number must be from 1 to 4,096. With 1,
    /// the work normally runs on the calling thread, as in [`on_calling_thread`](crate::on_calling_thread).
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// If `pin` is true, builds on a private pool with each thread fixed to one of the cores that the caller may use,
    /// physical cores first. [`BuildReport::unpinned_threads`] tells if the system refused.
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// Sets the paper's S: the number of random edges that each vertex starts with. The default is 20. Only
    /// [`Preset::Paper`] accepts it.
    pub fn start_degree(mut self, edges: usize) -> Self {
        self.paper[0] = Some(edges);
        self
    }

    /// Sets the paper's R: the number of in-edges, and of out-edges, that each vertex keeps after reverse edges have
    /// been added. The default is 96. Only [`Preset::Paper`] accepts it.
    pub fn reverse_degree(mut self, edges: usize) -> Self {
        self.paper[1] = Some(edges);
        self
    }

    /// Sets the paper's T1: the number of repeats of the outer loop, between which reverse edges are added. The default
    /// is 4. Only [`Preset::Paper`] accepts it.
    pub fn repeats(mut self, repeats: usize) -> Self {
        self.paper[2] = Some(repeats);
        self
    }

    /// Sets the paper's T2: how often each vertex's neighbours are updated in one repeat. The default is 15. Only
    /// [`Preset::Paper`] accepts it.
    pub fn updates(mut self, updates: usize) -> Self {
        self.paper[3] = Some(updates);
        self
    }

    /// Calls `progress` now and then, from any of the build's threads, one call at a time.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Calls `cancel` often, from any of the build's threads. Once it returns true, the build fails with
    /// [`Error::Cancelled`].
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Builds an index of `rows`. They may be empty, if rows are to be [added](Index::add) later.
    ///
    /// # Errors
    ///
    /// - [`Error::NotFinite`] if a row holds NaN or infinity, or [`Error::TooLong`] if its norm is over
    ///   `limits::MAX_LENGTH` and the metric is not cosine.
    /// - [`Error::RepeatedId`] or [`Error::RepeatedKey`] if two rows have the same key.
    /// - [`Error::Invalid`] if the rows have both ids and text keys, or a value is too large for the precision that
    ///   `store` sets.
    /// - [`Error::Invalid`] if Hamming or Jaccard distance is given rows of floats, rows of `i8` that seem to hold one
    ///   bit in each value, a store that rounds, or `Layout::Fast`.
    /// - [`Error::Invalid`] if a setting is out of range, a parameter of the paper is set for the fast preset, the
    ///   sample queries have another dimension or values that a row may not have, the memory limit is too low, or
    ///   threads cannot be started.
    /// - [`Error::Cancelled`] if [`cancel`](Self::cancel) stops the build.
    /// - [`Error::OutOfMemory`] if memory, or a temporary file under a memory limit, cannot be allocated.
    pub fn build(&self, rows: Rows<'_>) -> Result<Index> {
        rows.check_one_key()?;
        self.build_with(&self.control, None, rows)
    }

    /// Checks the sample queries against the metric and `dim`, and returns those that the index is to keep.
    pub(crate) fn checked_sample_queries(&self, dim: usize) -> Result<SampleQueries> {
        let sample = |queries: &Rows<'_>| {
            let bits = queries.unsigned_bits(self.metric)?;
            SampleQueries::new(self.metric.core(), bits.as_ref().unwrap_or(queries).matrix(), dim, self.seed)
        };
        let sample = self
            .sample_queries
            .map(sample)
            .transpose()
            .map_err(|error| refusal(error.kind(), format!("the sample queries: {error}")))?;
        Ok(sample.unwrap_or_default())
    }

    /// Builds an index with the threads, callbacks and memory limit of `control`, which for a shard of a sharded index
    /// may not be the builder's own. The graph uses the `shared` codec if that suits the rows.
    pub(crate) fn build_with(
        &self,
        control: &Control<'_>,
        shared: Option<&SharedCodec>,
        rows: Rows<'_>,
    ) -> Result<Index> {
        let rows = rows.for_metric(self.metric)?;
        let (recipe, sample_queries) = (self.recipe()?, Arc::new(self.checked_sample_queries(rows.dim())?));
        let (kind, metric, rebuilds, threads) =
            (self.store.index_kind(rows.matrix().kind()), self.metric, self.rebuilds, self.control.threads);
        let has_number_labels = rows.has_number_labels;
        let Outcome { value: index, costs, unpinned_threads } = control.measure(|monitor| {
            let rounder = Rounder { store: self.store, metric: metric.core(), earlier: &[] };
            let (segment, originals) = Segment::of_rows(rows, 0, rounder, monitor.spill)?;
            let segment = segment.indexed(recipe, &sample_queries.0, shared, monitor)?;
            let next_id = segment.table.next_id();
            let memory = control.memory.clone();
            let mut index = Index {
                kind,
                has_number_labels,
                next_id,
                recipe,
                sample_queries,
                threads,
                memory,
                rebuilds,
                ..Index::of(segment, metric)
            };
            originals.iter().try_for_each(|originals| index.measure_rounding(originals))?;
            Ok(index)
        })?;
        let report = BuildReport {
            phases: costs.iter().map(|cost| (cost.phase, cost.time)).collect(),
            distances: costs.iter().map(|cost| cost.tally.tiled + cost.tally.single).sum(),
            fallbacks: costs.iter().map(|cost| cost.tally.fallbacks).sum(),
            zero_rows: index.main_graph().zero_rows().len(),
            unpinned_threads,
            costs,
        };
        Ok(Index { report: Some(Arc::new(report)), ..index })
    }

    /// Checks that the settings go together, and returns those that the index keeps for its rebuilds.
    pub(crate) fn recipe(&self) -> Result<Recipe> {
        if self.preset != Preset::Paper && self.paper.iter().any(Option::is_some) {
            return Err(invalid("S, R, T1 and T2 can be set only for the paper preset"));
        }
        if self.metric.is_for_bits() && self.store != Store::Exact {
            let store = self.store;
            return Err(invalid(format!("the store {store} rounds numbers, and rows of bits cannot be made smaller")));
        }
        let published = Schedule::default().values();
        let [s, r, t1, t2] = std::array::from_fn(|at| self.paper[at].unwrap_or(published[at].into()));
        let paper = (self.preset == Preset::Paper).then(|| Schedule::new(s, r, t1, t2)).transpose()?;
        let layout =
            if self.layout == Layout::Auto && self.control.memory.is_some() { Layout::Lean } else { self.layout };
        Ok(Recipe { paper, layout: layout.core(), seed: self.seed, store: self.store })
    }
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("metric", &self.metric).field("preset", &self.preset).finish_non_exhaustive()
    }
}
