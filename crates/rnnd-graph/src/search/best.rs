//! The best rows measured so far.

use std::cmp::Ordering;

use rnnd_support::{OutOfMemory, reserve};

use super::Neighbor;
use super::groups::{GroupCounts, NO_GROUP};
use super::request::Goal;

/// Up to this length, a list is kept in order by inserting each new entry at its place.
pub(super) const SHORT: usize = 512;

/// A row, with all that an answer must know of it.
#[derive(Clone, Copy, Debug)]
pub struct NamedRow {
    pub row: u32,
    /// The number of its graph among those that are searched.
    pub graph: u32,
    /// What breaks ties.
    pub key: u64,
    pub group: u64,
}

impl From<(u32, u64)> for NamedRow {
    /// A row of the only graph, and its key.
    #[inline(always)]
    fn from((row, key): (u32, u64)) -> Self {
        Self { row, graph: 0, key, group: NO_GROUP }
    }
}

/// A measured row. Its distance stays `f64`, so that those too small for `f32` still rank correctly.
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

/// From near to far, with ties in order of key.
pub(super) fn order(a: &Entry, b: &Entry) -> Ordering {
    a.distance.total_cmp(&b.distance).then(a.named.key.cmp(&b.named.key))
}

#[derive(Debug, Default)]
pub struct Best {
    found: Vec<Entry>,
    k: usize,
    bound: f64,
    /// Whether `found` is in order.
    is_sorted: bool,
    /// Whether a vertex has offered several rows. Only then can damage have repeated one.
    has_copies: bool,
    /// The most rows of one group, if there is such a limit, and memory for counting them.
    per_group: Option<usize>,
    counts: GroupCounts,
    /// Whether the rows past the best `k` are kept too, for a cursor's later pages.
    keeps_all: bool,
    /// Kept for the end, so that offering stays cheap.
    refusal: Option<OutOfMemory>,
}

impl Best {
    /// Starts again, wanting no row beyond `ceiling`.
    pub fn reset(&mut self, goal: Goal, ceiling: f64) {
        self.found.clear();
        (self.refusal, self.is_sorted, self.has_copies) = (None, true, false);
        (self.per_group, self.keeps_all) = (None, false);
        (self.k, self.bound) = match goal {
            Goal::Nearest(k) => (k, ceiling),
            Goal::Within(radius) => (usize::MAX, radius.into()),
        };
    }

    /// From now on, keeps at most this many rows of each group, if there is such a limit.
    pub(crate) fn limit_groups(&mut self, per_group: Option<usize>) {
        self.per_group = per_group;
    }

    /// Wants the best `k` of the rows that it holds and gets, and keeps all others for later.
    pub(super) fn start_page(&mut self, k: usize) {
        (self.k, self.bound, self.keeps_all) = (k, f64::INFINITY, true);
    }

    /// Takes the rows of the page out, from near to far.
    pub(super) fn take_page(&mut self) -> Result<impl ExactSizeIterator<Item = Entry>, OutOfMemory> {
        self.finish()?;
        Ok(self.found.drain(..self.k.min(self.found.len())))
    }

    /// How many rows are wanted.
    pub(crate) fn wanted(&self) -> usize {
        self.k
    }

    /// No row beyond this distance is wanted. It is at its tightest after [`Self::trim`].
    #[inline(always)]
    pub fn bound(&self) -> f64 {
        self.bound
    }

    /// How many rows it holds, which may be more than are wanted.
    pub(crate) fn len(&self) -> usize {
        self.found.len()
    }

    /// Offers rows that are all at one distance, in order of key.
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

    /// Drops all but the best `k`, if there are that many, and says whether there are.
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

    /// Drops all but the best few rows of each group.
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

    /// [Trims](Self::trim) if that costs next to nothing.
    #[inline]
    pub(crate) fn tighten(&mut self) {
        if self.is_sorted && !self.has_copies {
            self.trim();
        }
    }

    /// Puts the result in order, or says why it is not whole.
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

    /// The result, after [`Self::finish`].
    #[inline]
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'_> {
        self.found.iter().map(Entry::neighbor)
    }

    /// Takes in what `other` found elsewhere, and finishes. Rows of equal key count once.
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
