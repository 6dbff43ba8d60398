//! A build's line to its caller: progress, cancelling, and what each phase cost.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rnnd_distance::OutOfMemory;

/// Why a build did not finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stopped {
    /// The caller asked.
    #[error("cancelled")]
    Cancelled,
    /// A large allocation failed.
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
}

/// The parts of a build, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Phase {
    Rows,
    Codes,
    Partition,
    Seeding,
    Descent,
    Freeze,
    Landmarks,
}

impl Phase {
    /// The phase's name in reports.
    pub fn name(self) -> &'static str {
        ["rows", "codes", "partition", "seeding", "descent", "freeze", "landmarks"][self as usize]
    }

    /// The share of a typical build that is done when `share` of this phase is.
    fn overall(self, share: f64) -> f64 {
        const STARTS: [f64; 8] = [0.0, 0.04, 0.1, 0.17, 0.5, 0.92, 0.96, 1.0];
        STARTS[self as usize] + share.min(1.0) * (STARTS[self as usize + 1] - STARTS[self as usize])
    }
}

/// Counts of work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Distances computed in tiles, to partition and seed.
    pub tiled: u64,
    /// Distances computed for edges, on codes or in full.
    pub single: u64,
    /// Those of `single` that codes could not settle.
    pub fallbacks: u64,
    /// Bytes of rows, codes and lists that a fast build asked for, whether or not they were in cache.
    pub bytes: u64,
    /// Time that threads waited for each other's lists.
    pub lock_waits: Duration,
}

/// What one phase took.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Cost {
    pub phase: Phase,
    pub time: Duration,
    pub tally: Tally,
}

struct State {
    phase: Phase,
    since: Instant,
    finished: Vec<Cost>,
    reported: f64,
    tally: Tally,
}

impl State {
    fn end_phase(&mut self) {
        self.finished.push(Cost {
            phase: self.phase,
            time: self.since.elapsed(),
            tally: std::mem::take(&mut self.tally),
        });
    }
}

/// Watches one build.
pub struct Monitor<'a> {
    progress: &'a (dyn Fn(Phase, f64) + Sync),
    cancel: &'a (dyn Fn() -> bool + Sync),
    /// Once skipped work has left a hole, the build must fail whatever `cancel` says next.
    cancelled: AtomicBool,
    state: Mutex<State>,
}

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
            since: Instant::now(),
            finished: Vec::new(),
            reported: 0.0,
            tally: Tally::default(),
        };
        Self { progress, cancel, cancelled: AtomicBool::new(false), state: Mutex::new(state) }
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

    /// Fails once the build is cancelled.
    pub fn check(&self) -> Result<(), Stopped> {
        if self.cancelled() { Err(Stopped::Cancelled) } else { Ok(()) }
    }

    /// Starts a phase. An earlier one is ignored, so all work on the upper layers counts as landmarks.
    pub(crate) fn enter(&self, phase: Phase) -> Result<(), Stopped> {
        let mut state = self.state();
        if phase > state.phase {
            state.end_phase();
            (state.phase, state.since) = (phase, Instant::now());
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
        if phase == state.phase && phase.overall(share) >= state.reported + STEP {
            self.report(&mut state, share);
        }
    }

    /// Called under the lock, so that reports come one at a time and in order.
    fn report(&self, state: &mut State, share: f64) {
        state.reported = state.reported.max(state.phase.overall(share));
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
    pub fn finish(self) -> Result<Vec<Cost>, Stopped> {
        self.check()?;
        let mut state = self.state.into_inner().unwrap_or_else(PoisonError::into_inner);
        state.end_phase();
        (self.progress)(state.phase, 1.0);
        Ok(state.finished)
    }
}
