//! The running of long work, such as a build, a similarity join or tuning: its threads, its memory limit, its progress
//! reports and its cancellation.
//!
//! A `Control` holds what the caller chose. Running a job under it makes a `Monitor`, which the job asks whether it is
//! cancelled, and which connects each `rnnd-build` builder to the caller's callbacks. One job may build several graphs.
//! Under a memory limit, large arrays are *spilled*: allocated in mapped temporary files instead of on the heap.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rnnd_build::{Cost, Schedule};
use rnnd_support::{Buffer, OutOfMemory, Provider, Spill, Stopwatch, Threads};

use crate::{Error, Progress, Result, Store};

/// Allocates this many zeroed bytes in a temporary file, or returns `None` if it cannot.
pub(crate) type SpillAllocator<'a> = dyn Fn(usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> + Send + Sync + 'a;

/// The most bytes that work may hold in memory, and the folder for the temporary files that take the rest.
#[derive(Clone)]
pub(crate) struct MemoryLimit {
    pub bytes: u64,
    pub folder: std::path::PathBuf,
}

impl MemoryLimit {
    /// Falls back to the system's temporary folder if `folder` is gone. An index may outlive the folder that it was
    /// built in.
    pub fn in_existing_folder(self) -> Self {
        if self.folder.is_dir() { self } else { Self { folder: std::env::temp_dir(), ..self } }
    }

    fn allocate_spill(&self, bytes: usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> {
        #[cfg(feature = "files")]
        return crate::file::disk::spill(&self.folder, bytes);
        #[cfg(not(feature = "files"))]
        unreachable!("only a build with files sets a limit, and so asks for {bytes} bytes aside")
    }
}

/// The settings that decide how a graph is built and how its rows are stored. An index keeps them for its rebuilds.
/// Their `Debug` text is hashed into the names of shard files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recipe {
    /// The parameters of `Preset::Paper`, which is RNN-Descent as published, or `None` for `Preset::Fast`.
    pub paper: Option<Schedule>,
    pub layout: rnnd_graph::Layout,
    pub seed: u64,
    pub store: Store,
}

/// The caller's choices for long work: its threads, its callbacks and its memory limit.
#[derive(Default)]
pub(crate) struct Control<'a> {
    pub threads: Threads,
    pub progress: Option<Box<dyn Fn(Progress) + Send + Sync + 'a>>,
    pub cancel: Option<Box<dyn Fn() -> bool + Send + Sync + 'a>>,
    pub memory: Option<MemoryLimit>,
}

/// The result of a job, with what was measured while it ran.
pub(crate) struct Outcome<T> {
    pub value: T,
    /// The time and the distance counts of each phase of the job's first graph build. Time spent before that build
    /// began is added to its first phase.
    pub costs: Vec<Cost>,
    pub unpinned_threads: usize,
}

/// Wraps the box from a [`SpillAllocator`], so that it implements the `AsMut<[u8]>` that `Buffer` and `rnnd-build`
/// need.
struct SpilledBytes(Box<dyn AsMut<[u8]> + Send + Sync>);

impl AsMut<[u8]> for SpilledBytes {
    fn as_mut(&mut self) -> &mut [u8] {
        (*self.0).as_mut()
    }
}

/// Turns `allocate_spill` into the allocating function that a `Spill` holds.
pub(crate) fn provider<'a>(
    allocate_spill: &'a SpillAllocator<'a>,
) -> impl Fn(usize) -> Result<Buffer<u8>, OutOfMemory> + Send + Sync + 'a {
    move |bytes| allocate_spill(bytes).map(|zeros| Buffer::adopting(SpilledBytes(zeros))).ok_or(OutOfMemory { bytes })
}

impl Control<'_> {
    pub fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(|cancel| cancel())
    }

    /// Calls `job` with the allocator for large arrays: temporary files under a memory limit, and otherwise the heap.
    pub fn with_spill<T>(&self, job: impl FnOnce(Spill<'_>) -> T) -> T {
        let allocate_spill = |bytes| self.memory.as_ref()?.allocate_spill(bytes);
        let provider = provider(&allocate_spill);
        job(Spill(self.memory.as_ref().map(|_| &provider as &Provider<'_>)))
    }

    /// Runs `job` on the chosen threads, with a monitor.
    pub fn run<T: Send>(&self, job: impl FnOnce(&Monitor<'_>) -> Result<T> + Send) -> Result<T> {
        self.measure(job).map(|outcome| outcome.value)
    }

    /// Runs `job` as `run` does, and also returns the costs of its first build.
    pub fn measure<T: Send>(&self, job: impl FnOnce(&Monitor<'_>) -> Result<T> + Send) -> Result<Outcome<T>> {
        self.with_spill(|spill| {
            let state = Mutex::new(State { phase: "rows", costs: None, clock: Stopwatch::start() });
            let monitor = Monitor { control: self, spill, cancelled: AtomicBool::new(false), state };
            let (value, unpinned_threads) =
                self.threads.run(|| job(&monitor).and_then(|value| monitor.finish().map(|()| value)))?;
            let costs = monitor.state().costs.take().unwrap_or_default();
            Ok(Outcome { value: value?, costs, unpinned_threads })
        })
    }
}

struct State {
    phase: &'static str,
    /// The costs of the job's first build, set when that build ends. Later builds report no progress, because the
    /// reported fraction would fall back.
    costs: Option<Vec<Cost>>,
    clock: Stopwatch,
}

/// A running job's link to its `Control`: it checks for cancellation, passes progress on, and records costs.
pub(crate) struct Monitor<'a> {
    control: &'a Control<'a>,
    pub spill: Spill<'a>,
    /// Set once `cancel` has returned true. Work may have been skipped from then on, so the job must fail even if
    /// `cancel` later returns false.
    cancelled: AtomicBool,
    state: Mutex<State>,
}

impl Monitor<'_> {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_cancelled(&self) -> bool {
        if !self.cancelled.load(Relaxed) && self.control.is_cancelled() {
            self.cancelled.store(true, Relaxed);
        }
        self.cancelled.load(Relaxed)
    }

    /// Fails with `Error::Cancelled` once the job has been cancelled.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Returns a graph builder with the recipe's settings and the memory limit, which reports to this monitor.
    pub fn builder(&self, Recipe { paper, layout, seed, .. }: Recipe) -> rnnd_build::Builder<'_> {
        let builder = rnnd_build::Builder::new().layout(layout).seed(seed).cancel(|| self.is_cancelled());
        let builder = builder.progress(|now| self.report_progress(now)).costs(|costs| self.record_costs(costs));
        let builder = paper.into_iter().fold(builder, rnnd_build::Builder::paper);
        let limit = self.control.memory.iter();
        limit.fold(builder, |builder, limit| {
            builder.memory(limit.bytes, |bytes| limit.allocate_spill(bytes).map(SpilledBytes))
        })
    }

    /// Passes the first build's progress on to the caller. The fraction 1 is held back for `finish` to report.
    fn report_progress(&self, rnnd_build::Progress { phase, fraction, .. }: rnnd_build::Progress) {
        let mut state = self.state();
        if state.costs.is_none() && fraction < 1.0 {
            state.phase = phase;
            self.control.progress.iter().for_each(|progress| progress(Progress { phase, fraction }));
        }
    }

    fn record_costs(&self, costs: &[Cost]) {
        let (mut state, mut costs) = (self.state(), costs.to_vec());
        let before = state.clock.elapsed().saturating_sub(costs.iter().map(|cost| cost.time).sum());
        costs.iter_mut().take(1).for_each(|first| first.time += before);
        state.costs.get_or_insert(costs);
    }

    fn finish(&self) -> Result<()> {
        self.check()?;
        let phase = self.state().phase;
        self.control.progress.iter().for_each(|progress| progress(Progress { phase, fraction: 1.0 }));
        Ok(())
    }
}
