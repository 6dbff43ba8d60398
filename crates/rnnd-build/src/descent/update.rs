//! The update step: prune a vertex's edges by the relative-neighbourhood rule, and hand on what is pruned.

use rnnd_graph::{Edge, List};

use super::Descent;
use super::outbox::{Letter, Outbox};
use crate::Stopped;
use crate::ruler::Ruler;

impl Descent<'_> {
    /// Updates every vertex that has a new edge, keeping at most `degree` edges each.
    pub(super) fn update(&mut self, degree: usize, hand_on: bool) -> Result<(), Stopped> {
        self.round(
            #[inline(always)]
            |worker, adjacency, vertex| {
                worker.look_ahead(adjacency, vertex);
                let mut list = adjacency.lock(vertex);
                if list.old() < list.degree() {
                    worker.pruner.prune(&mut list, degree, &mut worker.ruler, &mut worker.outbox, hand_on);
                }
            },
        )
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
            self.shortest = std::hint::select_unpredictable(edge < self.shortest.0, (edge, at), self.shortest);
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

    /// Drops the edges whose targets are nearer to `kept` than to their owner, and writes them as letters to
    /// `kept`, whose number it returns. A tie keeps the edge. The outcomes are coin tosses, so nothing branches.
    #[inline(always)]
    fn sift(&mut self, kept: u32, ruler: &mut Ruler<'_>, outbox: &mut Outbox) -> usize {
        if self.start == self.end {
            return 0;
        }
        let (edges, targets) = (&mut self.edges[self.start..self.end], &mut self.targets[self.start..self.end]);
        let lengths = ruler.lengths_in_focus(kept, targets);
        let letters = outbox.blanks(edges.len());
        let (mut survivors, mut shortest) = (0, (Edge::LAST, 0));
        for at in 0..edges.len() {
            let (edge, length) = (edges[at], lengths[at]);
            let dropped = length < edge.length();
            letters[at - survivors] = Letter { to: kept, edge: Edge::new(edge.target(), length) };
            (edges[survivors], targets[survivors]) = (edge, edge.target());
            shortest = std::hint::select_unpredictable(!dropped & (edge < shortest.0), (edge, survivors), shortest);
            survivors += usize::from(!dropped);
        }
        let dropped = edges.len() - survivors;
        (self.end, self.shortest) = (self.start + survivors, (shortest.0, self.start + shortest.1));
        dropped
    }
}

/// The paper tests each edge against those kept before it. Testing each kept edge against those after it
/// has the same outcome, needs no sort, and measures in batches.
#[derive(Default)]
pub(super) struct Pruner {
    old: Open,
    new: Open,
    kept: Vec<Edge>,
}

impl Pruner {
    #[inline(always)]
    fn prune(&mut self, list: &mut List<'_>, degree: usize, ruler: &mut Ruler<'_>, outbox: &mut Outbox, hand_on: bool) {
        self.old.load(list.edges().take(list.old()));
        self.new.load(list.edges().skip(list.old()));
        ruler.focus(self.old.targets.iter().chain(&self.new.targets).copied());
        self.kept.clear();
        while self.kept.len() < degree && self.old.shortest.0.min(self.new.shortest.0) < Edge::LAST {
            let is_new = self.new.shortest.0 < self.old.shortest.0;
            let edge = if is_new { self.new.pop() } else { self.old.pop() };
            self.kept.push(edge);
            let dropped = self.new.sift(edge.target(), ruler, outbox);
            outbox.send(if hand_on { dropped } else { 0 });
            // Two old edges have been tested against each other before.
            if is_new {
                let dropped = self.old.sift(edge.target(), ruler, outbox);
                outbox.send(if hand_on { dropped } else { 0 });
            }
        }
        list.set(&self.kept, self.kept.len());
    }
}
