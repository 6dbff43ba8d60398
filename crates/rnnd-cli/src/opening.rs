//! Opens saved indexes for the commands, and locks an index that a command will change.
//!
//! An index is one file, or a folder of *shards*, which are index files that are searched together. A file is either
//! *loaded*, which reads and verifies all of it, or *mapped*, which opens it in place without verifying its contents.

use std::path::Path;

use rnnd::__private::{NO_LOCKS, Searchable, can_spill};
use rnnd::{Index, IndexLock, Layout, ShardedIndex};
use rnnd_formats::parse_size;

use crate::console::{About, Outcome, tell};

pub fn load(path: &Path) -> Outcome<Index> {
    Index::load(path).about(path)
}

pub fn map_shards(path: &Path) -> Outcome<ShardedIndex> {
    // SAFETY: a mapped file must not change. rnnd saves by replacing a file and never by writing into it, and the
    // manual tells users not to rewrite a mapped index either.
    unsafe { ShardedIndex::map(path) }.about(path)
}

/// Opens an index file or a folder of shards for searching. With `mmap` it is mapped and not verified. Without `mmap`,
/// a file is loaded. A folder may be larger than memory, so it is still mapped, but is then verified.
pub fn open(path: &Path, mmap: bool) -> Outcome<Box<dyn Searchable>> {
    Ok(match (path.is_dir(), mmap) {
        (false, false) => Box::new(load(path)?),
        // SAFETY: a mapped file must not change. rnnd never writes into an index file, and the manual forbids it too.
        (false, true) => Box::new(unsafe { Index::map(path) }.about(path)?),
        (true, _) => {
            let index = map_shards(path)?;
            if !mmap {
                index.verify().about(path)?;
            }
            Box::new(index)
        }
    })
}

/// Opens and verifies an index. It may be larger than memory, so it is mapped unless it is a pipe or an empty file.
pub fn open_verified(path: &Path) -> Outcome<Box<dyn Searchable>> {
    let can_map = path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0);
    let index = open(path, can_map)?;
    if can_map {
        index.verify().about(path)?;
    }
    Ok(index)
}

/// Takes the lock that lets one program at a time change an index. If another program holds the lock, this prints a
/// note and waits.
pub fn lock_index(path: &Path) -> Outcome<IndexLock> {
    if let Some(lock) = IndexLock::try_acquire(path).about(path)? {
        return Ok(lock);
    }
    tell("note", format_args!("waiting for another program that is changing {}", path.display()));
    IndexLock::acquire(path).about(path)
}

/// Warns if the file system that holds `path` has no locks, since programs could then overwrite each other's changes.
pub fn warn_unless_locked(has_locks: bool, path: &Path) {
    if !has_locks {
        tell("warning", format_args!("{}: {NO_LOCKS}", path.display()));
    }
}

/// Returns the folder that holds `path`, which is `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[derive(clap::Args)]
pub struct MemoryFlag {
    /// Keep the rows on the disk, and hold only compressed copies of them, the graph's edges and the keys in memory,
    /// within this size, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
}

impl MemoryFlag {
    /// Opens the index at `path` for a change that will be saved as `output`. Returns the index, and whether its rows
    /// stay on the disk, in which case temporary files go to the folder of `output`.
    ///
    /// The rows stay on the disk if `--memory` is given, unless `path` is a pipe or an empty file. A file does not
    /// record whether it was built with a memory limit, but such builds have `Layout::Lean`, the layout that saves
    /// memory, by default. So on Unix a large lean index stays on the disk even without the flag, if the folder can
    /// take temporary files.
    pub fn open(&self, path: &Path, output: &Path) -> Outcome<(Index, bool)> {
        /// The file size up to which an index is simply loaded. Two copies of such an index fit into the least memory
        /// that any build needs.
        const LARGE: u64 = 16 << 20;
        let (folder, size) =
            (folder_of(output), path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()));
        // SAFETY: a mapped file must not change. rnnd saves by replacing the file, and the manual forbids rewriting it.
        let map = || unsafe { Index::map(path) };
        let mapped = match self.memory {
            Some(_) if size > Some(0) => Some(map().about(path)?),
            None if size > Some(LARGE) && cfg!(unix) => {
                map().ok().filter(|index| index.layout() == Layout::Lean && can_spill(folder))
            }
            _ => None,
        };
        let Some(mut index) = mapped else { return Ok((load(path)?, false)) };
        index.set_memory(self.memory.unwrap_or(u64::MAX), folder);
        Ok((index, true))
    }

    /// Locks the index at `path`, and then [opens](Self::open) it. Returns the lock, the index, and whether the index's
    /// rows stay on the disk.
    pub fn open_to_change(&self, path: &Path) -> Outcome<(IndexLock, Index, bool)> {
        // A missing index is reported before any attempt to lock it.
        path.metadata().about(path)?;
        let lock = lock_index(path)?;
        self.open(path, path).map(|(index, is_on_disk)| (lock, index, is_on_disk))
    }
}
