//! Starts the rayon pools that `Threads::run` uses when it does not use the caller's.
//!
//! The most recently used pools are kept in a cache, since starting threads costs more than a small job does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use super::process_id;
use crate::ExactFloats;

/// The most pools in the cache: enough for a shared pool, a private one for changes to an index, and a private one of a
/// size that a caller chose.
const MOST_KEPT: usize = 3;
/// The most threads that a cached pool may have. More idle threads than this would be a burden on the process.
const LARGEST_KEPT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The pool runs one caller's job at a time.
    Private,
    /// The pool replaces rayon's global pool, and runs any number of jobs at once.
    Shared,
}

/// A pool in the cache.
struct Kept {
    /// The id of the process that started the pool. In a forked child, the pool has no threads.
    process: u32,
    purpose: Purpose,
    pool: Arc<ThreadPool>,
}

/// The cache, with the least recently used pool first. No thread ever blocks on this mutex, because a forked child may
/// have inherited it in its locked state.
static KEPT: Mutex<Vec<Kept>> = Mutex::new(Vec::new());

thread_local! {
    /// In a worker of one of this module's pools, the id of the process that started the pool, and the pool's purpose.
    static STARTED: Cell<Option<(u32, Purpose)>> = const { Cell::new(None) };
}

/// Returns the purpose of this thread's pool, or `None` if this module did not start that pool in this process.
pub(super) fn current() -> Option<Purpose> {
    STARTED.get().filter(|&(process, _)| process == process_id()).map(|(_, purpose)| purpose)
}

/// Starts a pool that is not cached. Its threads never flush subnormal floats to zero.
pub(super) fn new(threads: usize, purpose: Purpose) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    let start = move |_| {
        STARTED.set(Some((process_id(), purpose)));
        std::mem::forget(ExactFloats::enter());
    };
    let builder = ThreadPoolBuilder::new().num_threads(threads).thread_name(|at| format!("rnnd-{at}"));
    builder.start_handler(start).build().map(Arc::new)
}

/// Runs `job` in a pool whose only worker is the calling thread, so that the rayon calls in the job start no thread.
/// The calling thread must not be a worker of any pool, and stops being one when this function returns.
pub(super) fn run_on_this_thread(job: &mut (dyn FnMut() + Send)) -> Result<(), ThreadPoolBuildError> {
    let (mut worker, mut outcome) = (None, Ok(()));
    let keep_worker = |new| {
        worker = Some(new);
        Ok(())
    };
    let pool = ThreadPoolBuilder::new().num_threads(1).spawn_handler(keep_worker).build()?;
    let worker = worker.expect("a pool makes its workers at once");
    let task: Box<dyn FnOnce() + Send + '_> = Box::new(|| outcome = catch_unwind(AssertUnwindSafe(job)));
    // SAFETY: the transmute erases the task's lifetime, so the task must end before the values that it borrows do. Only
    // `worker.run()` below can run the task. That call returns after every spawned task has ended, and it aborts rather
    // than unwinds.
    pool.spawn(unsafe { std::mem::transmute::<Box<dyn FnOnce() + Send + '_>, Box<dyn FnOnce() + Send>>(task) });
    // Dropping the pool tells its worker to return once no task is left.
    drop(pool);
    let (_floats, before) = (ExactFloats::enter(), STARTED.replace(Some((process_id(), Purpose::Private))));
    worker.run();
    STARTED.set(before);
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
    Ok(())
}

/// Returns a cached pool of this size and purpose, or else starts one and caches it if it can. A private pool is given
/// to no other caller while the returned `Arc` lives.
pub(super) fn reused(threads: usize, purpose: Purpose) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    /// How often to try the lock before doing without the cache. Other threads hold it only briefly.
    const TRIES: usize = 16;
    let try_lock = |_| KEPT.try_lock().inspect_err(|_| std::thread::yield_now()).ok();
    let Some(mut kept) = (0..TRIES).find_map(try_lock).filter(|_| threads <= LARGEST_KEPT) else {
        return new(threads, purpose);
    };
    let process = process_id();
    // After a fork, the parent's pools have no threads in this process. They are leaked, because dropping one would
    // take locks that its threads may have held at the fork.
    kept.extract_if(.., |kept| kept.process != process).for_each(std::mem::forget);
    let fits = |kept: &Kept| {
        (kept.purpose, kept.pool.current_num_threads()) == (purpose, threads)
            && (purpose == Purpose::Shared || Arc::strong_count(&kept.pool) == 1)
    };
    let pool = match kept.iter().position(fits) {
        Some(at) => kept.remove(at).pool,
        None => new(threads, purpose)?,
    };
    if kept.len() == MOST_KEPT {
        kept.remove(0);
    }
    kept.push(Kept { process, purpose, pool: Arc::clone(&pool) });
    Ok(pool)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_pool_is_used_again_but_never_by_two_at_once() {
        let first = reused(3, Purpose::Private).unwrap();
        let (second, idle) = (reused(3, Purpose::Private).unwrap(), Arc::downgrade(&first));
        assert!(!Arc::ptr_eq(&first, &second));
        drop(first);
        assert_eq!(Arc::as_ptr(&reused(3, Purpose::Private).unwrap()), idle.as_ptr());
        let shared = reused(3, Purpose::Shared).unwrap();
        assert!(Arc::ptr_eq(&shared, &reused(3, Purpose::Shared).unwrap()));
        assert_eq!(shared.install(current), Some(Purpose::Shared));
    }
}
