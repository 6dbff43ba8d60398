//! Answering queries, in row numbers.

mod best;
mod block_walk;
mod estimator;
mod lean_walk;
mod open_list;
mod plan;
mod pool;
mod query;
mod request;
mod rerank;
mod run;
mod stopping;
mod visited;

use std::fmt;

use rnnd_distance::internal::{Space, same_dim};
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{ExactFloats, OutOfMemory};

pub use self::best::{Best, Entry};
use self::plan::Plan;
pub(crate) use self::query::{Query, QueryCoder};
pub use self::request::{Fetch, Goal, Request, Search, Selection, default_beam};
use self::run::{Run, Shared};
pub use self::visited::Visited;
use crate::coding::Form;
use crate::graph::{Graph, Parts};
use crate::scan::Scan;

/// Lean walks that one thread takes turns among, so that each one's cache misses pass while the others work.
const INTERLEAVED: usize = 6;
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
    /// Passes on the position of each of `vertices`, and its true distance in the walk's units. They are
    /// replaced by their rows.
    #[inline(always)]
    fn measure_in_full(&self, query: &mut Query, vertices: &mut [u32], mut each: impl FnMut(usize, f32)) {
        vertices.iter_mut().for_each(|vertex| *vertex = self.parts.row(*vertex, self.space.matrix.len()));
        let rows = &*vertices;
        self.selection.fetch(rows);
        rows.iter().for_each(|&row| self.space.points().prefetch(row));
        self.space.measure(&query.point, rows, |at, distance| each(at, query.in_walk_units(distance)));
        query.distance_evals += rows.len() as u64;
        query.has_mixed_clipped = query.probe.is_clipped;
    }
}

/// A search's working memory. Keep one per thread: it serves any graph, and once it is warm a search allocates
/// nothing. What one huge query made it grow is freed by the next.
#[derive(Default)]
pub struct Scratch {
    queries: Vec<Query>,
    count: usize,
    runs: [Run; INTERLEAVED],
    shared: Shared,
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
        if self.runs.iter().any(|run| run.spent > HUGE) || self.queries[..self.count].iter().any(has_many) {
            *self = Self::default();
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
        self.queries[..self.count].iter_mut().for_each(|query| query.restart(request.goal));
        if let Some(parts) = parts {
            let context =
                Context { space, parts, request, selection, plan: Plan::new(space, parts, request, selection) };
            if let Some(beam) = context.plan.first {
                self.walk(&context, beam)?;
            }
        }
        let queries = &mut self.queries[..self.count];
        if queries.iter().any(|query| !query.answered) {
            Scan { space, parts, selection, budget: request.budget }.run(
                queries,
                &mut self.coder,
                &mut self.scan_rows,
            )?;
        }
        Ok(queries.iter_mut().try_for_each(|query| query.result.absorb(&mut query.best))?)
    }

    pub fn found(&self, query: usize) -> Found<'_> {
        Found(&self.queries[query])
    }

    fn walk(&mut self, context: &Context<'_>, beam: usize) -> Result<(), OutOfMemory> {
        let (Context { space, parts, .. }, queries) = (context, &mut self.queries[..self.count]);
        self.coder.code(space.isa, space.metric, &parts.coding, queries)?;
        let width = if matches!(parts.coding.form, Form::Fast { .. }) { 2 } else { INTERLEAVED }.min(queries.len());
        self.shared.lean.alone = queries.len() == 1;
        self.shared.lean.ahead.clear();
        space.isa.vectorize(
            #[inline(always)]
            || {
                let (mut running, mut busy, mut next) = ([None; INTERLEAVED], 0, 0);
                while busy > 0 || next < queries.len() {
                    for turn in 0..2 * width {
                        // Each run's turn to measure follows the opposite run's turn to read edges.
                        let opposite = turn / 2 + width / 2;
                        let at =
                            if turn % 2 == 1 { turn / 2 } else { opposite - if opposite < width { 0 } else { width } };
                        let (run, running) = (&mut self.runs[at], &mut running[at]);
                        if let Some(at) = *running {
                            if (turn % 2 == 1 || run.is_expanding())
                                && !run.step(context, &mut queries[at], &mut self.shared)?
                            {
                                (*running, busy) = (None, busy - 1);
                            }
                        } else if let Some(query) = queries.get_mut(next) {
                            if !query.is_zero(space.metric) {
                                run.start(beam, context, query, &mut self.shared)?;
                                (*running, busy) = (Some(next), busy + 1);
                            }
                            next += 1;
                        }
                    }
                }
                Ok(())
            },
        )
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
        scratch.begin((space.isa, space.metric, rows.dim()), search.request.goal, group, fill)?;
        scratch.answer(space, Some(&self.parts), &search.request, &search.selection(rows.len()))
    }
}
