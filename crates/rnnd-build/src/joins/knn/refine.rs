//! The usual method by which `Builder::knn_graph` finds each row's `k` nearest other rows: make a rough graph, and let
//! each vertex search it for its own nearest neighbours.
//!
//! A *vertex* is a row and its exact copies. The rough graph has the neighbours that each vertex picks in its
//! [*leaves*](crate::partition), which are small overlapping groups of near vertices.
//!
//! As in NN-Descent (Dong, Charikar and Li, 2011), a vertex then looks for nearer neighbours among its neighbours'
//! neighbours. Here it does so in one [search](super::search) on quantised codes, which goes on for as long as the
//! vertex's nearest results change. The best results are then measured *in full*, which means exactly, on the rows. A
//! sample of rows whose true neighbours are known is searched first, to find the least effort that reaches the recall.

use rayon::prelude::*;
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_graph::internal::{Best, EdgeLists, Goal, Layer, NONE, chain};
use rnnd_support::{ExactFloats, collect, filled};

use super::search::{NeighborSearch, rough_distances};
use super::{EXPANSION_COST, KnnGraph, KnnJob, Lists, TASK, Truth, least_passing};
use crate::copies::{Copies, Subset};
use crate::descent::Descent;
use crate::distances::Precision;
use crate::joins::{Job, MeasuredRecall};
use crate::partition::{Granularity, Partition};
use crate::scratch_pool::ScratchPool;
use crate::seeding::{Picks, seed_from_leaves};
use crate::vertices::Vertices;
use crate::{Monitor, Phase, freeze, key_of};

/// The capacity of an edge list, which has room for all the targets that a vertex picks in its leaves.
const CAPACITY: u16 = 40;
/// Each vertex keeps this many of its nearest picks, before the reverses of all edges are added.
const OWN_EDGES: usize = 16;
/// Each vertex keeps this many of its shortest edges, after the reverses are added.
const DEGREE: usize = 24;
/// For `k` neighbours a row, no beam wider than `4 * k + WIDEST_SPARE` is tried. Rows that need more are better served
/// by a graph index.
const WIDEST_SPARE: usize = 256;

/// How hard each vertex searches for its neighbours.
#[derive(Clone, Copy, Debug)]
struct Effort {
    /// How many of the nearest vertices that a search has found get their edges followed.
    beam: usize,
    /// How many of the nearest vertices that it has found are then measured on their rows, and not only on their codes.
    in_full: usize,
}

/// Finds the k-NN graph by this method. Returns `None` if all rows are zero under cosine, or if the sample does not
/// reach the recall at any effort that is cheaper than searching a graph index or using brute force.
pub(super) fn knn_graph(knn: KnnJob<'_>, truth: &Truth) -> Result<Option<KnnGraph>> {
    let (Job { space, seed, monitor, .. }, points, key) = (knn.job, knn.job.space.points(), key_of(knn.keys));
    let all = Subset::All(space.rows.len());
    let copies = Copies::find(points, all, |row| !space.is_zero(row), key, monitor)?;
    let zeros = all.zero_rows(space, key)?;
    if copies.firsts.is_empty() {
        return Ok(None);
    }
    monitor.enter(Phase::Codes)?;
    let quantizer = space.lean_quantizer(&copies.firsts, seed)?;
    let (vertices, partition) =
        Vertices::arrange(points, &copies.firsts, &quantizer, Granularity::USUAL, seed, monitor)?;
    let (source, mut vertex_of) = (vertices.source(points, &quantizer), filled(space.rows.len(), NONE)?);
    for (vertex, &first) in (0..).zip(source.rows) {
        chain(&copies.next, first).for_each(|row| vertex_of[row as usize] = vertex);
    }
    let graph = first_neighbors(source, partition, seed, monitor)?;

    let (next_copy, searches) = (&*copies.next, ScratchPool::default());
    let refiner = Refiner { knn, source, graph: &graph, vertex_of: &vertex_of, next_copy, zeros: &zeros, searches };
    let Some((effort, recall)) = refiner.least_effort(truth)? else { return Ok(None) };
    // The rows are answered in the order of their vertices, so that consecutive searches find their data in cache.
    let firsts = collect(source.rows.iter().chain(&zeros).copied())?;
    knn.gather(&firsts, TASK, recall, |firsts, lists| refiner.answer(firsts, effort, usize::MAX, lists)).map(Some)
}

/// Builds the rough graph from each vertex's nearest picks in its leaves, and the reverses of those edges.
fn first_neighbors(source: Source<'_>, partition: Partition, seed: u64, monitor: &Monitor<'_>) -> Result<Layer> {
    monitor.enter(Phase::Seeding)?;
    let mut lists = EdgeLists::new(source.rows.len(), CAPACITY)?;
    seed_from_leaves(source, partition, &lists, Picks::FOR_NEIGHBORS, seed, monitor)?;
    lists.runs(0..source.rows.len(), TASK).try_for_each(|mut run| {
        let (mut distances, mut targets) = (rough_distances(source), [0; (CAPACITY as usize).next_multiple_of(16)]);
        for vertex in run.vertices() {
            let mut list = run.list(vertex);
            list.copy_targets(&mut targets);
            source.codes.prefetch_all(&targets[..list.degree()]);
            list.set_lengths(distances.lengths(vertex, &targets[..list.degree()]));
            list.sort_new();
            list.truncate_and_mark_new(OWN_EDGES);
        }
        monitor.check()
    })?;
    let mut descent = Descent::new(source, Precision::Codes, lists, monitor)?;
    descent.reverse()?;
    Ok(freeze::snapshot(source.points.isa, &mut descent.lists, DEGREE)?)
}

struct Refiner<'a> {
    knn: KnnJob<'a>,
    source: Source<'a>,
    graph: &'a Layer,
    /// The vertex of each row, or [`NONE`] for a row that is among the `zeros`.
    vertex_of: &'a [u32],
    /// The zero rows under cosine, which have no vertex, in order of their keys, the numbers that break ties.
    zeros: &'a [u32],
    /// For each row, the next row that is equal to it, or [`NONE`]. It is empty if no two rows are equal.
    next_copy: &'a [u32],
    searches: ScratchPool<Option<NeighborSearch<'a>>>,
}

impl Refiner<'_> {
    /// Returns about the least effort at which the sample reaches the requested recall, and the recall that it then
    /// shows. Returns `None` if even the widest beam falls short.
    fn least_effort(&self, truth: &Truth) -> Result<Option<(Effort, MeasuredRecall)>> {
        let KnnJob { job, k, .. } = self.knn;
        let try_effort = |effort: Effort| {
            let recall = truth.recall_of(self.knn, |rows, lists| self.answer(rows, effort, 1, lists))?;
            Ok(recall.map(|recall| (effort, recall)))
        };
        let widest = (job.space.rows.len() / EXPANSION_COST).min(4 * k + WIDEST_SPARE);
        let with_spares = |beam: usize| Effort { beam, in_full: 2 * beam.max(k) };
        let Some((effort, recall)) = least_passing(k / 2 + 1..=widest, |beam| try_effort(with_spares(beam)))? else {
            return Ok(None);
        };
        // The narrowest beam only just reaches the recall, and so needs many results measured in full. A slightly wider
        // beam needs far fewer.
        let beam = effort.beam + effort.beam / 8 + 1;
        let cheaper = least_passing(k..=effort.in_full, |in_full| try_effort(Effort { beam, in_full }))?;
        Ok(cheaper.or(Some((effort, recall))))
    }

    /// Finds the neighbours of each of `rows`, and adds them to `lists`. The equal rows that are chained after a row
    /// get lists from the same search, up to `most_copies` lists in all. With 1, only the row itself gets a list.
    fn answer(
        &self,
        rows: &[u32],
        Effort { beam, in_full }: Effort,
        most_copies: usize,
        lists: &mut Lists,
    ) -> Result<()> {
        let (KnnJob { job: Job { space, monitor, .. }, k, keys }, _floats) = (self.knn, ExactFloats::enter());
        let (mut best, mut candidates, mut point) = (Best::default(), Vec::new(), Vec::new());
        let (key, points, to_zero) = (key_of(keys), space.points(), space.metric.distance_to_zero());
        let with_keys = |first: u32| chain(self.next_copy, first).map(|row| (row, key(row)));
        self.searches.lend(|search| {
            let search = search.get_or_insert_with(|| NeighborSearch::new(self.source, self.graph));
            for &row in rows {
                best.reset(Goal::Nearest(k + 1), f64::INFINITY);
                match self.vertex_of[row as usize] {
                    // All rows are equally far from a zero row, so any rows will do as its neighbours.
                    NONE => (0..=k as u32).for_each(|other| best.offer(to_zero, std::iter::once((other, key(other))))),
                    vertex => {
                        points.prefetch(row);
                        let found = search.run(vertex, beam, [k, beam.max(in_full)]).iter().take(in_full);
                        candidates.clear();
                        candidates.extend(found.map(|edge| self.source.rows[edge.target() as usize]));
                        candidates.iter().for_each(|&other| points.prefetch(other));
                        best.offer(0.0, with_keys(self.source.rows[vertex as usize]));
                        best.offer(to_zero, self.zeros.iter().map(|&zero| (zero, key(zero))));
                        let offer = |at: usize, distance| best.offer(distance, with_keys(candidates[at]));
                        space.measure(points.get(row, &mut point), &candidates, offer);
                    }
                }
                best.finish()?;
                chain(self.next_copy, row)
                    .take(most_copies)
                    .try_for_each(|row| lists.push(row, k, best.neighbors()))?;
            }
            monitor.check()
        })
    }
}
