//! The scorer of the lean layout, in which a vertex has a plain list of neighbours and a separate *code*, its
//! compressed row. Expanding a vertex reads the code of each new neighbour, and estimates that neighbour's distance
//! from it.

use rnnd_codes::codes::{Batch, Codes};
use rnnd_support::prefetch_line;

use super::{BATCH, Scored, Scorer, Setting, passing_positions, write_all};
use crate::coding::finite;
use crate::search::collectors::Cutoff;

pub(crate) struct Lean<'a> {
    pub setting: Setting<'a>,
    pub codes: &'a Codes,
    /// One number for each vertex under inner product, and none under other metrics. If the rows differ more than
    /// slightly in length (norm), the codes hold only directions and the number is the row's length. Otherwise it is a
    /// bias to add to the squared distance between the codes of the query and the vertex.
    pub terms: &'a [f32],
}

impl Scorer for Lean<'_> {
    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, vertices: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        self.setting.in_bottom_layer(vertices, |batch| self.score_codes(vertices, batch, cutoff, out))
    }
}

impl Lean<'_> {
    /// Scores `vertices`. `batch` holds the same vertices under their numbers in the bottom layer, which index the
    /// codes.
    #[inline(always)]
    fn score_codes(&self, vertices: Batch<'_>, batch: Batch<'_>, cutoff: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        let Self { setting: Setting { context, query, .. }, codes, terms } = *self;
        let (codec, count, mut coded) = (&context.parts.coding.codec, batch.ids.len(), [0.0; BATCH]);
        // `lost` gives the squared length that compression took from a vertex's row. Looking it up costs a further
        // cache line, so that is done only for the vertices that pass a first test without it.
        let lost = |at: usize| codec.quantizer.lost(codes.floor_level(batch.ids[at]));
        let scored =
            |at: usize, distance, error| Scored { vertex: vertices.ids[at], distance: finite(distance), error };
        if codec.reduction.is_product() {
            // A code holds a row's direction and its entry in `terms` holds the row's length, so the estimate is
            // `−length × ⟨query, direction⟩`.
            batch.ahead.iter().for_each(|&vertex| prefetch_line(terms.as_ptr().wrapping_add(vertex as usize)));
            codes.products(context.space.isa, &query.probe.bytes, batch, &mut coded);
            let (length, usual_error) = (|at: usize| terms[batch.ids[at] as usize], query.products.error(0.0));
            let distance = |at: usize| -length(at) * query.products.product(coded[at]);
            let passed = passing_positions(count, &|at| distance(at) <= cutoff.limit(length(at) * usual_error));
            return write_all(
                passed.map(|at| scored(at, distance(at), finite(length(at) * query.products.error(lost(at))))),
                out,
            );
        }
        codes.distances(context.space.isa, (&query.probe.bytes, query.probe.square), batch, &mut coded);
        let estimator = &query.estimator;
        let limit = estimator.limit(cutoff) - estimator.usual_correction();
        let estimate = |at: usize| {
            let (root, bias) = (lost(at).sqrt(), terms.get(batch.ids[at] as usize).unwrap_or(&0.0));
            scored(at, coded[at] + bias + estimator.correction(root), estimator.error(coded[at], root))
        };
        write_all(passing_positions(count, &|at| coded[at] <= limit).map(estimate), out)
    }
}
