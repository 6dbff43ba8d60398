//! One query, checked and in the forms that a search needs.

use rnnd_distance::internal::codes::{Encoder, Probe};
use rnnd_distance::internal::kernels::floats::{dot, squared_l2};
use rnnd_distance::internal::{Points, Space};
use rnnd_distance::{Isa, Metric, Result};
use rnnd_support::OutOfMemory;

use super::best::Best;
use super::request::{Goal, Selection};
use crate::coding::{Coding, Form};
use crate::graph::Parts;

/// Under inner product, a query is scaled until its components are typically this many code units: as large as
/// leaves them unclipped.
const PRODUCT_SPREAD: f64 = 13.0;

#[derive(Debug, Default)]
pub(crate) struct Query {
    /// What [`Space::measure`] takes.
    pub point: Vec<f32>,
    /// The length that the query was given with.
    pub length: f64,
    pub probe: Probe,
    /// A walk's distances are the metric's times `gain`, plus `offset`.
    pub gain: f64,
    pub offset: f64,
    /// Whether a walk has mixed true distances with those of a clipped probe, which understates them all.
    pub has_mixed_clipped: bool,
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
    /// Becomes the query that `fill` writes. `position` names it in an error.
    #[inline]
    pub fn set(
        &mut self,
        (isa, metric, dim): (Isa, Metric, usize),
        goal: Goal,
        position: usize,
        fill: impl FnOnce(&mut [f32]),
    ) -> Result<()> {
        self.point.resize(dim, 0.0);
        fill(&mut self.point);
        self.length = metric.prepare(isa, &mut self.point, position)?;
        self.result.reset(goal, f64::INFINITY);
        (self.distance_evals, self.ran_out) = (0, false);
        Ok(())
    }

    /// Forgets what it found in this graph.
    #[inline]
    pub fn restart(&mut self, goal: Goal) {
        self.best.reset(goal, self.result.bound());
        (self.answered, self.has_mixed_clipped) = (false, false);
    }

    /// Once all vertices have had their chance: offers the rows that have none, and makes `best` final.
    #[inline]
    pub fn conclude(&mut self, space: Space<'_>, parts: &Parts, selection: &Selection<'_>) {
        let zeros = parts.zeros.iter().filter(|&&row| (row as usize) < space.matrix.len() && selection.allows(row));
        self.best.offer(space.metric.distance_to_zero(), zeros.map(|&row| selection.ranked(row)));
        self.answered = true;
    }

    /// From now on, walks in this graph measure every vertex in full.
    pub fn distrust_codes(&mut self) {
        (self.probe.floor, self.probe.is_clipped) = (f32::INFINITY, false);
    }

    /// Whether the query is equally far from every row.
    #[inline]
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric != Metric::L2 && self.length == 0.0
    }

    /// A true distance as a walk's.
    #[inline(always)]
    pub fn in_walk_units(&self, distance: f64) -> f32 {
        finite((distance * self.gain + self.offset) as f32)
    }
}

/// The nearest finite value, even to a NaN that unverified bytes have caused.
#[inline(always)]
pub(super) fn finite(value: f32) -> f32 {
    let capped = if value < f32::MAX { value } else { f32::MAX };
    if capped > f32::MIN { capped } else { f32::MIN }
}

/// Reusable memory for turning queries into probes.
#[derive(Debug, Default)]
pub(crate) struct QueryCoder {
    encoder: Encoder,
    values: Vec<f32>,
}

impl QueryCoder {
    pub fn code(
        &mut self,
        isa: Isa,
        metric: Metric,
        coding: &Coding,
        queries: &mut [Query],
    ) -> Result<(), OutOfMemory> {
        /// Queries coded together, sharing each read of the projection.
        const BATCH: usize = 8;
        let quantizer = &coding.quantizer;
        for queries in queries.chunks_mut(BATCH) {
            self.encoder.begin(quantizer, queries.len())?;
            for (at, query) in queries.iter_mut().enumerate() {
                if metric == Metric::InnerProduct {
                    self.prepare_product(isa, coding, query);
                    self.encoder.put(isa, quantizer, at, &self.values)?;
                } else {
                    (query.gain, query.offset) =
                        (quantizer.units_per_square() * if metric == Metric::Cosine { 2.0 } else { 1.0 }, 0.0);
                    self.encoder.put(isa, quantizer, at, &query.point)?;
                }
            }
            self.encoder.project(isa, quantizer);
            for (at, query) in queries.iter_mut().enumerate() {
                self.encoder.probe(isa, quantizer, at, &mut query.probe)?;
                if let (Metric::InnerProduct, Form::Fast { .. }) = (metric, &coding.form) {
                    self.values.clear();
                    self.values.extend(query.probe.bytes.iter().map(|&byte| f32::from(byte)));
                    query.offset += f64::from(squared_l2(isa, &self.values, quantizer.parts().2));
                    // What a projection drops of a query meets little in any row, so only clipping counts.
                    query.probe.floor = if query.probe.is_clipped { f32::INFINITY } else { 0.0 };
                    query.probe.lost = 0.0;
                }
            }
        }
        Ok(())
    }

    /// Under inner product: leaves the point to code in `self.values`, and sets the query's gain and offset.
    fn prepare_product(&mut self, isa: Isa, Coding { quantizer, transform, form }: &Coding, query: &mut Query) {
        let inverse = |length: f64| if length > 0.0 { 1.0 / length } else { 0.0 };
        self.values.clone_from(&query.point);
        Points::rescale(isa, &mut self.values, inverse(query.length));
        let (fall, mut shrink) = (transform.query(isa, &mut self.values), 1.0);
        if !transform.gains.is_empty() {
            shrink = inverse(Points::squared_length(isa, &self.values).sqrt());
            Points::rescale(isa, &mut self.values, shrink);
        }
        // So far a walk's distance is minus the product of a unit query with the moved row.
        (query.gain, query.offset) = (shrink * inverse(query.length), shrink * fall);
        if let Form::Fast { largest_square, .. } = *form {
            let (center, squared_scale) = (quantizer.parts().1, quantizer.units_per_square());
            let length = PRODUCT_SPREAD * (quantizer.components() as f64 / squared_scale).sqrt();
            let factor = 2.0 * squared_scale * length;
            query.offset =
                factor * (query.offset + f64::from(dot(isa, &self.values, center))) + f64::from(largest_square);
            query.gain *= factor;
            Points::rescale(isa, &mut self.values, length);
            self.values.iter_mut().zip(center).for_each(|(value, center)| *value += center);
        }
    }
}
