//! From lists under construction to the rows that searches read.

use rayon::prelude::*;
use rnnd_distance::{Buffer, LINE, OutOfMemory};
use rnnd_graph::{Adjacency, Edge, Layer, NONE};

/// Vertices in a parallel task.
const TASK: usize = 1024;
/// Vertices frozen before their lists are freed: several tasks for every core of a large machine.
const WAVE: usize = 256 * TASK;

/// The fewest whole cache lines that hold any vertex's edges.
pub(crate) fn stride_for_all(adjacency: &Adjacency) -> usize {
    let degrees = (0..adjacency.vertices() as u32).into_par_iter().map(|vertex| adjacency.lock(vertex).degree());
    degrees.max().unwrap_or(0).max(crate::FAST_DEGREE).next_multiple_of(LINE / size_of::<u32>())
}

/// Keeps each vertex's old edges, and its shortest new ones up to `stride` in all, from short to long.
pub(crate) fn snapshot(adjacency: &Adjacency, stride: usize) -> Result<Layer, OutOfMemory> {
    layer(adjacency.vertices(), stride, |rows| fill(adjacency, 0, stride, rows))
}

/// Like [`snapshot`], but frees the lists as it goes, so that a build never holds both forms whole.
pub(crate) fn freeze(mut adjacency: Adjacency, stride: usize) -> Result<Layer, OutOfMemory> {
    layer(adjacency.vertices(), stride, |rows| {
        for (first, rows) in (0..).step_by(WAVE).zip(rows.chunks_mut(WAVE.saturating_mul(stride))) {
            fill(&adjacency, first, stride, rows);
            adjacency.discard(first..first + rows.len() / stride);
        }
    })
}

fn layer(vertices: usize, stride: usize, fill: impl FnOnce(&mut [u32])) -> Result<Layer, OutOfMemory> {
    let mut targets = Buffer::zeroed(vertices.saturating_mul(stride))?;
    fill(targets.as_mut()?);
    Ok(Layer::new(targets, stride).expect("the stride is not zero"))
}

/// Writes the rows of the vertices from `first` on.
fn fill(adjacency: &Adjacency, first: usize, stride: usize, rows: &mut [u32]) {
    let rows = rows.par_chunks_mut(stride).enumerate().with_min_len(TASK);
    rows.for_each_init(Vec::<Edge>::new, |edges, (at, row)| {
        let vertex = (first + at) as u32;
        adjacency.prefetch(vertex + 4);
        let list = adjacency.lock(vertex);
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freeing_lists_loses_no_edge_of_a_later_wave() {
        let count = WAVE as u32 + 77;
        let adjacency = Adjacency::new(count as usize, 2).unwrap();
        (0..count).for_each(|vertex| adjacency.lock(vertex).post(Edge::new(count - vertex, 1.0)));
        let layer = freeze(adjacency, 2).unwrap();
        assert!((0..count).all(|vertex| layer.neighbors(vertex) == [count - vertex]));
    }
}
