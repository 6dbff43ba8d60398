//! Telling a forked child from its parent.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::linux_file;

/// This process's number, where processes can fork.
pub fn process_id() -> u32 {
    if cfg!(unix) { std::process::id() } else { 0 }
}

pub(super) fn is_forked() -> bool {
    /// The first process to ask, or `u32::MAX` if that was a forked one already. No lock, which a fork could inherit.
    static FIRST: AtomicU32 = AtomicU32::new(0);
    if FIRST.load(Relaxed) == 0 {
        FIRST.store(if has_forked_without_exec() { u32::MAX } else { process_id() }, Relaxed);
    }
    FIRST.load(Relaxed) != process_id()
}

/// In a forked child: whether this thread is a worker of a pool that has all its threads. The thread that forked may still
/// count as a worker of the parent's pool, and on Linux that thread is the one whose number is the process's.
pub(super) fn is_in_living_pool() -> bool {
    let own_number = || std::fs::read_link("/proc/thread-self").ok()?.file_name()?.to_str()?.parse::<u32>().ok();
    let was_started_here = || cfg!(target_os = "linux") && own_number().is_some_and(|number| number != process_id());
    rayon::current_thread_index().is_some() && (rayon::current_num_threads() == 1 || was_started_here())
}

/// Whether Linux says that this process was forked and has not run another program. The parent may have used rayon without ever calling us.
fn has_forked_without_exec() -> bool {
    /// `PF_FORKNOEXEC`, in the ninth field of `stat`. The second is a name in brackets, which may hold anything.
    const FLAG: u64 = 0x40;
    let flags = |stat: String| stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse::<u64>().ok();
    linux_file("/proc/self/stat").and_then(flags).is_some_and(|flags| flags & FLAG != 0)
}
