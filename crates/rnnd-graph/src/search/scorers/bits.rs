//! The scorer for rows of bits, under the Hamming or Jaccard metric.
//!
//! A scorer gives a graph search the distances from the query to vertices. It normally estimates them from each
//! vertex's *code*, a compressed copy of its row. A row of bits is its own code, so this scorer gives the graph search
//! true distances, with a standard error of zero.

use rnnd_codes::codes::{Batch, Codes};
use rnnd_distance::internal::{Simd, listed_bits};
use rnnd_support::OutOfMemory;

use super::{BATCH, Scored, Scorer, Setting};
use crate::search::collectors::{Collector, Cutoff};
use crate::search::walk::Frontier;

pub(crate) struct Bits<'a> {
    pub setting: Setting<'a>,
    pub codes: &'a Codes,
}

impl Scorer for Bits<'_> {
    const PREFETCHES_WHEN_CHOSEN: bool = true;

    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    #[inline(always)]
    fn score(&self, vertices: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        let (setting @ Setting { context, query, .. }, mut distances) = (self.setting, [0.0; BATCH]);
        setting.in_bottom_layer(vertices, |Batch { ids, ahead }| {
            let (space, rows) = (context.space, self.codes.parts().0);
            listed_bits(space.isa, space.metric, &query.probe.bytes, rows, [ids, ahead], &mut distances);
        });
        // A branch on the cutoff would be unpredictable, so every vertex is written, and `count` advances only for
        // those that pass.
        let (limit, mut count) = (cutoff.limit(0.0), 0);
        for (&vertex, &distance) in vertices.ids.iter().zip(&distances) {
            out[count % BATCH] = Scored { vertex, distance, error: 0.0 };
            count += usize::from(distance <= limit);
        }
        count
    }

    /// Counting bits takes far less time than fetching them. So the neighbours of `vertex` are only prefetched here.
    /// They are scored once about [`BATCH`] later ones have been prefetched too, or when no other vertex is left to
    /// expand.
    #[inline(always)]
    fn expand<S: Simd, C: Collector>(
        &self,
        simd: S,
        [vertex, next]: [u32; 2],
        frontier: &mut Frontier,
        collector: C,
    ) -> Result<(), OutOfMemory> {
        let Setting { context, layer, level, .. } = self.setting;
        let degree = context.max_degree().min(layer.width());
        frontier.seen.make_room(degree)?;
        let neighbors = frontier.seen.visit_all(&layer.padded_targets(vertex)[..degree]);
        // An upper layer is searched with a narrow beam, in which a longer delay would waste most hops.
        let held = if level > 0 { neighbors.len() } else { BATCH };
        frontier.score_seen::<_, _, _, true>(simd, self, collector, if next == vertex { 0 } else { held })
    }
}
