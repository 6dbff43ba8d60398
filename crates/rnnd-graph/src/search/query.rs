//! One query: checked, coded, and with what has been found for it so far.

use rnnd_codes::codes::{Probe, ProductProbe};
use rnnd_codes::kernels::edges::SignTable;
use rnnd_codes::{QueryPoint, Space};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use super::Context;
use super::best::Best;
use super::collectors::{Collector, Shortlist, StoppingRule, with_collector};
use super::plan::Attempt;
use super::request::Goal;
use super::rerank::Errors;
use super::scorers::Estimator;
use super::selection::Selection;
use crate::coding::{Codec, Units};
use crate::parts::Parts;

#[derive(Debug, Default)]
pub(crate) struct Query {
    pub point: QueryPoint,
    /// The length that the query was given with.
    pub length: f64,
    /// The identity of the codec that the query was last coded with, or zero. The fields up to `errors` are for that one.
    codec: u64,
    pub probe: Probe,
    pub(super) table: SignTable,
    pub(super) estimator: Estimator,
    /// What stands in for `estimator` if the codes are the directions of rows under inner product.
    pub products: ProductProbe,
    pub units: Units,
    pub(super) errors: Errors,
    /// The distances of the nearest candidates in the graphs walked so far, in order and in the metric's terms.
    earlier: Vec<f64>,
    /// The best rows of the graph being searched, and of those searched before it.
    pub best: Best,
    pub result: Best,
    /// The most rows of one group in the answer, if there is such a limit.
    per_group: Option<usize>,
    pub distance_evals: u64,
    /// Under a budget: how often a predicate has been called for this query, in the graphs and steps that have ended.
    pub(super) predicate_calls: u64,
    /// Whether `best` is final.
    pub answered: bool,
    /// Whether the budget cut the search short.
    pub ran_out: bool,
}

impl Query {
    /// Becomes the one of `queries` at this `position`.
    #[inline]
    pub fn set(&mut self, isa: Isa, metric: Metric, queries: Matrix<'_>, position: usize, goal: Goal) -> Result<()> {
        let values = self.point.reset(queries.dim())?;
        queries.widen(position, values);
        self.length = metric.prepare(isa, values, position)?;
        self.forget(goal);
        (self.codec, self.distance_evals, self.predicate_calls, self.ran_out, self.per_group) = (0, 0, 0, false, None);
        Ok(())
    }

    /// Forgets what all graphs have given, and looks for another `goal`.
    #[inline]
    pub(super) fn forget(&mut self, goal: Goal) {
        self.result.reset(goal, f64::INFINITY);
        self.earlier.clear();
    }

    #[inline]
    pub(super) fn limit_groups(&mut self, per_group: Option<usize>) {
        self.per_group = per_group;
        self.result.limit_groups(per_group);
    }

    #[inline]
    pub fn is_coded_with(&self, codec: &Codec) -> bool {
        self.codec == codec.identity
    }

    #[inline]
    pub(super) fn mark_coded_with(&mut self, codec: &Codec) {
        if std::mem::replace(&mut self.codec, codec.identity) != codec.identity {
            self.errors = Errors::default();
        }
    }

    /// The units of an `attempt` that measures rows in full; `None` for one on codes.
    #[inline]
    pub(super) fn units_in_full(&self, attempt: &Attempt) -> Option<Units> {
        attempt.origin.map(|origin| Units { gain: self.units.gain, offset: -origin * self.units.gain })
    }

    /// The radius of a range search, in the units of `attempt`.
    #[inline]
    pub(super) fn radius(&self, context: &Context<'_>, attempt: &Attempt) -> Option<f32> {
        let Goal::Within(radius) = context.request.goal else { return None };
        Some(self.units_in_full(attempt).unwrap_or(self.units).of(radius.into()))
    }

    /// Whether the estimates of an `attempt` are too coarse to have led it to the nearest rows.
    pub(super) fn is_blurred(&self, context: &Context<'_>, attempt: &Attempt, shortlist: &Shortlist) -> bool {
        let radius = self.radius(context, attempt);
        let is_blurred =
            || with_collector!(None, None, radius, |collector| collector.is_blurred(shortlist, self.errors));
        attempt.is_estimated() && is_blurred()
    }

    /// Whether the whole beam lies about as near as the last wanted row has proved to be. That happens where estimates are
    /// mostly noise: they grow with their rank, although the true distances do not.
    pub(super) fn beam_ends_too_soon(&self, context: &Context<'_>, attempt: &Attempt, shortlist: &Shortlist) -> bool {
        if !attempt.is_thorough || !attempt.is_estimated() || matches!(context.request.goal, Goal::Within(_)) {
            return false;
        }
        let (last, StoppingRule { beam, places, .. }) = (self.best.bound(), shortlist.rule);
        let estimate = self.units.of(last) + self.errors.mean().max(0.0);
        last.is_finite() && beam >= 2 * places && shortlist.count_within(estimate, 1.0) >= shortlist.rule.depth()
    }

    /// Forgets what it found in this graph.
    #[inline]
    pub fn restart(&mut self, goal: Goal) {
        self.best.reset(goal, self.result.bound());
        self.best.limit_groups(self.per_group);
        self.answered = false;
    }

    /// The units of `attempt`, with the mean error of its estimates added in.
    fn biased_units(&self, attempt: &Attempt) -> Units {
        let on_codes = Units { offset: self.units.offset + f64::from(self.errors.mean()), ..self.units };
        self.units_in_full(attempt).unwrap_or(on_codes)
    }

    /// Keeps the `distances` of the best candidates of an `attempt`, which those of the next graph have to beat.
    #[inline]
    pub(super) fn remember(&mut self, goal: Goal, attempt: &Attempt, distances: &[f32]) -> Result<(), OutOfMemory> {
        // A group may have rows in several graphs, and would then fill several places of the next graph's beam.
        if matches!(goal, Goal::Within(_)) || self.per_group.is_some() {
            return Ok(());
        }
        let units = self.biased_units(attempt);
        self.earlier.clear();
        reserve(&mut self.earlier, distances.len())?;
        self.earlier.extend(distances.iter().map(|&distance| units.to_metric(distance)));
        Ok(())
    }

    /// The [remembered](Self::remember) distances, as `attempt` would estimate them.
    #[inline]
    pub(super) fn earlier_distances(&self, attempt: &Attempt) -> impl ExactSizeIterator<Item = f32> {
        let units = self.biased_units(attempt);
        self.earlier.iter().map(move |&distance| units.of(distance))
    }

    /// Once all vertices have had their chance: offers the rows that have none, and makes `best` final.
    #[inline]
    pub fn conclude(&mut self, space: Space<'_>, parts: &Parts, selection: &Selection<'_>) {
        let zeros = parts.zeros.iter().filter(|&&row| (row as usize) < space.rows.len() && selection.allows(row));
        self.best.offer(space.metric.distance_to_zero(), zeros.map(|&row| selection.named(row)));
        self.answered = true;
    }

    /// Whether the query is equally far from every row.
    #[inline]
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric.has_scales() && self.length == 0.0
    }
}
