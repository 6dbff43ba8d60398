//! Replacing a file so that a crash leaves either the old one or the new one, whole.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// Between syncs during a write: long enough that a small file needs none, short enough to keep the disk busy.
const SYNC_PAUSE: Duration = Duration::from_millis(20);

/// Has `write` fill a new file beside `path`, syncs it, renames it over `path`, and syncs the folder.
///
/// A symbolic link is followed, and an old file's permissions are kept, and its owner where that is allowed. A
/// device or pipe is written directly.
pub fn replace_file<E: From<io::Error>>(path: &Path, write: impl FnOnce(&mut File) -> Result<(), E>) -> Result<(), E> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&mut File::options().write(true).open(path)?);
    }
    let path = follow_links(path);
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // Opened by hand, since a temporary file is by default for its owner alone.
    let mut new =
        tempfile::Builder::new().prefix(".rnnd-").suffix(".tmp").make_in(folder, |path| File::create_new(path))?;
    if let Some(old) = old {
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            // Only root may give a file away, but anyone may pass it to a group of their own.
            let _not_allowed = fchown(new.as_file(), Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(new.as_file(), None, Some(old.gid())));
        }
        new.as_file().set_permissions(old.permissions())?;
    }
    write_and_sync(new.as_file_mut(), write)?;
    new.persist(&path).map_err(|failure| failure.error)?;
    if cfg!(unix) {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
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
    Ok(synced.and_then(|()| file.sync_all())?)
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
