//! Answering queries.

mod best;
mod lane;
mod options;
mod plan;
mod query;
mod scan;
mod target;

use std::cell::Cell;

use rayon::prelude::*;
use rnnd_distance::Points;
use rnnd_distance::codes::Workspace;

pub(crate) use self::best::Best;
use self::lane::Lane;
pub(crate) use self::options::{Defaults, Goal};
pub use self::options::{IdSet, Search};
use self::plan::Plan;
use self::query::Query;
use self::target::{Aim, Room};
use crate::error::{Lift, reserve};
use crate::table::Table;
use crate::{Answers, Builder, Error, Hit, Index, Metric, Result, Rows};

/// Queries that one thread takes turns among, so that each one's cache misses pass while the others work.
const LANES: usize = 6;
/// Queries in a parallel task.
const GROUP: usize = 64;

/// What a thread keeps between searches, so that it allocates nothing once warm.
#[derive(Default)]
struct Scratch {
    queries: Vec<Query>,
    lanes: [Lane; LANES],
    room: Room,
    coding: Workspace,
    direction: Vec<f32>,
    block: Vec<u32>,
}

impl Scratch {
    /// The scratch is taken out while in use, so a filter may search too, and a panic only loses it.
    fn with<R>(job: impl FnOnce(&mut Self) -> R) -> R {
        thread_local!(static IDLE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) });
        let mut scratch = IDLE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let result = job(&mut scratch);
        let _thread_is_ending = IDLE.try_with(|idle| idle.set(Some(scratch)));
        result
    }

    fn make_room(&mut self, count: usize) {
        self.queries.resize_with(count.max(self.queries.len()), Query::default);
    }

    /// Answers the first `count` queries: by walking if there is an index and a plan to, and otherwise by scanning.
    fn answer(
        &mut self,
        table: &Table,
        walk: Option<(&Index, &Plan)>,
        search: &Search<'_>,
        count: usize,
    ) -> Result<()> {
        if let Some((index, plan)) = walk
            && let Some(beam) = plan.first
        {
            self.code(index, count)?;
            table.isa.vectorize(
                #[inline(always)]
                || self.walk(index, plan, search, beam, count),
            );
        }
        scan::scan(table, search, &mut self.queries[..count], &mut self.block);
        Ok(())
    }

    fn code(&mut self, Index { table, network, .. }: &Index, count: usize) -> Result<()> {
        /// Queries coded together, sharing each read of the projection.
        const BATCH: usize = 8;
        let (isa, quantizer) = (table.isa, &network.vertices.quantizer);
        for queries in self.queries[..count].chunks_mut(BATCH) {
            self.coding.begin(quantizer, queries.len()).lift()?;
            for (at, query) in queries.iter().enumerate() {
                let mut point = &query.point;
                if table.metric == Metric::InnerProduct && query.length > 0.0 {
                    self.direction.clone_from(point);
                    Points::rescale(isa, &mut self.direction, 1.0 / query.length);
                    point = &self.direction;
                }
                self.coding.put(isa, quantizer, at, point).lift()?;
            }
            self.coding.project(isa, quantizer);
            for (at, query) in queries.iter_mut().enumerate() {
                self.coding.probe(isa, quantizer, at, &mut query.probe).lift()?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn walk(&mut self, index: &Index, plan: &Plan, search: &Search<'_>, beam: usize, count: usize) {
        let width = count.min(LANES);
        self.room.alone = count == 1;
        self.room.ahead.clear();
        let (mut running, mut busy, mut next) = ([None; LANES], 0, 0);
        while busy > 0 || next < count {
            for turn in 0..2 * width {
                // Each lane's turn to measure follows the opposite lane's turn to read edges.
                let opposite = turn / 2 + width / 2;
                let lane = if turn % 2 == 1 {
                    turn / 2
                } else if opposite < width {
                    opposite
                } else {
                    opposite - width
                };
                let (lane, running) = (&mut self.lanes[lane], &mut running[lane]);
                if let Some(at) = *running {
                    let aim = &mut Aim { index, query: &mut self.queries[at], room: &mut self.room };
                    if (turn % 2 == 1 || lane.is_expanding()) && !lane.step(plan, search, aim) {
                        (*running, busy) = (None, busy - 1);
                    }
                } else if let Some(query) = self.queries[..count].get_mut(next) {
                    if !query.is_zero(index.table.metric) {
                        lane.start(beam, plan, &mut Aim { index, query, room: &mut self.room });
                        (*running, busy) = (Some(next), busy + 1);
                    }
                    next += 1;
                }
            }
        }
    }
}

fn check(table: &Table, search: &Search<'_>, dim: usize) -> Result<()> {
    let expected = table.matrix.dim();
    if dim == expected { search.check() } else { Err(Error::Dimension { expected, found: dim }) }
}

/// Answers `queries` in parallel.
pub(crate) fn answer_all(
    table: &Table,
    index: Option<&Index>,
    queries: &Rows<'_>,
    search: &Search<'_>,
) -> Result<Answers> {
    check(table, search, queries.dim())?;
    let plan = index.map(|index| Plan::new(index, search));
    let group = GROUP.min(queries.len().div_ceil(rayon::current_num_threads())).max(1);
    let answer_group = |first: usize| {
        Scratch::with(|scratch| {
            let count = group.min(queries.len() - first);
            scratch.make_room(count);
            for (at, query) in (first..).zip(&mut scratch.queries[..count]) {
                query.set(table, search.goal, at, |point| queries.widen(at, point))?;
            }
            scratch.answer(table, index.zip(plan.as_ref()), search, count)?;
            let mut answers = Answers::default();
            scratch.queries[..count]
                .iter_mut()
                .try_for_each(|query| answers.push(query.best.hits(), query.distance_evals))?;
            Ok(answers)
        })
    };
    Answers::join((0..queries.len()).into_par_iter().step_by(group).with_max_len(1).map(answer_group).collect())
}

impl Index {
    /// The `k` rows nearest to `query`, from near to far, with ties in order of id.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits)?;
        Ok(hits)
    }

    /// Replaces the contents of `hits` by what `search` finds. Once a thread is warm, this allocates nothing.
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        hits.clear();
        check(&self.table, search, query.len())?;
        Scratch::with(|scratch| {
            scratch.make_room(1);
            scratch.queries[0].set(&self.table, search.goal, 0, |point| point.copy_from_slice(query))?;
            scratch.answer(&self.table, Some((self, &Plan::new(self, search))), search, 1)?;
            let found = scratch.queries[0].best.hits();
            reserve(hits, found.len())?;
            hits.extend(found);
            Ok(())
        })
    }

    /// Answers many queries in parallel. Each gets the hits that it would get alone, only sooner.
    ///
    /// ```
    /// # use rnnd::{Index, Rows, Search};
    /// let index = Index::builder().build(Rows::new(&[0.0, 10.0, 20.0], 1)?)?;
    /// let answers = index.search_batch(&Rows::new(&[19.0, 1.0], 1)?, &Search::nearest(1))?;
    /// assert!(answers.iter().map(|hits| hits[0].id).eq([2, 0]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        answer_all(&self.table, Some(self), queries, search)
    }
}

impl Builder<'_> {
    /// The true `k` nearest of `rows` to each of `queries`, by brute force and without building an index.
    pub fn exact_neighbors(&self, rows: Rows<'_>, queries: &Rows<'_>, k: usize) -> Result<Answers> {
        let job = |_: &rnnd_build::Monitor<'_>| {
            answer_all(&Table::new(rows, self.metric, 0)?, None, queries, &Search::nearest(k))
        };
        self.run(job).map(|(answers, _)| answers)
    }
}
