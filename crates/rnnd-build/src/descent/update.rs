//! The paper's UpdateNeighbors: prune a vertex's edges by the relative-neighbourhood rule, and hand on what is pruned.

use std::hint::select_unpredictable;

use rnnd_distance::internal::Simd;
use rnnd_distance::{Result, dispatch};
use rnnd_graph::internal::{Edge, List};

use super::outbox::{Handoff, Outbox};
use super::{Descent, Worker};
use crate::distances::Distances;

impl Descent<'_> {
    /// Updates every vertex that has a new edge, keeping at most `degree` edges each. The last update before a
    /// freeze need not `HAND_ON`, since nothing would test those edges. Returns the share of kept edges that were new.
    pub(super) fn update<const HAND_ON: bool>(&mut self, degree: usize) -> Result<f64> {
        let isa = self.isa;
        self.round(
            #[inline(always)]
            |worker, run, vertex| {
                worker.look_ahead(run, vertex);
                let mut list = run.list(vertex);
                if list.old() < list.degree() {
                    let Worker { pruner, distances, outbox, .. } = worker;
                    dispatch!(isa, |simd| pruner.prune::<_, HAND_ON>(simd, &mut list, degree, distances, outbox));
                } else {
                    worker.pruner.counts[0] += list.old();
                }
            },
        )?;
        let counts = self.workers.iter_mut().map(|worker| std::mem::take(&mut worker.pruner.counts));
        let [old, new] = counts.fold([0, 0], |[old, new], more| [old + more[0], new + more[1]]);
        Ok(new as f64 / (old + new).max(1) as f64)
    }
}

/// Edges that are neither kept nor dropped yet.
#[derive(Default)]
struct Open {
    edges: Vec<Edge>,
    targets: Vec<u32>,
    /// The part of both that is in use.
    start: usize,
    end: usize,
    /// The shortest edge, or [`Edge::LAST`], and its place.
    shortest: (Edge, usize),
}

impl Open {
    #[inline(always)]
    fn load(&mut self, edges: impl Iterator<Item = Edge>) {
        self.edges.clear();
        self.edges.extend(edges);
        self.targets.clear();
        self.targets.extend(self.edges.iter().map(|edge| edge.target()));
        (self.start, self.end) = (0, self.edges.len());
        self.shortest = (Edge::LAST, 0);
        for (at, &edge) in self.edges.iter().enumerate() {
            self.shortest = select_unpredictable(edge < self.shortest.0, (edge, at), self.shortest);
        }
    }

    /// Removes the shortest edge. What is then shortest is known only if the edges were in order.
    #[inline(always)]
    fn pop(&mut self) -> Edge {
        let (edge, at) = self.shortest;
        (self.edges[at], self.targets[at]) = (self.edges[self.start], self.targets[self.start]);
        self.start += 1;
        self.shortest = (self.edges[..self.end].get(self.start).copied().unwrap_or(Edge::LAST), self.start);
        edge
    }

    /// Drops the edges whose targets are nearer to `kept` than to their owner, and hands them on to `kept`.
    /// A tie keeps the edge. The outcomes are coin tosses, so nothing branches.
    #[inline(always)]
    fn prune_by<S: Simd, const HAND_ON: bool>(
        &mut self,
        simd: S,
        kept: u32,
        distances: &mut Distances<'_>,
        outbox: &mut Outbox,
    ) {
        if self.start == self.end {
            return;
        }
        let (edges, targets) = (&mut self.edges[self.start..self.end], &mut self.targets[self.start..self.end]);
        let lengths = &distances.lengths_in_focus(simd, kept, targets)[..edges.len()];
        let handoffs = outbox.blanks(if HAND_ON { edges.len() } else { 0 });
        let (mut survivors, mut shortest) = (0, (Edge::LAST, 0));
        for (at, &length) in lengths.iter().enumerate() {
            let edge = edges[at];
            let handed = Edge::new(edge.target(), length);
            // SAFETY: `survivors` grows by at most one per edge.
            unsafe { std::hint::assert_unchecked(survivors <= at) };
            if HAND_ON {
                handoffs[at - survivors] = Handoff { to: kept, edge: handed };
            }
            (edges[survivors], targets[survivors]) = (edge, edge.target());
            let contender = select_unpredictable(handed < edge, Edge::LAST, edge);
            shortest = select_unpredictable(contender < shortest.0, (edge, survivors), shortest);
            survivors += usize::from(handed >= edge);
        }
        outbox.send(if HAND_ON { edges.len() - survivors } else { 0 });
        (self.end, self.shortest) = (self.start + survivors, (shortest.0, self.start + shortest.1));
    }
}

/// The paper tests each edge against those kept before it. Testing each kept edge against those after it
/// has the same outcome, needs no sort, and measures in batches.
#[derive(Default)]
pub(super) struct Pruner {
    old: Open,
    new: Open,
    kept: Vec<Edge>,
    /// How many old and new edges have been kept.
    counts: [usize; 2],
}

impl Pruner {
    #[inline(always)]
    fn prune<S: Simd, const HAND_ON: bool>(
        &mut self,
        simd: S,
        list: &mut List<'_>,
        degree: usize,
        distances: &mut Distances<'_>,
        outbox: &mut Outbox,
    ) {
        self.old.load(list.edges().take(list.old()));
        self.new.load(list.edges().skip(list.old()));
        distances.focus(self.old.targets.iter().chain(&self.new.targets).copied());
        self.kept.clear();
        let (missed_before, counts_before) = (distances.missed_rows(), self.counts);
        while self.kept.len() < degree && self.old.shortest.0.min(self.new.shortest.0) < Edge::LAST {
            let is_new = self.new.shortest.0 < self.old.shortest.0;
            let edge = if is_new { self.new.pop() } else { self.old.pop() };
            self.kept.push(edge);
            self.counts[usize::from(is_new)] += 1;
            self.new.prune_by::<_, HAND_ON>(simd, edge.target(), distances, outbox);
            // Two old edges have been tested against each other before.
            if is_new {
                self.old.prune_by::<_, HAND_ON>(simd, edge.target(), distances, outbox);
            }
        }
        if distances.missed_rows() == missed_before {
            list.set(&self.kept, self.kept.len());
        } else {
            // Some distances were only guessed, so the vertex will be visited again.
            self.counts = counts_before;
        }
    }
}
