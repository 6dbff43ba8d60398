//! Opening an index or a folder of shards, and taking turns to change one.

use std::path::Path;

use rnnd::__private::Searchable;
use rnnd::{Index, IndexLock, ShardedIndex};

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

pub fn load_to_change(path: &Path) -> Outcome<(IndexLock, Index)> {
    path.metadata().about(path)?;
    Ok((take_turn(path)?, load(path)?))
}
