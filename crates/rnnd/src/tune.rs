//! Choosing the cheapest search settings that reach a recall.

use rnnd_build::Monitor;
use rnnd_distance::random;

use crate::error::in_range;
use crate::limits::MAX_K;
use crate::network::Network;
use crate::search::Defaults;
use crate::{Answers, Error, IdSet, Index, Result, Rows, Search};

/// Rows that stand in for queries: enough to know a recall to about 0.002.
const SAMPLE: usize = 3000;
/// At most one row in this many is held out, so that the trial graph is like the real one.
const HELD_OUT_SHARE: usize = 12;
/// Degree limits to try, after no limit.
const DEGREES: [usize; 13] = [64, 48, 28, 24, 20, 18, 16, 14, 12, 10, 8, 7, 6];
/// Each place in the beam costs about this many distances' time, for fetching a row of edges.
const COST_OF_BEAM: f64 = 4.0;

/// The settings that [`Index::tune`] chose.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// See [`Search::beam`].
    pub beam: usize,
    /// See [`Search::max_degree`]; `None` for no limit.
    pub max_degree: Option<usize>,
    /// The recall that they reached.
    pub recall: f64,
    /// The distances that a query then computed, on average.
    pub distance_evals: f64,
}

impl Tuning {
    fn cost(&self) -> f64 {
        self.distance_evals + COST_OF_BEAM * self.beam as f64
    }
}

impl Index {
    /// Finds the cheapest beam and degree limit that reach `recall` among the `k` nearest, and makes them this
    /// index's defaults. They are saved with it.
    ///
    /// Without `queries`, a sample of the rows stands in, against a trial graph that is built without them. That
    /// is right if real queries resemble the rows. Where even the narrowest beam beats `recall`, so will searches.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// # let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let mut index = Index::builder().build(Rows::new(&values, 16)?)?;
    /// let tuning = index.tune(0.95, 10, None)?;
    /// assert!(tuning.recall >= 0.95 && index.stats().beam == tuning.beam);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        if !(recall > 0.0 && recall <= 1.0) {
            return Err(Error::Invalid(format!("the recall must be above 0 and at most 1, but is {recall}")));
        }
        in_range("k", k, MAX_K)?;
        if queries.is_some_and(Rows::is_empty) || self.is_empty() {
            return Err(Error::Invalid("tuning needs at least one row and one query".into()));
        }
        self.verify_if_mapped()?;
        let best = match queries {
            Some(queries) => Exam::new(self, queries, k, Search::nearest(k))?.best(recall)?,
            None => self.tune_on_held_out_rows(recall, k)?,
        };
        self.defaults = Defaults { k, beam: best.beam, max_degree: best.max_degree };
        Ok(best)
    }

    /// A graph is shaped around its own rows, so they make fair queries only for one that is built without them.
    fn tune_on_held_out_rows(&mut self, recall: f64, k: usize) -> Result<Tuning> {
        let live: Vec<u32> = self.table.live_rows().collect();
        let count = SAMPLE.min(live.len().div_ceil(HELD_OUT_SHARE));
        let held_out: Vec<u32> = random::sample(self.recipe.seed, live.len(), count).map(|at| live[at]).collect();
        let values: Vec<f32> = held_out.iter().flat_map(|&row| self.table.raw().to_vec(row)).collect();
        let (queries, ids) =
            (Rows::new(&values, self.dim())?, held_out.iter().map(|&row| self.table.id(row)).collect::<IdSet>());

        let trial = Network::build_without(&self.table, &held_out, self.recipe, &Monitor::default())?;
        let own = std::mem::replace(&mut self.network, trial);
        let is_in_trial = |id| ids.0.binary_search(&id).is_err();
        let best =
            Exam::new(self, &queries, k, Search::nearest(k).filter(&is_in_trial)).and_then(|exam| exam.best(recall));
        self.network = own;
        best
    }
}

/// Queries with known answers.
struct Exam<'a> {
    index: &'a Index,
    queries: &'a Rows<'a>,
    k: usize,
    truth: Answers,
}

impl<'a> Exam<'a> {
    fn new(index: &'a Index, queries: &'a Rows<'a>, k: usize, truth: Search<'_>) -> Result<Self> {
        Ok(Self { index, queries, k, truth: index.search_batch(queries, &truth.exact())? })
    }

    fn best(&self, recall: f64) -> Result<Tuning> {
        let unlimited = self.cheapest(recall, None, f64::INFINITY)?;
        let mut best = unlimited.ok_or_else(|| Error::Invalid("no beam reaches that recall".into()))?;
        for degree in DEGREES.into_iter().filter(|&degree| degree < self.index.network.graph.bottom.stride()) {
            best = self.cheapest(recall, Some(degree), best.cost())?.unwrap_or(best);
        }
        Ok(best)
    }

    fn sit(&self, beam: usize, max_degree: Option<usize>) -> Result<Tuning> {
        let search = Search::nearest(self.k).beam(beam).max_degree(max_degree.unwrap_or(usize::MAX));
        let answers = self.index.search_batch(self.queries, &search)?;
        let distance_evals = answers.distance_evals() as f64 / answers.len() as f64;
        Ok(Tuning { beam, max_degree, recall: answers.recall(&self.truth, self.k), distance_evals })
    }

    /// The narrowest beam that reaches `recall`, if it costs less than `ceiling`.
    fn cheapest(&self, recall: f64, max_degree: Option<usize>, ceiling: f64) -> Result<Option<Tuning>> {
        let (mut too_narrow, mut enough) = (self.k - 1, self.sit(self.k, max_degree)?);
        while enough.recall < recall {
            if enough.cost() >= ceiling || enough.beam > self.index.table.len() {
                return Ok(None);
            }
            (too_narrow, enough) = (enough.beam, self.sit(2 * enough.beam, max_degree)?);
        }
        while enough.beam - too_narrow > 1 + enough.beam / 64 {
            let middle = self.sit(too_narrow.midpoint(enough.beam), max_degree)?;
            if middle.recall < recall { too_narrow = middle.beam } else { enough = middle }
        }
        Ok(Some(enough).filter(|enough| enough.cost() < ceiling))
    }
}
