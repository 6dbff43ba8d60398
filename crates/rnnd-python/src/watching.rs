//! Long work without the GIL, which Ctrl-C can stop and whose progress Python can show.
//!
//! Python handles signals only on its main thread. So the work gets a thread of its own, and the caller's waits,
//! looking up now and then.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use rnnd::{Builder, Changes, Index, Progress};

use crate::calling::{call, helper};
use crate::error::{Result, warn};

/// Between looks: too short to notice, and long enough to cost nothing.
const INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Watch {
    pub cancelled: Arc<AtomicBool>,
    /// The bits of the share done.
    fraction: AtomicU64,
    /// For the caller's thread to raise.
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

    pub fn builder<'a>(&'a self, builder: Builder<'a>) -> Builder<'a> {
        builder.cancel(|| self.is_cancelled()).progress(|progress| self.note(progress))
    }

    pub fn changes<'a>(&'a self, index: &'a mut Index, threads: Option<usize>) -> Changes<'a> {
        let changes = index.changes().cancel(|| self.is_cancelled()).progress(|progress| self.note(progress));
        threads.into_iter().fold(changes, Changes::threads)
    }
}

/// Runs `job`. `progress` is `True` for a bar, or a function of the share done.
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
        // Only the end is reported as one.
        let looked = wait(py, ended, || report(f64::from_bits(watch.fraction.load(Relaxed)).min(1f64.next_down())));
        watch.cancelled.store(true, Relaxed);
        let outcome = py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        looked?;
        outcome
    })?;
    report(1.0)?;
    let warnings = watch.warnings.into_inner().unwrap_or_else(PoisonError::into_inner);
    warnings.iter().try_for_each(|warning| warn(py, warning)).map(|()| outcome)
}

/// Runs a `job` that cannot be cancelled, and changes nothing. After Ctrl-C it is left to end by itself.
pub fn abandonable<T: Send + 'static>(py: Python<'_>, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (running, ended) = mpsc::channel::<()>();
    let worker = std::thread::Builder::new().spawn(|| (job(), drop(running)).0).map_err(PyErr::from)?;
    wait(py, ended, || Ok(()))?;
    Ok(py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// Waits until the work has `ended`, or until a signal's handler or a `look` raises.
fn wait(py: Python<'_>, mut ended: Receiver<()>, look: impl Fn() -> PyResult<()>) -> PyResult<()> {
    loop {
        // A receiver may be sent to another thread, but not shared with one.
        let ended = &mut ended;
        if py.detach(move || ended.recv_timeout(INTERVAL)) != Err(RecvTimeoutError::Timeout) {
            return Ok(());
        }
        py.check_signals().and_then(|()| look())?;
    }
}
