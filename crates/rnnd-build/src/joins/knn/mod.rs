//! Each row's nearest other rows.
//!
//! The usual way is to [refine](refine) the neighbours that the leaves give. That needs a neighbour's neighbours to be near.
//! Where they are not, as under inner product, the join builds a graph index and searches it for every row, and where that
//! fails too it uses brute force. Each way searches for the sample before it searches for all rows.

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
/// What an approximate join costs at least for each row, in pairs that brute force compares in the same time.
const LEAST_COST: usize = 2000;
/// What it costs, in the same units, to expand a vertex on codes, and for each place in the beam of a search of an index.
const EXPANSION_COST: usize = 100;
const BEAM_COST: usize = 256;

/// For each row, its nearest other rows from near to far. See [`Builder::knn_graph`](crate::Builder::knn_graph).
#[derive(Clone, Debug)]
pub struct KnnGraph {
    /// The number of neighbours that each row has.
    width: usize,
    /// The rows' lists back to back, as the parallel tasks made them.
    parts: Vec<Vec<Neighbor>>,
    /// For each row, its part and the number of its list in that part.
    positions: Vec<[u32; 2]>,
    recall: MeasuredRecall,
}

impl KnnGraph {
    /// Each row's neighbours, in order of row. All have as many.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[Neighbor]> + Clone {
        let list = |&[part, list]: &[u32; 2]| &self.parts[part as usize][list as usize * self.width..][..self.width];
        self.positions.iter().map(list)
    }

    /// The share of the sampled rows' true neighbours that the graph has. A row that ties with the last of them counts.
    pub fn measured_recall(&self) -> MeasuredRecall {
        self.recall
    }
}

impl PartialEq for KnnGraph {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

/// Some rows' lists of neighbours, back to back.
#[derive(Default)]
struct Lists {
    rows: Vec<u32>,
    neighbors: Vec<Neighbor>,
}

impl Lists {
    /// Adds the list of a `row`: the first `k` of the `nearest`, of which there are `k + 1`, that are not the row itself.
    fn push(&mut self, row: u32, k: usize, nearest: impl Iterator<Item = Neighbor>) -> Result<()> {
        reserve(&mut self.rows, 1)?;
        reserve(&mut self.neighbors, k)?;
        self.rows.push(row);
        self.neighbors.extend(nearest.filter(|neighbor| neighbor.row != row).take(k));
        Ok(())
    }
}

/// One k-NN graph in the making.
#[derive(Clone, Copy)]
struct KnnJob<'a> {
    job: Job<'a>,
    /// The number of neighbours that each row gets, which is less than the number of rows.
    k: usize,
    keys: &'a [u64],
}

/// A sample of rows, with the distance of each one's k-th true neighbour.
struct Truth {
    rows: Vec<u32>,
    bounds: Vec<f32>,
}

impl Truth {
    /// The recall of the lists that `find` makes for the sampled rows, if it shows that the job's recall is reached.
    fn recall_of(
        &self,
        KnnJob { job, k, .. }: KnnJob<'_>,
        find: impl Fn(&[u32], &mut Lists) -> Result<()> + Sync,
    ) -> Result<Option<MeasuredRecall>> {
        /// Distances this close, relatively, are a tie.
        const TIE: f32 = 1e-6;
        let parts = self.rows.par_chunks(TASK / 8).map(|rows| {
            let mut lists = Lists::default();
            find(rows, &mut lists).map(|()| lists.neighbors)
        });
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let hits = parts.iter().flat_map(|part| part.chunks(k)).zip(&self.bounds).map(|(list, bound)| {
            list.iter().filter(|neighbor| neighbor.distance <= bound + TIE * bound.abs()).count() as f64
        });
        let is_reached = sample::shows(job.recall, hits.clone().map(|hits| (1.0, hits / k as f64)));
        Ok(is_reached.then(|| MeasuredRecall::of(hits.sum(), (self.rows.len() * k) as u64)))
    }
}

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
    /// Lets `find` make lists for `size` of the `items` at a time in parallel. Together they must give each row one list.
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

    /// Builds a graph index, and searches it for `all` rows with the narrowest beam that gives the sample its recall. Returns
    /// `None` if brute force is cheaper than that beam.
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

    /// Adds the lists that a search of the `graph` finds for these `rows`.
    fn search(self, graph: &Graph, rows: &[u32], beam: usize, scratch: &mut Scratch, lists: &mut Lists) -> Result<()> {
        let (space, values) = (self.job.space, self.job.space.rows.gather(rows, Default::default())?);
        let mut queries = scratch.start(space.metric, values.view(), &Search::nearest(self.k + 1).beam(beam))?;
        queries.search_rows(graph, space.rows, &Scope::default().keys(self.keys))?;
        rows.iter().zip(queries.found()).try_for_each(|(&row, found)| lists.push(row, self.k, found.neighbors()))?;
        self.job.monitor.check()
    }
}

/// What `attempt` gives for about the least of the `settings` at which it gives anything. It doubles the setting until an
/// attempt succeeds, and then bisects to within a sixteenth.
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
