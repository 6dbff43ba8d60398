//! Choosing the vertices that a build searches for: the most unusual ones of each kind.

use rayon::prelude::*;
use rnnd_codes::codes::Batch;
use rnnd_codes::tile::Source;
use rnnd_graph::RowGroup;
use rnnd_graph::internal::{Layer, NONE};
use rnnd_support::{OutOfMemory, collect, filled, ordered_bits, random};

/// At most one vertex in this many is checked for each group, and only if the more unusual ones keep being missed.
const MOST_SHARE: usize = 16;
/// Vertices in a parallel task.
const TASK: usize = 2048;

/// For each group in the order of [`RowGroup::ALL`], its vertices from the most unusual on.
pub(crate) type Suspects = Vec<(RowGroup, Vec<u32>)>;

/// The most isolated of the `suspects`, in that order. Under inner product the answers lie on the rim of the rows, where the
/// nearest landmark says little about a vertex, so these become landmarks themselves.
pub(crate) fn outliers(suspects: &Suspects) -> &[u32] {
    /// In a large graph, more would slow the upper layers, and any group that matters has landmarks of its own.
    const MOST: usize = 1024;
    suspects.get(RowGroup::Isolated as usize).map_or(&[], |(_, vertices)| &vertices[..MOST.min(vertices.len() / 2)])
}

/// `back_edge_ranks` are the vertices' [ranks](super::back_edges::ranks). Under inner product the codes are of `x / |x|²`, and
/// `inverse_squares` has each row's `1 / |x|²`.
pub(crate) fn choose(
    source: Source<'_>,
    layer: &Layer,
    back_edge_ranks: &[u8],
    inverse_squares: &[f64],
) -> Result<Suspects, OutOfMemory> {
    let (count, Source { codes, points, quantizer, rows }) = (layer.vertices(), source);
    let mut middle = vec![0; codes.unpacked_len()];
    middle.iter_mut().zip(quantizer.parts().2).for_each(|(byte, &origin)| *byte = origin.clamp(0.0, 124.0) as u8);
    let middle = (&middle[..], middle.iter().map(|&byte| i32::from(byte).pow(2)).sum());
    // Each vertex's squared distances from the middle of the codes and from its first target.
    let (mut lengths, mut gaps) = (filled(count.next_multiple_of(4), 0.0)?, filled(count, 0.0)?);
    lengths.par_chunks_mut(TASK).zip(gaps.par_chunks_mut(TASK)).enumerate().for_each(|(task, (lengths, gaps))| {
        let ids = Vec::from_iter((task * TASK..).take(gaps.len()).map(|vertex| vertex as u32));
        codes.distances(points.isa, middle, Batch { ids: &ids, ahead: &[] }, lengths);
        let (mut scratch, mut out) = (vec![0; codes.unpacked_len()], [0.0; 4]);
        let first = |at: usize| layer.row(ids[at.min(ids.len() - 1)])[0];
        for (at, gap) in gaps.iter_mut().enumerate().filter(|&(at, _)| first(at) != NONE) {
            let batch = Batch { ids: &[first(at)], ahead: &[first(at + 8).min(count as u32 - 1)] };
            *gap = codes.distances(points.isa, codes.as_probe(points.isa, ids[at], &mut scratch), batch, &mut out);
        }
    });
    let gap = |vertex: usize| gaps[vertex] + quantizer.lost(codes.floor_level(vertex as u32));
    let inverse_square = |vertex: usize| inverse_squares[rows[vertex] as usize];
    // Positive floats order as their leading bits do.
    let leading_bits = |value: f64| (value.to_bits() >> 32) as u32;
    let oddness = |group: RowGroup, vertex: usize| match group {
        RowGroup::PoorlyCoded => u32::from(codes.floor_level(vertex as u32)),
        RowGroup::Long if inverse_squares.is_empty() => ordered_bits(lengths[vertex]),
        RowGroup::Long => !leading_bits(inverse_square(vertex)),
        RowGroup::Isolated if inverse_squares.is_empty() => ordered_bits(gap(vertex)),
        // Inversion divides a short squared gap by |x|⁴.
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
