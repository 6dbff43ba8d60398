//! Finding equal rows, so that they can share one vertex.
//!
//! Left apart, copies fill each other's lists and a search's beam, and cut the graph.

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
/// Rows between a prefetch and its use.
const AHEAD: usize = 16;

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

    /// Its rows that are zero under cosine or inner product, and so get no vertex, in order of `key`.
    pub fn zero_rows(self, space: Space<'_>, key: impl Fn(u32) -> u64) -> Result<Vec<u32>> {
        let mut zeros = collect(self.rows().take(space.scales.len()).filter(|&row| space.is_zero(row)))?;
        zeros.sort_unstable_by_key(|&row| key(row));
        Ok(zeros)
    }

    fn rows(self) -> impl Iterator<Item = u32> {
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
            chain.windows(2).for_each(|pair| links[subset.row(pair[0]) as usize] = subset.row(pair[1]));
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
    let suspects = suspects(points, subset, included, monitor)?;
    let (rows, len) = (collect(suspects.iter().map(|&place| subset.row(place)))?, suspects.len());
    let hashes = hash_all(points, Subset::Listed(&rows), 0..points.dim(), monitor)?;
    // Open addressing, at most half full. A slot holds the first suspect of its group, inverted so that zero is empty.
    let mut table = Buffer::<u32>::zeroed((2 * len).next_power_of_two())?;
    let table = table.as_atomic()?;
    let home = |suspect: usize| hashes[suspect.min(len - 1)] as usize & (table.len() - 1);
    let mut slots = Buffer::<u32>::zeroed(len)?;
    slots.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, slots)| {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for (suspect, found) in (task * TASK..).zip(slots) {
            prefetch_line(&table[home(suspect + AHEAD)]);
            let mut slot = home(suspect);
            while let Err(inverted) = table[slot].compare_exchange(0, !suspect as u32, Relaxed, Relaxed) {
                let other = !inverted as usize;
                if hashes[other] == hashes[suspect]
                    && points.get(rows[suspect], &mut ours) == points.get(rows[other], &mut theirs)
                {
                    table[slot].fetch_max(!suspect as u32, Relaxed);
                    break;
                }
                slot = (slot + 1) & (table.len() - 1);
            }
            *found = slot as u32;
        }
        monitor.check()
    })?;
    let mut lowest = Buffer::from_fn(subset.len(), |place| if included(place as u32) { place as u32 } else { NONE })?;
    let places = lowest.as_mut()?;
    for (&place, &slot) in suspects.iter().zip(&*slots) {
        places[place as usize] = suspects[!table[slot as usize].load(Relaxed) as usize];
    }
    Ok(lowest)
}

/// The included places whose rows may have a copy, in order. Most rows differ in any few columns, so only those are read.
fn suspects(
    points: Points<'_>,
    subset: Subset<'_>,
    included: &(impl Fn(u32) -> bool + Sync),
    monitor: &Monitor<'_>,
) -> Result<Vec<u32>> {
    /// Columns that are compared first: two cache lines of `f32`, from the middle, since pictures have blank borders.
    const COLUMNS: usize = 32;
    /// With this many bits for each row, one row in sixteen is suspected in vain.
    const BITS_PER_ROW: usize = 16;
    let (start, places) =
        (points.dim() / 2 / COLUMNS * COLUMNS, (0..subset.len() as u32).filter(|&place| included(place)));
    // A source reads a row whole anyway.
    if !points.rows.is_in_memory() {
        return Ok(collect(places)?);
    }
    let hashes = hash_all(points, subset, start..points.dim().min(start + COLUMNS), monitor)?;
    // For each 64 hashes: a word of those that have been seen, and one of those that have been seen again.
    let mut words = Buffer::<[u64; 2]>::zeroed((BITS_PER_ROW * subset.len()).div_ceil(64).next_power_of_two())?;
    let (words, hash) = (words.as_mut()?, |place: u32| hashes[place as usize] as usize);
    let last_word = words.len() - 1;
    for hash in places.clone().map(hash) {
        let ([seen, seen_again], bit) = (&mut words[(hash / 64) & last_word], 1 << (hash % 64));
        (*seen, *seen_again) = (*seen | bit, *seen_again | *seen & bit);
    }
    Ok(collect(places.filter(|&place| words[(hash(place) / 64) & last_word][1] >> (hash(place) % 64) & 1 == 1))?)
}

/// A hash of these `columns` of each point, in which zero and minus zero agree. Unless they are all, the rows are in
/// memory and the columns start at a multiple of 32.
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
                // Round numbers differ only in their top bits, which a product alone would not spread.
                let bits = (value + 0.0).to_bits();
                let product = (bits ^ bits >> 15 ^ left).wrapping_mul(*right);
                (low.wrapping_add(product), high.wrapping_add(product ^ product >> 13))
            })
        });
        random::mix(sums.0.into(), sums.1.into())
    };
    let mut hashes = Buffer::zeroed(subset.len())?;
    hashes.as_mut()?.par_chunks_mut(TASK).enumerate().try_for_each(|(task, hashes)| {
        let rows = Vec::from_iter(((task * TASK) as u32..).take(hashes.len()).map(|place| subset.row(place)));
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
