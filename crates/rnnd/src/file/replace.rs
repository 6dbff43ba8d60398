//! Replacing a file atomically, so that a crash leaves either the old file or the new one, complete. Every save of an
//! index or of a sharded index's manifest goes through here. Steps that a file system does not support, such as syncing
//! a folder, are skipped.

use std::fs::{self, File};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use tempfile::TempPath;

/// The pause between syncs during a write: long enough that a small file needs none, and short enough to keep the disk
/// busy.
const SYNC_PAUSE: Duration = Duration::from_millis(20);

/// Has `write` fill a new file beside `path`, syncs that file, renames it over `path`, and syncs the folder.
///
/// A symbolic link is followed. The new file gets the old one's permissions and owner, as far as that is allowed. A
/// device or pipe is written directly.
///
/// # Errors
///
/// Fails if `write` does, or if the new file cannot be created, synced or renamed; the old file is then unchanged. An
/// error in syncing the folder comes after the file has been replaced.
pub fn replace_file<E: From<io::Error>>(path: &Path, write: impl FnOnce(&mut File) -> Result<(), E>) -> Result<(), E> {
    let mut replacement = Replacement::begin(path)?;
    replacement.write(write)?;
    Ok(replacement.commit()?)
}

/// The steps of [`replace_file`], for a caller that acts between them: `begin`, `write` and `commit`. Dropping it
/// before `commit` deletes the temporary file.
pub(super) struct Replacement {
    file: File,
    /// The new file's temporary path and its final path, or `None` if a device or pipe is being written directly.
    names: Option<(TempPath, PathBuf)>,
}

impl Replacement {
    pub fn begin(path: &Path) -> io::Result<Self> {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Ok(Self { file: File::options().write(true).open(path)?, names: None });
        }
        let (path, mut options) = (follow_links(path), File::options());
        // The file is opened with these options, because by default `tempfile` makes files that only their owner can
        // read.
        options.read(true).write(true).create_new(true);
        // The file is created with the old one's mode, plus reading and writing for its owner, so that it is no more
        // open to other users than the old one, even where its mode cannot be set afterwards.
        #[cfg(unix)]
        old.iter().for_each(|old| _ = options.mode(old.mode() & 0o777 | 0o600));
        let mut names = tempfile::Builder::new();
        let new = names.prefix(".rnnd-").suffix(".tmp").make_in(folder_of(&path), |path| options.open(path))?;
        let (file, temporary) = new.into_parts();
        if let Some(old) = old {
            // Only root may change a file's owner, but any user may change its group to one of their own.
            #[cfg(unix)]
            let _not_allowed =
                fchown(&file, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(&file, None, Some(old.gid())));
            ignore_unsupported_or_denied(file.set_permissions(old.permissions()))?;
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
        // The file is closed before the rename, because mounts of object stores upload a file when it is closed.
        drop(self.file);
        // On Windows `fs::rename`, unlike `TempPath::persist`, can replace a file that is open.
        fs::rename(&temporary, &path).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied if cfg!(windows) => io::Error::new(
                error.kind(),
                format!("{error}; Windows may refuse to replace a file that a program has open or mapped"),
            ),
            _ => error,
        })?;
        temporary.disable_cleanup(true);
        if cfg!(unix) {
            ignore_unsupported_or_denied(File::open(folder_of(&path)).and_then(|folder| sync(&folder)))
        } else {
            Ok(())
        }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Returns whether `error` means that the file system lacks the operation: ENOSYS, ENOTSUP or EINVAL, as on Lustre,
/// SMB, FUSE and exFAT.
pub(super) fn is_unsupported(error: &io::Error) -> bool {
    #[cfg(unix)]
    if error.raw_os_error().is_some_and(|number| [libc::ENOTSUP, libc::EOPNOTSUPP].contains(&number)) {
        return true;
    }
    // The Windows codes 1 and 50 are ERROR_INVALID_FUNCTION and ERROR_NOT_SUPPORTED.
    cfg!(windows) && matches!(error.raw_os_error(), Some(1 | 50))
        || matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}

fn ignore_unsupported(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })
}

fn ignore_unsupported_or_denied(outcome: io::Result<()>) -> io::Result<()> {
    ignore_unsupported(outcome)
        .or_else(|error| if error.kind() == io::ErrorKind::PermissionDenied { Ok(()) } else { Err(error) })
}

/// Syncs `file` to the disk, as far as its file system supports that.
fn sync(file: &File) -> io::Result<()> {
    let outcome = file.sync_all();
    // On Apple systems `sync_all` also flushes the drive's cache, which a network mount cannot do. A plain `fsync` is
    // tried then.
    #[cfg(target_vendor = "apple")]
    let outcome = outcome.or_else(|error| match is_unsupported(&error) {
        // SAFETY: `file` keeps the descriptor open during the call, and the call takes no pointers.
        true if unsafe { libc::fsync(std::os::fd::AsRawFd::as_raw_fd(file)) } == 0 => Ok(()),
        true => Err(io::Error::last_os_error()),
        false => Err(error),
    });
    ignore_unsupported(outcome)
}

/// Has `write` fill `file`, and syncs it. A second thread syncs repeatedly during the write; otherwise the disk would
/// not start until the last byte was in the page cache.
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
    // Linux reports a failed write to only one sync, which may be the thread's, so the thread's error must be passed
    // on. If the thread could not be started, the final sync merely takes longer.
    let synced = syncer.ok().and_then(|syncer| syncer.join().ok()).unwrap_or(Ok(()));
    written?;
    Ok(ignore_unsupported(synced).and_then(|()| sync(file))?)
}

/// Follows symbolic links from `path`, and returns the final path, even if no file is there yet.
fn follow_links(path: &Path) -> PathBuf {
    /// The limit on a chain of links, which is the same as Linux's.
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
