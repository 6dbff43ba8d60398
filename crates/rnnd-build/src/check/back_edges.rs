//! Giving each vertex an edge from its nearest neighbour.
//!
//! An outlier's neighbours all have nearer neighbours of their own, so their full lists drop the edges to it. A search for
//! such a row comes as near as those neighbours, and finds no way on.

use rayon::prelude::*;
use rnnd_graph::internal::{Layer, NEAR_TARGETS, NONE};
use rnnd_support::{Buffer, OutOfMemory};

/// For each vertex, how many of its nearest targets come before the first that has an edge back to it.
pub(crate) fn ranks(layer: &Layer) -> Result<Buffer<u8>, OutOfMemory> {
    /// Vertices between a prefetch and its use.
    const AHEAD: u32 = 8;
    let (mut ranks, last) = (Buffer::zeroed(layer.vertices())?, layer.vertices().saturating_sub(1) as u32);
    ranks.as_mut()?.par_iter_mut().enumerate().with_min_len(1024).for_each(|(vertex, rank)| {
        layer.prefetch(layer.row(last.min(vertex as u32 + AHEAD))[0].min(last), layer.width());
        let near = layer.row(vertex as u32).iter().take(NEAR_TARGETS);
        *rank = near.take_while(|&&target| target != NONE && !layer.has_edge(target, vertex as u32)).count() as u8;
    });
    Ok(ranks)
}

/// Gives each vertex an edge from the nearest of the targets counted in its rank that has one to spare.
pub(crate) fn add_missing(layer: &mut Layer, ranks: &[u8]) -> Result<(), OutOfMemory> {
    for (vertex, &rank) in (0..).zip(ranks).filter(|&(_, &rank)| rank > 0) {
        let mut near = layer.neighbors(vertex).iter().take(rank.into());
        if let Some((from, targets)) = near.find_map(|&from| Some((from, layer.targets_with(from, vertex)?))) {
            layer.set(from, &targets)?;
        }
    }
    Ok(())
}
