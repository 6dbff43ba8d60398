//! Answering queries, in row numbers.

mod answer;
mod best;
mod cost;
mod plan;
mod probe;
mod profile;
mod query;
mod request;
mod rerank;
mod routing;
mod selection;
mod walk;

use std::fmt;

use rnnd_distance::internal::{QueryPoint, Space, same_dim};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{ExactFloats, OutOfMemory};

use self::answer::{Workspace, answer};
pub use self::best::{Best, Entry};
use self::plan::Plan;
pub(crate) use self::probe::QueryCoder;
use self::profile::Phase;
pub use self::profile::Profile;
pub(crate) use self::query::Query;
pub use self::request::{Goal, Request, Search, default_beam};
pub use self::routing::CodedPoints;
pub use self::selection::{Fetch, Selection};
use self::walk::Frontier;
pub use self::walk::Visited;
use crate::graph::{Graph, Parts};
use crate::scan::Scan;

/// Scratch that has served a wider beam, or more rows found, than this is freed before it serves an ordinary query.
const HUGE: usize = 1 << 12;

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Neighbor {
    /// Its number, from 0.
    pub row: u32,
    /// Its true distance from the query.
    pub distance: f32,
}

/// The answer to one query. It borrows the [`Scratch`].
#[derive(Clone, Copy, Debug)]
pub struct Found<'a>(&'a Query);

impl<'a> Found<'a> {
    /// From near to far, with ties in order of row.
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'a> {
        self.entries().iter().map(|entry| Neighbor { row: entry.row, distance: entry.distance as f32 })
    }

    /// The distances that the search computed, on codes and in full.
    pub fn distance_evals(&self) -> u64 {
        self.0.distance_evals
    }

    /// Whether its [budget](Search::budget) cut the search short, so that it may have found fewer or worse rows.
    pub fn ran_out(&self) -> bool {
        self.0.ran_out
    }

    #[doc(hidden)]
    pub fn entries(&self) -> &'a [Entry] {
        self.0.result.entries()
    }
}

/// What stays the same while one graph answers a group of queries.
struct Context<'a> {
    space: Space<'a>,
    parts: &'a Parts,
    request: &'a Request,
    selection: &'a Selection<'a>,
    plan: Plan,
}

impl Context<'_> {
    /// Passes on the position of each of `rows`, and its distance from a query's `point`.
    #[inline(always)]
    fn measure(&self, point: &QueryPoint, rows: &[u32], each: impl FnMut(usize, f64)) {
        self.selection.fetch(rows);
        point.measure(self.space, rows, each);
    }

    /// Whether a vertex has a row that may be returned.
    #[inline(always)]
    fn allows(&self, vertex: u32) -> bool {
        self.selection.vertices().is_none_or(|(vertices, _)| vertices.contains(vertex))
            && (self.selection.allow.is_none() || self.first_allowed_row(vertex).is_some())
    }

    #[inline(always)]
    fn first_allowed_row(&self, vertex: u32) -> Option<u32> {
        let first = self.parts.row(vertex, self.space.matrix.len());
        if self.selection.allows(first) {
            return Some(first);
        }
        self.parts.copies(first).skip(1).find(|&row| self.selection.allows(row))
    }

    #[inline(always)]
    fn max_degree(&self) -> usize {
        self.request.max_degree.unwrap_or(usize::MAX)
    }
}

/// A search's working memory. Keep one per thread: it serves any graph, and once it is warm a search allocates
/// nothing. What one huge query made it grow is freed by the next.
#[derive(Default)]
pub struct Scratch {
    queries: Vec<Query>,
    count: usize,
    /// Made for the first walk.
    workspace: Option<Workspace>,
    profile: Profile,
    coder: QueryCoder,
    scan_rows: Vec<u32>,
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

/// Several graphs give one answer: `begin`, `answer` in each, and then read `found`. All under [`ExactFloats`].
#[doc(hidden)]
impl Scratch {
    /// Checks `count` queries, which `fill` writes. `first` is the position of the first, for errors.
    #[inline]
    pub fn begin(
        &mut self,
        space: (Isa, Metric, usize),
        goal: Goal,
        (first, count): (usize, usize),
        fill: impl Fn(usize, &mut [f32]),
    ) -> Result<()> {
        self.shrink();
        self.queries.resize_with(count.max(self.queries.len()), Query::default);
        self.count = count;
        (first..)
            .zip(&mut self.queries[..count])
            .try_for_each(|(at, query)| query.set(space, goal, at, |point| fill(at, point)))
    }

    /// Frees the memory, if a huge query or batch has made it grow.
    #[inline]
    pub fn shrink(&mut self) {
        let has_many = |query: &Query| query.best.capacity().max(query.result.capacity()) > HUGE;
        let was_wide = self.workspace.as_ref().is_some_and(|workspace| workspace.frontier.capacity() > HUGE);
        if was_wide || self.queries[..self.count].iter().any(has_many) {
            *self = Self { profile: self.profile, ..Self::default() };
        }
    }

    /// Adds the rows of one graph to each query's answer. Without `parts` the rows are scanned.
    #[inline]
    pub fn answer(
        &mut self,
        space: Space<'_>,
        parts: Option<&Parts>,
        request: &Request,
        selection: &Selection<'_>,
    ) -> Result<()> {
        for query in &mut self.queries[..self.count] {
            query.restart(request.goal);
            query.point.adapt(space);
        }
        let parts = selection.graph(parts);
        if let Some(parts) = parts {
            let plan = Plan::new(space, parts, request, selection);
            self.walk(&Context { space, parts, request, selection, plan })?;
        }
        let queries = &mut self.queries[..self.count];
        if queries.iter().any(|query| !query.answered) {
            Scan::new(space, parts, selection, request.budget).run(queries, &mut self.coder, &mut self.scan_rows)?;
        }
        Ok(queries.iter_mut().try_for_each(|query| query.result.absorb(&mut query.best))?)
    }

    pub fn found(&self, query: usize) -> Found<'_> {
        Found(&self.queries[query])
    }

    pub fn profile(&mut self) -> &mut Profile {
        &mut self.profile
    }

    /// Answers the queries that are better walked than scanned.
    fn walk(&mut self, context: &Context<'_>) -> Result<(), OutOfMemory> {
        let (Some(effort), queries) = (context.plan.first(), &mut self.queries[..self.count]) else { return Ok(()) };
        let workspace = match &mut self.workspace {
            Some(workspace) => workspace,
            none => none.insert(Workspace { frontier: Frontier::new()?, rerank: Default::default() }),
        };
        self.coder.code(context.space, &context.parts.coding, queries)?;
        self.profile.lap(Phase::Coding);
        let mut queries = queries.iter_mut().filter(|query| !query.is_zero(context.space.metric));
        queries.try_for_each(|query| answer(context, effort, query, workspace, &mut self.profile))
    }
}

impl Graph {
    /// Finds what `search` asks for, on the calling thread. `rows` are those that the graph was built on.
    pub fn search<'s>(
        &self,
        rows: Matrix<'_>,
        query: &[f32],
        search: &Search<'_>,
        scratch: &'s mut Scratch,
    ) -> Result<Found<'s>> {
        same_dim(self.dim(), query.len())?;
        self.answer(rows, (0, 1), |_, point| point.copy_from_slice(query), search, scratch)?;
        Ok(scratch.found(0))
    }

    /// Answers `queries` on the calling thread, and passes on each one's position and answer, in order. Each gets
    /// what it would get alone, only sooner.
    pub fn search_batch(
        &self,
        rows: Matrix<'_>,
        queries: Matrix<'_>,
        search: &Search<'_>,
        scratch: &mut Scratch,
        mut each: impl FnMut(usize, Found<'_>),
    ) -> Result<()> {
        /// Queries in memory at a time.
        const GROUP: usize = 64;
        same_dim(self.dim(), queries.dim())?;
        for first in (0..queries.len()).step_by(GROUP) {
            let count = GROUP.min(queries.len() - first);
            self.answer(rows, (first, count), |at, point| queries.widen(at, point), search, scratch)?;
            (0..count).for_each(|at| each(first + at, scratch.found(at)));
        }
        Ok(())
    }

    #[inline]
    fn answer(
        &self,
        rows: Matrix<'_>,
        group: (usize, usize),
        fill: impl Fn(usize, &mut [f32]),
        search: &Search<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (space, _floats) = (self.checked.space(rows)?, ExactFloats::enter());
        search.request.check()?;
        search.selection.filter.map_or(Ok(()), |filter| filter.check(self))?;
        scratch.begin((space.isa, space.metric, rows.dim()), search.request.goal, group, fill)?;
        scratch.answer(space, Some(&self.parts), &search.request, &search.selection)
    }
}
