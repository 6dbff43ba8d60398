//! Counting rows by group, for searches that want only a few rows of each, such as a few chunks of each document.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use rnnd_support::{OutOfMemory, random, reserve};

/// The group of a row that belongs to none, and so counts alone.
pub const NO_GROUP: u64 = u64::MAX;

/// A map from groups, which hashes them more cheaply than the standard map does.
pub(super) type GroupMap<T> = HashMap<u64, T, BuildHasherDefault<GroupHasher>>;

#[derive(Default)]
pub(super) struct GroupHasher(u64);

impl Hasher for GroupHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline]
    fn write_u64(&mut self, group: u64) {
        self.0 = random::mix(self.0, group);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Makes room in a `map` for this many `more` groups.
pub(super) fn reserve_groups<T>(map: &mut GroupMap<T>, more: usize) -> Result<(), OutOfMemory> {
    map.try_reserve(more).map_err(|_| OutOfMemory { bytes: more.saturating_mul(size_of::<(u64, T)>()) })
}

/// How many rows each group has had, of at most a few.
#[derive(Debug, Default)]
pub(super) struct GroupCounts(GroupMap<usize>);

impl GroupCounts {
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Makes room for this many `more` calls of [`Self::admit`].
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        reserve_groups(&mut self.0, more)
    }

    /// Counts a row of this `group` unless the group has had `most` already, and returns whether it did.
    pub fn admit(&mut self, group: u64, most: usize) -> bool {
        if group == NO_GROUP {
            return true;
        }
        let count = self.0.entry(group).or_default();
        *count += 1;
        *count <= most
    }
}

/// The few least estimates that a walk has met in each group.
#[derive(Debug, Default)]
pub(super) struct GroupBests {
    /// How many are kept for a group; zero if the search has no groups.
    pub most: usize,
    /// The newest entry of each group.
    heads: GroupMap<u32>,
    /// Each entry has an estimate, and the position of the group's entry before it, or its own if there is none.
    entries: Vec<(f32, u32)>,
}

impl GroupBests {
    pub fn reset(&mut self, most: usize) {
        self.most = most;
        if !self.entries.is_empty() {
            self.heads.clear();
            self.entries.clear();
        }
    }

    /// Makes room for this many `more` calls of [`Self::insert`].
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        reserve_groups(&mut self.heads, more)?;
        reserve(&mut self.entries, more)
    }

    /// The position of a group's largest estimate, if the group has as many as are kept.
    fn last_entry(&self, group: u64) -> Option<usize> {
        let mut at = *self.heads.get(&group)? as usize;
        let (mut count, mut largest) = (1, at);
        while self.entries[at].1 as usize != at {
            (at, count) = (self.entries[at].1 as usize, count + 1);
            largest = if self.entries[at].0 > self.entries[largest].0 { at } else { largest };
        }
        (count >= self.most).then_some(largest)
    }

    /// The estimate that a vertex must beat in order to count for its `group`.
    pub fn bound(&self, group: u64) -> f32 {
        self.last_entry(group).map_or(f32::INFINITY, |at| self.entries[at].0)
    }

    /// Takes in an estimate that is under its group's [bound](Self::bound), and returns the one that it displaces, if any.
    pub fn insert(&mut self, group: u64, estimate: f32) -> Option<f32> {
        if let Some(at) = self.last_entry(group) {
            return Some(std::mem::replace(&mut self.entries[at].0, estimate));
        }
        if group != NO_GROUP {
            let own = self.entries.len() as u32;
            self.entries.push((estimate, self.heads.insert(group, own).unwrap_or(own)));
        }
        None
    }
}
