//! Decides which threads run a piece of parallel work.
//!
//! Builds, changes to an index and other long jobs go through [`Threads::run`]. It runs a job on the caller's current
//! rayon pool, on the calling thread alone, or on a pool that this crate starts. Such a pool is either *private*, for
//! one job at a time, or *shared*, as a replacement for rayon's global pool. A private pool's threads can be pinned to
//! cores.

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

/// The process's [`DefaultThreads`], encoded as a thread count, `CURRENT_POOL` or `ENVIRONMENT`.
static DEFAULT: AtomicUsize = AtomicUsize::new(CURRENT_POOL);
const CURRENT_POOL: usize = 0;
const ENVIRONMENT: usize = usize::MAX;

// `KEEPS_APART` is true while this thread is inside `keeping_apart`.
thread_local!(static KEEPS_APART: Cell<bool> = const { Cell::new(false) });

/// Says which threads should run a job. The default value follows the process's [`DefaultThreads`], which is the
/// current rayon pool unless it has been set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Threads {
    /// The number of threads in a private pool for the job. With `None` the job runs on the default threads or, if
    /// another field asks for a private pool, on one of the default size. A count of 1 normally uses the calling thread
    /// itself, but not if `pin` is set or that thread is a worker of a larger pool.
    pub count: Option<usize>,
    /// Whether the job gets a private pool whose threads are each pinned to a core.
    pub pin: bool,
    /// Whether the job must keep apart from the current pool, and use a private one. This avoids a deadlock when the
    /// current pool's threads may be waiting for a lock that the caller holds. A job that is started from within a
    /// private pool may still run on that pool.
    pub avoids_current_pool: bool,
}

/// The process-wide choice of threads for jobs that ask for no private pool, and are not started from within one.
#[derive(Clone, Copy, Debug)]
pub enum DefaultThreads {
    /// Jobs run on the caller's current rayon pool. This is the initial choice. A shared pool is used instead if the
    /// current one lost its threads in a fork, or if the caller flushes subnormal floats to zero.
    CurrentPool,
    /// Jobs run on a shared pool whose size is read from `RAYON_NUM_THREADS` or `OMP_NUM_THREADS` when it is first
    /// needed. If neither holds a valid count, the pool has a thread for each core that the process's affinity and CPU
    /// quota allow.
    Environment,
    /// Jobs run on a shared pool of this many threads. With 1, a job normally runs on its calling thread instead.
    Count(usize),
}

impl DefaultThreads {
    /// Makes this choice the process's default.
    ///
    /// # Errors
    ///
    /// Fails if a count is not from 1 to 4,096.
    pub fn set(self) -> Result<(), NoThreads> {
        let value = match self {
            Self::CurrentPool => CURRENT_POOL,
            Self::Environment => ENVIRONMENT,
            Self::Count(count) => check_count(count)?,
        };
        DEFAULT.store(value, Relaxed);
        Ok(())
    }

    /// Returns the number of threads under the process's current choice.
    pub fn count() -> usize {
        match DEFAULT.load(Relaxed) {
            CURRENT_POOL => rayon::current_num_threads(),
            ENVIRONMENT => {
                // `OMP_NUM_THREADS` may be a list with a count for each level of nesting, of which the first applies.
                let given = |name| check_count(std::env::var(name).ok()?.split(',').next()?.trim().parse().ok()?).ok();
                let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
                let count = given("RAYON_NUM_THREADS").or_else(|| given("OMP_NUM_THREADS")).unwrap_or_else(cores);
                DEFAULT.compare_exchange(ENVIRONMENT, count, Relaxed, Relaxed).map_or_else(|_| Self::count(), |_| count)
            }
            count => count,
        }
    }
}

impl Threads {
    /// Runs a job on one thread, which is normally the calling thread.
    pub const ONE: Self = Self { count: Some(1), pin: false, avoids_current_pool: false };

    /// Runs `job`, and the rayon calls in it, on these threads, or under WebAssembly on the calling thread. Returns the
    /// job's result, and the number of threads that should have been pinned but could not be.
    ///
    /// # Errors
    ///
    /// Fails if `count` is not from 1 to 4,096, or if the system will not start a thread.
    pub fn run<T: Send>(self, job: impl FnOnce() -> T + Send) -> Result<(T, usize), NoThreads> {
        // Erasing the job's type means that `run_erased` is compiled only once, which saves much compile time.
        let (mut job, mut outcome) = (Some(job), None);
        let unpinned = self.run_erased(&mut || outcome = job.take().map(|job| job()))?;
        Ok((outcome.expect("the job has run"), unpinned))
    }

    /// Does the work of [`Self::run`], and returns the number of threads that could not be pinned.
    fn run_erased(self, job: &mut (dyn FnMut() + Send)) -> Result<usize, NoThreads> {
        let count = self.count.map(check_count).transpose()?;
        let is_private = count.is_some() || self.pin || self.avoids_current_pool || KEEPS_APART.get();
        let (is_worker, is_apart) =
            (rayon::current_thread_index().is_some(), self.avoids_current_pool || KEEPS_APART.get());
        let is_alone_already = count == Some(1) && !self.pin && is_worker && rayon::current_num_threads() == 1;
        // The job can run right here if this thread's pool already is what was asked for. `pools::current` is `None` on
        // a thread that is not a worker of one of this crate's pools.
        let runs_here = match pools::current() {
            Some(Purpose::Private) => count.is_none() && !self.pin || is_alone_already,
            Some(Purpose::Shared) => !is_private,
            None if is_private => is_alone_already && !is_apart && !ExactFloats::is_flushing(),
            None => current_pool_is_usable(),
        };
        // WebAssembly starts no threads, and rayon runs everything on the caller's.
        if runs_here || cfg!(target_family = "wasm") {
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
        // While a rayon worker waits for another pool, it runs jobs of its own pool, and one of those may need a lock
        // that the worker holds. So a plain thread waits for the other pool, and this worker blocks until that ends.
        std::thread::scope(|scope| {
            let waiter = std::thread::Builder::new()
                .spawn_scoped(scope, || pool.install(job))
                .map_err(|error| failed(&error))?;
            waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            Ok(unpinned)
        })
    }
}

fn check_count(count: usize) -> Result<usize, NoThreads> {
    if (1..=MAX_THREADS).contains(&count) { Ok(count) } else { Err(NoThreads::Count(count)) }
}

/// Runs `job`. Until it returns, every [`Threads::run`] call on this thread acts as if `Threads::avoids_current_pool`
/// were set.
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

/// Returns whether a job may run on the current rayon pool. It may not if another default has been set. A forked child
/// has its parent's pools but none of their threads, so there the caller must be a worker of a pool whose threads
/// exist. The current pool is also ruled out if this thread flushes subnormal floats to zero, since a pool's threads
/// inherit that mode from the thread that starts them.
fn current_pool_is_usable() -> bool {
    DEFAULT.load(Relaxed) == CURRENT_POOL && !ExactFloats::is_flushing() && (!is_forked() || is_in_living_pool())
}

/// Reads a file under `/proc` or `/sys`. Returns `None` if that fails, or on a system other than Linux.
fn linux_file(path: &str) -> Option<String> {
    if cfg!(target_os = "linux") { std::fs::read_to_string(path).ok() } else { None }
}
