//! Handles Ctrl-C, so that it does not leave an output file half written.
//!
//! Ctrl-C normally ends the program at once. While a command writes a file inside [`defer_during`], the exit waits
//! until that file has been finished or removed. An index that is split into a folder of files (`--shards`) is not
//! written in that way, so Ctrl-C stops its build at once.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::{Index, IndexLock};
use rnnd_support::Cancellable;

use crate::console::{About, Outcome};
use crate::opening::warn_unless_locked;

/// The exit code that a shell reports for a program that SIGINT ended.
const INTERRUPTED_CODE: u8 = 130;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
/// This lock is held while a file is being written. The Ctrl-C handler takes it before it exits.
static WRITING: Mutex<()> = Mutex::new(());

/// Installs the Ctrl-C handler.
pub fn watch() {
    // Installing fails if SIGINT is being ignored, as in a background job. The signal should then stay ignored.
    let _left_as_it_was = ctrlc::try_set_handler(|| {
        INTERRUPTED.store(true, Relaxed);
        let _no_file_is_open = WRITING.lock();
        std::process::exit(INTERRUPTED_CODE.into());
    });
}

/// Returns the exit code for a command that failed: 130 if Ctrl-C has been pressed, and otherwise 1.
pub fn exit_code() -> u8 {
    if INTERRUPTED.load(Relaxed) { INTERRUPTED_CODE } else { 1 }
}

/// Whether Ctrl-C has been pressed. Long work inside [`defer_during`] polls this and gives up, so that the exit is not
/// delayed for long.
pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Runs `write`, which replaces a file. If Ctrl-C is pressed meanwhile, the program exits only after `write` returns.
pub fn defer_during<T>(write: impl FnOnce() -> T) -> T {
    let _writing = WRITING.lock();
    write()
}

/// Saves an index to `path`, for which the caller holds the `lock`. Saving can take long, so Ctrl-C abandons the save
/// and leaves the old file as it was.
pub fn save(index: &Index, lock: &mut IndexLock, path: &Path) -> Outcome {
    defer_during(|| lock.save_with(|file| index.write_to(Cancellable::new(file, is_interrupted)))).about(path)?;
    warn_unless_locked(lock.is_enforced(), path);
    Ok(())
}
