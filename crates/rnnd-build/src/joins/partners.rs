//! The true partners of a sample of rows in a join within a radius. A row's *partners* are those within the radius of it.

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_graph::Neighbor;
use rnnd_graph::internal::{Goal, ListScan};
use rnnd_support::{ExactFloats, collect, random, reserve};

use super::exact::{BLOCK, in_waves};
use super::leaves::Leaves;
use super::{Job, MeasuredRecall, Wanted, sample};
use crate::scratch_pool::ScratchPool;

/// The most partners that are listed for a sampled row.
const LISTED: usize = 16;
/// The first look for partners is among one row in this many.
const FIRST_LOOK: usize = 64;
/// If too few sampled rows have partners to show the recall, rows whose nearest neighbour lies within this many times the
/// radius stand in. Such pairs are a little harder to find than those within the radius.
const STAND_IN_REACH: f32 = 1.25;
/// Stand-ins are added until one sampled row in this many has a partner.
const PARTNERED_SHARE: usize = 4;

/// A sampled row that has partners.
pub(super) struct Partnered {
    pub row: u32,
    /// The row's partners, or only [`LISTED`] of them if it has more.
    pub listed: Vec<u32>,
    /// How many partners it has, which is known only to be at least [`LISTED`] until they are [counted](Partners::count_all).
    pub count: u64,
}

impl Partnered {
    /// Whether the row has at least [`LISTED`] partners, so that the list may lack some.
    pub fn is_crowded(&self) -> bool {
        self.listed.len() == LISTED
    }
}

pub(super) struct Partners {
    pub partnered: Vec<Partnered>,
    /// Sampled rows without a partner, each with its nearest neighbour, which is not far beyond the radius.
    stand_ins: Vec<[u32; 2]>,
}

/// The two sets of a join, with the one to sample first. The rows of the smaller set have more pairs each.
pub(super) fn smaller_first<'a>(one: &'a [u32], another: &'a [u32]) -> (&'a [u32], &'a [u32]) {
    if one.len() <= another.len() { (one, another) } else { (another, one) }
}

impl Partners {
    /// Finds the partners of `size` of the rows `asking`, among the rows `listed`.
    pub fn find(job: Job<'_>, wanted: Wanted<'_>, (asking, listed): (&[u32], &[u32]), size: usize) -> Result<Self> {
        let sampled = collect(random::sample(job.seed, asking.len(), size).map(|at| asking[at]))?;
        let (mut partnered, mut near_misses) = (Vec::new(), Vec::new());
        reserve(&mut partnered, sampled.len())?;
        reserve(&mut near_misses, sampled.len())?;
        // A scan must measure nearly every row of a tight clump in full to find the nearest. So it first looks at only some of
        // the rows, and a sampled row that has `LISTED` partners among those is not looked for among the rest.
        let some = collect(listed.iter().copied().step_by(FIRST_LOOK))?;
        let mut lists = job.nearest(&sampled, &some, LISTED + 1, &[])?;
        let is_in_doubt = |list: &[Neighbor]| list.get(LISTED).is_none_or(|last| last.distance > wanted.radius);
        let in_doubt = collect(sampled.iter().zip(&lists).filter(|(_, list)| is_in_doubt(list)).map(|(&row, _)| row))?;
        let whole_lists = job.nearest(&in_doubt, listed, LISTED + 1, &[])?;
        lists.iter_mut().filter(|list| is_in_doubt(list)).zip(whole_lists).for_each(|(list, whole)| *list = whole);
        for (&row, nearest) in sampled.iter().zip(lists) {
            let mut others = nearest.iter().filter(|other| wanted.includes(row, other.row)).take(LISTED);
            let within =
                collect(others.clone().filter(|other| other.distance <= wanted.radius).map(|other| other.row))?;
            if !within.is_empty() {
                partnered.push(Partnered { row, count: within.len() as u64, listed: within });
            } else if let Some(first) = others.next().filter(|first| first.distance <= STAND_IN_REACH * wanted.radius) {
                near_misses.push((first.distance, [row, first.row]));
            }
        }
        near_misses.sort_by(|a, b| a.0.total_cmp(&b.0));
        near_misses.truncate((size / PARTNERED_SHARE).saturating_sub(partnered.len()));
        Ok(Self { partnered, stand_ins: collect(near_misses.into_iter().map(|(_, pair)| pair))? })
    }

    /// Takes the crowded rows out of the sample.
    pub fn take_crowded(&mut self) -> Vec<Partnered> {
        self.partnered.extract_if(.., |one| one.is_crowded()).collect()
    }

    /// For each [crowded](Partnered::is_crowded) row, counts all its partners among the rows `listed`. Its list then holds random
    /// partners, since the nearest are the easiest to find and would flatter the recall.
    pub fn count_all(&mut self, job: Job<'_>, wanted: Wanted<'_>, listed: &[u32]) -> Result<()> {
        let scratch_pool = ScratchPool::<ListScan>::default();
        let keep_some = |row: u32, partners: &mut Vec<u32>| {
            if partners.len() > LISTED {
                partners.select_nth_unstable_by_key(LISTED, |&other| random::mix(row.into(), other.into()));
                partners.truncate(LISTED);
            }
        };
        for crowded in collect(self.partnered.iter_mut().filter(|one| one.is_crowded()))?.chunks_mut(BLOCK) {
            let asking = collect(crowded.iter().map(|one| one.row))?;
            crowded.iter_mut().for_each(|one| (one.count, one.listed) = (0, Vec::new()));
            let find = |listed: &&[u32]| {
                scratch_pool.lend(|scan| {
                    job.scan(scan, &asking, listed, Goal::Within(wanted.radius), &[])?;
                    let counted = asking.iter().zip(scan.answers()).map(|(&row, found)| {
                        let mut partners = collect(found.map(|other| other.row).filter(|&other| other != row))?;
                        let count = partners.len() as u64;
                        keep_some(row, &mut partners);
                        Ok((count, partners))
                    });
                    counted.collect::<Result<Vec<_>>>()
                })
            };
            in_waves(listed.chunks(BLOCK), 2, find, |_, counted| {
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

    /// The recall that a join of these `leaves` would have, if the sample shows that it reaches the `target`.
    ///
    /// The target must hold for the mean over pairs and for the mean over rows, so that one clump cannot hide the rest.
    pub fn recall_in(&self, leaves: &Leaves<'_>, target: f64) -> Result<Option<MeasuredRecall>> {
        // Whether two rows share a leaf is far cheaper to tell than whether its tile proposes them.
        if self.recall_by(leaves, target, Leaves::compares)?.is_none() {
            return Ok(None);
        }
        self.recall_by(leaves, target, Leaves::proposes)
    }

    fn recall_by<'a>(
        &self,
        leaves: &Leaves<'a>,
        target: f64,
        finds: fn(&Leaves<'a>, u32, u32) -> bool,
    ) -> Result<Option<MeasuredRecall>> {
        let share_found = |one: &Partnered| {
            let _floats = ExactFloats::enter();
            one.listed.iter().filter(|&&other| finds(leaves, one.row, other)).count() as f64 / one.listed.len() as f64
        };
        let by_pair: Vec<_> = self.partnered.par_iter().map(|one| (one.count as f64, share_found(one))).collect();
        let stand_ins =
            self.stand_ins.iter().map(|&[row, other]| (1.0, f64::from(u8::from(leaves.compares(row, other)))));
        let by_row = by_pair.iter().map(|&(_, share)| (1.0, share)).chain(stand_ins);
        let found = by_pair.iter().map(|(count, share)| count * share).sum();
        let recall = MeasuredRecall::of(found, self.partnered.iter().map(|one| one.count).sum());
        Ok((sample::shows(target, by_pair.iter().copied()) && sample::shows(target, by_row)).then_some(recall))
    }
}
