//! Fills a *tile*, the 16-bit distance matrix of two small groups of vectors, under Hamming or Jaccard distance. Each
//! vector is packed bits, and is called a *row of bits* whether it gives the tile a row or a column. An XOR and a count
//! of ones take the place of the dot product that other tiles use. As in the parent module, a *band* is 8 of the tile's
//! rows, a *block* is 32 of its columns, and a *word* is a `u32`.

use bytemuck::{cast_slice, cast_slice_mut};
use rnnd_distance::Metric;
use rnnd_distance::internal::{Simd, jaccard};

use super::{BAND, COLUMNS, Columns, FAR, Group, Line, Tile};
use crate::kernels::outer_product::{add_products, rows_from};
use crate::kernels::shorts::ROUNDER;

/// Converts a distance between rows of bits to a tile's 16-bit entry, `round(distance × factor)`. A larger distance
/// never gets a smaller entry.
#[derive(Clone, Copy, Debug)]
pub struct BitScale {
    is_jaccard: bool,
    /// The entry for a distance of one.
    factor: f32,
}

impl BitScale {
    /// Makes the scale for rows of this many `bytes`. Hamming distances are scaled only if they could overflow an
    /// entry. Jaccard distances are stretched over the whole range of an entry.
    pub fn new(metric: Metric, bytes: usize) -> Self {
        let (is_jaccard, largest) = (metric == Metric::Jaccard, f32::from(FAR - 1));
        Self { is_jaccard, factor: if is_jaccard { largest } else { (largest / (8 * bytes) as f32).min(1.0) } }
    }

    #[inline(always)]
    fn entry(self, distance: f32) -> u16 {
        (distance * self.factor + ROUNDER).to_bits() as u16
    }

    /// Returns the distance that an `entry` stands for, or `None` if entries are rounded.
    #[inline(always)]
    pub fn exact_distance(self, entry: u16) -> Option<f64> {
        (!self.is_jaccard && self.factor == 1.0).then_some(entry.into())
    }

    /// The largest entry that two rows within this `distance` can have. It is always less than [`FAR`], the entry that
    /// marks padding.
    pub fn limit(self, distance: f64) -> u16 {
        if distance * f64::from(self.factor) < f64::from(FAR - 1) {
            self.entry(distance.max(0.0) as f32)
        } else {
            FAR - 1
        }
    }
}

impl Group {
    /// Resizes the group to `len` rows of bits, each of this many `bytes`. The caller must then set each row.
    pub fn reset_for_bits(&mut self, len: usize, bytes: usize, scale: BitScale) {
        self.reset(len, bytes.next_multiple_of(size_of::<u32>()));
        self.bit_scale = Some(scale);
        self.ones.resize(len.next_multiple_of(COLUMNS), 0);
    }

    /// Sets the row of bits at position `at`.
    #[inline(always)]
    pub fn set_bits(&mut self, at: usize, bytes: &[u8]) {
        let words = &mut self.words[at * self.stride..][..self.stride];
        words[words.len() - 1] = 0;
        cast_slice_mut(words)[..bytes.len()].copy_from_slice(bytes);
        if self.bit_scale.is_some_and(|scale| scale.is_jaccard) {
            self.ones[at] = words.iter().map(|word| word.count_ones().cast_signed()).sum();
        }
    }
}

impl Columns {
    /// Interleaves the vectors of `group` as a tile's columns, so that each two cache lines hold the same word of all
    /// the vectors in a block.
    pub(super) fn pack_bits(&mut self, group: &Group) {
        let entries: &mut [[u32; COLUMNS]] = cast_slice_mut(&mut self.lines);
        for (at, words) in group.words.chunks_exact(group.stride).take(group.len).enumerate() {
            let block = &mut entries[at / COLUMNS * group.stride..];
            block.iter_mut().zip(words).for_each(|(entry, &word)| entry[at % COLUMNS] = word);
        }
        self.ones.clone_from(&group.ones);
    }
}

impl Tile {
    /// Fills the band of rows from `first` in one `block` of columns. `ROWS × REGISTERS` registers hold the running
    /// counts of differing bits.
    #[inline(always)]
    pub(super) fn fill_bits<S: Simd, const ROWS: usize, const REGISTERS: usize>(
        &mut self,
        simd: S,
        scale: BitScale,
        (rows, first): (&Group, usize),
        (columns, block): (&Columns, usize),
    ) {
        let entries = &columns.lines.as_chunks::<2>().0[block * rows.stride..][..rows.stride];
        let mut differences = [[0i32; COLUMNS]; BAND];
        for offset in (0..BAND).step_by(ROWS) {
            for column in (0..COLUMNS).step_by(REGISTERS * S::LANES) {
                let counts = simd.with_bit_counter(
                    #[inline(always)]
                    |counter| {
                        add_products(
                            simd,
                            [[simd.zero(); REGISTERS]; ROWS],
                            (entries, 4 * column),
                            rows_from(&rows.words, rows.stride, first + offset),
                            #[inline(always)]
                            |sum, [columns], [row]| simd.add_lane_ones(counter, sum, simd.xor(columns, row)),
                        )
                    },
                );
                for row in 0..ROWS {
                    differences[offset + row][column..][..REGISTERS * S::LANES]
                        .copy_from_slice(cast_slice(&counts[row]));
                }
            }
        }
        let (column_ones, Line(padding)) = (&columns.ones.as_chunks::<COLUMNS>().0[block], &columns.padding[block]);
        for (row, differences) in (first..).zip(&differences) {
            let (Line(line), ones) = (&mut self.lines[row * self.blocks + block], rows.ones[row]);
            if scale.is_jaccard {
                for at in 0..COLUMNS {
                    line[at] = scale.entry(jaccard(differences[at], ones + column_ones[at])) | padding[at];
                }
            } else {
                for at in 0..COLUMNS {
                    line[at] = scale.entry(differences[at] as f32) | padding[at];
                }
            }
        }
    }
}
