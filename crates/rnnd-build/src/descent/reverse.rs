//! The reverse step of RNN-Descent, which the paper calls AddReverseEdges.
//!
//! It adds the reverse of every edge, so that later *updates*, the steps that prune edges, have fresh candidates. A
//! build that follows the paper then limits each vertex's numbers of in-edges and out-edges. An edge is *new* until an
//! update has tested it, and *old* after that. A vertex's *list* holds its out-edges, and has a fixed capacity.

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_graph::internal::Edge;
use rnnd_support::collect;

use super::Descent;
use super::outbox::Handoff;

impl Descent<'_> {
    /// Adds v→u as a new edge for every u→v, unless v has that edge already. If v's list overflows, its longest new
    /// edges are dropped.
    pub fn reverse(&mut self) -> Result<()> {
        // The degrees are recorded first, so that edges which this round appends to a list are not reversed in turn. In
        // a full list a delivered edge may replace an earlier one, and so be reversed after all. That changes nothing,
        // since its reverse is the edge that it came from.
        let degrees = collect((0..self.lists.vertices() as u32).map(|vertex| self.lists.degree(vertex) as u16))?;
        self.round(
            #[inline(always)]
            |worker, run, vertex| {
                run.prefetch(vertex + 8);
                let degree = degrees[vertex as usize].into();
                for (handoff, edge) in worker.outbox.unused_slots(degree).iter_mut().zip(run.list(vertex).edges()) {
                    *handoff = Handoff { to: edge.target(), edge: Edge::new(vertex, edge.length()) };
                }
                worker.outbox.send(degree);
            },
        )
    }

    /// Keeps each vertex's `most` shortest in-edges, and of the remaining edges each vertex's `most` shortest
    /// out-edges. It must directly follow [`Self::reverse`].
    pub(super) fn limit_degrees(&mut self, most: usize) -> Result<()> {
        let vertices = || (0..self.lists.vertices() as u32).into_par_iter();
        let longest_allowed = |edges: &mut Vec<Edge>| {
            if edges.len() > most { *edges.select_nth_unstable(most - 1).1 } else { Edge::LAST }
        };
        // The reverse step has made the graph symmetric, apart from what full lists dropped, so a vertex's own list
        // also gives its in-edges.
        let mut longest_in = rnnd_support::filled(self.lists.vertices(), Edge::LAST)?;
        longest_in.par_iter_mut().zip(vertices()).for_each(|(longest, vertex)| {
            *longest = longest_allowed(&mut self.lists.lock(vertex).edges().collect());
        });
        vertices().for_each_init(<(Vec<Edge>, Vec<Edge>)>::default, |(allowed, kept), vertex| {
            let mut list = self.lists.lock(vertex);
            let is_kept_by_target =
                |edge: &Edge| Edge::new(vertex, edge.length()) <= longest_in[edge.target() as usize];
            allowed.clear();
            allowed.extend(list.edges().filter(is_kept_by_target));
            let longest_out = longest_allowed(allowed);
            let stays = |edge: &Edge| *edge <= longest_out && is_kept_by_target(edge);
            kept.clear();
            kept.extend(list.edges().filter(stays));
            let old = list.edges().take(list.old()).filter(stays).count();
            list.set(kept, old);
        });
        self.monitor.check()
    }
}
