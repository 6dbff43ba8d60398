//! One query: checked, coded, and with what has been found for it so far.

use rnnd_codes::codes::Probe;
use rnnd_codes::kernels::edges::SignTable;
use rnnd_codes::{QueryPoint, Space};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use super::best::Best;
use super::request::Goal;
use super::rerank::Errors;
use super::selection::Selection;
use super::walk::Candidate;
use crate::coding::{Codec, Cut, Units, finite};
use crate::parts::Parts;

#[derive(Debug, Default)]
pub(crate) struct Query {
    pub point: QueryPoint,
    /// The length that the query was given with.
    pub length: f64,
    /// The identity of the codec that the next six fields are of; zero for none.
    pub(super) codec: u64,
    pub probe: Probe,
    /// Set if the probe is of the query with its largest components cut down.
    pub(super) cut: Option<Cut>,
    pub(super) table: SignTable,
    pub units: Units,
    pub(super) errors: Errors,
    /// What was taken off the distances on codes to make those in `earlier`.
    pub(super) mean_error: f32,
    /// The distances of the nearest candidates in the graphs walked so far, in order and in the metric's terms.
    earlier: Vec<f64>,
    /// The best rows of the graph being searched, and of those searched before it.
    pub best: Best,
    pub result: Best,
    pub distance_evals: u64,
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
        queries.widen(isa, position, values);
        self.length = metric.prepare(isa, values, position)?;
        self.result.reset(goal, f64::INFINITY);
        self.earlier.clear();
        (self.codec, self.distance_evals, self.ran_out) = (0, 0, false);
        Ok(())
    }

    #[inline]
    pub fn is_coded_with(&self, codec: &Codec) -> bool {
        self.codec == codec.identity
    }

    /// Forgets what it found in this graph.
    #[inline]
    pub fn restart(&mut self, goal: Goal) {
        self.best.reset(goal, self.result.bound());
        self.answered = false;
    }

    /// Keeps the distances of a walk's `candidates`, which the next graph's have to beat.
    #[inline]
    pub(super) fn remember(
        &mut self,
        goal: Goal,
        candidates: &[Candidate],
        is_in_full: bool,
    ) -> Result<(), OutOfMemory> {
        if matches!(goal, Goal::Within(_)) {
            return Ok(());
        }
        // While the codec stays, any value cancels out again. It matters to the next codec, whose errors are others.
        self.mean_error = self.errors.mean().unwrap_or(self.mean_error);
        let error = if is_in_full { 0.0 } else { self.mean_error };
        self.earlier.clear();
        reserve(&mut self.earlier, candidates.len())?;
        self.earlier.extend(candidates.iter().map(|candidate| self.units.to_metric(candidate.distance() - error)));
        Ok(())
    }

    /// Those, as the next walk would see them.
    #[inline]
    pub(super) fn earlier_distances(&self, is_in_full: bool) -> impl Iterator<Item = f32> {
        let error = if is_in_full { 0.0 } else { self.mean_error };
        self.earlier.iter().map(move |&distance| finite(self.units.of(distance) + error))
    }

    /// Once all vertices have had their chance: offers the rows that have none, and makes `best` final.
    #[inline]
    pub fn conclude(&mut self, space: Space<'_>, parts: &Parts, selection: &Selection<'_>) {
        let zeros = parts.zeros.iter().filter(|&&row| (row as usize) < space.rows.len() && selection.allows(row));
        self.best.offer(space.metric.distance_to_zero(), zeros.map(|&row| selection.keyed(row)));
        self.answered = true;
    }

    /// Whether the query is equally far from every row.
    #[inline]
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric != Metric::L2 && self.length == 0.0
    }
}
