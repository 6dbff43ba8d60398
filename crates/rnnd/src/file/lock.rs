//! Writers of one index file taking turns.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::replace::Replacement;
use super::turn::Turn;
use crate::{Index, Result};

/// The turn to change an index file, from loading it to saving it. The command line takes the same turns.
///
/// Readers never wait. The system holds the lock, so it ends with the process, however that ends. On Unix it is
/// on the index file itself, and so a path with no file yet has no lock until the first save. A forked child
/// does not inherit it.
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
    NoFileYet,
    Locked(Turn),
    /// The file system has no locks. A save makes sure that the file still has this size and time.
    Unlocked(Option<Stamp>),
}

type Stamp = (u64, SystemTime);

fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().and_then(|file| Ok((file.len(), file.modified()?))).ok()
}

impl IndexLock {
    /// Waits for the turn.
    pub fn acquire(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::take(path.as_ref(), true).map_err(io::Error::from)?)
    }

    /// Takes the turn, unless someone else has it.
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
            // Whoever had the turn may have put a new file in this one's place.
            if is_still_there(&turn, path).map_err(TryLockError::Error)? {
                break Hold::Locked(turn);
            }
        };
        Ok(Self { path: path.into(), hold })
    }

    /// False once the file system has turned out to have no locks, as some network and FUSE mounts do. Writers then
    /// cannot take turns, and a [save](Self::save) fails if it sees that another has saved meanwhile.
    pub fn is_enforced(&self) -> bool {
        !matches!(self.hold, Hold::Unlocked(_))
    }

    /// See [`Index::load`].
    pub fn load(&self) -> Result<Index> {
        Index::load(&self.path)
    }

    /// Saves as [`Index::save`] does, and keeps the turn.
    pub fn save(&mut self, index: &Index) -> Result<()> {
        self.save_with(|file| index.write_to(file))
    }

    #[doc(hidden)]
    pub fn save_with(&mut self, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
        if matches!(&self.hold, Hold::Locked(turn) if !turn.is_ours()) {
            return Err(io::Error::other("the turn is the parent process's; acquire another after a fork").into());
        }
        let mut replacement = Replacement::begin(&self.path)?;
        // The new file is locked before anyone can open it.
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

#[cfg(unix)]
fn open_to_lock(path: &Path) -> io::Result<Option<File>> {
    if !path.is_file() {
        return Ok(None);
    }
    // NFS locks only what is open for writing, and elsewhere a read-only file can still be replaced.
    match File::options().read(true).write(true).open(path).or_else(|_| File::open(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(unix)]
fn is_still_there(turn: &Turn, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let ours = turn.file().metadata()?;
    Ok(path.metadata().is_ok_and(|now| (now.dev(), now.ino()) == (ours.dev(), ours.ino())))
}

/// Elsewhere a locked file cannot be read, so the lock is on an empty one beside it.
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
