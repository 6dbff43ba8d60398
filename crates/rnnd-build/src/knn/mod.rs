//! Each row's nearest other rows.

mod joins;

use rayon::prelude::*;
use rnnd_codes::{RowAccess, Space};
use rnnd_distance::{Metric, Result};
use rnnd_graph::internal::{Best, CheckedRows, Goal, NONE, chain};
use rnnd_graph::{Graph, Neighbor, Scope, Scratch, Search};
use rnnd_support::{ExactFloats, collect, filled, random, reserve};

use crate::copies::{Copies, Subset};
use crate::pipeline::{Inputs, Recipe};
use crate::{Monitor, key_of};

/// Joins look two steps along short lists, which is too little for more neighbours than this.
const MOST_BY_JOINS: usize = 40;
/// Rows on which the joins' result is checked against brute force, and the recall that it must show.
const CHECKED: usize = 32;
const LEAST_RECALL: f64 = 0.95;
/// Rows in a parallel task.
const TASK: usize = 512;

/// For each row, its nearest other rows from near to far. See [`Builder::knn_graph`](crate::Builder::knn_graph).
#[derive(Clone, Debug, PartialEq)]
pub struct KnnGraph {
    rows: usize,
    /// Neighbours of each.
    width: usize,
    neighbors: Vec<Neighbor>,
}

impl KnnGraph {
    /// Each row's neighbours, in order of row. All have as many.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[Neighbor]> + Clone {
        (0..self.rows).map(|row| self.of(row))
    }

    fn of(&self, row: usize) -> &[Neighbor] {
        &self.neighbors[row * self.width..][..self.width]
    }

    /// From each of `rows`' `lists` of at least `width + 1`, the first `width` other than itself.
    fn without_selves<'a>(
        width: usize,
        rows: impl ExactSizeIterator<Item = u32>,
        lists: impl Iterator<Item = &'a [Neighbor]>,
    ) -> Result<Self> {
        let mut graph = Self { rows: rows.len(), width, neighbors: Vec::new() };
        reserve(&mut graph.neighbors, graph.rows.saturating_mul(width))?;
        for (row, list) in rows.zip(lists) {
            graph.neighbors.extend(list.iter().filter(|neighbor| neighbor.row != row).take(width));
        }
        Ok(graph)
    }
}

/// `flat` is the graph of the `rows` without edges.
pub(crate) fn knn_graph(
    flat: &Graph,
    rows: RowAccess<'_>,
    k: usize,
    keys: &[u64],
    seed: u64,
    monitor: &Monitor<'_>,
) -> Result<KnnGraph> {
    let (space, width) = (flat.checked().space(rows)?, k.min(rows.len().saturating_sub(1)));
    // Joins assume that a neighbour's neighbour is near, which is false of inner product and of zero rows.
    if space.metric != Metric::InnerProduct
        && k <= MOST_BY_JOINS
        && !space.scales.contains(&0.0)
        && let Some(joined) = by_joins(space, width, keys, seed, monitor)?
    {
        let sample = collect(random::sample(seed, rows.len(), CHECKED).map(|row| row as u32))?;
        let truth = by_searches(flat, rows, &sample, width, keys, monitor)?;
        let hits = sample.iter().zip(truth.iter()).map(|(&row, truth)| {
            // Distances this close, relatively, are a tie.
            let bound = truth.last().map_or(0.0, |last| last.distance * (1.0 + 1e-6));
            joined.of(row as usize).iter().filter(|neighbor| neighbor.distance <= bound).count()
        });
        if hits.sum::<usize>() as f64 >= LEAST_RECALL * truth.neighbors.len() as f64 {
            return Ok(joined);
        }
    }
    let (recipe, inputs) = (Recipe { seed, ..Recipe::default() }, Inputs { keys, ..Inputs::default() });
    let graph = recipe.build(CheckedRows::of(space)?, space.rows, inputs, monitor)?;
    by_searches(&graph, rows, &collect(0..rows.len() as u32)?, width, keys, monitor)
}

/// `None` if the joins leave some row short of neighbours.
fn by_joins(space: Space<'_>, k: usize, keys: &[u64], seed: u64, monitor: &Monitor<'_>) -> Result<Option<KnnGraph>> {
    let (points, key) = (space.points(), key_of(keys));
    let copies = Copies::find(points, Subset::All(points.rows.len()), |_| true, key, monitor)?;
    // Codes blur the order a little, so some spares are reranked too.
    let width = k + k / 2 + 4;
    let (vertices, nearest) = joins::nearest_neighbors(points, &copies.firsts, k, width, seed, monitor)?;
    // Reranked in the vertices' order, near rows find each other in cache.
    let lists = vertices.par_chunks(TASK).zip(nearest.par_chunks(TASK * width)).map(|(firsts, lists)| {
        let (mut found, mut best, mut rows, mut scratch) = (Vec::new(), Best::default(), Vec::new(), Vec::new());
        let _floats = ExactFloats::enter();
        reserve(&mut found, firsts.len() * (k + 1))?;
        for (&first, list) in firsts.iter().zip(lists.chunks_exact(width)) {
            rows.clear();
            rows.extend(list.iter().filter(|&&vertex| vertex != NONE).map(|&vertex| vertices[vertex as usize]));
            rows.iter().chain([&first]).for_each(|&row| points.prefetch(row));
            best.reset(Goal::Nearest(k + 1), f64::INFINITY);
            let keyed = |row| chain(&copies.next, row).map(|row| (row, key(row)));
            best.offer(0.0, keyed(first));
            space.measure(points.get(first, &mut scratch), &rows, |at, distance| best.offer(distance, keyed(rows[at])));
            best.finish()?;
            found.extend(best.neighbors());
        }
        monitor.check().map(|()| found)
    });
    let lists = lists.collect::<Result<Vec<_>>>()?;
    if lists.iter().map(Vec::len).sum::<usize>() < vertices.len() * (k + 1) {
        return Ok(None);
    }
    let mut vertex_of = filled(space.rows.len(), 0)?;
    for (vertex, &first) in vertices.iter().enumerate() {
        chain(&copies.next, first).for_each(|row| vertex_of[row as usize] = vertex);
    }
    let list = |&vertex: &usize| &lists[vertex / TASK][vertex % TASK * (k + 1)..][..k + 1];
    KnnGraph::without_selves(k, 0..space.rows.len() as u32, vertex_of.iter().map(list)).map(Some)
}

/// The `k` nearest others of each of the `listed` rows.
fn by_searches(
    graph: &Graph,
    rows: RowAccess<'_>,
    listed: &[u32],
    k: usize,
    keys: &[u64],
    monitor: &Monitor<'_>,
) -> Result<KnnGraph> {
    const GROUP: usize = 64;
    let groups = listed.par_chunks(GROUP).map_init(Scratch::default, |scratch, listed| {
        monitor.check()?;
        let (values, mut found) = (rows.gather(listed, Default::default())?, Vec::new());
        let mut queries = scratch.start(graph.metric(), values.view(), &Search::nearest(k + 1))?;
        queries.search_rows(graph, rows, &Scope::default().keys(keys))?;
        reserve(&mut found, listed.len() * (k + 1))?;
        found.extend(queries.found().flat_map(|found| found.neighbors()));
        monitor.check().map(|()| found)
    });
    let groups = groups.collect::<Result<Vec<_>>>()?;
    KnnGraph::without_selves(k, listed.iter().copied(), groups.iter().flat_map(|found| found.chunks(k + 1)))
}
