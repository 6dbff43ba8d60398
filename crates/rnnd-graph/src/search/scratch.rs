//! A search's reusable memory, and the driver that takes a batch of queries through one graph.
//!
//! The search methods in the `queries` module load the queries into a [`Scratch`], and call `Scratch::answer` once for
//! each graph. Unless an exact scan is cheaper or was asked for, that method first tries a *walk* (a best-first search
//! on estimated distances) or a scan of the nearest *cells* (clusters of vertices), followed by a *rerank* of the
//! candidates on their rows. Queries that remain unanswered go to an exact scan.

use std::fmt;
use std::ops::Range;

use rnnd_codes::Space;
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, reserve};

use super::Context;
use super::answer::answer;
use super::plan::Plan;
use super::query::Query;
use super::request::Request;
use super::rerank::Rerank;
use super::scorers::QueryCoder;
use super::selection::Selection;
use super::walk::Walk;
use crate::parts::Parts;
use crate::scan::Scan;

/// Scratch memory with room for more than this many queries, or candidates or results of one query, is freed before the
/// next search. One huge search therefore does not hold its memory for ever.
const MOST_RETAINED: usize = 1 << 14;

/// The working memory of a search, which also holds the answers.
///
/// Make one for each thread with `Scratch::default()`, and reuse it. It serves any graph, and once it has grown to size
/// a search normally allocates nothing. If one huge search makes it grow unusually large, the next search frees that
/// memory.
#[derive(Default)]
pub struct Scratch {
    /// The first `count` queries are those of the current search. The others are kept for their memory.
    pub(super) queries: Vec<Query>,
    pub(super) count: usize,
    pub(super) walk: Option<Walk>,
    /// There are two, because in a batch one query's rerank waits while the next query is walked.
    pub(super) reranks: [Rerank; 2],
    pub(super) coder: QueryCoder,
    /// Memory for the row numbers that an exact scan works on.
    pub(super) scan_rows: Vec<u32>,
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

impl Scratch {
    /// Checks `queries`, and copies them in as the queries of a new search.
    #[inline]
    pub(super) fn set_queries(
        &mut self,
        isa: Isa,
        metric: Metric,
        queries: Matrix<'_>,
        request: &Request,
    ) -> Result<()> {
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

    /// Frees the memory at once, with any answers that it holds, if a huge query or batch has made it grow, and
    /// otherwise does nothing. Every search starts with this call, so it is only needed if no further search is due
    /// soon.
    #[inline]
    pub fn shrink(&mut self) {
        let has_many = |query: &Query| query.best.capacity().max(query.result.capacity()) > MOST_RETAINED;
        let was_wide = self.reranks.iter().any(|rerank| rerank.shortlist.candidates.capacity() > MOST_RETAINED);
        if was_wide || self.queries.len() > MOST_RETAINED || self.queries[..self.count].iter().any(has_many) {
            *self = Self::default();
        }
    }

    /// Searches one graph, and merges its nearest rows into each query's answer. `parts` holds the graph's edges and
    /// compressed rows. It is `None` for a graph without edges, whose rows are scanned.
    #[inline]
    pub(super) fn answer(
        &mut self,
        space: Space<'_>,
        parts: Option<&Parts>,
        request: &Request,
        selection: &Selection<'_>,
    ) -> Result<()> {
        let Some(meter) = selection.meter.filter(|meter| meter.budget < u64::MAX) else {
            return self.answer_some(0..self.count, space, parts, request, selection);
        };
        // A budget limits each query's distances plus its calls of the caller's row predicate. Under one, queries are
        // answered one at a time. An exact scan of several queries shares its calls of the predicate among them, which
        // would let a query get further on its budget than it does alone.
        (0..self.count).try_for_each(|at| {
            meter.predicate_calls.set(self.queries[at].predicate_calls);
            self.answer_some(at..at + 1, space, parts, request, selection)?;
            self.queries[at].predicate_calls = meter.predicate_calls.get();
            Ok(())
        })
    }

    /// Does the work of [`Self::answer`] for the queries at these `positions`.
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

    /// Tries to answer the queries at these `positions` by a walk or a scan of cells. Queries that are better served by
    /// an exact scan are left unanswered.
    fn walk(&mut self, positions: Range<usize>, context: &Context<'_>) -> Result<(), OutOfMemory> {
        let Some(attempt) = context.plan.first(context.selection) else { return Ok(()) };
        let (walk, queries) = (Walk::get_or_make(&mut self.walk)?, &mut self.queries[positions]);
        let coding = &context.parts.coding;
        self.coder.code(context.space.isa, &coding.codec, Some(&coding.form), queries)?;
        let queries = queries.iter_mut().filter(|query| !query.is_zero(context.space.metric));
        answer(context, attempt, queries, walk, &mut self.reranks)
    }
}
