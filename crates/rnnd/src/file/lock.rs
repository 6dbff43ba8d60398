//! `IndexLock`, which lets the writers of one index file take turns. Holding the *turn* means holding the system's
//! exclusive lock on the file, which the type `Turn` wraps. A save replaces the file with a new one, so this module
//! also carries the lock over to the new file.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::replace::Replacement;
use super::turn::Turn;
use crate::{Index, Result};

/// An exclusive lock for changing an index file. Hold it from loading the index until saving it, so that writers take
/// turns and none overwrites another's change. Dropping it releases the lock. The command line takes the same lock, but
/// a plain `Index::save` does not, and is not held back by it.
///
/// Readers never wait. The operating system holds the lock, so it is released when the process ends, even in a crash.
/// On Unix the lock is on the index file itself, so a path with no file yet is not locked until the first save. A
/// forked child does not inherit the lock.
///
/// ```
/// # use rnnd::{Index, IndexLock, Rows};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("notes.rnnd");
/// # Index::builder().build(Rows::new(&[1.0, 2.0], 1)?)?.save(&path)?;
/// let mut lock = IndexLock::acquire(&path)?;
/// let mut index = lock.load()?;
/// index.add(Rows::new(&[3.0], 1)?)?;
/// lock.save(&index)?;
/// assert!(IndexLock::try_acquire(&path)?.is_none());
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Debug)]
pub struct IndexLock {
    path: PathBuf,
    hold: Hold,
}

#[derive(Debug)]
enum Hold {
    /// There was no file to lock.
    NoFileYet,
    Locked(Turn),
    /// The file system has no locks. A save instead checks that the file still has this stamp.
    Unlocked(Option<Stamp>),
}

/// A file's size and the time when it was last modified.
type Stamp = (u64, SystemTime);

fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().and_then(|file| Ok((file.len(), file.modified()?))).ok()
}

impl IndexLock {
    /// Locks the index file at `path`, and waits for as long as another writer holds the lock.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`](crate::Error::Io) if the file cannot be opened or locked. A missing file is no error,
    /// and nor is a file system that [has no locks](Self::is_enforced).
    pub fn acquire(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::take(path.as_ref(), true).map_err(io::Error::from)?)
    }

    /// Locks the index file at `path` without waiting. Returns `None` if another writer holds the lock.
    ///
    /// # Errors
    ///
    /// Fails as [`acquire`](Self::acquire) does.
    pub fn try_acquire(path: impl AsRef<Path>) -> Result<Option<Self>> {
        match Self::take(path.as_ref(), false) {
            Err(TryLockError::WouldBlock) => Ok(None),
            outcome => Ok(Some(outcome.map_err(io::Error::from)?)),
        }
    }

    fn take(path: &Path, waits: bool) -> Result<Self, TryLockError> {
        let hold = loop {
            let Some(file) = open_to_lock(path).map_err(TryLockError::Error)? else { break Hold::NoFileYet };
            let Some(turn) = Turn::take(file, waits)? else { break Hold::Unlocked(stamp(path)) };
            // The previous holder may have replaced the file. This lock is then on the old file, so the loop tries
            // again.
            if is_still_there(&turn, path).map_err(TryLockError::Error)? {
                break Hold::Locked(turn);
            }
        };
        Ok(Self { path: path.into(), hold })
    }

    /// Returns false if the file system has turned out to have no locks, as with some network and FUSE mounts. Writers
    /// then cannot take turns, and a [save](Self::save) fails if it sees that another writer has saved meanwhile.
    pub fn is_enforced(&self) -> bool {
        !matches!(self.hold, Hold::Unlocked(_))
    }

    /// Loads the index from the locked file, as [`Index::load`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::load`] does.
    pub fn load(&self) -> Result<Index> {
        Index::load(&self.path)
    }

    /// Saves `index` to the locked file as [`Index::save`] does, and keeps the lock.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::save`] does. It also fails with [`Error::Io`](crate::Error::Io) in a child that was forked
    /// after the lock was taken, and, on a file system without locks, if another writer has saved the file meanwhile.
    pub fn save(&mut self, index: &Index) -> Result<()> {
        self.save_with(|file| index.write_to(file))
    }

    /// Saves as `save` does, but `write` fills the new file.
    #[doc(hidden)]
    pub fn save_with(&mut self, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
        if matches!(&self.hold, Hold::Locked(turn) if !turn.is_ours()) {
            return Err(io::Error::other("the turn is the parent process's; acquire another after a fork").into());
        }
        let mut replacement = Replacement::begin(&self.path)?;
        // The new file is locked while it still has its temporary name, so no other writer can lock it first.
        let new = replacement.temporary_path().filter(|_| cfg!(unix)).map(open_to_lock).transpose()?.flatten();
        let successor = new.map(|new| Turn::take(new, true)).transpose().map_err(io::Error::from)?;
        replacement.write(write)?;
        if matches!(self.hold, Hold::Unlocked(seen) if seen != stamp(&self.path)) {
            let cause = "another program has saved it meanwhile, on a file system that has no locks; try again";
            return Err(io::Error::other(cause).into());
        }
        replacement.commit()?;
        match (successor, &self.hold) {
            (Some(Some(turn)), _) => self.hold = Hold::Locked(turn),
            (Some(None), _) | (None, Hold::Unlocked(_)) => self.hold = Hold::Unlocked(stamp(&self.path)),
            (None, _) => {}
        }
        Ok(())
    }
}

/// Opens the file that the lock goes on, which on Unix is the index file itself. Returns `None` if there is none.
#[cfg(unix)]
fn open_to_lock(path: &Path) -> io::Result<Option<File>> {
    if !path.is_file() {
        return Ok(None);
    }
    // NFS locks only files that are open for writing. A read-only file is opened for reading instead, since on other
    // file systems it can still be locked and replaced.
    match File::options().read(true).write(true).open(path).or_else(|_| File::open(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Returns whether `path` still names the file that `turn` has locked.
#[cfg(unix)]
fn is_still_there(turn: &Turn, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let ours = turn.file().metadata()?;
    Ok(path.metadata().is_ok_and(|now| (now.dev(), now.ino()) == (ours.dev(), ours.ino())))
}

/// Opens the file that the lock goes on. Outside Unix a locked file cannot be read, so the lock goes on an empty
/// `.lock` file beside the index. Returns `None` if the folder does not exist.
#[cfg(not(unix))]
fn open_to_lock(path: &Path) -> io::Result<Option<File>> {
    match File::options().append(true).read(true).create(true).open(path.with_added_extension("lock")) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(not(unix))]
fn is_still_there(_: &Turn, _: &Path) -> io::Result<bool> {
    Ok(true)
}
