//! Links the *central* vertices, which are those nearest to the centre of all rows. A build does this to the bottom
//! layer once RNN-Descent has chosen that layer's edges. The step is skipped with `Builder::paper`, for rows of bits,
//! and under inner product on rows of differing norms.
//!
//! The central vertices are the true neighbours of any query near the centre, such as the mean of many rows. They can
//! lie much farther from each other than from that query, as when they come from different sources, and a graph that
//! links near rows then has no edges between them. A search would stop at the central vertices of one source. Distances
//! here are estimated on the vertices' *codes*, which are their quantised rows. A vertex's *targets* are the vertices
//! that its edges lead to.

use std::collections::HashMap;

use rayon::prelude::*;
use rnnd_codes::codes::Batch;
use rnnd_codes::tile::Source;
use rnnd_graph::internal::Layer;
use rnnd_support::{OutOfMemory, collect, filled, ordered_bits};

/// At most this many vertices count as central. The neighbours of a query at a third of a row's usual distance from the
/// centre are still mostly among them.
const MOST_CENTRAL: usize = 1024;
/// In a small graph, only one vertex in this many counts as central, which keeps this step a small part of the build.
const CENTRAL_SHARE: usize = 16;
/// Each central vertex should have edges from this many vertices that are more central. One is not enough, because a
/// search may misjudge a long edge and not follow it.
const LEAST_EDGES: usize = 2;
/// If the more central vertices have no room for an edge, this many of the next less central ones are tried. A search
/// near the centre expands those too.
const FURTHER_SOURCES: usize = 32;

/// Returns the squared distance of each vertex's code from the code of the centre.
pub(crate) fn distances_from_center(source: Source<'_>, vertices: usize) -> Result<Vec<f32>, OutOfMemory> {
    /// Vertices in a parallel task.
    const TASK: usize = 2048;
    let Source { codes, points, quantizer, .. } = source;
    let mut center = vec![0; codes.unpacked_len()];
    center.iter_mut().zip(quantizer.parts().2).for_each(|(byte, &origin)| *byte = origin.clamp(0.0, 124.0) as u8);
    let center = (&center[..], center.iter().map(|&byte| i32::from(byte).pow(2)).sum());
    // The kernel writes its distances four at a time.
    let mut distances = filled(vertices.next_multiple_of(4), 0.0)?;
    distances.par_chunks_mut(TASK).enumerate().for_each(|(task, distances)| {
        let ids = Vec::from_iter((task * TASK..vertices).take(TASK).map(|vertex| vertex as u32));
        codes.distances(points.isa, center, Batch { ids: &ids, ahead: &[] }, distances);
    });
    distances.truncate(vertices);
    Ok(distances)
}

/// Tries to give each central vertex of `layer` [`LEAST_EDGES`] edges from more central ones. `from_center` comes from
/// [`distances_from_center`]. The most central vertices are served first, since lists have little room and those
/// vertices answer the most queries.
pub(crate) fn link(source: Source<'_>, layer: &mut Layer, from_center: &[f32]) -> Result<(), OutOfMemory> {
    let central = most_central(source, from_center)?;
    let ranks: HashMap<u32, usize> = central.iter().copied().zip(0..).collect();
    let mut edges_in = vec![0; central.len()];
    for (rank, &vertex) in central.iter().enumerate() {
        let target_ranks = layer.neighbors(vertex).iter().filter_map(|target| ranks.get(target));
        target_ranks.filter(|&&target_rank| target_rank > rank).for_each(|&target_rank| edges_in[target_rank] += 1);
    }
    // A vertex that has once had no room for an edge is not asked again.
    let mut is_full = vec![false; central.len()];
    for (rank, (&vertex, mut edges)) in central.iter().zip(edges_in).enumerate() {
        for (&from, is_full) in central.iter().zip(&mut is_full).take(rank + FURTHER_SOURCES) {
            if edges >= LEAST_EDGES {
                break;
            }
            if *is_full || from == vertex || layer.has_edge(from, vertex) {
                continue;
            }
            match layer.targets_with(from, vertex) {
                Some(targets) => layer.set(from, &targets).map(|()| edges += 1)?,
                None => *is_full = true,
            }
        }
    }
    Ok(())
}

/// Returns the central vertices, from the centre outwards.
fn most_central(source: Source<'_>, from_center: &[f32]) -> Result<Vec<u32>, OutOfMemory> {
    // A distance between codes leaves out the squared norm that the quantiser removed from the row, so that is added
    // back.
    let lost = |vertex: u32| source.quantizer.lost(source.codes.floor_level(vertex));
    let key = |(vertex, &coded): (u32, &f32)| u64::from(ordered_bits(coded + lost(vertex))) << 32 | u64::from(vertex);
    let mut keys = collect((0..from_center.len() as u32).zip(from_center).map(key))?;
    let kept = keys.select_nth_unstable(MOST_CENTRAL.min(from_center.len() / CENTRAL_SHARE)).0;
    kept.sort_unstable();
    collect(kept.iter().map(|&key| key as u32))
}
