//! One vertex's best-first search for its own nearest neighbours, in a rough first version of the k-NN graph.
//!
//! The search compares *codes*, which are rows rounded to a few bits a component, so its order is only approximate.

use rnnd_codes::tile::Source;
use rnnd_graph::internal::{Edge, Layer, Visited};

use crate::distances::{Distances, Precision};

/// A code's *loss* is the square that projection and clipping took from its row. A code distance is measured again in full if it
/// is under the rounding noise plus this share of the loss. A build counts the whole loss, but here the best finds are measured
/// in full afterwards anyway.
const LOSS_IN_FLOOR: f32 = 0.25;
/// The share of a code's loss that is added to its distance. Near rows lose much the same part, which then adds nothing.
const LOSS_IN_DISTANCE: f32 = 0.5;

pub(super) fn rough_distances(source: Source<'_>) -> Distances<'_> {
    Distances::new(source, Precision::Codes).counting_loss_by(LOSS_IN_FLOOR)
}

/// One task's state of such searches.
pub(super) struct NeighborSearch<'a> {
    source: Source<'a>,
    graph: &'a Layer,
    distances: Distances<'a>,
    measured: Visited,
    expanded: Visited,
    /// The nearest vertices found, from near to far, and those of them that the next step expands.
    nearest: Vec<Edge>,
    batch: Vec<u32>,
}

impl<'a> NeighborSearch<'a> {
    pub fn new(source: Source<'a>, graph: &'a Layer) -> Self {
        let (measured, expanded, nearest, batch) = Default::default();
        Self { source, graph, distances: rough_distances(source), measured, expanded, nearest, batch }
    }

    /// Returns up to `kept` other vertices from near to far, and at least `least` if the graph has so many. The search ends
    /// once the nearest `beam` have been expanded. Each step expands all of those that are left, so that their cache misses
    /// overlap.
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
        // The edges may reach fewer than `least` vertices. Vertices are numbered by region, so those with near numbers are then
        // the best guess.
        let mut nearby = (vertex.saturating_sub(least as u32)..graph.vertices() as u32).chain(0..vertex);
        loop {
            batch.iter().for_each(|&from| codes.prefetch_all(measured.visit_all(graph.row(from))));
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
