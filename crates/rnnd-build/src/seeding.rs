//! Seeding: choosing the edges that RNN-Descent starts from. The `seed` arguments, by contrast, seed random numbers.
//!
//! A build that follows the RNN-Descent paper starts from random edges. In the default build, and in the *k-NN join*
//! behind `Builder::knn_graph`, each vertex picks a few neighbours in each of its *leaves*, which are the small
//! overlapping groups of near vertices that [`crate::partition`] makes. All squared distances within a leaf are
//! computed as one matrix of 16-bit entries, its *tile*. To fit 16 bits, the leaf's vectors are quantised in a *frame*:
//! a centre and a scale of its own. The frame's *floor* is the smallest squared distance that it can resolve.
//!
//! Seeding only chooses targets, and gives every edge the length 0. The caller measures the edges afterwards.

use rayon::prelude::*;
use rnnd_codes::tile::{FAR, Frame, Source};
use rnnd_distance::{Result, dispatch};
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{OutOfMemory, random};

use crate::partition::select::pick_diverse;
use crate::partition::{Partition, TileScratch};
use crate::{Monitor, Tally};

/// The most targets that each vertex picks in each of its leaves.
///
/// A vertex picks by the relative-neighbourhood rule: it skips a candidate that is nearer to an earlier pick than to
/// the vertex. Picking simply the nearest would leave small clusters unconnected.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Picks(usize);

impl Picks {
    /// The picks for a search graph. With two, searches would need a beam a fifth wider for the same recall. More than
    /// three slow RNN-Descent.
    pub const FOR_SEARCH: Self = Self(3);
    /// The picks for a search graph so small that it is a single leaf. They make up for the up to eight leaves that a
    /// vertex picks from in a larger graph.
    pub const ONLY_LEAF: Self = Self(12);
    /// The picks for the k-NN join. It needs more than a search graph, because it keeps only the picked edges and their
    /// reverses. In a search graph, RNN-Descent goes on to find further edges among the neighbours of each vertex.
    pub const FOR_NEIGHBORS: Self = Self(5);
}

/// Gives each vertex `count` random targets, or all other vertices if there are fewer than that.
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

/// Splits the `partition` into leaves, and adds to each vertex's list the targets that it picks in each of its leaves.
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
    /// Adds the picks of the vertices `ids` among themselves, and then seeds each tight cluster among them again.
    fn seed_leaf(&self, ids: &[u32], seed: u64, work: &mut TileScratch) -> Result<(), OutOfMemory> {
        /// How many vertices ahead the edge lists are prefetched.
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
        let mut unresolved = Vec::new();
        dispatch!(isa, |_| {
            for (at, picks) in work.picks.chunks_exact(count).enumerate() {
                self.lists.prefetch(ids[(at + AHEAD).min(ids.len() - 1)]);
                let mut list = self.lists.lock(ids[at]);
                for &pick in picks.iter().filter(|&&pick| pick != FAR) {
                    list.post(Edge::new(ids[usize::from(pick)], 0.0));
                }
                if work.tile.row(at)[usize::from(picks[0])] < frame.floor() {
                    unresolved.push(at);
                }
            }
        });
        for (at, cluster) in tight_clusters(ids, unresolved, frame.floor(), work).iter().enumerate() {
            self.seed_leaf(cluster, random::mix(seed, at as u64), work)?;
        }
        Ok(())
    }
}

/// Returns clusters of vertices that are too tight for the leaf's frame, so that each can be seeded again in a finer
/// frame. `unresolved` has the positions in `ids` of the vertices whose squared distance from their nearest neighbour
/// is under the `floor`.
fn tight_clusters(ids: &[u32], mut unresolved: Vec<usize>, floor: u16, work: &TileScratch) -> Vec<Vec<u32>> {
    /// The fewest vertices in a cluster that is seeded again. RNN-Descent finds the edges of smaller ones by itself.
    const LEAST: usize = 8;
    /// A cluster is the unresolved vertices whose squared distance from its first member is under this many times the
    /// floor. The factor is over 1 because most members are farther from the first one than from their own nearest.
    const RADIUS: u16 = 3;
    let mut clusters = Vec::new();
    while unresolved.len() >= LEAST {
        let (center, distances) = (unresolved[0], work.tile.row(unresolved[0]));
        let near = unresolved.extract_if(.., |&mut at| at == center || distances[at] < floor.saturating_mul(RADIUS));
        let cluster: Vec<u32> = near.map(|at| ids[at]).collect();
        // A cluster of nearly the whole leaf would get the same frame again, so it is skipped.
        if (LEAST..ids.len() - ids.len() / 8).contains(&cluster.len()) {
            clusters.push(cluster);
        }
    }
    clusters
}
