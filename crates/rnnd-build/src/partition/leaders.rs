//! Chooses *leaders*, the random vertices around which a group of vertices is split into smaller groups, and finds each
//! vertex's nearest leaders.
//!
//! Distances are computed in bulk as a *tile*, a 16-bit distance matrix. For that, vertices are quantised in a *frame*:
//! a centre and a scale that are fitted to the group. The frame's *floor* is the smallest squared distance that it
//! resolves.

use rnnd_codes::tile::{Columns, Frame, Source};
use rnnd_support::{OutOfMemory, random};

use super::select::pick_nearest;
use super::{Granularity, TileScratch};

/// The number of vertices that are compared with the leaders at once. It is small enough that their tile stays in
/// cache.
const BATCH: usize = 64;

pub(super) struct Leaders {
    frame: Frame,
    /// The leaders, quantised in the frame and packed as the columns of a tile.
    columns: Columns,
    /// Each leader's vertex. A leader's own number is its position in this list.
    ids: Vec<u32>,
}

impl Leaders {
    /// Draws up to `wanted` leaders from the vertices `ids`. They are ordered as a chain in which each leader is
    /// followed by the nearest remaining one, so that leaders with near numbers tend to attract the same vertices.
    pub fn choose(
        source: Source<'_>,
        ids: &[u32],
        wanted: usize,
        granularity: Granularity,
        seed: u64,
        work: &mut TileScratch,
    ) -> Result<Self, OutOfMemory> {
        let frame = Frame::fit(source, ids, !seed);
        let drawn: Vec<u32> = random::sample(seed, ids.len(), wanted).map(|at| ids[at]).collect();
        work.fill_tile(source, &frame, &drawn)?;

        let least_gap = frame.floor().max(granularity.clump_width.map_or(0, |width| frame.limit(source, width)));
        let (mut chain, mut open, mut last) = (Vec::new(), (1..drawn.len()).collect::<Vec<_>>(), Some(0));
        while let Some(leader) = last {
            chain.push(drawn[leader]);
            let distances = work.tile.row(leader);
            // Candidates within `least_gap` of this leader are dropped. Leaders that the frame cannot tell apart would
            // divide a tight cluster among them at random. If `clump_width` is set, the gap is at least that wide, so
            // that vertices within that squared distance of each other tend to stay together.
            open.retain(|&other| other != leader && distances[other] >= least_gap);
            last = open.iter().copied().min_by_key(|&other| distances[other]);
        }
        Self::new(source, frame, chain, work)
    }

    /// Returns the leaders at these `positions`, numbered from 0 and in the same frame.
    pub fn subset(&self, source: Source<'_>, positions: &[u16], work: &mut TileScratch) -> Result<Self, OutOfMemory> {
        Self::new(source, self.frame.clone(), positions.iter().map(|&at| self.ids[usize::from(at)]).collect(), work)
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

    /// Writes to `nearest` the numbers of the `fanout` nearest leaders of each vertex of `ids`, from near to far. If
    /// there are too few leaders, `u16::MAX` pads the list.
    pub fn assign(
        &self,
        source: Source<'_>,
        ids: &[u32],
        fanout: usize,
        nearest: &mut [u16],
        work: &mut TileScratch,
    ) -> Result<(), OutOfMemory> {
        work.group.reserve(BATCH, self.frame.components())?;
        work.tile.reserve(BATCH, self.count())?;
        for (ids, nearest) in ids.chunks(BATCH).zip(nearest.chunks_mut(BATCH * fanout)) {
            self.frame.recode(source, ids, &mut work.group);
            work.tile.fill(source.points.isa, &work.group, &self.columns);
            pick_nearest(source.points.isa, &work.tile, fanout, nearest);
        }
        work.tally.tiled += (ids.len() * self.count()) as u64;
        work.tally.bytes += (ids.len() * source.quantizer.stride()) as u64;
        Ok(())
    }
}
