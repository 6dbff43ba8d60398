//! All distances within a small group of points, in 16-bit arithmetic.
//!
//! A group is recoded in a [`Frame`] of its own, centred on it and scaled so that any squared distance fits
//! a `u16`. A back end without a four-byte dot product then never widens its sums, which doubles its speed,
//! and a tight group gets a finer grid than the global codes could give it. The results only propose edges and pairs.

mod bits;
mod frame;

pub use bits::BitScale;
pub use frame::{Frame, Source};

use bytemuck::{cast, cast_slice, cast_slice_mut};
use rnnd_support::{OutOfMemory, reserve_total};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

use crate::kernels::outer_product::{add_products, pack_columns, rows_from};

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

/// A 16-bit value for each of a block's columns.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Line(pub [u16; COLUMNS]);

/// Framed points.
#[derive(Default)]
pub struct Group {
    len: usize,
    /// Words in a point; a multiple of four.
    stride: usize,
    /// Each point's signed bytes, four to a word. Room is kept for a whole block of points.
    words: Vec<u32>,
    squared_lengths: Vec<u16>,
    /// Each point's share of a distance when it is the row: its squared length, plus what the bias takes away.
    row_terms: Vec<u16>,
    /// Set if the points are rows of bits. Under Jaccard distance, `ones` then has each one's count of one bits.
    bit_scale: Option<BitScale>,
    ones: Vec<i32>,
}

impl Group {
    /// Makes room, so that [`Self::reset`] need not for up to `len` points of `components`.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.words, len.next_multiple_of(COLUMNS) * components / 4)
    }

    /// Empties the group and makes room for `len` points of `components`, a multiple of 16.
    pub fn reset(&mut self, len: usize, components: usize) {
        (self.len, self.stride, self.bit_scale) = (len, components / 4, None);
        let padded = len.next_multiple_of(COLUMNS);
        self.words.resize(padded * self.stride, 0);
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
        cast_slice_mut(&mut self.words[at * self.stride..][..self.stride])
    }

    /// Like [`Self::set`], for a point of whole cache lines that has been written in place.
    #[inline(always)]
    fn settle<S: Simd>(&mut self, simd: S, at: usize) -> u32 {
        let (mut squares, mut sums) = (simd.zero(), simd.zero());
        for part in self.components_mut(at).chunks_exact(S::BYTES) {
            squares = simd.add_squared_differences_i7(squares, simd.load(part), simd.zero());
            sums = simd.add_dot4_u7_i8(sums, simd.splat_u8(1), simd.load(part));
        }
        let [squared, sum, ..] = simd.totals_i32([squares, sums, squares, sums]);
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
    /// Per block: with a four-byte dot product, two lines for each four components, and otherwise one for each two.
    lines: Vec<Line>,
    squared_lengths: Vec<Line>,
    /// [`FAR`] in the columns past the last point.
    padding: Vec<Line>,
    /// As in a [`Group`] of bits.
    ones: Vec<i32>,
}

impl Columns {
    /// Makes room, so that [`Self::pack`] need not for up to `len` points of `components`.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.lines, len.div_ceil(COLUMNS) * components / 2)
    }

    /// Becomes the points of `group`, in the layout that tiles on `isa` read.
    pub fn pack(&mut self, isa: Isa, group: &Group) {
        let (blocks, pairs) = (group.len.div_ceil(COLUMNS), 2 * group.stride);
        self.len = group.len;
        self.lines.resize(blocks * pairs, Line([0; COLUMNS]));
        self.squared_lengths.clear();
        self.squared_lengths.extend(group.squared_lengths.as_chunks().0.iter().map(|&lengths| Line(lengths)));
        self.padding.clear();
        self.padding.resize(blocks, Line([0; COLUMNS]));
        cast_slice_mut::<_, u16>(&mut self.padding)[group.len..].fill(FAR);
        if group.bit_scale.is_some() {
            return self.pack_bits(group);
        }
        dispatch!(isa, |simd| {
            for (lines, points) in
                self.lines.chunks_exact_mut(pairs).zip(group.words.chunks_exact(COLUMNS * group.stride))
            {
                pack_block(simd, points, group.stride, lines);
            }
        });
    }
}

#[inline(always)]
fn pack_block<S: Simd>(simd: S, points: &[u32], stride: usize, lines: &mut [Line]) {
    let minus_bias = simd.splat_u8(BIAS.wrapping_neg());
    if S::HAS_DOT4 {
        let entries: &mut [[u32; COLUMNS]] = cast_slice_mut(lines);
        for first in (0..COLUMNS).step_by(S::LANES) {
            pack_columns(
                simd,
                &points[first * stride..],
                stride,
                #[inline(always)]
                |word, register| simd.store(&mut entries[word][first..], simd.sub_u8(cast(register), minus_bias)),
            );
        }
        return;
    }
    let (points, pairs) = (cast_slice(points), 2 * stride);
    for (first_pair, lines) in (0..).step_by(8).zip(lines.as_chunks_mut::<8>().0) {
        for first in (0..COLUMNS).step_by(S::BYTES / 2) {
            let turned = load_transposed(simd, &points[first * pairs + first_pair..], pairs);
            for (line, register) in lines.iter_mut().zip(turned) {
                simd.store(&mut line.0[first..], simd.sub_u8(cast(register), minus_bias));
            }
        }
    }
}

/// The first eight columns of a matrix that is `stride` wide, each in a register, for as many rows as that holds.
#[inline(always)]
fn load_transposed<S: Simd>(simd: S, values: &[u16], stride: usize) -> [S::U16s; 8] {
    let (mut rows, values) = ([simd.zero(); 8], &values[..(S::BYTES / 2 - 1) * stride + 8]);
    for (at, row) in rows.iter_mut().enumerate() {
        *row = simd.load_quarters(&values[at * stride..], 8 * stride);
    }
    simd.transpose_u16(rows)
}

/// A matrix of squared distances, with rows padded by [`FAR`] to whole cache lines.
#[derive(Default)]
pub struct Tile {
    lines: Vec<Line>,
    blocks: usize,
    /// For 16-bit sums: a band of rows, each pair of components stored twice so that a 32-bit load broadcasts it.
    band: Vec<u32>,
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

    /// Distances from each point of `group` to the later ones. `columns` holds the same points, and the other entries
    /// mean nothing.
    pub fn fill_upper(&mut self, isa: Isa, group: &Group, columns: &Columns) {
        dispatch!(isa, |simd| self.fill_bands(simd, group, columns, true));
    }

    /// Distances within `group`, which `columns` holds too, with [`FAR`] from each point to itself.
    pub fn fill_symmetric(&mut self, isa: Isa, group: &Group, columns: &Columns) {
        dispatch!(isa, |simd| {
            self.fill_bands(simd, group, columns, true);
            self.mirror(simd, group);
        });
    }

    /// Copies the blocks above the diagonal to those below it, and puts [`FAR`] on the diagonal.
    #[inline(always)]
    fn mirror<S: Simd>(&mut self, simd: S, group: &Group) {
        let width = self.blocks * COLUMNS;
        let values: &mut [u16] = cast_slice_mut(&mut self.lines);
        for column in (0..group.len).step_by(COLUMNS) {
            for row in (column + COLUMNS..group.len).step_by(BAND) {
                for column in (column..column + COLUMNS).step_by(S::BYTES / 2) {
                    let turned = load_transposed(simd, &values[column * width + row..], width);
                    for (at, register) in turned.into_iter().enumerate() {
                        simd.store(&mut values[(row + at) * width + column..], register);
                    }
                }
            }
        }
        (0..group.len).for_each(|at| values[at * width + at] = FAR);
    }

    /// One point's distances.
    #[inline(always)]
    pub fn row(&self, at: usize) -> &[u16] {
        cast_slice(self.lines_of(at))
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
        self.blocks = columns.len.div_ceil(COLUMNS);
        let needed = rows.len.next_multiple_of(BAND) * self.blocks;
        self.lines.resize(needed.max(self.lines.len()), Line([0; COLUMNS]));
        self.band.resize(if S::HAS_DOT4 || rows.bit_scale.is_some() { 0 } else { BAND * 2 * rows.stride }, 0);
        for first in (0..rows.len).step_by(BAND) {
            for (twice, &pair) in self.band.iter_mut().zip(cast_slice::<_, u16>(&rows.words[first * rows.stride..])) {
                *twice = u32::from(pair) * 0x1_0001;
            }
            for block in if upper_only { first / COLUMNS } else { 0 }..self.blocks {
                if let Some(scale) = rows.bit_scale {
                    match S::BYTES {
                        64 => self.fill_bits::<S, 8, 2>(simd, scale, (rows, first), (columns, block)),
                        _ => self.fill_bits::<S, 4, 2>(simd, scale, (rows, first), (columns, block)),
                    }
                    continue;
                }
                // With 32 registers there are 16 accumulators, and with 16 registers there are 8.
                match (S::HAS_DOT4, S::BYTES, S::REGISTERS) {
                    (true, 64, _) => self.fill_in_32_bits::<S, 8, 2>(simd, rows, columns, first, block),
                    (true, ..) => self.fill_in_32_bits::<S, 4, 4>(simd, rows, columns, first, block),
                    (false, _, 32) => self.fill_in_16_bits::<S, 4, 4>(simd, rows, columns, first, block),
                    (false, ..) => self.fill_in_16_bits::<S, 4, 2>(simd, rows, columns, first, block),
                }
            }
        }
    }

    /// One band and one block, by four-byte dot products.
    #[inline(always)]
    fn fill_in_32_bits<S: Simd, const ROWS: usize, const REGISTERS: usize>(
        &mut self,
        simd: S,
        rows: &Group,
        columns: &Columns,
        first: usize,
        block: usize,
    ) {
        let entries = &columns.lines.as_chunks::<2>().0[block * rows.stride..][..rows.stride];
        for first in (first..first + BAND).step_by(ROWS) {
            for column in (0..COLUMNS).step_by(REGISTERS * S::LANES) {
                let dots = add_products(
                    simd,
                    [[simd.zero(); REGISTERS]; ROWS],
                    (entries, 4 * column),
                    rows_from(&rows.words, rows.stride, first),
                    #[inline(always)]
                    |sum, [columns], [row]| simd.add_dot4_u7_i8(sum, columns, row),
                );
                for row in 0..ROWS {
                    for at in (0..REGISTERS).step_by(2) {
                        let dots = simd.narrow_i32([dots[row][at], dots[row][at + 1]]);
                        self.write(simd, (rows, first + row), (columns, block, column + at * S::LANES), dots);
                    }
                }
            }
        }
    }

    /// One band and one block, by two-byte dot products. The sums wrap freely: the result fits, so it comes out right.
    #[inline(always)]
    fn fill_in_16_bits<S: Simd, const ROWS: usize, const REGISTERS: usize>(
        &mut self,
        simd: S,
        rows: &Group,
        columns: &Columns,
        first: usize,
        block: usize,
    ) {
        let pairs = 2 * rows.stride;
        for offset in (0..BAND).step_by(ROWS) {
            for column in (0..COLUMNS).step_by(REGISTERS * S::BYTES / 2) {
                let dots = add_products(
                    simd,
                    [[simd.zero(); REGISTERS]; ROWS],
                    (&columns.lines[block * pairs..][..pairs], 2 * column),
                    rows_from(&self.band, pairs, offset),
                    #[inline(always)]
                    |sum, [columns, more_columns], [row, more]| {
                        let sum = simd.add_u16(sum, simd.dot2_u7_i8(columns, row));
                        simd.add_u16(sum, simd.dot2_u7_i8(more_columns, more))
                    },
                );
                for (row, dots) in dots.into_iter().enumerate() {
                    for (at, dots) in dots.into_iter().enumerate() {
                        let column = column + at * S::BYTES / 2;
                        self.write(simd, (rows, first + offset + row), (columns, block, column), dots);
                    }
                }
            }
        }
    }

    /// Writes `|a|² + |b|² − 2 a·b` for one row and a register of a block's columns.
    #[inline(always)]
    fn write<S: Simd>(
        &mut self,
        simd: S,
        (rows, row): (&Group, usize),
        (columns, block, column): (&Columns, usize, usize),
        dots: S::U16s,
    ) {
        let own = simd.splat_u16(rows.row_terms[row]);
        let lengths = simd.add_u16(own, simd.load(&columns.squared_lengths[block].0[column..]));
        let distances = simd.sub_u16(lengths, simd.add_u16(dots, dots));
        let padded = simd.or(cast(distances), simd.load(&columns.padding[block].0[column..]));
        simd.store(&mut self.lines[row * self.blocks + block].0[column..], padded);
    }
}
