//! `Removed`, the set of rows that have been removed from a *segment*, a part of an index with its own graph. A
//! segment's rows and graph never change, so removing a row only sets a bit here. Every change clones the index, so the
//! bits are kept in *pages*: fixed-size arrays that clones share until one of them writes.

use std::sync::Arc;

use rnnd_support::{OutOfMemory, collect, reserve};

/// The number of 64-bit words in a page. Clones share their pages, and removing a row copies only the page that holds
/// its bit.
const PAGE: usize = 512;

/// A bitmap with a bit for each row, set if the row is removed. It has no pages beyond that of the highest removed row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Removed {
    pages: Vec<Arc<[u64; PAGE]>>,
    count: usize,
}

impl Removed {
    pub fn from_words(words: &[u64]) -> Result<Self, OutOfMemory> {
        let page = |words: &[u64]| Arc::new(std::array::from_fn(|at| words.get(at).copied().unwrap_or(0)));
        Ok(Self {
            pages: collect(words.chunks(PAGE).map(page))?,
            count: words.iter().map(|word| word.count_ones() as usize).sum(),
        })
    }

    /// Returns the words of the bitmap, without any trailing zero words.
    pub fn words(&self) -> impl ExactSizeIterator<Item = u64> {
        let word = |at: usize| self.pages[at / PAGE][at % PAGE];
        (0..(0..self.pages.len() * PAGE).rfind(|&at| word(at) != 0).map_or(0, |last| last + 1)).map(word)
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub fn has(&self, row: u32) -> bool {
        let word = row as usize / 64;
        self.pages.get(word / PAGE).is_some_and(|page| page[word % PAGE] >> (row % 64) & 1 == 1)
    }

    /// Returns whether this set is a subset of `other`.
    #[inline]
    pub fn is_within(&self, other: &Self) -> bool {
        let is_within = |(ours, theirs): (&Arc<[u64; PAGE]>, &Arc<[u64; PAGE]>)| {
            Arc::ptr_eq(ours, theirs)
                || ours.iter().zip(&**theirs).fold(0, |beyond, (ours, theirs)| beyond | ours & !theirs) == 0
        };
        self.pages.len() <= other.pages.len() && self.pages.iter().zip(&other.pages).all(is_within)
    }

    pub fn insert(&mut self, row: u32) -> Result<(), OutOfMemory> {
        let word = row as usize / 64;
        if let Some(more @ 1..) = (word / PAGE + 1).checked_sub(self.pages.len()) {
            reserve(&mut self.pages, more)?;
            self.pages.resize(word / PAGE + 1, Arc::new([0; PAGE]));
        }
        self.count += usize::from(!self.has(row));
        Arc::make_mut(&mut self.pages[word / PAGE])[word % PAGE] |= 1 << (row % 64);
        Ok(())
    }
}
