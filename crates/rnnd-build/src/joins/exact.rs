//! The brute-force scans of *joins*, which compare rows with each other to find near pairs or nearest neighbours. The
//! scans find the true answers for a sample of rows, by which a join measures its recall, or for all rows in an exact
//! join.
//!
//! The scans run in parallel, and their results do not depend on how the work is shared out.

use std::ops::Range;

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_graph::Neighbor;
use rnnd_graph::internal::{Goal, ListScan};
use rnnd_support::{collect, reserve};

use super::Job;

/// The most queries, and the most searched rows, in one scan within a radius. A scan first quantises both, in order to
/// rule out most pairs cheaply. At this size the quantising takes about a fifth of its time, and its answers take at
/// most about 40 MB.
pub(super) const BLOCK: usize = 1536;

impl Job<'_> {
    /// Searches the rows `searched` for each of the rows `queries`, on this thread, and leaves the answers in `scan`.
    /// The `goal` asks for the nearest rows or for those within a radius. Ties come in order of `keys`, which has a
    /// number for each row, or in order of row if `keys` is empty.
    pub(super) fn scan(
        &self,
        scan: &mut ListScan,
        queries: &[u32],
        searched: &[u32],
        goal: Goal,
        keys: &[u64],
    ) -> Result<()> {
        scan.run(self.space, (queries, searched), goal, keys, |row| self.monitor.wants_row(row))?;
        self.monitor.check()
    }

    /// Returns, for each of the rows `queries`, its `k` nearest among the rows `searched`, with ties in order of
    /// `keys`.
    pub(super) fn nearest(
        &self,
        queries: &[u32],
        searched: &[u32],
        k: usize,
        keys: &[u64],
    ) -> Result<Vec<Vec<Neighbor>>> {
        let mut all = Vec::new();
        reserve(&mut all, queries.len())?;
        for queries in queries.chunks(BLOCK) {
            let parts = searched.par_chunks(searched.len().div_ceil(rayon::current_num_threads()).max(BLOCK));
            let scans = parts.map(|searched| {
                let mut scan = ListScan::default();
                self.scan(&mut scan, queries, searched, Goal::Nearest(k), keys).map(|()| scan)
            });
            let start = all.len();
            all.resize(start + queries.len(), Vec::new());
            for scan in scans.collect::<Result<Vec<_>>>()? {
                for (list, found) in all[start..].iter_mut().zip(scan.answers()) {
                    reserve(list, found.len())?;
                    list.extend(found);
                    list.sort_by(|a: &Neighbor, b| a.distance.total_cmp(&b.distance).then(a.key.cmp(&b.key)));
                    list.truncate(k);
                }
            }
        }
        Ok(all)
    }
}

/// Runs `work` on a few of the `tasks` at a time in parallel, and gives the results to `deliver` in the tasks' order.
/// At most `per_thread` results for each thread are held at once.
pub(super) fn in_waves<T: Send + Sync, R: Send>(
    mut tasks: impl Iterator<Item = T>,
    per_thread: usize,
    work: impl Fn(&T) -> Result<R> + Sync,
    mut deliver: impl FnMut(&T, R) -> Result<()>,
) -> Result<()> {
    loop {
        let wave = collect(tasks.by_ref().take(per_thread * rayon::current_num_threads()))?;
        if wave.is_empty() {
            return Ok(());
        }
        let results = wave.par_iter().with_max_len(1).map(&work).collect::<Result<Vec<R>>>()?;
        wave.iter().zip(results).try_for_each(|(task, result)| deliver(task, result))?;
    }
}

/// Returns about how many pairs there are between two ranges of rows, which must be equal or not overlap.
pub(super) fn pairs_in([earlier, later]: &[Range<usize>; 2]) -> f64 {
    earlier.len() as f64 * later.len() as f64 * if earlier == later { 0.5 } else { 1.0 }
}
