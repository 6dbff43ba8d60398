//! A build's line to its caller: progress, cancelling, and what each phase cost.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rnnd_codes::RowAccess;
use rnnd_distance::{Error, Result};
use rnnd_support::{Provider, Spill, Stopwatch, Threads};

/// How far a build has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, for display.
    pub phase: &'static str,
    /// An estimate of the share done. It only rises, and ends at 1.
    pub fraction: f64,
}

type Listener<'a> = dyn Fn(&[Cost]) + Send + Sync + 'a;

/// Where long work runs, and who watches it.
#[derive(Default)]
pub(crate) struct Control<'a> {
    pub threads: Threads,
    pub progress: Option<Box<dyn Fn(Progress) + Send + Sync + 'a>>,
    pub cancel: Option<Box<dyn Fn() -> bool + Send + Sync + 'a>>,
    pub costs: Option<Box<Listener<'a>>>,
    /// The most bytes to hold in memory, and where the rest goes.
    pub memory: Option<(u64, Box<Provider<'a>>)>,
    /// The host's own bytes that count towards that limit.
    pub held_beside: u64,
}

impl Control<'_> {
    /// Runs `job` on the chosen threads, until it is cancelled or a read of its `rows` fails.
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

/// The parts of a build, in order.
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

    /// The share of a typical build that is done when `share` of this phase is. The phase began at the share `start`.
    fn overall(self, start: f64, share: f64) -> f64 {
        if self == Self::Join {
            // Only the end of the whole work reports 1.
            return start + 0.999 * share.min(1.0) * (1.0 - start);
        }
        const STARTS: [f64; 10] = [0.0, 0.03, 0.1, 0.16, 0.5, 0.82, 0.85, 0.88, 0.98, 1.0];
        STARTS[self as usize] + share.min(1.0) * (STARTS[self as usize + 1] - STARTS[self as usize])
    }
}

/// Counts of work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Distances computed in tiles, to partition and seed.
    pub tiled: u64,
    /// Distances computed for edges, on codes or in full.
    pub single: u64,
    /// Those of `single` that codes could not settle.
    pub fallbacks: u64,
    /// Bytes of rows, codes and lists that a fast build prefetched, whether or not they were in cache.
    pub bytes: u64,
    /// Time that threads waited for each other's lists.
    pub lock_waits: Duration,
}

/// What one phase took.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// Its name, as [`Progress`] gives it.
    pub phase: &'static str,
    /// From its start to its end.
    pub time: Duration,
    /// Its work.
    pub tally: Tally,
}

struct State {
    phase: Phase,
    since: Stopwatch,
    finished: Vec<Cost>,
    /// The share of the work that has been reported as done: by now, and when the phase began.
    reported: f64,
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

/// Watches one build.
pub(crate) struct Monitor<'a> {
    progress: &'a (dyn Fn(Phase, f64) + Sync),
    cancel: &'a (dyn Fn() -> bool + Sync),
    pub(crate) memory: Option<u64>,
    pub(crate) held_beside: u64,
    pub spill: Spill<'a>,
    /// Once skipped work has left a hole, the build must fail whatever `cancel` says next.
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
    /// `progress` hears the share of the whole build that is done. Both are called from any thread.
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

    /// Whether to stop.
    pub fn cancelled(&self) -> bool {
        if !self.cancelled.load(Relaxed) && (self.cancel)() {
            self.cancelled.store(true, Relaxed);
        }
        self.cancelled.load(Relaxed)
    }

    /// As a scan's filter: allows every row until the work is cancelled, and then none, so that the scan soon ends.
    pub fn wants_row(&self, row: u32) -> bool {
        /// Rows between questions to the caller.
        const STRETCH: u32 = 1024;
        !if row.is_multiple_of(STRETCH) { self.cancelled() } else { self.cancelled.load(Relaxed) }
    }

    /// Fails once the build is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Fails if the work is under a memory limit that cannot take `held` bytes beside the host's own.
    pub fn check_memory(&self, held: u64) -> Result<()> {
        let needed = held.saturating_add(self.held_beside);
        self.memory.filter(|&limit| needed > limit).map_or(Ok(()), |limit| Err(Error::MemoryLimit { needed, limit }))
    }

    /// Starts a phase. An earlier one is ignored, so all work on the upper layers counts as landmarks.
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

    /// Reports the share of `phase` that is done.
    pub(crate) fn advance(&self, phase: Phase, share: f64) {
        /// Finer steps than this would only cost time.
        const STEP: f64 = 0.002;
        let mut state = self.state();
        if phase == state.phase && phase.overall(state.reported_at_start, share) >= state.reported + STEP {
            self.report(&mut state, share);
        }
    }

    /// Called under the lock, so that reports come one at a time and in order.
    fn report(&self, state: &mut State, share: f64) {
        state.reported = state.reported.max(state.phase.overall(state.reported_at_start, share));
        (self.progress)(state.phase, state.reported);
    }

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

    /// Ends the build, with each phase's cost.
    pub fn finish(self) -> Result<Vec<Cost>> {
        self.check()?;
        let mut state = self.state.into_inner().unwrap_or_else(PoisonError::into_inner);
        state.end_phase();
        (self.progress)(state.phase, 1.0);
        Ok(state.finished)
    }
}
