//! Freezing: packing the mutable edge lists of a build into the fixed-width [`Layer`] that searches read.
//!
//! A build does this after RNN-Descent. In this file a *row* is one vertex's `width` slots in the layer, which hold the
//! targets of its edges and are padded with [`NONE`]. An *old* edge is one that RNN-Descent has tested and kept, and a
//! *new* edge has arrived since. *Spares* are targets that were saved from before RNN-Descent pruned the edges. They
//! fill the slots which would otherwise stay empty.

use rayon::prelude::*;
use rnnd_distance::internal::Simd;
use rnnd_distance::{Isa, dispatch};
use rnnd_graph::internal::{EdgeLists, Layer, NONE, Run, WIDTHS};
use rnnd_support::{LINE, OutOfMemory, Spill};

/// The number of spare targets that are saved for each vertex.
pub(crate) const SPARES: usize = 32;
/// Vertices in a parallel task.
const TASK: usize = 1024;
/// The number of vertices that are frozen before their lists are freed. It gives every core of a large machine several
/// tasks.
const WAVE: usize = 256 * TASK;

/// Returns a width that cuts no list: at least [`FAST_DEGREE`](crate::FAST_DEGREE), and a whole number of cache lines.
pub(crate) fn width_for_all(lists: &mut EdgeLists) -> usize {
    let widest = (0..lists.vertices() as u32).map(|vertex| lists.degree(vertex)).max();
    widest.unwrap_or(0).max(crate::FAST_DEGREE).next_multiple_of(LINE / size_of::<u32>())
}

/// Returns the width for the bottom layer of the fast layout, which stores each vertex in a fixed-size *block* and
/// allows only the two [`WIDTHS`]. It is the narrower one, unless the mean number of edges would fill that, or the
/// graph is small.
pub(crate) fn width_for_blocks(lists: &mut EdgeLists) -> usize {
    /// A graph of fewer vertices gets the wider width. It stays in cache either way, so cutting its longest lists would
    /// gain nothing.
    const SMALL: usize = 4096;
    let mean = lists.total_degree().div_ceil(lists.vertices().max(1));
    WIDTHS[usize::from(mean >= WIDTHS[0] || lists.vertices() < SMALL)]
}

/// Copies each vertex's `width` shortest edges into a layer, from short to long. The lists must have no old edges. They
/// are sorted, but lose no edge.
pub(crate) fn snapshot(isa: Isa, lists: &mut EdgeLists, width: usize) -> Result<Layer, OutOfMemory> {
    layer(Spill::default(), lists.vertices(), width, |rows| fill(isa, lists, &[], 0, width, rows))
}

/// Turns the `lists` into a layer. Each vertex keeps up to `width` edges, sorted from short to long: its old edges in
/// preference, and then its shortest new ones. Slots that are left over are filled from `spares`, which is empty or has
/// [`SPARES`] targets for each vertex.
///
/// On Linux the lists are freed along the way, so that a large build never holds all lists and the whole layer at once.
pub(crate) fn freeze(
    isa: Isa,
    mut lists: EdgeLists,
    spares: &[u32],
    width: usize,
    spill: Spill<'_>,
) -> Result<Layer, OutOfMemory> {
    layer(spill, lists.vertices(), width, |rows| {
        for (first, rows) in (0..).step_by(WAVE).zip(rows.chunks_mut(WAVE.saturating_mul(width))) {
            fill(isa, &mut lists, spares, first, width, rows);
            lists.discard(first..first + rows.len() / width);
        }
    })
}

fn layer(spill: Spill<'_>, vertices: usize, width: usize, fill: impl FnOnce(&mut [u32])) -> Result<Layer, OutOfMemory> {
    let mut targets = spill.zeroed(vertices.saturating_mul(width))?;
    fill(targets.as_mut()?);
    Ok(Layer::new(targets, width).expect("the width is not zero"))
}

/// Writes the layer's `rows` for the vertices from `first` on, in parallel.
fn fill(isa: Isa, lists: &mut EdgeLists, spares: &[u32], first: usize, width: usize, rows: &mut [u32]) {
    let (room, spares) = (lists.capacity().max(width).next_multiple_of(SPARES) + 2 * SPARES, spares.as_chunks().0);
    lists.runs(first..first + rows.len() / width, TASK).zip(rows.par_chunks_mut(TASK * width)).for_each(
        |(run, rows)| {
            dispatch!(isa, |simd| fill_run(simd, run, spares, &mut vec![NONE; room], rows.chunks_exact_mut(width)))
        },
    );
}

/// Writes one of `rows` for each vertex of the `run`. `targets` is scratch space.
#[inline(always)]
fn fill_run<'a, S: Simd>(
    simd: S,
    mut run: Run<'_>,
    spares: &[[u32; SPARES]],
    targets: &mut [u32],
    rows: impl Iterator<Item = &'a mut [u32]>,
) {
    for (vertex, row) in run.vertices().zip(rows) {
        run.prefetch(vertex + 4);
        let mut list = run.list(vertex);
        // Old edges come first in a list, so they survive the cut. All edges are then marked as new, so that `sort_new`
        // sorts the whole list.
        if list.old() > 0 {
            if list.degree() > row.len() {
                list.sort_new();
            }
            list.truncate_and_mark_new(row.len());
        }
        list.sort_new();
        list.copy_targets(targets);
        let mut len = list.degree().min(row.len());
        if let Some(spares) = spares.get(vertex as usize) {
            len += append_missing(simd, spares, targets, len);
        }
        for (at, (slot, &target)) in (0..).zip(row.iter_mut().zip(&*targets)) {
            *slot = if at < len as u32 { target } else { NONE };
        }
    }
}

/// Appends to `targets[..len]` those `spares` that it does not hold already, and returns how many were appended.
#[inline(always)]
fn append_missing<S: Simd>(simd: S, spares: &[u32; SPARES], targets: &mut [u32], len: usize) -> usize {
    let parts = (0..SPARES / S::LANES).map(|part| part * S::LANES);
    let mut unwanted = 0;
    for &target in targets[..len].iter().chain(&[NONE]) {
        for at in parts.clone() {
            unwanted |= simd.equal_i32(simd.load(&spares[at..]), simd.splat_i32(target.cast_signed())) << at;
        }
    }
    let mut end = len;
    for at in parts {
        let wanted = !unwanted >> at & ((1 << S::LANES) - 1);
        simd.store(&mut targets[end..], simd.compress_i32(wanted, simd.load(&spares[at..])));
        end += wanted.count_ones() as usize;
    }
    end - len
}

#[cfg(test)]
mod tests {
    use rnnd_graph::internal::Edge;

    use super::*;

    #[test]
    fn a_row_has_the_old_edges_the_shortest_new_ones_and_then_spares() {
        for (isa, width, expected) in Isa::with_variants().into_iter().flat_map(|isa| {
            [(3, &[4, 1, 9][..]), (8, &[4, 1, 6, 9, 2, 30, NONE, NONE])].map(|(width, row)| (isa, width, row))
        }) {
            let (lists, mut spares) = (EdgeLists::new(1, 48).unwrap(), [NONE; SPARES]);
            lists.lock(0).set(&[1, 9, 6, 4].map(|target| Edge::new(target, (target % 4 + target / 9 * 5) as f32)), 2);
            (spares[0], spares[1], spares[2], spares[20]) = (4, 2, 9, 30);
            assert_eq!(freeze(isa, lists, &spares, width, Spill::default()).unwrap().padded_targets(0), expected);
        }
    }

    #[test]
    fn freeing_lists_loses_no_edge_of_a_later_wave() {
        let count = WAVE as u32 + 77;
        let lists = EdgeLists::new(count as usize, 2).unwrap();
        (0..count).for_each(|vertex| _ = lists.lock(vertex).post(Edge::new(count - vertex, 1.0)));
        let layer = freeze(Isa::current().unwrap(), lists, &[], 2, Spill::default()).unwrap();
        assert!((0..count).all(|vertex| layer.neighbors(vertex) == [count - vertex]));
    }
}
