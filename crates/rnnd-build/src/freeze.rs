//! From lists under construction to the rows that searches read.

use rayon::prelude::*;
use rnnd_graph::internal::{Adjacency, Edge, Layer, NONE, WIDTHS};
use rnnd_support::{LINE, OutOfMemory, Spill};

/// Vertices in a parallel task.
const TASK: usize = 1024;
/// Vertices frozen before their lists are freed: several tasks for every core of a large machine.
const WAVE: usize = 256 * TASK;

fn degrees(adjacency: &Adjacency) -> impl ParallelIterator<Item = usize> {
    (0..adjacency.vertices() as u32).into_par_iter().with_min_len(TASK).map(|vertex| adjacency.lock(vertex).degree())
}

/// The fewest whole cache lines that hold any vertex's edges.
pub(crate) fn width_for_all(adjacency: &Adjacency) -> usize {
    degrees(adjacency).max().unwrap_or(0).max(crate::FAST_DEGREE).next_multiple_of(LINE / size_of::<u32>())
}

/// The edges that a block should have room for: the fewer, unless that would cut the typical list.
pub(crate) fn width_for_blocks(adjacency: &Adjacency) -> usize {
    /// A smaller graph stays in cache either way, so cutting its hubs would gain nothing.
    const SMALL: usize = 4096;
    let mean = degrees(adjacency).sum::<usize>().div_ceil(adjacency.vertices().max(1));
    WIDTHS[usize::from(mean >= WIDTHS[0] || adjacency.vertices() < SMALL)]
}

/// Keeps each vertex's old edges, and its shortest new ones up to `width` in all, from short to long.
pub(crate) fn snapshot(adjacency: &Adjacency, width: usize) -> Result<Layer, OutOfMemory> {
    layer(Spill::default(), adjacency.vertices(), width, |rows| fill(adjacency, None, 0, width, rows))
}

/// Like [`snapshot`], but frees the lists as it goes, so that a build never holds both forms whole. Places that
/// are left are filled from `spares`.
pub(crate) fn freeze(
    mut adjacency: Adjacency,
    spares: Option<&Layer>,
    width: usize,
    spill: Spill<'_>,
) -> Result<Layer, OutOfMemory> {
    layer(spill, adjacency.vertices(), width, |rows| {
        for (first, rows) in (0..).step_by(WAVE).zip(rows.chunks_mut(WAVE.saturating_mul(width))) {
            fill(&adjacency, spares, first, width, rows);
            adjacency.discard(first..first + rows.len() / width);
        }
    })
}

fn layer(spill: Spill<'_>, vertices: usize, width: usize, fill: impl FnOnce(&mut [u32])) -> Result<Layer, OutOfMemory> {
    let mut targets = spill.zeroed(vertices.saturating_mul(width))?;
    fill(targets.as_mut()?);
    Ok(Layer::new(targets, width).expect("the width is not zero"))
}

/// Writes the rows of the vertices from `first` on.
fn fill(adjacency: &Adjacency, spares: Option<&Layer>, first: usize, width: usize, rows: &mut [u32]) {
    let rows = rows.par_chunks_mut(width).enumerate().with_min_len(TASK);
    rows.for_each_init(Vec::<Edge>::new, |edges, (at, row)| {
        let vertex = (first + at) as u32;
        adjacency.prefetch(vertex + 4);
        let list = adjacency.lock(vertex);
        edges.clear();
        edges.extend(list.edges());
        if edges.len() > width {
            edges[list.old()..].sort_unstable();
            edges.truncate(width);
        }
        edges.sort_unstable();
        row.fill(NONE);
        row.iter_mut().zip(&*edges).for_each(|(slot, edge)| *slot = edge.target());
        let mut len = edges.len();
        for &spare in spares.map_or(&[][..], |spares| spares.row(vertex)) {
            if len == width || spare == NONE {
                break;
            }
            let is_new = row.iter().fold(true, |is_new, &target| is_new & (target != spare));
            row[len] = if is_new { spare } else { NONE };
            len += usize::from(is_new);
        }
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
        let layer = freeze(adjacency, None, 2, Spill::default()).unwrap();
        assert!((0..count).all(|vertex| layer.neighbors(vertex) == [count - vertex]));
    }
}
