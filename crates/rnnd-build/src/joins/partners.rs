//! The true answers for a sample of rows, against which `Builder::pairs` and `Builder::duplicates` measure their
//! recall. Both are *joins*, which look for rows that are within a given radius of each other.
//!
//! A row's *partners* are the rows within the radius of it, and are found here by brute force. The joins then ask how
//! many of those pairs their [*leaves*](super::leaves), which are small overlapping groups of near rows, would find.

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_graph::Neighbor;
use rnnd_graph::internal::{Goal, ListScan};
use rnnd_support::{ExactFloats, collect, random, reserve};

use super::exact::{BLOCK, in_waves};
use super::leaves::Leaves;
use super::{Job, MeasuredRecall, WantedPairs, sample};
use crate::scratch_pool::ScratchPool;

/// The most partners that are listed for a sampled row.
const LISTED: usize = 16;
/// The first, cheap scan for partners covers one row in this many.
const FIRST_LOOK: usize = 64;
/// If too few sampled rows have partners to show the recall, *stand-ins* are used too: pairs of a sampled row and its
/// nearest neighbour, at up to this many times the radius. They are a little harder to find than true pairs.
const STAND_IN_REACH: f32 = 1.25;
/// Stand-ins are added until one sampled row in this many has a partner or a stand-in, or until none are left.
const PARTNERED_SHARE: usize = 4;

/// A sampled row that has partners.
pub(super) struct SampledRow {
    pub row: u32,
    /// The row's partners, or only [`LISTED`] of them if it has more.
    pub listed: Vec<u32>,
    /// The number of the row's partners. It is capped at [`LISTED`] until [`Partners::count_all`] has run.
    pub count: u64,
}

impl SampledRow {
    /// Whether the row has at least [`LISTED`] partners, so that the list may lack some.
    pub fn is_crowded(&self) -> bool {
        self.listed.len() == LISTED
    }
}

/// A sample of rows with their true partners.
pub(super) struct Partners {
    pub partnered: Vec<SampledRow>,
    /// Sampled rows without a partner, each with its nearest neighbour, which is not far beyond the radius.
    stand_ins: Vec<[u32; 2]>,
}

/// Returns the two sets of a join with the smaller first. That is the set to sample, since its rows have more pairs
/// each.
pub(super) fn smaller_first<'a>(one: &'a [u32], another: &'a [u32]) -> (&'a [u32], &'a [u32]) {
    if one.len() <= another.len() { (one, another) } else { (another, one) }
}

impl Partners {
    /// Samples `size` of the rows `queries`, and finds their partners among the rows `searched`.
    pub fn find(
        job: Job<'_>,
        wanted: WantedPairs<'_>,
        (queries, searched): (&[u32], &[u32]),
        size: usize,
    ) -> Result<Self> {
        let sampled = collect(random::sample(job.seed, queries.len(), size).map(|at| queries[at]))?;
        let (mut partnered, mut near_misses) = (Vec::new(), Vec::new());
        reserve(&mut partnered, sampled.len())?;
        reserve(&mut near_misses, sampled.len())?;
        // A scan rules out most rows cheaply on quantised values, but within a tight cluster it must measure nearly all
        // of them exactly. So a first scan covers only some rows, and a sampled row that has `LISTED` partners among
        // those is left out of the scan of all rows.
        let some = collect(searched.iter().copied().step_by(FIRST_LOOK))?;
        let mut lists = job.nearest(&sampled, &some, LISTED + 1, &[])?;
        let is_in_doubt = |list: &[Neighbor]| list.get(LISTED).is_none_or(|last| last.distance > wanted.radius);
        let in_doubt = collect(sampled.iter().zip(&lists).filter(|(_, list)| is_in_doubt(list)).map(|(&row, _)| row))?;
        let whole_lists = job.nearest(&in_doubt, searched, LISTED + 1, &[])?;
        lists.iter_mut().filter(|list| is_in_doubt(list)).zip(whole_lists).for_each(|(list, whole)| *list = whole);
        for (&row, nearest) in sampled.iter().zip(lists) {
            let mut others = nearest.iter().filter(|other| wanted.includes(row, other.row)).take(LISTED);
            let within =
                collect(others.clone().filter(|other| other.distance <= wanted.radius).map(|other| other.row))?;
            if !within.is_empty() {
                partnered.push(SampledRow { row, count: within.len() as u64, listed: within });
            } else if let Some(first) = others.next().filter(|first| first.distance <= STAND_IN_REACH * wanted.radius) {
                near_misses.push((first.distance, [row, first.row]));
            }
        }
        near_misses.sort_by(|a, b| a.0.total_cmp(&b.0));
        near_misses.truncate((size / PARTNERED_SHARE).saturating_sub(partnered.len()));
        Ok(Self { partnered, stand_ins: collect(near_misses.into_iter().map(|(_, pair)| pair))? })
    }

    /// Removes the [crowded](SampledRow::is_crowded) rows from the sample, and returns them.
    pub fn take_crowded(&mut self) -> Vec<SampledRow> {
        self.partnered.extract_if(.., |one| one.is_crowded()).collect()
    }

    /// For each [crowded](SampledRow::is_crowded) row, counts all its partners among the rows `searched`. The row's
    /// list is replaced by a random choice of them, since the nearest partners are the easiest to find and would
    /// overstate the recall.
    pub fn count_all(&mut self, job: Job<'_>, wanted: WantedPairs<'_>, searched: &[u32]) -> Result<()> {
        let scratch_pool = ScratchPool::<ListScan>::default();
        let keep_some = |row: u32, partners: &mut Vec<u32>| {
            if partners.len() > LISTED {
                partners.select_nth_unstable_by_key(LISTED, |&other| random::mix(row.into(), other.into()));
                partners.truncate(LISTED);
            }
        };
        for crowded in collect(self.partnered.iter_mut().filter(|one| one.is_crowded()))?.chunks_mut(BLOCK) {
            let queries = collect(crowded.iter().map(|one| one.row))?;
            crowded.iter_mut().for_each(|one| (one.count, one.listed) = (0, Vec::new()));
            let find = |searched: &&[u32]| {
                scratch_pool.lend(|scan| {
                    job.scan(scan, &queries, searched, Goal::Within(wanted.radius), &[])?;
                    let counted = queries.iter().zip(scan.answers()).map(|(&row, found)| {
                        let mut partners = collect(found.map(|other| other.row).filter(|&other| other != row))?;
                        let count = partners.len() as u64;
                        keep_some(row, &mut partners);
                        Ok((count, partners))
                    });
                    counted.collect::<Result<Vec<_>>>()
                })
            };
            in_waves(searched.chunks(BLOCK), 2, find, |_, counted| {
                for (one, (count, partners)) in crowded.iter_mut().zip(counted) {
                    one.count += count;
                    one.listed.extend(partners);
                    keep_some(one.row, &mut one.listed);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Returns the recall that a join of these `leaves` would have on the sample, or `None` unless the sample shows
    /// that it reaches the `target`.
    ///
    /// The target must hold for the mean over pairs and for the mean over rows, so that one large cluster with many
    /// pairs cannot hide misses among the other rows.
    pub fn recall_in(&self, leaves: &Leaves<'_>, target: f64) -> Result<Option<MeasuredRecall>> {
        // Whether two rows share a leaf is far cheaper to tell than whether that leaf's quantised distances put
        // them near enough to be measured, so the cheap test goes first.
        if self.recall_by(leaves, target, Leaves::share_a_leaf)?.is_none() {
            return Ok(None);
        }
        self.recall_by(leaves, target, Leaves::proposes)
    }

    /// Like [`Self::recall_in`], where `finds` says whether the join would find a given pair of rows.
    fn recall_by<'a>(
        &self,
        leaves: &Leaves<'a>,
        target: f64,
        finds: fn(&Leaves<'a>, u32, u32) -> bool,
    ) -> Result<Option<MeasuredRecall>> {
        let share_found = |one: &SampledRow| {
            let _floats = ExactFloats::enter();
            one.listed.iter().filter(|&&other| finds(leaves, one.row, other)).count() as f64 / one.listed.len() as f64
        };
        let by_pair: Vec<_> = self.partnered.par_iter().map(|one| (one.count as f64, share_found(one))).collect();
        let stand_ins =
            self.stand_ins.iter().map(|&[row, other]| (1.0, f64::from(u8::from(leaves.share_a_leaf(row, other)))));
        let by_row = by_pair.iter().map(|&(_, share)| (1.0, share)).chain(stand_ins);
        let found = by_pair.iter().map(|(count, share)| count * share).sum();
        let recall = MeasuredRecall::of(found, self.partnered.iter().map(|one| one.count).sum());
        Ok((sample::shows_recall(target, by_pair.iter().copied()) && sample::shows_recall(target, by_row))
            .then_some(recall))
    }
}
