//! Answering queries, in row numbers.

mod answer;
mod best;
mod cost;
mod plan;
mod probe;
mod profile;
mod queries;
mod query;
mod request;
mod rerank;
mod routing;
mod scope;
mod selection;
mod walk;

use std::fmt;

use rnnd_codes::{QueryPoint, Space};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use self::answer::{Workspace, answer};
pub use self::best::Best;
use self::plan::Plan;
pub(crate) use self::probe::QueryCoder;
use self::profile::Phase;
pub use self::profile::Profile;
pub use self::queries::Queries;
pub(crate) use self::query::Query;
use self::request::Request;
pub use self::request::{Goal, Search, default_beam};
pub use self::routing::CodedPoints;
pub use self::scope::Scope;
pub(crate) use self::selection::Selection;
use self::walk::Frontier;
pub use self::walk::Visited;
use crate::parts::Parts;
use crate::scan::Scan;

/// Scratch that has served a wider beam, or more rows found, than this is freed before it serves an ordinary query.
const HUGE: usize = 1 << 12;

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Neighbor {
    /// Its number in its graph, from 0.
    pub row: u32,
    /// That number, unless its graph's [`Scope`] says otherwise.
    pub key: u64,
    /// Its true distance from the query.
    pub distance: f32,
}

/// The answer to one query. It borrows the [`Scratch`].
#[derive(Clone, Copy, Debug)]
pub struct Found<'a>(&'a Query);

impl<'a> Found<'a> {
    /// From near to far, with ties in order of key.
    #[inline]
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'a> {
        self.0.result.neighbors()
    }

    /// The distances that the search computed, on codes and in full.
    pub fn distance_evals(&self) -> u64 {
        self.0.distance_evals
    }

    /// Whether its [budget](Search::budget) cut the search short, so that it may have found fewer or worse rows.
    pub fn ran_out(&self) -> bool {
        self.0.ran_out
    }
}

/// What stays the same while one graph answers a group of queries.
struct Context<'a> {
    space: Space<'a>,
    parts: &'a Parts,
    request: &'a Request,
    selection: &'a Selection<'a>,
    plan: Plan<'a>,
}

impl Context<'_> {
    /// Passes on the position of each of `rows`, and its distance from a query's `point`.
    #[inline(always)]
    fn measure(&self, point: &QueryPoint, rows: &[u32], each: impl FnMut(usize, f64)) {
        point.measure(self.space, rows, each);
    }

    /// Whether a vertex has a row that may be returned.
    #[inline(always)]
    fn allows(&self, vertex: u32) -> bool {
        self.selection.vertices().is_none_or(|vertices| vertices.set.contains(vertex))
            && (self.selection.allow.is_none() || self.first_allowed_row(vertex).is_some())
    }

    #[inline(always)]
    fn first_allowed_row(&self, vertex: u32) -> Option<u32> {
        let first = self.parts.row(vertex, self.space.rows.len());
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

impl Scratch {
    #[inline]
    fn set_queries(&mut self, isa: Isa, metric: Metric, queries: Matrix<'_>, goal: Goal) -> Result<()> {
        self.shrink();
        self.count = 0;
        if let Some(more @ 1..) = queries.len().checked_sub(self.queries.len()) {
            reserve(&mut self.queries, more)?;
            self.queries.resize_with(queries.len(), Query::default);
        }
        (0..queries.len()).try_for_each(|at| self.queries[at].set(isa, metric, queries, at, goal))?;
        self.count = queries.len();
        Ok(())
    }

    /// Frees the memory now, if a huge query or batch has made it grow.
    #[inline]
    pub fn shrink(&mut self) {
        let has_many = |query: &Query| query.best.capacity().max(query.result.capacity()) > HUGE;
        let was_wide = self.workspace.as_ref().is_some_and(|workspace| workspace.frontier.capacity() > HUGE);
        if was_wide || self.queries.len() > HUGE || self.queries[..self.count].iter().any(has_many) {
            *self = Self { profile: self.profile, ..Self::default() };
        }
    }

    /// Adds the rows of one graph to each query's answer. Without `parts` the rows are scanned.
    #[inline]
    fn answer(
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

    #[doc(hidden)]
    pub fn profile(&mut self) -> &mut Profile {
        &mut self.profile
    }

    /// Answers the queries that are better walked than scanned.
    fn walk(&mut self, context: &Context<'_>) -> Result<(), OutOfMemory> {
        let (Some(attempt), queries) = (context.plan.first(), &mut self.queries[..self.count]) else { return Ok(()) };
        let workspace = match &mut self.workspace {
            Some(workspace) => workspace,
            none => none.insert(Workspace { frontier: Frontier::new()?, rerank: Default::default() }),
        };
        let coding = &context.parts.coding;
        self.coder.code(context.space.isa, &coding.codec, Some(&coding.form), queries)?;
        self.profile.lap(Phase::Coding);
        let mut queries = queries.iter_mut().filter(|query| !query.is_zero(context.space.metric));
        queries.try_for_each(|query| answer(context, attempt, query, workspace, &mut self.profile))
    }
}
