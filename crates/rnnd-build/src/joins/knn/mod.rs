//! The join behind [`Builder::knn_graph`](crate::Builder::knn_graph), which finds each row's nearest other rows.
//!
//! It has three methods, and runs an approximate one on all rows only if that reaches the requested recall on a sample.
//! The usual method, in the [`refine`] module, starts from a rough graph and looks among each row's neighbours'
//! neighbours. That needs those to be near the row. Where they are not, as under inner product, the join builds a graph
//! index and searches it for every row. Where that fails too, or there are few rows, or the requested recall is 1, it
//! uses brute force.
//!
//! Costs are in units of the time that brute force takes to compare one pair of rows.

mod refine;
mod search;

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_distance::{Metric, Result};
use rnnd_graph::internal::{CheckedRows, Goal, ListScan};
use rnnd_graph::{Graph, MAX_BEAM, Neighbor, Scope, Scratch, Search};
use rnnd_support::{collect, filled, random, reserve};

use super::exact::BLOCK;
use super::{Job, MeasuredRecall, sample};
use crate::Phase;
use crate::pipeline::{Inputs, Recipe};
use crate::scratch_pool::ScratchPool;

/// Rows in a parallel task.
const TASK: usize = 256;
/// The least that an approximate join costs for each row.
const LEAST_COST: usize = 2000;
/// The cost of following one vertex's edges in [`refine`], which estimates the distances to their targets on quantised
/// rows.
const EXPANSION_COST: usize = 100;
/// The cost of a search of a graph index, for each unit of its beam width.
const BEAM_COST: usize = 256;

/// For each row, its nearest other rows from near to far. See [`Builder::knn_graph`](crate::Builder::knn_graph).
#[derive(Clone, Debug)]
pub struct KnnGraph {
    /// The number of neighbours that each row has.
    width: usize,
    /// The rows' lists back to back, as the parallel tasks made them.
    parts: Vec<Vec<Neighbor>>,
    /// For each row, the index of its part in `parts`, and the number of its list within that part.
    positions: Vec<[u32; 2]>,
    recall: MeasuredRecall,
}

impl KnnGraph {
    /// Returns each row's neighbours from near to far, in order of row. All rows have the same number of neighbours.
    ///
    /// A neighbour's `key` is the one that [`Builder::keys`](crate::Builder::keys) gave its row, or its row number if
    /// no keys were set. Its `graph` is always 0.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[Neighbor]> + Clone {
        let list = |&[part, list]: &[u32; 2]| &self.parts[part as usize][list as usize * self.width..][..self.width];
        self.positions.iter().map(list)
    }

    /// Returns the recall that was measured on a sample: the share of the sampled rows' true neighbours that the graph
    /// has. A neighbour at the same distance as the last true neighbour counts as a true one.
    pub fn measured_recall(&self) -> MeasuredRecall {
        self.recall
    }
}

impl PartialEq for KnnGraph {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

/// Some rows, and their lists of neighbours back to back in the same order.
#[derive(Default)]
struct Lists {
    rows: Vec<u32>,
    neighbors: Vec<Neighbor>,
}

impl Lists {
    /// Adds the list of a `row`: the first `k` of `nearest` other than the row itself. `nearest` has `k + 1` entries,
    /// since it usually includes the row.
    fn push(&mut self, row: u32, k: usize, nearest: impl Iterator<Item = Neighbor>) -> Result<()> {
        reserve(&mut self.rows, 1)?;
        reserve(&mut self.neighbors, k)?;
        self.rows.push(row);
        self.neighbors.extend(nearest.filter(|neighbor| neighbor.row != row).take(k));
        Ok(())
    }
}

/// The inputs of one k-NN join.
#[derive(Clone, Copy)]
struct KnnJob<'a> {
    job: Job<'a>,
    /// The number of neighbours that each row gets, which is less than the number of rows.
    k: usize,
    /// A number for each row, which orders neighbours at equal distances. If it is empty, the row numbers serve.
    keys: &'a [u64],
}

/// A sample of rows, and in `bounds` the distance from each to its k-th true neighbour.
struct Truth {
    rows: Vec<u32>,
    bounds: Vec<f32>,
}

impl Truth {
    /// Lets `find` make the lists of the sampled rows. Returns their recall, or `None` unless it shows that the job's
    /// requested recall is reached.
    fn recall_of(
        &self,
        KnnJob { job, k, .. }: KnnJob<'_>,
        find: impl Fn(&[u32], &mut Lists) -> Result<()> + Sync,
    ) -> Result<Option<MeasuredRecall>> {
        /// Two distances count as equal if they differ by at most this share.
        const TIE: f32 = 1e-6;
        let parts = self.rows.par_chunks(TASK / 8).map(|rows| {
            let mut lists = Lists::default();
            find(rows, &mut lists).map(|()| lists.neighbors)
        });
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let hits = parts.iter().flat_map(|part| part.chunks(k)).zip(&self.bounds).map(|(list, bound)| {
            list.iter().filter(|neighbor| neighbor.distance <= bound + TIE * bound.abs()).count() as f64
        });
        let is_reached = sample::shows_recall(job.recall, hits.clone().map(|hits| (1.0, hits / k as f64)));
        Ok(is_reached.then(|| MeasuredRecall::of(hits.sum(), (self.rows.len() * k) as u64)))
    }
}

/// Finds each row's `k` nearest other rows, with ties in order of `keys`, by the first method that reaches the recall.
pub(crate) fn knn_graph(job: Job<'_>, k: usize, keys: &[u64]) -> Result<KnnGraph> {
    let all = collect(0..job.space.rows.len() as u32)?;
    let (knn, size) = (KnnJob { job, k: k.min(all.len().saturating_sub(1)), keys }, sample::size_for(job.recall));
    if job.recall < 1.0 && size.saturating_add(LEAST_COST + EXPANSION_COST * knn.k) < all.len() {
        let rows = collect(random::sample(job.seed, all.len(), size).map(|row| row as u32))?;
        let bound = |(&row, nearest): (&u32, Vec<Neighbor>)| {
            nearest.iter().filter(|other| other.row != row).nth(knn.k - 1).map_or(f32::INFINITY, |last| last.distance)
        };
        let bounds = collect(rows.iter().zip(job.nearest(&rows, &all, knn.k + 1, keys)?).map(bound))?;
        let truth = Truth { rows, bounds };
        if job.space.metric != Metric::InnerProduct
            && let Some(graph) = refine::knn_graph(knn, &truth)?
        {
            return Ok(graph);
        }
        if let Some(graph) = knn.by_searches(&all, &truth)? {
            return Ok(graph);
        }
    }
    let (scratch_pool, size) = (ScratchPool::<ListScan>::default(), all.len().div_ceil(rayon::current_num_threads()));
    knn.gather(&all, size.clamp(1, BLOCK / 2), MeasuredRecall::EXACT, |rows, lists| {
        scratch_pool.lend(|scan| {
            job.scan(scan, rows, &all, Goal::Nearest(knn.k + 1), keys)?;
            rows.iter().zip(scan.answers()).try_for_each(|(&row, nearest)| lists.push(row, knn.k, nearest))
        })
    })
}

impl KnnJob<'_> {
    /// Makes the whole graph by calling `find` in parallel on chunks of `size` of the `items`, which are row numbers.
    /// Together those calls must add exactly one list for each row, including any equal rows that `items` leaves out.
    fn gather(
        self,
        items: &[u32],
        size: usize,
        recall: MeasuredRecall,
        find: impl Fn(&[u32], &mut Lists) -> Result<()> + Sync,
    ) -> Result<KnnGraph> {
        let (Job { space, monitor, .. }, done) = (self.job, AtomicUsize::new(0));
        monitor.enter(Phase::Join)?;
        let parts = items.par_chunks(size).map(|some| {
            let mut lists = Lists::default();
            reserve(&mut lists.neighbors, some.len().saturating_mul(self.k))?;
            find(some, &mut lists)?;
            monitor.advance(Phase::Join, done.fetch_add(some.len(), Relaxed) as f64 / items.len() as f64);
            monitor.check().map(|()| lists)
        });
        let (parts, mut positions) = (parts.collect::<Result<Vec<_>>>()?, filled(space.rows.len(), [0; 2])?);
        for (part, lists) in (0..).zip(&parts) {
            (0..).zip(&lists.rows).for_each(|(list, &row)| positions[row as usize] = [part, list]);
        }
        Ok(KnnGraph {
            width: self.k,
            parts: collect(parts.into_iter().map(|lists| lists.neighbors))?,
            positions,
            recall,
        })
    }

    /// Builds a graph index, and searches it for `all` rows with about the narrowest beam at which the sample reaches
    /// the recall. Returns `None` if no beam that is cheaper than brute force reaches it.
    fn by_searches(self, all: &[u32], truth: &Truth) -> Result<Option<KnnGraph>> {
        let Self { job: Job { space, seed, monitor, .. }, k, keys } = self;
        let widest = (all.len() / BEAM_COST).min(MAX_BEAM);
        if widest <= k {
            return Ok(None);
        }
        let (recipe, inputs) = (Recipe { seed, ..Recipe::default() }, Inputs { keys, ..Inputs::default() });
        let (graph, scratch_pool) =
            (recipe.build(CheckedRows::of(space)?, space.rows, inputs, monitor)?, ScratchPool::default());
        let search = |rows: &[u32], beam, lists: &mut Lists| {
            scratch_pool.lend(|scratch| self.search(&graph, rows, beam, scratch, lists))
        };
        let try_beam =
            |beam| Ok(truth.recall_of(self, |rows, lists| search(rows, beam, lists))?.map(|recall| (beam, recall)));
        let Some((beam, recall)) = least_passing(k + 1..=widest, try_beam)? else { return Ok(None) };
        self.gather(all, TASK / 4, recall, |rows, lists| search(rows, beam, lists)).map(Some)
    }

    /// Searches the `graph` for each of these `rows`, and adds their neighbours to `lists`.
    fn search(self, graph: &Graph, rows: &[u32], beam: usize, scratch: &mut Scratch, lists: &mut Lists) -> Result<()> {
        let (space, values) = (self.job.space, self.job.space.rows.gather(rows, Default::default())?);
        let mut queries = scratch.start(space.metric, values.view(), &Search::nearest(self.k + 1).beam(beam))?;
        queries.search_rows(graph, space.rows, &Scope::default().keys(self.keys))?;
        rows.iter().zip(queries.found()).try_for_each(|(&row, found)| lists.push(row, self.k, found.neighbors()))?;
        self.job.monitor.check()
    }
}

/// Finds about the least of the `settings` for which `attempt` returns `Some`, and returns that result, or `None` if no
/// attempt succeeds. It doubles the setting until an attempt succeeds, and then bisects until the range in doubt is at
/// most a sixteenth of the setting.
fn least_passing<T>(
    settings: RangeInclusive<usize>,
    attempt: impl Fn(usize) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let (mut low, mut setting, most) = (*settings.start(), *settings.start(), *settings.end());
    let mut best = loop {
        if low > most {
            return Ok(None);
        }
        match attempt(setting)? {
            Some(found) => break found,
            None => (low, setting) = (setting + 1, most.min(2 * setting)),
        }
    };
    while setting - low > setting / 16 {
        let middle = low.midpoint(setting);
        match attempt(middle)? {
            Some(found) => (best, setting) = (found, middle),
            None => low = middle + 1,
        }
    }
    Ok(Some(best))
}
