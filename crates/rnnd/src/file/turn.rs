//! The system's lock on a file, which ends with its holder even where that has forked.

use std::fs::{File, TryLockError};
use std::io;

use rnnd_support::process_id;

use super::replace::is_unsupported;

/// What to tell someone who has saved where there are no locks.
pub const NO_LOCKS: &str =
    "its file system has no locks, so writers cannot take turns; let only one change it at a time";

/// A locked file. No other handle may share its open file description, or a forked child would keep the lock.
#[derive(Debug)]
pub(crate) struct Turn {
    file: File,
    process: u32,
}

impl Turn {
    /// Locks `file`, and `waits` for that or fails at once. It is `None` on a file system that has no locks.
    pub fn take(file: File, waits: bool) -> Result<Option<Self>, TryLockError> {
        #[cfg(unix)]
        in_children::close(&file);
        let turn = Self { file, process: process_id() };
        loop {
            return match if waits { turn.file.lock().map_err(TryLockError::Error) } else { turn.file.try_lock() } {
                Err(TryLockError::Error(error)) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(TryLockError::Error(error)) if has_no_locks(&error) => Ok(None),
                outcome => outcome.map(|()| Some(turn)),
            };
        }
    }

    /// False in a forked child.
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
            // Closing is not enough while a child that has only just been forked still has the file.
            let _closing_also_unlocks = self.file.unlock();
            #[cfg(unix)]
            in_children::keep(&self.file);
        }
    }
}

/// NFS without its lock service answers ENOLCK.
fn has_no_locks(error: &io::Error) -> bool {
    #[cfg(unix)]
    if error.raw_os_error() == Some(libc::ENOLCK) {
        return true;
    }
    is_unsupported(error)
}

/// A child that outlives a killed parent would otherwise hold its lock for good.
#[cfg(unix)]
mod in_children {
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

    const FREE: i32 = -1;
    /// Descriptors of locked files. Any beyond these are still unlocked when their holder is done.
    static HELD: [AtomicI32; 64] = [const { AtomicI32::new(FREE) }; 64];
    static HAS_HANDLER: AtomicBool = AtomicBool::new(false);

    fn replace(old: i32, new: i32) {
        HELD.iter().any(|slot| slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok());
    }

    pub fn close(file: &File) {
        if !HAS_HANDLER.swap(true, SeqCst) {
            // SAFETY: the handler makes only calls that are allowed after a fork.
            unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
        }
        replace(FREE, file.as_raw_fd());
    }

    pub fn keep(file: &File) {
        replace(file.as_raw_fd(), FREE);
    }

    /// Each descriptor stays open, on nothing, since a `File` in the child may yet close it.
    extern "C" fn after_fork() {
        for held in HELD.iter().map(|slot| slot.swap(FREE, SeqCst)).filter(|&held| held != FREE) {
            // SAFETY: `held` is a `Turn`'s own descriptor, and these calls touch no memory of ours but the name.
            unsafe {
                let nothing = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY);
                libc::dup2(nothing, held);
                libc::close(nothing);
            }
        }
    }
}
