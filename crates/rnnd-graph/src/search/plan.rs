//! How hard to look, and by which route: a walk, a scan of the nearest cells, or an exact scan.

use std::cell::OnceCell;

use rnnd_codes::Space;

use super::cost;
use super::request::{Goal, Request};
use super::selection::Selection;
use crate::coding::{Cut, Form};
use crate::parts::Parts;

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
/// The share of an exact scan's cost that a walk may be expected to take. It may take twice that, and still end in one.
const RISKED_SHARE: f64 = 0.5;
/// What a predicate is planned for as allowing. A walk soon finds out what it allows near the query, which is what counts.
const ASSUMED_SHARE: f64 = 0.125;
/// A walk with a filter first judges its chances after this many hops,
const TRIAL_HOPS: f64 = 28.0;
/// and is tried whatever the overall share, if that trial costs less than this share of the other routes.
const TRIAL_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Walk,
    Cells,
}

/// How hard one attempt at a query looks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attempt {
    pub route: Route,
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
    pub limits: Limits,
}

/// When a walk gives way to another route.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    /// After this many distances it first judges whether it will meet enough allowed rows.
    pub trial_distance_evals: u64,
    /// The allowed rows that it is expected to meet before it stops, if those are more than its beam of them.
    pub allowed_met: usize,
    /// With more distances than this, another route would have been cheaper.
    pub most_distance_evals: u64,
    /// The same for those measured in full, which cost far more than the others.
    pub most_rows: u64,
}

impl Limits {
    const NONE: Self =
        Self { trial_distance_evals: u64::MAX, allowed_met: 0, most_distance_evals: u64::MAX, most_rows: u64::MAX };
}

/// A scan of cells whose last gain was in its `n`th goes on to the cell `factor × n + extra`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Patience {
    factor: f32,
    extra: f32,
}

impl Patience {
    #[inline(always)]
    pub fn cells_for(self, last_gain: f32) -> f32 {
        self.factor * last_gain + self.extra
    }
}

impl Attempt {
    /// A cut query ranks the rows less well than the whole one, and needs a wider beam to find as many.
    pub fn widened_for(self, cut: Cut) -> Self {
        /// Extra beam for each unit of error, as a share of the beam. With this much, a language model's states find
        /// what they do on a walk in full.
        const WIDENING: f32 = 2.0;
        let widen = |beam: usize| beam.saturating_add((WIDENING * cut.error * beam as f32) as usize);
        Self { beam: widen(self.beam), allowed_beam: widen(self.allowed_beam), own_beam: widen(self.own_beam), ..self }
    }

    /// Among this many `cells`. The constants give a beam about the recall that it has on a walk.
    pub fn patience(self, cells: usize) -> Patience {
        const FACTOR: f32 = 1.3;
        const EXTRA_PER_ROOT: f32 = 1.3;
        // Among more places the last gain comes later, and matters less.
        let (ratio, per_place) = (self.beam as f32 / self.places as f32, LEAST_PLACES as f32 / self.places as f32);
        let factor = 1.0 + (FACTOR * ratio.sqrt().sqrt() - 1.0) * per_place.sqrt().min(1.0);
        Patience { factor, extra: EXTRA_PER_ROOT * (ratio * cells as f32).sqrt() }
    }

    /// By how many standard errors a scan of cells lowers an estimate from signs.
    pub fn standard_errors(self) -> f32 {
        /// At the narrowest beam. With fewer, the signs would lose more rows than the cells left out do.
        const LEAST: f32 = 1.2;
        LEAST * (self.beam as f32 / self.places as f32).sqrt().sqrt()
    }
}

/// What is decided once for all queries to one graph.
pub(super) struct Plan<'a> {
    selection: &'a Selection<'a>,
    rows: usize,
    /// How many of them a predicate allows. It is sampled only for a query that cannot be walked.
    sampled_count: OnceCell<f64>,
    places: usize,
    beam: usize,
    is_product: bool,
    has_slack: bool,
    /// The share of the graph's rows that are allowed, and whether that is known.
    share: f64,
    is_assumed: bool,
    vertices: usize,
    scan_cost: f64,
    row_cost: f64,
    hop_cost: f64,
    distances_per_hop: f64,
    /// `None` if a scan of cells is not an option.
    cells: Option<CellCosts>,
}

#[derive(Clone, Copy, Debug)]
struct CellCosts {
    /// The cells that have allowed vertices.
    count: f64,
    /// Of all their centres, and of scanning one.
    centers: f64,
    each: f64,
}

impl CellCosts {
    fn new(parts: &Parts, selection: &Selection<'_>, share: f64) -> Self {
        let (cells, code_bytes) = (&parts.coding.cells, parts.coding.codec.quantizer.stride());
        let size = parts.rows.len() as f64 / cells.len() as f64;
        let (count, dense, listed, tests) = match selection.vertices() {
            Some(allowed) => (allowed.cells.len().max(1), allowed.dense_cells, allowed.listed.len(), 0.0),
            None => (cells.len(), cells.len(), 0, cost::SCATTERED_TEST),
        };
        let (count, in_dense, listed) = (count as f64, dense as f64 * size, listed as f64);
        let unlisted = (share * parts.rows.len() as f64 - listed).max(0.0);
        let all = match parts.coding.form {
            Form::Lean { .. } => in_dense * tests + (listed + unlisted) * cost::lean_code(code_bytes),
            Form::Fast { shape, .. } if cells.groups.is_empty() => {
                in_dense * tests + unlisted * cost::own_code(shape) + listed * cost::listed_code(shape)
            }
            Form::Fast { shape, .. } => in_dense * cost::sign_estimate(shape) + listed * cost::listed_code(shape),
        };
        Self { count, centers: count * cost::center(code_bytes), each: all / count }
    }

    fn of(self, attempt: Attempt) -> f64 {
        /// The last gain tends to come after this many times the root of the number of cells, for ten places.
        const LAST_GAIN: f64 = 2.0;
        let last_gain = LAST_GAIN * (self.count * (attempt.places as f64 / LEAST_PLACES as f64).sqrt()).sqrt();
        cost::QUERY
            + self.centers
            + self.each * f64::from(attempt.patience(self.count as usize).cells_for(last_gain as f32)).min(self.count)
    }
}

impl<'a> Plan<'a> {
    #[inline]
    pub fn new(space: Space<'_>, parts: &Parts, request: &Request, selection: &'a Selection<'a>) -> Self {
        let default_beam = |k: usize| request.beam.unwrap_or_else(|| parts.default_beam() + 2 * k.saturating_sub(10));
        let (beam, places) = match request.goal {
            Goal::Nearest(k) => (default_beam(k).max(k), k.max(default_beam(k).min(LEAST_PLACES))),
            Goal::Within(_) => (default_beam(0), default_beam(0).div_ceil(BEAM_PER_ROW_IN_RANGE)),
        };
        // The releases that wrote older graphs scanned exactly wherever few rows were allowed.
        let (rows, is_legacy) = (space.rows.len(), parts.coding.codec.is_legacy);
        let known = if is_legacy && !request.exact { Some(selection.count(rows)) } else { selection.known_count(rows) };
        let allowed_rows = known.unwrap_or(ASSUMED_SHARE * rows as f64);
        let share = allowed_rows / selection.rows_in_graph(rows).max(1) as f64;
        let tested = selection.filter.map_or(rows, |filter| filter.rows().len()) as f64;
        let row_cost = cost::row(space.rows.row_size());
        let scan_cost = tested * cost::TEST + allowed_rows * row_cost;
        let (hop_cost, distances_per_hop) = match parts.coding.form {
            Form::Lean { .. } => (cost::lean_hop(parts.coding.codec.quantizer.stride()), cost::CODES_PER_HOP),
            Form::Fast { shape, .. } => (cost::block_hop(shape), parts.layers.bottom.width() as f64),
        };
        Self {
            selection,
            rows,
            sampled_count: OnceCell::new(),
            places,
            beam,
            is_product: parts.coding.codec.reduction.is_product(),
            has_slack: parts.coding.codec.has_slack(),
            share,
            is_assumed: known.is_none(),
            vertices: parts.rows.len(),
            scan_cost: if request.exact { f64::NEG_INFINITY } else { scan_cost },
            row_cost,
            hop_cost,
            distances_per_hop,
            cells: (share < 1.0 && !is_legacy).then(|| CellCosts::new(parts, selection, share)),
        }
    }

    /// The first try; `None` for an exact scan.
    #[inline]
    pub fn first(&self) -> Option<Attempt> {
        self.for_places(self.places)
    }

    /// A try for the nearest `places` rows; `None` if an exact scan is cheaper.
    #[inline]
    pub fn for_places(&self, places: usize) -> Option<Attempt> {
        let walk = self.walk(places);
        let risked_cost = (RISKED_SHARE * self.scan_cost).max(cost::NEGLIGIBLE);
        let cells_cost = self.cells_cost(walk);
        let most_cost = cells_cost.unwrap_or(risked_cost);
        let allowed_met = cells_cost.map_or(walk.allowed_beam, |_| self.allowed_met(walk));
        let hops = walk.expected_hops as f64 * allowed_met as f64 / walk.allowed_beam as f64;
        let trial_hops = TRIAL_HOPS + walk.own_beam as f64;
        let is_worth_a_trial = self.cells.is_some()
            && trial_hops * self.hop_cost <= most_cost * if self.is_assumed { 1.0 } else { TRIAL_SHARE };
        let is_cheap = walk.expected_hops < self.vertices && hops * self.hop_cost <= most_cost;
        if self.scan_cost < 0.0 || !(is_cheap || is_worth_a_trial) {
            return self.cells_after(walk);
        }
        // Twice the cost, since a walk that is cut short is wasted.
        let most_distance_evals = (2.0 * most_cost / self.hop_cost * self.distances_per_hop) as u64;
        let trial = if self.cells.is_some() { (trial_hops * self.distances_per_hop) as u64 } else { u64::MAX };
        // A scattered row costs about twice what a scanned one does.
        let most_rows = (risked_cost / self.row_cost) as u64;
        let limits = Limits {
            trial_distance_evals: trial.min(most_distance_evals),
            allowed_met,
            most_distance_evals,
            most_rows,
        };
        Some(Attempt { limits, ..walk })
    }

    /// A scan of cells in place of this `walk`; `None` if an exact scan is cheaper.
    #[inline]
    pub fn cells_after(&self, walk: Attempt) -> Option<Attempt> {
        self.cells_cost(walk)?;
        // Where a predicate allows very few rows, a scan of cells asks it about most rows too, and out of order.
        let count = || *self.sampled_count.get_or_init(|| self.selection.count(self.rows));
        let is_mostly_asking = self.is_assumed && count() * self.row_cost < self.rows as f64 * cost::SCATTERED_TEST;
        (!is_mostly_asking).then_some(Attempt { route: Route::Cells, own_beam: 0, limits: Limits::NONE, ..walk })
    }

    /// How many of a filter's vertices a walk meets before it stops. With a slack, that hardly falls with their share.
    #[inline]
    fn allowed_met(&self, walk: Attempt) -> usize {
        /// It meets about one for each place of its beam, and a dozen more. Counting on all of those would give up some
        /// walks that were the cheaper route after all.
        const COUNTED_SHARE: f64 = 0.8;
        const MORE: f64 = 12.0;
        let is_wider = self.has_slack && self.selection.vertices().is_some();
        walk.allowed_beam.max(if is_wider { (COUNTED_SHARE * (walk.beam as f64 + MORE)) as usize } else { 0 })
    }

    /// What a scan of cells would cost, if that is less than an exact scan.
    #[inline]
    fn cells_cost(&self, attempt: Attempt) -> Option<f64> {
        self.cells.map(|costs| costs.of(attempt)).filter(|&cost| cost < self.scan_cost)
    }

    #[inline]
    fn walk(&self, places: usize) -> Attempt {
        let (share, weight) = (self.share, self.selection.weight);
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
        Attempt {
            route: Route::Walk,
            places,
            beam,
            allowed_beam,
            own_beam,
            upper_beam,
            expected_hops: (weight * allowed_beam as f64 / share).max(own_beam as f64).min(self.vertices as f64)
                as usize,
            is_in_full: false,
            limits: Limits::NONE,
        }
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
