//! Our own rayon pools. The latest few are kept, since starting threads costs more than a small job does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use super::process_id;
use crate::ExactFloats;

/// A shared pool, and private ones for changes and for a caller's own count.
const MOST_KEPT: usize = 3;
/// So many idle threads would weigh on the process.
const LARGEST_KEPT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It runs one job at a time.
    Private,
    /// It stands in for rayon's global pool.
    Shared,
}

struct Kept {
    process: u32,
    purpose: Purpose,
    pool: Arc<ThreadPool>,
}

/// From the least recently used. Nobody waits for this lock, which a fork may have inherited.
static KEPT: Mutex<Vec<Kept>> = Mutex::new(Vec::new());

thread_local! {
    /// In a thread of ours: the process that started it, and what for.
    static STARTED: Cell<Option<(u32, Purpose)>> = const { Cell::new(None) };
}

/// What this thread's pool is for, if it is one of ours.
pub(super) fn current() -> Option<Purpose> {
    STARTED.get().filter(|&(process, _)| process == process_id()).map(|(_, purpose)| purpose)
}

pub(super) fn new(threads: usize, purpose: Purpose) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    let start = move |_| {
        STARTED.set(Some((process_id(), purpose)));
        std::mem::forget(ExactFloats::enter());
    };
    let builder = ThreadPoolBuilder::new().num_threads(threads).thread_name(|at| format!("rnnd-{at}"));
    builder.start_handler(start).build().map(Arc::new)
}

/// Runs `job` in a pool whose only worker is the calling thread, so that the rayon calls in the job start no thread. The
/// calling thread must not be a worker of any pool, and is none again afterwards.
pub(super) fn run_on_this_thread(job: &mut (dyn FnMut() + Send)) -> Result<(), ThreadPoolBuildError> {
    let (mut worker, mut outcome) = (None, Ok(()));
    let keep_worker = |new| {
        worker = Some(new);
        Ok(())
    };
    let pool = ThreadPoolBuilder::new().num_threads(1).spawn_handler(keep_worker).build()?;
    let worker = worker.expect("a pool makes its workers at once");
    let task: Box<dyn FnOnce() + Send + '_> = Box::new(|| outcome = catch_unwind(AssertUnwindSafe(job)));
    // SAFETY: only `worker.run()` below can run the task, and that call returns after every spawned task has ended. It
    // aborts rather than unwinds. So what the task borrows outlives it.
    pool.spawn(unsafe { std::mem::transmute::<Box<dyn FnOnce() + Send + '_>, Box<dyn FnOnce() + Send>>(task) });
    // Dropping the pool tells its worker to return once no task is left.
    drop(pool);
    let (_floats, before) = (ExactFloats::enter(), STARTED.replace(Some((process_id(), Purpose::Private))));
    worker.run();
    STARTED.set(before);
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
    Ok(())
}

/// A kept pool, or else a new one. A private one is the caller's alone for as long as it holds it.
pub(super) fn reused(threads: usize, purpose: Purpose) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    /// Others hold the lock for moments only.
    const TRIES: usize = 16;
    let try_lock = |_| KEPT.try_lock().inspect_err(|_| std::thread::yield_now()).ok();
    let Some(mut kept) = (0..TRIES).find_map(try_lock).filter(|_| threads <= LARGEST_KEPT) else {
        return new(threads, purpose);
    };
    let process = process_id();
    // The parent's pools have no threads here, and to end one would take locks that those may have held.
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
