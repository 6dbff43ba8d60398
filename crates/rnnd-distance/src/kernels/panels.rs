//! Dot products of many rows with many queries, in 16-bit fixed point, for a tiled scan.

use rnnd_support::OutOfMemory;

use super::shorts::Shorts;
use crate::aligned::Aligned;
use crate::simd::Simd;

/// Queries in a panel: one cache line holds a pair of values from each.
pub const PANEL: usize = 16;
/// Rows multiplied by a panel at a time.
pub const BAND: usize = 8;

/// Queries, interleaved in panels.
#[derive(Debug, Default)]
pub struct Panels {
    lines: Aligned<[u32; PANEL]>,
    /// Pairs of values in a padded query.
    pairs: usize,
}

impl Panels {
    /// Interleaves `queries`, and pads them with zeros to whole panels.
    pub fn new(queries: &Shorts, dim: usize) -> Result<Self, OutOfMemory> {
        let pairs = Shorts::stride_for(dim) / 2;
        let mut lines = Aligned::<[u32; PANEL]>::default();
        lines.resize(queries.rows().div_ceil(PANEL) * pairs)?;
        for at in 0..queries.rows() {
            let slots = lines[at / PANEL * pairs..].iter_mut();
            slots.zip(bytemuck::cast_slice(queries.row(at).0)).for_each(|(line, &pair)| line[at % PANEL] = pair);
        }
        Ok(Self { lines, pairs })
    }

    /// The dot products of a panel's queries with the [`BAND`] rows from `first`.
    #[inline(always)]
    pub fn times<S: Simd>(&self, simd: S, panel: usize, rows: &Shorts, first: usize) -> [[i32; PANEL]; BAND] {
        let (lines, mut out) = (&self.lines[panel * self.pairs..][..self.pairs], [[0; PANEL]; BAND]);
        // Eight accumulators, whatever the width of a register.
        match S::BYTES {
            64 => band::<S, 8, 1>(simd, lines, rows, first, &mut out),
            32 => band::<S, 4, 2>(simd, lines, rows, first, &mut out),
            _ => band::<S, 2, 4>(simd, lines, rows, first, &mut out),
        }
        out
    }
}

#[inline(always)]
fn band<S: Simd, const ROWS: usize, const PARTS: usize>(
    simd: S,
    lines: &[[u32; PANEL]],
    rows: &Shorts,
    first: usize,
    out: &mut [[i32; PANEL]; BAND],
) {
    /// Pairs in a step of the loop, to cut its own overhead.
    const STEP: usize = 2;
    let lines = lines.as_chunks::<STEP>().0;
    for (offset, out) in out.as_chunks_mut::<ROWS>().0.iter_mut().enumerate() {
        let mut pairs: [&[[u32; STEP]]; ROWS] = [&[]; ROWS];
        for (at, pairs) in pairs.iter_mut().enumerate() {
            *pairs = &bytemuck::cast_slice(rows.row(first + offset * ROWS + at).0)[..lines.len()];
        }
        let mut sums = [[simd.zero(); PARTS]; ROWS];
        for (step, lines) in lines.iter().enumerate() {
            for (at, line) in lines.iter().enumerate() {
                for (sums, pairs) in sums.iter_mut().zip(pairs) {
                    let pair = simd.splat32(pairs[step][at]);
                    for (part, sum) in sums.iter_mut().enumerate() {
                        *sum = simd.add_pairs(*sum, simd.load(&line[part * PANEL / PARTS..]), pair);
                    }
                }
            }
        }
        for (out, sums) in out.iter_mut().zip(sums) {
            out.chunks_exact_mut(PANEL / PARTS).zip(sums).for_each(|(out, sum)| simd.store(out, sum));
        }
    }
}
