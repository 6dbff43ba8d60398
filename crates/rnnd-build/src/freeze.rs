//! From lists under construction to the rows that searches read.

use rayon::prelude::*;
use rnnd_distance::{Buffer, LINE, OutOfMemory};
use rnnd_graph::{Adjacency, Edge, Layer, NONE};

/// The fewest whole cache lines that hold any vertex's edges.
pub(crate) fn stride_for_all(adjacency: &Adjacency) -> usize {
    let degrees = (0..adjacency.vertices() as u32).into_par_iter().map(|vertex| adjacency.lock(vertex).degree());
    degrees.max().unwrap_or(0).max(crate::FAST_DEGREE).next_multiple_of(LINE / size_of::<u32>())
}

/// Keeps each vertex's old edges, and its shortest new ones up to `stride` in all, from short to long.
pub(crate) fn freeze(adjacency: &Adjacency, stride: usize) -> Result<Layer, OutOfMemory> {
    let mut targets = Buffer::zeroed(adjacency.vertices().saturating_mul(stride))?;
    let rows = targets.as_mut()?.par_chunks_mut(stride).enumerate().with_min_len(1024);
    rows.for_each_init(Vec::<Edge>::new, |edges, (vertex, row)| {
        adjacency.prefetch(vertex as u32 + 4);
        let list = adjacency.lock(vertex as u32);
        edges.clear();
        edges.extend(list.edges());
        if edges.len() > stride {
            edges[list.old()..].sort_unstable();
            edges.truncate(stride);
        }
        edges.sort_unstable();
        row.fill(NONE);
        row.iter_mut().zip(&*edges).for_each(|(slot, edge)| *slot = edge.target());
    });
    Ok(Layer::new(targets, stride).expect("the stride is not zero"))
}
