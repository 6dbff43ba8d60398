//! The edges that a descent starts from.
//!
//! In the fast build each vertex picks a few neighbours in each of its [leaves](crate::partition). Seeding only names
//! targets; the descent measures them.

use rayon::prelude::*;
use rnnd_codes::tile::{FAR, Frame, Source};
use rnnd_distance::{Result, dispatch};
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{OutOfMemory, random};

use crate::partition::select::pick_diverse;
use crate::partition::{Partition, TileScratch};
use crate::{Monitor, Tally};

/// How many targets each vertex picks in each of its leaves. It picks by the relative-neighbourhood rule, since the plain
/// nearest would leave small clusters unconnected.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Picks(usize);

impl Picks {
    /// For a search graph. Two would cost a fifth more beam for the same recall, and more slow the descent.
    pub const FOR_SEARCH: Self = Self(3);
    /// The same for a graph so small that it is one leaf. Elsewhere a vertex is in eight, and picks from each.
    pub const ONLY_LEAF: Self = Self(12);
    /// For the k-NN graph, which has no descent to add to them.
    pub const FOR_NEIGHBORS: Self = Self(5);
}

/// Gives each vertex `count` random targets, or all others if there are too few.
pub(crate) fn seed_at_random(lists: &EdgeLists, count: usize, seed: u64) {
    let vertices = lists.vertices();
    (0..vertices as u32).into_par_iter().filter(|_| count > 0).for_each(|vertex| {
        let (mut list, seed) = (lists.lock(vertex), random::mix(seed, vertex.into()));
        let mut draws = (0..).map(|draw| random::below(seed, draw, vertices) as u32).filter(|&target| target != vertex);
        while list.degree() < count.min(vertices - 1) {
            list.post(Edge::new(draws.next().unwrap_or_default(), 0.0));
        }
    });
}

/// Posts each vertex's `picks` from every leaf of the `partition` to that vertex's own list.
pub(crate) fn seed_from_leaves(
    source: Source<'_>,
    partition: Partition,
    lists: &EdgeLists,
    picks: Picks,
    seed: u64,
    monitor: &Monitor<'_>,
) -> Result<()> {
    let seeder = Seeder { source, lists, picks };
    let outcome = partition.visit_leaves(source, seed, monitor, &|ids, seed, work| seeder.seed_leaf(ids, seed, work));
    monitor.count(Tally { lock_waits: lists.take_waits(), ..Tally::default() });
    outcome
}

struct Seeder<'a> {
    source: Source<'a>,
    lists: &'a EdgeLists,
    picks: Picks,
}

impl Seeder<'_> {
    fn seed_leaf(&self, ids: &[u32], seed: u64, work: &mut TileScratch) -> Result<(), OutOfMemory> {
        /// Vertices between a prefetch and its use.
        const AHEAD: usize = 8;
        if ids.len() < 2 {
            return Ok(());
        }
        let (isa, count) = (self.source.points.isa, self.picks.0);
        let frame = Frame::fit(self.source, ids, seed);
        work.fill_tile(self.source, &frame, ids)?;
        work.picks.resize(ids.len() * count, 0);
        pick_diverse(isa, &work.tile, count, &mut work.picks);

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
