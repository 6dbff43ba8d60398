//! Writers of one index file taking turns.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::replace::replace_file;
use crate::{Index, Result};

/// The turn to change an index file, from loading it to saving it. The command line takes the same turns.
///
/// Readers never wait. The system holds the lock, so it ends with the process, however that ends. On Unix it is
/// on the index file itself, and so a path with no file yet has no lock until the first save.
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
    locked: Option<File>,
}

impl IndexLock {
    /// Waits for the turn.
    pub fn acquire(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::take(path.as_ref(), |file| file.lock().map_err(TryLockError::Error)).map_err(io::Error::from)?)
    }

    /// Takes the turn, unless someone else has it.
    pub fn try_acquire(path: impl AsRef<Path>) -> Result<Option<Self>> {
        match Self::take(path.as_ref(), File::try_lock) {
            Err(TryLockError::WouldBlock) => Ok(None),
            outcome => Ok(Some(outcome.map_err(io::Error::from)?)),
        }
    }

    fn take(path: &Path, lock: impl Fn(&File) -> Result<(), TryLockError>) -> Result<Self, TryLockError> {
        loop {
            let Some(file) = open_to_lock(path).map_err(TryLockError::Error)? else {
                return Ok(Self { path: path.into(), locked: None });
            };
            lock(&file)?;
            // Whoever had the turn may have put a new file in this one's place.
            if is_still_there(&file, path).map_err(TryLockError::Error)? {
                return Ok(Self { path: path.into(), locked: Some(file) });
            }
        }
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
        let mut successor = None;
        replace_file(&self.path, |file| {
            // The new file is locked before anyone can open it.
            if cfg!(unix) && file.metadata()?.is_file() {
                successor.insert(file.try_clone()?).lock()?;
            }
            write(file)
        })?;
        self.locked = successor.or(self.locked.take());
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
fn is_still_there(file: &File, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let ours = file.metadata()?;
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
fn is_still_there(_: &File, _: &Path) -> io::Result<bool> {
    Ok(true)
}
