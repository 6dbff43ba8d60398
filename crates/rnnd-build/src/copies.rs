//! Finding equal rows, so that they can share one vertex.
//!
//! Left apart, copies fill each other's lists and a search's beam, and cut the graph.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_codes::Points;
use rnnd_distance::Result;
use rnnd_distance::dispatch;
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

/// The rows that a graph is built on: all, or a filter's, so that its build costs only what its own rows do.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subset<'a> {
    All(usize),
    /// They ascend.
    Listed(&'a [u32]),
}

impl Subset<'_> {
    fn len(self) -> usize {
        match self {
            Self::All(len) => len,
            Self::Listed(rows) => rows.len(),
        }
    }

    #[inline(always)]
    fn row(self, place: u32) -> u32 {
        match self {
            Self::All(_) => place,
            Self::Listed(rows) => rows[place as usize],
        }
    }

    pub fn rows(self) -> impl Iterator<Item = u32> {
        (0..self.len() as u32).map(move |place| self.row(place))
    }
}

impl Copies {
    /// Groups those rows of the `subset` for which `included` holds, each group in order of `key`.
    pub fn find(
        points: Points<'_>,
        subset: Subset<'_>,
        included: impl Fn(u32) -> bool + Sync,
        key: impl Fn(u32) -> u64 + Sync,
        monitor: &Monitor<'_>,
    ) -> Result<Self> {
        let (len, key) = (subset.len(), |place| key(subset.row(place)));
        let mut lowest = lowest_equals(points, subset, &|place| included(subset.row(place)), monitor)?;
        monitor.count_bytes(len, points.rows.row_size());
        let lowest = lowest.as_mut()?;
        let places = || 0..len as u32;
        let is_copy = |place: &u32| ![*place, NONE].contains(&lowest[*place as usize]);
        let mut members = collect(places().filter(is_copy).map(|place| [lowest[place as usize], place]))?;
        members.par_sort_unstable_by_key(|&[group, place]| (group, key(place)));

        let mut next = Buffer::from_fn(if members.is_empty() { 0 } else { points.rows.len() }, |_| NONE)?;
        let links = next.as_mut()?;
        for group in members.chunk_by(|a, b| a[0] == b[0]) {
            let own = group[0][0];
            let (before, after) = group.split_at(group.partition_point(|member| key(member[1]) < key(own)));
            let chain = collect(before.iter().chain([&[own, own]]).chain(after).map(|member| member[1]))?;
            chain.array_windows().for_each(|&[place, next]| links[subset.row(place) as usize] = subset.row(next));
            (lowest[own as usize], lowest[chain[0] as usize]) = (NONE, chain[0]);
        }
        let firsts = collect(places().filter(|&place| lowest[place as usize] == place).map(|at| subset.row(at)))?;
        Ok(Self { firsts: Buffer::sharing(firsts), next })
    }
}

/// For each included place in the `subset`, the lowest one with an equal row; [`NONE`] for the others.
fn lowest_equals(
    points: Points<'_>,
    subset: Subset<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Buffer<u32>> {
    let len = subset.len();
    let hashes = hash_all(points, subset, included, monitor)?;
    // Open addressing, at most half full. A slot holds the lowest place of its group, inverted so that zero is empty.
    let mut table = Buffer::<u32>::zeroed((2 * len).next_power_of_two())?;
    let table = table.as_atomic()?;
    let home = |place: usize| hashes[place.min(len - 1)] as usize & (table.len() - 1);
    let mut slots = Buffer::<u32>::zeroed(len)?;
    slots.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, slots)| {
        /// Rows between a prefetch and its use.
        const AHEAD: usize = 16;
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for (place, found) in (task as u32 * TASK as u32..).zip(slots).filter(|(place, _)| included(*place)) {
            prefetch_line(&table[home(place as usize + AHEAD)]);
            let mut slot = home(place as usize);
            while let Err(inverted) = table[slot].compare_exchange(0, !place, Relaxed, Relaxed) {
                let same_hash = hashes[!inverted as usize] == hashes[place as usize];
                if same_hash
                    && points.get(subset.row(place), &mut ours) == points.get(subset.row(!inverted), &mut theirs)
                {
                    table[slot].fetch_max(!place, Relaxed);
                    break;
                }
                slot = (slot + 1) & (table.len() - 1);
            }
            *found = slot as u32;
        }
        monitor.check()
    })?;
    let lowest = |place: usize| if included(place as u32) { !table[slots[place] as usize].load(Relaxed) } else { NONE };
    Ok(Buffer::from_fn(len, lowest)?)
}

/// A hash of each included point, in which zero and minus zero agree.
fn hash_all(
    points: Points<'_>,
    subset: Subset<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Buffer<u64>> {
    let keys: Vec<[u32; 2]> =
        (0..points.dim() as u64).map(|at| [0, 1].map(|half| random::mix(half, at) as u32)).collect();
    let (left_keys, right_keys): (Vec<u32>, Vec<u32>) = keys.into_iter().map(|[a, b]| (a, b | 1)).unzip();
    let mut hashes = Buffer::zeroed(subset.len())?;
    hashes.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, hashes)| {
        let first = (task * TASK) as u32;
        let places = Vec::from_iter((first..first + hashes.len() as u32).filter(|&place| included(place)));
        let rows = Vec::from_iter(places.iter().map(|&place| subset.row(place)));
        points.for_each(&rows, &mut Vec::new(), |at, point| {
            let sums = dispatch!(points.isa, |_| {
                let terms = point.iter().zip(&left_keys).zip(&right_keys);
                terms.fold((0u32, 0u32), |(low, high), ((value, left), right)| {
                    // Round numbers differ only in their top bits, which a product alone would not spread.
                    let bits = (value + 0.0).to_bits();
                    let product = (bits ^ bits >> 15 ^ left).wrapping_mul(*right);
                    (low.wrapping_add(product), high.wrapping_add(product ^ product >> 13))
                })
            });
            hashes[(places[at] - first) as usize] = random::mix(sums.0.into(), sums.1.into());
        });
        monitor.check()
    })?;
    Ok(hashes)
}
