//! A matrix of 7-bit weights times a vector of bytes. It is half the size of 16-bit weights, and one query's
//! projection takes as long as reading the matrix does.

use std::array::{from_mut, from_ref};

use bytemuck::{cast, cast_slice_mut};
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch_far, prefetch_line};

use super::outer_product::add_products;
use super::shorts::ROUNDER;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// Rows in a tile. Their sums fill eight AVX2 registers.
pub const TILE_ROWS: usize = 64;
/// Columns in a tile: the bytes of one 32-bit lane.
const TILE_COLUMNS: usize = 4;
const TILE: usize = TILE_ROWS * TILE_COLUMNS;
/// On a back end without a four-byte dot product: the tiles whose products are added up in 16 bits, and their columns.
const RUN: usize = 8;
pub const RUN_COLUMNS: usize = RUN * TILE_COLUMNS;
/// What is stored for a weight of zero.
const BIAS: i32 = 64;

/// Weights in -63..=63, stored tile by tile with 64 added.
#[derive(Debug)]
pub struct ByteMatrix {
    tiles: Buffer<u8>,
    rows: usize,
    /// Tiles across a row.
    quads: usize,
    /// The value of a weight of one.
    step: f32,
}

impl ByteMatrix {
    /// Rounds rows of `dim` floats. Their number is a multiple of [`TILE_ROWS`].
    pub fn from_floats(floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        let (rows, quads) = (floats.len() / dim, dim.div_ceil(TILE_COLUMNS));
        let step = largest(floats).max(f32::MIN_POSITIVE.sqrt()) / (BIAS - 1) as f32;
        let mut tiles = Buffer::zeroed(rows / TILE_ROWS * quads * TILE)?;
        let slots = tiles.as_mut()?;
        slots.fill(BIAS as u8);
        for (row, values) in floats.chunks_exact(dim).enumerate() {
            for (column, value) in values.iter().enumerate() {
                slots[place(quads, row, column)] = (value / step + (ROUNDER + BIAS as f32)).to_bits() as u8;
            }
        }
        Ok(Self { tiles, rows, quads, step })
    }

    /// A stored matrix; `None` if the parts do not fit together.
    pub fn from_parts(tiles: Buffer<u8>, dim: usize, step: f32) -> Option<Self> {
        let quads = dim.div_ceil(TILE_COLUMNS);
        let rows = tiles.len().checked_div(quads * TILE)? * TILE_ROWS;
        (tiles.len().is_multiple_of(quads * TILE) && step.is_normal()).then_some(Self { tiles, rows, quads, step })
    }

    /// The tiles and the step.
    pub fn parts(&self) -> (&[u8], f32) {
        (&self.tiles, self.step)
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// One weight.
    pub fn get(&self, row: usize, column: usize) -> f32 {
        (i32::from(self.tiles[place(self.quads, row, column)]) - BIAS) as f32 * self.step
    }

    /// Adds each of `vectors`' products to its part of `out`. The vectors were rounded with the same `isa`.
    pub fn add_products(&self, isa: Isa, vectors: &[ByteVector], out: &mut [f32]) {
        self.add_products_and_prefetch(isa, vectors, out, &[]);
    }

    /// [`Self::add_products`], which meanwhile prefetches the bytes `ahead` at an even pace.
    pub fn add_products_and_prefetch(&self, isa: Isa, vectors: &[ByteVector], out: &mut [f32], ahead: &[u8]) {
        /// Tiles that all vectors use before the next are read, so that they stay in the first-level cache meanwhile.
        const STRETCH: usize = 8 * RUN;
        /// Vectors that share a read of the matrix.
        const BATCH: usize = 16;
        dispatch!(isa, |simd| {
            let calls = self.rows / TILE_ROWS * self.quads.div_ceil(STRETCH) * (vectors.len() / 4);
            let mut ahead = ahead.chunks(ahead.len().div_ceil(calls.max(1)).max(1));
            let mut totals = [[0; TILE_ROWS]; BATCH];
            for (vectors, out) in vectors.chunks(BATCH).zip(out.chunks_mut(BATCH * self.rows)) {
                for (band, tiles) in self.tiles.as_chunks::<TILE>().0.chunks_exact(self.quads).enumerate() {
                    for (totals, vector) in totals.iter_mut().zip(vectors) {
                        *totals = [vector.start; TILE_ROWS];
                    }
                    for (stretch, tiles) in tiles.chunks(STRETCH).enumerate() {
                        // Four vectors share each load of the weights.
                        let (fours, rest) = totals[..vectors.len()].as_chunks_mut::<4>();
                        let (vector_fours, last_vectors) = vectors.as_chunks::<4>();
                        for (vectors, totals) in vector_fours.iter().zip(fours) {
                            ahead.next().iter().for_each(|bytes| prefetch_far(bytes.as_ptr(), bytes.len()));
                            multiply(simd, tiles, vectors, stretch * STRETCH, totals);
                        }
                        for (vector, totals) in last_vectors.iter().zip(rest) {
                            multiply(simd, tiles, from_ref(vector), stretch * STRETCH, from_mut(totals));
                        }
                    }
                    for ((vector, totals), out) in vectors.iter().zip(&totals).zip(out.chunks_exact_mut(self.rows)) {
                        let (out, factor) = (&mut out[band * TILE_ROWS..][..TILE_ROWS], vector.step * self.step);
                        out.iter_mut().zip(totals).for_each(|(out, &total)| *out += total as f32 * factor);
                    }
                }
            }
        });
    }
}

/// A vector in signed bytes, small enough that a run's products add up in 16 bits.
#[derive(Debug, Default)]
pub struct ByteVector {
    /// The four bytes for each tile.
    words: Vec<u32>,
    /// `−BIAS × Σ bytes` cancels the weights' bias. A back end that sums in 32 bits starts from that. The others start
    /// each run from its own share, in both 16-bit lanes of a row.
    start: i32,
    run_starts: Vec<u32>,
    /// The value of a byte of one.
    step: f32,
}

impl ByteVector {
    /// Becomes `values`, which are padded with zeros to a multiple of [`RUN_COLUMNS`].
    pub fn round(&mut self, isa: Isa, values: &[f32]) {
        /// A lane multiplies 16 bytes of a run by weights of up to 63, so their magnitudes may add up to
        /// 32,767 / 63 = 520, of which rounding may bring 8.
        const LANE_TOTAL: f32 = 511.0;
        let runs = values.as_chunks::<RUN_COLUMNS>().0;
        self.words.resize(runs.len() * RUN, 0);
        dispatch!(isa, |simd| {
            let step = (largest(runs.as_flattened()) / 127.0).max(largest_lane_total(simd, runs) / LANE_TOTAL);
            self.step = step.max(f32::MIN_POSITIVE.sqrt());
            let (per_step, mut sum) = (1.0 / self.step, 0i32);
            for (byte, value) in cast_slice_mut::<_, u8>(&mut self.words).iter_mut().zip(values) {
                let number = (value * per_step + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits()).cast_signed();
                (*byte, sum) = (number as u8, sum.wrapping_add(number));
            }
            self.set_starts(simd, sum);
        });
    }

    #[inline(always)]
    fn set_starts<S: Simd>(&mut self, _: S, sum: i32) {
        self.start = if S::HAS_DOT4 { sum.wrapping_mul(-BIAS) } else { 0 };
        self.run_starts.resize(if S::HAS_DOT4 { 0 } else { self.words.len() / RUN }, 0);
        for (run_start, words) in self.run_starts.iter_mut().zip(self.words.as_chunks::<RUN>().0) {
            // With 128 added the bytes are unsigned, and a lane's 16 come to 2,048 too much.
            let raised = words.map(|word| word ^ 0x8080_8080);
            let sums: u32 = raised.map(|word| (word & 0x00ff_00ff) + (word >> 8 & 0x00ff_00ff)).iter().sum();
            let start = |sum: u32| (2048u32.wrapping_sub(sum)).wrapping_mul(BIAS as u32) & 0xffff;
            *run_start = start(sums & 0xffff) | start(sums >> 16) << 16;
        }
    }

    /// Turns the `values` that it was rounded from into what the rounding lost.
    pub fn subtract_from(&self, values: &mut [f32]) {
        let bytes = bytemuck::cast_slice::<_, i8>(&self.words);
        values.iter_mut().zip(bytes).for_each(|(value, &byte)| *value -= f32::from(byte) * self.step);
    }

    pub fn step(&self) -> f32 {
        self.step
    }
}

/// The greatest sum of magnitudes in a 16-bit lane of any run. A row's two lanes take two columns in turn.
#[inline(always)]
fn largest_lane_total<S: Simd>(simd: S, runs: &[[f32; RUN_COLUMNS]]) -> f32 {
    let (without_sign, mut largest) = (cast(simd.splat_i32(i32::MAX)), [0f32; 2]);
    for run in runs {
        // The upper half of the run is added to the lower until four sums are left, on every back end alike.
        let mut sums = [0.0; RUN_COLUMNS];
        for at in (0..RUN_COLUMNS / S::LANES).map(|part| part * S::LANES) {
            simd.store(&mut sums[at..], simd.and(simd.load(&run[at..]), without_sign));
        }
        for half in [16, 8, 4] {
            for at in 0..half {
                sums[at] += sums[at + half];
            }
        }
        for (largest, total) in largest.iter_mut().zip([sums[0] + sums[1], sums[2] + sums[3]]) {
            *largest = if total > *largest { total } else { *largest };
        }
    }
    largest[0].max(largest[1])
}

/// Adds the products of a row of `tiles` with each vector's words from `first_word` on to that vector's `totals`.
#[inline(always)]
fn multiply<S: Simd, const VECTORS: usize>(
    simd: S,
    tiles: &[[u8; TILE]],
    vectors: &[ByteVector; VECTORS],
    first_word: usize,
    totals: &mut [[i32; TILE_ROWS]; VECTORS],
) {
    if const { !S::HAS_DOT4 && VECTORS == 1 } {
        multiply_in_16_bits::<S, VECTORS, 4>(simd, tiles, vectors, first_word, totals);
    } else if const { !S::HAS_DOT4 } {
        multiply_in_16_bits::<S, VECTORS, 2>(simd, tiles, vectors, first_word, totals);
    } else {
        const REGISTERS: usize = 4;
        let words = vectors.each_ref().map(|vector| &vector.words[first_word..]);
        for lane in (0..TILE_ROWS).step_by(REGISTERS * S::LANES) {
            let mut sums = [[simd.zero(); REGISTERS]; VECTORS];
            for vector in 0..VECTORS {
                sums[vector] = simd.load(&totals[vector][lane..]);
            }
            let sums = add_products(
                simd,
                sums,
                (tiles, 4 * lane),
                words,
                #[inline(always)]
                |sum, [weights], [bytes]| simd.add_dot4_u7_i8(sum, weights, bytes),
            );
            for vector in 0..VECTORS {
                simd.store(&mut totals[vector][lane..], sums[vector]);
            }
        }
    }
}

/// [`multiply`] with `SUMS` registers for each vector. Widening costs AVX2 as much as multiplying does, so a run's sums
/// stay in 16 bits. They may wrap on the way, but the result fits.
#[inline(always)]
fn multiply_in_16_bits<S: Simd, const VECTORS: usize, const SUMS: usize>(
    simd: S,
    tiles: &[[u8; TILE]],
    vectors: &[ByteVector; VECTORS],
    first_word: usize,
    totals: &mut [[i32; TILE_ROWS]; VECTORS],
) {
    for (run, tiles) in (first_word / RUN..).zip(tiles.chunks(RUN)) {
        let words = vectors.each_ref().map(|vector| &vector.words.as_chunks::<RUN>().0[run]);
        for first in (0..TILE / (SUMS * S::BYTES)).map(|part| part * SUMS * S::BYTES) {
            let mut sums = [[simd.zero(); SUMS]; VECTORS];
            for (sums, vector) in sums.iter_mut().zip(vectors) {
                *sums = [cast(simd.splat_i32(vector.run_starts[run].cast_signed())); SUMS];
            }
            let mut add = {
                #[inline(always)]
                |quad: usize, tile: &[u8; TILE]| {
                    for at in 0..SUMS {
                        if (at * S::BYTES).is_multiple_of(LINE) {
                            prefetch_line(tile.as_ptr().wrapping_add(RUN * TILE + first + at * S::BYTES));
                        }
                        let weights = simd.load(&tile[first + at * S::BYTES..]);
                        for (sums, words) in sums.iter_mut().zip(words) {
                            let bytes = cast(simd.splat_i32(words[quad].cast_signed()));
                            sums[at] = simd.add_u16(sums[at], simd.dot2_u7_i8(weights, bytes));
                        }
                    }
                }
            };
            // A known trip count unrolls. With several vectors, the compiler would then reorder the sums and spill them.
            if let Some(tiles) = tiles.first_chunk::<RUN>().filter(|_| VECTORS == 1) {
                for (quad, tile) in tiles.iter().enumerate() {
                    add(quad, tile);
                }
            } else {
                for (quad, tile) in (0..RUN).zip(tiles) {
                    add(quad, tile);
                }
            }
            for (totals, sums) in totals.iter_mut().zip(sums) {
                for (at, sum) in sums.into_iter().enumerate() {
                    let totals = &mut totals[(first + at * S::BYTES) / 4..];
                    simd.store(totals, simd.add_dot2_i16(simd.load(totals), sum, simd.splat_u16(1)));
                }
            }
        }
    }
}

#[inline(always)]
fn place(quads: usize, row: usize, column: usize) -> usize {
    (row / TILE_ROWS * quads + column / TILE_COLUMNS) * TILE + row % TILE_ROWS * TILE_COLUMNS + column % TILE_COLUMNS
}

/// The largest magnitude. Magnitudes order as their bits do, and an integer maximum vectorises.
#[inline(always)]
pub fn largest(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |most, value| most.max(value.abs().to_bits())))
}
