//! How hard to walk, and when a scan is cheaper.

use rnnd_distance::internal::Space;

use super::request::{Goal, Request, Selection};
use crate::coding::Form;
use crate::graph::Parts;

/// A search for fewer neighbours goes as one for this many does. With fewer, it would learn too little of the
/// codes' errors to know when to stop.
const LEAST_PLACES: usize = 10;
/// A range search is trusted if the rows in range fill at most one in this many places of its beam.
const BEAM_PER_ROW_IN_RANGE: usize = 3;
/// Beam needed for each place beyond those that a search's own beam is meant for.
const BEAM_PER_PLACE: f64 = 1.5;
/// One of several graphs expands this share of the beam, plus its expected share of the answer, before the earlier
/// graphs' rows may stop it. With less, a walk is given up while it is still on its way to the query.
const OWN_SHARE: f64 = 0.125;
/// The share of a scan's cost that a walk may be expected to take. It may take twice that, and still end in a scan.
const RISKED_SHARE: f64 = 0.5;

/// Rough costs in nanoseconds; only their ratios matter.
mod cost {
    pub const FILTER: f64 = 1.5;
    pub const ROW: f64 = 4.0;
    pub const ROW_BYTE: f64 = 0.05;
    /// A hop, beyond its bytes.
    pub const HOP: f64 = 90.0;
    pub const BLOCK_BYTE: f64 = 0.15;
    /// In the lean layout: a code beyond its bytes, and the codes that a hop brings.
    pub const CODE: f64 = 20.0;
    pub const CODE_BYTE: f64 = 0.12;
    pub const CODES_PER_HOP: f64 = 12.0;
    /// A walk that costs less than this is cheap, however small the graph.
    pub const NEGLIGIBLE: f64 = 30_000.0;
}

/// How hard one walk looks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Effort {
    /// How many of the nearest rows are wanted, and the beam that is meant to find them.
    pub places: usize,
    pub beam: usize,
    /// That beam, counted among the allowed rows of this graph and the earlier ones.
    pub allowed_beam: usize,
    /// So many of this graph's nearest vertices are expanded, allowed or not, whatever earlier graphs have found.
    pub own_beam: usize,
    pub upper_beam: usize,
    pub expected_hops: usize,
    /// Whether every vertex is measured on its row, and none on its code.
    pub is_in_full: bool,
    /// With more distances than this, a scan would have been cheaper.
    pub most_distance_evals: u64,
}

/// What is decided once for all queries to one graph.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    places: usize,
    beam: usize,
    is_product: bool,
    share: f64,
    weight: f64,
    vertices: usize,
    scan_cost: f64,
    hop_cost: f64,
    distances_per_hop: f64,
}

impl Plan {
    #[inline]
    pub fn new(space: Space<'_>, parts: &Parts, request: &Request, selection: &Selection<'_>) -> Self {
        let default_beam = |k: usize| request.beam.unwrap_or_else(|| parts.default_beam() + 2 * k.saturating_sub(10));
        let (beam, places) = match request.goal {
            Goal::Nearest(k) => (default_beam(k).max(k), k.max(default_beam(k).min(LEAST_PLACES))),
            Goal::Within(_) => (default_beam(0), default_beam(0).div_ceil(BEAM_PER_ROW_IN_RANGE)),
        };
        let (rows, Selection { share, weight, .. }) = (space.matrix.len() as f64, *selection);
        let tested = selection.listed.map_or(rows, |listed| listed.len() as f64);
        let row_cost = cost::ROW + cost::ROW_BYTE * space.matrix.row_size() as f64;
        let (hop_cost, distances_per_hop) = match parts.coding.form {
            Form::Lean { .. } => {
                let code_cost = cost::CODE + cost::CODE_BYTE * parts.coding.codec.quantizer.stride() as f64;
                (cost::HOP + cost::CODES_PER_HOP * code_cost, cost::CODES_PER_HOP)
            }
            Form::Fast { shape, .. } => {
                (cost::HOP + cost::BLOCK_BYTE * shape.bytes() as f64, parts.layers.bottom.width() as f64)
            }
        };
        let (is_product, vertices) = (parts.coding.codec.reduction.is_product(), parts.rows.len());
        let scan_cost = if request.exact { f64::NEG_INFINITY } else { tested * cost::FILTER + share * rows * row_cost };
        Self { places, beam, is_product, share, weight, vertices, scan_cost, hop_cost, distances_per_hop }
    }

    /// The first walk; `None` to scan at once.
    #[inline]
    pub fn first(&self) -> Option<Effort> {
        self.for_places(self.places)
    }

    /// A walk for the nearest `places` rows; `None` if a scan is cheaper.
    #[inline]
    pub fn for_places(&self, places: usize) -> Option<Effort> {
        let Self { share, weight, .. } = *self;
        let beam = self.beam + (BEAM_PER_PLACE * (places - self.places) as f64) as usize;
        // Of the beam's spare places only the allowed share is left. Deep among rows that are not allowed, a walk
        // still needs some.
        let spare = share * (beam - places) as f64 + (1.0 - share) * (BEAM_PER_PLACE - 1.0) * places as f64;
        let (allowed_beam, upper_beam) = (places + spare.round() as usize, self.upper_beam(beam));
        let own_beam = match (weight < 1.0, share < 1.0) {
            (true, _) => upper_beam.max((1 + (beam as f64 * (OWN_SHARE + weight)) as usize).min(beam - places / 2)),
            (false, true) => beam - places / 2,
            (false, false) => 0,
        };
        let hops = (weight * allowed_beam as f64 / share).max(own_beam as f64);
        let most_cost = (RISKED_SHARE * self.scan_cost).max(cost::NEGLIGIBLE);
        let pays = self.scan_cost >= 0.0 && hops < self.vertices as f64 && hops * self.hop_cost <= most_cost;
        // Twice the cost, since a walk that is cut short is wasted.
        let most_distance_evals = (2.0 * most_cost / self.hop_cost * self.distances_per_hop) as u64;
        pays.then_some(Effort {
            places,
            beam,
            allowed_beam,
            own_beam,
            upper_beam,
            expected_hops: hops as usize,
            is_in_full: false,
            most_distance_evals,
        })
    }

    /// Upper layers only find a place to start, which usually takes little. Among many far clusters it takes more, and
    /// whoever asks for a wide beam wants that too. Among products, long rows everywhere are false summits.
    fn upper_beam(&self, beam: usize) -> usize {
        /// From this many spare places on, the upper beam grows as fast as it always does for products.
        const WIDE: usize = 118;
        let wide_part = if self.is_product { beam } else { (beam - self.places).saturating_sub(WIDE) };
        ((beam - self.places + LEAST_PLACES) / 16).max(wide_part / 3).max(1)
    }

    /// What a scan would count as distances.
    pub fn scanned_rows(&self) -> u64 {
        (self.share * self.vertices as f64) as u64
    }
}
