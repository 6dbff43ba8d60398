//! Best-first search of a graph, from its top layer down.
//!
//! A walk stays in bounds and ends on any graph, even one that breaks every invariant.

mod blocks;
mod cell_order;
mod cells;
mod estimator;
mod lean;
mod open_list;
mod pool;
mod stopping;
mod visited;

use rnnd_codes::kernels::edges::GROUP;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, prefetch_line, reserve};

use self::blocks::BlockWalk;
use self::cell_order::CellOrder;
use self::estimator::{BlockEstimator, Distances, Products};
use self::lean::LeanWalk;
use self::open_list::OpenList;
pub(super) use self::pool::Candidate;
use self::pool::Pool;
use self::stopping::StoppingRule;
pub use self::visited::Visited;
use super::Context;
use super::plan::{Attempt, Limits, Route};
use super::profile::{Phase, Profile};
use super::query::Query;
use crate::coding::Form;

/// How a walk went.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    /// Whether it stopped at its limit of distances.
    pub was_cut_short: bool,
    /// The vertices that it measured in full.
    pub measured_rows: u64,
}

/// A walk's reusable memory. It ends with the candidates.
#[derive(Debug)]
pub(super) struct Frontier {
    open: OpenList,
    /// The vertices that have been measured, or are about to be.
    seen: Visited,
    /// The nearest that may be returned, and this graph's nearest of all.
    pool: Pool,
    own: Pool,
    rule: StoppingRule,
    /// The rule's, for now.
    bound: f32,
    /// What the layer above ended with, by their numbers in this one.
    entries: Vec<Candidate>,
    order: CellOrder,
    /// Memory for one hop: targets with their estimates, and vertices to measure in full with their rows and distances.
    fresh: [(u32, f32); 2 * GROUP],
    vertices: Vec<u32>,
    rows: Vec<u32>,
    distances: Vec<f32>,
}

impl Frontier {
    pub fn new() -> Result<Self, OutOfMemory> {
        Ok(Self {
            open: OpenList::new()?,
            seen: Visited::default(),
            pool: Pool::default(),
            own: Pool::default(),
            rule: StoppingRule::default(),
            bound: 0.0,
            entries: Vec::new(),
            order: CellOrder::default(),
            vertices: Vec::new(),
            rows: Vec::new(),
            distances: Vec::new(),
            fresh: Default::default(),
        })
    }

    /// The nearest vertices that have an allowed row, among the candidates of earlier graphs.
    pub fn candidates(&mut self) -> &[Candidate] {
        self.pool.candidates()
    }

    /// This graph's nearest vertices, allowed or not, if the walk kept those apart.
    pub fn own_nearest(&mut self) -> &[Candidate] {
        self.own.candidates()
    }

    /// The longer list of the nearest vertices: that one, or this graph's own.
    pub fn nearest(&mut self) -> &[Candidate] {
        if self.rule.own_beam > self.rule.kept { self.own.candidates() } else { self.pool.candidates() }
    }

    /// The most vertices that any part has room for.
    pub fn capacity(&self) -> usize {
        /// A hop lists up to about this many.
        const OPEN_PER_PLACE: usize = 32;
        self.pool.capacity().max(self.own.capacity()).max(self.open.capacity() / OPEN_PER_PLACE)
    }

    /// Takes in a measured vertex, and says whether it is among the nearest.
    #[inline(always)]
    fn offer<S: Simd>(&mut self, simd: S, candidate: Candidate, is_allowed: impl FnOnce() -> bool) -> bool {
        let is_own_best = candidate.distance() < self.own.bound();
        if is_own_best {
            self.own.insert(simd, candidate);
        }
        let is_kept = candidate.distance() < self.pool.bound() && is_allowed();
        if is_kept {
            self.pool.insert(simd, candidate);
        }
        self.bound = self.rule.bound(&self.pool, &self.own);
        is_own_best | is_kept
    }
}

/// One walk in progress: what both layouts share.
struct Walk<'a> {
    context: &'a Context<'a>,
    attempt: Attempt,
    query: &'a Query,
    frontier: &'a mut Frontier,
    profile: &'a mut Profile,
    level: usize,
    /// The query's count of distances, and the one at which the walk next judges whether to go on.
    distance_evals: u64,
    checkpoint: u64,
    outcome: Outcome,
}

/// Leaves the vertices nearest to a coded `query` in `frontier`.
#[inline]
pub(super) fn walk(
    context: &Context<'_>,
    attempt: Attempt,
    query: &mut Query,
    frontier: &mut Frontier,
    profile: &mut Profile,
) -> Result<Outcome, OutOfMemory> {
    let (isa, coding, distance_evals) = (context.space.isa, &context.parts.coding, query.distance_evals);
    frontier.seen.reserve(context.parts.rows.len())?;
    let checkpoint = context.request.budget.min(distance_evals.saturating_add(attempt.limits.trial_distance_evals));
    let outcome = Outcome::default();
    let mut walk = Walk { context, attempt, query, frontier, profile, level: 0, distance_evals, checkpoint, outcome };
    let (codec, probe) = (&*coding.codec, &walk.query.probe);
    let floor = if attempt.is_in_full { f32::INFINITY } else { probe.floor };
    macro_rules! follow {
        ($walk:expr) => {
            match attempt.route {
                Route::Walk => dispatch!(isa, |simd| $walk.walk_layers(simd))?,
                Route::Cells => dispatch!(isa, |simd| $walk.scan_cells(simd))?,
            }
        };
    }
    match &coding.form {
        &Form::Fast { shape, .. } => {
            follow!(BlockWalk { shape, estimator: BlockEstimator::new(codec, probe, floor), walk: &mut walk })
        }
        Form::Lean { codes, terms } if codec.reduction.is_product() => {
            follow!(LeanWalk { codes, floor, estimator: Products::new(&codec.quantizer, terms), walk: &mut walk })
        }
        Form::Lean { codes, terms } => {
            follow!(LeanWalk { codes, floor, estimator: Distances::new(probe, terms), walk: &mut walk })
        }
    }
    let Walk { distance_evals, outcome, .. } = walk;
    query.distance_evals = distance_evals;
    Ok(outcome)
}

impl Walk<'_> {
    /// The level that a walk starts at, by measuring all of its vertices.
    fn top_level(&self) -> usize {
        self.context.parts.layers.upper.len()
    }

    /// Starts on a layer, with the candidates of the one above as its entries.
    #[inline(never)]
    fn enter(&mut self, level: usize) -> Result<(), OutOfMemory> {
        let Frontier { pool, entries, .. } = &mut *self.frontier;
        entries.clear();
        if let Some(above) = self.context.parts.layers.upper.get(level) {
            let candidates = pool.candidates();
            reserve(entries, candidates.len())?;
            entries
                .extend(candidates.iter().map(|at| Candidate::new(above.below[at.vertex() as usize], at.distance())));
        }
        self.start_layer(level)?;
        let top = if level == self.top_level() { self.context.parts.layers.layer(level).vertices() } else { 0 };
        self.frontier.seen.make_room(self.frontier.entries.len() + top)?;
        self.frontier.open.reserve(self.frontier.entries.len())
    }

    #[inline]
    fn start_layer(&mut self, level: usize) -> Result<(), OutOfMemory> {
        let Frontier { open, seen, pool, own, rule, bound, .. } = &mut *self.frontier;
        let (layers, codec) = (&self.context.parts.layers, &self.context.parts.coding.codec);
        if level == 0 {
            *rule = StoppingRule::for_bottom_layer(codec, self.attempt);
            pool.reset(rule.kept, self.query.earlier_distances(self.attempt.is_in_full))?;
            self.profile.lap(Phase::UpperLayers);
        } else {
            *rule = StoppingRule::for_upper_layers(codec, self.attempt);
            pool.reset(rule.kept, std::iter::empty())?;
        }
        own.reset(rule.own_beam, std::iter::empty())?;
        open.clear();
        seen.reset(layers.layer(level).vertices());
        (self.level, *bound) = (level, rule.bound(pool, own));
        Ok(())
    }

    /// Takes in a measured vertex of this layer, and says whether it is among the nearest.
    #[inline(always)]
    fn offer<S: Simd>(&mut self, simd: S, vertex: u32, distance: f32) -> bool {
        let (context, is_bottom) = (self.context, self.level == 0);
        self.frontier.offer(simd, Candidate::new(vertex, distance), || !is_bottom || context.allows(vertex))
    }

    /// Whether a vertex at this distance belongs in the open list. A scan of cells expands none.
    #[inline(always)]
    fn may_expand(&self, distance: f32) -> bool {
        distance < self.frontier.bound && self.attempt.route == Route::Walk
    }

    /// Prefetches what a filter or a rerank will need to know of a vertex first.
    #[inline(always)]
    fn prefetch_row_number(&self, vertex: u32) {
        prefetch_line(self.context.parts.rows.as_ptr().wrapping_add(vertex as usize));
    }

    /// Counts `distances`, and says whether the walk may go on.
    #[inline(always)]
    fn spend(&mut self, distances: usize) -> bool {
        self.distance_evals += distances as u64;
        self.distance_evals < self.checkpoint || self.may_go_on()
    }

    /// At a checkpoint: whether the walk is on course to meet enough allowed rows within its limit. That way the query's
    /// own neighbourhood decides, and not the share that a filter allows overall.
    #[cold]
    fn may_go_on(&mut self) -> bool {
        let Attempt { allowed_beam, limits: Limits { allowed_met, most_distance_evals, most_rows, .. }, .. } =
            self.attempt;
        let start = self.query.distance_evals;
        let (spent, limit) =
            (self.distance_evals - start, self.context.request.budget.min(start.saturating_add(most_distance_evals)));
        let found = if self.level == 0 { self.frontier.pool.candidates().len() } else { allowed_beam };
        // The pool tells how many have been met only until it fills.
        let missing = if found < allowed_beam { allowed_met.max(allowed_beam) - found } else { 0 };
        // What is spent is lost, so only the rest must cost less than the other route, which is half the limit.
        let rest = spent as f64 * missing as f64 / (found as f64 + 0.5);
        let is_over = self.distance_evals >= limit || self.outcome.measured_rows > most_rows;
        self.outcome.was_cut_short = is_over || 2.0 * rest > most_distance_evals as f64;
        self.checkpoint = if self.outcome.was_cut_short { 0 } else { limit.min(self.distance_evals + spent / 2) };
        !self.outcome.was_cut_short
    }

    /// Measures `frontier.vertices` in full, and takes them in. The open list has room for them.
    #[inline(always)]
    fn take_in_full<S: Simd>(&mut self, simd: S) -> Result<(), OutOfMemory> {
        self.measure_in_full();
        for at in 0..self.frontier.vertices.len() {
            let (vertex, distance) = (self.frontier.vertices[at], self.frontier.distances[at]);
            if self.may_expand(distance) {
                self.frontier.open.push_measured(vertex, distance)?;
            }
            self.offer(simd, vertex, distance);
        }
        Ok(())
    }

    /// The rule of trust: replaces `frontier.distances` by the true distances to `frontier.vertices`, in the walk's units.
    #[inline(never)]
    fn measure_in_full(&mut self) {
        let (Context { parts, space, .. }, Frontier { vertices, rows, distances, .. }) =
            (self.context, &mut *self.frontier);
        let row = |&vertex: &u32| parts.row(parts.layers.bottom_vertex(self.level, vertex), space.rows.len());
        rows.clear();
        rows.extend(vertices.iter().map(row));
        distances.clear();
        self.context.measure(&self.query.point, rows, |_, distance| distances.push(self.query.units.of(distance)));
        self.distance_evals += rows.len() as u64;
        self.profile.count_rows(rows.len(), space.rows.row_size());
        self.outcome.measured_rows += rows.len() as u64;
        if self.outcome.measured_rows > self.attempt.limits.most_rows {
            self.checkpoint = 0;
        }
    }
}
