//! The settings of a build.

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

/// Which build to run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preset {
    /// A few rounds of RNN-Descent on byte codes, from a start that is already good. Named `fast`.
    #[default]
    Fast,
    /// RNN-Descent as published: many rounds in `f32`, from a random start. Named `paper`.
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

/// How far a build has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, for display.
    pub phase: &'static str,
    /// An estimate of the share done. It only rises, and ends at 1.
    pub fraction: f64,
}

/// What a build cost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BuildReport {
    /// Each phase's name and time, in order.
    pub phases: Vec<(&'static str, Duration)>,
    /// Distances computed, of every kind.
    pub distances: u64,
    /// Those of them that codes could not settle, and that were computed again in `f32`.
    pub fallbacks: u64,
    /// Zero rows under cosine or inner product, which are equally far from every query.
    pub zero_rows: usize,
    /// Threads that were to be pinned, and that the system would not pin.
    pub unpinned_threads: usize,
    costs: Vec<Cost>,
}

/// Each phase's cost in full, for the benchmarks.
pub fn costs(report: &BuildReport) -> &[Cost] {
    &report.costs
}

/// Refuses a `limit` of memory that no build of this many `rows` could keep to, with `text_bytes` of keys and labels.
pub fn check_memory(rows: usize, text_bytes: u64, limit: u64) -> Result<()> {
    let needed = rnnd_build::Builder::least_memory(rows).saturating_add(text_bytes);
    if needed <= limit { Ok(()) } else { Err(rnnd_build::Error::MemoryLimit { needed, limit }.into()) }
}

/// Settings for building an [`Index`], or for a join that needs none, such as [`duplicates`](Self::duplicates).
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
    paper: [Option<usize>; 4],
    layout: Layout,
    store: Store,
    sample_queries: Option<&'a Rows<'a>>,
    rebuilds: Rebuilds,
    pub(crate) join: JoinSettings<'a>,
    pub(crate) control: Control<'a>,
}

impl<'a> Builder<'a> {
    /// How distance is measured; L2 by default.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Which build to run; the fast one by default.
    pub fn preset(self, preset: Preset) -> Self {
        Self { preset, ..self }
    }

    /// How the index lies in memory; chosen from the rows by default. With the paper preset, the default is the
    /// lean layout, which keeps every edge.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// How rows are kept; exactly by default. [`Index::rounding`] tells what another store has cost.
    pub fn store(self, store: Store) -> Self {
        Self { store, ..self }
    }

    /// Fits the codes and the graph to queries like these, for when queries are unlike the rows, as questions are
    /// unlike documents. A few thousand do, and each costs the build a scan of the rows. The index keeps up to
    /// 8,192 of them for its rebuilds.
    pub fn sample_queries(self, queries: &'a Rows<'a>) -> Self {
        Self { sample_queries: Some(queries), ..self }
    }

    /// Holds only codes and lists in memory, and fails early if those need more than `bytes`. All else goes to
    /// nameless files in `folder`, which last as long as the index does: [save](Index::save) it, and [map](Index::map)
    /// that. Give the rows as [owned](Rows::owned) ones in a mapped file, or they are copied to one.
    ///
    /// [`Layout::Auto`] then means the lean layout. The index is the same as without a limit, and its changes
    /// [keep to it](Index::set_memory). Text keys and labels count towards it.
    #[cfg(feature = "files")]
    pub fn memory(mut self, bytes: u64, folder: impl Into<std::path::PathBuf>) -> Self {
        self.control.memory = Some(crate::control::MemoryLimit { bytes, folder: folder.into() });
        self
    }

    /// Whether changes rebuild the index by themselves, as they do by default.
    pub fn rebuilds(self, rebuilds: Rebuilds) -> Self {
        Self { rebuilds, ..self }
    }

    /// Decides every random choice; 0 by default.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Builds on a private pool of this many threads, instead of the current rayon pool. The index's changes and rebuilds then
    /// use as many. With 1 they run on the calling thread, as in [`on_calling_thread`](crate::on_calling_thread).
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// Builds on a private pool with each thread fixed to one of the cores that the caller may use, physical
    /// cores first. [`BuildReport::unpinned_threads`] tells if the system refused.
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// The paper's S, for its preset: random edges per vertex at the start; 20 by default.
    pub fn start_degree(mut self, edges: usize) -> Self {
        self.paper[0] = Some(edges);
        self
    }

    /// The paper's R, for its preset: in- and out-edges kept by a reverse step; 96 by default.
    pub fn reverse_degree(mut self, edges: usize) -> Self {
        self.paper[1] = Some(edges);
        self
    }

    /// The paper's T1, for its preset: repeats, with a reverse step between them; 4 by default.
    pub fn repeats(mut self, repeats: usize) -> Self {
        self.paper[2] = Some(repeats);
        self
    }

    /// The paper's T2, for its preset: updates of every vertex in a repeat; 15 by default.
    pub fn updates(mut self, updates: usize) -> Self {
        self.paper[3] = Some(updates);
        self
    }

    /// Calls `progress` now and then, from any of the build's threads, one call at a time.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Asks `cancel` often, from any of the build's threads, and fails with [`Error::Cancelled`] once it says so.
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Builds an index of `rows`. There may be none, if they are to be [added](Index::add) later.
    pub fn build(&self, rows: Rows<'_>) -> Result<Index> {
        rows.check_one_key()?;
        self.build_with(&self.control, None, rows)
    }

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
