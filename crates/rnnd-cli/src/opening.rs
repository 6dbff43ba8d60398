//! Opening an index or a folder of shards, and taking turns to change one.

use std::path::Path;

use rnnd::__private::{NO_LOCKS, Searchable, can_spill};
use rnnd::{Index, IndexLock, Layout, ShardedIndex};
use rnnd_formats::parse_size;

use crate::console::{About, Outcome, tell};

pub fn load(path: &Path) -> Outcome<Index> {
    Index::load(path).about(path)
}

pub fn map_shards(path: &Path) -> Outcome<ShardedIndex> {
    // SAFETY: rnnd replaces index files and never rewrites them, and the manual asks the same of others.
    unsafe { ShardedIndex::map(path) }.about(path)
}

/// A folder of shards may be larger than memory, so it is always mapped. Without `mmap` it is verified too.
pub fn open(path: &Path, mmap: bool) -> Outcome<Box<dyn Searchable>> {
    Ok(match (path.is_dir(), mmap) {
        (false, false) => Box::new(load(path)?),
        // SAFETY: as for shards.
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

/// Verifies an index that may be larger than memory.
pub fn open_verified(path: &Path) -> Outcome<Box<dyn Searchable>> {
    let can_map = path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0);
    let index = open(path, can_map)?;
    if can_map {
        index.verify().about(path)?;
    }
    Ok(index)
}

/// Waits for the turn to change an index.
pub fn take_turn(path: &Path) -> Outcome<IndexLock> {
    if let Some(lock) = IndexLock::try_acquire(path).about(path)? {
        return Ok(lock);
    }
    tell("note", format_args!("waiting for another program that is changing {}", path.display()));
    IndexLock::acquire(path).about(path)
}

pub fn warn_unless_locked(has_locks: bool, path: &Path) {
    if !has_locks {
        tell("warning", format_args!("{}: {NO_LOCKS}", path.display()));
    }
}

/// The folder that `path` is in.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[derive(clap::Args)]
pub struct MemoryFlag {
    /// Hold only codes, lists and keys in memory, within this much, such as 2GiB; the rows stay on the disk
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
}

impl MemoryFlag {
    /// Opens an index to change it and save it as `output`, and says whether its rows stay on the disk.
    ///
    /// A file does not record its build's limit. So a large lean index, as such a build gives, stays there unasked.
    pub fn open(&self, path: &Path, output: &Path) -> Outcome<(Index, bool)> {
        /// A smaller index fits twice into the least that any build needs.
        const LARGE: u64 = 16 << 20;
        let (folder, size) =
            (folder_of(output), path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()));
        // SAFETY: as for shards.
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

    /// Takes the turn, and then [opens](Self::open) the index.
    pub fn open_to_change(&self, path: &Path) -> Outcome<(IndexLock, Index, bool)> {
        path.metadata().about(path)?;
        let lock = take_turn(path)?;
        self.open(path, path).map(|(index, is_on_disk)| (lock, index, is_on_disk))
    }
}
