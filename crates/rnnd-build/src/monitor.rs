//! The link between a running build or join and its caller: progress, cancellation, the memory limit, and what each
//! phase cost. A *build* makes a graph of some rows (vectors). A *join* compares rows with each other, to find near
//! pairs, duplicates or nearest neighbours.
//!
//! The builder collects the caller's settings in a [`Control`]. That starts the work and hands it a [`Monitor`], to
//! which every step reports.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rnnd_codes::RowAccess;
use rnnd_distance::{Error, Result};
use rnnd_support::{Provider, Spill, Stopwatch, Threads};

/// How far a build or join has come. [`Builder::progress`](crate::Builder::progress) receives it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The name of the current phase, such as `"seeding"`, for display.
    pub phase: &'static str,
    /// An estimate of the share of the whole work that is done, from 0 to 1. It never falls, and ends at 1 if the work
    /// succeeds.
    pub fraction: f64,
}

type Listener<'a> = dyn Fn(&[Cost]) + Send + Sync + 'a;

/// The caller's settings for running a build or join: its threads, its callbacks and its memory limit.
#[derive(Default)]
pub(crate) struct Control<'a> {
    pub threads: Threads,
    pub progress: Option<Box<dyn Fn(Progress) + Send + Sync + 'a>>,
    pub cancel: Option<Box<dyn Fn() -> bool + Send + Sync + 'a>>,
    pub costs: Option<Box<Listener<'a>>>,
    /// The most bytes to hold in memory, and the function that provides room, usually in a mapped file, for the large
    /// arrays that need not stay in memory.
    pub memory: Option<(u64, Box<Provider<'a>>)>,
    /// The bytes that the caller holds itself, which count towards the memory limit.
    pub held_beside: u64,
}

impl Control<'_> {
    /// Runs `job` on the chosen threads. The job's monitor tells it to stop if the caller cancels, or if a read of
    /// `rows` has failed.
    pub fn run<T: Send>(&self, rows: RowAccess<'_>, job: impl FnOnce(&Monitor<'_>) -> Result<T> + Send) -> Result<T> {
        let progress = |phase: Phase, fraction| {
            self.progress.iter().for_each(|progress| progress(Progress { phase: phase.name(), fraction }));
        };
        let cancel = || rows.has_failed() || self.cancel.as_ref().is_some_and(|cancel| cancel());
        let (memory, spill) =
            self.memory.as_ref().map(|(bytes, provider)| (*bytes, &**provider as &Provider<'_>)).unzip();
        let monitor =
            Monitor { memory, held_beside: self.held_beside, spill: Spill(spill), ..Monitor::new(&progress, &cancel) };
        let (outcome, costs) = self.threads.run(|| Ok::<_, Error>((job(&monitor)?, monitor.finish()?)))?.0?;
        self.costs.iter().for_each(|listener| listener(&costs));
        Ok(outcome)
    }
}

/// The phases of a build or join, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Rows,
    Codes,
    Partition,
    Seeding,
    Descent,
    Freeze,
    Landmarks,
    Blocks,
    Check,
    /// The last phase of a join, which takes up whatever share of the work is left.
    Join,
}

impl Phase {
    /// The phase's name in reports.
    pub fn name(self) -> &'static str {
        ["rows", "codes", "partition", "seeding", "descent", "freeze", "landmarks", "blocks", "check", "join"]
            [self as usize]
    }

    /// Converts the `share` of this phase that is done to the share of the whole work that is done. A build's phases
    /// have fixed shares. The join phase instead runs from `start`, the overall share at which it began, to the end.
    fn overall(self, start: f64, share: f64) -> f64 {
        if self == Self::Join {
            // Only the end of the whole work reports 1.
            return start + 0.999 * share.min(1.0) * (1.0 - start);
        }
        // The share of a typical build that is done when each phase starts.
        const STARTS: [f64; 10] = [0.0, 0.03, 0.1, 0.16, 0.5, 0.82, 0.85, 0.88, 0.98, 1.0];
        STARTS[self as usize] + share.min(1.0) * (STARTS[self as usize + 1] - STARTS[self as usize])
    }
}

/// Counts of the work that one phase did, for profiling. It is part of a [`Cost`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// The number of distances that were computed in bulk, as small distance matrices, to partition the rows and to
    /// pick their first edges.
    pub tiled: u64,
    /// The number of distances that were computed for individual edges, either on quantised codes or on the rows.
    pub single: u64,
    /// How many of the `single` distances were too small for the quantised codes to resolve, and were measured again on
    /// the rows.
    pub fallbacks: u64,
    /// An estimate of the bytes of rows, codes and edge lists that were fetched from memory, whether or not they were
    /// in cache already. It is meant for the default build, and is not accurate for `Builder::paper`.
    pub bytes: u64,
    /// The total time for which threads waited for the locks on edge lists.
    pub lock_waits: Duration,
}

/// The time and work that one phase of a build or join took. [`Builder::costs`](crate::Builder::costs) receives it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// The phase's name, as [`Progress::phase`] gives it.
    pub phase: &'static str,
    /// The wall-clock time from the phase's start to its end.
    pub time: Duration,
    /// The work that the phase did.
    pub tally: Tally,
}

struct State {
    phase: Phase,
    since: Stopwatch,
    finished: Vec<Cost>,
    /// The share of the whole work that has been reported as done so far.
    reported: f64,
    /// The value of `reported` when the current phase began.
    reported_at_start: f64,
    tally: Tally,
}

impl State {
    fn end_phase(&mut self) {
        self.finished.push(Cost {
            phase: self.phase.name(),
            time: self.since.elapsed(),
            tally: std::mem::take(&mut self.tally),
        });
    }
}

/// Tracks one build or join. All of its threads report their progress and work here, and ask whether to stop.
pub(crate) struct Monitor<'a> {
    progress: &'a (dyn Fn(Phase, f64) + Sync),
    cancel: &'a (dyn Fn() -> bool + Sync),
    /// The memory limit in bytes, if there is one.
    pub(crate) memory: Option<u64>,
    /// The bytes that the caller holds itself, which count towards that limit.
    pub(crate) held_beside: u64,
    /// Allocates the large arrays that need not stay in memory.
    pub spill: Spill<'a>,
    /// Set for good once `cancel` has returned true. Some work may have been skipped by then, so the build must fail
    /// even if `cancel` later returns false.
    cancelled: AtomicBool,
    state: Mutex<State>,
}

#[cfg(test)]
impl Default for Monitor<'_> {
    fn default() -> Self {
        Self::new(&|_, _| (), &|| false)
    }
}

impl<'a> Monitor<'a> {
    /// Starts in the first phase. `progress` is given the current phase and the share of the whole work that is done.
    /// `progress` and `cancel` are both called from any thread.
    pub fn new(progress: &'a (dyn Fn(Phase, f64) + Sync), cancel: &'a (dyn Fn() -> bool + Sync)) -> Self {
        let state = State {
            phase: Phase::Rows,
            since: Stopwatch::start(),
            finished: Vec::new(),
            reported: 0.0,
            reported_at_start: 0.0,
            tally: Tally::default(),
        };
        Self {
            progress,
            cancel,
            memory: None,
            held_beside: 0,
            spill: Spill::default(),
            cancelled: AtomicBool::new(false),
            state: Mutex::new(state),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the work should stop.
    pub fn cancelled(&self) -> bool {
        if !self.cancelled.load(Relaxed) && (self.cancel)() {
            self.cancelled.store(true, Relaxed);
        }
        self.cancelled.load(Relaxed)
    }

    /// A row filter that makes an exact scan cancellable. It returns true for every row until the work is cancelled,
    /// and false from then on, so that the scan soon ends.
    pub fn wants_row(&self, row: u32) -> bool {
        /// The caller's `cancel` function is called only for one row in this many.
        const STRETCH: u32 = 1024;
        !if row.is_multiple_of(STRETCH) { self.cancelled() } else { self.cancelled.load(Relaxed) }
    }

    /// Fails once the build is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Fails if there is a memory limit, and `held` bytes plus the caller's own bytes exceed it.
    pub fn check_memory(&self, held: u64) -> Result<()> {
        let needed = held.saturating_add(self.held_beside);
        self.memory.filter(|&limit| needed > limit).map_or(Ok(()), |limit| Err(Error::MemoryLimit { needed, limit }))
    }

    /// Starts a phase, and fails if the work is cancelled. An earlier phase is never started again. The graph's upper
    /// layers go through `Seeding`, `Descent` and `Freeze` as the bottom layer did, but that work therefore counts as
    /// part of [`Phase::Landmarks`], the phase that builds those layers.
    pub(crate) fn enter(&self, phase: Phase) -> Result<()> {
        let mut state = self.state();
        if phase > state.phase {
            state.end_phase();
            (state.phase, state.since, state.reported_at_start) = (phase, Stopwatch::start(), state.reported);
            self.report(&mut state, 0.0);
        }
        drop(state);
        self.check()
    }

    /// Reports the `share` of `phase` that is done. It is ignored unless `phase` is the current one.
    pub(crate) fn advance(&self, phase: Phase, share: f64) {
        /// The least progress that is worth a report. Finer steps would only cost time.
        const STEP: f64 = 0.002;
        let mut state = self.state();
        if phase == state.phase && phase.overall(state.reported_at_start, share) >= state.reported + STEP {
            self.report(&mut state, share);
        }
    }

    /// Calls the `progress` function. The `state` is locked meanwhile, so reports come one at a time and in order.
    fn report(&self, state: &mut State, share: f64) {
        state.reported = state.reported.max(state.phase.overall(state.reported_at_start, share));
        (self.progress)(state.phase, state.reported);
    }

    /// Adds work to the tally of the current phase.
    pub(crate) fn count(&self, more: Tally) {
        let tally = &mut self.state().tally;
        tally.tiled += more.tiled;
        tally.single += more.single;
        tally.fallbacks += more.fallbacks;
        tally.bytes += more.bytes;
        tally.lock_waits += more.lock_waits;
    }

    pub(crate) fn count_bytes(&self, items: usize, bytes_each: usize) {
        self.count(Tally { bytes: items as u64 * bytes_each as u64, ..Tally::default() });
    }

    /// Ends the last phase and returns the cost of each phase. It fails if the work was cancelled.
    pub fn finish(self) -> Result<Vec<Cost>> {
        self.check()?;
        let mut state = self.state.into_inner().unwrap_or_else(PoisonError::into_inner);
        state.end_phase();
        (self.progress)(state.phase, 1.0);
        Ok(state.finished)
    }
}
