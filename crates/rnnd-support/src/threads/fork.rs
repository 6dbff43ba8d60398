//! Detects that this process is a forked child.
//!
//! A child inherits its parent's rayon pools but none of their threads, so work that is sent to such a pool never runs.
//! `Threads::run` asks this module before it uses the current pool.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::linux_file;

/// Returns the process id on Unix, and 0 on systems that cannot fork. State that records this id can tell that it was
/// inherited through a fork.
pub fn process_id() -> u32 {
    if cfg!(unix) { std::process::id() } else { 0 }
}

/// Returns whether this process is a forked child that has not called `exec`. Outside Linux, a fork is noticed only if
/// this function was called before it.
pub(super) fn is_forked() -> bool {
    /// The id of the first process that called this function, or `u32::MAX` if that process was itself a forked child.
    /// This is an atomic because a child could inherit a lock in its locked state.
    static FIRST: AtomicU32 = AtomicU32::new(0);
    if FIRST.load(Relaxed) == 0 {
        FIRST.store(if has_forked_without_exec() { u32::MAX } else { process_id() }, Relaxed);
    }
    FIRST.load(Relaxed) != process_id()
}

/// In a forked child, returns whether this thread is a worker of a rayon pool whose threads all exist.
///
/// That holds if the thread is its pool's only worker, or was started after the fork. The thread that called `fork` may
/// still count as a worker of the parent's pool. On Linux that thread can be told from those started later, because its
/// thread id is the process id. Elsewhere, only a pool's sole worker gives true.
pub(super) fn is_in_living_pool() -> bool {
    let own_number = || std::fs::read_link("/proc/thread-self").ok()?.file_name()?.to_str()?.parse::<u32>().ok();
    let was_started_here = || cfg!(target_os = "linux") && own_number().is_some_and(|number| number != process_id());
    rayon::current_thread_index().is_some() && (rayon::current_num_threads() == 1 || was_started_here())
}

/// Returns whether Linux says that this process was forked and has not called `exec`. This catches a parent that used
/// rayon but never called this crate, and so recorded no process id.
fn has_forked_without_exec() -> bool {
    /// `PF_FORKNOEXEC`, a bit of the flags in the ninth field of `/proc/self/stat`.
    const FLAG: u64 = 0x40;
    // The second field is a name in brackets that may hold spaces, so fields are counted from the last bracket.
    let flags = |stat: String| stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse::<u64>().ok();
    linux_file("/proc/self/stat").and_then(flags).is_some_and(|flags| flags & FLAG != 0)
}
