//! Finding each vertex's nearest leaders in the first split.
//!
//! Leaders grow as the root of the number of vertices, so comparing with all of them would make large builds
//! slower by the row. There a vertex first finds its nearest *coarse leader*, and looks only at the leaders near that.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_support::Buffer;

use super::leaders::Leaders;
use super::members::Members;
use super::{TOP_FAN, TileScratch};
use crate::Monitor;
use crate::scratch_pool::ScratchPool;

/// Vertices in a parallel task.
const TASK: usize = 2048;
/// One leader in this many is a coarse leader. Leaders are chained by nearness, so every region gets its share.
const COARSE_SPACING: usize = 16;
/// Leaders near a coarse leader that its vertices choose from. A million vertices have about this many in all.
const SHORTLIST: usize = 512;
/// With fewer leaders than this, the second pass costs more than the shortlists save.
const LEAST_FOR_TWO_LEVELS: usize = 700;

pub(super) struct Top<'a> {
    pub source: Source<'a>,
    /// Every vertex, in order.
    pub all: &'a [u32],
    pub scratch_pool: &'a ScratchPool<TileScratch>,
    pub monitor: &'a Monitor<'a>,
}

impl Top<'_> {
    /// [`TOP_FAN`] near leaders for each vertex.
    pub fn assign(&self, leaders: &Leaders) -> Result<Buffer<u16>> {
        if leaders.count() < LEAST_FOR_TWO_LEVELS {
            self.among_all(leaders, TOP_FAN)
        } else {
            self.in_two_levels(leaders)
        }
    }

    fn among_all(&self, leaders: &Leaders, fan: usize) -> Result<Buffer<u16>> {
        let mut nearest = Buffer::zeroed(self.all.len() * fan)?;
        self.all.par_chunks(TASK).zip(nearest.as_mut()?.par_chunks_mut(TASK * fan)).try_for_each(
            |(ids, nearest)| {
                self.scratch_pool
                    .lend_counted(self.monitor, |work| leaders.assign(self.source, ids, fan, nearest, work))?;
                self.monitor.check()
            },
        )?;
        Ok(nearest)
    }

    fn in_two_levels(&self, leaders: &Leaders) -> Result<Buffer<u16>> {
        /// Two leaders' numbers go in a word.
        const WORDS: usize = TOP_FAN / 2;
        let Self { source, scratch_pool, monitor, .. } = *self;
        let places: Vec<u16> = (0..leaders.count() as u16).step_by(COARSE_SPACING).collect();
        let coarse = scratch_pool.lend_counted(monitor, |work| leaders.subset(source, &places, work))?;
        let cells = Members::gather(coarse.count(), 1, &self.among_all(&coarse, 1)?, |vertex| vertex as u32)?;

        let mut nearest = Buffer::<u32>::zeroed(self.all.len() * WORDS)?;
        let slots = nearest.as_atomic()?.as_chunks::<WORDS>().0;
        coarse.ids().par_iter().enumerate().try_for_each(|(cell, &leader)| {
            let mut places = [0; SHORTLIST];
            let shortlist = scratch_pool.lend_counted(monitor, |work| {
                leaders.assign(source, &[leader], SHORTLIST, &mut places, work)?;
                // Ties go to the first, which must be the same leader in every cell.
                places.sort_unstable();
                leaders.subset(source, &places, work)
            })?;
            cells.get(cell).par_chunks(TASK).try_for_each(|ids| {
                let mut picks = rnnd_support::filled(ids.len(), [0; TOP_FAN])?;
                scratch_pool.lend_counted(monitor, |work| {
                    shortlist.assign(source, ids, TOP_FAN, picks.as_flattened_mut(), work)
                })?;
                for (&id, picks) in ids.iter().zip(picks) {
                    let picks = picks.map(|pick| u32::from(places[usize::from(pick)]));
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
    use crate::partition::Grain;

    #[test]
    fn two_levels_lead_to_nearly_the_same_leaders() {
        let (count, dim) = (12_000, 10);
        let values = Buffer::from_fn(count * dim, |at| random::normal(0, at as u64)).unwrap();
        let matrix = Matrix::new(&values, dim).unwrap();
        let (points, all) = (Points::of(Isa::current().unwrap(), matrix), Vec::from_iter(0..count as u32));
        let quantizer = Sample::new(points, &all, &[], 0).unwrap().lean_codes().unwrap();
        let codes = Codes::encode(&quantizer, points, &all, &|| false).unwrap();
        let source = Source { quantizer: &quantizer, codes: &codes, points, rows: &all };
        let top = Top { source, all: &all, scratch_pool: &ScratchPool::default(), monitor: &Monitor::default() };
        let leaders = top.scratch_pool.lend(|work| Leaders::choose(source, &all, 1500, Grain::USUAL, 0, work)).unwrap();
        assert!(leaders.count() > 2 * SHORTLIST);

        let (exact, quick) = (top.among_all(&leaders, TOP_FAN).unwrap(), top.in_two_levels(&leaders).unwrap());
        let pairs = exact.chunks(TOP_FAN).zip(quick.chunks(TOP_FAN));
        let found: usize =
            pairs.map(|(exact, quick)| exact.iter().filter(|leader| quick.contains(leader)).count()).sum();
        assert!(found * 100 >= exact.len() * 90, "{found} of {}", exact.len());
    }
}
