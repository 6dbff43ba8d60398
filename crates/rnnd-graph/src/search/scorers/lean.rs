//! The scorer of the lean layout, which reads a code for each target of a hop.

use rnnd_codes::codes::{Batch, Codes};
use rnnd_support::prefetch_line;

use super::{BATCH, Scored, Scorer, Setting, sieve, write_all};
use crate::coding::finite;
use crate::search::collectors::Interest;

pub(crate) struct Lean<'a> {
    pub setting: Setting<'a>,
    pub codes: &'a Codes,
    /// Each vertex's bias or length, as [`Form::Lean`](crate::coding::Form::Lean) has them.
    pub terms: &'a [f32],
}

impl Scorer for Lean<'_> {
    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, vertices: Batch<'_>, interest: Interest, out: &mut [Scored; BATCH]) -> usize {
        self.setting.in_bottom_layer(vertices, |batch| self.score_codes(vertices, batch, interest, out))
    }
}

impl Lean<'_> {
    /// Scores the `vertices`, whose numbers in the bottom layer are the `batch`.
    #[inline(always)]
    fn score_codes(
        &self,
        vertices: Batch<'_>,
        batch: Batch<'_>,
        interest: Interest,
        out: &mut [Scored; BATCH],
    ) -> usize {
        let Self { setting: Setting { context, query, .. }, codes, terms } = *self;
        let (codec, count, mut coded) = (&context.parts.coding.codec, batch.ids.len(), [0.0; BATCH]);
        // What a code has lost costs a cache line to look up, so that is done only for the vertices that pass without it.
        let lost = |at: usize| codec.quantizer.lost(codes.floor_level(batch.ids[at]));
        let scored =
            |at: usize, distance, error| Scored { vertex: vertices.ids[at], distance: finite(distance), error };
        if codec.reduction.is_product() {
            // A code holds a row's direction, and its term the row's length.
            batch.ahead.iter().for_each(|&vertex| prefetch_line(terms.as_ptr().wrapping_add(vertex as usize)));
            codes.products(context.space.isa, &query.probe.bytes, batch, &mut coded);
            let (length, usual_error) = (|at: usize| terms[batch.ids[at] as usize], query.products.error(0.0));
            let distance = |at: usize| -length(at) * query.products.product(coded[at]);
            let passed = sieve(count, &|at| distance(at) <= interest.limit(length(at) * usual_error));
            return write_all(
                passed.map(|at| scored(at, distance(at), finite(length(at) * query.products.error(lost(at))))),
                out,
            );
        }
        codes.distances(context.space.isa, (&query.probe.bytes, query.probe.square), batch, &mut coded);
        let estimator = &query.estimator;
        let limit = estimator.limit(interest) - estimator.usual_correction();
        let estimate = |at: usize| {
            let (root, bias) = (lost(at).sqrt(), terms.get(batch.ids[at] as usize).unwrap_or(&0.0));
            scored(at, coded[at] + bias + estimator.correction(root), estimator.error(coded[at], root))
        };
        write_all(sieve(count, &|at| coded[at] <= limit).map(estimate), out)
    }
}
