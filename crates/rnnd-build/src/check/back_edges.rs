//! Tries to give each vertex a *back edge*: an edge to it from one of its nearest neighbours. A build does this to the
//! bottom layer once RNN-Descent has chosen that layer's edges. The step is skipped with `Builder::paper`, and under
//! inner product on rows of differing norms.
//!
//! A vertex's *targets* are the vertices that its edges lead to, and it has room for only so many. An outlier's
//! neighbours all have nearer neighbours of their own, so they drop their edges to the outlier. A search for the
//! outlier would then reach those neighbours, and find no edge that leads on to it.

use rayon::prelude::*;
use rnnd_graph::internal::{Layer, NEAR_TARGETS, NONE};
use rnnd_support::{Buffer, OutOfMemory};

/// Returns each vertex's *rank*: how many of its nearest targets come before the first one that has an edge back to it.
/// Only the first [`NEAR_TARGETS`] are examined. Rank 0 means that the nearest target leads back, or that the vertex
/// has no edges.
pub(crate) fn ranks(layer: &Layer) -> Result<Buffer<u8>, OutOfMemory> {
    /// How many vertices ahead the nearest target's list is prefetched.
    const AHEAD: u32 = 8;
    let (mut ranks, last) = (Buffer::zeroed(layer.vertices())?, layer.vertices().saturating_sub(1) as u32);
    ranks.as_mut()?.par_iter_mut().enumerate().with_min_len(1024).for_each(|(vertex, rank)| {
        layer.prefetch(layer.padded_targets(last.min(vertex as u32 + AHEAD))[0].min(last), layer.width());
        let near = layer.padded_targets(vertex as u32).iter().take(NEAR_TARGETS);
        *rank = near.take_while(|&&target| target != NONE && !layer.has_edge(target, vertex as u32)).count() as u8;
    });
    Ok(ranks)
}

/// Gives each vertex of a rank over 0 a back edge from the nearest of its first `rank` targets that can take one, if
/// any can. A target needs a free slot, or an edge that `Layer::targets_with` lets it drop because another of its
/// targets leads to the same vertex.
pub(crate) fn add_missing(layer: &mut Layer, ranks: &[u8]) -> Result<(), OutOfMemory> {
    for (vertex, &rank) in (0..).zip(ranks).filter(|&(_, &rank)| rank > 0) {
        let mut near = layer.neighbors(vertex).iter().take(rank.into());
        if let Some((from, targets)) = near.find_map(|&from| Some((from, layer.targets_with(from, vertex)?))) {
            layer.set(from, &targets)?;
        }
    }
    Ok(())
}
