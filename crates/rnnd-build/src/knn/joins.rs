//! The k-nearest-neighbour graph, by NN-Descent's joins from the fast build's start.

use rayon::prelude::*;
use rnnd_codes::Points;
use rnnd_codes::codes::Sample;
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_graph::internal::Visited;
use rnnd_graph::internal::{Edge, EdgeLists, Layer, NONE};
use rnnd_support::Buffer;

use crate::descent::Descent;
use crate::distances::{Distances, Precision};
use crate::seeding::Picks;
use crate::vertices::Vertices;
use crate::{Monitor, Phase};

/// Vertices in a parallel task.
const TASK: usize = 256;
/// A join looks at this many of a vertex's neighbours, whatever k is; its cost is their square.
const JOINED: usize = 20;
const MOST_ROUNDS: usize = 8;
/// Each round finds a fraction of what the last did, so one that finds under this share of the neighbours is the last.
const SETTLED: f64 = 0.15;

/// Finds about `width` near neighbours for each of `rows`. Returns each vertex's row, and for each `width`
/// vertices from near to far by their codes, padded with [`NONE`].
pub(super) fn nearest_neighbors(
    points: Points<'_>,
    rows: &[u32],
    k: usize,
    width: usize,
    seed: u64,
    monitor: &Monitor<'_>,
) -> Result<(Buffer<u32>, Buffer<u32>)> {
    monitor.enter(Phase::Codes)?;
    let quantizer = Sample::new(points, rows, &[], seed)?.lean_codes()?;
    let (vertices, partition) = Vertices::arrange(points, rows, &quantizer, seed, monitor)?;
    let source = vertices.source(points, &quantizer);

    monitor.enter(Phase::Seeding)?;
    let adjacency = EdgeLists::new(rows.len(), 2 * JOINED as u16)?;
    partition.seed(source, &adjacency, Picks::NEAREST, seed, monitor)?;

    monitor.enter(Phase::Descent)?;
    let mut descent = Descent::new(source, Precision::Codes, adjacency, monitor)?;
    descent.measure()?;
    let mut nearest = Buffer::from_fn(rows.len().saturating_mul(width), |_| NONE)?;
    for round in 0..MOST_ROUNDS {
        descent.reverse()?;
        let partners = crate::freeze::snapshot(points.isa, &mut descent.lists, 2 * JOINED)?;
        let adjacency = &descent.lists;
        let lists = nearest.as_mut()?.par_chunks_mut(TASK * width).enumerate();
        let joins = lists.map_init(
            || Join::new(source),
            |join, (task, lists)| {
                join.visited.reserve(rows.len())?;
                let vertices = ((task * TASK) as u32..).zip(lists.chunks_exact_mut(width));
                let found =
                    vertices.map(|(vertex, list)| join.run(vertex, &partners, k, list, adjacency)).sum::<usize>();
                monitor.check().map(|()| found)
            },
        );
        let found = joins.try_reduce(|| 0, |a, b| Ok(a + b))?;
        monitor.advance(Phase::Descent, (round + 1) as f64 / MOST_ROUNDS as f64);
        if found as f64 <= SETTLED * (rows.len() * k) as f64 {
            break;
        }
    }
    Ok((vertices.rows, nearest))
}

/// One task's reusable memory.
struct Join<'a> {
    source: Source<'a>,
    distances: Distances<'a>,
    visited: Visited,
    edges: Vec<Edge>,
}

impl<'a> Join<'a> {
    fn new(source: Source<'a>) -> Self {
        Self {
            source,
            distances: Distances::new(source, Precision::Codes),
            visited: Visited::default(),
            edges: Vec::new(),
        }
    }

    /// Measures a vertex against its partners' partners and keeps the nearest, both in `list` and as its next
    /// partners. Returns how many of the first `k` it had not known.
    fn run(&mut self, vertex: u32, partners: &Layer, k: usize, list: &mut [u32], adjacency: &EdgeLists) -> usize {
        let own = partners.neighbors(vertex);
        self.visited.reset(partners.vertices());
        self.visited.visit_all(&[vertex]);
        self.visited.visit_all(list);
        self.visited.visit_all(own);
        let known = self.visited.in_order().len() - 1;
        own.iter().take(JOINED).for_each(|&partner| partners.prefetch(partner, JOINED));
        for &partner in own.iter().take(JOINED) {
            self.source.codes.prefetch_all(self.visited.visit_all(&partners.row(partner)[..JOINED]));
        }
        // In a closed group too small to fill the list, vertices with near numbers are the best guess.
        let mut nearby = vertex.saturating_sub(list.len() as u32)..partners.vertices() as u32;
        while self.visited.in_order().len() <= list.len()
            && let Some(other) = nearby.next()
        {
            self.visited.visit_all(&[other]);
        }
        let visited = &self.visited.in_order()[1..];
        self.edges.clear();
        self.edges.extend(
            visited
                .iter()
                .zip(self.distances.lengths(vertex, visited))
                .map(|(&other, &length)| Edge::new(other, length)),
        );
        if self.edges.len() > list.len() {
            self.edges.select_nth_unstable(list.len());
            self.edges.truncate(list.len());
        }
        self.edges.sort_unstable();
        list.iter_mut().zip(&self.edges).for_each(|(slot, edge)| *slot = edge.target());
        adjacency.lock(vertex).set(&self.edges[..self.edges.len().min(JOINED)], 0);
        let is_new =
            |edge: &&Edge| visited[..known].iter().fold(true, |is_new, &other| is_new & (other != edge.target()));
        self.edges.iter().take(k).filter(is_new).count()
    }
}
