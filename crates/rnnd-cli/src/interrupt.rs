//! Ctrl-C ends the program at once, except that a file being written is first finished or removed.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::{Index, IndexLock};
use rnnd_support::Cancellable;

use crate::console::{About, Outcome};
use crate::opening::warn_unless_locked;

/// What a shell reports for a program that SIGINT ended.
const INTERRUPTED_CODE: u8 = 130;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static WRITING: Mutex<()> = Mutex::new(());

pub fn watch() {
    // This fails if the signal is being ignored, as in a background job, and then it should stay so.
    let _left_as_it_was = ctrlc::try_set_handler(|| {
        INTERRUPTED.store(true, Relaxed);
        let _no_file_is_open = WRITING.lock();
        std::process::exit(INTERRUPTED_CODE.into());
    });
}

/// The exit code of a command that failed.
pub fn exit_code() -> u8 {
    if INTERRUPTED.load(Relaxed) { INTERRUPTED_CODE } else { 1 }
}

/// Whether Ctrl-C has been pressed. Long work that is [`shielded`] asks this, so that it ends soon.
pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Runs `write`, which replaces a file, to its end.
pub fn shielded<T>(write: impl FnOnce() -> T) -> T {
    let _writing = WRITING.lock();
    write()
}

/// Saves an index. That can take long, so Ctrl-C abandons it and leaves the old file.
pub fn save(index: &Index, lock: &mut IndexLock, path: &Path) -> Outcome {
    shielded(|| lock.save_with(|file| index.write_to(Cancellable::new(file, is_interrupted)))).about(path)?;
    warn_unless_locked(lock.is_enforced(), path);
    Ok(())
}
