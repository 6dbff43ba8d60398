//! Choosing the cheapest search settings that reach a recall.

use rnnd_distance::random;

use crate::error::in_range;
use crate::limits::MAX_K;
use crate::search::{Defaults, Hidden, answer_all};
use crate::{Answers, Error, Index, Result, Rows, Search};

/// Rows that stand in for queries: enough to know a recall to about 0.003.
const SAMPLE: usize = 2000;
/// Degree limits to try, after no limit.
const DEGREES: [usize; 9] = [64, 48, 28, 24, 20, 16, 12, 8, 6];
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
    /// Without `queries`, the index's own rows stand in, each hidden from its own search. That is right if real
    /// queries resemble the rows.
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
        let (stand_ins, hidden) = if queries.is_none() { self.stand_ins() } else { Default::default() };
        let stand_ins = Rows::new(&stand_ins, self.dim())?;
        let exam = Exam::new(self, queries.unwrap_or(&stand_ins), hidden, k)?;

        let mut best = exam
            .cheapest(recall, None, f64::INFINITY)?
            .ok_or_else(|| Error::Invalid("no beam reaches that recall".into()))?;
        for degree in DEGREES.into_iter().filter(|&degree| degree < self.network.graph.bottom.stride()) {
            best = exam.cheapest(recall, Some(degree), best.cost())?.unwrap_or(best);
        }
        self.defaults = Defaults { k, beam: best.beam, max_degree: best.max_degree };
        Ok(best)
    }

    /// The values of a sample of rows, and what to hide from each.
    fn stand_ins(&self) -> (Vec<f32>, Vec<Option<Hidden>>) {
        let Self { table, network, .. } = self;
        let mut vertex_of = vec![None; table.len()];
        // A row with a copy stands in for a query that is in the index too, and is not hidden.
        for (vertex, &row) in
            (0..).zip(&*network.vertices.rows).filter(|&(_, &row)| network.copies(row).nth(1).is_none())
        {
            vertex_of[row as usize] = Some(vertex);
        }
        let live: Vec<u32> = table.live_rows().collect();
        let rows = random::sample(self.recipe.seed, live.len(), SAMPLE).map(|at| live[at]);
        let values = rows.clone().flat_map(|row| table.raw().get(row, &mut Vec::new()).to_vec()).collect();
        (values, rows.map(|row| vertex_of[row as usize].map(|vertex| Hidden { row, vertex })).collect())
    }
}

/// Queries with known answers.
struct Exam<'a> {
    index: &'a Index,
    queries: &'a Rows<'a>,
    hidden: Vec<Option<Hidden>>,
    k: usize,
    truth: Answers,
}

impl<'a> Exam<'a> {
    fn new(index: &'a Index, queries: &'a Rows<'a>, hidden: Vec<Option<Hidden>>, k: usize) -> Result<Self> {
        let truth = answer_all(&index.table, None, queries, &Search::nearest(k), &hidden)?;
        Ok(Self { index, queries, hidden, k, truth })
    }

    fn sit(&self, beam: usize, max_degree: Option<usize>) -> Result<Tuning> {
        let search = Search::nearest(self.k).beam(beam).max_degree(max_degree.unwrap_or(usize::MAX));
        let answers = answer_all(&self.index.table, Some(self.index), self.queries, &search, &self.hidden)?;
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
