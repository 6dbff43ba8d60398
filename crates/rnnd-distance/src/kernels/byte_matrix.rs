//! A matrix of 7-bit weights times a vector of bytes. It is half the size of 16-bit weights, and one query's
//! projection takes as long as reading the matrix does.

use rnnd_support::{Buffer, OutOfMemory};

use super::shorts::ROUNDER;
use crate::Isa;
use crate::isa::dispatch;
use crate::simd::Simd;

/// Rows in a tile. Their sums fill eight AVX2 registers.
pub const TILE_ROWS: usize = 64;
/// Columns in a tile: the bytes of one 32-bit lane.
const TILE_COLUMNS: usize = 4;
const TILE: usize = TILE_ROWS * TILE_COLUMNS;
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

    /// Rounds `vector` to bytes, adds their product to `out`, and leaves in `vector` what the rounding lost.
    /// Returns the value of a byte's step.
    pub fn add_product(&self, isa: Isa, vector: &mut [f32], bytes: &mut Vec<i8>, out: &mut [f32]) -> f32 {
        bytes.resize(self.quads * TILE_COLUMNS, 0);
        bytes[vector.len()..].fill(0);
        dispatch!(isa, |simd| {
            let step = largest(vector).max(f32::MIN_POSITIVE.sqrt()) / 127.0;
            let per_step = 1.0 / step;
            for (byte, value) in bytes.iter_mut().zip(&mut *vector) {
                let rounded = *value * per_step + ROUNDER;
                *byte = rounded.to_bits() as i8;
                *value -= (rounded - ROUNDER) * step;
            }
            self.multiply(simd, bytes, step * self.step, out);
            step
        })
    }

    #[inline(always)]
    fn multiply<S: Simd>(&self, simd: S, bytes: &[i8], factor: f32, out: &mut [f32]) {
        /// Enough registers for a tile, however narrow they are.
        const MOST: usize = TILE / 16;
        let excess = bytes.iter().fold(0i32, |sum, &byte| sum.wrapping_add(byte.into())).wrapping_mul(BIAS);
        let bands = self.tiles.as_chunks::<TILE>().0.chunks_exact(self.quads);
        for (tiles, out) in bands.zip(out.as_chunks_mut::<TILE_ROWS>().0) {
            let mut sums = [simd.zero(); MOST];
            for (tile, &quad) in tiles.iter().zip(bytes.as_chunks::<TILE_COLUMNS>().0) {
                let quad = simd.splat32(bytemuck::cast(quad));
                for (sum, weights) in sums.iter_mut().zip(tile.chunks_exact(S::BYTES)) {
                    *sum = simd.add_quads(*sum, simd.load(weights), quad);
                }
            }
            let mut totals = [0i32; TILE_ROWS];
            totals.chunks_exact_mut(S::BYTES / 4).zip(sums).for_each(|(totals, sum)| simd.store(totals, sum));
            out.iter_mut().zip(totals).for_each(|(out, total)| *out += total.wrapping_sub(excess) as f32 * factor);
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
