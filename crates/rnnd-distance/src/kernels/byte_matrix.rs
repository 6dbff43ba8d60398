//! A matrix of 7-bit weights times a vector of bytes. It is half the size of 16-bit weights, and one query's
//! projection takes as long as reading the matrix does.

use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch_line};

use super::shorts::ROUNDER;
use crate::Isa;
use crate::simd::Simd;

/// Rows in a tile. Their sums fill eight AVX2 registers.
pub const TILE_ROWS: usize = 64;
/// Columns in a tile: the bytes of one 32-bit lane.
const TILE_COLUMNS: usize = 4;
const TILE: usize = TILE_ROWS * TILE_COLUMNS;
/// Tiles whose products are added up before they are widened, and their columns.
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

    /// Adds each of `vectors`' products to its part of `out`.
    pub fn add_products(&self, isa: Isa, vectors: &[ByteVector], out: &mut [f32]) {
        /// Tiles that all vectors use before the next are read, so that they stay in the first-level cache meanwhile.
        const STRETCH: usize = 8 * RUN;
        /// Vectors that share a read of the matrix.
        const BATCH: usize = 16;
        dispatch!(isa, |simd| {
            let mut totals = [[0; TILE_ROWS]; BATCH];
            for (vectors, out) in vectors.chunks(BATCH).zip(out.chunks_mut(BATCH * self.rows)) {
                for (band, tiles) in self.tiles.as_chunks::<TILE>().0.chunks_exact(self.quads).enumerate() {
                    totals[..vectors.len()].fill([0; TILE_ROWS]);
                    for (stretch, tiles) in tiles.chunks(STRETCH).enumerate() {
                        let runs = |vector: usize| &vectors[vector].runs[stretch * STRETCH / RUN..];
                        // Four vectors share each load of the weights.
                        let (fours, rest) = totals[..vectors.len()].as_chunks_mut::<4>();
                        for (first, totals) in (0..).step_by(4).zip(&mut *fours) {
                            multiply::<_, 4, 2>(simd, tiles, std::array::from_fn(|at| runs(first + at)), totals);
                        }
                        for (vector, totals) in (4 * fours.len()..).zip(rest) {
                            multiply::<_, 1, 4>(simd, tiles, [runs(vector)], std::array::from_mut(totals));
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

/// The bytes for [`RUN`] tiles.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    quads: [u32; RUN],
    /// For both 16-bit lanes of a row: `−BIAS × Σ bytes`, which cancels the weights' bias.
    start: u32,
}

/// A vector in signed bytes, small enough that a run's products add up in 16 bits.
#[derive(Debug, Default)]
pub struct ByteVector {
    runs: Vec<Run>,
    /// The value of a byte of one.
    step: f32,
}

impl ByteVector {
    /// Becomes `values`, which are padded with zeros to a multiple of [`RUN_COLUMNS`], and leaves in them what the
    /// rounding lost.
    pub fn round(&mut self, isa: Isa, values: &mut [f32]) {
        /// A lane multiplies 16 bytes of a run by weights of up to 63, so their magnitudes may add up to
        /// 32,767 / 63 = 520, of which rounding may bring 8.
        const LANE_TOTAL: f32 = 511.0;
        let runs = values.as_chunks_mut::<RUN_COLUMNS>().0;
        self.runs.resize(runs.len(), Run::default());
        dispatch!(isa, |_| {
            let lane_total = runs.iter().fold(0, |most, run| most.max(lane_total(run).to_bits()));
            let step = (largest(runs.as_flattened()) / 127.0).max(f32::from_bits(lane_total) / LANE_TOTAL);
            self.step = step.max(f32::MIN_POSITIVE.sqrt());
            let (step, per_step) = (self.step, 1.0 / self.step);
            for (run, values) in self.runs.iter_mut().zip(runs) {
                let mut bytes = [0; RUN_COLUMNS];
                for (byte, value) in bytes.iter_mut().zip(values) {
                    let rounded = *value * per_step + ROUNDER;
                    *byte = rounded.to_bits() as u8;
                    *value -= (rounded - ROUNDER) * step;
                }
                run.quads = bytemuck::cast(bytes);
                // With 128 added the bytes are unsigned, and a lane's 16 come to 2,048 too much.
                let raised = run.quads.map(|quad| quad ^ 0x8080_8080);
                let sums: u32 = raised.map(|quad| (quad & 0x00ff_00ff) + (quad >> 8 & 0x00ff_00ff)).iter().sum();
                let start = |sum: u32| (2048u32.wrapping_sub(sum)).wrapping_mul(BIAS as u32) & 0xffff;
                run.start = start(sums & 0xffff) | start(sums >> 16) << 16;
            }
        });
    }

    pub fn step(&self) -> f32 {
        self.step
    }
}

/// The greater sum of magnitudes in the two lanes, which take two columns in turn.
#[inline(always)]
fn lane_total(run: &[f32; RUN_COLUMNS]) -> f32 {
    let mut sums = [0.0; 8];
    for values in run.as_chunks::<8>().0 {
        sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value.abs());
    }
    let [a, b, c, d]: [f32; 4] = std::array::from_fn(|at| sums[at] + sums[at + 4]);
    if a + b > c + d { a + b } else { c + d }
}

/// Adds the products of a row of `tiles` with as many of each vector's `runs` to its `totals`, in `SUMS` registers at a
/// time. Widening costs AVX2 as much as multiplying does, so a run's sums stay in 16 bits. They may wrap on the way,
/// but the result fits.
#[inline(always)]
fn multiply<S: Simd, const VECTORS: usize, const SUMS: usize>(
    simd: S,
    tiles: &[[u8; TILE]],
    runs: [&[Run]; VECTORS],
    totals: &mut [[i32; TILE_ROWS]; VECTORS],
) {
    for (run, tiles) in tiles.chunks(RUN).enumerate() {
        let mut current = [&runs[0][run]; VECTORS];
        (1..VECTORS).for_each(|vector| current[vector] = &runs[vector][run]);
        for first in (0..TILE / (SUMS * S::BYTES)).map(|part| part * SUMS * S::BYTES) {
            let mut sums = [[simd.zero(); SUMS]; VECTORS];
            for (sums, run) in sums.iter_mut().zip(current) {
                *sums = [simd.splat32(run.start); SUMS];
            }
            let mut add = {
                #[inline(always)]
                |quad: usize, tile: &[u8; TILE]| {
                    for at in 0..SUMS {
                        if (at * S::BYTES).is_multiple_of(LINE) {
                            prefetch_line(tile.as_ptr().wrapping_add(RUN * TILE + first + at * S::BYTES));
                        }
                        let weights = simd.load(&tile[first + at * S::BYTES..]);
                        for (sums, run) in sums.iter_mut().zip(current) {
                            sums[at] = simd.add16(sums[at], simd.pair_products(weights, simd.splat32(run.quads[quad])));
                        }
                    }
                }
            };
            // A known trip count unrolls. With several vectors, the compiler would then reorder the sums and spill them.
            if let Some(tiles) = tiles.as_array::<RUN>().filter(|_| VECTORS == 1) {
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
                    simd.store(totals, simd.add_pairs(simd.load(totals), sum, simd.splat16(1)));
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
