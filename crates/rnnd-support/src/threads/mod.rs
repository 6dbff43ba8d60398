//! Where parallel work runs: on the caller's rayon pool, on the calling thread alone, or on a pool of ours, whose threads are
//! pinned on request.

mod fork;
mod pinning;
mod pools;

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use self::fork::process_id;
use self::fork::{is_forked, is_in_living_pool};
use self::pools::Purpose;
use crate::errors::MAX_THREADS;
use crate::{ExactFloats, NoThreads};

/// The process's [`DefaultThreads`]: a count, or one of these two.
static DEFAULT: AtomicUsize = AtomicUsize::new(CURRENT_POOL);
const CURRENT_POOL: usize = 0;
const ENVIRONMENT: usize = usize::MAX;

thread_local!(static KEEPS_APART: Cell<bool> = const { Cell::new(false) });

/// The default is the current rayon pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Threads {
    /// The size of a private pool; `None` for as many as the current pool has. One thread is the calling thread, unless that
    /// is a worker of a larger pool, or is to be pinned.
    pub count: Option<usize>,
    pub pin: bool,
    /// Never waits for the current pool, whose threads may be waiting for a lock that the caller holds.
    pub apart: bool,
}

/// Where work runs that names no count.
#[derive(Clone, Copy, Debug)]
pub enum DefaultThreads {
    CurrentPool,
    /// On a pool of ours, of the size that `RAYON_NUM_THREADS` or `OMP_NUM_THREADS` gives when it is first needed, or
    /// else with a thread for each core that the process's affinity and CPU quota allow.
    Environment,
    Count(usize),
}

impl DefaultThreads {
    /// Makes this the process's default.
    pub fn set(self) -> Result<(), NoThreads> {
        let value = match self {
            Self::CurrentPool => CURRENT_POOL,
            Self::Environment => ENVIRONMENT,
            Self::Count(count) => check(count)?,
        };
        DEFAULT.store(value, Relaxed);
        Ok(())
    }

    /// The threads that such work gets.
    pub fn count() -> usize {
        match DEFAULT.load(Relaxed) {
            CURRENT_POOL => rayon::current_num_threads(),
            ENVIRONMENT => {
                // OpenMP takes a list, with a count for each level of nesting.
                let given = |name| check(std::env::var(name).ok()?.split(',').next()?.trim().parse().ok()?).ok();
                let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
                let count = given("RAYON_NUM_THREADS").or_else(|| given("OMP_NUM_THREADS")).unwrap_or_else(cores);
                DEFAULT.compare_exchange(ENVIRONMENT, count, Relaxed, Relaxed).map_or_else(|_| Self::count(), |_| count)
            }
            count => count,
        }
    }
}

impl Threads {
    /// The calling thread alone.
    pub const ONE: Self = Self { count: Some(1), pin: false, apart: false };

    /// Runs `job`, and the rayon calls in it, on these threads. Also returns how many could not be pinned.
    pub fn run<T: Send>(self, job: impl FnOnce() -> T + Send) -> Result<(T, usize), NoThreads> {
        // One copy of the rest serves every job, which saves much compile time.
        let (mut job, mut outcome) = (Some(job), None);
        let unpinned = self.run_erased(&mut || outcome = job.take().map(|job| job()))?;
        Ok((outcome.expect("the job has run"), unpinned))
    }

    fn run_erased(self, job: &mut (dyn FnMut() + Send)) -> Result<usize, NoThreads> {
        let count = self.count.map(check).transpose()?;
        let is_private = count.is_some() || self.pin || self.apart || KEEPS_APART.get();
        let (is_worker, is_apart) = (rayon::current_thread_index().is_some(), self.apart || KEEPS_APART.get());
        let is_alone_already = count == Some(1) && !self.pin && is_worker && rayon::current_num_threads() == 1;
        let stays = match pools::current() {
            Some(Purpose::Private) => count.is_none() && !self.pin || is_alone_already,
            Some(Purpose::Shared) => !is_private,
            None if is_private => is_alone_already && !is_apart && !ExactFloats::is_flushing(),
            None => current_pool_is_usable(),
        };
        // WebAssembly starts no threads, and rayon runs everything on the caller's.
        if stays || cfg!(target_family = "wasm") {
            job();
            return Ok(0);
        }
        let failed = |error: &dyn std::error::Error| NoThreads::Refused(error.to_string());
        let count = count.unwrap_or_else(DefaultThreads::count);
        if count == 1 && !self.pin && !is_worker {
            return pools::run_on_this_thread(job).map(|()| 0).map_err(|error| failed(&error));
        }
        let pool = match (self.pin, is_private) {
            (true, _) => pools::new(count, Purpose::Private),
            (_, true) => pools::reused(count, Purpose::Private),
            _ => pools::reused(count, Purpose::Shared),
        };
        let pool = pool.map_err(|error| failed(&error))?;
        let unpinned = if self.pin { pinning::pin(&pool) } else { 0 };
        if !is_worker {
            pool.install(job);
            return Ok(unpinned);
        }
        // A rayon thread that waits for another pool meanwhile takes on its own pool's jobs, and one of those may
        // need a lock that it holds. A plain thread just waits.
        std::thread::scope(|scope| {
            let waiter = std::thread::Builder::new()
                .spawn_scoped(scope, || pool.install(job))
                .map_err(|error| failed(&error))?;
            waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            Ok(unpinned)
        })
    }
}

fn check(count: usize) -> Result<usize, NoThreads> {
    if (1..=MAX_THREADS).contains(&count) { Ok(count) } else { Err(NoThreads::Count(count)) }
}

/// Until `job` returns, all of this thread's [`Threads::run`] calls keep [apart](Threads::apart).
pub fn keeping_apart<T>(job: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            KEEPS_APART.set(self.0);
        }
    }
    let _restore = Restore(KEEPS_APART.replace(true));
    job()
}

/// Whether work may run on the current rayon pool. A forked child has its parent's pools but none of their threads, and a
/// pool's threads take their float mode from the thread that starts them.
fn current_pool_is_usable() -> bool {
    DEFAULT.load(Relaxed) == CURRENT_POOL && !ExactFloats::is_flushing() && (!is_forked() || is_in_living_pool())
}

fn linux_file(path: &str) -> Option<String> {
    if cfg!(target_os = "linux") { std::fs::read_to_string(path).ok() } else { None }
}
