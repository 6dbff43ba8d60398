//! The register-blocked inner loop that three modules share for their integer matrix products: `tile` for distance
//! matrices, `byte_matrix` for projecting vectors, and `panels` for a brute-force scan with many queries.
//!
//! A *word* is 32 bits of a vector, such as four byte components. The vectors of one operand, the *columns*, are
//! interleaved so that a register holds the same word of many of them. Those of the other, the *rows*, are stored
//! plainly, and each of their words is broadcast. Every lane thus sums one whole dot product, and nothing has to be
//! added across lanes.

use bytemuck::{Pod, cast};
use rnnd_distance::internal::Simd;

/// Adds to `sums` the dot products of `ROWS` rows with as many columns as fill `REGISTERS` registers, and returns them.
///
/// Entry `i` of `columns` holds word `i` of all columns, and the wanted columns start `offset` bytes into each entry.
/// `add(sum, columns' words, row's words)` multiplies and accumulates `WORDS` words at a time. The number of entries
/// must be a multiple of `WORDS`.
#[inline(always)]
pub fn add_products<S: Simd, Sum: Pod, const ROWS: usize, const REGISTERS: usize, const WORDS: usize>(
    simd: S,
    mut sums: [[Sum; REGISTERS]; ROWS],
    (columns, offset): (&[impl Pod], usize),
    rows: [&[u32]; ROWS],
    add: impl Fn(Sum, [S::U8s; WORDS], [S::U8s; WORDS]) -> Sum,
) -> [[Sum; REGISTERS]; ROWS] {
    let (steps, mut row_steps): (_, [&[[u32; WORDS]]; ROWS]) = (columns.as_chunks::<WORDS>().0, [&[]; ROWS]);
    for row in 0..ROWS {
        row_steps[row] = &rows[row].as_chunks().0[..steps.len()];
    }
    for (step, entries) in steps.iter().enumerate() {
        let mut loaded = [[simd.zero(); WORDS]; REGISTERS];
        for (register, loaded) in loaded.iter_mut().enumerate() {
            for word in 0..WORDS {
                loaded[word] = simd.load(&bytemuck::bytes_of(&entries[word])[offset + register * S::BYTES..]);
            }
        }
        for row in 0..ROWS {
            let mut words = [simd.zero(); WORDS];
            for (word, &value) in words.iter_mut().zip(&row_steps[row][step]) {
                *word = cast(simd.splat_i32(value.cast_signed()));
            }
            for register in 0..REGISTERS {
                sums[row][register] = add(sums[row][register], loaded[register], words);
            }
        }
    }
    sums
}

/// Returns slices that start at the `N` rows from `first` on, in a matrix of `words` whose rows are `stride` apart.
#[inline(always)]
pub fn rows_from<const N: usize>(words: &[u32], stride: usize, first: usize) -> [&[u32]; N] {
    let mut rows = [words; N];
    for (at, row) in rows.iter_mut().enumerate() {
        *row = &words[(first + at) * stride..];
    }
    rows
}

/// Interleaves `S::LANES` vectors, which lie `stride` apart in `words`, as columns. It calls `write(i, register)` with
/// word `i` of all the vectors. `stride` must be a multiple of four.
#[inline(always)]
pub fn pack_columns<S: Simd>(simd: S, words: &[u32], stride: usize, mut write: impl FnMut(usize, S::I32s)) {
    for first in (0..stride).step_by(4) {
        let mut rows = [simd.zero(); 4];
        for (at, row) in rows.iter_mut().enumerate() {
            *row = simd.load_quarters(&words[at * stride + first..], 4 * stride);
        }
        for (at, register) in simd.transpose_i32(rows).into_iter().enumerate() {
            write(first + at, register);
        }
    }
}
