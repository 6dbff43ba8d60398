//! Lets the float kernels of `rnnd-distance` read a compact row's *record* directly, by decoding each register of
//! values as it is loaded. A record holds one vector, or *row*, in about one byte a value, and the parent module
//! describes its layout.

use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::{Floats, Stored, Table};
use rnnd_distance::internal::sums::{Operand, SUM_LANES};

use super::{BLOCK, CompactRows, TRAILER, center_number, record_bytes};

const _: () = assert!(BLOCK == SUM_LANES, "a step of a sum must be one block of a record");

/// A view of one record. The row's values are `share × center + step × number`. `center` is a vector that many rows
/// have in common, `share` is this row's multiple of it, each `number` is a signed byte, and each block of 32 values
/// has its own `step`.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    numbers: Stored<'a, i8>,
    /// The upper half of each block's `f32` step.
    steps: &'a [[u8; 2]],
    share: f32,
    /// The row's centre, or `None` if that is all ones.
    center: Option<Stored<'a, f32>>,
}

impl<'a> Record<'a> {
    /// Views the columns of `record` from `start` on, which must be a multiple of [`BLOCK`].
    #[inline(always)]
    pub fn new(record: &'a [u8], dim: usize, center: Option<&'a [f32]>, start: usize) -> Self {
        let (numbers, rest) = record.split_at(dim);
        let (steps, trailer) = rest.split_at(rest.len() - TRAILER);
        Self {
            numbers: Stored::new(&numbers[start..]),
            steps: &steps.as_chunks().0[start / BLOCK..],
            share: f32::from_le_bytes(trailer.as_chunks().0[0]),
            center: center.map(|center| Stored::of(&center[start..])),
        }
    }

    /// Computes `offsets + step × numbers`. A step and a number have eight significant bits each, so their product is
    /// exact, and the result is the same with or without a fused multiply-add.
    #[inline(always)]
    fn decode<S: Simd>(self, simd: S, block: usize, numbers: S::F32s, offsets: S::F32s) -> S::F32s {
        let step = f32::from_bits(u32::from(u16::from_le_bytes(self.steps[block])) << 16);
        simd.add_product_f32(offsets, simd.splat_f32(step), numbers)
    }
}

impl Operand<Floats> for Record<'_> {
    #[inline(always)]
    fn cut(self, dim: usize) -> Self {
        Self { numbers: self.numbers.cut(dim), center: self.center.map(|center| center.cut(dim)), ..self }
    }

    #[inline(always)]
    fn load<S: Simd>(self, simd: S, block: usize, part: usize) -> S::F32s {
        let mut offsets = simd.splat_f32(self.share);
        if let Some(center) = self.center {
            offsets = simd.mul_f32(offsets, center.load(simd, block, part));
        }
        self.decode(simd, block, self.numbers.load(simd, block, part), offsets)
    }

    #[inline(always)]
    fn load_rest<S: Simd>(self, simd: S, start: usize) -> S::F32s {
        static ONES: [f32; BLOCK] = [1.0; BLOCK];
        let center = match self.center {
            Some(center) => center.load_rest(simd, start),
            None => Stored::of(&ONES[..self.numbers.len() - start]).load_rest(simd, 0),
        };
        let offsets = simd.mul_f32(simd.splat_f32(self.share), center);
        self.decode(simd, start / BLOCK, self.numbers.load_rest(simd, start), offsets)
    }
}

impl<'a> Table for &'a CompactRows {
    type Row = Record<'a>;
    const BYTES_PER_COLUMN: usize = 1;

    #[inline(always)]
    fn row(self, number: u32) -> Record<'a> {
        Record::new(self.record(number), self.dim, self.center(center_number(self.record(number))), 0)
    }

    #[inline(always)]
    fn address(self, number: u32) -> *const u8 {
        self.records.as_ptr().wrapping_add(number as usize * record_bytes(self.dim))
    }
}
