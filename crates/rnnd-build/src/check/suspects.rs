//! Chooses the *suspects*, the vertices that a build searches for to check that its graph leads to them.
//!
//! For each [`RowGroup`], such as the rows far from the centre or the isolated rows, they are the vertices that are
//! most unusual in that way. For the ordinary group they are random. Distances here are estimated on the vertices'
//! *codes*, which are their quantised rows. A vertex's *targets* are the vertices that its edges lead to.

use rayon::prelude::*;
use rnnd_codes::codes::Batch;
use rnnd_codes::tile::Source;
use rnnd_graph::RowGroup;
use rnnd_graph::internal::{Layer, NONE};
use rnnd_support::{OutOfMemory, collect, filled, ordered_bits, random};

/// Each group lists one vertex in this many. The check reaches the end of a list only if it keeps missing the vertices
/// before.
const MOST_SHARE: usize = 16;
/// Vertices in a parallel task.
const TASK: usize = 2048;

/// Each group with its vertices, the most unusual first. The groups are in the order of [`RowGroup::ALL`].
pub(crate) type Suspects = Vec<(RowGroup, Vec<u32>)>;

/// Returns the most isolated of the `suspects`, the most isolated first, to become landmarks (vertices of the upper
/// layers) under inner product on rows of many different norms. There the best answers lie on the fringe of the data,
/// where a query's product with the nearest landmark says little about its product with a vertex.
pub(crate) fn outliers(suspects: &Suspects) -> &[u32] {
    /// The most vertices that are returned. More would slow the upper layers of a large graph, in which any cluster
    /// that matters has landmarks anyway.
    const MOST: usize = 1024;
    suspects.get(RowGroup::Isolated as usize).map_or(&[], |(_, vertices)| &vertices[..MOST.min(vertices.len() / 2)])
}

/// Chooses the suspects among the vertices of the bottom `layer`.
///
/// `from_center` has each vertex's squared distance from the centre of the codes. `back_edge_ranks` come from
/// [`ranks`](super::back_edges::ranks), and count how many of each vertex's nearest targets, from the first on, have no
/// edge back to it. If the graph is built on the inverted rows `x / |x|²`, as for inner product on rows of many
/// different norms, `inverse_squares` has each row's `1 / |x|²`. Otherwise it is empty.
pub(crate) fn choose(
    source: Source<'_>,
    layer: &Layer,
    from_center: &[f32],
    back_edge_ranks: &[u8],
    inverse_squares: &[f64],
) -> Result<Suspects, OutOfMemory> {
    let (count, Source { codes, points, quantizer, rows }) = (layer.vertices(), source);
    // `gaps` has each vertex's squared distance from its nearest target.
    let mut gaps = filled(count, 0.0)?;
    gaps.par_chunks_mut(TASK).enumerate().for_each(|(task, gaps)| {
        let ids = Vec::from_iter((task * TASK..).take(gaps.len()).map(|vertex| vertex as u32));
        let (mut scratch, mut out) = (vec![0; codes.unpacked_len()], [0.0; 4]);
        let first = |at: usize| layer.padded_targets(ids[at.min(ids.len() - 1)])[0];
        for (at, gap) in gaps.iter_mut().enumerate().filter(|&(at, _)| first(at) != NONE) {
            let batch = Batch { ids: &[first(at)], ahead: &[first(at + 8).min(count as u32 - 1)] };
            *gap = codes.distances(points.isa, codes.as_probe(points.isa, ids[at], &mut scratch), batch, &mut out);
        }
    });
    // The code distance leaves out the squared norm that the quantiser removed from the row by dropping dimensions and
    // clipping values, so that is added back.
    let gap = |vertex: usize| gaps[vertex] + quantizer.lost(codes.floor_level(vertex as u32));
    let inverse_square = |vertex: usize| inverse_squares[rows[vertex] as usize];
    // Positive floats order as their bits do, so the top 32 bits serve as a sort key.
    let leading_bits = |value: f64| (value.to_bits() >> 32) as u32;
    let oddness = |group: RowGroup, vertex: usize| match group {
        RowGroup::PoorlyCoded => u32::from(codes.floor_level(vertex as u32)),
        RowGroup::Long if inverse_squares.is_empty() => ordered_bits(from_center[vertex]),
        RowGroup::Long => !leading_bits(inverse_square(vertex)),
        RowGroup::Isolated if inverse_squares.is_empty() => ordered_bits(gap(vertex)),
        // For near rows, inversion divides their squared distance by about |x|⁴. This undoes that.
        RowGroup::Isolated => {
            leading_bits(f64::from(gaps[vertex]) / inverse_square(vertex).powi(2).max(f64::MIN_POSITIVE))
        }
        RowGroup::RarelyLinked => u32::from(back_edge_ranks[vertex]) << 24 | ordered_bits(gaps[vertex]) >> 8,
        _ => random::mix(0, vertex as u64) as u32,
    };
    let most_unusual = |group: RowGroup| {
        let mut keys = collect((0..count).map(|vertex| u64::from(!oddness(group, vertex)) << 32 | vertex as u64))?;
        let kept = keys.select_nth_unstable(count / MOST_SHARE).0;
        kept.sort_unstable();
        Ok((group, collect(kept.iter().map(|&key| key as u32))?))
    };
    RowGroup::ALL.into_par_iter().map(most_unusual).collect()
}
