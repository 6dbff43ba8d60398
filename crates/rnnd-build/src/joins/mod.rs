//! Joins: the near pairs, the duplicates and the k-nearest-neighbour graph of some rows, found without an existing
//! index. The builder's methods of those names call this module.
//!
//! A join first finds the true answers for a [`sample`] of rows by brute force. It then plans just enough
//! approximate work for the sample to show the recall that was asked for, and does that work for all rows. Where brute
//! force is cheaper, or a recall of 1 is asked for, the join is [`exact`].
//!
//! The approximate work is done on *vertices*: all rows but the zero rows under cosine and inner product, numbered so
//! that near rows tend to have near numbers. In duplicates and the k-NN graph, equal rows share one vertex. Each vertex
//! has a quantised *code* of a few bits a value. The vertices are cut into overlapping *leaves* of a few hundred that
//! lie near each other. For pairs and duplicates, distances on codes within a leaf propose candidates, which are then
//! measured exactly on the rows. For the k-NN graph they give a rough graph, in which each vertex then searches.

mod duplicates;
mod exact;
mod knn;
mod leaves;
mod pairs;
mod partners;
mod sample;
mod two_sets;

use std::ops::Range;

use rnnd_codes::Space;
use rnnd_distance::{ErrorKind, Metric, Result};

pub(crate) use self::duplicates::duplicates;
pub use self::duplicates::{Duplicates, Verdict};
pub use self::knn::KnnGraph;
pub(crate) use self::knn::knn_graph;
pub use self::pairs::Pair;
pub(crate) use self::pairs::pairs;
pub use self::sample::MeasuredRecall;
pub(crate) use self::two_sets::TwoSets;
use crate::Monitor;
use crate::memory::Footprint;

/// The inputs that every join has.
#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    /// The validated rows and their metric. In a join between two sets of rows, the second set follows the first.
    pub space: Space<'a>,
    /// The recall to reach, over 0 and at most 1.
    pub recall: f64,
    pub seed: u64,
    pub monitor: &'a Monitor<'a>,
}

impl Job<'_> {
    /// Fails if there is a memory limit, and it is too low for a join that needs this many extra bytes for each row.
    fn check_memory(&self, bytes_per_row: usize) -> Result<()> {
        self.monitor.check_memory(Footprint::held_by_join(self.space.rows.len(), self.space.rows.dim(), bytes_per_row))
    }
}

/// Returns the `recall` that the caller asked for, or else the `usual` one. It fails unless that is over 0 and at most
/// 1.
pub(crate) fn checked_recall(recall: Option<f64>, usual: f64) -> Result<f64> {
    match recall.unwrap_or(usual) {
        recall if recall > 0.0 && recall <= 1.0 => Ok(recall),
        recall => Err(ErrorKind::OutOfRange.invalid(format!("the recall must be over 0 and at most 1, not {recall}"))),
    }
}

/// Fails if the `radius` is negative or not finite, or if the `metric` is inner product, under which a radius means
/// nothing.
pub(crate) fn check_radius(metric: Metric, radius: f32) -> Result<()> {
    if metric == Metric::InnerProduct {
        let problem = "inner product does not tell how near two rows are; join under cosine or L2";
        return Err(ErrorKind::Mismatch.invalid(problem));
    }
    if !(0.0..=f32::MAX).contains(&radius) {
        return Err(ErrorKind::OutOfRange.invalid(format!("the radius must be finite and not negative, not {radius}")));
    }
    Ok(())
}

/// Describes which pairs of rows a join within a radius looks at.
///
/// The join puts the rows in an order, and a row's *rank* is its position in that order. A pair's *earlier* end has the
/// lower rank, and its *later* end the higher. A pair is wanted if `earlier < earlier_end` and `later >= later_start`.
/// That can express the pairs within one set, those between two sets, and both together.
#[derive(Clone, Copy)]
struct WantedPairs<'a> {
    radius: f32,
    /// The row that has each rank.
    rows: &'a [u32],
    /// The rank of each row.
    ranks: &'a [u32],
    earlier_end: u32,
    later_start: u32,
}

impl WantedPairs<'_> {
    fn includes(&self, one_row: u32, another_row: u32) -> bool {
        let (a, b) = (self.ranks[one_row as usize], self.ranks[another_row as usize]);
        a != b && a.min(b) < self.earlier_end && a.max(b) >= self.later_start
    }

    /// Returns about how many pairs are wanted, which is what brute force would compare.
    fn count(&self) -> f64 {
        let (earlier, later) = (f64::from(self.earlier_end), self.rows.len() as f64 - f64::from(self.later_start));
        earlier * later - f64::from(self.earlier_end.saturating_sub(self.later_start)).powi(2) / 2.0
    }
}

/// Cuts the wanted pairs among `len` entries, which are in order of rank, into blocks of at most `size` by `size`. Each
/// block is the range of its earlier ends and the range of its later ends.
///
/// The first `earlier_end` entries may be a pair's earlier end, and those from `later_start` on may be its later end. A
/// block's two ranges are either equal, or the first lies wholly before the second.
fn blocks(len: usize, earlier_end: usize, later_start: usize, size: usize) -> impl Iterator<Item = [Range<usize>; 2]> {
    let runs = move |start: usize, end: usize| {
        let step = (end - start).div_ceil((end - start).div_ceil(size).max(1)).max(1);
        (start..end).step_by(step).map(move |first| first..end.min(first + step))
    };
    let border = later_start.min(earlier_end);
    runs(0, border).chain(runs(border, earlier_end)).flat_map(move |earlier| {
        let first = earlier.start;
        runs(later_start, len).filter(move |later| later.start >= first).map(move |later| [earlier.clone(), later])
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn blocks_hold_each_wanted_pair_once() {
        for (len, earlier_end, later_start) in [(0, 0, 0), (11, 11, 0), (11, 4, 4), (11, 11, 5), (9, 0, 0), (9, 9, 9)] {
            let mut found = Vec::new();
            for [earlier, later] in super::blocks(len, earlier_end, later_start, 3) {
                assert!(earlier.len() <= 3 && later.len() <= 3 && (earlier == later || earlier.end <= later.start));
                found.extend(earlier.flat_map(|a| later.clone().filter(move |&b| a < b).map(move |b| (a, b))));
            }
            found.sort_unstable();
            let all = (0..earlier_end).flat_map(|a| (later_start.max(a + 1)..len).map(move |b| (a, b)));
            assert_eq!(found, Vec::from_iter(all));
        }
    }
}
