//! The settings of a build.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use rnnd_build::{Cost, Method, Monitor, Phase, Schedule};

use crate::error::{Lift, in_range};
use crate::limits::MAX_PAPER_PARAMETER;
use crate::network::{Network, Recipe};
use crate::search::Defaults;
use crate::table::Table;
use crate::{Error, Index, Metric, Result, Rows};

/// More threads than any machine has cores, and few enough that the system will start them.
const MAX_THREADS: usize = 4096;
/// The names of the paper's parameters, and its values for them.
const PAPER: [(&str, usize); 4] =
    [("the start degree (S)", 20), ("the reverse degree (R)", 96), ("repeats (T1)", 4), ("updates (T2)", 15)];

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
        named.ok_or_else(|| Error::Invalid(format!("there is no preset {name:?}; choose fast or paper")))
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

/// Settings for building an [`Index`].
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
    threads: Option<usize>,
    pin: bool,
    progress: Option<Box<dyn Fn(Progress) + Send + Sync + 'a>>,
    cancel: Option<Box<dyn Fn() -> bool + Send + Sync + 'a>>,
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

    /// Decides every random choice; 0 by default.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Builds on a private pool of this many threads, instead of the current rayon pool.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Builds on a private pool with each thread fixed to one of the cores that the caller may use, physical
    /// cores first. [`BuildReport::unpinned_threads`] tells if the system refused.
    pub fn pin(self, pin: bool) -> Self {
        Self { pin, ..self }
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
    pub fn progress(self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        Self { progress: Some(Box::new(progress)), ..self }
    }

    /// Asks `cancel` often, from any of the build's threads, and fails with [`Error::Cancelled`] once it says so.
    pub fn cancel(self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        Self { cancel: Some(Box::new(cancel)), ..self }
    }

    /// Builds an index of `rows`. There may be none, if they are to be [added](Index::add) later.
    pub fn build(&self, rows: Rows<'_>) -> Result<Index> {
        let recipe = Recipe { method: self.method()?, seed: self.seed };
        let ((table, network), mut report) = self.run(|monitor| {
            let table = Table::new(rows, self.metric, 0)?;
            let network = Network::build(&table, recipe, monitor)?;
            Ok((table, network))
        })?;
        report.zero_rows = network.zeros.len();
        Ok(Index { table, network, recipe, defaults: Defaults::UNTUNED, report: Some(report), unverified: None })
    }

    fn method(&self) -> Result<Method> {
        let mut values = [0; 4];
        for ((value, given), (name, published)) in values.iter_mut().zip(self.paper).zip(PAPER) {
            if given.is_some() && self.preset != Preset::Paper {
                return Err(Error::Invalid(format!("{name} can be set only for the paper preset")));
            }
            *value = in_range(name, given.unwrap_or(published), MAX_PAPER_PARAMETER)? as u16;
        }
        let [start_degree, reverse_degree, repeats, updates] = values;
        let schedule = Schedule { start_degree, reverse_degree, repeats, updates };
        Ok(if self.preset == Preset::Fast { Method::Fast } else { Method::Paper(schedule) })
    }

    /// Runs `job` on the chosen threads, under the caller's watch.
    pub(crate) fn run<T: Send>(&self, job: impl FnOnce(&Monitor<'_>) -> Result<T> + Send) -> Result<(T, BuildReport)> {
        let progress = |phase: Phase, fraction| {
            self.progress.iter().for_each(|progress| progress(Progress { phase: phase.name(), fraction }));
        };
        let cancel = || self.cancel.as_ref().is_some_and(|cancel| cancel());
        let monitor = Monitor::new(&progress, &cancel);
        let work = || Ok::<_, Error>((job(&monitor)?, monitor.finish().lift()?));
        let ((outcome, costs), unpinned_threads) = if self.threads.is_some() || self.pin {
            let threads =
                self.threads.map_or(Ok(0), |threads| in_range("the number of threads", threads, MAX_THREADS))?;
            let (pool, unpinned) =
                rnnd_build::threads::pool(threads, self.pin, siblings_of).map_err(std::io::Error::other)?;
            (pool.install(work)?, unpinned)
        } else {
            (work()?, 0)
        };
        let phases = costs.iter().map(|cost| (cost.phase.name(), cost.time)).collect();
        let distances = costs.iter().map(|cost| cost.tally.tiled + cost.tally.single).sum();
        let fallbacks = costs.iter().map(|cost| cost.tally.fallbacks).sum();
        Ok((outcome, BuildReport { phases, distances, fallbacks, zero_rows: 0, unpinned_threads, costs }))
    }
}

/// The CPUs that share a physical core with `cpu`, where Linux tells.
fn siblings_of(cpu: usize) -> Option<String> {
    std::fs::read_to_string(format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")).ok()
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("metric", &self.metric).field("preset", &self.preset).finish_non_exhaustive()
    }
}
