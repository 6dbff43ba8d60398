//! The scorer for rows of bits, under the Hamming or Jaccard metric.
//!
//! A scorer gives a graph search the distances from the query to vertices. It normally estimates them from each
//! vertex's *code*, a compressed copy of its row. A row of bits is its own code, so this scorer gives the graph search
//! true distances, with a standard error of zero.

use rnnd_codes::codes::{Batch, Codes};

use super::{BATCH, Scored, Scorer, Setting, passing_positions, write_all};
use crate::search::collectors::Cutoff;

pub(crate) struct Bits<'a> {
    pub setting: Setting<'a>,
    pub codes: &'a Codes,
}

impl Scorer for Bits<'_> {
    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, vertices: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        let (setting @ Setting { context, query, .. }, mut distances) = (self.setting, [0.0; BATCH]);
        setting.in_bottom_layer(vertices, |batch| {
            self.codes.distances(context.space.isa, (&query.probe.bytes, 0), batch, &mut distances)
        });
        let limit = cutoff.limit(0.0);
        let passed = passing_positions(vertices.ids.len(), &|at| distances[at] <= limit);
        write_all(passed.map(|at| Scored { vertex: vertices.ids[at], distance: distances[at], error: 0.0 }), out)
    }
}
