//! Runs long work without the GIL, in a way that Ctrl-C can cancel and whose progress Python can show. Builds, changes
//! to an index, searches for near pairs, saves to a path and large batches of queries are examples of such work.
//!
//! Python runs signal handlers only on its main thread, and only when that thread checks for them. So the work runs on
//! a worker thread, while the calling thread waits and wakes regularly to check for signals and report progress.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use rnnd::{Builder, Changes, Index, Progress};

use crate::calling::{call, helper};
use crate::error::{Result, warn};

/// The time between the calling thread's checks: too short for a user to notice, and long enough to cost nothing.
const INTERVAL: Duration = Duration::from_millis(50);

/// The state that the worker thread shares with the waiting caller.
#[derive(Default)]
pub struct Watch {
    /// Set by the calling thread to ask the worker to stop.
    pub cancelled: Arc<AtomicBool>,
    /// The fraction of the work that is done, as the bits of an `f64`.
    fraction: AtomicU64,
    /// The worker's warnings, which the calling thread issues in Python once the work has succeeded.
    warnings: Mutex<Vec<String>>,
}

impl Watch {
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    pub fn warn(&self, warning: impl Into<String>) {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner).push(warning.into());
    }

    fn note(&self, progress: Progress) {
        self.fraction.store(progress.fraction.to_bits(), Relaxed);
    }

    /// Connects `builder` to this watch, so that the build reports its progress and can be cancelled.
    pub fn builder<'a>(&'a self, builder: Builder<'a>) -> Builder<'a> {
        builder.cancel(|| self.is_cancelled()).progress(|progress| self.note(progress))
    }

    /// Returns a handle for changing `index`, whose changes report progress to this watch and can be cancelled by it.
    pub fn changes<'a>(&'a self, index: &'a mut Index, threads: Option<usize>) -> Changes<'a> {
        let changes = index.changes().cancel(|| self.is_cancelled()).progress(|progress| self.note(progress));
        threads.into_iter().fold(changes, Changes::threads)
    }
}

/// Runs `job` on a worker thread, and waits for it with the GIL released.
///
/// `progress` is Python's argument of that name: `True` for a bar, or a function of the fraction done. If a signal
/// handler or that function raises, the job is asked to stop, and the exception is returned once the job has ended.
pub fn watched<T: Send>(
    py: Python<'_>,
    progress: Option<&Bound<'_, PyAny>>,
    job: impl FnOnce(&Watch) -> Result<T> + Send,
) -> Result<T> {
    let show = progress.map(|progress| call(&helper(py, "rnnd._progress", "reporter")?, (progress,)));
    let (show, watch) = (show.transpose()?, Watch::default());
    let report = |fraction: f64| show.iter().try_for_each(|show| call(show, (fraction,)).map(drop));
    let outcome = std::thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let work = || (job(&watch), drop(running)).0;
        let worker = std::thread::Builder::new().spawn_scoped(scope, work).map_err(PyErr::from)?;
        // The fraction is capped just below 1 here, so that `progress` sees 1 only once, after the job has succeeded.
        let polled = wait(py, ended, || report(f64::from_bits(watch.fraction.load(Relaxed)).min(1f64.next_down())));
        watch.cancelled.store(true, Relaxed);
        let outcome = py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        polled?;
        outcome
    })?;
    report(1.0)?;
    let warnings = watch.warnings.into_inner().unwrap_or_else(PoisonError::into_inner);
    warnings.iter().try_for_each(|warning| warn(py, warning)).map(|()| outcome)
}

/// Runs a `job` that cannot be cancelled and has no side effects, such as loading a file. On Ctrl-C this returns at
/// once, and the job's thread is left to finish by itself.
pub fn abandonable<T: Send + 'static>(py: Python<'_>, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (running, ended) = mpsc::channel::<()>();
    let worker = std::thread::Builder::new().spawn(|| (job(), drop(running)).0).map_err(PyErr::from)?;
    wait(py, ended, || Ok(()))?;
    Ok(py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// Waits until the worker drops the sender of `ended`. After each [`INTERVAL`] it runs Python's signal handlers and
/// calls `poll`, and returns early if either raises.
fn wait(py: Python<'_>, mut ended: Receiver<()>, poll: impl Fn() -> PyResult<()>) -> PyResult<()> {
    loop {
        // `detach` needs a `Send` closure. A `&mut Receiver` is `Send`, but a `&Receiver` is not.
        let ended = &mut ended;
        if py.detach(move || ended.recv_timeout(INTERVAL)) != Err(RecvTimeoutError::Timeout) {
            return Ok(());
        }
        py.check_signals().and_then(|()| poll())?;
    }
}
