//! Finds each vertex's nearest *leaders* in the first of the splits by which a build cuts its vertices into ever
//! smaller groups. Leaders are the random vertices around which the groups form, and are numbered from 0 among
//! themselves.
//!
//! The number of leaders grows as the square root of the number of vertices. Comparing each vertex with all leaders
//! would therefore raise the cost per vertex in large builds. In those builds a vertex first finds the nearest of a few
//! *coarse leaders*, and is then compared only with a *shortlist* of the leaders near that one.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_support::Buffer;

use super::leaders::Leaders;
use super::members::Members;
use super::{TOP_FANOUT, TileScratch};
use crate::Monitor;
use crate::scratch_pool::ScratchPool;

/// Vertices in a parallel task.
const TASK: usize = 2048;
/// One leader in this many is a coarse leader. Near leaders tend to have near numbers, so every region gets its share.
const COARSE_SPACING: usize = 16;
/// The number of leaders in a coarse leader's shortlist. A build of a million vertices has about this many leaders in
/// all.
const SHORTLIST: usize = 512;
/// With fewer leaders than this, the extra pass over the vertices costs more than the shortlists save.
const LEAST_FOR_TWO_LEVELS: usize = 700;

pub(super) struct FirstSplit<'a> {
    pub source: Source<'a>,
    /// The numbers of all vertices, in ascending order.
    pub all: &'a [u32],
    pub scratch_pool: &'a ScratchPool<TileScratch>,
    pub monitor: &'a Monitor<'a>,
}

impl FirstSplit<'_> {
    /// Returns the numbers of [`TOP_FANOUT`] near leaders for each vertex, back to back.
    pub fn assign(&self, leaders: &Leaders) -> Result<Buffer<u16>> {
        if leaders.count() < LEAST_FOR_TWO_LEVELS {
            self.among_all(leaders, TOP_FANOUT)
        } else {
            self.in_two_levels(leaders)
        }
    }

    /// Returns each vertex's `fanout` nearest leaders, by comparing it with all of them.
    fn among_all(&self, leaders: &Leaders, fanout: usize) -> Result<Buffer<u16>> {
        let mut nearest = Buffer::zeroed(self.all.len() * fanout)?;
        self.all.par_chunks(TASK).zip(nearest.as_mut()?.par_chunks_mut(TASK * fanout)).try_for_each(
            |(ids, nearest)| {
                self.scratch_pool
                    .lend_counted(self.monitor, |work| leaders.assign(self.source, ids, fanout, nearest, work))?;
                self.monitor.check()
            },
        )?;
        Ok(nearest)
    }

    /// Returns each vertex's [`TOP_FANOUT`] nearest leaders among the shortlist of its nearest coarse leader.
    fn in_two_levels(&self, leaders: &Leaders) -> Result<Buffer<u16>> {
        /// The number of atomic `u32` words that hold one vertex's leaders, with two `u16` numbers in each.
        const WORDS: usize = TOP_FANOUT / 2;
        let Self { source, scratch_pool, monitor, .. } = *self;
        let positions: Vec<u16> = (0..leaders.count() as u16).step_by(COARSE_SPACING).collect();
        let coarse = scratch_pool.lend_counted(monitor, |work| leaders.subset(source, &positions, work))?;
        let parts = Members::gather(coarse.count(), 1, &self.among_all(&coarse, 1)?, |vertex| vertex as u32)?;

        let mut nearest = Buffer::<u32>::zeroed(self.all.len() * WORDS)?;
        let slots = nearest.as_atomic()?.as_chunks::<WORDS>().0;
        coarse.ids().par_iter().enumerate().try_for_each(|(part, &leader)| {
            let mut positions = [0; SHORTLIST];
            let shortlist = scratch_pool.lend_counted(monitor, |work| {
                leaders.assign(source, &[leader], SHORTLIST, &mut positions, work)?;
                // A tie goes to the earlier leader in a shortlist. Sorting makes that the same leader in every
                // shortlist.
                positions.sort_unstable();
                leaders.subset(source, &positions, work)
            })?;
            parts.get(part).par_chunks(TASK).try_for_each(|ids| {
                let mut picks = rnnd_support::filled(ids.len(), [0; TOP_FANOUT])?;
                scratch_pool.lend_counted(monitor, |work| {
                    shortlist.assign(source, ids, TOP_FANOUT, picks.as_flattened_mut(), work)
                })?;
                for (&id, picks) in ids.iter().zip(picks) {
                    let picks = picks.map(|pick| u32::from(positions[usize::from(pick)]));
                    for (slot, [low, high]) in slots[id as usize].iter().zip(picks.as_chunks().0) {
                        slot.store(low | high << 16, Relaxed);
                    }
                }
                monitor.check()
            })
        })?;
        Ok(nearest.cast().expect("a word is two aligned halves"))
    }
}

#[cfg(test)]
mod tests {
    use rnnd_codes::Points;
    use rnnd_codes::codes::{Codes, Sample};
    use rnnd_distance::{Isa, Matrix};
    use rnnd_support::random;

    use super::*;
    use crate::partition::Granularity;

    #[test]
    fn two_levels_lead_to_nearly_the_same_leaders() {
        let (count, dim) = (12_000, 10);
        let values = Buffer::from_fn(count * dim, |at| random::normal(0, at as u64)).unwrap();
        let matrix = Matrix::new(&values, dim).unwrap();
        let (points, all) = (Points::of(Isa::current().unwrap(), matrix), Vec::from_iter(0..count as u32));
        let quantizer = Sample::new(points, &all, &[], 0).unwrap().lean_codes().unwrap();
        let codes = Codes::encode(&quantizer, points, &all, &|| false).unwrap();
        let source = Source { quantizer: &quantizer, codes: &codes, points, rows: &all };
        let top = FirstSplit { source, all: &all, scratch_pool: &ScratchPool::default(), monitor: &Monitor::default() };
        let leaders =
            top.scratch_pool.lend(|work| Leaders::choose(source, &all, 1500, Granularity::USUAL, 0, work)).unwrap();
        assert!(leaders.count() > 2 * SHORTLIST);

        let (exact, quick) = (top.among_all(&leaders, TOP_FANOUT).unwrap(), top.in_two_levels(&leaders).unwrap());
        let pairs = exact.chunks(TOP_FANOUT).zip(quick.chunks(TOP_FANOUT));
        let found: usize =
            pairs.map(|(exact, quick)| exact.iter().filter(|leader| quick.contains(leader)).count()).sum();
        assert!(found * 100 >= exact.len() * 90, "{found} of {}", exact.len());
    }
}
