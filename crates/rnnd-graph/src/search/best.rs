//! The best rows measured so far.

use std::cmp::Ordering;

use rnnd_support::{OutOfMemory, reserve};

use super::Neighbor;
use super::request::Goal;

/// Up to this length, a list is kept in order by inserting each new entry at its place.
pub(super) const SHORT: usize = 512;

/// A measured row. Its distance stays `f64`, so that those too small for `f32` still rank correctly.
#[derive(Clone, Copy, Debug)]
struct Entry {
    pub distance: f64,
    /// What breaks ties.
    pub key: u64,
    pub row: u32,
}

fn order(a: &Entry, b: &Entry) -> Ordering {
    a.distance.total_cmp(&b.distance).then(a.key.cmp(&b.key))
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
    /// Kept for the end, so that offering stays cheap.
    refusal: Option<OutOfMemory>,
}

impl Best {
    /// Starts again, wanting no row beyond `ceiling`.
    pub fn reset(&mut self, goal: Goal, ceiling: f64) {
        self.found.clear();
        (self.refusal, self.is_sorted, self.has_copies) = (None, true, false);
        (self.k, self.bound) = match goal {
            Goal::Nearest(k) => (k, ceiling),
            Goal::Within(radius) => (usize::MAX, radius.into()),
        };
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

    /// Offers rows that are all at one distance, with their keys, in order of those.
    #[inline(always)]
    pub fn offer(&mut self, distance: f64, rows: impl Iterator<Item = (u32, u64)>) {
        if distance <= self.bound {
            for (at, (row, key)) in rows.take(self.k).enumerate() {
                self.has_copies |= at > 0;
                self.push(Entry { distance, key, row });
            }
            if self.found.len() / 2 > self.k {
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
            && (entry.distance, entry.key) < (self.found[at - 1].distance, self.found[at - 1].key)
        {
            self.found[at] = self.found[at - 1];
            at -= 1;
        }
        self.found[at] = entry;
    }

    /// Drops all but the best `k`, if there are that many, and says whether there are.
    #[inline]
    pub fn trim(&mut self) -> bool {
        let full = self.found.len() >= self.k;
        if full {
            if !self.is_sorted {
                self.found.select_nth_unstable_by(self.k - 1, order);
            }
            self.found.truncate(self.k);
            self.bound = self.found[self.k - 1].distance;
        }
        full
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
        self.found.sort_unstable_by(|a, b| a.row.cmp(&b.row).then(order(a, b)));
        self.found.dedup_by_key(|entry| entry.row);
        self.is_sorted = false;
    }

    /// The result, after [`Self::finish`].
    #[inline]
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'_> {
        self.found.iter().map(|entry| Neighbor { row: entry.row, key: entry.key, distance: entry.distance as f32 })
    }

    /// Takes in what `other` found elsewhere, and finishes. Rows of equal key count once.
    pub(crate) fn absorb(&mut self, other: &mut Self) -> Result<(), OutOfMemory> {
        if self.found.is_empty() {
            std::mem::swap(self, other);
        } else if other.finish().map(|()| !other.found.is_empty())? {
            reserve(&mut self.found, other.found.len())?;
            self.found.extend_from_slice(&other.found);
            self.found.sort_unstable_by(order);
            self.found.dedup_by_key(|entry| entry.key);
        }
        self.finish()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.found.capacity()
    }
}
