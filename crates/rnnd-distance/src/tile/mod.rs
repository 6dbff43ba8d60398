//! All distances within a small group of points, in 16-bit arithmetic.
//!
//! A group is recoded in a [`Frame`] of its own, centred on it and scaled so that any squared distance fits
//! a `u16`. Sums then never need widening, which doubles the speed of byte products on AVX2, and a tight
//! group gets a finer grid than the global codes could give it. The results only seed edges.

mod frame;

pub use frame::{Frame, Source};

use rnnd_support::{OutOfMemory, reserve_total};

use crate::Isa;
use crate::simd::Simd;

/// The distance to a column that holds no point. No real one is this large.
pub const FAR: u16 = u16::MAX;
/// The largest squared length of a framed point, so that `(|a| + |b|)² < FAR`.
pub const MAX_SQUARED_LENGTH: u32 = (1 << 14) - 1;
/// The largest magnitude of a framed component. Adding `BIAS` makes one a byte in 1..=127.
pub const MAX_COMPONENT: i16 = 63;
const BIAS: u8 = 64;

/// Columns in a block: one cache line of results.
pub const COLUMNS: usize = 32;
/// Rows are processed in bands of this many.
const BAND: usize = 8;

/// One pair of components from each of a block's columns.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Line(pub [u16; COLUMNS]);

/// Framed points.
#[derive(Default)]
pub struct Group {
    len: usize,
    /// Pairs of components in a point; a multiple of eight.
    pairs: usize,
    /// Each point's pairs of signed bytes. Room is kept for a whole block of points.
    values: Vec<u16>,
    squared_lengths: Vec<u16>,
    /// Each point's share of a distance when it is the row: its squared length, plus what the bias takes away.
    row_terms: Vec<u16>,
}

impl Group {
    /// Makes room, so that [`Self::reset`] need not for up to `len` points of `components`.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.values, len.next_multiple_of(COLUMNS) * components / 2)
    }

    /// Empties the group and makes room for `len` points of `components`, a multiple of 16.
    pub fn reset(&mut self, len: usize, components: usize) {
        (self.len, self.pairs) = (len, components / 2);
        let padded = len.next_multiple_of(COLUMNS);
        self.values.resize(padded * self.pairs, 0);
        self.squared_lengths.resize(padded, 0);
        self.row_terms.resize(padded, 0);
    }

    /// Sets a point, unless it is too long; either way returns its squared length.
    /// Its components are within [`MAX_COMPONENT`].
    #[inline(always)]
    pub fn set(&mut self, at: usize, components: &[i16]) -> u32 {
        self.components_mut(at).iter_mut().zip(components).for_each(|(byte, &component)| *byte = component as i8);
        let sum = components.iter().fold(0i16, |sum, &component| sum.wrapping_add(component));
        let squared = components.iter().fold(0i32, |sum, &c| sum.wrapping_add(i32::from(c).wrapping_mul(i32::from(c))));
        self.set_terms(at, squared, sum.into())
    }

    /// A point's components, for the caller to write and then to [`Self::settle`].
    #[inline(always)]
    fn components_mut(&mut self, at: usize) -> &mut [i8] {
        bytemuck::cast_slice_mut(&mut self.values[at * self.pairs..][..self.pairs])
    }

    /// Like [`Self::set`], for a point of whole cache lines that has been written in place.
    #[inline(always)]
    fn settle<S: Simd>(&mut self, simd: S, at: usize) -> u32 {
        let (mut squares, mut sums) = (simd.zero(), simd.zero());
        for part in self.components_mut(at).chunks_exact(S::BYTES) {
            squares = simd.add_squares(squares, simd.load(part), simd.zero());
            sums = simd.add16(sums, simd.pair_products(simd.splat16(0x0101), simd.load(part)));
        }
        let [squared, sum, ..] = simd.totals([squares, simd.add_pairs(simd.zero(), sums, simd.splat16(1)), sums, sums]);
        self.set_terms(at, squared, sum)
    }

    #[inline(always)]
    fn set_terms(&mut self, at: usize, squared: i32, sum: i32) -> u32 {
        self.squared_lengths[at] = squared as u16;
        self.row_terms[at] = (squared as u16).wrapping_add((sum as u16).wrapping_mul(2 * u16::from(BIAS)));
        squared as u32
    }
}

/// A group's points, interleaved so that one register holds the same components of many.
#[derive(Default)]
pub struct Columns {
    len: usize,
    /// Per block, one line for each pair of components.
    lines: Vec<Line>,
    squared_lengths: Vec<Line>,
    /// [`FAR`] in the columns past the last point.
    padding: Vec<Line>,
}

impl Columns {
    /// Makes room, so that [`Self::pack`] need not for up to `len` points of `components`.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.lines, len.div_ceil(COLUMNS) * components / 2)
    }

    /// Becomes the points of `group`.
    pub fn pack(&mut self, isa: Isa, group: &Group) {
        let (blocks, pairs) = (group.len.div_ceil(COLUMNS), group.pairs);
        self.len = group.len;
        self.lines.resize(blocks * pairs, Line([0; COLUMNS]));
        self.squared_lengths.clear();
        self.squared_lengths.extend(group.squared_lengths.as_chunks().0.iter().map(|&lengths| Line(lengths)));
        self.padding.clear();
        self.padding.resize(blocks, Line([0; COLUMNS]));
        bytemuck::cast_slice_mut::<_, u16>(&mut self.padding)[group.len..].fill(FAR);
        dispatch!(isa, |simd| {
            for (band, points) in group.values.chunks_exact(BAND * pairs).enumerate() {
                let lines = &mut self.lines[band * BAND / COLUMNS * pairs..][..pairs];
                for (eighth, lines) in lines.as_chunks_mut::<8>().0.iter_mut().enumerate() {
                    let turned = simd.transpose16(square(points, pairs, eighth * 8));
                    for (line, pairs) in lines.iter_mut().zip(turned) {
                        let mut bytes: [u8; 16] = bytemuck::cast(pairs);
                        bytes.iter_mut().for_each(|byte| *byte = byte.wrapping_add(BIAS));
                        line.0.as_chunks_mut::<8>().0[band % (COLUMNS / BAND)] = bytemuck::cast(bytes);
                    }
                }
            }
        });
    }
}

/// Eight rows of eight values from `start`, in a matrix `stride` wide.
#[inline(always)]
fn square(values: &[u16], stride: usize, start: usize) -> [[u16; 8]; 8] {
    let mut square = [[0; 8]; 8];
    for (at, row) in square.iter_mut().enumerate() {
        row.copy_from_slice(&values[start + at * stride..][..8]);
    }
    square
}

/// A matrix of squared distances, with rows padded by [`FAR`] to whole cache lines.
#[derive(Default)]
pub struct Tile {
    lines: Vec<Line>,
    blocks: usize,
    /// A band of rows, each pair of components stored twice so that a plain 32-bit load broadcasts it.
    band: Vec<[u32; 8]>,
}

impl Tile {
    /// Makes room, so that filling it with up to this many `rows` and `columns` need not.
    pub fn reserve(&mut self, rows: usize, columns: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.lines, rows.next_multiple_of(BAND) * columns.div_ceil(COLUMNS))
    }

    /// Distances from each point of `rows` to each of `columns`.
    pub fn fill(&mut self, isa: Isa, rows: &Group, columns: &Columns) {
        dispatch!(isa, |simd| self.fill_bands(simd, rows, columns, false));
    }

    /// Distances within `group`, which `columns` holds too, with [`FAR`] from each point to itself.
    pub fn fill_symmetric(&mut self, isa: Isa, group: &Group, columns: &Columns) {
        dispatch!(isa, |simd| {
            self.fill_bands(simd, group, columns, true);
            let width = self.blocks * COLUMNS;
            let values: &mut [u16] = bytemuck::cast_slice_mut(&mut self.lines);
            for row in (COLUMNS..group.len).step_by(BAND) {
                for column in (0..row - row % COLUMNS).step_by(BAND) {
                    let turned = simd.transpose16(square(values, width, column * width + row));
                    for (at, turned) in turned.iter().enumerate() {
                        values[(row + at) * width + column..][..8].copy_from_slice(turned);
                    }
                }
            }
            (0..group.len).for_each(|at| values[at * width + at] = FAR);
        });
    }

    /// One point's distances.
    #[inline(always)]
    pub fn row(&self, at: usize) -> &[u16] {
        bytemuck::cast_slice(self.lines_of(at))
    }

    /// Cache lines in a row.
    #[inline(always)]
    pub fn blocks(&self) -> usize {
        self.blocks
    }

    #[inline(always)]
    pub fn lines_of(&self, at: usize) -> &[Line] {
        &self.lines[at * self.blocks..][..self.blocks]
    }

    #[inline(always)]
    fn fill_bands<S: Simd>(&mut self, simd: S, rows: &Group, columns: &Columns, upper_only: bool) {
        let (pairs, blocks) = (rows.pairs, columns.len.div_ceil(COLUMNS));
        self.blocks = blocks;
        let needed = rows.len.next_multiple_of(BAND) * blocks;
        self.lines.resize(needed.max(self.lines.len()), Line([0; COLUMNS]));
        self.band.resize(BAND * pairs / 8, [0; 8]);
        for first in (0..rows.len).step_by(BAND) {
            let points = &rows.values[first * pairs..][..BAND * pairs];
            for (band, &pairs) in self.band.iter_mut().zip(points.as_chunks().0) {
                *band = simd.double16(pairs);
            }
            for block in if upper_only { first / COLUMNS } else { 0 }..blocks {
                // Eight accumulators, whatever the width of a register.
                match S::BYTES {
                    64 => self.fill_block::<S, 8, 1>(simd, rows, columns, first, block),
                    32 => self.fill_block::<S, 4, 2>(simd, rows, columns, first, block),
                    _ => self.fill_block::<S, 2, 4>(simd, rows, columns, first, block),
                }
            }
        }
    }

    /// `|a|² + |b|² - 2 a·b` for a band and a block. Sums wrap freely: the result fits, so it comes out right.
    #[inline(always)]
    fn fill_block<S: Simd, const ROWS: usize, const PARTS: usize>(
        &mut self,
        simd: S,
        rows: &Group,
        columns: &Columns,
        first: usize,
        block: usize,
    ) {
        let lines = &columns.lines[block * rows.pairs..][..rows.pairs];
        let lanes = S::BYTES / 2;
        for offset in 0..BAND / ROWS {
            let mut dots = [[simd.zero(); PARTS]; ROWS];
            // Two pairs a step, to halve the loop's own overhead.
            let (steps, mut band): (_, [&[[u32; 2]]; ROWS]) = (lines.as_chunks::<2>().0, [&[]; ROWS]);
            for (row, band) in (offset * ROWS..).zip(&mut band) {
                *band = &self.band.as_flattened().as_chunks().0[row * steps.len()..][..steps.len()];
            }
            for (step, lines) in steps.iter().enumerate() {
                for (at, line) in lines.iter().enumerate() {
                    for (dots, band) in dots.iter_mut().zip(band) {
                        for (part, dot) in dots.iter_mut().enumerate() {
                            let columns = simd.load(&line.0[part * lanes..]);
                            *dot = simd.add16(*dot, simd.pair_products(columns, simd.splat32(band[step][at])));
                        }
                    }
                }
            }
            for (row, dots) in (first + offset * ROWS..).zip(dots) {
                let (own, out) = (simd.splat16(rows.row_terms[row]), &mut self.lines[row * self.blocks + block].0);
                for (part, dot) in dots.into_iter().enumerate() {
                    let at = part * lanes;
                    let lengths = simd.add16(own, simd.load(&columns.squared_lengths[block].0[at..]));
                    let distances = simd.sub16(lengths, simd.add16(dot, dot));
                    simd.store(&mut out[at..], simd.or(distances, simd.load(&columns.padding[block].0[at..])));
                }
            }
        }
    }
}
