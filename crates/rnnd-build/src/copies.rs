//! Finds equal rows, so that they can share one vertex. It is the first step of a build. `Builder::duplicates` and
//! `Builder::knn_graph` take it too, unless they use brute force.
//!
//! With a vertex each, copies of a row would fill each other's edge lists and a search's beam, and disconnect the
//! graph.
//!
//! Rows are compared as *points*, which under cosine are the rows scaled to unit length, and otherwise the rows
//! themselves. A row's *key* is a number that decides its place among the rows equal to it. A *position* is an index
//! into the [`Subset`] of rows that is being grouped.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_codes::{Points, Space};
use rnnd_distance::Result;
use rnnd_distance::dispatch;
use rnnd_graph::internal::NONE;
use rnnd_support::{Buffer, collect, prefetch_line, random};

use crate::Monitor;

/// Rows in a parallel task.
const TASK: usize = 2048;
/// How many rows ahead a loop prefetches.
const AHEAD: usize = 16;

/// Rows in groups of equal points. Each group is a linked list in order of key, and a row without a copy is a group by
/// itself.
#[derive(Debug)]
pub(crate) struct Copies {
    /// The first row of each group.
    pub firsts: Buffer<u32>,
    /// Each row's successor in its group, or [`NONE`]. Empty if no two rows are equal.
    pub next: Buffer<u32>,
}

/// The rows that a graph is built on. `Builder::filter` builds a graph of only the rows that a filter allows. It lists
/// those, so that the other rows add little to the cost of the build.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subset<'a> {
    /// All rows, of which there are this many.
    All(usize),
    /// The rows with these numbers, which are in ascending order.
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
    fn row(self, position: u32) -> u32 {
        match self {
            Self::All(_) => position,
            Self::Listed(rows) => rows[position as usize],
        }
    }

    /// Returns the subset's zero rows under cosine or inner product, which get no vertex, in order of `key`.
    pub fn zero_rows(self, space: Space<'_>, key: impl Fn(u32) -> u64) -> Result<Vec<u32>> {
        let mut zeros = collect(self.rows().take(space.scales.len()).filter(|&row| space.is_zero(row)))?;
        zeros.sort_unstable_by_key(|&row| key(row));
        Ok(zeros)
    }

    fn rows(self) -> impl Iterator<Item = u32> {
        (0..self.len() as u32).map(move |position| self.row(position))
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
        let (len, key) = (subset.len(), |position| key(subset.row(position)));
        let mut lowest = lowest_equals(points, subset, &|position| included(subset.row(position)), monitor)?;
        let lowest = lowest.as_mut()?;
        let positions = || 0..len as u32;
        let is_copy = |position: &u32| ![*position, NONE].contains(&lowest[*position as usize]);
        // `members` has each copy as `[lowest position in its group, own position]`. That lowest position is not among
        // them, and is merged into its group's chain by key below.
        let mut members = collect(positions().filter(is_copy).map(|position| [lowest[position as usize], position]))?;
        members.par_sort_unstable_by_key(|&[group, position]| (group, key(position)));

        let mut next = Buffer::from_fn(if members.is_empty() { 0 } else { points.rows.len() }, |_| NONE)?;
        let links = next.as_mut()?;
        for group in members.chunk_by(|a, b| a[0] == b[0]) {
            let own = group[0][0];
            let (before, after) = group.split_at(group.partition_point(|member| key(member[1]) < key(own)));
            let chain = collect(before.iter().chain([&[own, own]]).chain(after).map(|member| member[1]))?;
            chain.windows(2).for_each(|pair| links[subset.row(pair[0]) as usize] = subset.row(pair[1]));
            (lowest[own as usize], lowest[chain[0] as usize]) = (NONE, chain[0]);
        }
        let firsts =
            collect(positions().filter(|&position| lowest[position as usize] == position).map(|at| subset.row(at)))?;
        Ok(Self { firsts: Buffer::sharing(firsts), next })
    }
}

/// Returns, for each position in the `subset`, the lowest position that has an equal row, which may be the position
/// itself. Positions that are not `included` get [`NONE`].
fn lowest_equals(
    points: Points<'_>,
    subset: Subset<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Buffer<u32>> {
    let candidates = possible_copies(points, subset, included, monitor)?;
    let (rows, len) = (collect(candidates.iter().map(|&position| subset.row(position)))?, candidates.len());
    let hashes = hash_all(points, Subset::Listed(&rows), 0..points.dim(), monitor)?;
    // This hash table uses open addressing, and is at most half full. A slot holds the lowest index into `candidates`
    // of one group of equal rows. The index has its bits inverted, so that zero means an empty slot.
    let mut table = Buffer::<u32>::zeroed((2 * len).next_power_of_two())?;
    let table = table.as_atomic()?;
    let home = |candidate: usize| hashes[candidate.min(len - 1)] as usize & (table.len() - 1);
    let mut slots = Buffer::<u32>::zeroed(len)?;
    slots.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, slots)| {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for (candidate, found) in (task * TASK..).zip(slots) {
            prefetch_line(&table[home(candidate + AHEAD)]);
            let mut slot = home(candidate);
            while let Err(inverted) = table[slot].compare_exchange(0, !candidate as u32, Relaxed, Relaxed) {
                let other = !inverted as usize;
                if hashes[other] == hashes[candidate]
                    && points.get(rows[candidate], &mut ours) == points.get(rows[other], &mut theirs)
                {
                    table[slot].fetch_max(!candidate as u32, Relaxed);
                    break;
                }
                slot = (slot + 1) & (table.len() - 1);
            }
            *found = slot as u32;
        }
        monitor.check()
    })?;
    let mut lowest =
        Buffer::from_fn(subset.len(), |position| if included(position as u32) { position as u32 } else { NONE })?;
    let positions = lowest.as_mut()?;
    for (&position, &slot) in candidates.iter().zip(&*slots) {
        positions[position as usize] = candidates[!table[slot as usize].load(Relaxed) as usize];
    }
    Ok(lowest)
}

/// Returns the `included` positions whose rows may have a copy, in ascending order. Most rows differ from all others
/// within any few columns, so only a few columns are read.
fn possible_copies(
    points: Points<'_>,
    subset: Subset<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Vec<u32>> {
    /// The number of columns that are hashed: two cache lines of `f32`. They come from the middle of a row, since
    /// rows that are images often begin and end with the same blank border.
    const COLUMNS: usize = 32;
    /// The size of the bit set of hashes. With this many bits per row, about one row in sixteen is a false positive.
    const BITS_PER_ROW: usize = 16;
    let (start, positions) =
        (points.dim() / 2 / COLUMNS * COLUMNS, (0..subset.len() as u32).filter(|&position| included(position)));
    // Rows that are not in memory are read whole anyway, so hashing only a few columns would save nothing.
    if !points.rows.is_in_memory() {
        return Ok(collect(positions)?);
    }
    let hashes = hash_all(points, subset, start..points.dim().min(start + COLUMNS), monitor)?;
    // These are two interleaved bit sets, indexed by hash: the hashes seen at least once, and those seen at least
    // twice.
    let mut words = Buffer::<[u64; 2]>::zeroed((BITS_PER_ROW * subset.len()).div_ceil(64).next_power_of_two())?;
    let (words, hash) = (words.as_mut()?, |position: u32| hashes[position as usize] as usize);
    let last_word = words.len() - 1;
    for hash in positions.clone().map(hash) {
        let ([seen, seen_again], bit) = (&mut words[(hash / 64) & last_word], 1 << (hash % 64));
        (*seen, *seen_again) = (*seen | bit, *seen_again | *seen & bit);
    }
    Ok(collect(
        positions.filter(|&position| words[(hash(position) / 64) & last_word][1] >> (hash(position) % 64) & 1 == 1),
    )?)
}

/// Returns a hash of these `columns` for each point of the `subset`. Zero and minus zero hash alike. Unless `columns`
/// covers the whole row, the rows must be in memory and `columns` must start at a multiple of 32.
fn hash_all(
    points: Points<'_>,
    subset: Subset<'_>,
    columns: Range<usize>,
    monitor: &Monitor<'_>,
) -> Result<Buffer<u64>> {
    let keys = |half: u64| Vec::from_iter(columns.clone().map(|at| random::mix(half, at as u64) as u32 | half as u32));
    let (left_keys, right_keys) = (keys(0), keys(1));
    let hash = |values: &[f32]| {
        let sums = dispatch!(points.isa, |_| {
            let terms = values.iter().zip(&left_keys).zip(&right_keys);
            terms.fold((0u32, 0u32), |(low, high), ((value, left), right)| {
                // Round numbers differ only in their top bits, which a multiplication alone would not spread downwards.
                let bits = (value + 0.0).to_bits();
                let product = (bits ^ bits >> 15 ^ left).wrapping_mul(*right);
                (low.wrapping_add(product), high.wrapping_add(product ^ product >> 13))
            })
        });
        random::mix(sums.0.into(), sums.1.into())
    };
    let mut hashes = Buffer::zeroed(subset.len())?;
    hashes.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, hashes)| {
        let rows = Vec::from_iter(((task * TASK) as u32..).take(hashes.len()).map(|position| subset.row(position)));
        let mut values = vec![0.0; columns.len()];
        if columns.len() == points.dim() {
            points.for_each(&rows, &mut values, |at, point| hashes[at] = hash(point));
            return monitor.check();
        }
        for (at, &row) in rows.iter().enumerate() {
            points.prefetch_columns(*rows.get(at + AHEAD).unwrap_or(&row), columns.clone());
            points.get_columns(row, columns.start, &mut values);
            hashes[at] = hash(&values);
        }
        monitor.check()
    })?;
    monitor.count_bytes(subset.len(), points.rows.row_size() * columns.len() / points.dim());
    Ok(hashes)
}
