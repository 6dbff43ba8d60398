//! The best rows that have been measured for a query so far: a top-k list, or all rows within a radius.
//!
//! Exact scans, and the rerank of a graph search's candidates, offer rows to a [`Best`] with their true distances. The
//! final answer is read from it, either whole or by a *cursor*, which takes a page at a time.

use std::cmp::Ordering;

use rnnd_support::{OutOfMemory, reserve};

use super::Neighbor;
use super::groups::{GroupCounts, NO_GROUP};
use super::request::Goal;

/// Up to this length, a list is kept sorted by inserting each new entry at its position. For longer lists that would
/// move too many entries.
pub(super) const SHORT: usize = 512;

/// A row's number, with everything else that an answer needs to know about the row.
#[derive(Clone, Copy, Debug)]
pub struct NamedRow {
    pub row: u32,
    /// The number of the row's graph among those that are searched.
    pub graph: u32,
    /// The row's key, which identifies it across all graphs and orders rows at equal distances.
    pub key: u64,
    /// The row's group, such as its document, or [`NO_GROUP`].
    pub group: u64,
}

impl From<(u32, u64)> for NamedRow {
    /// Names a row by its number and its key, in a search of one graph without groups.
    #[inline(always)]
    fn from((row, key): (u32, u64)) -> Self {
        Self { row, graph: 0, key, group: NO_GROUP }
    }
}

/// A measured row. Its distance stays an `f64`, so that distances too small for `f32` still rank correctly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub distance: f64,
    pub named: NamedRow,
}

impl Entry {
    #[inline]
    pub fn neighbor(&self) -> Neighbor {
        let NamedRow { row, graph, key, .. } = self.named;
        Neighbor { row, graph: graph as usize, key, distance: self.distance as f32 }
    }
}

/// Orders entries from near to far, with ties in order of key.
pub(super) fn order(a: &Entry, b: &Entry) -> Ordering {
    a.distance.total_cmp(&b.distance).then(a.named.key.cmp(&b.named.key))
}

/// Collects the best of the rows that it is offered. Call [`Self::reset`], then [`Self::offer`] any number of times,
/// then [`Self::finish`], and read [`Self::neighbors`].
#[derive(Debug, Default)]
pub struct Best {
    /// The rows kept so far. Up to about `2k` pile up before the list is trimmed, and any number if `keeps_all` is set.
    found: Vec<Entry>,
    /// How many rows are wanted; `usize::MAX` in a range search.
    k: usize,
    bound: f64,
    /// Whether `found` is sorted by [`order`].
    is_sorted: bool,
    /// Whether any one offer has brought several rows, which are the equal copies that share a vertex. Only then can
    /// `found` hold a row twice, namely if a damaged graph lists the row among the copies more than once.
    has_copies: bool,
    /// The most rows of one group in the answer, if there is such a limit.
    per_group: Option<usize>,
    /// Memory for counting the rows of each group.
    counts: GroupCounts,
    /// Whether the rows beyond the best `k` are kept too, for a cursor's later pages.
    keeps_all: bool,
    /// An allocation failure, which is held back until [`Self::finish`] so that offering a row stays cheap.
    refusal: Option<OutOfMemory>,
}

impl Best {
    /// Empties the list, and starts to look for `goal`. A search for the nearest rows ignores rows that are farther
    /// than `ceiling`.
    pub fn reset(&mut self, goal: Goal, ceiling: f64) {
        self.found.clear();
        (self.refusal, self.is_sorted, self.has_copies) = (None, true, false);
        (self.per_group, self.keeps_all) = (None, false);
        (self.k, self.bound) = match goal {
            Goal::Nearest(k) => (k, ceiling),
            Goal::Within(radius) => (usize::MAX, radius.into()),
        };
    }

    /// Keeps at most `per_group` rows of each group until the next reset. `None` sets no limit.
    pub(crate) fn limit_groups(&mut self, per_group: Option<usize>) {
        self.per_group = per_group;
    }

    /// Starts a cursor's page, which will be the best `k` of the rows that are already held or are offered from here
    /// on. All other rows are kept for later pages.
    pub(super) fn start_page(&mut self, k: usize) {
        (self.k, self.bound, self.keeps_all) = (k, f64::INFINITY, true);
    }

    /// Removes the best `k` rows, and returns them from near to far.
    pub(super) fn take_page(&mut self) -> Result<impl ExactSizeIterator<Item = Entry>, OutOfMemory> {
        self.finish()?;
        Ok(self.found.drain(..self.k.min(self.found.len())))
    }

    /// Returns how many rows are wanted, which is `usize::MAX` in a range search.
    pub(crate) fn wanted(&self) -> usize {
        self.k
    }

    /// Returns the distance beyond which no row is wanted. The bound is at its tightest after [`Self::trim`].
    #[inline(always)]
    pub fn bound(&self) -> f64 {
        self.bound
    }

    /// Returns how many rows are held, which may be more than are wanted.
    pub(crate) fn len(&self) -> usize {
        self.found.len()
    }

    /// Offers `rows` that are all at the same `distance`. They must come in order of key, since any after the first `k`
    /// may be ignored.
    #[inline(always)]
    pub fn offer(&mut self, distance: f64, rows: impl Iterator<Item = impl Into<NamedRow>>) {
        if distance <= self.bound || self.keeps_all {
            let most = if self.keeps_all || self.per_group.is_some() { usize::MAX } else { self.k };
            for (at, named) in rows.take(most).enumerate() {
                self.has_copies |= at > 0;
                self.push(Entry { distance, named: named.into() });
            }
            if self.found.len() / 2 > self.k && !self.keeps_all {
                self.trim();
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, entry: Entry) {
        if let Err(refusal) = reserve(&mut self.found, 1) {
            self.refusal = Some(refusal);
            return;
        }
        let mut at = self.found.len();
        self.found.push(entry);
        self.is_sorted &= at < SHORT;
        while self.is_sorted
            && at > 0
            && (entry.distance, entry.named.key) < (self.found[at - 1].distance, self.found[at - 1].named.key)
        {
            self.found[at] = self.found[at - 1];
            at -= 1;
        }
        self.found[at] = entry;
    }

    /// Drops any rows over their group's limit, and then all but the best `k` unless they are kept for later pages.
    /// Lowers the bound to the distance of the k-th. Returns whether there are at least `k` rows; if not, the bound
    /// stays as it is.
    #[inline]
    pub fn trim(&mut self) -> bool {
        if let Some(most) = self.per_group {
            self.drop_surplus(most);
        }
        let full = self.found.len() >= self.k;
        if full {
            if !self.is_sorted {
                self.found.select_nth_unstable_by(self.k - 1, order);
            }
            self.found.truncate(if self.keeps_all { usize::MAX } else { self.k });
            self.bound = self.found[self.k - 1].distance;
        }
        full
    }

    /// Drops all but the `most` best rows of each group.
    #[inline(never)]
    fn drop_surplus(&mut self, most: usize) {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.found.sort_unstable_by(order);
        }
        self.counts.clear();
        match self.counts.make_room(self.found.len()) {
            Ok(()) => self.found.retain(|entry| self.counts.admit(entry.named.group, most)),
            Err(refusal) => self.refusal = Some(refusal),
        }
    }

    /// [Trims](Self::trim) the list if that is nearly free, which it is while the list is sorted and cannot hold a row
    /// twice.
    #[inline]
    pub(crate) fn tighten(&mut self) {
        if self.is_sorted && !self.has_copies {
            self.trim();
        }
    }

    /// Trims and sorts the result.
    ///
    /// # Errors
    ///
    /// Fails if a row was lost earlier because an allocation failed.
    pub fn finish(&mut self) -> Result<(), OutOfMemory> {
        if std::mem::take(&mut self.has_copies) {
            self.drop_repeats();
        }
        self.trim();
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.found.sort_unstable_by(order);
        }
        self.refusal.map_or(Ok(()), Err)
    }

    #[cold]
    fn drop_repeats(&mut self) {
        self.found.sort_unstable_by(|a, b| a.named.row.cmp(&b.named.row).then(order(a, b)));
        self.found.dedup_by_key(|entry| entry.named.row);
        self.is_sorted = false;
    }

    /// Returns the result, which is complete and sorted only after [`Self::finish`].
    #[inline]
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'_> {
        self.found.iter().map(Entry::neighbor)
    }

    /// Merges in the rows that `other` has found in another graph, and [finishes](Self::finish) the result. Rows with
    /// the same key and distance count once. `other` must be reset before it is used again.
    pub(crate) fn absorb(&mut self, other: &mut Self) -> Result<(), OutOfMemory> {
        if self.found.is_empty() {
            std::mem::swap(self, other);
        } else if other.finish().map(|()| !other.found.is_empty())? {
            reserve(&mut self.found, other.found.len())?;
            self.found.extend_from_slice(&other.found);
            self.found.sort_unstable_by(order);
            self.found.dedup_by_key(|entry| entry.named.key);
        }
        self.finish()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.found.capacity()
    }
}
