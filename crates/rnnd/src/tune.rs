//! Tuning: choosing the cheapest default search settings that reach a recall. The sharded index's tuning uses
//! the functions `narrowest` and `check_request` too.
//!
//! There are two settings. The *beam* is the number of candidates that a search keeps, and the *degree limit* is the
//! number of each vertex's edges that it follows. Tuning measures them against exact answers. If the caller gives no
//! queries, some rows, or some of the *sample queries* (those given to `Builder::sample_queries`, to which the graph is
//! fitted), are *held out*: they serve as queries on a *trial graph* built without them.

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

/// The most rows that are held out as queries, and the most of the caller's queries that are kept for tuning again.
/// This many measure a recall to about 0.002.
const SAMPLE: usize = 3000;
/// At most one row in this many is held out, so that the trial graph is like the real one.
const HELD_OUT_SHARE: usize = 12;
/// If the index has at least this many sample queries, one in this many of them is held out, instead of any rows.
const HELD_OUT_QUERIES: usize = 5;
/// The tuned settings apply until the index has grown by `1 / OUTGROWN_SHARE` of its rows. An automatic rebuild, which
/// tunes again, normally comes before that.
const OUTGROWN_SHARE: usize = 4;
/// The greatest factor by which the tuned beam is widened for an index that has outgrown its tuning.
const MOST_WIDENING: f64 = 4.0;
/// The degree limits to try, after first trying without a limit.
const DEGREES: [usize; 13] = [64, 48, 28, 24, 20, 18, 16, 14, 12, 10, 8, 7, 6];
/// Each candidate in the beam costs about as much time as this many distances, because its edges must be fetched.
const COST_OF_BEAM: f64 = 4.0;

/// The settings that an index uses wherever a [`Search`] sets none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Defaults {
    /// The number of neighbours that `beam` is meant for.
    pub k: usize,
    pub beam: usize,
    pub max_degree: Option<usize>,
}

impl Defaults {
    /// Returns the default beam for `k` neighbours: `beam`, plus 2 for each neighbour beyond `self.k`.
    #[inline]
    pub fn beam_for(&self, k: usize) -> usize {
        (self.beam + 2 * k.min(MAX_K).saturating_sub(self.k)).min(MAX_BEAM)
    }
}

/// The result of tuning, and what is needed to tune again after a rebuild.
#[derive(Clone, Debug)]
pub(crate) struct Tuned {
    pub defaults: Defaults,
    /// The recall that was asked for. It is `None` in a file of format version 1, which did not store it.
    pub recall: Option<f64>,
    /// The number of rows that the index had when it was tuned.
    pub rows: usize,
    /// The values of up to `SAMPLE` of the queries that the caller gave. It is empty if none were given.
    pub queries: Arc<Buffer<f32>>,
}

/// The settings that [`Index::tune`] chose, and how they performed on the tuning queries.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The chosen [beam](Search::beam).
    pub beam: usize,
    /// The chosen [degree limit](Search::max_degree), or `None` for no limit.
    pub max_degree: Option<usize>,
    /// The recall that these settings reached.
    pub recall: f64,
    /// The mean number of distances that a query computed with these settings.
    pub distance_evals: f64,
    /// The group of unusual queries that had the lowest recall, or `None` if there were too few queries to tell.
    pub worst_group: Option<GroupRecall>,
}

impl Tuning {
    /// Estimates the time of one query, in units of one distance.
    fn cost(&self) -> f64 {
        self.distance_evals + COST_OF_BEAM * self.beam as f64
    }
}

impl Index {
    /// Finds the cheapest [beam](Search::beam) and [degree limit](Search::max_degree) that reach `recall` among the `k`
    /// nearest, and makes them this index's defaults. A degree limit is tried only if the index has `Layout::Lean`.
    /// The defaults are saved with the index, and every rebuild tunes again to the same recall.
    ///
    /// Recall is measured on `queries`. If that is `None`, some of the build's sample queries, or else a sample of the
    /// rows, serve as queries on a trial graph that is built without them. Using rows is accurate if real queries
    /// resemble the rows. On easy data even the narrowest beam may beat `recall`, and searches then do too.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// # let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let mut index = Index::builder().build(Rows::new(&values, 16)?)?;
    /// let tuning = index.tune(0.95, 10, None)?;
    /// assert!(tuning.recall >= 0.95 && index.stats().beam == tuning.beam);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`](crate::Error::Invalid) if `recall` is not above 0 and at most 1, if `k` is 0 or
    /// above [`MAX_K`], if the index or `queries` is empty, or if no beam reaches the recall. It also fails as
    /// [`search_batch`](Self::search_batch) does for bad queries, and as [`rebuild`](Self::rebuild) does.
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        self.changes().tune(recall, k, queries)
    }

    /// Returns the recall and the `k` that the index was [tuned](Self::tune) to. Returns `None` if it was not tuned, or
    /// was tuned by a release that did not store the recall.
    pub fn tuned_recall(&self) -> Option<(f64, usize)> {
        self.tuned.as_ref().and_then(|tuned| Some((tuned.recall?, tuned.defaults.k)))
    }

    /// Returns the tuned settings, with a wider beam if the index has outgrown them, or else the graph's own default.
    #[inline]
    pub(crate) fn defaults(&self) -> Defaults {
        let untuned = Defaults { k: 10, beam: self.main_graph().default_beam(), max_degree: None };
        match &self.tuned {
            Some(tuned) if self.len() <= tuned.rows + tuned.rows / OUTGROWN_SHARE => tuned.defaults,
            Some(Tuned { defaults, .. }) => {
                // The index has outgrown its tuning, because a rebuild was put off or had no recall to tune to. The
                // beam needed grows more slowly than √rows, so scaling it by √(rows / tuned rows) is enough.
                let growth =
                    (self.len() as f64 / self.tuned.as_ref().map_or(1, |tuned| tuned.rows.max(1)) as f64).sqrt();
                let beam = (defaults.beam as f64 * growth.min(MOST_WIDENING)) as usize;
                Defaults { beam: beam.max(untuned.beam_for(defaults.k)).min(MAX_BEAM), max_degree: None, ..*defaults }
            }
            None => untuned,
        }
    }

    /// Does the work of `tune`, under a `monitor` that can cancel it.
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

    /// Tunes again, after a rebuild, to the recall that was asked for. Does nothing if no recall is known or the index
    /// is empty.
    pub(crate) fn retune(&mut self, monitor: &Monitor<'_>) -> Result<()> {
        let Some(Tuned { defaults, recall: Some(recall), queries, .. }) = self.tuned.clone() else { return Ok(()) };
        let queries = Some(Rows::new(&queries, self.dim())?).filter(|queries| !queries.is_empty());
        if self.is_empty() {
            Ok(())
        } else {
            self.tune_watched(recall, defaults.k, queries.as_ref(), monitor).map(drop)
        }
    }

    /// Tunes without queries from the caller. A graph is fitted to its own rows and sample queries, which would
    /// therefore overstate its recall. So this holds some of them out, and tunes on a trial graph built without those.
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
        // If there is only one row, none can be held out, and row 0 serves as the query.
        let rows = collect(held_out.iter().chain(&[0]).take(count.max(1)).flat_map(|&row| table.get(row)))?;
        if values.is_empty() {
            values = &rows;
        }

        // A filter can have its own graph, of only the rows that it allows. The trial graph is that of a filter that
        // allows every row but the held-out ones.
        let builder = segment.builder(Recipe { layout: self.layout().core(), ..self.recipe }, fitted, monitor)?;
        let in_trial = RowSet::new(table.len(), held_out)?.not()?;
        let (graph, trial) =
            (builder.filter(&segment.graph, &table.values, in_trial)?, Self::of(segment.clone(), self.metric));
        let filter = Filter::of_rows(&trial, graph);
        Trial::new(&trial, self, &Rows::new(values, dim)?, Search::nearest(k).only(&filter), monitor)?.best(recall)
    }
}

/// Checks the arguments of a call to tune an index that has this many `rows`.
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

/// Queries with their exact answers, on which search settings are measured.
struct Trial<'a> {
    index: &'a Index,
    queries: &'a Rows<'a>,
    search: Search<'a>,
    k: usize,
    /// The most edges that a vertex of the tuned index's graph has room for; only degree limits below it are tried. It
    /// is 0 under `Layout::Fast`, where no limit is tried.
    graph_degree: usize,
    truth: Answers,
    groups: QueryGroups,
    monitor: &'a Monitor<'a>,
}

impl<'a> Trial<'a> {
    /// Finds the exact answers to `queries`. Searches run on `index`, which is either the `tuned` index itself or a
    /// stand-in for it that holds the trial graph.
    fn new(
        index: &'a Index,
        tuned: &Index,
        queries: &'a Rows<'a>,
        search: Search<'a>,
        monitor: &'a Monitor<'a>,
    ) -> Result<Self> {
        // The fast layout estimates the distances along all of a vertex's edges at once, so following fewer saves
        // nothing.
        let graph_degree = if tuned.layout() == Layout::Lean { tuned.main_graph().max_degree() } else { 0 };
        let (k, truth) = (search.k().unwrap_or(0), index.truth(queries, search, monitor)?);
        let groups = QueryGroups::new(tuned, queries, &truth)?;
        Ok(Self { index, queries, search, k, graph_degree, truth, groups, monitor })
    }

    /// Returns the cheapest settings that reach `recall`, over all degree limits.
    fn best(&self, recall: f64) -> Result<Tuning> {
        let unlimited = self.cheapest(recall, None, f64::INFINITY)?;
        let mut best = unlimited.ok_or_else(|| out_of_range("no beam reaches that recall"))?;
        for degree in DEGREES.into_iter().filter(|&degree| degree < self.graph_degree) {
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

/// Finds the narrowest beam that reaches `recall`, to within 1/64 of its width, by doubling from `beams.start` and then
/// bisecting. `measure` tries one beam.
///
/// Returns `None` if that beam's `Tuning::cost` would be at least `ceiling`, or if even a beam above `beams.end` falls
/// short. `beams.end` is at least the number of rows, so no wider beam would find more.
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
