//! Where parallel work runs: on the caller's rayon pool, or on a private one with its threads pinned on request.

use std::cell::Cell;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::ExactFloats;

/// More threads than any machine has cores, and few enough that the system will start them.
const MAX_THREADS: usize = 4096;

thread_local! {
    /// In a private pool's thread, the process that started it.
    static PRIVATE_TO: Cell<Option<u32>> = const { Cell::new(None) };
    static KEEPS_APART: Cell<bool> = const { Cell::new(false) };
}

/// Why there is no pool.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NoThreads {
    #[error("the number of threads must be from 1 to {MAX_THREADS}, but is {0}")]
    Count(usize),
    #[error("could not start a thread: {0}")]
    Refused(String),
}

/// The default is the current rayon pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Threads {
    /// For a private pool; `None` for as many as the current one has.
    pub count: Option<usize>,
    pub pin: bool,
    /// Never waits for the current pool, whose threads may be waiting for a lock that the caller holds.
    pub apart: bool,
}

impl Threads {
    /// Runs `job`, and the rayon calls in it, on these threads. Also returns how many could not be pinned.
    pub fn run<T: Send>(self, job: impl FnOnce() -> T + Send) -> Result<(T, usize), NoThreads> {
        let count = self.count;
        if let Some(count) = count.filter(|count| !(1..=MAX_THREADS).contains(count)) {
            return Err(NoThreads::Count(count));
        }
        let is_private = PRIVATE_TO.get() == Some(process_id());
        let stays = count.is_none() && !self.pin && (is_private || !self.apart && current_pool_is_usable());
        // WebAssembly starts no threads, and rayon runs everything on the caller's.
        if stays || cfg!(target_family = "wasm") {
            return Ok((job(), 0));
        }
        let failed = |error: &dyn std::error::Error| NoThreads::Refused(error.to_string());
        let (pool, unpinned) =
            pool(count.unwrap_or_else(rayon::current_num_threads), self.pin).map_err(|error| failed(&error))?;
        if rayon::current_thread_index().is_none() {
            return Ok((pool.install(job), unpinned));
        }
        // A rayon thread that waits for another pool meanwhile takes on its own pool's jobs, and one of those may
        // need a lock that it holds. A plain thread just waits.
        std::thread::scope(|scope| {
            let waiter = std::thread::Builder::new()
                .spawn_scoped(scope, || pool.install(job))
                .map_err(|error| failed(&error))?;
            Ok((waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), unpinned))
        })
    }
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

/// This process's number, where processes can fork.
pub fn process_id() -> u32 {
    if cfg!(unix) { std::process::id() } else { 0 }
}

/// A forked child has its parent's pool but none of its threads. And a pool's threads take their float mode from
/// the one that starts them.
fn current_pool_is_usable() -> bool {
    !KEEPS_APART.get() && !ExactFloats::is_flushing() && !is_forked()
}

fn is_forked() -> bool {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    /// The first process to ask, or `u32::MAX` if that was a forked one already. No lock, which a fork could inherit.
    static FIRST: AtomicU32 = AtomicU32::new(0);
    if FIRST.load(Relaxed) == 0 {
        FIRST.store(if has_forked_without_exec() { u32::MAX } else { process_id() }, Relaxed);
    }
    FIRST.load(Relaxed) != process_id()
}

/// Whether Linux says so. The parent may have used rayon without ever calling us.
fn has_forked_without_exec() -> bool {
    /// `PF_FORKNOEXEC`, in the ninth field of `stat`. The second is a name in brackets, which may hold anything.
    const FLAG: u64 = 0x40;
    let flags = |stat: String| stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse::<u64>().ok();
    linux_file("/proc/self/stat").and_then(flags).is_some_and(|flags| flags & FLAG != 0)
}

fn linux_file(path: &str) -> Option<String> {
    if cfg!(target_os = "linux") { std::fs::read_to_string(path).ok() } else { None }
}

/// Pinning keeps to the cores that the calling thread may use, takes physical cores before their siblings,
/// and starts over when threads outnumber them.
fn pool(threads: usize, pin: bool) -> Result<(ThreadPool, usize), rayon::ThreadPoolBuildError> {
    let start = |_| {
        PRIVATE_TO.set(Some(process_id()));
        std::mem::forget(ExactFloats::enter());
    };
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|at| format!("rnnd-{at}"))
        .start_handler(start)
        .build()?;
    if !pin {
        return Ok((pool, 0));
    }
    let allowed = core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id);
    let siblings_of = |cpu| linux_file(&format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"));
    let (cores, (sender, pinned)) = (physical_first(allowed, siblings_of), std::sync::mpsc::channel());
    pool.spawn_broadcast(move |thread| {
        let core = cores.iter().cycle().nth(thread.index());
        _ = sender.send(core.is_some_and(|&id| core_affinity::set_for_current(core_affinity::CoreId { id })));
    });
    Ok((pool, pinned.iter().take(threads).filter(|pinned| !pinned).count()))
}

/// Orders CPUs by how many of their siblings come before them. Siblings are those for which `siblings_of` agrees.
fn physical_first(cpus: impl Iterator<Item = usize>, siblings_of: impl Fn(usize) -> Option<String>) -> Vec<usize> {
    let mut seen = std::collections::HashMap::new();
    let mut ranked: Vec<(usize, usize)> = cpus
        .map(|cpu| (siblings_of(cpu).map_or(1, |core| *seen.entry(core).and_modify(|n| *n += 1).or_insert(1)), cpu))
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, cpu)| cpu).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn physical_cores_come_before_their_siblings() {
        assert_eq!(physical_first([0, 1, 3, 4, 5].into_iter(), |cpu| Some((cpu / 2).to_string())), [0, 3, 4, 1, 5]);
        assert_eq!(physical_first(0..3, |_| None), [0, 1, 2]);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn more_threads_than_cores_are_each_pinned_within_the_mask() {
        let allowed = core_affinity::get_core_ids().unwrap();
        let (pool, unpinned) = pool(allowed.len() + 3, true).unwrap();
        assert_eq!(unpinned, 0);
        for mask in pool.broadcast(|_| core_affinity::get_core_ids().unwrap()) {
            assert!(mask.len() == 1 && allowed.contains(&mask[0]));
        }
    }
}
