//! In the lean layout: estimating distances on codes, and measuring in full where codes cannot be trusted.

use rnnd_distance::Metric;
use rnnd_distance::internal::codes::{Batch, Codes, Probe};
use rnnd_support::prefetch_line;

use super::Context;
use super::pool::Candidate;
use super::query::{Query, finite};

/// What a thread's estimators share.
#[derive(Debug, Default)]
pub(super) struct EstimatorScratch {
    /// Whether the thread has only one query.
    pub alone: bool,
    /// Otherwise, the codes that one query needs are prefetched while the next is measured.
    pub ahead: Vec<u32>,
    /// Code distances, and the places of those that pass the bound.
    coded: Vec<f32>,
    places: Vec<u32>,
    /// The candidates that must be measured in full, and their rows.
    untrusted: Vec<usize>,
    rows: Vec<u32>,
}

/// Distances from one query, in its walk's units.
pub(super) struct Estimator<'a> {
    pub context: &'a Context<'a>,
    pub codes: &'a Codes,
    pub lengths: &'a [f32],
    pub query: &'a mut Query,
    pub scratch: &'a mut EstimatorScratch,
}

impl Estimator<'_> {
    /// Prefetches what estimating `vertices` will read.
    #[inline(always)]
    pub fn prefetch(&mut self, vertices: &[u32]) {
        if self.scratch.alone {
            self.codes.prefetch_all(vertices);
        } else {
            self.scratch.ahead.extend_from_slice(vertices);
        }
        if !self.lengths.is_empty() {
            vertices.iter().for_each(|&vertex| prefetch_line(self.lengths.as_ptr().wrapping_add(vertex as usize)));
        }
    }

    /// Estimates `vertices`, and puts those that may be nearer than `bound` at the start of `out`, which is as
    /// long. Returns their count. A candidate's number is its position in `vertices`.
    #[inline(always)]
    pub fn estimate(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate]) -> usize {
        let (space, quantizer, lengths) = (&self.context.space, &self.context.parts.coding.quantizer, self.lengths);
        let scratch = &mut *self.scratch;
        if scratch.coded.len() < vertices.len() + 4 {
            scratch.coded.resize(vertices.len() + 4, 0.0);
            scratch.places.resize(vertices.len() + 4, 0);
        }
        let Probe { ref bytes, square, floor, lost, .. } = self.query.probe;
        self.codes.distances(
            space.isa,
            (bytes, square),
            Batch { ids: vertices, ahead: &scratch.ahead },
            &mut scratch.coded,
        );
        scratch.ahead.clear();
        let count = if space.metric == Metric::InnerProduct {
            // Between directions, minus the dot product is half the squared distance less one.
            let (half_square, bias) = ((0.5 / quantizer.units_per_square()) as f32, quantizer.rounding_bias());
            let estimate =
                |vertex: u32, coded: f32| finite(lengths[vertex as usize] * ((coded - bias) * half_square - 1.0));
            self.select(vertices, out, |vertex, coded| (estimate(vertex, coded) < bound) | (coded < floor), estimate)
        } else {
            let limit = floor.max(bound - lost);
            self.select(vertices, out, |_, coded| coded < limit, |_, coded| finite(coded + lost))
        };
        if !self.scratch.untrusted.is_empty() {
            self.measure_untrusted(vertices, out);
        }
        count
    }

    /// Lists the vertices that `passes`, at their `estimate`. Both take a vertex and its code distance.
    #[inline(always)]
    fn select(
        &mut self,
        vertices: &[u32],
        out: &mut [Candidate],
        passes: impl Fn(u32, f32) -> bool,
        estimate: impl Fn(u32, f32) -> f32,
    ) -> usize {
        let (quantizer, floor) = (&self.context.parts.coding.quantizer, self.query.probe.floor);
        let EstimatorScratch { coded, places, untrusted, .. } = &mut *self.scratch;
        let (coded, places, mut count) = (&coded[..vertices.len()], &mut places[..vertices.len()], 0);
        for (at, (&vertex, &coded)) in (0..).zip(vertices.iter().zip(coded)) {
            // SAFETY: `places` is as long as `vertices`, and `count` grows by at most one per vertex.
            *unsafe { places.get_unchecked_mut(count) } = at;
            count += usize::from(passes(vertex, coded));
        }
        // A row's own floor costs a cache line to look up, so only those that passed are held to it.
        for (at, (candidate, &place)) in out.iter_mut().zip(&places[..count]).enumerate() {
            let (vertex, coded) = (vertices[place as usize], coded[place as usize]);
            *candidate = Candidate::new(place, estimate(vertex, coded));
            if (coded < floor) | (coded < quantizer.floor(self.codes.floor_level(vertex))) {
                untrusted.push(at);
            }
        }
        count
    }

    #[inline(never)]
    fn measure_untrusted(&mut self, vertices: &[u32], out: &mut [Candidate]) {
        let EstimatorScratch { untrusted, rows, .. } = &mut *self.scratch;
        rows.clear();
        rows.extend(untrusted.iter().map(|&at| vertices[out[at].vertex() as usize]));
        self.context.measure_in_full(self.query, rows, |at, distance| {
            let candidate = &mut out[untrusted[at]];
            *candidate = Candidate::new(candidate.vertex(), distance);
        });
        untrusted.clear();
    }
}
