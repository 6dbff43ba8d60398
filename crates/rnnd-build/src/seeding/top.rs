//! Finding each vertex's nearest leaders in the first split.
//!
//! Leaders grow as the root of the number of vertices, so comparing with all of them would make large builds
//! slower by the row. There a vertex first finds its nearest *captain*, and looks only at the leaders near that.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_distance::Buffer;
use rnnd_distance::tile::Source;

use super::leaders::Leaders;
use super::parts::Parts;
use super::{TOP_FAN, Workspaces};
use crate::{Monitor, Stopped};

/// Vertices in a parallel task.
const TASK: usize = 2048;
/// One leader in this many is a captain. Leaders are chained by nearness, so every region gets its share.
const CAPTAIN_SPACING: usize = 16;
/// Leaders near a captain that its vertices choose from. A million vertices have about this many in all.
const SHORTLIST: usize = 512;
/// With fewer leaders than this, the second pass costs more than the shortlists save.
const LEAST_FOR_CAPTAINS: usize = 700;

pub(super) struct Top<'a> {
    pub source: Source<'a>,
    /// Every vertex, in order.
    pub all: &'a [u32],
    pub workspaces: &'a Workspaces,
    pub monitor: &'a Monitor<'a>,
}

impl Top<'_> {
    /// [`TOP_FAN`] near leaders for each vertex.
    pub fn assign(&self, leaders: &Leaders) -> Result<Buffer<u16>, Stopped> {
        if leaders.count() < LEAST_FOR_CAPTAINS { self.among_all(leaders, TOP_FAN) } else { self.by_captain(leaders) }
    }

    fn among_all(&self, leaders: &Leaders, fan: usize) -> Result<Buffer<u16>, Stopped> {
        let mut nearest = Buffer::zeroed(self.all.len() * fan)?;
        self.all.par_chunks(TASK).zip(nearest.as_mut()?.par_chunks_mut(TASK * fan)).try_for_each(
            |(ids, nearest)| {
                self.workspaces.lend(self.monitor, |work| leaders.assign(self.source, ids, fan, nearest, work));
                self.monitor.check()
            },
        )?;
        Ok(nearest)
    }

    fn by_captain(&self, leaders: &Leaders) -> Result<Buffer<u16>, Stopped> {
        /// Two leaders' numbers go in a word.
        const WORDS: usize = TOP_FAN / 2;
        let Self { source, workspaces, monitor, .. } = *self;
        let places: Vec<u16> = (0..leaders.count() as u16).step_by(CAPTAIN_SPACING).collect();
        let captains = workspaces.lend(monitor, |work| leaders.subset(source, &places, work));
        let teams = Parts::gather(captains.count(), 1, &self.among_all(&captains, 1)?, |vertex| vertex as u32)?;

        let mut nearest = Buffer::<u32>::zeroed(self.all.len() * WORDS)?;
        let slots = nearest.as_atomic()?.as_chunks::<WORDS>().0;
        captains.ids().par_iter().enumerate().try_for_each(|(team, &captain)| {
            let mut places = [0; SHORTLIST];
            let shortlist = workspaces.lend(monitor, |work| {
                leaders.assign(source, &[captain], SHORTLIST, &mut places, work);
                // Ties go to the first, which must be the same leader in every team.
                places.sort_unstable();
                leaders.subset(source, &places, work)
            });
            teams.get(team).par_chunks(TASK).try_for_each(|ids| {
                let mut picks = vec![[0; TOP_FAN]; ids.len()];
                workspaces.lend(monitor, |work| shortlist.assign(source, ids, TOP_FAN, picks.as_flattened_mut(), work));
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
    use rnnd_distance::codes::{Codes, Training, train};
    use rnnd_distance::{Isa, Kind, Matrix, Points, random};

    use super::*;

    #[test]
    fn captains_lead_to_nearly_the_same_leaders() {
        let (count, dim) = (12_000, 10);
        let values = Buffer::from_fn(count * dim, |at| random::normal(0, at as u64)).unwrap();
        let matrix = Matrix::new(values.cast().unwrap(), Kind::F32, dim).unwrap();
        let (points, all) =
            (Points { isa: Isa::current().unwrap(), matrix: &matrix, scales: None }, Vec::from_iter(0..count as u32));
        let quantizer = train(points, &all, Training { seed: 0, may_project: false }).unwrap();
        let codes = Codes::encode(&quantizer, points, &all, &|| false).unwrap();
        let source = Source { quantizer: &quantizer, codes: &codes, points, rows: &all };
        let top = Top { source, all: &all, workspaces: &Workspaces::default(), monitor: &Monitor::default() };
        let leaders = top.workspaces.lend(top.monitor, |work| Leaders::choose(source, &all, 1500, 0, work));
        assert!(leaders.count() > 2 * SHORTLIST);

        let (exact, quick) = (top.among_all(&leaders, TOP_FAN).unwrap(), top.by_captain(&leaders).unwrap());
        let pairs = exact.chunks(TOP_FAN).zip(quick.chunks(TOP_FAN));
        let found: usize =
            pairs.map(|(exact, quick)| exact.iter().filter(|leader| quick.contains(leader)).count()).sum();
        assert!(found * 100 >= exact.len() * 90, "{found} of {}", exact.len());
    }
}
