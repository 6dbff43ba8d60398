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

/// Counts of distances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Computed in tiles, to partition and seed.
    pub tiled: u64,
    /// Computed for edges, on codes or in full.
    pub single: u64,
    /// Those of `single` that codes could not settle.
    pub fallbacks: u64,
}

struct State {
    phase: Phase,
    since: Instant,
    finished: Vec<(Phase, Duration)>,
    reported: f64,
    tally: Tally,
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
            let finished = (state.phase, state.since.elapsed());
            state.finished.push(finished);
            (state.phase, state.since) = (phase, Instant::now());
        }
        drop(state);
        self.advance(phase, 0.0);
        self.check()
    }

    /// Reports the share of `phase` that is done.
    pub(crate) fn advance(&self, phase: Phase, share: f64) {
        /// Finer steps than this would only cost time.
        const STEP: f64 = 0.002;
        let mut state = self.state();
        if phase == state.phase && phase.overall(share) >= state.reported + STEP {
            state.reported = phase.overall(share);
            // Called under the lock, so that reports come one at a time and in order.
            (self.progress)(phase, state.reported);
        }
    }

    pub(crate) fn count(&self, more: Tally) {
        let tally = &mut self.state().tally;
        tally.tiled += more.tiled;
        tally.single += more.single;
        tally.fallbacks += more.fallbacks;
    }

    /// Ends the build, with each phase's time and the distances computed.
    pub fn finish(self) -> Result<(Vec<(Phase, Duration)>, Tally), Stopped> {
        self.check()?;
        let mut state = self.state.into_inner().unwrap_or_else(PoisonError::into_inner);
        state.finished.push((state.phase, state.since.elapsed()));
        (self.progress)(state.phase, 1.0);
        Ok((state.finished, state.tally))
    }
}
