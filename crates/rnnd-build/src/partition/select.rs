//! Picks a few near columns from each row of a *tile*, which is a 16-bit matrix of distances between vertices. Each row
//! and each column stands for a vertex.
//!
//! A build picks in this way each vertex's nearest centres when it groups the vertices, and then each vertex's first
//! edges. Of columns at equal distances, the lowest-numbered is picked. `FAR`, which is `u16::MAX`, stands for no
//! distance or no column.

use bytemuck::{cast, cast_slice_mut};
use rnnd_codes::tile::{COLUMNS, FAR, Line, Tile};
use rnnd_distance::internal::Simd;
use rnnd_distance::{Isa, dispatch};

/// The number of rows that are processed together. A row's next pick depends on its last, so alternating between rows
/// keeps the CPU busy meanwhile.
const INTERLEAVED: usize = 8;

/// Writes the `count` nearest columns of each row to `picks`, from near to far and padded with [`FAR`].
pub fn pick_nearest(isa: Isa, tile: &Tile, count: usize, picks: &mut [u16]) {
    dispatch!(isa, |simd| pick::<_, false>(simd, tile, count, picks));
}

/// Like [`pick_nearest`], but by the relative-neighbourhood rule: a column is skipped if it is nearer to one of the
/// row's earlier picks than to the row. The tile must be symmetric.
pub fn pick_diverse(isa: Isa, tile: &Tile, count: usize, picks: &mut [u16]) {
    dispatch!(isa, |simd| pick::<_, true>(simd, tile, count, picks));
}

#[inline(always)]
fn pick<S: Simd, const DIVERSE: bool>(simd: S, tile: &Tile, count: usize, picks: &mut [u16]) {
    // `open` has a copy of the distances of each row of a batch, with `FAR` in the columns that have been picked or
    // ruled out.
    let (blocks, far) = (tile.blocks(), simd.splat_u16(FAR));
    let mut open = vec![Line([0; COLUMNS]); INTERLEAVED * blocks];
    for (first, picks) in (0..).step_by(INTERLEAVED).zip(picks.chunks_mut(INTERLEAVED * count)) {
        let (rows, mut last) = (picks.len() / count, [FAR; INTERLEAVED]);
        for turn in 0..count {
            let mut nearest = [simd.splat_i32(-1); INTERLEAVED];
            for (at, open) in open.chunks_exact_mut(blocks).take(rows).enumerate() {
                let own = tile.lines_of(first + at);
                nearest[at] = if turn == 0 {
                    sweep(
                        simd,
                        open,
                        own,
                        #[inline(always)]
                        |own, _| own,
                    )
                } else if DIVERSE && last[at] != FAR {
                    let rival = tile.lines_of(last[at].into());
                    sweep(
                        simd,
                        open,
                        rival,
                        #[inline(always)]
                        |rival, open| simd.where_less_u16(rival, open, far, open),
                    )
                } else {
                    sweep(
                        simd,
                        open,
                        own,
                        #[inline(always)]
                        |_, open| open,
                    )
                };
            }
            for (last, &nearest) in last.as_chunks_mut().0.iter_mut().zip(nearest.as_chunks().0) {
                *last = simd.least_u32(nearest).map(|distance_and_column| distance_and_column as u16);
            }
            for (at, &column) in last[..rows].iter().enumerate() {
                picks[at * count + turn] = column;
                if let Some(distance) = cast_slice_mut(&mut open[at * blocks..][..blocks]).get_mut(usize::from(column))
                {
                    *distance = FAR;
                }
            }
        }
    }
}

/// Replaces `open` by `update(distances, open)`, and finds its least entry. Each lane of the result holds
/// `distance << 16 | column`, and the smallest lane gives the lowest of the nearest columns. Its column is [`FAR`] if
/// no column is left. The position of the minimum is unpredictable, so the loop has no branches.
#[inline(always)]
fn sweep<S: Simd>(
    simd: S,
    open: &mut [Line],
    distances: &[Line],
    update: impl Fn(S::U16s, S::U16s) -> S::U16s,
) -> S::I32s {
    let lanes = S::BYTES / 2;
    let mut columns = simd.load(&std::array::from_fn::<_, COLUMNS, _>(|column| column as u16));
    // Each lane's least distance, and the first column that has it.
    let (mut least, mut nearest) = (simd.splat_u16(FAR), simd.splat_u16(FAR));
    for (open, distances) in open.iter_mut().zip(distances) {
        for at in (0..COLUMNS / lanes).map(|part| part * lanes) {
            let updated = update(simd.load(&distances.0[at..]), simd.load(&open.0[at..]));
            simd.store(&mut open.0[at..], updated);
            nearest = simd.where_less_u16(updated, least, columns, nearest);
            least = simd.min_u16(least, updated);
            columns = simd.add_u16(columns, simd.splat_u16(lanes as u16));
        }
    }
    let [low, high] = simd.interleave_u16(nearest, least);
    simd.min_u32(cast(low), cast(high))
}

#[cfg(test)]
mod tests {
    use rnnd_codes::tile::{Columns, Group};
    use rnnd_support::random;

    use super::*;

    #[test]
    fn picks_match_a_plain_loop_on_every_instruction_set() {
        for (isa, count) in
            Isa::with_variants().into_iter().flat_map(|isa| [1, 2, 31, 32, 33, 100].map(|count| (isa, count)))
        {
            let (mut group, mut columns, mut tile) = <(Group, Columns, Tile)>::default();
            group.reset(count, 16);
            for at in 0..count {
                group.set(at, &Vec::from_iter((0..16).map(|axis| random::below(at as u64, axis, 5) as i16)));
            }
            columns.pack(isa, &group);
            tile.fill_symmetric(isa, &group, &columns);
            for diverse in [false, true] {
                let mut picks = vec![0; 3 * count];
                (if diverse { pick_diverse } else { pick_nearest })(isa, &tile, 3, &mut picks);
                for (row, picks) in picks.chunks(3).enumerate() {
                    let mut open = Vec::from_iter((0..count).filter(|&column| column != row));
                    for &pick in picks {
                        let nearest = open.iter().copied().min_by_key(|&column| tile.row(row)[column]);
                        assert_eq!(pick, nearest.map_or(FAR, |column| column as u16), "{isa:?}");
                        let is_hidden =
                            |column, pick| column == pick || diverse && tile.row(pick)[column] < tile.row(row)[column];
                        open.retain(|&column| nearest.is_some_and(|pick| !is_hidden(column, pick)));
                    }
                }
            }
        }
    }
}
