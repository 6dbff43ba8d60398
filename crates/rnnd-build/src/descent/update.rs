//! The update step of RNN-Descent, which the paper calls UpdateNeighbors.
//!
//! A vertex u goes through its edges from short to long. It drops u→v if a target w that it has kept is nearer to v
//! than u is, which is the relative-neighbourhood rule. It then *hands on* the edge: w is offered w→v. An edge is *new*
//! until an update has kept it, and *old* from then on. A vertex's list holds its old edges first, short to long.

use std::hint::select_unpredictable;

use rnnd_distance::internal::Simd;
use rnnd_distance::{Result, dispatch};
use rnnd_graph::internal::{Edge, List};

use super::outbox::{Handoff, Outbox};
use super::{Descent, Worker};
use crate::distances::Distances;

impl Descent<'_> {
    /// Updates every vertex that has a new edge, keeping at most `degree` edges each. Returns the share of all kept
    /// edges that were new.
    ///
    /// Dropped edges are handed on only if `HAND_ON` is set. An update that may be the last for this layer need not set
    /// it, since no later update would test those edges. Edges that are cut off by `degree` are never handed on.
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

/// Some edges of the vertex being updated, which are neither kept nor dropped yet.
#[derive(Default)]
struct Undecided {
    edges: Vec<Edge>,
    /// The targets of `edges`, as one slice for measuring in a batch.
    targets: Vec<u32>,
    /// Only `start..end` of `edges` and `targets` is still undecided.
    start: usize,
    end: usize,
    /// The shortest undecided edge and its index in `edges`. The edge is [`Edge::LAST`] if none is left.
    shortest: (Edge, usize),
}

impl Undecided {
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

    /// Removes and returns the shortest edge. Afterwards `shortest` is right only if the edges are sorted, as old edges
    /// are. For unsorted edges, [`Self::prune_by`] must find it again.
    #[inline(always)]
    fn pop(&mut self) -> Edge {
        let (edge, at) = self.shortest;
        (self.edges[at], self.targets[at]) = (self.edges[self.start], self.targets[self.start]);
        self.start += 1;
        self.shortest = (self.edges[..self.end].get(self.start).copied().unwrap_or(Edge::LAST), self.start);
        edge
    }

    /// Drops each edge whose target is nearer to the vertex `kept` than to the vertex being updated, and hands it on to
    /// `kept`. A tie keeps the edge. The comparisons are unpredictable, so the loop has no branches.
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
        let lengths = &distances.restricted_lengths(simd, kept, targets)[..edges.len()];
        let handoffs = outbox.unused_slots(if HAND_ON { edges.len() } else { 0 });
        let (mut survivors, mut shortest) = (0, (Edge::LAST, 0));
        for (at, &length) in lengths.iter().enumerate() {
            let edge = edges[at];
            let handed = Edge::new(edge.target(), length);
            // SAFETY: `survivors <= at` holds because both start at 0, and each pass adds 1 to `at` and at most 1 to
            // `survivors`.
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

/// Prunes one vertex's list at a time.
///
/// The paper tests each edge against the edges kept before it. This instead tests each kept edge against all longer
/// edges. The outcome is the same, but it needs no sort, and measures distances in batches.
#[derive(Default)]
pub(super) struct Pruner {
    old: Undecided,
    new: Undecided,
    kept: Vec<Edge>,
    /// How many old edges and how many new edges have been kept in this round, in that order.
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
        distances.restrict_to(self.old.targets.iter().chain(&self.new.targets).copied());
        self.kept.clear();
        let (missed_before, counts_before) = (distances.missed_rows(), self.counts);
        while self.kept.len() < degree && self.old.shortest.0.min(self.new.shortest.0) < Edge::LAST {
            let is_new = self.new.shortest.0 < self.old.shortest.0;
            let edge = if is_new { self.new.pop() } else { self.old.pop() };
            self.kept.push(edge);
            self.counts[usize::from(is_new)] += 1;
            self.new.prune_by::<_, HAND_ON>(simd, edge.target(), distances, outbox);
            // Two old edges were tested against each other in an earlier update, so only a new edge can prune old ones.
            if is_new {
                self.old.prune_by::<_, HAND_ON>(simd, edge.target(), distances, outbox);
            }
        }
        if distances.missed_rows() == missed_before {
            list.set(&self.kept, self.kept.len());
        } else {
            // Some distances had to be measured on vectors that are not in memory and have not been read yet. The list
            // stays as it was, and `Descent::round` updates the vertex again once they have been read.
            self.counts = counts_before;
        }
    }
}
