//! Picking a few columns from each row of a tile. Ties go to the lowest column.

use bytemuck::{cast, cast_slice_mut};
use rnnd_codes::tile::{COLUMNS, FAR, Line, Tile};
use rnnd_distance::internal::Simd;
use rnnd_distance::{Isa, dispatch};

/// Rows picked from in turn. Each pick waits on the one before, so neighbours fill the gaps.
const INTERLEAVED: usize = 8;

/// Writes the `count` nearest columns of each row to `picks`, padded with [`FAR`].
pub fn pick_nearest(isa: Isa, tile: &Tile, count: usize, picks: &mut [u16]) {
    dispatch!(isa, |simd| pick::<_, false>(simd, tile, count, picks));
}

/// Like [`pick_nearest`] on a symmetric tile, but by the relative-neighbourhood rule: a column is passed
/// over if an earlier pick is closer to it than the row is.
pub fn pick_diverse(isa: Isa, tile: &Tile, count: usize, picks: &mut [u16]) {
    dispatch!(isa, |simd| pick::<_, true>(simd, tile, count, picks));
}

#[inline(always)]
fn pick<S: Simd, const DIVERSE: bool>(simd: S, tile: &Tile, count: usize, picks: &mut [u16]) {
    // For each row of a batch: its distances, with `FAR` in the columns that are out of the running.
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

/// Rewrites `open` as `update(distances, open)`. Returns lanes of `distance << 16 | column`, of which the smallest is the
/// first nearest column, or has the column [`FAR`] if none is left. Where that lies is a coin toss, so nothing branches.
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
