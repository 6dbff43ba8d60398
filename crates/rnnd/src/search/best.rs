//! The best rows measured so far.

use super::options::Goal;
use crate::Hit;

/// Distances stay `f64` until they are handed out, so that those too small for `f32` still rank correctly.
#[derive(Debug, Default)]
pub(crate) struct Best {
    found: Vec<(f64, u64)>,
    k: usize,
    bound: f64,
}

impl Best {
    pub fn reset(&mut self, goal: Goal) {
        self.found.clear();
        (self.k, self.bound) = match goal {
            Goal::Nearest(k) => (k, f64::INFINITY),
            Goal::Within(radius) => (usize::MAX, radius.into()),
        };
    }

    /// No row beyond this distance is wanted. It is at its tightest after [`Self::settle`].
    #[inline(always)]
    pub fn bound(&self) -> f64 {
        self.bound
    }

    /// Offers rows that are all at one distance, in order of id.
    #[inline(always)]
    pub fn offer(&mut self, distance: f64, ids: impl Iterator<Item = u64>) {
        if distance <= self.bound {
            self.found.extend(ids.take(self.k).map(|id| (distance, id)));
            if self.found.len() / 4 > self.k {
                self.settle();
            }
        }
    }

    /// Drops all but the best `k`, if there are that many, and says whether there are.
    pub fn settle(&mut self) -> bool {
        let full = self.found.len() >= self.k;
        if full {
            self.sort();
            self.found.truncate(self.k);
            self.bound = self.found[self.k - 1].0;
        }
        full
    }

    /// The result, from near to far.
    pub fn hits(&mut self) -> impl ExactSizeIterator<Item = Hit> {
        self.sort();
        self.found.iter().take(self.k).map(|&(distance, id)| Hit { id, distance: distance as f32 })
    }

    fn sort(&mut self) {
        self.found.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    }
}
