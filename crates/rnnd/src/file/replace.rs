//! Replacing a file so that a crash leaves either the old one or the new one, whole.

use std::fs::{self, File};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use tempfile::TempPath;

/// Between syncs during a write: long enough that a small file needs none, short enough to keep the disk busy.
const SYNC_PAUSE: Duration = Duration::from_millis(20);

/// Has `write` fill a new file beside `path`, syncs it, renames it over `path`, and syncs the folder.
///
/// A symbolic link is followed, and an old file's permissions are kept, and its owner where that is allowed. A
/// device or pipe is written directly.
pub fn replace_file<E: From<io::Error>>(path: &Path, write: impl FnOnce(&mut File) -> Result<(), E>) -> Result<(), E> {
    let mut replacement = Replacement::begin(path)?;
    replacement.write(write)?;
    Ok(replacement.commit()?)
}

/// The steps of [`replace_file`]. Until the last, dropping it leaves no trace.
pub(super) struct Replacement {
    file: File,
    /// The new file's name and its final one, unless it is a device or pipe.
    names: Option<(TempPath, PathBuf)>,
}

impl Replacement {
    pub fn begin(path: &Path) -> io::Result<Self> {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Ok(Self { file: File::options().write(true).open(path)?, names: None });
        }
        let (path, mut options) = (follow_links(path), File::options());
        // Opened by hand, since a temporary file is by default for its owner alone.
        options.read(true).write(true).create_new(true);
        // Even where its mode cannot be set afterwards, it is then no more open to others than the old one.
        #[cfg(unix)]
        old.iter().for_each(|old| _ = options.mode(old.mode() & 0o777 | 0o600));
        let mut names = tempfile::Builder::new();
        let new = names.prefix(".rnnd-").suffix(".tmp").make_in(folder_of(&path), |path| options.open(path))?;
        let (file, temporary) = new.into_parts();
        if let Some(old) = old {
            // Only root may give a file away, but anyone may pass it to a group of their own.
            #[cfg(unix)]
            let _not_allowed =
                fchown(&file, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(&file, None, Some(old.gid())));
            unless_refused(file.set_permissions(old.permissions()))?;
        }
        Ok(Self { file, names: Some((temporary, path)) })
    }

    pub fn temporary_path(&self) -> Option<&Path> {
        self.names.as_ref().map(|(temporary, _)| &**temporary)
    }

    pub fn write<E: From<io::Error>>(&mut self, write: impl FnOnce(&mut File) -> Result<(), E>) -> Result<(), E> {
        if self.names.is_some() { write_and_sync(&mut self.file, write) } else { write(&mut self.file) }
    }

    pub fn commit(self) -> io::Result<()> {
        let Some((mut temporary, path)) = self.names else { return Ok(()) };
        // Mounts of object stores upload a file when it is closed.
        drop(self.file);
        // On Windows this, unlike `persist`, can replace a file that is open.
        fs::rename(&temporary, &path).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied if cfg!(windows) => io::Error::new(
                error.kind(),
                format!("{error}; Windows may refuse to replace a file that a program has open or mapped"),
            ),
            _ => error,
        })?;
        temporary.disable_cleanup(true);
        if cfg!(unix) { unless_refused(File::open(folder_of(&path)).and_then(|folder| sync(&folder))) } else { Ok(()) }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether the file system has no such operation: ENOSYS, ENOTSUP or EINVAL, as on Lustre, SMB, FUSE and exFAT.
pub(super) fn is_unsupported(error: &io::Error) -> bool {
    #[cfg(unix)]
    if error.raw_os_error().is_some_and(|number| [libc::ENOTSUP, libc::EOPNOTSUPP].contains(&number)) {
        return true;
    }
    // ERROR_INVALID_FUNCTION and ERROR_NOT_SUPPORTED.
    cfg!(windows) && matches!(error.raw_os_error(), Some(1 | 50))
        || matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}

fn unless_unsupported(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })
}

fn unless_refused(outcome: io::Result<()>) -> io::Result<()> {
    unless_unsupported(outcome)
        .or_else(|error| if error.kind() == io::ErrorKind::PermissionDenied { Ok(()) } else { Err(error) })
}

/// Syncs as far as the file system can.
fn sync(file: &File) -> io::Result<()> {
    let outcome = file.sync_all();
    // There `sync_all` also flushes the drive, which a network mount cannot do.
    #[cfg(target_vendor = "apple")]
    let outcome = outcome.or_else(|error| match is_unsupported(&error) {
        // SAFETY: the file is open, and the call touches no memory.
        true if unsafe { libc::fsync(std::os::fd::AsRawFd::as_raw_fd(file)) } == 0 => Ok(()),
        true => Err(io::Error::last_os_error()),
        false => Err(error),
    });
    unless_unsupported(outcome)
}

/// A second thread syncs meanwhile, or the disk would not start until the last byte is in the page cache.
fn write_and_sync<E: From<io::Error>>(
    file: &mut File,
    write: impl FnOnce(&mut File) -> Result<(), E>,
) -> Result<(), E> {
    let (writing, ended) = mpsc::channel::<()>();
    let syncer = file.try_clone().and_then(|file| {
        thread::Builder::new().spawn(move || -> io::Result<()> {
            while ended.recv_timeout(SYNC_PAUSE) == Err(RecvTimeoutError::Timeout) {
                file.sync_data()?;
            }
            Ok(())
        })
    });
    let written = write(file);
    drop(writing);
    // Linux reports a failed write to one sync only, so the thread's error counts. A missing thread only costs time.
    let synced = syncer.ok().and_then(|syncer| syncer.join().ok()).unwrap_or(Ok(()));
    written?;
    Ok(unless_unsupported(synced).and_then(|()| sync(file))?)
}

/// Where `path` leads, even if nothing is there yet.
fn follow_links(path: &Path) -> PathBuf {
    /// As many as Linux follows.
    const MOST: usize = 40;
    let target = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    std::iter::successors(Some(path.to_owned()), target).take(MOST).last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_write_that_outlasts_several_syncs_is_kept_whole_or_not_at_all() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("file");
        let slowly = |file: &mut File, bytes: &[u8]| {
            bytes.iter().try_for_each(|&byte| {
                thread::sleep(2 * SYNC_PAUSE);
                file.write_all(&[byte])
            })
        };
        replace_file(&path, |file| slowly(file, b"old"))?;
        let failure = replace_file(&path, |file| slowly(file, b"new").and(Err(io::ErrorKind::StorageFull.into())));
        assert_eq!(failure.map_err(|error| error.kind()), Err(io::ErrorKind::StorageFull));
        assert_eq!(fs::read(&path)?, b"old");
        assert_eq!(fs::read_dir(&folder)?.count(), 1);
        Ok(())
    }
}
