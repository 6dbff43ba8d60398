//! Long work without the GIL, which Ctrl-C can stop and whose progress Python can show.
//!
//! Python handles signals only on its main thread. So the work gets a thread of its own, and the caller's waits,
//! looking up now and then.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pyo3::prelude::*;
use rnnd::{Builder, Changes, Index, Progress};

use crate::error::Result;

/// Between looks: too short to notice, and long enough to cost nothing.
const INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Watch {
    cancelled: AtomicBool,
    /// The bits of the share done.
    fraction: AtomicU64,
}

impl Watch {
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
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
    let show = progress.map(|progress| py.import("rnnd._progress")?.call_method1("reporter", (progress,)));
    let (show, watch) = (show.transpose()?.map(Bound::unbind), Watch::default());
    let report = |py: Python<'_>, fraction: f64| show.iter().try_for_each(|show| show.call1(py, (fraction,)).map(drop));
    let outcome = py.detach(|| {
        std::thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let work = || (job(&watch), drop(running)).0;
            let worker = std::thread::Builder::new().spawn_scoped(scope, work).map_err(PyErr::from)?;
            let mut looked = Ok(());
            while looked.is_ok() && ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // Only the end is reported as one.
                let fraction = f64::from_bits(watch.fraction.load(Relaxed)).min(1f64.next_down());
                looked = Python::attach(|py| py.check_signals().and_then(|()| report(py, fraction)));
            }
            watch.cancelled.store(true, Relaxed);
            let outcome = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            looked?;
            outcome
        })
    })?;
    report(py, 1.0)?;
    Ok(outcome)
}
