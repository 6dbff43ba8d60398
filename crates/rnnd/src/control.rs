//! Long work's line to its caller: its threads, its progress, and cancelling. One call may build several graphs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rnnd_build::{Cost, Schedule};
use rnnd_support::{Buffer, OutOfMemory, Provider, Spill, Stopwatch, Threads};

use crate::{Error, Progress, Result, Store};

/// Hands out this many zeros in a file, or nothing.
pub(crate) type Aside<'a> = dyn Fn(usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> + Send + Sync + 'a;

/// The most bytes to hold in memory, and where the rest goes.
#[derive(Clone)]
pub(crate) struct MemoryLimit {
    pub bytes: u64,
    pub folder: std::path::PathBuf,
}

impl MemoryLimit {
    /// An index may outlive the folder that it was built in.
    pub fn in_existing_folder(self) -> Self {
        if self.folder.is_dir() { self } else { Self { folder: std::env::temp_dir(), ..self } }
    }

    fn aside(&self, bytes: usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> {
        #[cfg(feature = "files")]
        return crate::file::disk::spill(&self.folder, bytes);
        #[cfg(not(feature = "files"))]
        unreachable!("only a build with files sets a limit, and so asks for {bytes} bytes aside")
    }
}

/// What decides a segment, besides its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recipe {
    /// The paper's parameters, for its preset; `None` for the fast one.
    pub paper: Option<Schedule>,
    pub layout: rnnd_graph::Layout,
    pub seed: u64,
    pub store: Store,
}

/// Where long work runs, and who watches it.
#[derive(Default)]
pub(crate) struct Control<'a> {
    pub threads: Threads,
    pub progress: Option<Box<dyn Fn(Progress) + Send + Sync + 'a>>,
    pub cancel: Option<Box<dyn Fn() -> bool + Send + Sync + 'a>>,
    pub memory: Option<MemoryLimit>,
}

/// How some work went.
pub(crate) struct Outcome<T> {
    pub value: T,
    /// Of each phase of its first build. The time before that counts towards the first.
    pub costs: Vec<Cost>,
    pub unpinned_threads: usize,
}

/// What an [`Aside`] hands out, as a buffer or a core build takes it.
struct Zeros(Box<dyn AsMut<[u8]> + Send + Sync>);

impl AsMut<[u8]> for Zeros {
    fn as_mut(&mut self) -> &mut [u8] {
        (*self.0).as_mut()
    }
}

pub(crate) fn provider<'a>(
    aside: &'a Aside<'a>,
) -> impl Fn(usize) -> Result<Buffer<u8>, OutOfMemory> + Send + Sync + 'a {
    move |bytes| aside(bytes).map(|zeros| Buffer::taking(Zeros(zeros))).ok_or(OutOfMemory { bytes })
}

impl Control<'_> {
    pub fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(|cancel| cancel())
    }

    /// Lends `job` the place for large arrays.
    pub fn with_spill<T>(&self, job: impl FnOnce(Spill<'_>) -> T) -> T {
        let aside = |bytes| self.memory.as_ref()?.aside(bytes);
        let provider = provider(&aside);
        job(Spill(self.memory.as_ref().map(|_| &provider as &Provider<'_>)))
    }

    /// Runs `job` on the chosen threads.
    pub fn run<T: Send>(&self, job: impl FnOnce(&Monitor<'_>) -> Result<T> + Send) -> Result<T> {
        self.measure(job).map(|outcome| outcome.value)
    }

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
    /// Once the first build has ended. Later ones report no progress, which could only fall.
    costs: Option<Vec<Cost>>,
    clock: Stopwatch,
}

/// Watches one call.
pub(crate) struct Monitor<'a> {
    control: &'a Control<'a>,
    pub spill: Spill<'a>,
    /// Once skipped work has left a hole, the call must fail whatever `cancel` says next.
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

    /// Fails once the work is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// A builder that follows `recipe` and reports here.
    pub fn builder(&self, Recipe { paper, layout, seed, .. }: Recipe) -> rnnd_build::Builder<'_> {
        let builder = rnnd_build::Builder::new().layout(layout).seed(seed).cancel(|| self.is_cancelled());
        let builder = builder.progress(|now| self.relay(now)).costs(|costs| self.keep(costs));
        let builder = paper.into_iter().fold(builder, rnnd_build::Builder::paper);
        let limit = self.control.memory.iter();
        limit.fold(builder, |builder, limit| builder.memory(limit.bytes, |bytes| limit.aside(bytes).map(Zeros)))
    }

    fn relay(&self, rnnd_build::Progress { phase, fraction, .. }: rnnd_build::Progress) {
        let mut state = self.state();
        if state.costs.is_none() && fraction < 1.0 {
            state.phase = phase;
            self.control.progress.iter().for_each(|progress| progress(Progress { phase, fraction }));
        }
    }

    fn keep(&self, costs: &[Cost]) {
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
