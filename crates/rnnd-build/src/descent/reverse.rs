//! The paper's AddReverseEdges.

use rayon::prelude::*;
use rnnd_distance::Result;
use rnnd_graph::internal::Edge;
use rnnd_support::collect;

use super::Descent;
use super::outbox::Handoff;

impl Descent<'_> {
    /// Adds v→u, as new, for every u→v.
    pub fn reverse(&mut self) -> Result<()> {
        // Edges that this round delivers need no reversing. One may take an earlier edge's place in a full
        // list, but then its handoff changes nothing.
        let degrees = collect((0..self.lists.vertices() as u32).map(|vertex| self.lists.degree(vertex) as u16))?;
        self.round(
            #[inline(always)]
            |worker, run, vertex| {
                run.prefetch(vertex + 8);
                let degree = degrees[vertex as usize].into();
                for (handoff, edge) in worker.outbox.blanks(degree).iter_mut().zip(run.list(vertex).edges()) {
                    *handoff = Handoff { to: edge.target(), edge: Edge::new(vertex, edge.length()) };
                }
                worker.outbox.send(degree);
            },
        )
    }

    /// After [`Self::reverse`], keeps each vertex's `most` shortest in-edges, and then as many out-edges.
    pub(super) fn limit_degrees(&mut self, most: usize) -> Result<()> {
        let vertices = || (0..self.lists.vertices() as u32).into_par_iter();
        let longest_allowed = |edges: &mut Vec<Edge>| {
            if edges.len() > most { *edges.select_nth_unstable(most - 1).1 } else { Edge::LAST }
        };
        // The graph is symmetric now, so a vertex's own list shows its in-edges.
        let mut longest_in = rnnd_support::filled(self.lists.vertices(), Edge::LAST)?;
        longest_in.par_iter_mut().zip(vertices()).for_each(|(longest, vertex)| {
            *longest = longest_allowed(&mut self.lists.lock(vertex).edges().collect());
        });
        vertices().for_each_init(<(Vec<Edge>, Vec<Edge>)>::default, |(allowed, kept), vertex| {
            let mut list = self.lists.lock(vertex);
            let welcome = |edge: &Edge| Edge::new(vertex, edge.length()) <= longest_in[edge.target() as usize];
            allowed.clear();
            allowed.extend(list.edges().filter(welcome));
            let longest_out = longest_allowed(allowed);
            let stays = |edge: &Edge| *edge <= longest_out && welcome(edge);
            kept.clear();
            kept.extend(list.edges().filter(stays));
            let old = list.edges().take(list.old()).filter(stays).count();
            list.set(kept, old);
        });
        self.monitor.check()
    }
}
