//! Fits a graph to queries that are distributed differently from its rows, using sample queries from the caller.
//!
//! The true neighbours of such a query need not be near each other, so a graph that links near rows does not lead from
//! one of them to the next. As in RoarGraph (Chen et al., VLDB 2024), rows that *answer* the same sample query, by
//! being among its true neighbours, therefore get edges to each other. A build adds those edges to the finished
//! bottom layer, before it chooses the *landmarks*, which are the vertices of the upper layers.

use rayon::prelude::*;
use rnnd_codes::Space;
use rnnd_distance::internal::same_dim;
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_graph::internal::{CheckedRows, Layer, NONE};
use rnnd_graph::{Graph, Scope, Scratch, Search};
use rnnd_support::{Buffer, ExactFloats, collect, filled, random};

use crate::Monitor;

/// The most sample queries that are kept. Each costs an exact scan of the rows at every build.
const MOST: usize = 8192;
/// A graph uses at most one sample query for this many rows, so that a small one stays cheap to build.
const ROWS_PER_QUERY: usize = 8;
/// How many of a sample query's true neighbours make up its answer, whose rows are linked where their lists have room.
const NEIGHBORS: usize = 24;
/// The vertices that answer the most sample queries become landmarks, up to one vertex in this many.
const ROWS_PER_LANDMARK: usize = 64;

/// A sample of the caller's queries, in random order, so that any prefix is a random sample too. Under cosine and inner
/// product they are scaled to unit length, and zero queries are left out.
#[derive(Debug, Default)]
pub(crate) struct SampleQueries {
    values: Buffer<f32>,
    dim: usize,
}

impl SampleQueries {
    /// Draws up to [`MOST`] of the `queries`. It fails unless they have `dim` values each. It also fails if a drawn
    /// query is invalid for the metric, for example because it holds NaN or infinity.
    pub fn new(isa: Isa, metric: Metric, queries: Matrix<'_>, dim: usize, seed: u64) -> Result<Self> {
        let _floats = ExactFloats::enter();
        same_dim(dim, queries.dim())?;
        let mut picks = collect(random::sample(seed, queries.len(), MOST))?;
        picks.sort_unstable_by_key(|&at| random::mix(seed, at as u64));
        let (mut values, mut query) = (Buffer::default(), vec![0.0; dim]);
        for at in picks {
            queries.widen(at, &mut query);
            let as_metric = if metric.has_scales() { Metric::Cosine } else { metric };
            if as_metric.prepare(isa, &mut query, at)? > 0.0 || !metric.has_scales() {
                values.extend(&query)?;
            }
        }
        Ok(Self { values, dim })
    }

    /// Returns the values of the sample queries that a graph of this many `rows` uses, back to back.
    pub(crate) fn for_rows(&self, rows: usize) -> &[f32] {
        /// A graph of fewer rows uses no sample queries, because a search sees almost all of it anyway.
        const FEWEST_ROWS: usize = 2048;
        &self.values[..self
            .values
            .len()
            .min(if rows < FEWEST_ROWS { 0 } else { rows / ROWS_PER_QUERY }.saturating_mul(self.dim))]
    }
}

/// Adds edges between the vertices of `layer` that answer the same one of the `queries`. `rows` has each vertex's row.
/// The added edges go first in a vertex's list, take up to half of its width, and may push out its last edges.
///
/// Returns the vertices that answer the most queries, the most frequent first, to become landmarks.
pub(crate) fn link(
    space: Space<'_>,
    queries: &[f32],
    rows: &[u32],
    layer: &mut Layer,
    monitor: &Monitor<'_>,
) -> Result<Vec<u32>> {
    if queries.is_empty() {
        return Ok(Vec::new());
    }
    let count = NEIGHBORS;
    let answers = true_neighbors(space, queries, rows, count, monitor)?;
    // Each query votes for the edge from every vertex of its answer to every other. The vote is `1024 / (rank + 4)`,
    // where `rank` is the target's rank in the answer, from 0, so nearer targets count for more. A vertex gets the
    // edges with the highest totals.
    let weight = |rank: usize| 1024 / (rank as u32 + 4);
    let pairs = answers.chunks_exact(count).flat_map(|answer| {
        let ranked = || answer.iter().enumerate().filter(|&(_, &vertex)| vertex != NONE);
        ranked().flat_map(move |(a, &from)| {
            ranked().filter(move |&(b, _)| a != b).map(move |(b, &to)| [from, to, weight(b)])
        })
    });
    let mut pairs = collect(pairs)?;
    pairs.par_sort_unstable();
    let mut popularity = Vec::new();
    let most = layer.width() / 2;
    for pairs in pairs.chunk_by(|a, b| a[0] == b[0]) {
        let total = |same: &[[u32; 3]]| (std::cmp::Reverse(same.iter().map(|pair| pair[2]).sum::<u32>()), same[0][1]);
        let mut partners = collect(pairs.chunk_by(|a, b| a[1] == b[1]).map(total))?;
        partners.sort_unstable();
        let mut targets: Vec<u32> = partners.iter().take(most).map(|partner| partner.1).collect();
        let own: Vec<u32> =
            layer.neighbors(pairs[0][0]).iter().copied().filter(|target| !targets.contains(target)).collect();
        targets.extend(own.into_iter().take(layer.width() - targets.len()));
        layer.set(pairs[0][0], &targets)?;
        rnnd_support::reserve(&mut popularity, 1)?;
        popularity.push((std::cmp::Reverse(pairs.len()), pairs[0][0]));
    }
    popularity.sort_unstable();
    Ok(collect(popularity.into_iter().take(rows.len() / ROWS_PER_LANDMARK).map(|(_, vertex)| vertex))?)
}

/// Returns each query's `count` nearest vertices by an exact scan, back to back and padded with [`NONE`].
fn true_neighbors(
    space: Space<'_>,
    queries: &[f32],
    rows: &[u32],
    count: usize,
    monitor: &Monitor<'_>,
) -> Result<Vec<u32>> {
    /// Queries in a parallel task.
    const TASK: usize = 256;
    let (dim, mut vertex_of) = (space.rows.dim(), filled(space.rows.len(), NONE)?);
    (0..).zip(rows).for_each(|(vertex, &row)| vertex_of[row as usize] = vertex);
    let has_vertex = |row: u32| vertex_of[row as usize] != NONE && monitor.wants_row(row);
    let flat = Graph::from_parts(CheckedRows::of(space)?, None);
    let mut answers = filled(queries.len() / dim * count, NONE)?;
    answers.par_chunks_mut(TASK * count).zip(queries.par_chunks(TASK * dim)).try_for_each(|(answers, queries)| {
        let mut scratch = Scratch::default();
        let mut queries = scratch.start(space.metric, Matrix::new(queries, dim)?, &Search::nearest(count))?;
        queries.search_rows(&flat, space.rows, &Scope::default().filter(&has_vertex).share(1.0))?;
        for (answer, found) in answers.chunks_exact_mut(count).zip(queries.found()) {
            answer.iter_mut().zip(found.neighbors()).for_each(|(slot, found)| *slot = vertex_of[found.row as usize]);
        }
        monitor.check()
    })?;
    Ok(answers)
}
