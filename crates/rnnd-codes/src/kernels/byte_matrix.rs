//! Multiplies vectors of bytes by a matrix of 7-bit weights, to project stored vectors and queries onto their principal
//! components. Projecting one query takes as long as reading the matrix does, and this matrix is half the size of one
//! with 16-bit weights.
//!
//! The matrix is stored in *tiles* of 64 rows by 4 columns, so that each 32-bit lane holds four weights of one row. A
//! *run* is eight tiles side by side. Instruction sets without a four-byte dot product sum a run's products in 16 bits,
//! and only then widen them.

use std::array::{from_mut, from_ref};

use bytemuck::{cast, cast_slice_mut};
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch_line, prefetch_to_l2};

use super::outer_product::add_products;
use super::shorts::ROUNDER;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// The number of rows in a tile. Their 32-bit sums fill eight AVX2 registers.
pub const TILE_ROWS: usize = 64;
/// The number of columns in a tile, which is the number of bytes in a 32-bit lane.
const TILE_COLUMNS: usize = 4;
const TILE: usize = TILE_ROWS * TILE_COLUMNS;
/// The number of tiles in a run.
const RUN: usize = 8;
/// The number of columns in a run.
pub const RUN_COLUMNS: usize = RUN * TILE_COLUMNS;
/// This is added to each stored weight, because the dot products multiply an unsigned byte by a signed one.
const BIAS: i32 = 64;

/// A matrix of whole weights in `-63..=63`, stored tile by tile with 64 added to each.
#[derive(Debug)]
pub struct ByteMatrix {
    tiles: Buffer<u8>,
    rows: usize,
    /// The number of tiles that span the matrix's columns.
    tiles_across: usize,
    /// The float that a whole weight of one stands for.
    step: f32,
}

impl ByteMatrix {
    /// Rounds `floats`, which holds rows of `dim` values. The number of rows must be a multiple of [`TILE_ROWS`].
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn from_floats(floats: &[f32], dim: usize) -> Result<Self, OutOfMemory> {
        let (rows, tiles_across) = (floats.len() / dim, dim.div_ceil(TILE_COLUMNS));
        let step = largest(floats).max(f32::MIN_POSITIVE.sqrt()) / (BIAS - 1) as f32;
        let mut tiles = Buffer::zeroed(rows / TILE_ROWS * tiles_across * TILE)?;
        let slots = tiles.as_mut()?;
        slots.fill(BIAS as u8);
        for (row, values) in floats.chunks_exact(dim).enumerate() {
            for (column, value) in values.iter().enumerate() {
                slots[weight_offset(tiles_across, row, column)] =
                    (value / step + (ROUNDER + BIAS as f32)).to_bits() as u8;
            }
        }
        Ok(Self { tiles, rows, tiles_across, step })
    }

    /// Reassembles a matrix of `dim` columns from its stored [`Self::parts`]. Returns `None` unless the tiles make
    /// whole rows and `step` is a normal number.
    pub fn from_parts(tiles: Buffer<u8>, dim: usize, step: f32) -> Option<Self> {
        let tiles_across = dim.div_ceil(TILE_COLUMNS);
        let rows = tiles.len().checked_div(tiles_across * TILE)? * TILE_ROWS;
        (tiles.len().is_multiple_of(tiles_across * TILE) && step.is_normal()).then_some(Self {
            tiles,
            rows,
            tiles_across,
            step,
        })
    }

    /// Returns the stored tiles, and the float that a whole weight of one stands for.
    pub fn parts(&self) -> (&[u8], f32) {
        (&self.tiles, self.step)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Returns one weight as a float.
    pub fn get(&self, row: usize, column: usize) -> f32 {
        (i32::from(self.tiles[weight_offset(self.tiles_across, row, column)]) - BIAS) as f32 * self.step
    }

    /// Multiplies the matrix by each of `vectors`, and adds the result to that vector's [`Self::rows`] values in `out`.
    /// The vectors must have been rounded with the same `isa`.
    pub fn add_products(&self, isa: Isa, vectors: &[ByteVector], out: &mut [f32]) {
        self.add_products_and_prefetch(isa, vectors, out, &[]);
    }

    /// Like [`Self::add_products`], but also prefetches the bytes `ahead`, spread evenly over the work.
    pub fn add_products_and_prefetch(&self, isa: Isa, vectors: &[ByteVector], out: &mut [f32], ahead: &[u8]) {
        /// All vectors are multiplied by this many tiles before the next are read, so that those tiles stay in the
        /// first-level cache.
        const CHUNK_TILES: usize = 8 * RUN;
        /// The number of vectors that share one pass over the matrix.
        const BATCH: usize = 16;
        dispatch!(isa, |simd| {
            let calls = self.rows / TILE_ROWS * self.tiles_across.div_ceil(CHUNK_TILES) * (vectors.len() / 4);
            let mut ahead = ahead.chunks(ahead.len().div_ceil(calls.max(1)).max(1));
            let mut totals = [[0; TILE_ROWS]; BATCH];
            for (vectors, out) in vectors.chunks(BATCH).zip(out.chunks_mut(BATCH * self.rows)) {
                for (band, tiles) in self.tiles.as_chunks::<TILE>().0.chunks_exact(self.tiles_across).enumerate() {
                    for (totals, vector) in totals.iter_mut().zip(vectors) {
                        *totals = [vector.start; TILE_ROWS];
                    }
                    for (chunk, tiles) in tiles.chunks(CHUNK_TILES).enumerate() {
                        // Four vectors share each load of the weights.
                        let (fours, rest) = totals[..vectors.len()].as_chunks_mut::<4>();
                        let (vector_fours, last_vectors) = vectors.as_chunks::<4>();
                        for (vectors, totals) in vector_fours.iter().zip(fours) {
                            ahead.next().iter().for_each(|bytes| prefetch_to_l2(bytes.as_ptr(), bytes.len()));
                            multiply(simd, tiles, vectors, chunk * CHUNK_TILES, totals);
                        }
                        for (vector, totals) in last_vectors.iter().zip(rest) {
                            multiply(simd, tiles, from_ref(vector), chunk * CHUNK_TILES, from_mut(totals));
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

/// A vector that is rounded to signed bytes, which are small enough that their products with one row of a run fit two
/// 16-bit sums, of 16 products each.
#[derive(Debug, Default)]
pub struct ByteVector {
    /// The bytes, four to a 32-bit *word*, so that each word multiplies the four columns of one tile.
    words: Vec<u32>,
    /// The initial value of each 32-bit sum. It is `−BIAS × Σ bytes`, which cancels the weights' bias, or zero on
    /// instruction sets that use `run_starts`.
    start: i32,
    /// On instruction sets that sum in 16 bits: for each run, the initial values of a row's two 16-bit lanes. Each
    /// cancels the weights' bias for the bytes that its lane multiplies.
    run_starts: Vec<u32>,
    /// The float that a byte of one stands for.
    step: f32,
}

impl ByteVector {
    /// Replaces the vector by the rounded `values`, which must be padded with zeros to a multiple of [`RUN_COLUMNS`].
    pub fn round(&mut self, isa: Isa, values: &[f32]) {
        /// The largest sum of magnitudes, before rounding, of the 16 bytes of a run that one 16-bit lane multiplies.
        /// Weights reach 63, so the sum may be 32,767 / 63 = 520, and rounding may add 8.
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
            // Adding 128 makes the bytes unsigned for summing. Each lane's sum of 16 bytes is then 2,048 too high.
            let raised = words.map(|word| word ^ 0x8080_8080);
            let sums: u32 = raised.map(|word| (word & 0x00ff_00ff) + (word >> 8 & 0x00ff_00ff)).iter().sum();
            let start = |sum: u32| (2048u32.wrapping_sub(sum)).wrapping_mul(BIAS as u32) & 0xffff;
            *run_start = start(sums & 0xffff) | start(sums >> 16) << 16;
        }
    }

    /// Subtracts this vector from the `values` that it was rounded from, which leaves the rounding error in them.
    pub fn subtract_from(&self, values: &mut [f32]) {
        let bytes = bytemuck::cast_slice::<_, i8>(&self.words);
        values.iter_mut().zip(bytes).for_each(|(value, &byte)| *value -= f32::from(byte) * self.step);
    }

    /// The float that a byte of one stands for.
    pub fn step(&self) -> f32 {
        self.step
    }
}

/// Returns the greatest sum of magnitudes that any 16-bit lane multiplies in any run. Of each tile's four columns, a
/// row's first lane takes the first two, and its second lane the others.
#[inline(always)]
fn largest_lane_total<S: Simd>(simd: S, runs: &[[f32; RUN_COLUMNS]]) -> f32 {
    let (without_sign, mut largest) = (cast(simd.splat_i32(i32::MAX)), [0f32; 2]);
    for run in runs {
        // The upper half of the run is added to the lower until four sums are left. This order is the same on every
        // instruction set, so that all of them round alike.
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

/// Multiplies `tiles`, which lie side by side, by each vector's words from `first_word` on, and adds the products to
/// that vector's `totals`.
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

/// Does the work of [`multiply`] without a four-byte dot product, with `SUMS` registers for each vector. Widening costs
/// AVX2 as much as multiplying does, so a run's sums stay in 16 bits. They may wrap on the way, but the result fits.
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
                |word: usize, tile: &[u8; TILE]| {
                    for at in 0..SUMS {
                        if (at * S::BYTES).is_multiple_of(LINE) {
                            prefetch_line(tile.as_ptr().wrapping_add(RUN * TILE + first + at * S::BYTES));
                        }
                        let weights = simd.load(&tile[first + at * S::BYTES..]);
                        for (sums, words) in sums.iter_mut().zip(words) {
                            let bytes = cast(simd.splat_i32(words[word].cast_signed()));
                            sums[at] = simd.add_u16(sums[at], simd.dot2_u7_i8(weights, bytes));
                        }
                    }
                }
            };
            // A constant trip count unrolls the loop. That helps only a single vector: with several, the compiler would
            // reorder the sums and spill them to memory.
            if let Some(tiles) = tiles.first_chunk::<RUN>().filter(|_| VECTORS == 1) {
                for (word, tile) in tiles.iter().enumerate() {
                    add(word, tile);
                }
            } else {
                for (word, tile) in (0..RUN).zip(tiles) {
                    add(word, tile);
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

/// The position of a weight among the stored bytes.
#[inline(always)]
fn weight_offset(tiles_across: usize, row: usize, column: usize) -> usize {
    (row / TILE_ROWS * tiles_across + column / TILE_COLUMNS) * TILE
        + row % TILE_ROWS * TILE_COLUMNS
        + column % TILE_COLUMNS
}

/// Returns the largest magnitude among `values`. It compares their bits, since non-negative floats sort as their bits
/// do, and an integer maximum vectorises.
#[inline(always)]
pub fn largest(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |most, value| most.max(value.abs().to_bits())))
}
