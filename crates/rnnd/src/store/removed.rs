//! The removed rows of a segment.

use std::sync::Arc;

use rnnd_support::{OutOfMemory, collect, reserve};

/// Words in a page. A clone shares the pages, and removing a row copies only its own.
const PAGE: usize = 512;

/// A bit per row, as far as the last removed one.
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

    /// The bits, without the words of zeros at their end.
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

    /// Whether `other` has all of these rows.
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
