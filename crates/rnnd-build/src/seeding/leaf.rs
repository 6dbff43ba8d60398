//! Picking neighbours within a leaf.

use rnnd_codes::tile::{FAR, Frame, Source};
use rnnd_distance::dispatch;
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{OutOfMemory, random};

use super::select::{pick_diverse, pick_nearest};
use super::{Seeder, TileScratch};

/// What each vertex takes from each of its leaves.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Picks {
    pub count: usize,
    /// By the relative-neighbourhood rule. The plain nearest would leave small clusters unconnected.
    pub diverse: bool,
}

impl Picks {
    /// For a search graph. Two would cost a fifth more beam for the same recall, and more slow the descent.
    pub const DIVERSE: Self = Self { count: 3, diverse: true };
    /// The same for a graph so small that it is one leaf. Elsewhere a vertex is in eight, and picks from each.
    pub const ONLY_LEAF: Self = Self { count: 12, diverse: true };
    /// For the k-NN graph. Leaves overlap, so this brings about a join's worth of partners.
    pub const NEAREST: Self = Self { count: 8, diverse: false };
}

impl TileScratch {
    /// Computes all distances among `ids`.
    pub(super) fn fill_tile(&mut self, source: Source<'_>, frame: &Frame, ids: &[u32]) -> Result<(), OutOfMemory> {
        self.group.reserve(ids.len(), frame.components())?;
        self.columns.reserve(ids.len(), frame.components())?;
        self.tile.reserve(ids.len(), ids.len())?;
        frame.recode(source, ids, &mut self.group);
        self.columns.pack(source.points.isa, &self.group);
        self.tile.fill_symmetric(source.points.isa, &self.group, &self.columns);
        self.tally.tiled += (ids.len() * ids.len() / 2) as u64;
        self.tally.bytes += (ids.len() * source.quantizer.stride()) as u64;
        Ok(())
    }
}

impl Seeder<'_> {
    pub(super) fn seed_leaf(&self, ids: &[u32], seed: u64, work: &mut TileScratch) -> Result<(), OutOfMemory> {
        /// Vertices between a prefetch and its use.
        const AHEAD: usize = 8;
        if ids.len() < 2 {
            return Ok(());
        }
        let (isa, count) = (self.source.points.isa, self.picks.count);
        let frame = Frame::fit(self.source, ids, seed);
        work.fill_tile(self.source, &frame, ids)?;
        work.picks.resize(ids.len() * count, 0);
        let pick = if self.picks.diverse { pick_diverse } else { pick_nearest };
        pick(isa, &work.tile, count, &mut work.picks);

        work.tally.bytes += (ids.len() * EdgeLists::VISIT_BYTES) as u64;
        let mut crowded = Vec::new();
        dispatch!(isa, |_| {
            for (at, picks) in work.picks.chunks_exact(count).enumerate() {
                self.lists.prefetch(ids[(at + AHEAD).min(ids.len() - 1)]);
                let mut list = self.lists.lock(ids[at]);
                for &pick in picks.iter().filter(|&&pick| pick != FAR) {
                    list.post(Edge::new(ids[usize::from(pick)], 0.0));
                }
                if work.tile.row(at)[usize::from(picks[0])] < frame.floor() {
                    crowded.push(at);
                }
            }
        });
        for (at, crowd) in crowds(ids, crowded, frame.floor(), work).iter().enumerate() {
            self.seed_leaf(crowd, random::mix(seed, at as u64), work)?;
        }
        Ok(())
    }
}

/// Groups the vertices whose nearest neighbour the frame could not make out, to be seeded again in a finer one.
fn crowds(ids: &[u32], mut crowded: Vec<usize>, floor: u16, work: &TileScratch) -> Vec<Vec<u32>> {
    /// The descent sorts out smaller crowds by itself.
    const LEAST: usize = 8;
    /// In floors. It takes in a whole cluster whose members are each within one floor of another.
    const RADIUS: u16 = 3;
    let mut crowds = Vec::new();
    while crowded.len() >= LEAST {
        let (center, distances) = (crowded[0], work.tile.row(crowded[0]));
        let near = crowded.extract_if(.., |&mut at| at == center || distances[at] < floor.saturating_mul(RADIUS));
        let crowd: Vec<u32> = near.map(|at| ids[at]).collect();
        // A crowd of nearly the whole leaf would get the same frame again.
        if (LEAST..ids.len() - ids.len() / 8).contains(&crowd.len()) {
            crowds.push(crowd);
        }
    }
    crowds
}
