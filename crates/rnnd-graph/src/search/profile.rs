//! Where searches spend their reads and their time, for the benchmarks.

use std::time::Duration;

use rnnd_support::Stopwatch;

#[derive(Clone, Copy, Debug)]
pub(super) enum Phase {
    Coding,
    UpperLayers,
    Walk,
    Rerank,
}

/// Sums over all searches since it was replaced.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    pub hops: usize,
    /// Codes read other than a hop's own, and rows measured in full.
    pub codes: usize,
    pub rows: usize,
    /// Of blocks, lists, codes and rows, whether or not they were in cache.
    pub bytes: usize,
    /// The time in each of [`Self::PHASES`].
    pub times: [Duration; 4],
    /// Since the end of the last phase; `None` unless phases are timed.
    clock: Option<Stopwatch>,
}

impl Profile {
    pub const PHASES: [&str; 4] = ["coding", "upper", "walk", "rerank"];

    /// One that times the phases too, which costs a few percent.
    pub fn timed() -> Self {
        Self { clock: Some(Stopwatch::start()), ..Self::default() }
    }

    /// Ends a phase.
    #[inline(always)]
    pub(super) fn lap(&mut self, phase: Phase) {
        if let Some(clock) = &mut self.clock {
            self.times[phase as usize] += clock.lap();
        }
    }

    #[inline(always)]
    pub(super) fn count_hop(&mut self, bytes: usize) {
        (self.hops, self.bytes) = (self.hops.wrapping_add(1), self.bytes.wrapping_add(bytes));
    }

    #[inline(always)]
    pub(super) fn count_codes(&mut self, count: usize, size: usize) {
        (self.codes, self.bytes) = (self.codes.wrapping_add(count), self.bytes.wrapping_add(count * size));
    }

    #[inline(always)]
    pub(super) fn count_rows(&mut self, count: usize, size: usize) {
        (self.rows, self.bytes) = (self.rows.wrapping_add(count), self.bytes.wrapping_add(count * size));
    }
}
