//! Choosing the cheapest search settings that reach a recall.

use std::sync::Arc;

use rnnd_distance::internal::in_range;
use rnnd_graph::RowSet;
use rnnd_support::{Buffer, collect, random};

use crate::control::{Monitor, Recipe};
use crate::error::out_of_range;
use crate::groups::QueryGroups;
use crate::limits::{MAX_BEAM, MAX_K};
use crate::store::{Segment, Table};
use crate::{Answers, Filter, GroupRecall, Index, Layout, Result, Rows, Search};

/// Rows that stand in for queries: enough to know a recall to about 0.002.
const SAMPLE: usize = 3000;
/// At most one row in this many is held out, so that the trial graph is like the real one.
const HELD_OUT_SHARE: usize = 12;
/// One sample query in this many is held out, if the index has any.
const HELD_OUT_QUERIES: usize = 5;
/// Tuned settings hold until the index has grown by one row in this many, which is more than a rebuild waits for.
const OUTGROWN_SHARE: usize = 4;
const MOST_WIDENING: f64 = 4.0;
/// Degree limits to try, after no limit.
const DEGREES: [usize; 13] = [64, 48, 28, 24, 20, 18, 16, 14, 12, 10, 8, 7, 6];
/// Each place in the beam costs about this many distances' time, for fetching a row of edges.
const COST_OF_BEAM: f64 = 4.0;

/// What an index uses where a [`Search`] is silent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Defaults {
    /// The `k` that `beam` suits.
    pub k: usize,
    pub beam: usize,
    pub max_degree: Option<usize>,
}

impl Defaults {
    #[inline]
    pub fn beam_for(&self, k: usize) -> usize {
        (self.beam + 2 * k.min(MAX_K).saturating_sub(self.k)).min(MAX_BEAM)
    }
}

/// What tuning found, and what it takes to tune again.
#[derive(Clone, Debug)]
pub(crate) struct Tuned {
    pub defaults: Defaults,
    /// The recall asked for. Format version 1 did not keep it.
    pub recall: Option<f64>,
    /// The number of rows then.
    pub rows: usize,
    /// Some of the queries given, if any were.
    pub queries: Arc<Buffer<f32>>,
}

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
    /// The recall of the kind of unusual queries that fared worst; `None` if there were too few queries to tell.
    pub worst_group: Option<GroupRecall>,
}

impl Tuning {
    fn cost(&self) -> f64 {
        self.distance_evals + COST_OF_BEAM * self.beam as f64
    }
}

impl Index {
    /// Finds the cheapest beam and degree limit that reach `recall` among the `k` nearest, and makes them this
    /// index's defaults. They are saved with it, and every rebuild tunes again to the same recall.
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
        self.changes().tune(recall, k, queries)
    }

    /// The recall and the `k` that the index was [tuned](Self::tune) to, if it was.
    pub fn tuned_recall(&self) -> Option<(f64, usize)> {
        self.tuned.as_ref().and_then(|tuned| Some((tuned.recall?, tuned.defaults.k)))
    }

    #[inline]
    pub(crate) fn defaults(&self) -> Defaults {
        let untuned = Defaults { k: 10, beam: self.main_graph().default_beam(), max_degree: None };
        match &self.tuned {
            Some(tuned) if self.len() <= tuned.rows + tuned.rows / OUTGROWN_SHARE => tuned.defaults,
            Some(Tuned { defaults, .. }) => {
                // A rebuild has been put off, or the recall asked for is not known. The beam needed grows more
                // slowly than the root of the rows does.
                let growth =
                    (self.len() as f64 / self.tuned.as_ref().map_or(1, |tuned| tuned.rows.max(1)) as f64).sqrt();
                let beam = (defaults.beam as f64 * growth.min(MOST_WIDENING)) as usize;
                Defaults { beam: beam.max(untuned.beam_for(defaults.k)).min(MAX_BEAM), max_degree: None, ..*defaults }
            }
            None => untuned,
        }
    }

    pub(crate) fn tune_watched(
        &mut self,
        recall: f64,
        k: usize,
        queries: Option<&Rows<'_>>,
        monitor: &Monitor<'_>,
    ) -> Result<Tuning> {
        check_request(recall, k, queries, self.len())?;
        let bits = queries.map(|queries| queries.unsigned_bits(self.metric)).transpose()?.flatten();
        let queries = bits.as_ref().or(queries);
        let best = match queries {
            Some(queries) => Trial::new(self, self, queries, Search::nearest(k), monitor)?.best(recall)?,
            None => self.tune_on_held_out(recall, k, monitor)?,
        };
        let kept = queries
            .iter()
            .flat_map(|queries| random::sample(0, queries.len(), SAMPLE).flat_map(|at| queries.get(at)).flatten());
        let (defaults, queries) =
            (Defaults { k, beam: best.beam, max_degree: best.max_degree }, Buffer::sharing(collect(kept)?));
        self.tuned = Some(Tuned { defaults, recall: Some(recall), rows: self.len(), queries: Arc::new(queries) });
        Ok(best)
    }

    /// After a rebuild, tunes again to the recall that was asked for.
    pub(crate) fn retune(&mut self, monitor: &Monitor<'_>) -> Result<()> {
        let Some(Tuned { defaults, recall: Some(recall), queries, .. }) = self.tuned.clone() else { return Ok(()) };
        let queries = Some(Rows::new(&queries, self.dim())?).filter(|queries| !queries.is_empty());
        if self.is_empty() {
            Ok(())
        } else {
            self.tune_watched(recall, defaults.k, queries.as_ref(), monitor).map(drop)
        }
    }

    /// A graph is shaped around its own rows and sample queries, so they make fair queries only for one that is
    /// built without them.
    fn tune_on_held_out(&self, recall: f64, k: usize, monitor: &Monitor<'_>) -> Result<Tuning> {
        let segment = match &self.segments[..] {
            [only] if only.removed.count() == 0 => only.clone(),
            all => Segment::unindexed(Table::gather(all, self.kind, None, monitor.spill)?, self.metric.core())?,
        };
        let (table, dim, samples) = (&*segment.table, self.dim(), &self.sample_queries.0);
        let (mut values, fitted) = samples.split_at(samples.len() / dim / HELD_OUT_QUERIES * dim);
        let count =
            if values.is_empty() { SAMPLE.min(table.len().div_ceil(HELD_OUT_SHARE)).min(table.len() - 1) } else { 0 };
        let held_out = collect(random::sample(self.recipe.seed, table.len(), count).map(|row| row as u32))?;
        // A lone row has to be its own query.
        let rows = collect(held_out.iter().chain(&[0]).take(count.max(1)).flat_map(|&row| table.get(row)))?;
        if values.is_empty() {
            values = &rows;
        }

        let builder = segment.builder(Recipe { layout: self.layout().core(), ..self.recipe }, fitted, monitor)?;
        let in_trial = RowSet::new(table.len(), held_out)?.not()?;
        let (graph, trial) =
            (builder.filter(&segment.graph, &table.values, in_trial)?, Self::of(segment.clone(), self.metric));
        let filter = Filter::of_rows(&trial, graph);
        Trial::new(&trial, self, &Rows::new(values, dim)?, Search::nearest(k).only(&filter), monitor)?.best(recall)
    }
}

pub(crate) fn check_request(recall: f64, k: usize, queries: Option<&Rows<'_>>, rows: usize) -> Result<()> {
    if !(recall > 0.0 && recall <= 1.0) {
        return Err(out_of_range(format!("the recall must be above 0 and at most 1, but is {recall}")));
    }
    in_range("k", k, MAX_K)?;
    if queries.is_some_and(Rows::is_empty) || rows == 0 {
        return Err(out_of_range("tuning needs at least one row and one query"));
    }
    Ok(())
}

/// Queries with known answers.
struct Trial<'a> {
    index: &'a Index,
    queries: &'a Rows<'a>,
    search: Search<'a>,
    k: usize,
    /// The most edges that a degree limit can spare a hop.
    width: usize,
    truth: Answers,
    groups: QueryGroups,
    monitor: &'a Monitor<'a>,
}

impl<'a> Trial<'a> {
    /// The `index` that is searched stands in for the `tuned` one.
    fn new(
        index: &'a Index,
        tuned: &Index,
        queries: &'a Rows<'a>,
        search: Search<'a>,
        monitor: &'a Monitor<'a>,
    ) -> Result<Self> {
        // A block's edges are all estimated at once, so following fewer saves nothing.
        let width = if tuned.layout() == Layout::Lean { tuned.main_graph().max_degree() } else { 0 };
        let (k, truth) = (search.k().unwrap_or(0), index.truth(queries, search, monitor)?);
        let groups = QueryGroups::new(tuned, queries, &truth)?;
        Ok(Self { index, queries, search, k, width, truth, groups, monitor })
    }

    fn best(&self, recall: f64) -> Result<Tuning> {
        let unlimited = self.cheapest(recall, None, f64::INFINITY)?;
        let mut best = unlimited.ok_or_else(|| out_of_range("no beam reaches that recall"))?;
        for degree in DEGREES.into_iter().filter(|&degree| degree < self.width) {
            best = self.cheapest(recall, Some(degree), best.cost())?.unwrap_or(best);
        }
        Ok(best)
    }

    fn measure(&self, beam: usize, max_degree: Option<usize>) -> Result<Tuning> {
        let search = self.search.beam(beam).max_degree(max_degree.unwrap_or(usize::MAX));
        let answers = self.monitor.in_parts(self.queries, |part| self.index.search_batch(part, &search))?;
        let distance_evals = answers.distance_evals() as f64 / answers.len() as f64;
        let worst_group = self.groups.worst(|positions| answers.recall_among(positions, &self.truth, self.k));
        Ok(Tuning { beam, max_degree, recall: answers.recall(&self.truth, self.k), distance_evals, worst_group })
    }

    fn cheapest(&self, recall: f64, max_degree: Option<usize>, ceiling: f64) -> Result<Option<Tuning>> {
        narrowest(recall, self.k..self.index.len(), ceiling, |beam| self.measure(beam, max_degree))
    }
}

/// The narrowest beam that reaches `recall`, if it costs less than `ceiling`. A wider one than `beams` has finds no more.
pub(crate) fn narrowest(
    recall: f64,
    beams: std::ops::Range<usize>,
    ceiling: f64,
    measure: impl Fn(usize) -> Result<Tuning>,
) -> Result<Option<Tuning>> {
    let (mut too_narrow, mut enough) = (beams.start - 1, measure(beams.start)?);
    while enough.recall < recall {
        if enough.cost() >= ceiling || enough.beam > beams.end.min(MAX_BEAM - 1) {
            return Ok(None);
        }
        (too_narrow, enough) = (enough.beam, measure((2 * enough.beam).min(MAX_BEAM))?);
    }
    while enough.beam - too_narrow > 1 + enough.beam / 64 {
        let middle = measure(too_narrow.midpoint(enough.beam))?;
        if middle.recall < recall { too_narrow = middle.beam } else { enough = middle }
    }
    Ok(Some(enough).filter(|enough| enough.cost() < ceiling))
}
