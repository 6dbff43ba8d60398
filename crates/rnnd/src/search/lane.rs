//! One query's way from the top layer to its answer: walk on codes, then rerank in full precision.

use rnnd_distance::prefetch_line;
use rnnd_graph::search::{Effort, Walk};

use super::Search;
use super::options::Goal;
use super::plan::Plan;
use super::target::{Aim, in_walk_units};
use crate::{Index, Metric};

/// Beyond `k`, one candidate in this many is reranked whatever the codes say, so that they set no ceiling on recall.
const ALWAYS_RERANKED: usize = 16;
/// Candidates kept beyond `k` even if the beam is narrower, since codes blur the order.
const SPARES: usize = 14;
/// The nearest by code are those whose distance it understates, so the next ones may be overstated by more than
/// any seen. This much more, as a share of the gap between the largest error and the mean.
const MARGIN: f32 = 0.75;
/// Candidates reranked in each later step.
const RERANK_STEP: usize = 4;

/// Upper layers only find a place to start, which usually takes little. Among many far clusters it takes more, and
/// whoever asks for a wide beam wants that too. Under inner product, long rows everywhere are false summits.
fn upper_beam(metric: Metric, beam: usize) -> usize {
    /// From this beam on, the upper one grows as fast as it always does under inner product.
    const WIDE: usize = 128;
    let wide_part = if metric == Metric::InnerProduct { beam } else { beam.saturating_sub(WIDE) };
    (beam / 16).max(wide_part / 3).max(1)
}

#[derive(Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Walking,
    Reranking,
}

/// Like a walk, a lane goes in steps that each end in a prefetch.
#[derive(Debug, Default)]
pub(super) struct Lane {
    walk: Walk,
    stage: Stage,
    beam: usize,
    /// The sum of the beams of this query's walks.
    spent: usize,
    /// The number of candidates passed by the rerank, and how many of those had an allowed row.
    passed: usize,
    allowed: usize,
    /// How far down the candidates the rows wanted reach, once that is known.
    depth: Option<usize>,
    /// The rows about to be measured, and their places among the candidates.
    rows: Vec<u32>,
    places: Vec<usize>,
    /// The most by which a code has overstated a distance so far: the measure of what codes leave in doubt.
    overstated: f32,
    /// The sum of all such errors.
    errors: f32,
}

impl Lane {
    pub fn start(&mut self, beam: usize, plan: &Plan, aim: &mut Aim<'_>) {
        self.spent = 0;
        self.walk_with(beam, plan, aim);
    }

    fn walk_with(&mut self, beam: usize, plan: &Plan, aim: &mut Aim<'_>) {
        (self.stage, self.beam, self.spent) = (Stage::Walking, beam, self.spent + beam);
        (self.passed, self.allowed, self.depth, self.overstated, self.errors) = (0, 0, None, f32::NEG_INFINITY, 0.0);
        self.rows.clear();
        self.places.clear();
        self.walk.start(
            &aim.index.network.graph,
            Effort {
                beam,
                upper_beam: upper_beam(aim.index.table.metric, beam),
                kept: plan.places + SPARES,
                max_degree: plan.max_degree,
                alone: aim.room.alone,
            },
            aim,
        );
    }

    /// Takes one step, and says whether there are more. A query that ends without an answer needs a scan.
    #[inline(always)]
    pub fn step(&mut self, plan: &Plan, search: &Search<'_>, aim: &mut Aim<'_>) -> bool {
        let Index { table, network, .. } = aim.index;
        if self.stage == Stage::Reranking {
            return self.rerank(search, aim) || self.conclude(plan, search, aim);
        }
        if !self.walk.step(table.isa, &network.graph, aim) {
            self.stage = Stage::Reranking;
            aim.query.distance_evals += self.walk.evaluations();
            if std::mem::take(&mut aim.query.is_astray) {
                // The understated ones will have crowded out the true ones, so walk again on true ones alone.
                (aim.query.probe.floor, aim.query.probe.is_clipped) = (f32::INFINITY, false);
                self.walk_with(self.beam, plan, aim);
            }
            for candidate in self.walk.candidates().iter().take(2 * self.least(search)) {
                prefetch_line(&network.vertices.rows[candidate.vertex() as usize]);
            }
        }
        true
    }

    #[inline(always)]
    pub fn is_expanding(&self) -> bool {
        self.walk.is_expanding()
    }

    /// The number of candidates that are reranked in any case.
    fn least(&self, search: &Search<'_>) -> usize {
        match search.goal {
            Goal::Nearest(k) if search.is_filtered() => k + k / 2,
            Goal::Nearest(k) => k + self.beam / ALWAYS_RERANKED,
            Goal::Within(_) => 2 * RERANK_STEP,
        }
    }

    /// Measures the rows asked for in the last step and asks for the next; says whether there are any.
    #[inline(never)]
    fn rerank(&mut self, search: &Search<'_>, aim: &mut Aim<'_>) -> bool {
        let (Index { table, network, .. }, gain, least) = (aim.index, aim.gain(), self.least(search));
        let (query, candidates) = (&mut *aim.query, self.walk.candidates());
        let allowed = |row: &u32| !table.is_removed(*row) && (!search.is_filtered() || search.allows(table.id(*row)));
        // A candidate that the walk measured in full tells nothing of the codes' error, so assume the usual.
        let usual = if table.metric == Metric::InnerProduct { 0.0 } else { network.vertices.quantizer.rounding_bias() };

        table.measure(&query.point, &self.rows, |at, distance| {
            let excess = candidates[self.places[at]].distance() - in_walk_units(distance, gain);
            let excess = if excess == 0.0 { usual } else { excess };
            (self.overstated, self.errors) = (self.overstated.max(excess), self.errors + excess);
            query.best.offer(distance, network.copies(self.rows[at]).filter(allowed).map(|row| table.id(row)));
            if matches!(search.goal, Goal::Within(_)) && distance <= query.best.bound() {
                self.depth = Some(self.places[at] + 1);
            }
        });
        query.distance_evals += self.rows.len() as u64;
        query.best.settle();

        self.rows.clear();
        self.places.clear();
        let in_doubt_to = in_walk_units(query.best.bound(), gain)
            + self.overstated
            + MARGIN * (self.overstated - self.errors / self.allowed as f32);
        let batch = if self.allowed == 0 { least } else { RERANK_STEP };
        while let Some(candidate) = candidates.get(self.passed)
            && self.rows.len() < batch
            && (self.allowed < least || candidate.distance() <= in_doubt_to)
        {
            if let Some(row) = network.copies(network.row(candidate.vertex(), table.len())).find(allowed) {
                table.measured_points().prefetch(row);
                prefetch_line(network.next_copy.as_ptr().wrapping_add(row as usize));
                self.rows.push(row);
                self.places.push(self.passed);
                self.allowed += 1;
                if matches!(search.goal, Goal::Nearest(k) if self.allowed <= k) {
                    self.depth = Some(self.passed + 1);
                }
            }
            self.passed += 1;
        }
        !self.rows.is_empty()
    }

    /// Accepts the answer or starts a wider walk; says whether it did the latter.
    #[inline(never)]
    fn conclude(&mut self, plan: &Plan, search: &Search<'_>, aim: &mut Aim<'_>) -> bool {
        let (Index { table, network, .. }, best) = (aim.index, &mut aim.query.best);
        let depth = match search.goal {
            Goal::Nearest(_) => self.depth.filter(|_| best.settle()),
            Goal::Within(_) => {
                (self.passed < self.walk.candidates().len() || self.depth.is_none()).then(|| self.depth.unwrap_or(0))
            }
        };
        if depth.is_some_and(|depth| plan.suffices(self.beam, depth)) {
            let zeros = network.zeros.iter().filter(|&&row| !table.is_removed(row)).map(|&row| table.id(row));
            best.offer(table.metric.distance_to_zero(), zeros.filter(|&id| search.allows(id)));
            aim.query.answered = true;
            return false;
        }
        best.reset(search.goal);
        plan.next(self.beam, depth, self.spent).map(|beam| self.walk_with(beam, plan, aim)).is_some()
    }
}
