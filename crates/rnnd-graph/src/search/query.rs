//! The state of one query: its values, its compressed form, and the rows that have been found for it so far.
//!
//! A [`Query`] lives in a search's reusable memory. It may search several graphs in turn, and is carried from one to
//! the next. A graph's *codec* compresses rows into *codes*. A query is *coded* when that codec has compressed it too,
//! so that its distances to the vertices can be estimated from their codes. An *attempt* is one try at answering it
//! from one graph. An attempt works either on those estimates or *in full*, on the rows themselves. Its distances are
//! in its own [`Units`], which are `gain × the metric's distance + offset`.
//!
//! Most attempts are *walks*, or best-first searches, which keep as many candidates as their *beam* says. The *rerank*
//! then measures the best candidates on their rows. A graph has either the *fast* layout, which also stores sign bits
//! for the direction of each edge, or the smaller *lean* layout.

use rnnd_codes::codes::{Probe, ProductProbe};
use rnnd_codes::kernels::edges::SignTable;
use rnnd_codes::{QueryPoint, Space};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use super::Context;
use super::best::Best;
use super::collectors::{Collector, Shortlist, with_collector};
use super::plan::Attempt;
use super::request::Goal;
use super::rerank::EstimateErrors;
use super::scorers::Estimator;
use super::selection::Selection;
use crate::coding::{Codec, Units};
use crate::parts::Parts;

#[derive(Debug, Default)]
pub(crate) struct Query {
    /// The query's values, scaled to unit length under cosine.
    pub point: QueryPoint,
    /// The Euclidean length of the query as the caller gave it.
    pub length: f64,
    /// The identity of the codec that the query was last coded with, or zero if it has not been coded. The fields from
    /// `probe` to `errors` are valid only for that codec.
    codec: u64,
    /// The query's code.
    pub probe: Probe,
    /// In the fast layout, the lookup table that turns the sign bits of edges into guesses at distances.
    pub(super) table: SignTable,
    /// Turns distances between codes into estimates with standard errors.
    pub(super) estimator: Estimator,
    /// Takes the place of `estimator` where a code holds only the direction of its row, as in the lean layout under
    /// inner product on rows of differing lengths.
    pub products: ProductProbe,
    /// Converts between the metric's distances and the estimates.
    pub units: Units,
    /// How far off the estimates have proved to be, for the candidates that have been reranked.
    pub(super) errors: EstimateErrors,
    /// The estimated distances of the nearest candidates in the graphs walked so far, ascending and in the metric's
    /// units.
    earlier: Vec<f64>,
    /// The best rows of the graph that is being searched.
    pub best: Best,
    /// The best rows of all graphs whose search has ended. In the end this is the answer.
    pub result: Best,
    /// The most rows of one group, such as one document, in the answer, if there is such a limit.
    per_group: Option<usize>,
    pub distance_evals: u64,
    /// Under a budget, which limits the distances plus the calls of the caller's row predicate, how many such calls
    /// this query has made. While a graph is being searched, the running count is in the `Meter` that enforces the
    /// budget, and it is copied back here afterwards.
    pub(super) predicate_calls: u64,
    /// Whether `best` is final for the current graph. If not, an exact scan has to answer the query.
    pub answered: bool,
    /// Whether the budget cut the search short.
    pub ran_out: bool,
}

impl Query {
    /// Loads and checks the query at `position` in `queries`, and forgets everything about the previous query.
    #[inline]
    pub fn set(&mut self, isa: Isa, metric: Metric, queries: Matrix<'_>, position: usize, goal: Goal) -> Result<()> {
        let values = self.point.reset(queries.dim())?;
        queries.widen(position, values);
        self.length = metric.prepare(isa, values, position)?;
        self.forget(goal);
        (self.codec, self.distance_evals, self.predicate_calls, self.ran_out, self.per_group) = (0, 0, 0, false, None);
        Ok(())
    }

    /// Forgets the rows found in all graphs, and starts to look for `goal`. The query stays coded.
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

    /// Records that the query has been coded with `codec`. Errors that were measured with another codec are dropped.
    #[inline]
    pub(super) fn mark_coded_with(&mut self, codec: &Codec) {
        if std::mem::replace(&mut self.codec, codec.identity) != codec.identity {
            self.errors = EstimateErrors::default();
        }
    }

    /// Returns the units of an `attempt` that measures rows in full, which are `gain × (distance − origin)`. The
    /// attempt's `origin` is about the distance of the k-th nearest row, and `gain` is the same as for the estimates.
    /// Returns `None` for an attempt on codes.
    #[inline]
    pub(super) fn units_in_full(&self, attempt: &Attempt) -> Option<Units> {
        attempt.origin.map(|origin| Units { gain: self.units.gain, offset: -origin * self.units.gain })
    }

    /// Returns the radius of a range search in the units of `attempt`, or `None` in a search for the nearest rows.
    #[inline]
    pub(super) fn radius(&self, context: &Context<'_>, attempt: &Attempt) -> Option<f32> {
        let Goal::Within(radius) = context.request.goal else { return None };
        Some(self.units_in_full(attempt).unwrap_or(self.units).of(radius.into()))
    }

    /// Returns whether the errors of an `attempt`'s estimates are so large, compared with the differences between its
    /// candidates' distances, that it has probably missed some of the nearest rows. An attempt on true distances is
    /// never too noisy.
    pub(super) fn is_too_noisy(&self, context: &Context<'_>, attempt: &Attempt, shortlist: &Shortlist) -> bool {
        let radius = self.radius(context, attempt);
        let is_too_noisy =
            || with_collector!(None, None, radius, |collector| collector.is_too_noisy(shortlist, self.errors));
        attempt.is_estimated() && is_too_noisy()
    }

    /// Returns how many candidates are estimated to be no farther, within their errors, than the k-th nearest row has
    /// been measured to be. If that is nearly the whole beam, the walk has not looked beyond the k-th row, and may have
    /// missed nearer ones. That happens where estimates are mostly noise: they grow along the beam, although the true
    /// distances do not.
    ///
    /// Returns `None` unless `attempt` works on estimates, has at least the default beam, and has found its `k` rows.
    pub(super) fn candidates_in_doubt(
        &self,
        context: &Context<'_>,
        attempt: &Attempt,
        shortlist: &Shortlist,
    ) -> Option<usize> {
        let (is_for_nearest, last) = (matches!(context.request.goal, Goal::Nearest(_)), self.best.bound());
        (attempt.is_thorough && attempt.is_estimated() && is_for_nearest && last.is_finite()).then(|| {
            // The margin is one standard error. A walk that repeats another with a wider beam is spared `is_too_noisy`,
            // so its margin grows where the measured errors are over twice as large as predicted.
            let margin = attempt.earlier_bound.map_or(1.0, |_| (self.errors.spread() / 2.0).max(1.0));
            shortlist.count_within(self.units.of(last) + self.errors.mean().max(0.0), margin)
        })
    }

    /// Forgets the rows found in the current graph, before a new graph or a new attempt. From here on, only rows that
    /// can enter `result` are kept.
    #[inline]
    pub fn restart(&mut self, goal: Goal) {
        self.best.reset(goal, self.result.bound());
        self.best.limit_groups(self.per_group);
        self.answered = false;
    }

    /// Returns the units of `attempt`. On codes, they are shifted by the mean error that the estimates have shown, so
    /// that distances convert to and from estimates without that bias.
    fn biased_units(&self, attempt: &Attempt) -> Units {
        let on_codes = Units { offset: self.units.offset + f64::from(self.errors.mean()), ..self.units };
        self.units_in_full(attempt).unwrap_or(on_codes)
    }

    /// Stores the `distances` of the best candidates of an `attempt`. The walk of the next graph starts with them in
    /// its beam, and so stops early if that graph has nothing nearer.
    #[inline]
    pub(super) fn remember(&mut self, goal: Goal, attempt: &Attempt, distances: &[f32]) -> Result<(), OutOfMemory> {
        // A group may have rows in several graphs, and would then count too often in the next graph's beam. A range
        // search wants all rows within the radius, whatever other graphs hold.
        if matches!(goal, Goal::Within(_)) || self.per_group.is_some() {
            return Ok(());
        }
        let units = self.biased_units(attempt);
        self.earlier.clear();
        reserve(&mut self.earlier, distances.len())?;
        self.earlier.extend(distances.iter().map(|&distance| units.to_metric(distance)));
        Ok(())
    }

    /// Returns the [remembered](Self::remember) distances, converted to the units of `attempt`.
    #[inline]
    pub(super) fn earlier_distances(&self, attempt: &Attempt) -> impl ExactSizeIterator<Item = f32> {
        let units = self.biased_units(attempt);
        self.earlier.iter().map(move |&distance| units.of(distance))
    }

    /// Ends the search of a graph's vertices: offers `best` the allowed all-zero rows, which have no vertex under
    /// cosine or inner product, and marks the query as answered.
    #[inline]
    pub fn conclude(&mut self, space: Space<'_>, parts: &Parts, selection: &Selection<'_>) {
        let zeros = parts.zeros.iter().filter(|&&row| (row as usize) < space.rows.len() && selection.allows(row));
        self.best.offer(space.metric.distance_to_zero(), zeros.map(|&row| selection.named(row)));
        self.answered = true;
    }

    /// Returns whether the query is the zero vector under cosine or inner product, and so equally far from every row.
    #[inline]
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric.has_scales() && self.length == 0.0
    }
}
