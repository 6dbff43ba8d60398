//! How wide to walk, and when a scan is cheaper.
//!
//! A walk ignores filters. If the rows wanted lie deep among its candidates, its beam was too narrow to be
//! trusted, and it is repeated with a wider one, for as long as that costs well under an exact scan.

use rnnd_distance::internal::Space;

use super::request::{Goal, Request, Selection, default_beam};
use crate::coding::Form;
use crate::graph::Parts;

/// Beam needed for each further place that wanted rows reach down among the candidates.
const BEAM_PER_PLACE: f64 = 1.5;
/// The widest walk. Past this the pool's own upkeep outgrows a scan.
const WIDEST: usize = 1 << 15;
/// The narrowest walk in a graph that holds few of the rows wanted.
const NARROWEST: usize = 6;
/// The share of a scan's cost that walks may use up before it.
const WALK_BUDGET: f64 = 0.5;
/// A search for fewer neighbours goes as one for this many does. With fewer, it would learn too little of the
/// codes' errors to know when to stop.
pub(super) const LEAST_PLACES: usize = 10;

/// Rough costs in nanoseconds; only their ratios matter.
mod cost {
    pub const FILTER: f64 = 1.5;
    pub const ROW: f64 = 4.0;
    pub const ROW_BYTE: f64 = 0.05;
    /// Per unit of beam, which brings about a dozen codes with it, or a block and a half.
    pub const BEAM: f64 = 350.0;
    pub const BEAM_CODE_BYTE: f64 = 1.5;
    pub const BEAM_BLOCK_BYTE: f64 = 0.3;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// The beam asked for.
    pub base: usize,
    /// The places among the candidates that `base` is good for.
    pub places: usize,
    /// Whether a beam under `base` will do where few of this graph's rows are wanted.
    may_narrow: bool,
    /// The beam of the first walk; `None` to scan at once.
    pub first: Option<usize>,
    /// The most that the beams of all of a query's walks may add up to.
    total: usize,
}

impl Plan {
    #[inline]
    pub fn new(space: Space<'_>, parts: &Parts, request: &Request, selection: &Selection<'_>) -> Self {
        let (base, places) = match request.goal {
            Goal::Nearest(k) => {
                let beam = request.beam.unwrap_or(default_beam(space.metric) + 2 * k.saturating_sub(10)).max(k);
                (beam, k.max(beam.min(LEAST_PLACES)))
            }
            Goal::Within(_) => {
                let beam = request.beam.unwrap_or(default_beam(space.metric));
                (beam, beam.div_ceil(3))
            }
        };
        let mut plan = Self { base, places, may_narrow: selection.weight < 1.0, first: None, total: 0 };
        let widest = WIDEST.min(parts.rows.len().saturating_sub(1));
        if request.exact || base > widest {
            return plan;
        }

        let (rows, share) = (space.matrix.len() as f64, selection.share);
        let tested = selection.listed.map_or(rows, |listed| listed.len() as f64);
        let scan = tested * cost::FILTER + share * rows * (cost::ROW + cost::ROW_BYTE * space.matrix.row_size() as f64);
        let per_beam = match parts.coding.form {
            Form::Lean { .. } => cost::BEAM + cost::BEAM_CODE_BYTE * parts.coding.quantizer.stride() as f64,
            Form::Fast { shape, .. } => cost::BEAM / 4.0 + cost::BEAM_BLOCK_BYTE * shape.bytes() as f64,
        };
        plan.total = widest.min((WALK_BUDGET * scan / per_beam) as usize);

        // Half as deep again as the wanted rows should lie, so that a second walk is rare.
        let margin = if share < 1.0 || plan.may_narrow { 1.5 } else { 1.0 };
        let expected =
            if selection.is_filtered || plan.may_narrow { margin / share } else { 1.0 + margin * (1.0 / share - 1.0) };
        let first = plan.beam_for((expected * selection.weight * places as f64).ceil().min(rows) as usize);
        plan.first = (first <= plan.total || !selection.is_filtered && first <= widest).then_some(first);
        plan
    }

    fn beam_for(&self, depth: usize) -> usize {
        if self.may_narrow && depth < self.places {
            return (self.base * (depth + 1) / self.places).max(NARROWEST).min(self.base);
        }
        self.base + (BEAM_PER_PLACE * depth.saturating_sub(self.places) as f64) as usize
    }

    /// The places that a walk with `beam` is good for: the inverse of [`Self::beam_for`].
    pub fn places_for(&self, beam: usize) -> usize {
        if beam < self.base {
            (self.places * beam / self.base).max(1)
        } else {
            self.places + ((beam - self.base) as f64 / BEAM_PER_PLACE) as usize
        }
    }

    /// Whether a walk with `beam` is to be trusted, if the rows wanted were among its first `depth` candidates.
    pub fn suffices(&self, beam: usize, depth: usize) -> bool {
        self.beam_for(depth) <= beam
    }

    /// The beam to try after one that did not suffice, or `None` to scan. `spent` is the sum of those so far.
    pub fn next(&self, beam: usize, depth: Option<usize>, spent: usize) -> Option<usize> {
        let wider = depth.map_or(4 * beam, |depth| self.beam_for(depth + depth / 4)).max(beam + beam / 4 + 1);
        (spent + wider <= self.total || wider <= self.base).then_some(wider)
    }
}
