//! One vertex's best-first search for its own nearest neighbours, in a rough first version of the k-NN graph. The
//! [`refine`](super::refine) module runs it for every vertex.
//!
//! The search compares *codes*, which are rows rounded to a few bits a value, so its order is only approximate. A
//! code's *loss* is roughly the squared norm that was removed from its row by dropping dimensions and by clipping large
//! values.

use rnnd_codes::tile::Source;
use rnnd_graph::internal::{Edge, Layer, Visited};

use crate::distances::{Distances, Precision};

/// A squared distance between codes, or *code distance*, is measured again exactly, on the rows, if it is under
/// `noise + LOSS_IN_FLOOR * loss`, where `noise` is the distance below which rounding errors drown the true one. The
/// build of a search graph counts the whole loss there. A smaller share is enough here, because the best results are
/// measured exactly afterwards anyway.
const LOSS_IN_FLOOR: f32 = 0.25;
/// The share of a candidate's loss that is added to its code distance. It is less than 1 because near rows lose much
/// the same part, which then adds nothing to their true distance.
const LOSS_IN_DISTANCE: f32 = 0.5;

/// Measures distances on codes, and falls back to the rows less often than a build does.
pub(super) fn rough_distances(source: Source<'_>) -> Distances<'_> {
    Distances::new(source, Precision::Codes).with_loss_share(LOSS_IN_FLOOR)
}

/// One task's reusable state for these searches.
pub(super) struct NeighborSearch<'a> {
    source: Source<'a>,
    graph: &'a Layer,
    distances: Distances<'a>,
    /// The vertices whose distances this search has measured, in that order.
    measured: Visited,
    /// The vertices whose edges this search has followed, or is about to.
    expanded: Visited,
    /// The nearest vertices found so far, from near to far.
    nearest: Vec<Edge>,
    /// The vertices that the next step expands.
    batch: Vec<u32>,
}

impl<'a> NeighborSearch<'a> {
    pub fn new(source: Source<'a>, graph: &'a Layer) -> Self {
        let (measured, expanded, nearest, batch) = Default::default();
        Self { source, graph, distances: rough_distances(source), measured, expanded, nearest, batch }
    }

    /// Searches from `vertex`, and returns up to `kept` other vertices from near to far. It returns at least `least` if
    /// the graph has that many.
    ///
    /// The search ends once the nearest `beam` vertices have been expanded. Each step expands all of those that have
    /// not been expanded yet, so that their cache misses overlap.
    pub fn run(&mut self, vertex: u32, beam: usize, [least, kept]: [usize; 2]) -> &[Edge] {
        let Self { source: Source { codes, quantizer, .. }, graph, distances, measured, expanded, nearest, batch } =
            self;
        measured.reset(graph.vertices());
        expanded.reset(graph.vertices());
        measured.visit(vertex);
        nearest.clear();
        batch.clear();
        batch.push(vertex);
        let (mut done, mut bound) = (1, Edge::LAST);
        // The edges may lead to fewer than `least` vertices. Near vertices tend to have near numbers, so the vertices
        // numbered around this one are then the best guess.
        let mut nearby = (vertex.saturating_sub(least as u32)..graph.vertices() as u32).chain(0..vertex);
        loop {
            batch.iter().for_each(|&from| codes.prefetch_all(measured.visit_all(graph.padded_targets(from))));
            if measured.in_order().len() == done {
                let missing = least.saturating_sub(done - 1);
                if nearby.by_ref().filter(|&other| measured.visit(other)).take(missing).count() == 0 {
                    return nearest;
                }
            }
            let new = &measured.in_order()[std::mem::replace(&mut done, measured.in_order().len())..];
            let mut len = nearest.len();
            nearest.resize(len + new.len(), Edge::LAST);
            for (&other, &length) in new.iter().zip(distances.lengths(vertex, new)) {
                nearest[len] = Edge::new(other, length + LOSS_IN_DISTANCE * quantizer.lost(codes.floor_level(other)));
                len += usize::from(nearest[len] < bound);
            }
            nearest.truncate(len);
            if len > kept {
                bound = *nearest.select_nth_unstable(kept - 1).1;
                nearest.truncate(kept);
            }
            nearest.sort_unstable();
            batch.clear();
            batch.extend(nearest.iter().take(beam).map(|edge| edge.target()).filter(|&other| expanded.visit(other)));
            batch.iter().for_each(|&other| graph.prefetch(other, graph.width()));
        }
    }
}
