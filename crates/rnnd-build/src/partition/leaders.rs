//! The random vertices around which a group is split.

use rnnd_codes::tile::{Columns, Frame, Source};
use rnnd_support::{OutOfMemory, random};

use super::select::pick_nearest;
use super::{Grain, TileScratch};

/// Vertices assigned together: few enough that their tile stays in cache.
const BATCH: usize = 64;

pub(super) struct Leaders {
    frame: Frame,
    columns: Columns,
    ids: Vec<u32>,
}

impl Leaders {
    /// Up to `wanted` of `ids`, each near the one before it, so that parts with near numbers overlap.
    pub fn choose(
        source: Source<'_>,
        ids: &[u32],
        wanted: usize,
        grain: Grain,
        seed: u64,
        work: &mut TileScratch,
    ) -> Result<Self, OutOfMemory> {
        let frame = Frame::fit(source, ids, !seed);
        let drawn: Vec<u32> = random::sample(seed, ids.len(), wanted).map(|at| ids[at]).collect();
        work.fill_tile(source, &frame, &drawn)?;

        let least_gap = frame.floor().max(grain.clump_width.map_or(0, |width| frame.limit(source, width)));
        let (mut chain, mut open, mut last) = (Vec::new(), (1..drawn.len()).collect::<Vec<_>>(), Some(0));
        while let Some(leader) = last {
            chain.push(drawn[leader]);
            let distances = work.tile.row(leader);
            // Leaders that the frame cannot tell apart would share out a tight cluster at random.
            open.retain(|&other| other != leader && distances[other] >= least_gap);
            last = open.iter().copied().min_by_key(|&other| distances[other]);
        }
        Self::new(source, frame, chain, work)
    }

    /// The leaders at these places, in the same frame.
    pub fn subset(&self, source: Source<'_>, places: &[u16], work: &mut TileScratch) -> Result<Self, OutOfMemory> {
        Self::new(source, self.frame.clone(), places.iter().map(|&at| self.ids[usize::from(at)]).collect(), work)
    }

    fn new(source: Source<'_>, frame: Frame, ids: Vec<u32>, work: &mut TileScratch) -> Result<Self, OutOfMemory> {
        let mut columns = Columns::default();
        work.group.reserve(ids.len(), frame.components())?;
        columns.reserve(ids.len(), frame.components())?;
        frame.recode(source, &ids, &mut work.group);
        columns.pack(source.points.isa, &work.group);
        Ok(Self { frame, columns, ids })
    }

    pub fn ids(&self) -> &[u32] {
        &self.ids
    }

    pub fn count(&self) -> usize {
        self.ids.len()
    }

    /// Writes the `fan` nearest leaders of each of `ids`.
    pub fn assign(
        &self,
        source: Source<'_>,
        ids: &[u32],
        fan: usize,
        nearest: &mut [u16],
        work: &mut TileScratch,
    ) -> Result<(), OutOfMemory> {
        work.group.reserve(BATCH, self.frame.components())?;
        work.tile.reserve(BATCH, self.count())?;
        for (ids, nearest) in ids.chunks(BATCH).zip(nearest.chunks_mut(BATCH * fan)) {
            self.frame.recode(source, ids, &mut work.group);
            work.tile.fill(source.points.isa, &work.group, &self.columns);
            pick_nearest(source.points.isa, &work.tile, fan, nearest);
        }
        work.tally.tiled += (ids.len() * self.count()) as u64;
        work.tally.bytes += (ids.len() * source.quantizer.stride()) as u64;
        Ok(())
    }
}
