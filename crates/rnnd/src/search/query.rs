//! One query, checked and in the forms that a search needs.

use rnnd_distance::Points;
use rnnd_distance::codes::Probe;

use super::best::Best;
use super::options::Goal;
use crate::table::Table;
use crate::{Metric, Result};

/// A row that a search must do without, so that it can stand in for an unseen query.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hidden {
    pub row: u32,
    pub vertex: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Query {
    /// What [`Table::measure`] takes.
    pub point: Vec<f32>,
    /// The length that the query was given with.
    pub length: f64,
    pub probe: Probe,
    pub best: Best,
    pub distance_evals: u64,
    /// Whether `best` is final.
    pub answered: bool,
    pub hidden: Option<Hidden>,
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
        (self.distance_evals, self.answered, self.hidden) = (0, false, None);
        Ok(())
    }

    /// Whether the query is equally far from every row.
    pub fn is_zero(&self, metric: Metric) -> bool {
        metric != Metric::L2 && self.length == 0.0
    }
}
