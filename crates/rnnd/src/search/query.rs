//! One query, checked and in the forms that a search needs.

use rnnd_distance::Points;
use rnnd_distance::codes::Probe;

use super::best::Best;
use super::options::Goal;
use crate::table::Table;
use crate::{Metric, Result};

#[derive(Debug, Default)]
pub(crate) struct Query {
    /// What [`Table::measure`] takes.
    pub point: Vec<f32>,
    /// The length that the query was given with.
    pub length: f64,
    pub probe: Probe,
    /// Whether a walk has mixed true distances with those of a clipped probe, which understates them all.
    pub is_astray: bool,
    pub best: Best,
    pub distance_evals: u64,
    /// Whether `best` is final.
    pub answered: bool,
}

impl Query {
    /// Becomes the query that `fill` writes. `position` names it in an error.
    pub fn set(&mut self, table: &Table, goal: Goal, position: usize, fill: impl FnOnce(&mut [f32])) -> Result<()> {
        self.point.resize(table.matrix.dim(), 0.0);
        fill(&mut self.point);
        self.length = table.metric.admit(table.isa, &self.point, position)?.sqrt();
        if table.metric == Metric::Cosine && self.length > 0.0 {
            Points::rescale(table.isa, &mut self.point, 1.0 / self.length);
        }
        self.best.reset(goal);
        (self.distance_evals, self.answered, self.is_astray) = (0, false, false);
        Ok(())
    }

    /// Whether the query is equally far from every row.
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric != Metric::L2 && self.length == 0.0
    }
}
