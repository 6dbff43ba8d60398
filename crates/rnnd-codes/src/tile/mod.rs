//! Computes a *tile*: the matrix of all squared distances between two small groups of vectors, or *points*, in 16-bit
//! arithmetic. Graph builds and similarity joins use tiles to propose edges and near pairs, which they then measure
//! more exactly. A point may also be packed bits, which is called a *row of bits* even when it is a tile's column. The
//! entries are then scaled Hamming or Jaccard distances instead.
//!
//! A [`Frame`] first recodes the points into a [`Group`] of signed bytes, centred on the group and scaled so that any
//! squared distance fits a `u16`. An instruction set without a four-byte dot product then never widens its sums, which
//! doubles its speed. A tight group is also rounded more finely than one quantizer for all points could round it.
//!
//! One group is the tile's rows, and another, or the same, is packed as its [`Columns`]. The [`Tile`] is filled one
//! *band* of 8 rows by one *block* of 32 columns at a time. A *word* is four components in a `u32`.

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

/// The entry of a tile's column that holds no point. No real distance is this large.
pub const FAR: u16 = u16::MAX;
/// The largest squared length of a point in a [`Group`], so that any squared distance is at most `(|a| + |b|)² < FAR`.
pub const MAX_SQUARED_LENGTH: u32 = (1 << 14) - 1;
/// The largest magnitude of a component in a [`Group`]. Adding `BIAS` then gives a byte in `1..=127`.
pub const MAX_COMPONENT: i16 = 63;
/// This is added to the columns' components, because the dot products multiply an unsigned byte by a signed one.
const BIAS: u8 = 64;

/// The number of columns in a block, whose entries in one row fill a cache line.
pub const COLUMNS: usize = 32;
/// The number of rows in a band.
const BAND: usize = 8;

/// One cache line, with a 16-bit value for each of a block's columns.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Line(pub [u16; COLUMNS]);

/// Points that a [`Frame`] has recoded as signed bytes, or rows of packed bits.
#[derive(Default)]
pub struct Group {
    len: usize,
    /// The number of words in a point. It is a multiple of four, except for rows of bits.
    stride: usize,
    /// Each point's signed bytes, four to a word. The number of points is padded to a whole block.
    words: Vec<u32>,
    squared_lengths: Vec<u16>,
    /// For each point `a`, the part of a squared distance that depends only on `a` when it is the tile's row:
    /// `|a|² + 2 × BIAS × Σa`, where `Σa` sums its components. The second part cancels the bias that the columns add to
    /// the dot product.
    row_terms: Vec<u16>,
    /// The scale of a tile's entries if the points are rows of bits, and otherwise `None`.
    bit_scale: Option<BitScale>,
    /// For rows of bits under Jaccard distance, the number of one bits in each.
    ones: Vec<i32>,
}

impl Group {
    /// Reserves memory, so that [`Self::reset`] need not allocate the components of up to `len` points.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.words, len.next_multiple_of(COLUMNS) * components / 4)
    }

    /// Resizes the group to `len` points, each of which the caller must then set. `components` must be a multiple of
    /// 16, except for rows of bits.
    pub fn reset(&mut self, len: usize, components: usize) {
        (self.len, self.stride, self.bit_scale) = (len, components / 4, None);
        let padded = len.next_multiple_of(COLUMNS);
        self.words.resize(padded * self.stride, 0);
        self.squared_lengths.resize(padded, 0);
        self.row_terms.resize(padded, 0);
    }

    /// Sets the point at position `at`, and returns its squared length. No component's magnitude may exceed
    /// [`MAX_COMPONENT`]. If the result exceeds [`MAX_SQUARED_LENGTH`], the caller must shorten the point and set it
    /// again.
    #[inline(always)]
    pub fn set(&mut self, at: usize, components: &[i16]) -> u32 {
        self.components_mut(at).iter_mut().zip(components).for_each(|(byte, &component)| *byte = component as i8);
        let sum = components.iter().fold(0i16, |sum, &component| sum.wrapping_add(component));
        let squared = components.iter().fold(0i32, |sum, &c| sum.wrapping_add(i32::from(c).wrapping_mul(i32::from(c))));
        self.set_terms(at, squared, sum.into())
    }

    /// Returns a point's components for the caller to write in place, after which it must call [`Self::finish_point`].
    #[inline(always)]
    fn components_mut(&mut self, at: usize) -> &mut [i8] {
        cast_slice_mut(&mut self.words[at * self.stride..][..self.stride])
    }

    /// Does the rest of [`Self::set`] for a point that has been written in place and fills whole cache lines. Returns
    /// its squared length.
    #[inline(always)]
    fn finish_point<S: Simd>(&mut self, simd: S, at: usize) -> u32 {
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

/// A group's points as the columns of a tile. They are interleaved, so that one register holds the same components of
/// many points.
#[derive(Default)]
pub struct Columns {
    len: usize,
    /// The components plus [`BIAS`], block by block. With a four-byte dot product, each two lines hold one word of each
    /// of a block's points. Without one, each line holds two components of each.
    lines: Vec<Line>,
    squared_lengths: Vec<Line>,
    /// A mask for each block, which is [`FAR`] in the columns past the last point and zero in the others.
    padding: Vec<Line>,
    /// For rows of bits under Jaccard distance, the number of one bits in each.
    ones: Vec<i32>,
}

impl Columns {
    /// Reserves memory, so that [`Self::pack`] need not allocate the components of up to `len` points.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn reserve(&mut self, len: usize, components: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.lines, len.div_ceil(COLUMNS) * components / 2)
    }

    /// Replaces the columns by the points of `group`. The layout depends on `isa`, so a tile must be filled with the
    /// same one.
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

/// Transposes one block of `points`, each of `stride` words, into `lines`, and adds [`BIAS`] to each component.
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
            let transposed = load_transposed(simd, &points[first * pairs + first_pair..], pairs);
            for (line, register) in lines.iter_mut().zip(transposed) {
                simd.store(&mut line.0[first..], simd.sub_u8(cast(register), minus_bias));
            }
        }
    }
}

/// Loads the first eight columns of `values`, a matrix that is `stride` wide, into one register each. It reads as many
/// rows as a register has 16-bit lanes.
#[inline(always)]
fn load_transposed<S: Simd>(simd: S, values: &[u16], stride: usize) -> [S::U16s; 8] {
    let (mut rows, values) = ([simd.zero(); 8], &values[..(S::BYTES / 2 - 1) * stride + 8]);
    for (at, row) in rows.iter_mut().enumerate() {
        *row = simd.load_quarters(&values[at * stride..], 8 * stride);
    }
    simd.transpose_u16(rows)
}

/// A matrix of squared distances, whose rows are padded with [`FAR`] to whole cache lines.
#[derive(Default)]
pub struct Tile {
    lines: Vec<Line>,
    blocks: usize,
    /// Scratch for the kernel with 16-bit sums: the current band's components. Each pair of them is stored twice in a
    /// `u32`, so that a 32-bit broadcast puts the pair in every 16-bit lane.
    band: Vec<u32>,
}

impl Tile {
    /// Reserves memory, so that filling the tile need not allocate the entries of up to this many `rows` and `columns`.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn reserve(&mut self, rows: usize, columns: usize) -> Result<(), OutOfMemory> {
        reserve_total(&mut self.lines, rows.next_multiple_of(BAND) * columns.div_ceil(COLUMNS))
    }

    /// Fills the tile with the squared distance from each point of `rows` to each of `columns`.
    pub fn fill(&mut self, isa: Isa, rows: &Group, columns: &Columns) {
        dispatch!(isa, |simd| self.fill_bands(simd, rows, columns, false));
    }

    /// Fills only the entries above the diagonal, with the distances from each point of `group` to the later ones.
    /// `columns` must hold the same points. The other entries are meaningless.
    pub fn fill_upper(&mut self, isa: Isa, group: &Group, columns: &Columns) {
        dispatch!(isa, |simd| self.fill_bands(simd, group, columns, true));
    }

    /// Fills the tile with all distances within `group`, and puts [`FAR`] on the diagonal. `columns` must hold the same
    /// points.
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
                    let transposed = load_transposed(simd, &values[column * width + row..], width);
                    for (at, register) in transposed.into_iter().enumerate() {
                        simd.store(&mut values[(row + at) * width + column..], register);
                    }
                }
            }
        }
        (0..group.len).for_each(|at| values[at * width + at] = FAR);
    }

    /// The distances from the row at position `at` to all columns, with their padding.
    #[inline(always)]
    pub fn row(&self, at: usize) -> &[u16] {
        cast_slice(self.lines_of(at))
    }

    /// The number of blocks of columns, which is the number of cache lines in a row.
    #[inline(always)]
    pub fn blocks(&self) -> usize {
        self.blocks
    }

    /// The entries of [`Self::row`], as cache lines.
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
                // The register blocking uses half of the CPU's vector registers as accumulators: 16 of 32, or 8 of 16.
                match (S::HAS_DOT4, S::BYTES, S::REGISTERS) {
                    (true, 64, _) => self.fill_in_32_bits::<S, 8, 2>(simd, rows, columns, first, block),
                    (true, ..) => self.fill_in_32_bits::<S, 4, 4>(simd, rows, columns, first, block),
                    (false, _, 32) => self.fill_in_16_bits::<S, 4, 4>(simd, rows, columns, first, block),
                    (false, ..) => self.fill_in_16_bits::<S, 4, 2>(simd, rows, columns, first, block),
                }
            }
        }
    }

    /// Fills the band of rows from `first` in one `block` of columns, by four-byte dot products with 32-bit sums.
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

    /// Fills the band of rows from `first` in one `block` of columns, by two-byte dot products with 16-bit sums. The
    /// sums may wrap, but each final distance fits 16 bits, so it is still exact.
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

    /// Writes `|a|² + |b|² − 2 a·b` for one row `a` and one register of columns `b`, given their biased `dots`.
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
