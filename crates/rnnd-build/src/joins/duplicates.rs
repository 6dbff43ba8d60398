//! The join behind [`Builder::duplicates`](crate::Builder::duplicates), which decides for each row whether it is kept,
//! or which row within a given radius stands for it.
//!
//! The caller gives its *own* rows, and may give a priority for each, and an *other* set of rows that the own rows must
//! not duplicate. Rows are taken in order of *rank*: first the other set, and then the own rows by falling priority. A
//! row of the other set, or an own row that no earlier row has claimed, is kept. It *claims* all unclaimed own rows
//! within the radius, which are dropped. So every dropped row is near the row that stands for it, and a chain of small
//! steps does not become one group.
//!
//! The approximate join works on *vertices*, each of which is a row and its exact copies. It compares them only within
//! [*leaves*](super::leaves), which are small overlapping groups of near vertices. A vertex's *partners* are the
//! vertices within the radius of it, and a few partners of later rank are listed for each vertex. A *crowded* vertex,
//! which has more than its list holds, looks for its partners only if it turns out to be kept. The pairs within a
//! *clump*, a large group of near-copies, are thus never all listed, and the cost does not grow with their number.
//! More leaves are added until a sample of rows, whose partners are found by brute force, shows the requested recall.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_distance::{ErrorKind, Result};
use rnnd_graph::internal::{Goal, ListScan, NONE, chain};
use rnnd_support::{Buffer, ExactFloats, collect, filled, reserve};

use super::exact::{BLOCK, in_waves};
use super::leaves::{BlockScratch, Leaves, may_beat_brute_force};
use super::partners::{Partners, SampledRow, smaller_first};
use super::{Job, MeasuredRecall, WantedPairs, sample};
use crate::Phase;
use crate::copies::{Copies, Subset};
use crate::scratch_pool::ScratchPool;

/// The most partners of later rank that are listed for a vertex. With their count, they fill a cache line.
const LISTED: usize = 15;

/// What became of one row in a search for duplicates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The row is kept.
    Kept,
    /// The row is dropped. The kept row at this position is within the radius of it, and stands for it.
    DuplicateOf(u32),
    /// The row is dropped, since the row at this position in the other set is within the radius of it.
    NearOther(u32),
}

/// Which rows are kept, and what stands for each of the rest. See [`Builder::duplicates`](crate::Builder::duplicates).
#[derive(Clone, Debug, PartialEq)]
pub struct Duplicates {
    /// For each own row, the row that claimed it, or the row itself if it is kept. Row `i` of the other set has the
    /// number `claimed_by.len() + i`.
    claimed_by: Vec<u32>,
    recall: MeasuredRecall,
}

impl Duplicates {
    /// Returns the verdict on each row, in order of position.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Verdict> + Clone {
        let rows = self.claimed_by.len() as u32;
        (0..rows).zip(&self.claimed_by).map(move |(row, &by)| match by {
            _ if by == row => Verdict::Kept,
            _ if by < rows => Verdict::DuplicateOf(by),
            _ => Verdict::NearOther(by - rows),
        })
    }

    /// Returns the recall that was measured on a sample: the share of the sampled duplicates that was dropped. A
    /// duplicate is a row within the radius of a kept row that goes before it by priority.
    ///
    /// If an `other` set was given, the share is also measured for the rows within the radius of that set, and the
    /// lower of the two shares is returned.
    pub fn measured_recall(&self) -> MeasuredRecall {
        self.recall
    }
}

/// Finds the duplicates among the first `own` rows. The remaining rows are the other set, whose rows rank first and are
/// all kept. `priority` is empty, or has a number for each of the `own` rows.
pub(crate) fn duplicates(job: Job<'_>, radius: f32, own: usize, priority: &[f64]) -> Result<Duplicates> {
    job.check_memory(0)?;
    let all = job.space.rows.len();
    let (rows, mut ranks) = (in_order_of_rank(own, all, priority)?, filled(all, 0)?);
    (0..).zip(&rows).for_each(|(rank, &row)| ranks[row as usize] = rank);
    let wanted =
        WantedPairs { radius, rows: &rows, ranks: &ranks, earlier_end: all as u32, later_start: (all - own) as u32 };
    let (mut claimed_by, recall) = match by_leaves(job, wanted)? {
        Some(found) => found,
        None => (by_brute_force(job, wanted)?, MeasuredRecall::EXACT),
    };
    claimed_by.truncate(own);
    Ok(Duplicates { claimed_by, recall })
}

/// Lists `all` rows in order of rank: the other set, and then the `own` rows by falling priority, with ties in order of
/// position.
fn in_order_of_rank(own: usize, all: usize, priority: &[f64]) -> Result<Vec<u32>> {
    if !priority.is_empty() && priority.len() != own {
        return Err(ErrorKind::Mismatch.invalid(format!("there are {} priorities for {own} rows", priority.len())));
    }
    if let Some(row) = priority.iter().position(|priority| priority.is_nan()) {
        return Err(ErrorKind::OutOfRange.invalid(format!("the priority of row {row} is NaN")));
    }
    let mut rows = collect((own as u32..all as u32).chain(0..own as u32))?;
    if !priority.is_empty() {
        // Adding zero turns minus zero into zero, which `total_cmp` would otherwise tell apart.
        let of = |row: u32| priority[row as usize] + 0.0;
        rows[all - own..].par_sort_unstable_by(|&a, &b| of(b).total_cmp(&of(a)).then(a.cmp(&b)));
    }
    Ok(rows)
}

/// Returns, for each row, the row that claims it, or the row itself if it is kept.
///
/// It takes a block of rows at a time in order of rank, and decides which rows of the block are kept. Those then claim
/// their partners among all later rows that are still `open`, or unclaimed.
fn by_brute_force(job: Job<'_>, wanted: WantedPairs<'_>) -> Result<Vec<u32>> {
    job.monitor.enter(Phase::Join)?;
    let (others, own) = wanted.rows.split_at(wanted.later_start as usize);
    let (mut claimed_by, mut open) = (collect(0..wanted.rows.len() as u32)?, collect(own.iter().copied())?);
    let (mut others, scratch_pool, goal) =
        (others.chunks(BLOCK), ScratchPool::<ListScan>::default(), Goal::Within(wanted.radius));
    let rank = |row: u32| wanted.ranks[row as usize];
    // This pairs each of the `later` rows with the earliest of the `kept` rows that is within the radius of it, if any
    // is.
    let claims = |later: &[u32], kept: &[u32]| {
        scratch_pool.lend(|scan| {
            job.scan(scan, later, kept, goal, &[])?;
            let earliest = scan.answers().map(|found| found.map(|kept| kept.row).min_by_key(|&kept| rank(kept)));
            Ok(collect(later.iter().zip(earliest).filter_map(|(&row, by)| Some((row, by?))))?)
        })
    };
    while !open.is_empty() {
        let mut kept = collect(others.next().unwrap_or_default().iter().copied())?;
        if kept.is_empty() {
            kept.extend(open.drain(..BLOCK.min(open.len())));
            scratch_pool.lend(|scan| {
                job.scan(scan, &kept, &kept, goal, &[])?;
                for (&row, found) in kept.iter().zip(scan.answers()) {
                    let is_earlier_and_kept = |&by: &u32| rank(by) < rank(row) && claimed_by[by as usize] == by;
                    let by = found.map(|other| other.row).filter(is_earlier_and_kept).min_by_key(|&by| rank(by));
                    claimed_by[row as usize] = by.unwrap_or(row);
                }
                job.monitor.check()
            })?;
            kept.retain(|&row| claimed_by[row as usize] == row);
        }
        let size = open.len().div_ceil(rayon::current_num_threads()).clamp(1, BLOCK);
        in_waves(
            open.chunks(size),
            8,
            |later| claims(later, &kept),
            |_, claims| {
                claims.into_iter().for_each(|(row, by)| claimed_by[row as usize] = by);
                Ok(())
            },
        )?;
        open.retain(|&row| claimed_by[row as usize] == row);
        let left = open.len() as f64 * (open.len() as f64 / 2.0 + (others.len() * BLOCK) as f64);
        job.monitor.advance(Phase::Join, 1.0 - left / wanted.count());
    }
    Ok(claimed_by)
}

/// Runs the approximate join. Returns the row that claims each row, which is the row itself if it is kept, and the
/// recall that the sample shows. Returns `None` if leaves cannot reach the recall at less cost than brute force.
fn by_leaves(job: Job<'_>, wanted: WantedPairs<'_>) -> Result<Option<(Vec<u32>, MeasuredRecall)>> {
    let (Job { space, monitor, .. }, size) = (job, sample::size_for(job.recall));
    if !may_beat_brute_force(job, wanted, size as f64 * wanted.rows.len() as f64) {
        return Ok(None);
    }
    let rank = |row: u32| u64::from(wanted.ranks[row as usize]);
    let copies =
        Copies::find(space.points(), Subset::All(wanted.rows.len()), |row| !space.is_zero(row), rank, monitor)?;
    let is_own = |row: u32| rank(row) >= wanted.later_start.into();
    let [own_firsts, other_firsts] =
        [true, false].map(|own| collect(copies.firsts.iter().copied().filter(|&row| is_own(row) == own)));
    let (own_firsts, other_firsts) = (own_firsts?, other_firsts?);
    // Equal rows share the vertex of the first of them, so the row that claims that first row claims them all.
    let for_all_rows = |claim: &dyn Fn(u32) -> u32| {
        let mut claimed_by = collect(0..wanted.rows.len() as u32)?;
        for &first in &*copies.firsts {
            chain(&copies.next, first).for_each(|row| claimed_by[row as usize] = claim(first));
        }
        Ok::<_, rnnd_distance::Error>(claimed_by)
    };
    if own_firsts.is_empty() {
        return Ok(Some((for_all_rows(&|first| first)?, MeasuredRecall::EXACT)));
    }

    let mut leaves = Leaves::new(job, wanted, &copies.firsts, false, size_of::<[u32; 1 + LISTED]>())?;
    // A *leak* is an own row that is near the other set. Leaks have a sample of their own, so that many easy duplicates
    // within the own rows cannot hide a few missed leaks.
    let mut within = Partners::find(job, wanted, (&own_firsts, &own_firsts), size)?;
    let mut between = Partners::find(job, wanted, smaller_first(&own_firsts, &other_firsts), size)?;
    // A sampled row in a large clump shares no leaf with most of its partners. It need not, since `Claims::claim_crowd`
    // follows a clump from leaf to leaf. Such rows are therefore left out of the test of whether the leaves are enough,
    // and only their final verdicts are checked.
    let [crowded_within, crowded_between] = [&mut within, &mut between].map(Partners::take_crowded);
    let (mut lists, mut joined) = (Buffer::<u32>::zeroed(leaves.vertices() * (1 + LISTED))?, 0);
    while leaves.add_round()? {
        if within.recall_in(&leaves, job.recall)?.is_none() || between.recall_in(&leaves, job.recall)?.is_none() {
            continue;
        }
        list_partners(job, &leaves, std::mem::replace(&mut joined, leaves.len()), &mut lists)?;
        let claims = Claims::settle(job, wanted, &leaves, lists.as_chunks().0)?;
        let claimed_by =
            for_all_rows(&|first| leaves.vertex(first).map_or(first, |vertex| leaves.row(claims[vertex as usize])))?;

        let of_own =
            share_dropped(job, wanted, within.partnered.iter().chain(&crowded_within), &own_firsts, &claimed_by)?;
        let of_leaks = share_of_leaks_dropped(wanted, between.partnered.iter().chain(&crowded_between), &claimed_by);
        let recall = if of_leaks.recall < of_own.recall || of_own.checked == 0 { of_leaks } else { of_own };
        if recall.recall >= job.recall {
            return Ok(Some((claimed_by, recall)));
        }
    }
    Ok(None)
}

/// Returns the recall among the own rows: `dropped / (dropped + missed)` over the `sampled` rows. A sampled row is
/// missed if it was kept, although a kept row of earlier rank among `rows` is within the radius of it.
fn share_dropped<'a>(
    job: Job<'_>,
    wanted: WantedPairs<'_>,
    sampled: impl Iterator<Item = &'a SampledRow> + Clone,
    rows: &[u32],
    claimed_by: &[u32],
) -> Result<MeasuredRecall> {
    let is_kept = |row: u32| claimed_by[row as usize] == row;
    let goes_before = |by: u32, row: u32| wanted.ranks[by as usize] < wanted.ranks[row as usize] && is_kept(by);
    let (dropped, kept) =
        (sampled.clone().filter(|one| !is_kept(one.row)).count(), sampled.filter(|one| is_kept(one.row)));
    let is_missed = |one: &&SampledRow| !one.is_crowded() && one.listed.iter().any(|&by| goes_before(by, one.row));
    let mut missed = kept.clone().filter(is_missed).count();
    // A sampled row is crowded if the sample may not list all its partners, so it is compared with all kept rows.
    let crowded = collect(kept.filter(|one| one.is_crowded()).map(|one| one.row))?;
    let all_kept = collect(rows.iter().copied().filter(|&row| is_kept(row)))?;
    for (&row, nearest) in crowded.iter().zip(job.nearest(&crowded, &all_kept, LISTED, &[])?) {
        missed += usize::from(nearest.iter().any(|by| by.distance <= wanted.radius && goes_before(by.row, row)));
    }
    Ok(MeasuredRecall::of(dropped as f64, (dropped + missed) as u64))
}

/// Returns the recall of leaks. The `sampled` pairs show some own rows to be within the radius of the other set, and
/// the recall is the share of those that a row of the other set has claimed.
fn share_of_leaks_dropped<'a>(
    wanted: WantedPairs<'_>,
    sampled: impl Iterator<Item = &'a SampledRow> + Clone,
    claimed_by: &[u32],
) -> MeasuredRecall {
    let is_own = |row: u32| wanted.ranks[row as usize] >= wanted.later_start;
    let leaks = sampled.flat_map(|one| one.listed.iter().chain([&one.row])).filter(|&&row| is_own(row));
    let caught = leaks.clone().filter(|&&row| !is_own(claimed_by[row as usize])).count();
    MeasuredRecall::of(caught as f64, leaks.count() as u64)
}

/// Finds the pairs within each leaf from `first_leaf` on, and adds each vertex's partners of later rank to its list in
/// `lists`. A list is a count followed by [`LISTED`] slots. A count over [`LISTED`] marks the vertex as crowded.
fn list_partners(job: Job<'_>, leaves: &Leaves<'_>, first_leaf: usize, lists: &mut Buffer<u32>) -> Result<()> {
    job.monitor.enter(Phase::Join)?;
    let (lists, blocks) = (lists.as_atomic()?.as_chunks::<{ 1 + LISTED }>().0, collect(leaves.blocks(first_leaf))?);
    let (scratch_pool, done) = (ScratchPool::<BlockScratch>::default(), AtomicUsize::new(0));
    // The order within a list depends on the threads' timing, but the result does not. Timing affects neither whether a
    // list overflows, nor which partners it holds if it does not overflow.
    let is_uncrowded = |vertex: u32| lists[vertex as usize][0].load(Relaxed) as usize <= LISTED;
    let add = |vertex: u32, partner: u32, _| {
        let [count, slots @ ..] = &lists[vertex as usize];
        slots.get(count.fetch_add(1, Relaxed) as usize).iter().for_each(|slot| slot.store(partner, Relaxed));
        Ok(())
    };
    blocks.par_iter().try_for_each(|block| {
        job.monitor.advance(Phase::Join, done.fetch_add(1, Relaxed) as f64 / blocks.len() as f64);
        scratch_pool.lend(|work| leaves.join_block(block, work, is_uncrowded, add))
    })
}

/// The state of the pass that goes through the vertices in order of rank, and lets each kept one claim its partners.
struct Claims<'a> {
    leaves: &'a Leaves<'a>,
    /// For each vertex, the kept vertex that has claimed it, or [`NONE`].
    claimed_by: Vec<u32>,
    /// For each vertex, the last crowded vertex that has examined it, so that none examines it twice.
    vertex_seen_by: Vec<u32>,
    /// For each leaf, the last crowded vertex that has examined it.
    leaf_seen_by: Vec<u32>,
    work: BlockScratch,
}

impl<'a> Claims<'a> {
    /// Returns, for each vertex, the vertex that claims it, or the vertex itself if it is kept. `lists` come from
    /// [`list_partners`].
    fn settle(
        job: Job<'_>,
        wanted: WantedPairs<'_>,
        leaves: &'a Leaves<'a>,
        lists: &[[u32; 1 + LISTED]],
    ) -> Result<Vec<u32>> {
        let (claimed_by, vertex_seen_by) = (filled(lists.len(), NONE)?, filled(lists.len(), NONE)?);
        let (leaf_seen_by, work, _floats) =
            (filled(leaves.len(), NONE)?, BlockScratch::default(), ExactFloats::enter());
        let mut claims = Self { leaves, claimed_by, vertex_seen_by, leaf_seen_by, work };
        let others = wanted.rows[..wanted.later_start as usize].iter().filter_map(|&row| leaves.vertex(row));
        others.for_each(|vertex| claims.claimed_by[vertex as usize] = vertex);
        for vertex in wanted.rows.iter().filter_map(|&row| leaves.vertex(row)) {
            let [count, listed @ ..] = &lists[vertex as usize];
            if claims.claim(vertex, vertex) != vertex {
                continue;
            }
            match listed.get(..*count as usize) {
                Some(partners) => partners.iter().for_each(|&partner| _ = claims.claim(partner, vertex)),
                None => claims.claim_crowd(vertex).and_then(|()| job.monitor.check())?,
            }
        }
        Ok(claims.claimed_by)
    }

    /// Lets the vertex `by` claim `vertex` unless that is claimed already. Returns the vertex that holds the claim
    /// afterwards.
    fn claim(&mut self, vertex: u32, by: u32) -> u32 {
        let slot = &mut self.claimed_by[vertex as usize];
        if *slot == NONE {
            *slot = by;
        }
        *slot
    }

    /// Lets the kept, crowded vertex `keeper` claim its partners in the leaves that hold it. If it claims over half of
    /// the vertices that it examines in a leaf, those are part of a larger clump, so it goes on to the leaves that hold
    /// them too.
    fn claim_crowd(&mut self, keeper: u32) -> Result<()> {
        let Self { leaves, claimed_by, vertex_seen_by, leaf_seen_by, work } = self;
        let (mut waiting, mut candidates, mut claimed) = (vec![keeper], Vec::new(), Vec::new());
        let is_new = |seen_by: &mut [u32], at: u32| std::mem::replace(&mut seen_by[at as usize], keeper) != keeper;
        while let Some(vertex) = waiting.pop() {
            for leaf in leaves.holding(vertex).filter(|&leaf| is_new(leaf_seen_by, leaf)) {
                let unclaimed = leaves.members(leaf).iter().filter(|&&other| claimed_by[other as usize] == NONE);
                candidates.clear();
                candidates.extend(unclaimed.filter(|&&other| is_new(vertex_seen_by, other)));
                claimed.clear();
                leaves.find_among(keeper, &candidates, work, |partner, _| claimed.push(partner));
                claimed.iter().for_each(|&partner| claimed_by[partner as usize] = keeper);
                if 2 * claimed.len() > candidates.len() {
                    reserve(&mut waiting, claimed.len())?;
                    waiting.extend(&claimed);
                }
            }
        }
        Ok(())
    }
}
