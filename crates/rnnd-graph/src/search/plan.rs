//! How hard to look, and by which route: a walk, a scan of the nearest cells, or an exact scan.

use std::sync::OnceLock;

use rnnd_codes::Space;

use super::collectors::StoppingRule;
use super::cost;
use super::request::{Goal, Request};
use super::selection::Selection;
use crate::coding::{Form, Slack, Tactics};
use crate::parts::Parts;

/// A search for fewer neighbours goes as one for this many does. With fewer, it would learn too little of the
/// codes' errors to know when to stop.
pub(super) const LEAST_PLACES: usize = 10;
/// One of several graphs expands this share of the beam, plus its expected share of the answer, before the earlier
/// graphs' rows may stop it. With less, a walk is given up while it is still on its way to the query.
const OWN_SHARE: f64 = 0.125;
/// What a predicate is planned for as allowing. A walk soon finds out what it allows near the query, which is what counts.
const ASSUMED_SHARE: f64 = 0.125;
/// A walk takes about this many hops to come near the query. A filtered walk first judges its chances after them.
const APPROACH_HOPS: f64 = 28.0;
/// A filtered walk is tried whatever share of the rows is allowed, if that trial costs less than this share of the other routes.
const TRIAL_SHARE: f64 = 0.1;
/// No estimate is allowed to be too high by more standard errors than this, which one in about 700 is.
const MOST_CAUTION: f32 = 3.0;
/// A walk on codes misses about one neighbour in twenty once distances grow by only this many standard errors with each
/// doubling of their rank. A beam that is narrower than the default accepts more misses, and so less growth.
const LEAST_GROWTH: f32 = 0.5;
/// For this many spare places in the beam, one more vertex is kept in each upper layer, and one more candidate is
/// reranked whatever the codes say. Neither then sets a ceiling on recall.
const PLACES_PER_SAFEGUARD: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Route {
    #[default]
    Walk,
    Cells,
}

/// How hard one attempt at a query looks.
#[derive(Clone, Copy, Debug, Default)]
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
    /// Whether the beam is at least the default. Such a search also guards against faults that harm only a few queries,
    /// which would cost a narrow beam too much of its time.
    pub is_thorough: bool,
    /// Whether the walk is a cursor's, which must remember all that it meets.
    pub is_resumable: bool,
    pub expected_hops: usize,
    distances_per_hop: f64,
    /// The standard errors by which an estimate is allowed to be too high.
    pub caution: f32,
    least_growth: f32,
    /// Set if every vertex is measured on its row, and none on its code. The walk's distances then count from this one,
    /// so that the open list can tell rows apart that are all about as far away.
    pub origin: Option<f64>,
    /// Set if a narrower walk on codes has gone before: the distance of the last row that it found.
    pub earlier_bound: Option<f64>,
    pub tactics: Tactics,
    pub limits: Limits,
}

/// When a walk gives way to another route.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    /// After this many hops it first judges whether it will meet enough allowed rows.
    pub first_review: f64,
    /// The allowed rows that it is expected to meet before it stops.
    pub allowed_met: usize,
    /// With more hops than this, another route would have been cheaper.
    pub most_hops: f64,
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
    /// The beam over the places. Only its square roots are taken, which round alike on every machine.
    fn ratio(&self) -> f32 {
        self.beam as f32 / self.places as f32
    }

    /// Whether the walk's distances are estimates, and not the true ones.
    #[inline]
    pub fn is_estimated(&self) -> bool {
        self.origin.is_none() && !self.tactics.is_exact
    }

    /// About how many distances this many `hops` compute.
    #[inline]
    pub fn distances_in(&self, hops: f64) -> u64 {
        (hops * self.distances_per_hop) as u64
    }

    /// How many landmarks a walk scores before it follows any edge, at least. The default beam's few hundred include some
    /// of any cluster that has one row in a hundred.
    #[inline]
    pub fn sampled_landmarks(&self) -> usize {
        const PER_SPARE_PLACE: usize = 4;
        if self.is_thorough { PER_SPARE_PLACE * (self.beam - self.places) } else { 0 }
    }

    /// The same with `more` places. A range search needs those for the longer boundary of a range that holds many rows.
    pub fn widened_by(self, more: usize) -> Self {
        let [places, beam, allowed_beam] = [self.places, self.beam, self.allowed_beam].map(|count| count + more);
        let expected_hops = self.expected_hops.saturating_mul(allowed_beam + more) / self.allowed_beam;
        Self { places, beam, allowed_beam, expected_hops, ..self }
    }

    /// The hops after which a walk gives up its slack. Where distances hardly differ, every vertex is within the slack.
    pub fn most_hops_with_slack(&self) -> f64 {
        const HOPS_PER_PLACE: f64 = 6.0;
        HOPS_PER_PLACE * self.expected_hops.max(self.beam) as f64 + APPROACH_HOPS
    }

    /// An upper layer hands down its beam, and all vertices within the slack of the best eighth of that. Only a factor
    /// under 1 applies here, since only distances that have one need more than the beam.
    #[inline]
    pub fn rule_for_upper_layers(&self) -> StoppingRule {
        let (beam, slack) = (self.upper_beam, self.tactics.slack.factor(self.ratio()).min(1.0));
        let places = beam.div_ceil(8);
        StoppingRule { slack, kept_slack: slack, places, beam, least_place: beam, kept: beam, ..Default::default() }
    }

    /// The rule for the bottom layer.
    #[inline]
    pub fn rule(&self, may_have_slack: bool) -> StoppingRule {
        let Self { allowed_beam: beam, own_beam, places, least_growth, tactics, .. } = *self;
        let least_place = tactics.slack.least_expanded(beam, places).max(if may_have_slack { 0 } else { beam });
        // Even a narrow beam keeps some spare candidates, since the errors may prove larger than the scorer says.
        let kept = beam.max(least_place).max(places + places / 4 + LEAST_PLACES);
        let slack = if may_have_slack { tactics.slack.factor(self.ratio()) } else { 1.0 };
        StoppingRule { slack, kept_slack: 1.0, places, beam, least_place, kept, own_beam, least_growth }
    }

    /// The candidates in the first round of the rerank.
    #[inline]
    pub fn always_reranked(&self) -> usize {
        self.places + (self.beam - self.places) / PLACES_PER_SAFEGUARD
    }

    /// How long a scan goes on among this many `cells`.
    pub fn patience(&self, cells: usize) -> Patience {
        /// With this factor, a beam has about the recall that it has on a walk.
        const PATIENCE: f32 = 1.3;
        // Among more places the last gain comes later, and matters less.
        let per_place = LEAST_PLACES as f32 / self.places as f32;
        let factor = 1.0 + (PATIENCE * self.ratio().sqrt().sqrt() - 1.0) * per_place.sqrt().min(1.0);
        Patience { factor, extra: PATIENCE * (self.ratio() * cells as f32).sqrt() }
    }

    /// By how many standard errors a scan of cells lowers a guess from signs.
    pub fn guess_caution(&self) -> f32 {
        self.tactics.least_caution * self.ratio().sqrt().sqrt()
    }
}

/// What is decided once for all queries to one graph.
pub(super) struct Plan {
    /// The graph's share of all the rows searched.
    weight: f64,
    /// The work that a query may do, and the work that an exact scan would be.
    budget: u64,
    pub scan_work: u64,
    rows: usize,
    /// How many of them a predicate allows. It is sampled only for a query that cannot be walked.
    sampled_count: OnceLock<f64>,
    goal: Goal,
    places: usize,
    beam: usize,
    /// The default beam for these places.
    usual_beam: usize,
    tactics: Tactics,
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

    fn of(self, attempt: &Attempt) -> f64 {
        let patience = attempt.patience(self.count as usize);
        // The last gain tends to come after about as many cells as the scan then goes on for.
        self.centers + self.each * f64::from(patience.cells_for(patience.extra)).min(self.count)
    }
}

impl Plan {
    #[inline]
    pub fn new(space: Space<'_>, parts: &Parts, request: &Request, selection: &Selection<'_>) -> Self {
        let k = if let Goal::Nearest(k) = request.goal { k } else { 0 };
        let usual_beam = parts.default_beam() + 2 * k.saturating_sub(LEAST_PLACES);
        let beam = request.beam.unwrap_or(usual_beam).max(k);
        let places = k.max(beam.min(LEAST_PLACES));
        // Without cells to fall back on, a walk must know from the start whether a scan would be cheaper.
        let (rows, tactics) = (space.rows.len(), parts.coding.codec.tactics());
        let is_counted = !tactics.scans_cells && !request.exact;
        let known = if is_counted { Some(selection.count(rows)) } else { selection.known_count(rows) };
        let allowed_rows = known.unwrap_or(ASSUMED_SHARE * rows as f64);
        let share = allowed_rows / selection.rows_in_graph(rows).max(1) as f64;
        let row_cost = cost::row(space.rows.row_size());
        let scan_cost = selection.listed(rows) as f64 * cost::TEST + allowed_rows * row_cost;
        let (hop_cost, distances_per_hop) = match parts.coding.form {
            Form::Lean { .. } => (cost::lean_hop(parts.coding.codec.quantizer.stride()), cost::CODES_PER_HOP),
            Form::Fast { shape, .. } => (cost::block_hop(shape), parts.layers.bottom.width() as f64),
        };
        // A scan of cells finds its first row only after it has measured every centre, and most of a cell.
        let (budget, cell_count) = (selection.budget(), parts.coding.cells.len().max(1));
        let affords_cells = budget >= 2 * (cell_count + parts.rows.len() / cell_count) as u64;
        Self {
            weight: selection.weight,
            budget,
            scan_work: allowed_rows as u64 + selection.allow.map_or(0, |_| selection.listed(rows) as u64),
            rows,
            sampled_count: OnceLock::new(),
            goal: request.goal,
            places,
            beam: beam + ((tactics.widening - 1.0) * beam as f32) as usize,
            usual_beam,
            tactics,
            share,
            is_assumed: known.is_none(),
            vertices: parts.rows.len(),
            scan_cost: if request.exact { f64::NEG_INFINITY } else { scan_cost },
            row_cost,
            hop_cost,
            distances_per_hop,
            cells: (share < 1.0 && tactics.scans_cells && affords_cells)
                .then(|| CellCosts::new(parts, selection, share)),
        }
    }

    /// The first try; `None` if an exact scan is cheaper.
    #[inline]
    pub fn first(&self, selection: &Selection<'_>) -> Option<Attempt> {
        let walk = self.walk();
        let cells_cost = self.cells_cost(&walk);
        let affordable_hops = cells_cost.unwrap_or(self.risked_cost()) / self.hop_cost;
        // With a slack, a walk meets about one of a filter's vertices for each place of its beam, whatever their share.
        let has_slack = matches!(self.tactics.slack, Slack::OfDistance(_));
        let is_wider = has_slack && cells_cost.is_some() && selection.vertices().is_some();
        let allowed_met = if is_wider { walk.beam.max(walk.allowed_beam) } else { walk.allowed_beam };
        let hops = walk.expected_hops as f64 * allowed_met as f64 / walk.allowed_beam as f64;
        let trial_hops = APPROACH_HOPS + if self.cells.is_some() { walk.own_beam as f64 } else { 2.0 * hops };
        let is_worth_a_trial =
            self.cells.is_some() && trial_hops <= affordable_hops * if self.is_assumed { 1.0 } else { TRIAL_SHARE };
        let is_cheap = walk.expected_hops < self.vertices && hops <= affordable_hops;
        if self.scan_cost < 0.0 || !(is_cheap || is_worth_a_trial) {
            return self.cells_after(&walk, selection);
        }
        // The limit is twice the other route's cost, since a walk that is cut short is wasted. A walk never gives way to a
        // route that the budget may not cover.
        let most_hops = if self.scan_work < self.budget { 2.0 * affordable_hops } else { f64::INFINITY };
        Some(Attempt { limits: Limits { first_review: trial_hops.min(most_hops), allowed_met, most_hops }, ..walk })
    }

    /// What a walk may be expected to cost, if an exact scan is the only other route.
    fn risked_cost(&self) -> f64 {
        (self.scan_cost / 2.0).max(cost::NEGLIGIBLE)
    }

    /// A scan of cells in place of a walk; `None` if an exact scan is cheaper.
    #[inline]
    pub fn cells_after(&self, walk: &Attempt, selection: &Selection<'_>) -> Option<Attempt> {
        self.cells_cost(walk)?;
        // Where a predicate allows very few rows, a scan of cells asks it about most rows too, and out of order.
        let count = || *self.sampled_count.get_or_init(|| selection.count(self.rows));
        let is_mostly_asking = self.is_assumed && count() * self.row_cost < self.rows as f64 * cost::SCATTERED_TEST;
        let limits = Limits { first_review: f64::INFINITY, allowed_met: walk.allowed_beam, most_hops: f64::INFINITY };
        (!is_mostly_asking).then(|| Attempt { route: Route::Cells, own_beam: 0, limits, ..self.walk() })
    }

    /// A `walk` on codes again, with a wider beam; `None` if it has been widened before, or if a walk in full is cheaper. `bound` is
    /// the distance of the last row that the first walk found.
    pub fn widened(&self, walk: &Attempt, bound: f64) -> Option<Attempt> {
        /// A beam this much wider nearly always reaches past the errors, and costs a fraction of a walk in full.
        const FACTOR: usize = 4;
        let (expected_hops, Limits { first_review, allowed_met, most_hops }) =
            (FACTOR * walk.expected_hops, walk.limits);
        let is_cheap = expected_hops < self.vertices && expected_hops as f64 * self.hop_cost <= self.risked_cost();
        (walk.earlier_bound.is_none() && is_cheap).then_some(Attempt {
            beam: FACTOR * walk.beam,
            allowed_beam: FACTOR * walk.allowed_beam,
            expected_hops,
            earlier_bound: Some(bound),
            limits: Limits {
                first_review: (FACTOR as f64 * first_review).min(most_hops),
                allowed_met: FACTOR * allowed_met,
                most_hops,
            },
            ..*walk
        })
    }

    /// A `walk` on codes again, with every vertex measured on its row; `None` if an exact scan is cheaper. `origin` is the
    /// distance of the last row that the first walk found.
    pub fn in_full(&self, walk: &Attempt, origin: f64) -> Option<Attempt> {
        // Rows that codes cannot tell apart differ mostly by noise, among which a walk needs twice the beam. Their cluster
        // may have filled the upper beam too, and hidden a nearer cluster.
        let (upper_beam, expected_hops) = (walk.upper_beam.max(walk.beam / 2), 2 * walk.expected_hops);
        let (hops, most_hops) =
            ((expected_hops + upper_beam) as f64, 2.0 * self.risked_cost() / cost::hop_in_full(self.row_cost));
        (origin.is_finite() && 2.0 * hops <= most_hops).then_some(Attempt {
            allowed_beam: 2 * walk.allowed_beam,
            expected_hops,
            upper_beam,
            distances_per_hop: cost::CODES_PER_HOP,
            origin: Some(origin),
            tactics: Tactics { slack: Slack::None, ..walk.tactics },
            limits: Limits { first_review: 2.0 * hops, allowed_met: 2 * walk.allowed_beam, most_hops },
            ..*walk
        })
    }

    /// What a scan of cells would cost, if that is less than an exact scan.
    #[inline]
    fn cells_cost(&self, attempt: &Attempt) -> Option<f64> {
        // An exact scan is spared the rerank, which reads about two scattered rows for each place.
        let rerank = 2.0 * attempt.places as f64 * cost::scattered_row(self.row_cost);
        self.cells.map(|costs| rerank + costs.of(attempt)).filter(|&cost| cost < self.scan_cost)
    }

    #[inline]
    fn walk(&self) -> Attempt {
        let Self { share, places, beam, tactics, distances_per_hop, weight, .. } = *self;
        // Of the beam's spare places only the allowed share is left. Deep among rows that are not allowed, a walk
        // still needs half a spare place for each wanted one.
        let spare = share * (beam - places) as f64 + (1.0 - share) * places as f64 / 2.0;
        let (allowed_beam, upper_beam) = (places + spare.round() as usize, self.upper_beam());
        let own_beam = match (weight < 1.0, share < 1.0) {
            (true, _) => upper_beam.max((1 + (beam as f64 * (OWN_SHARE + weight)) as usize).min(beam - places / 2)),
            (false, true) => beam - places / 2,
            (false, false) => 0,
        };
        // A wider beam asks for more recall. Among more places, a smaller share of them lies near the last.
        let ratio = beam as f32 / places as f32 * (LEAST_PLACES as f32 / places as f32).sqrt().sqrt();
        let caution = if matches!(self.goal, Goal::Within(_)) { MOST_CAUTION } else { tactics.least_caution * ratio };
        let width = beam as f32 / self.usual_beam as f32;
        let expected_hops = (weight * allowed_beam as f64 / share).max(own_beam as f64).min(self.vertices as f64);
        Attempt {
            places,
            beam,
            allowed_beam,
            own_beam,
            upper_beam,
            is_thorough: width >= 1.0,
            expected_hops: expected_hops as usize,
            distances_per_hop,
            caution: caution.min(MOST_CAUTION),
            least_growth: LEAST_GROWTH * if tactics.is_always_wary { 1.0 } else { width.min(1.0) },
            tactics,
            ..Attempt::default()
        }
    }

    /// Upper layers only find a place to start, which usually takes little. Among many far clusters it takes more, and
    /// whoever asks for more than the default beam wants that too.
    fn upper_beam(&self) -> usize {
        let spare = self.beam - self.places;
        let wide_part =
            if self.tactics.has_local_optima { self.beam } else { self.beam.saturating_sub(self.usual_beam) };
        ((spare + LEAST_PLACES) / PLACES_PER_SAFEGUARD).max(wide_part / 3).max(1)
    }

    /// Whether many of the graph's rows are not allowed.
    pub fn is_filtered(&self) -> bool {
        self.share < 0.5
    }
}
