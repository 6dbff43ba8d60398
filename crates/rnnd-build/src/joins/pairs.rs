//! The join that finds the pairs of rows within a radius, and streams them to the caller of
//! [`Builder::pairs`](crate::Builder::pairs).
//!
//! It compares rows only within [*leaves*](super::leaves), which are small overlapping groups of near rows, if a sample
//! shows that those reach the requested recall at less cost than brute force. Otherwise it compares all pairs.

use std::ops::ControlFlow;

use rnnd_distance::{Error, Result};
use rnnd_graph::internal::{Goal, ListScan};
use rnnd_support::{collect, reserve};

use super::exact::{BLOCK, in_waves, pairs_in};
use super::leaves::{Block, BlockScratch, Leaves, may_beat_brute_force};
use super::partners::{Partners, smaller_first};
use super::{Job, MeasuredRecall, WantedPairs, blocks, sample};
use crate::Phase;
use crate::scratch_pool::ScratchPool;

/// Two rows that are within a radius of each other. See [`Builder::pairs`](crate::Builder::pairs).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pair {
    /// The position of one row, from 0. Within one set of rows, it is the lower of the two positions. In a join between
    /// two sets, it is a position in the first set.
    pub left: u32,
    /// The position of the other row. In a join between two sets, it is a position in the second set.
    pub right: u32,
    /// The exact distance between the two rows, which under L2 is the squared distance.
    pub distance: f32,
}

/// Streams the pairs within the `radius` to `receive`. If `first_set` is `Some(n)`, it looks only at the pairs between
/// the first `n` rows and the rest. It fails if there are more than `most` pairs.
pub(crate) fn pairs(
    job: Job<'_>,
    radius: f32,
    first_set: Option<usize>,
    most: u64,
    receive: &mut (dyn FnMut(&[Pair]) -> ControlFlow<()> + Send),
) -> Result<MeasuredRecall> {
    job.check_memory(0)?;
    let all = collect(0..job.space.rows.len() as u32)?;
    let (earlier_end, later_start) = (first_set.unwrap_or(all.len()), first_set.unwrap_or(0));
    let wanted = WantedPairs {
        radius,
        rows: &all,
        ranks: &all,
        earlier_end: earlier_end as u32,
        later_start: later_start as u32,
    };
    let pair = |left: u32, right: u32, distance: f32| Pair { left, right: right - wanted.later_start, distance };
    let mut count = 0;
    let mut deliver = |pairs: Vec<Pair>, share_done: f64| {
        count += pairs.len() as u64;
        check_count(count, most)?;
        job.monitor.advance(Phase::Join, share_done);
        if pairs.is_empty() || receive(&pairs).is_continue() { Ok(()) } else { Err(Error::Cancelled) }
    };
    let mut done = 0.0;

    if let Some((leaves, recall)) = plan(job, wanted, most)? {
        job.monitor.enter(Phase::Join)?;
        let (scratch_pool, total) = (ScratchPool::<BlockScratch>::default(), leaves.blocks(0).count() as f64);
        let find = |block: &Block| {
            let mut pairs = Vec::new();
            let keep = |left, right, distance| {
                reserve(&mut pairs, 1).map(|()| pairs.push(pair(leaves.row(left), leaves.row(right), distance)))
            };
            scratch_pool.lend(|work| leaves.join_block(block, work, |_| true, keep)).map(|()| pairs)
        };
        in_waves(leaves.blocks(0), 8, find, |_, pairs| {
            done += 1.0;
            deliver(pairs, done / total)
        })?;
        return Ok(recall);
    }

    job.monitor.enter(Phase::Join)?;
    let scratch_pool = ScratchPool::<ListScan>::default();
    let find = |[earlier, later]: &[std::ops::Range<usize>; 2]| {
        scratch_pool.lend(|scan| {
            job.scan(scan, &all[earlier.clone()], &all[later.clone()], Goal::Within(radius), &[])?;
            let lists = all[earlier.clone()].iter().zip(scan.answers()).map(|(&left, found)| {
                found.filter(move |right| left < right.row).map(move |right| pair(left, right.row, right.distance))
            });
            Ok(collect(lists.flatten())?)
        })
    };
    in_waves(blocks(all.len(), earlier_end, later_start, BLOCK), 2, find, |block, pairs| {
        done += pairs_in(block);
        deliver(pairs, done / wanted.count())
    })?;
    Ok(MeasuredRecall::EXACT)
}

/// Fails as if memory for this many `pairs` had been refused, if they are more than `most`.
fn check_count(pairs: u64, most: u64) -> Result<()> {
    let bytes = usize::try_from(pairs).unwrap_or(usize::MAX).saturating_mul(size_of::<Pair>());
    if pairs <= most { Ok(()) } else { Err(rnnd_support::OutOfMemory { bytes }.into()) }
}

/// Cuts the rows into leaves afresh in each round, until a sample shows that all leaves together reach the job's
/// recall. Returns the leaves and the recall that the sample showed, or `None` if leaves cannot reach it at less cost
/// than brute force.
fn plan<'a>(job: Job<'a>, wanted: WantedPairs<'a>, most: u64) -> Result<Option<(Leaves<'a>, MeasuredRecall)>> {
    let (earlier, later) = (&wanted.rows[..wanted.earlier_end as usize], &wanted.rows[wanted.later_start as usize..]);
    let (queries, searched) = smaller_first(earlier, later);
    let size = sample::size_for(job.recall);
    let rows = collect(wanted.rows.iter().copied().filter(|&row| !job.space.is_zero(row)))?;
    if rows.is_empty() || !may_beat_brute_force(job, wanted, size as f64 * searched.len() as f64) {
        return Ok(None);
    }
    let mut leaves = Leaves::new(job, wanted, &rows, true, 0)?;
    let mut partners = Partners::find(job, wanted, (queries, searched), size)?;
    partners.count_all(job, wanted, searched)?;
    // The sample's count of pairs is scaled up to all rows, and halved within one set, where each pair is counted from
    // both its ends. A few rows that are in very many pairs can put that estimate well off, so the join is refused here
    // only if the estimate is over twice the limit.
    let (sampled, ends) =
        (partners.partnered.iter().map(|one| one.count).sum::<u64>(), if queries == searched { 2 } else { 1 });
    check_count((sampled as f64 * queries.len() as f64 / (size * ends) as f64) as u64, most.saturating_mul(2))?;
    while leaves.add_round()? {
        if let Some(recall) = partners.recall_in(&leaves, job.recall)? {
            return Ok(Some((leaves, recall)));
        }
    }
    Ok(None)
}
