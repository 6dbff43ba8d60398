//! Edges on their way to other vertices' lists.

use rnnd_distance::Isa;
use rnnd_graph::{Adjacency, Edge};

#[derive(Clone, Copy, Default)]
pub(super) struct Letter {
    pub to: u32,
    pub edge: Edge,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// The first `len` are waiting.
    letters: Vec<Letter>,
    len: usize,
}

impl Outbox {
    /// Room for `count` letters, so that a loop can write each one and then decide whether to keep it.
    #[inline(always)]
    pub fn blanks(&mut self, count: usize) -> &mut [Letter] {
        if self.letters.len() < self.len + count {
            self.letters.resize(2 * (self.len + count), Letter::default());
        }
        &mut self.letters[self.len..][..count]
    }

    /// Keeps the first `count` blanks.
    #[inline(always)]
    pub fn send(&mut self, count: usize) {
        self.len += count;
    }

    /// Returns the number of letters.
    pub fn deliver(&mut self, isa: Isa, adjacency: &Adjacency) -> usize {
        /// Letters between a prefetch and its use.
        const AHEAD: usize = 12;
        let letters = &self.letters[..std::mem::take(&mut self.len)];
        isa.vectorize(
            #[inline(always)]
            || {
                for (at, letter) in letters.iter().enumerate() {
                    adjacency.prefetch(letters.get(at + AHEAD).unwrap_or(letter).to);
                    adjacency.lock(letter.to).post(letter.edge);
                }
            },
        );
        letters.len()
    }
}
