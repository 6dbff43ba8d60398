//! Picking a few columns from each row of a tile. Ties go to the lowest column.

use rnnd_distance::internal::Simd;
use rnnd_distance::internal::tile::{COLUMNS, FAR, Line, Tile};
use rnnd_distance::{Isa, dispatch};

/// Rows picked from in turn. Each pick waits on the one before, so neighbours fill the gaps.
const INTERLEAVED: usize = 4;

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
    let blocks = tile.blocks();
    let mut open = vec![Line([0; COLUMNS]); INTERLEAVED * blocks];
    for (batch, picks) in picks.chunks_mut(INTERLEAVED * count).enumerate() {
        let rows = picks.len() / count;
        for turn in 0..count {
            let mut least = [FAR; INTERLEAVED];
            for (at, open) in open.chunks_exact_mut(blocks).take(rows).enumerate() {
                let own = tile.lines_of(batch * INTERLEAVED + at);
                least[at] = match turn.checked_sub(1).map(|last| picks[at * count + last]) {
                    None => sweep(
                        simd,
                        open,
                        own,
                        own,
                        #[inline(always)]
                        |own, _, _| own,
                    ),
                    Some(FAR) => FAR,
                    Some(last) if DIVERSE => {
                        let rival = tile.lines_of(last.into());
                        sweep(
                            simd,
                            open,
                            own,
                            rival,
                            #[inline(always)]
                            |own, rival, open| simd.max_where_less16(rival, own, open),
                        )
                    }
                    Some(_) => sweep(
                        simd,
                        open,
                        own,
                        own,
                        #[inline(always)]
                        |_, _, open| open,
                    ),
                };
            }
            for (at, open) in open.chunks_exact_mut(blocks).take(rows).enumerate() {
                picks[at * count + turn] = if least[at] == FAR { FAR } else { close_first(simd, open, least[at]) };
            }
        }
    }
}

/// Rewrites `open` as `update(own, rival, open)` and returns its least value.
#[inline(always)]
fn sweep<S: Simd>(
    simd: S,
    open: &mut [Line],
    own: &[Line],
    rival: &[Line],
    update: impl Fn(S::Ints, S::Ints, S::Ints) -> S::Ints,
) -> u16 {
    let mut least = simd.splat16(FAR);
    for ((open, own), rival) in open.iter_mut().zip(own).zip(rival) {
        let mut line_least = simd.splat16(FAR);
        for part in 0..2 * COLUMNS / S::BYTES {
            let at = part * S::BYTES / 2;
            let updated = update(simd.load(&own.0[at..]), simd.load(&rival.0[at..]), simd.load(&open.0[at..]));
            simd.store(&mut open.0[at..], updated);
            line_least = simd.min16(line_least, updated);
        }
        least = simd.min16(least, line_least);
    }
    simd.least16(least)
}

/// Finds the first column of `open` that holds `value`, and takes it out of the running.
#[inline(always)]
fn close_first<S: Simd>(simd: S, open: &mut [Line], value: u16) -> u16 {
    let wanted = simd.splat16(value);
    for (block, line) in open.iter_mut().enumerate() {
        for part in 0..2 * COLUMNS / S::BYTES {
            let at = part * S::BYTES / 2;
            if let Some(lane) = simd.first_equal16(simd.load(&line.0[at..]), wanted) {
                line.0[at + lane] = FAR;
                return (block * COLUMNS + at + lane) as u16;
            }
        }
    }
    FAR
}

#[cfg(test)]
mod tests {
    use rnnd_distance::internal::tile::{Columns, Group};
    use rnnd_support::random;

    use super::*;

    #[test]
    fn picks_match_a_plain_loop_on_every_instruction_set() {
        for (isa, count) in
            Isa::available().into_iter().flat_map(|isa| [1, 2, 31, 32, 33, 100].map(|count| (isa, count)))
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
