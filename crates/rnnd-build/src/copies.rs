//! Finding equal rows, so that they can share one vertex.
//!
//! Left apart, copies fill each other's lists and a search's beam, and cut the graph.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_distance::internal::Points;
use rnnd_graph::internal::NONE;
use rnnd_support::{Buffer, collect, prefetch_line, random};

use crate::Monitor;

/// Rows in a parallel task.
const TASK: usize = 2048;

/// Rows grouped by equal points.
#[derive(Debug)]
pub(crate) struct Copies {
    /// The first row of each group.
    pub firsts: Buffer<u32>,
    /// Each row's successor in its group, or [`NONE`]. Empty if no two rows are equal.
    pub next: Buffer<u32>,
}

impl Copies {
    /// Groups the rows for which `included` holds, each group in order of `key`.
    pub fn find(
        points: Points<'_>,
        included: impl Fn(u32) -> bool + Sync,
        key: impl Fn(u32) -> u64 + Sync,
        monitor: &Monitor<'_>,
    ) -> Result<Self> {
        let len = points.rows.len();
        let mut lowest = lowest_equals(points, &included, monitor)?;
        monitor.count_bytes(len, points.rows.row_size());
        let lowest = lowest.as_mut()?;
        let rows = || 0..len as u32;
        let is_copy = |row: &u32| ![*row, NONE].contains(&lowest[*row as usize]);
        let mut members = collect(rows().filter(is_copy).map(|row| [lowest[row as usize], row]))?;
        members.par_sort_unstable_by_key(|&[group, row]| (group, key(row)));

        let mut next = Buffer::from_fn(if members.is_empty() { 0 } else { len }, |_| NONE)?;
        let links = next.as_mut()?;
        for group in members.chunk_by(|a, b| a[0] == b[0]) {
            let own = group[0][0];
            let (before, after) = group.split_at(group.partition_point(|member| key(member[1]) < key(own)));
            let chain = collect(before.iter().chain([&[own, own]]).chain(after).map(|member| member[1]))?;
            chain.array_windows().for_each(|&[row, successor]| links[row as usize] = successor);
            (lowest[own as usize], lowest[chain[0] as usize]) = (NONE, chain[0]);
        }
        let firsts = collect(rows().filter(|&row| lowest[row as usize] == row))?;
        Ok(Self { firsts: Buffer::sharing(firsts), next })
    }
}

/// For each included row, the lowest one equal to it; [`NONE`] for the others.
fn lowest_equals(
    points: Points<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Buffer<u32>> {
    let len = points.rows.len();
    let hashes = hash_all(points, included, monitor)?;
    // Open addressing, at most half full. A slot holds the lowest row of its group, inverted so that zero is empty.
    let mut table = Buffer::<u32>::zeroed((2 * len).next_power_of_two())?;
    let table = table.as_atomic()?;
    let home = |row: usize| hashes[row.min(len - 1)] as usize & (table.len() - 1);
    let mut slots = Buffer::<u32>::zeroed(len)?;
    slots.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, slots)| {
        /// Rows between a prefetch and its use.
        const AHEAD: usize = 16;
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for (row, found) in (task as u32 * TASK as u32..).zip(slots).filter(|(row, _)| included(*row)) {
            prefetch_line(&table[home(row as usize + AHEAD)]);
            let mut slot = home(row as usize);
            while let Err(inverted) = table[slot].compare_exchange(0, !row, Relaxed, Relaxed) {
                let same_hash = hashes[!inverted as usize] == hashes[row as usize];
                if same_hash && points.get(row, &mut ours) == points.get(!inverted, &mut theirs) {
                    table[slot].fetch_max(!row, Relaxed);
                    break;
                }
                slot = (slot + 1) & (table.len() - 1);
            }
            *found = slot as u32;
        }
        monitor.check()
    })?;
    let lowest = |row: usize| if included(row as u32) { !table[slots[row] as usize].load(Relaxed) } else { NONE };
    Ok(Buffer::from_fn(len, lowest)?)
}

/// A hash of each included point, in which zero and minus zero agree.
fn hash_all(
    points: Points<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Buffer<u64>> {
    let keys: Vec<[u32; 2]> =
        (0..points.dim() as u64).map(|at| [0, 1].map(|half| random::mix(half, at) as u32)).collect();
    let (left_keys, right_keys): (Vec<u32>, Vec<u32>) = keys.into_iter().map(|[a, b]| (a, b | 1)).unzip();
    let mut hashes = Buffer::zeroed(points.rows.len())?;
    hashes.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, hashes)| {
        let first = (task * TASK) as u32;
        let rows = Vec::from_iter((first..first + hashes.len() as u32).filter(|&row| included(row)));
        points.for_each(&rows, &mut Vec::new(), |at, point| {
            let sums = points.isa.vectorize(
                #[inline(always)]
                || {
                    let terms = point.iter().zip(&left_keys).zip(&right_keys);
                    terms.fold((0u32, 0u32), |(low, high), ((value, left), right)| {
                        // Round numbers differ only in their top bits, which a product alone would not spread.
                        let bits = (value + 0.0).to_bits();
                        let product = (bits ^ bits >> 15 ^ left).wrapping_mul(*right);
                        (low.wrapping_add(product), high.wrapping_add(product ^ product >> 13))
                    })
                },
            );
            hashes[(rows[at] - first) as usize] = random::mix(sums.0.into(), sums.1.into());
        });
        monitor.check()
    })?;
    Ok(hashes)
}
