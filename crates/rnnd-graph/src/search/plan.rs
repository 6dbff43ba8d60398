//! Planning a search of one graph: which route to take, and with how much effort.
//!
//! There are three routes. A *walk* is a best-first search of the graph, in which each *hop* expands one vertex. A
//! *scan of cells* goes through clusters of vertices from the nearest centre on, and suits filters that allow few rows.
//! An *exact scan* covers every allowed row. A [`Plan`] estimates what each would cost, and hands out an [`Attempt`],
//! the settings for one try by either of the first two routes. The `answer` module asks the plan for a further attempt
//! if the first is in doubt. A query may search several graphs in turn, each over rows of its own, and what the earlier
//! graphs have found then lets a walk stop sooner.
//!
//! A walk passes through sparse upper layers to the bottom layer, as in HNSW. It normally estimates distances from
//! *codes*, which are compressed rows, each with a standard error, and a *rerank* then measures the best candidates on
//! their rows. A walk *in full* measures every vertex on its row. The *beam* is the number of nearest vertices that a
//! walk is meant to expand, and its *spare* part is `beam − k`. With a *slack*, a walk also expands any vertex that is
//! estimated within some factor of the k-th best distance. Rows are *allowed* by a *filter*, which is a set known in
//! advance, or by a *predicate*, which has to be called for each row. Where the difference does not matter, "filter"
//! covers both. A *budget* limits a query's distances plus its calls of the predicate.

use std::sync::OnceLock;

use rnnd_codes::Space;

use super::collectors::StoppingRule;
use super::cost;
use super::request::{Goal, Request};
use super::selection::Selection;
use crate::coding::{Form, Slack, Tactics};
use crate::parts::Parts;

/// A search for fewer neighbours than this is carried out as a search for this many, if its beam allows. With fewer,
/// the rerank would measure too few errors of the estimates to know when to stop.
pub(super) const LEAST_K: usize = 10;
/// When other graphs have been searched before, a walk expands at least about `beam × (OWN_SHARE + weight)` vertices of
/// this graph before the earlier graphs' rows may stop it. `weight` is the share of the answer that this graph is
/// expected to hold, and the count is capped at about the beam. With fewer, a walk would be stopped while it is still
/// on its way to the query.
const OWN_SHARE: f64 = 0.125;
/// The share of the rows that a predicate is assumed to allow, if nothing is known about it. A rough guess is enough,
/// because a walk soon finds out what share is allowed near the query, which is what counts.
const ASSUMED_SHARE: f64 = 0.125;
/// A walk takes about this many hops to come near the query. Only after them can a filtered walk judge whether it will
/// meet enough allowed rows.
const APPROACH_HOPS: f64 = 28.0;
/// Even if a filter allows few rows overall, it may allow many near the query. Where a scan of cells is an option, a
/// walk is therefore tried first if the hops up to its first review of its progress cost at most this share of the
/// other route. If the share of allowed rows is only assumed, those hops may cost as much as that route.
const TRIAL_SHARE: f64 = 0.1;
/// The upper limit on [`Attempt::error_margin`]. Only one estimate in about 700 is too high by more than three standard
/// errors.
const MOST_ERROR_MARGIN: f32 = 3.0;
/// A walk on codes misses about one neighbour in twenty once distances grow by only this many standard errors with each
/// doubling of their rank. Below that growth the walk is not trusted. A beam that is narrower than the default accepts
/// more misses, and so usually needs less growth in proportion.
const LEAST_GROWTH: f32 = 0.5;
/// For every this many spare entries of the beam, one more vertex is kept in each upper layer, and one more candidate
/// is reranked whatever its estimate. Neither the upper layers nor the rerank then limit the recall that a wide beam
/// can reach.
const SPARE_PER_SAFEGUARD: usize = 16;
/// A walk whose estimates were too noisy is repeated with a beam this many times as wide. That nearly always reaches
/// past the errors, and unlike a walk that measures rows it does not wait for a read at every hop.
pub(super) const WIDENING: usize = 8;

/// How an attempt finds its candidates. An exact scan needs no attempt, and so is not listed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Route {
    #[default]
    Walk,
    Cells,
}

/// The settings of one try at answering a query from one graph.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Attempt {
    pub route: Route,
    /// How many of the nearest rows the attempt looks for. This can be more than the caller asked for: see [`LEAST_K`].
    pub k: usize,
    /// The beam that is meant to find them, as it would be without a filter. It is at least `k`.
    pub beam: usize,
    /// The beam counted in allowed vertices, of this graph and of those searched before it. Under a filter it is
    /// usually less than `beam`, since the walk also expands vertices that are not allowed.
    pub allowed_beam: usize,
    /// This many of this graph's nearest vertices are expanded in any case, allowed or not, and whatever earlier graphs
    /// have found. It is zero for a single graph without a filter.
    pub own_beam: usize,
    /// The beam in the upper layers.
    pub upper_beam: usize,
    /// Whether the beam is at least the default. Such a search also guards against failures that harm only a few
    /// queries. For a narrow beam those guards would take too large a share of the time.
    pub is_thorough: bool,
    /// Whether the walk belongs to a cursor, which gives its answer a page at a time. The walk must then remember every
    /// vertex that it meets, in order to go deeper later.
    pub is_resumable: bool,
    /// About how many hops the walk will make in the bottom layer.
    pub expected_hops: usize,
    distances_per_hop: f64,
    /// The safety margin on estimates, in standard errors. A vertex is ruled out only if
    /// `estimate − error_margin × standard error` is still too far.
    pub error_margin: f32,
    /// See [`LEAST_GROWTH`].
    least_growth: f32,
    /// Set for a walk in full, to about the distance of the k-th row. The walk subtracts it from all distances, because
    /// its queue sorts by the leading bits of a distance, and could otherwise not order rows that are all about equally
    /// far.
    pub origin: Option<f64>,
    /// Set if this walk repeats a narrower one on codes, to the measured distance of the k-th row that the narrower
    /// walk found.
    pub earlier_bound: Option<f64>,
    /// The settings that follow from the kind of codes that the graph has.
    pub tactics: Tactics,
    pub limits: Limits,
}

/// When a walk gives up in favour of another route.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    /// After this many hops the walk first reviews whether it will meet enough allowed rows.
    pub first_review: f64,
    /// How many allowed vertices the walk is expected to meet before it ends.
    pub allowed_met: usize,
    /// The walk gives up after this many hops, which cost about twice as much as the other route. It is infinite if the
    /// walk must not give up, as when the budget may not cover an exact scan.
    pub most_hops: f64,
}

/// When a scan of cells stops. If the answer last improved in the `n`th cell, the scan ends after `factor × n + extra`
/// cells in all.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Patience {
    factor: f32,
    extra: f32,
}

impl Patience {
    /// Returns how many cells to scan in all, if the answer last improved in cell number `last_gain`.
    #[inline(always)]
    pub fn cells_for(self, last_gain: f32) -> f32 {
        self.factor * last_gain + self.extra
    }
}

impl Attempt {
    /// Returns `beam / k`. Fractional powers of this ratio are computed by repeated square roots, since `sqrt`, unlike
    /// `powf`, rounds alike on every machine.
    fn ratio(&self) -> f32 {
        self.beam as f32 / self.k as f32
    }

    /// Returns whether the walk's distances are estimates. A walk in full has true distances, and so has a walk on rows
    /// of bits.
    #[inline]
    pub fn is_estimated(&self) -> bool {
        self.origin.is_none() && !self.tactics.is_exact
    }

    /// Returns about how many distances this many `hops` compute.
    #[inline]
    pub fn distances_in(&self, hops: f64) -> u64 {
        (hops * self.distances_per_hop) as u64
    }

    /// Returns how many landmarks (vertices of the upper layers) a walk should score before it follows any edge, if the
    /// graph has that many. The result is zero for a beam that is narrower than the default. At the default beam that
    /// is a few hundred, enough to include some from any cluster that holds one row in a hundred.
    #[inline]
    pub fn sampled_landmarks(&self) -> usize {
        const PER_SPARE_ENTRY: usize = 4;
        if self.is_thorough { PER_SPARE_ENTRY * (self.beam - self.k) } else { 0 }
    }

    /// Returns this attempt with `k` and its beams raised by `more`. A range search passes the number of vertices that
    /// it has found within the radius, because a range that holds many rows has a longer boundary to explore.
    pub fn widened_by(self, more: usize) -> Self {
        let [k, beam, allowed_beam] = [self.k, self.beam, self.allowed_beam].map(|count| count + more);
        let expected_hops = self.expected_hops.saturating_mul(allowed_beam + more) / self.allowed_beam;
        Self { k, beam, allowed_beam, expected_hops, ..self }
    }

    /// Returns the number of hops after which a walk goes on without its slack. Where distances hardly differ, every
    /// vertex is within the slack, and the walk would otherwise visit them all.
    pub fn most_hops_with_slack(&self) -> f64 {
        const TIMES_EXPECTED: f64 = 6.0;
        TIMES_EXPECTED * self.expected_hops.max(self.beam) as f64 + APPROACH_HOPS
    }

    /// Returns the stopping rule for the upper layers. Such a layer hands down its `upper_beam` best vertices as entry
    /// points, and also every vertex within the slack of the best eighth of them.
    ///
    /// Only inner product on rows of differing lengths needs more than the beam here. Its distances are negative, so
    /// its slack factor is under 1, and capping the factor at 1 turns the slack off in all other cases.
    #[inline]
    pub fn rule_for_upper_layers(&self) -> StoppingRule {
        let (beam, slack) = (self.upper_beam, self.tactics.slack.factor(self.ratio()).min(1.0));
        let k = beam.div_ceil(8);
        StoppingRule {
            slack,
            candidate_slack: slack,
            k,
            beam,
            least_expanded: beam,
            pool_size: beam,
            ..Default::default()
        }
    }

    /// Returns the stopping rule for the bottom layer. Unless the walk `may_have_slack`, it expands at least the whole
    /// beam and has no slack.
    #[inline]
    pub fn rule(&self, may_have_slack: bool) -> StoppingRule {
        let Self { allowed_beam: beam, own_beam, k, least_growth, tactics, .. } = *self;
        let least_expanded = tactics.slack.least_expanded(beam, k).max(if may_have_slack { 0 } else { beam });
        // Even a narrow beam keeps some candidates beyond `k`, since the errors may prove larger than predicted.
        let pool_size = beam.max(least_expanded).max(k + k / 4 + LEAST_K);
        let slack = if may_have_slack { tactics.slack.factor(self.ratio()) } else { 1.0 };
        StoppingRule { slack, candidate_slack: 1.0, k, beam, least_expanded, pool_size, own_beam, least_growth }
    }

    /// Returns how many candidates the rerank measures in its first round, whatever their estimates. A range search, or
    /// one that limits the rows of each group, may measure more.
    #[inline]
    pub fn always_reranked(&self) -> usize {
        self.k + (self.beam - self.k) / SPARE_PER_SAFEGUARD
    }

    /// Returns the stopping rule for a scan that may visit this many `cells`.
    pub fn patience(&self, cells: usize) -> Patience {
        /// This value gives a beam about the same recall in a scan of cells as in a walk.
        const PATIENCE: f32 = 1.3;
        // With a larger `k`, the last improvement comes later and matters less, so the factor tends to 1.
        let least_k_over_k = LEAST_K as f32 / self.k as f32;
        let factor = 1.0 + (PATIENCE * self.ratio().sqrt().sqrt() - 1.0) * least_k_over_k.sqrt().min(1.0);
        Patience { factor, extra: PATIENCE * (self.ratio() * cells as f32).sqrt() }
    }

    /// Returns the standard errors by which a scan of cells lowers a rough guess at a vertex's distance before the
    /// guess may rule the vertex out. The guess is made from sign bits for the direction from the cell's centre to the
    /// vertex.
    pub fn guess_error_margin(&self) -> f32 {
        self.tactics.least_error_margin * self.ratio().sqrt().sqrt()
    }
}

/// What is worked out once for all queries to one graph. Costs are in the rough nanoseconds of [`cost`].
pub(super) struct Plan {
    /// The share of the answer that this graph is expected to hold. It is 1 for a graph that is searched first or
    /// alone, unless the caller says otherwise.
    weight: f64,
    /// The work that one query may do, counted in distances and calls of the predicate.
    budget: u64,
    /// The work that an exact scan would take, counted as `budget` is.
    pub scan_work: u64,
    rows: usize,
    /// How many of the rows the predicate allows, estimated from a sample. The sample is taken only once a query needs
    /// a scan of cells.
    sampled_count: OnceLock<f64>,
    goal: Goal,
    /// See [`Attempt::k`].
    k: usize,
    beam: usize,
    /// The default beam for the number of neighbours that the caller asked for.
    usual_beam: usize,
    tactics: Tactics,
    /// The share of the graph's rows that are allowed.
    share: f64,
    /// Whether `share` is only the guess [`ASSUMED_SHARE`].
    is_assumed: bool,
    vertices: usize,
    /// The cost of an exact scan. It is minus infinity if the caller demands one, so that no other route is cheaper.
    scan_cost: f64,
    row_cost: f64,
    hop_cost: f64,
    distances_per_hop: f64,
    /// `None` if a scan of cells is not an option.
    cells: Option<CellCosts>,
}

/// What a scan of cells costs.
#[derive(Clone, Copy, Debug)]
struct CellCosts {
    /// The number of cells that have allowed vertices.
    count: f64,
    /// The cost of measuring the centres of all those cells.
    centers: f64,
    /// The mean cost of scanning one of those cells.
    each: f64,
}

impl CellCosts {
    /// Estimates the costs when this `share` of the rows is allowed. A filter lists the allowed vertices of the cells
    /// that have few. In the other, *dense* cells, every vertex has to be looked at.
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

    /// Returns the expected cost of the whole scan, with the settings of `attempt`.
    fn of(self, attempt: &Attempt) -> f64 {
        let patience = attempt.patience(self.count as usize);
        // The last improvement tends to come after about `extra` cells.
        self.centers + self.each * f64::from(patience.cells_for(patience.extra)).min(self.count)
    }
}

impl Plan {
    #[inline]
    pub fn new(space: Space<'_>, parts: &Parts, request: &Request, selection: &Selection<'_>) -> Self {
        let asked_k = if let Goal::Nearest(asked_k) = request.goal { asked_k } else { 0 };
        let usual_beam = parts.default_beam() + 2 * asked_k.saturating_sub(LEAST_K);
        let beam = request.beam.unwrap_or(usual_beam).max(asked_k);
        let k = asked_k.max(beam.min(LEAST_K));
        // A graph of an old file format permits no scan of cells to fall back on, so the choice between a walk and an
        // exact scan must be right from the start. The predicate's share is then sampled instead of assumed.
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
        // A scan of cells finds its first row only after it has measured every centre and most of a cell, so it is an
        // option only if the budget covers twice that.
        let (budget, cell_count) = (selection.budget(), parts.coding.cells.len().max(1));
        let affords_cells = budget >= 2 * (cell_count + parts.rows.len() / cell_count) as u64;
        Self {
            weight: selection.weight,
            budget,
            scan_work: allowed_rows as u64 + selection.predicate.map_or(0, |_| selection.listed(rows) as u64),
            rows,
            sampled_count: OnceLock::new(),
            goal: request.goal,
            k,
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

    /// Returns the first attempt at a query, or `None` if an exact scan is cheaper or was asked for.
    #[inline]
    pub fn first(&self, selection: &Selection<'_>) -> Option<Attempt> {
        let walk = self.walk();
        let cells_cost = self.cells_cost(&walk);
        let affordable_hops = cells_cost.unwrap_or(self.risked_cost()) / self.hop_cost;
        // A walk with the slack of `Layout::Fast` on squared distances goes on until it has met about `beam` of a
        // filter's vertices, whatever share of the rows the filter allows.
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
        // The limit is twice the other route's cost, since the hops of a walk that gives up are wasted. There is no
        // limit if the budget may not cover an exact scan.
        let most_hops = if self.scan_work < self.budget { 2.0 * affordable_hops } else { f64::INFINITY };
        Some(Attempt { limits: Limits { first_review: trial_hops.min(most_hops), allowed_met, most_hops }, ..walk })
    }

    /// Returns the highest expected cost at which a walk is preferred to an exact scan. That is half the scan's cost,
    /// but no less than `cost::NEGLIGIBLE`.
    fn risked_cost(&self) -> f64 {
        (self.scan_cost / 2.0).max(cost::NEGLIGIBLE)
    }

    /// Returns a scan of cells to take the place of `walk`, or `None` if that is not an option or an exact scan is
    /// cheaper.
    #[inline]
    pub fn cells_after(&self, walk: &Attempt, selection: &Selection<'_>) -> Option<Attempt> {
        self.cells_cost(walk)?;
        // Where a predicate allows very few rows, a scan of cells has to call it for most rows, just as an exact scan
        // does. The exact scan is then cheaper, since it takes the rows in order.
        let count = || *self.sampled_count.get_or_init(|| selection.count(self.rows));
        let is_mostly_asking = self.is_assumed && count() * self.row_cost < self.rows as f64 * cost::SCATTERED_TEST;
        let limits = Limits { first_review: f64::INFINITY, allowed_met: walk.allowed_beam, most_hops: f64::INFINITY };
        (!is_mostly_asking).then(|| Attempt { route: Route::Cells, own_beam: 0, limits, ..self.walk() })
    }

    /// Returns an attempt that repeats a `walk` on codes with a wider beam. `bound` is the distance of the k-th row
    /// that `walk` found. Returns `None` if `walk` was already such a repeat, or if the wider walk would expand every
    /// vertex or cost more than [`Self::risked_cost`].
    pub fn widened(&self, walk: &Attempt, bound: f64) -> Option<Attempt> {
        let (expected_hops, Limits { first_review, allowed_met, most_hops }) =
            (WIDENING * walk.expected_hops, walk.limits);
        let is_cheap = expected_hops < self.vertices && expected_hops as f64 * self.hop_cost <= self.risked_cost();
        (walk.earlier_bound.is_none() && is_cheap).then_some(Attempt {
            beam: WIDENING * walk.beam,
            allowed_beam: WIDENING * walk.allowed_beam,
            // A cluster that the codes cannot tell apart may have filled the upper beam, and hidden a nearer cluster.
            upper_beam: walk.upper_beam.max(walk.beam / 2),
            expected_hops,
            earlier_bound: Some(bound),
            limits: Limits {
                first_review: (WIDENING as f64 * first_review).min(most_hops),
                allowed_met: WIDENING * allowed_met,
                most_hops,
            },
            ..*walk
        })
    }

    /// Returns an attempt that repeats the first walk on codes as a walk in full. `origin` is the distance of the k-th
    /// row that has been found. Returns `None` if `origin` is infinite because too few rows have been found, or if the
    /// walk in full would cost more than `Self::risked_cost`.
    pub fn in_full(&self, origin: f64) -> Option<Attempt> {
        let walk = self.walk();
        // Rows that their codes cannot tell apart differ mostly by noise, and among such rows a walk needs twice the
        // beam. Their cluster may also have filled the beam of the upper layers, and so hidden a nearer cluster.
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
            ..walk
        })
    }

    /// Returns the cost of a scan of cells, or `None` if that is not an option or costs no less than an exact scan.
    #[inline]
    fn cells_cost(&self, attempt: &Attempt) -> Option<f64> {
        // Unlike an exact scan, a scan of cells needs a rerank, which reads about `2k` scattered rows.
        let rerank = 2.0 * attempt.k as f64 * cost::scattered_row(self.row_cost);
        self.cells.map(|costs| rerank + costs.of(attempt)).filter(|&cost| cost < self.scan_cost)
    }

    /// Returns the settings of a first walk on codes, without its [`Limits`].
    #[inline]
    fn walk(&self) -> Attempt {
        let Self { share, k, beam, tactics, distances_per_hop, weight, .. } = *self;
        // A filter leaves only its allowed share of the beam's spare entries. But a walk among rows that are nearly all
        // ruled out still needs `k / 2` spare entries, so the formula blends the two.
        let spare = share * (beam - k) as f64 + (1.0 - share) * k as f64 / 2.0;
        let (allowed_beam, upper_beam) = (k + spare.round() as usize, self.upper_beam());
        let own_beam = match (weight < 1.0, share < 1.0) {
            (true, _) => upper_beam.max((1 + (beam as f64 * (OWN_SHARE + weight)) as usize).min(beam - k / 2)),
            (false, true) => beam - k / 2,
            (false, false) => 0,
        };
        // A wider beam asks for more recall, and so gets a wider margin. A larger `k` needs less of one, since a smaller
        // share of its rows lie near the k-th, where errors matter.
        let ratio = beam as f32 / k as f32 * (LEAST_K as f32 / k as f32).sqrt().sqrt();
        let error_margin =
            if matches!(self.goal, Goal::Within(_)) { MOST_ERROR_MARGIN } else { tactics.least_error_margin * ratio };
        let width = beam as f32 / self.usual_beam as f32;
        let expected_hops = (weight * allowed_beam as f64 / share).max(own_beam as f64).min(self.vertices as f64);
        Attempt {
            k,
            beam,
            allowed_beam,
            own_beam,
            upper_beam,
            is_thorough: width >= 1.0,
            expected_hops: expected_hops as usize,
            distances_per_hop,
            error_margin: error_margin.min(MOST_ERROR_MARGIN),
            least_growth: LEAST_GROWTH * if tactics.always_checks_noise { 1.0 } else { width.min(1.0) },
            tactics,
            ..Attempt::default()
        }
    }

    /// Returns the beam for the upper layers. They only find a point to start from, which usually takes a narrow beam.
    /// Among many distant clusters it takes a wider one, so a third of whatever the caller asks for beyond the default
    /// beam goes to them too. Under inner product on rows of differing lengths, where long rows are local optima, they
    /// get a third of the whole beam.
    fn upper_beam(&self) -> usize {
        let spare = self.beam - self.k;
        let wide_part =
            if self.tactics.has_local_optima { self.beam } else { self.beam.saturating_sub(self.usual_beam) };
        ((spare + LEAST_K) / SPARE_PER_SAFEGUARD).max(wide_part / 3).max(1)
    }

    /// Returns whether more than half of the graph's rows are ruled out, or are assumed to be.
    pub fn is_filtered(&self) -> bool {
        self.share < 0.5
    }
}
