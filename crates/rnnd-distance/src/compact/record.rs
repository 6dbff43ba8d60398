//! From a record to its values, and to their distance from a query.

use bytemuck::cast;
use rnnd_support::{LINE, prefetch_line};

use super::{BLOCK, TRAILER};
use crate::Isa;
use crate::kernels::floats::{Measure, last_term, term};
use crate::simd::{LANES, Simd};

/// One row's parts.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    bytes: &'a [u8],
    steps: &'a [[u8; 2]],
    share: f32,
    /// `None` for ones.
    center: Option<&'a [f32]>,
}

#[inline(always)]
fn step(upper: [u8; 2]) -> f32 {
    f32::from_bits(u32::from(u16::from_le_bytes(upper)) << 16)
}

/// [`LANES`] values: `offset + step × numbers`. A step and a number have eight bits each, so their product is exact.
struct Part<S: Simd> {
    /// `None` for zero.
    offset: Option<S::Floats>,
    step: f32,
    numbers: S::Floats,
}

impl<S: Simd> Part<S> {
    #[inline(always)]
    fn values(self, simd: S) -> S::Floats {
        match self.offset {
            Some(offset) => simd.add_exact_product(offset, cast([self.step; LANES]), self.numbers),
            None => simd.mul(cast([self.step; LANES]), self.numbers),
        }
    }
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn new(record: &'a [u8], dim: usize, center: Option<&'a [f32]>) -> Self {
        let (bytes, rest) = record.split_at(dim);
        let (steps, trailer) = rest.split_at(rest.len() - TRAILER);
        Self { bytes, steps: steps.as_chunks().0, share: f32::from_le_bytes(trailer.as_chunks().0[0]), center }
    }

    #[inline(always)]
    pub fn value(self, at: usize) -> f32 {
        let offset = self.center.map_or(self.share, |center| self.share * center[at]);
        offset + step(self.steps[at / BLOCK]) * f32::from(self.bytes[at].cast_signed())
    }

    /// Passes on each whole [`LANES`] values, with their number.
    #[inline(always)]
    fn for_each<S: Simd>(self, simd: S, each: impl FnMut(usize, Part<S>)) {
        let share = cast([self.share; LANES]);
        // Each case gets a loop of its own.
        match self.center.map(|center| &center.as_chunks::<LANES>().0[..self.bytes.len() / LANES]) {
            Some(center) => self.with_offsets(
                #[inline(always)]
                |at| Some(simd.mul(share, cast(center[at]))),
                each,
            ),
            None if self.share == 0.0 => self.with_offsets(|_| None, each),
            None => self.with_offsets(|_| Some(share), each),
        }
    }

    #[inline(always)]
    fn with_offsets<S: Simd>(self, offset: impl Fn(usize) -> Option<S::Floats>, mut each: impl FnMut(usize, Part<S>)) {
        const PARTS: usize = BLOCK / LANES;
        let mut pass_on = {
            #[inline(always)]
            |at: usize, bytes: &[u8; LANES], upper: [u8; 2]| {
                let numbers = cast(bytes.map(|byte| f32::from(byte.cast_signed())));
                each(at, Part { offset: offset(at), step: step(upper), numbers });
            }
        };
        let (blocks, rest) = self.bytes.as_chunks::<LANES>().0.as_chunks::<PARTS>();
        for (block, (parts, &upper)) in blocks.iter().zip(&self.steps[..blocks.len()]).enumerate() {
            for (at, bytes) in parts.iter().enumerate() {
                pass_on(block * PARTS + at, bytes, upper);
            }
        }
        for (at, bytes) in (blocks.len() * PARTS..).zip(rest) {
            pass_on(at, bytes, self.steps[blocks.len()]);
        }
    }

    pub fn widen(self, isa: Isa, out: &mut [f32]) {
        let (parts, rest) = out.as_chunks_mut::<LANES>();
        dispatch!(isa, |simd| self.for_each(
            simd,
            #[inline(always)]
            |at, part| parts[at] = cast(part.values(simd))
        ));
        (parts.len() * LANES..).zip(rest).for_each(|(at, slot)| *slot = self.value(at));
    }

    /// With a `scale`, the values are first multiplied by it. Meanwhile it prefetches as long a record from `ahead`.
    #[inline(always)]
    pub fn measure(self, isa: Isa, what: Measure, query: &[f32], scale: Option<f32>, ahead: *const u8) -> f32 {
        match (what, scale) {
            (Measure::SquaredL2, None) => dispatch!(isa, |s| self.sum::<_, true, false>(s, query, 1.0, ahead)),
            (Measure::SquaredL2, Some(by)) => dispatch!(isa, |s| self.sum::<_, true, true>(s, query, by, ahead)),
            (Measure::Dot, _) => dispatch!(isa, |s| self.sum::<_, false, true>(s, query, scale.unwrap_or(1.0), ahead)),
        }
    }

    #[inline(always)]
    fn sum<S: Simd, const L2: bool, const SCALED: bool>(
        self,
        simd: S,
        query: &[f32],
        by: f32,
        ahead: *const u8,
    ) -> f32 {
        let (dim, mut sum) = (self.bytes.len(), cast([0f32; LANES]));
        let parts = &query.as_chunks::<LANES>().0[..dim / LANES];
        self.for_each(
            simd,
            #[inline(always)]
            |at, part| {
                if at.is_multiple_of(BLOCK / LANES) {
                    prefetch_line(ahead.wrapping_add(at * LANES + LINE));
                }
                let term = if L2 && !SCALED && part.offset.is_none() {
                    let gaps = simd.add_exact_product(cast(parts[at]), cast([-part.step; LANES]), part.numbers);
                    simd.mul(gaps, gaps)
                } else {
                    term::<S, L2, SCALED>(simd, cast(parts[at]), part.values(simd), by)
                };
                sum = simd.add(sum, term);
            },
        );
        if !dim.is_multiple_of(LANES) {
            let first = dim.saturating_sub(LANES);
            let last: [f32; LANES] =
                std::array::from_fn(|at| if first + at < dim { self.value(first + at) } else { 0.0 });
            sum = simd.add(sum, last_term::<S, L2, SCALED>(simd, query, cast(last), by));
        }
        simd.sum(sum)
    }
}
