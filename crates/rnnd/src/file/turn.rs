//! `Turn`, the operating system's exclusive lock on a file, by which writers take turns. `IndexLock` and the writers of
//! a sharded index use it.
//!
//! On Unix a forked child shares its parent's open files, and with them their locks. This module makes sure that a lock
//! still ends with the process that took it.

use std::fs::{File, TryLockError};
use std::io;

use rnnd_support::process_id;

use super::replace::is_unsupported;

/// The warning for a user who has saved an index on a file system that has no locks.
pub const NO_LOCKS: &str =
    "its file system has no locks, so writers cannot take turns; let only one change it at a time";

/// A locked file, which is unlocked on drop. No other descriptor may share its open file description: a forked child
/// gives up only this descriptor, and would keep the lock through the other.
#[derive(Debug)]
pub(crate) struct Turn {
    file: File,
    process: u32,
}

impl Turn {
    /// Locks `file`. If another holder has the lock, this waits if `waits` is true, and otherwise fails with
    /// `WouldBlock`. Returns `None` on a file system that has no locks.
    pub fn take(file: File, waits: bool) -> Result<Option<Self>, TryLockError> {
        #[cfg(unix)]
        in_children::register(&file);
        let turn = Self { file, process: process_id() };
        loop {
            return match if waits { turn.file.lock().map_err(TryLockError::Error) } else { turn.file.try_lock() } {
                Err(TryLockError::Error(error)) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(TryLockError::Error(error)) if has_no_locks(&error) => Ok(None),
                outcome => outcome.map(|()| Some(turn)),
            };
        }
    }

    /// Returns whether this process took the lock, which is false in a forked child.
    pub fn is_ours(&self) -> bool {
        self.process == process_id()
    }

    #[cfg(unix)]
    pub fn file(&self) -> &File {
        &self.file
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.is_ours() {
            // Closing the file would not release the lock while a child that has only just been forked still has the
            // file open. An error can be ignored, since closing unlocks in the end.
            let _closing_also_unlocks = self.file.unlock();
            #[cfg(unix)]
            in_children::unregister(&self.file);
        }
    }
}

/// Returns whether `error` means that the file system has no locks. NFS without its lock service answers ENOLCK.
fn has_no_locks(error: &io::Error) -> bool {
    #[cfg(unix)]
    if error.raw_os_error() == Some(libc::ENOLCK) {
        return true;
    }
    is_unsupported(error)
}

/// Makes forked children give up the locked files. A child that outlives a killed parent would otherwise hold the
/// parent's lock for good.
#[cfg(unix)]
mod in_children {
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

    const FREE: i32 = -1;
    /// The descriptors of the locked files, with `FREE` in the unused slots. A file that finds no free slot stays open
    /// in children, but is still unlocked when its `Turn` is dropped.
    static HELD: [AtomicI32; 64] = [const { AtomicI32::new(FREE) }; 64];
    static HAS_HANDLER: AtomicBool = AtomicBool::new(false);

    fn replace(old: i32, new: i32) {
        HELD.iter().any(|slot| slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok());
    }

    /// Registers `file`, so that every child forked from now on gives it up.
    pub fn register(file: &File) {
        if !HAS_HANDLER.swap(true, SeqCst) {
            // SAFETY: a fork handler may make only async-signal-safe calls. `after_fork` uses only atomics, `open`,
            // `dup2` and `close`.
            unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
        }
        replace(FREE, file.as_raw_fd());
    }

    /// Undoes `register`.
    pub fn unregister(file: &File) {
        replace(file.as_raw_fd(), FREE);
    }

    /// Runs in the child, and points each registered descriptor at `/dev/null`. Closing the descriptors instead would
    /// be wrong, since the child's copy of each `File` may still close its own.
    extern "C" fn after_fork() {
        for held in HELD.iter().map(|slot| slot.swap(FREE, SeqCst)).filter(|&held| held != FREE) {
            // SAFETY: `held` belongs to a `Turn`, so replacing it affects no other file, and it stays open. The only
            // pointer passed is the path, a C string literal.
            unsafe {
                let nothing = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY);
                libc::dup2(nothing, held);
                libc::close(nothing);
            }
        }
    }
}
