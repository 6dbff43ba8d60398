//! A search that reads no rows itself. It pauses whenever it needs some, and the caller fetches them in any way it
//! likes.
//!
//! [`Steps`] is a state machine over the same stages as an ordinary search, and so gives the same answer. First comes a
//! *walk*, a best-first search on distances that are estimated from compressed codes, which needs no rows. A *rerank*
//! then measures the best candidates on their rows, in rounds. If the result is in doubt, another walk or an exact scan
//! follows, and either may need rows too.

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

/// An exact scan asks for this many rows at a time, which typically makes a few megabytes.
const SCANNED_TOGETHER: usize = 4096;

/// A row that a search [in steps](Steps) needs, with what the search knows about its distance so far.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The row's number in its graph, from 0.
    pub row: u32,
    /// The row's distance from the query as estimated from its compressed code, or NaN if there is no estimate.
    pub estimate: f32,
    /// The least that the true distance is likely to be, which is three standard errors under the estimate. It is minus
    /// infinity if there is no estimate.
    pub lower_bound: f32,
    /// The most that the true distance is likely to be, which is three standard errors over the estimate. It is
    /// infinity if there is no estimate.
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
    /// An exact scan, which will next ask for rows from this row number on.
    Scanning(u32),
    Done,
}

/// A search of one graph for one query, which leaves it to the caller to fetch the rows. Use it when rows have to be
/// read asynchronously, as from object storage. [`Queries::begin`] makes it.
///
/// For as long as [`wanted`](Self::wanted) lists any rows, fetch them and pass them to [`measure`](Self::measure). Most
/// queries take at most two such rounds, but an exact scan takes one for every few thousand rows. Then drop the
/// `Steps`, and read the answer from [`Queries::found`]. It is the same answer that [`Queries::search`] gives for rows
/// of the size that `begin` was told. If the `Steps` is dropped while it still wants rows, the query has no answer.
///
/// `Steps` is `Send`, so it can be held across an `await`.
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
    /// Totals over the graphs that the query searched before this one.
    earlier: Searched,
    bytes_per_row: usize,
    /// Identifies the graph and the edges that the search began on (see `Selection::identity`), which every later step
    /// must match.
    identity: Option<(u64, Option<usize>)>,
    /// The choice of how to search this graph and with how much effort, which the first step makes. It stays `None` if
    /// there are no edges to search.
    plan: Option<Plan>,
    stage: Stage,
    wanted: Vec<Candidate>,
}

impl Queries<'_> {
    /// Starts a search of `graph` that reads no rows itself, and takes it as far as the first rows that it needs. When
    /// the returned [`Steps`] has ended, the graph's nearest rows have been merged into the answer.
    ///
    /// `scope` says which rows may be returned. `bytes_per_row` is the size of one stored row, from which the search
    /// estimates whether an exact scan would be cheaper than following edges.
    ///
    /// # Errors
    ///
    /// Fails unless there is exactly one query, and that query is not a [`Cursor`](crate::Cursor)'s. Otherwise it fails
    /// as [`search`](Self::search) does.
    pub fn begin<'a>(&'a mut self, graph: &'a Graph, scope: &Scope<'_>, bytes_per_row: usize) -> Result<Steps<'a>> {
        if self.scratch.count != 1 || self.pages.is_some() {
            return Err(ErrorKind::Mismatch.invalid("a search in steps takes exactly one query, and no cursor's"));
        }
        // A count of zero hides the query from `found`, so that it has no answer until the steps have ended.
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
    /// Returns the rows to fetch next, each once and in ascending order of row number. The slice is empty once the
    /// search has ended.
    pub fn wanted(&self) -> &[Candidate] {
        &self.wanted
    }

    /// Measures `rows`, which must be the [wanted](Self::wanted) rows in the order listed. The search then goes on
    /// until it wants more rows or has ended. `scope` must have the same options as the scope that the search began
    /// with.
    ///
    /// # Errors
    ///
    /// Fails if the number or the dimension of `rows` is wrong. Nothing has changed then, and the call may be repeated.
    ///
    /// Also fails if the search is cancelled, if memory runs out, or if `scope` does not suit the graph or has a filter
    /// that would switch the search to other edges than it began on, as a filter that brings a graph of only its own
    /// rows does. The search has then ended with no answer.
    pub fn measure(&mut self, rows: Matrix<'_>, scope: &Scope<'_>) -> Result<()> {
        same_dim(self.graph.dim(), rows.dim())?;
        if rows.len() != self.wanted.len() {
            let problem = format!("the search wants {} rows, but was given {}", self.wanted.len(), rows.len());
            return Err(ErrorKind::Mismatch.invalid(problem));
        }
        let (graph, numbers) = (self.graph, collect(self.wanted.iter().map(|candidate| candidate.row))?);
        self.wanted.clear();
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

    /// Advances the search until it wants rows or has ended. `fetched` lists the rows that `space` can read, which only
    /// the first step of the loop uses.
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

/// Adds `candidates` to `wanted`, and leaves that list sorted by row and without repeats.
fn list(wanted: &mut Vec<Candidate>, mut candidates: impl Iterator<Item = Candidate>) -> Result<(), OutOfMemory> {
    candidates.try_for_each(|candidate| reserve(wanted, 1).map(|()| wanted.push(candidate)))?;
    wanted.sort_unstable_by_key(|candidate| candidate.row);
    wanted.dedup_by_key(|candidate| candidate.row);
    Ok(())
}

/// Adds the candidates of the `rerank`'s current round to `wanted`, with their estimates in the metric's units. Returns
/// the stage that will measure them.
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

/// A source that stands for all rows of a graph, but can read only those that the caller has just fetched.
struct Fetched<'a> {
    graph: &'a Graph,
    /// The numbers of the fetched rows, in ascending order. `rows` has their values in the same order.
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
        // A row that was not fetched is skipped. The search notices that `lend` was not called for it, and fails.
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
