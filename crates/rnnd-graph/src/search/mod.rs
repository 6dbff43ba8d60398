//! Answering queries, in row numbers.
//!
//! `plan` chooses a route, and `answer` takes each query along it: a `walk` over one of the `scorers` and one of the
//! `collectors`, and then a `rerank` of its candidates on their rows. Queries that are left over go to an exact scan.
//! `steps` takes one query the same way, but pauses whenever it needs rows, for a host that fetches them itself.

mod answer;
mod best;
mod collectors;
mod cost;
mod cursor;
mod groups;
mod meter;
mod plan;
mod queries;
mod query;
mod request;
mod rerank;
mod routing;
mod scope;
mod scorers;
mod selection;
mod steps;
mod walk;

use std::fmt;
use std::ops::Range;

use rnnd_codes::Space;
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use self::answer::answer;
pub use self::best::Best;
pub use self::cursor::Cursor;
pub use self::groups::NO_GROUP;
use self::plan::Plan;
pub use self::queries::Queries;
pub(crate) use self::query::Query;
use self::request::Request;
pub use self::request::{Goal, Search, default_beam};
use self::rerank::Rerank;
pub use self::routing::CodedPoints;
pub use self::scope::Scope;
pub(crate) use self::scorers::QueryCoder;
pub(crate) use self::selection::Selection;
pub use self::steps::{Candidate, Steps};
pub use self::walk::Visited;
use self::walk::Walk;
use crate::parts::Parts;
use crate::scan::Scan;

/// Scratch that has held more candidates, or more rows found, than this is freed before it serves an ordinary query.
const HUGE: usize = 1 << 14;

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Neighbor {
    /// Its number in its graph, from 0.
    pub row: u32,
    /// Which graph it is in. Graphs count from 0, in the order that they were given to [`Queries::search`].
    pub graph: usize,
    /// The row's number, counted on from the rows of the earlier graphs, unless its graph's [`Scope`] gives keys.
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
    plan: &'a Plan,
}

impl Context<'_> {
    /// The first of the equal rows that a vertex of the bottom layer stands for.
    #[inline(always)]
    fn first_row(&self, vertex: u32) -> u32 {
        self.parts.row(vertex, self.space.rows.len())
    }

    /// Whether a vertex has a row that may be returned.
    #[inline(always)]
    fn allows(&self, vertex: u32) -> bool {
        let has_allowed_row = || self.parts.copies(self.first_row(vertex)).any(|row| self.selection.allows(row));
        self.selection.vertices().is_none_or(|vertices| vertices.set.contains(vertex))
            && (self.selection.allow.is_none() || has_allowed_row())
    }

    /// The group of a vertex's first allowed row, and whether the vertex has other rows, whose groups may differ.
    fn group_of(&self, vertex: u32) -> (u64, bool) {
        let first = self.first_row(vertex);
        if self.parts.copies(first).nth(1).is_none() {
            return (self.selection.group(first), false);
        }
        let allowed = self.parts.copies(first).find(|&row| self.selection.allows(row));
        (self.selection.group(allowed.unwrap_or(first)), true)
    }

    /// The work that `query` may still do, once it has computed this many `more` distances than it has counted.
    #[inline(always)]
    fn work_left(&self, query: &Query, more: u64) -> u64 {
        self.selection.work_left(query.distance_evals + more)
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
    walk: Option<Walk>,
    reranks: [Rerank; 2],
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
    fn set_queries(&mut self, isa: Isa, metric: Metric, queries: Matrix<'_>, request: &Request) -> Result<()> {
        self.shrink();
        self.count = 0;
        if let Some(more @ 1..) = queries.len().checked_sub(self.queries.len()) {
            reserve(&mut self.queries, more)?;
            self.queries.resize_with(queries.len(), Query::default);
        }
        for (at, query) in self.queries.iter_mut().enumerate().take(queries.len()) {
            query.set(isa, metric, queries, at, request.goal)?;
            query.limit_groups(request.per_group);
        }
        self.count = queries.len();
        Ok(())
    }

    /// Frees the memory now, if a huge query or batch has made it grow.
    #[inline]
    pub fn shrink(&mut self) {
        let has_many = |query: &Query| query.best.capacity().max(query.result.capacity()) > HUGE;
        let was_wide = self.reranks.iter().any(|rerank| rerank.shortlist.candidates.capacity() > HUGE);
        if was_wide || self.queries.len() > HUGE || self.queries[..self.count].iter().any(has_many) {
            *self = Self::default();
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
        let Some(meter) = selection.meter.filter(|meter| meter.budget < u64::MAX) else {
            return self.answer_some(0..self.count, space, parts, request, selection);
        };
        // Queries that went together would share their calls of the predicate, and each must get what it would get alone.
        (0..self.count).try_for_each(|at| {
            meter.predicate_calls.set(self.queries[at].predicate_calls);
            self.answer_some(at..at + 1, space, parts, request, selection)?;
            self.queries[at].predicate_calls = meter.predicate_calls.get();
            Ok(())
        })
    }

    /// [`Self::answer`] for the queries at these `positions`.
    #[inline]
    fn answer_some(
        &mut self,
        positions: Range<usize>,
        space: Space<'_>,
        parts: Option<&Parts>,
        request: &Request,
        selection: &Selection<'_>,
    ) -> Result<()> {
        for query in &mut self.queries[positions.clone()] {
            query.restart(request.goal);
            query.point.adapt(space);
        }
        let parts = selection.parts(parts);
        if let Some(parts) = parts {
            let plan = &Plan::new(space, parts, request, selection);
            self.walk(positions.clone(), &Context { space, parts, request, selection, plan })?;
        }
        let queries = &mut self.queries[positions];
        if queries.iter().any(|query| !query.answered) {
            Scan::new(space, parts, selection).run(queries, &mut self.coder, &mut self.scan_rows)?;
        }
        Ok(queries.iter_mut().try_for_each(|query| query.result.absorb(&mut query.best))?)
    }

    /// Answers those of the queries at these `positions` that are better walked than scanned.
    fn walk(&mut self, positions: Range<usize>, context: &Context<'_>) -> Result<(), OutOfMemory> {
        let Some(attempt) = context.plan.first(context.selection) else { return Ok(()) };
        let (walk, queries) = (Walk::get_or_make(&mut self.walk)?, &mut self.queries[positions]);
        let coding = &context.parts.coding;
        self.coder.code(context.space.isa, &coding.codec, Some(&coding.form), queries)?;
        let queries = queries.iter_mut().filter(|query| !query.is_zero(context.space.metric));
        answer(context, attempt, queries, walk, &mut self.reranks)
    }
}
