//! Bookkeeping for searches that want only a few rows of each group, such as a few chunks of each document.
//!
//! [`GroupCounts`] enforces the limit of rows per group on the answer, whose rows are ranked by their true distances.
//! [`GroupBests`] applies that limit earlier, to the estimated distances of a graph search, so that one group cannot
//! fill the beam.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use rnnd_support::{OutOfMemory, random, reserve};

/// The group number of a row that belongs to no group. [`Search::per_group`](crate::Search::per_group) does not limit
/// such rows.
pub const NO_GROUP: u64 = u64::MAX;

/// A map that is keyed by group number, with a cheaper hash than the standard map's.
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

/// Counts the rows of each group.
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

    /// Counts one more row of `group`, and returns whether that row is among the group's first `most`. A row of
    /// [`NO_GROUP`] is always admitted.
    pub fn admit(&mut self, group: u64, most: usize) -> bool {
        if group == NO_GROUP {
            return true;
        }
        let count = self.0.entry(group).or_default();
        *count += 1;
        *count <= most
    }
}

/// The few smallest estimated distances that a graph search has met in each group. Each group's estimates form an
/// unsorted linked list.
#[derive(Debug, Default)]
pub(super) struct GroupBests {
    /// How many estimates are kept for each group; zero if the search has no groups.
    pub most: usize,
    /// The position in `entries` of each group's newest entry.
    heads: GroupMap<u32>,
    /// Each entry holds an estimate and the position of its group's previous entry. A group's oldest entry holds its
    /// own position instead.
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

    /// Returns the position of a group's largest estimate, or `None` while the group has fewer than `most` estimates.
    fn worst_entry(&self, group: u64) -> Option<usize> {
        let mut at = *self.heads.get(&group)? as usize;
        let (mut count, mut largest) = (1, at);
        while self.entries[at].1 as usize != at {
            (at, count) = (self.entries[at].1 as usize, count + 1);
            largest = if self.entries[at].0 > self.entries[largest].0 { at } else { largest };
        }
        (count >= self.most).then_some(largest)
    }

    /// Returns the estimate that a vertex must beat to be among the best of its `group`. That is infinity while the
    /// group has room.
    pub fn bound(&self, group: u64) -> f32 {
        self.worst_entry(group).map_or(f32::INFINITY, |at| self.entries[at].0)
    }

    /// Adds an estimate, which must be under its group's [bound](Self::bound). If the group was full, returns the
    /// estimate that has been displaced. An estimate for `NO_GROUP` is not kept.
    pub fn insert(&mut self, group: u64, estimate: f32) -> Option<f32> {
        if let Some(at) = self.worst_entry(group) {
            return Some(std::mem::replace(&mut self.entries[at].0, estimate));
        }
        if group != NO_GROUP {
            let own = self.entries.len() as u32;
            self.entries.push((estimate, self.heads.insert(group, own).unwrap_or(own)));
        }
        None
    }
}
