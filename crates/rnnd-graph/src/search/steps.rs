//! A search that reads no rows. It pauses whenever it needs some, and its host fetches them in any way that it likes.
//!
//! The search takes the same steps as one that reads from a [`RowSource`]: a walk on codes, the rounds of a rerank, and, if the
//! result is in doubt, a walk on rows or an exact scan. So it gives the same answer.

use std::fmt;

use rnnd_codes::{RowAccess, Space};
use rnnd_distance::internal::same_dim;
use rnnd_distance::{Error, ErrorKind, Matrix, Result, Row, RowSource};
use rnnd_support::{ExactFloats, OutOfMemory, collect, reserve};

use super::answer::{Next, measure_round};
use super::plan::Plan;
use super::request::Request;
use super::rerank::Rerank;
use super::scope::{Scope, Searched};
use super::selection::Selection;
use super::walk::Walk;
use super::{Context, Queries, Query, Scratch};
use crate::graph::Graph;
use crate::scan::Scan;

/// An exact scan asks for this many rows at a time, which makes a few megabytes.
const SCANNED_TOGETHER: usize = 4096;

/// A row that a search [in steps](Steps) wants to measure.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The row's number in its graph, from 0.
    pub row: u32,
    /// The row's distance from the query as its code tells it, or NaN if the search has not used its code.
    pub estimate: f32,
    /// The least that the true distance is likely to be: three standard errors under the estimate, or else minus infinity.
    pub lower_bound: f32,
    /// The most that the true distance is likely to be: three standard errors over the estimate, or else infinity.
    pub upper_bound: f32,
}

impl Candidate {
    fn unknown(row: u32) -> Self {
        Self { row, estimate: f32::NAN, lower_bound: f32::NEG_INFINITY, upper_bound: f32::INFINITY }
    }
}

/// What the search will do with the rows that it gets next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Starting,
    Walking,
    Reranking,
    /// An exact scan, which goes on from this row.
    Scanning(u32),
    Done,
}

/// One query's search of one graph, which reads no rows itself. [`Queries::begin`] makes it.
///
/// For as long as the search [wants](Self::wanted) rows, fetch them and hand them to [`measure`](Self::measure). It is `Send`, so
/// it can wait across an `await`. Nearly every query takes at most two such rounds, and gets the answer that
/// [`Queries::search`] would give it. If it is dropped before it has ended, the query has no answer.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, Scope, Scratch, Search};
///
/// let values = [0.0f32, 4.0, 9.0];
/// let (graph, mut scratch) = (Graph::without_edges(&Matrix::new(&values, 1)?, Metric::L2)?, Scratch::default());
/// let mut queries = scratch.start(Metric::L2, Matrix::new(&[8.0f32], 1)?, &Search::nearest(2))?;
/// let mut steps = queries.begin(&graph, &Scope::default(), size_of::<f32>())?;
/// while !steps.wanted().is_empty() {
///     let fetched = Vec::from_iter(steps.wanted().iter().map(|candidate| values[candidate.row as usize]));
///     steps.measure(Matrix::new(&fetched, 1)?, &Scope::default())?;
/// }
/// drop(steps);
/// assert!(queries.found().flat_map(|found| found.neighbors()).map(|neighbor| neighbor.row).eq([2, 1]));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
#[must_use]
pub struct Steps<'a> {
    scratch: &'a mut Scratch,
    graph: &'a Graph,
    request: Request,
    /// The graphs that the query was put to before this one.
    earlier: Searched,
    bytes_per_row: usize,
    /// The identity of the graph and the filter that the search began with, and its plan if they have edges to walk.
    identity: Option<(u64, Option<usize>)>,
    plan: Option<Plan>,
    stage: Stage,
    wanted: Vec<Candidate>,
}

impl Queries<'_> {
    /// Starts to add the nearest rows of `graph` to the answer, without reading any row. See [`Steps`].
    ///
    /// `bytes_per_row` is the size of a stored row, by which the search weighs a scan against a walk.
    ///
    /// # Errors
    ///
    /// It fails as [`search`](Self::search) does, and unless there is exactly one query, which is not a cursor's.
    pub fn begin<'a>(&'a mut self, graph: &'a Graph, scope: &Scope<'_>, bytes_per_row: usize) -> Result<Steps<'a>> {
        if self.scratch.count != 1 || self.pages.is_some() {
            return Err(ErrorKind::Mismatch.invalid("a search in steps takes exactly one query, and no cursor's"));
        }
        // Until the steps have ended, the query has no answer.
        self.scratch.count = 0;
        self.check(graph.metric(), graph.dim())?;
        let (request, earlier, (identity, plan, wanted)) = (self.request, self.searched, Default::default());
        self.searched.add(graph);
        let stage = Stage::Starting;
        let mut steps =
            Steps { scratch: self.scratch, graph, request, earlier, bytes_per_row, identity, plan, stage, wanted };
        steps.measure(Matrix::new(&[0f32; 0], graph.dim())?, scope).map(|()| steps)
    }
}

impl Steps<'_> {
    /// The rows to fetch now, each once and in ascending order. There are none once the search has ended.
    pub fn wanted(&self) -> &[Candidate] {
        &self.wanted
    }

    /// Measures the [wanted](Self::wanted) `rows`, which come in that order, and goes on until the search wants more or has
    /// ended. The `scope` must be like the one that the search began with.
    ///
    /// # Errors
    ///
    /// It fails if the number or the dimension of the rows is wrong, and may then be called again. It also fails if the search is
    /// cancelled, runs out of memory or gets another filter; the search has then ended with no answer.
    pub fn measure(&mut self, rows: Matrix<'_>, scope: &Scope<'_>) -> Result<()> {
        same_dim(self.graph.dim(), rows.dim())?;
        if rows.len() != self.wanted.len() {
            let problem = format!("the search wants {} rows, but was given {}", self.wanted.len(), rows.len());
            return Err(ErrorKind::Mismatch.invalid(problem));
        }
        let (graph, numbers) = (self.graph, collect(self.wanted.drain(..).map(|candidate| candidate.row))?);
        let (_floats, fetched) =
            (ExactFloats::enter(), Fetched { graph, numbers: &numbers, rows, bytes_per_row: self.bytes_per_row });
        let had_ended = self.stage == Stage::Done;
        let outcome = RowAccess::local(&fetched, |rows| {
            scope.with_selection(graph, self.earlier, self.request.budget, |selection| {
                self.advance(graph.checked.space(rows)?, &selection, &numbers)
            })
        });
        if outcome.is_err() {
            self.stage = Stage::Done;
            self.wanted.clear();
        } else if self.stage == Stage::Done && !had_ended {
            self.scratch.count = 1;
        }
        outcome
    }

    /// Takes steps until one wants rows. The first uses the `fetched` ones.
    fn advance(&mut self, space: Space<'_>, selection: &Selection<'_>, mut fetched: &[u32]) -> Result<()> {
        let (identity, request) = (selection.identity(self.graph), self.request);
        if *self.identity.get_or_insert(identity) != identity {
            return Err(ErrorKind::Mismatch.invalid("a search in steps must be given the same filter for every step"));
        }
        let (parts, Self { scratch, plan, stage, wanted, .. }) = (selection.parts(self.graph.parts.as_ref()), self);
        let Scratch { queries, walk, reranks: [rerank, _], coder, scan_rows, .. } = &mut **scratch;
        let (query, walk) = (&mut queries[0], Walk::get_or_make(walk)?);
        selection.meter.iter().for_each(|meter| meter.predicate_calls.set(query.predicate_calls));
        let plan = parts.map(|parts| &*plan.get_or_insert_with(|| Plan::new(space, parts, &request, selection)));
        let context = parts.zip(plan).map(|(parts, plan)| Context { space, parts, request: &request, selection, plan });
        while wanted.is_empty() && *stage != Stage::Done {
            *stage = match (*stage, &context) {
                (Stage::Starting, context) => {
                    query.restart(request.goal);
                    let first = context.as_ref().and_then(|context| Some((context, context.plan.first(selection)?)));
                    match first.filter(|_| !query.is_zero(space.metric)) {
                        Some((context @ Context { parts, .. }, attempt)) => {
                            coder.code(
                                space.isa,
                                &parts.coding.codec,
                                Some(&parts.coding.form),
                                std::slice::from_mut(query),
                            )?;
                            walk.start(context, query, attempt).map(|()| Stage::Walking)?
                        }
                        None => Stage::Scanning(0),
                    }
                }
                (Stage::Walking, Some(context)) if !walk.advance(context, query, rerank)? => {
                    list(wanted, walk.wanted_rows(context).map(Candidate::unknown)).map(|()| Stage::Walking)?
                }
                (Stage::Walking, Some(context)) => {
                    query.distance_evals += walk.frontier.distance_evals;
                    rerank.start(context, query, walk)?;
                    list_round(wanted, query, rerank)?
                }
                (Stage::Reranking, Some(context)) => match measure_round(context, query, rerank)? {
                    Next::Round => list_round(wanted, query, rerank)?,
                    Next::Attempt(harder) => walk.start(context, query, harder).map(|()| Stage::Walking)?,
                    Next::Nothing if query.answered => Stage::Done,
                    Next::Nothing => Stage::Scanning(0),
                },
                (Stage::Scanning(first), _) => {
                    let next = Scan::step(space, selection, query, fetched, first, SCANNED_TOGETHER, scan_rows)?;
                    list(wanted, scan_rows.drain(..).map(Candidate::unknown))?;
                    next.map_or(Stage::Done, Stage::Scanning)
                }
                (Stage::Walking | Stage::Reranking | Stage::Done, _) => Stage::Done,
            };
            fetched = &[];
            if *stage == Stage::Done {
                query.result.absorb(&mut query.best)?;
            }
        }
        selection.meter.iter().for_each(|meter| query.predicate_calls = meter.predicate_calls.get());
        Ok(())
    }
}

/// Makes these `candidates` the `wanted` ones, in order of row and each once.
fn list(wanted: &mut Vec<Candidate>, mut candidates: impl Iterator<Item = Candidate>) -> Result<(), OutOfMemory> {
    candidates.try_for_each(|candidate| reserve(wanted, 1).map(|()| wanted.push(candidate)))?;
    wanted.sort_unstable_by_key(|candidate| candidate.row);
    wanted.dedup_by_key(|candidate| candidate.row);
    Ok(())
}

/// Makes the candidates of the `rerank`'s next round the `wanted` ones.
fn list_round(wanted: &mut Vec<Candidate>, query: &Query, rerank: &Rerank) -> Result<Stage, OutOfMemory> {
    /// The bounds lie this many standard errors from the estimate.
    const ERRORS: f32 = 3.0;
    let units = query.units_in_full(&rerank.attempt).unwrap_or(query.units);
    let candidates = rerank.unmeasured().map(|(row, scored)| {
        let [lower_bound, estimate, upper_bound] =
            [-ERRORS, 0.0, ERRORS].map(|errors| units.to_metric(scored.distance + errors * scored.error) as f32);
        Candidate { row, estimate, lower_bound, upper_bound }
    });
    list(wanted, candidates).map(|()| Stage::Reranking)
}

/// The rows of a graph, of which only those that the host has just fetched can be read.
struct Fetched<'a> {
    graph: &'a Graph,
    /// The numbers of the fetched rows, in ascending order, and their values.
    numbers: &'a [u32],
    rows: Matrix<'a>,
    bytes_per_row: usize,
}

impl RowSource for Fetched<'_> {
    type Error = Error;

    fn len(&self) -> usize {
        self.graph.len()
    }

    fn dim(&self) -> usize {
        self.graph.dim()
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<()> {
        // A row that was not fetched is not lent, which fails the search.
        let positions =
            rows.iter().enumerate().filter_map(|(at, row)| Some((at, self.numbers.binary_search(row).ok()?)));
        positions
            .into_iter()
            .try_for_each(|(at, position)| self.rows.read(&[position as u32], &mut |_, row| lend(at, row)))
    }

    fn bytes_per_row(&self) -> usize {
        self.bytes_per_row
    }
}

impl fmt::Debug for Steps<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Steps").field("stage", &self.stage).field("wanted", &self.wanted.len()).finish_non_exhaustive()
    }
}
