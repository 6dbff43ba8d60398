//! Compact codes: a few cache lines that stand in for a point, and the rule for when to trust them.
//!
//! A point is centred, projected if that loses little, and rounded to 4 or 7 bits a component. Each code
//! has a *floor*, made of the rounding noise and whatever projection and clipping took from its point. A build measures
//! a code distance below either end's floor again on the points, and a search derives its errors from the floors.

mod bit_rows;
mod block_training;
mod directions;
mod encoder;
mod fit;
mod grid;
mod projection;
mod quantizer;
mod sample;
mod training;

use rayon::prelude::*;
use rnnd_distance::Isa;
use rnnd_distance::internal::{Simd, listed_bits};
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch, prefetch_line};

pub use bit_rows::BitCounts;
pub use block_training::BlockCodes;
pub use directions::ProductProbe;
pub use encoder::{Encoder, Probe};
pub use fit::Fit;
pub use projection::leading_axes;
pub(crate) use quantizer::rounded_limit;
pub use quantizer::{Bits, Projection, Quantizer};
pub use sample::Sample;

use crate::kernels;
pub use crate::kernels::codes::Batch;
use crate::points::Points;

/// Points coded together, so that the projection matrix is read once for all of them.
const BATCH: usize = 16;
/// Batches in a parallel task.
const TASK: usize = 64;

/// The codes of a graph's vertices.
#[derive(Debug)]
pub struct Codes {
    /// `stride` bytes a code, then one cache line that kernels may read and ignore.
    bytes: Buffer<u8>,
    /// Each code's floor on a logarithmic scale; see [`Quantizer::floor`].
    floor_levels: Buffer<u8>,
    bits: Bits,
    stride: usize,
}

impl Codes {
    fn zeroed(bits: Bits, stride: usize, len: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { bytes: Buffer::zeroed(len * stride + LINE)?, floor_levels: Buffer::zeroed(len)?, bits, stride })
    }

    /// Codes the points of `rows`, in parallel. Once `stop` says so, the rest are left blank.
    pub fn encode(
        quantizer: &Quantizer,
        points: Points<'_>,
        rows: &[u32],
        stop: &(dyn Fn() -> bool + Sync),
    ) -> Result<Self, OutOfMemory> {
        let (isa, stride) = (points.isa, quantizer.stride());
        let mut codes = Self::zeroed(quantizer.bits(), stride, rows.len())?;
        let bytes = codes.bytes.as_mut()?.par_chunks_mut(TASK * BATCH * stride);
        let tasks = (rows.par_chunks(TASK * BATCH), bytes, codes.floor_levels.as_mut()?.par_chunks_mut(TASK * BATCH));
        tasks.into_par_iter().filter(|_| !stop()).try_for_each(|(rows, bytes, floor_levels)| {
            let (mut work, mut scratch) = (Encoder::default(), Vec::new());
            for start in (0..rows.len()).step_by(BATCH) {
                let batch = start..rows.len().min(start + BATCH);
                work.begin(quantizer, batch.len())?;
                let mut outcome = Ok(());
                points.for_each(&rows[batch.clone()], &mut scratch, |at, point| {
                    outcome = outcome.and_then(|()| work.put(isa, quantizer, at, point));
                });
                outcome?;
                work.project(isa, quantizer, points.rows.span(&rows[batch.end..rows.len().min(batch.end + BATCH)]));
                for at in batch {
                    floor_levels[at] = work.code(isa, quantizer, at - start, &mut bytes[at * stride..][..stride]);
                }
            }
            Ok(())
        })?;
        Ok(codes)
    }

    /// Stored codes; `None` if the lengths disagree.
    pub fn from_parts(quantizer: &Quantizer, bytes: Buffer<u8>, floor_levels: Buffer<u8>) -> Option<Self> {
        let (bits, stride) = (quantizer.bits(), quantizer.stride());
        (floor_levels.len().checked_mul(stride)?.checked_add(LINE)? == bytes.len()).then_some(Self {
            bytes,
            floor_levels,
            bits,
            stride,
        })
    }

    /// What [`Self::from_parts`] takes.
    pub fn parts(&self) -> (&[u8], &[u8]) {
        (&self.bytes, &self.floor_levels)
    }

    /// The listed codes, renumbered from zero.
    pub fn pick(&self, ids: &[u32]) -> Result<Self, OutOfMemory> {
        let mut picked = Self::zeroed(self.bits, self.stride, ids.len())?;
        let slots = (ids, picked.bytes.as_mut()?.par_chunks_mut(self.stride), picked.floor_levels.as_mut()?);
        slots.into_par_iter().with_min_len(4096).for_each(|(&id, code, floor_level)| {
            code.copy_from_slice(self.code(id));
            *floor_level = self.floor_level(id);
        });
        Ok(picked)
    }

    /// The number of codes.
    pub fn len(&self) -> usize {
        self.floor_levels.len()
    }

    /// Whether there are no codes.
    pub fn is_empty(&self) -> bool {
        self.floor_levels.is_empty()
    }

    /// The index of a code's floor.
    #[inline(always)]
    pub fn floor_level(&self, id: u32) -> u8 {
        self.floor_levels[id as usize]
    }

    #[inline(always)]
    pub fn code(&self, id: u32) -> &[u8] {
        &self.bytes[id as usize * self.stride..][..self.stride]
    }

    /// A code's [sketch](Quantizer::sketch).
    pub fn sketch(&self, quantizer: &Quantizer, id: u32) -> u32 {
        // The first components of a four-bit code are its low nibbles.
        quantizer.sketch(self.code(id).iter().map(|&byte| byte & self.bits.top() as u8))
    }

    /// Prefetches a code.
    #[inline(always)]
    pub fn prefetch(&self, id: u32) {
        let start = self.bytes.as_ptr().wrapping_add(id as usize * self.stride);
        prefetch_line(start);
        if self.stride > LINE {
            prefetch(start.wrapping_add(LINE), self.stride - LINE);
        }
    }

    /// Prefetches several codes.
    #[inline(always)]
    pub fn prefetch_all(&self, ids: &[u32]) {
        let start = |id: &u32| self.bytes.as_ptr().wrapping_add(*id as usize * self.stride);
        // The usual sizes get loops with nothing in them but the prefetches.
        match self.stride.div_ceil(LINE) {
            1 => ids.iter().for_each(|id| prefetch(start(id), LINE)),
            2 => ids.iter().for_each(|id| prefetch(start(id), 2 * LINE)),
            3 => ids.iter().for_each(|id| prefetch(start(id), 3 * LINE)),
            _ => ids.iter().for_each(|id| prefetch(start(id), self.stride)),
        }
    }

    /// Prefetches a code's floor level.
    #[inline(always)]
    pub fn prefetch_floor_level(&self, id: u32) {
        prefetch_line(self.floor_levels.as_ptr().wrapping_add(id as usize));
    }

    /// Bytes in a code when unpacked: one per component, padded to whole cache lines.
    pub fn unpacked_len(&self) -> usize {
        self.bits.unpacked_len(self.stride)
    }

    /// Writes a code's components to `out`.
    #[inline(always)]
    pub(crate) fn unpack(&self, id: u32, out: &mut [u8]) {
        let code = self.code(id);
        match self.bits {
            Bits::Seven | Bits::One(_) => out[..self.stride].copy_from_slice(code),
            Bits::Four => {
                let (low, high) = out.split_at_mut(self.stride);
                let halves = low.as_chunks_mut::<LINE>().0.iter_mut().zip(high.as_chunks_mut::<LINE>().0);
                for ((low, high), &code) in halves.zip(code.as_chunks::<LINE>().0) {
                    for at in 0..LINE {
                        (low[at], high[at]) = (code[at] & 15, code[at] >> 4);
                    }
                }
            }
        }
    }

    /// A stored code in the form that [`Self::distances`] takes: in place if possible, or else in `scratch`,
    /// which starts as [`Self::unpacked_len`] zeros.
    #[inline(always)]
    pub fn as_probe<'a>(&'a self, isa: Isa, id: u32, scratch: &'a mut [u8]) -> (&'a [u8], i32) {
        let code = self.code(id);
        let square = match self.bits {
            Bits::Four => kernels::codes::nibbles_as_probe(isa, code, scratch),
            Bits::One(_) => return (code, 0),
            Bits::Seven if code.len() == scratch.len() => return (code, 0),
            Bits::Seven => {
                scratch[..code.len()].copy_from_slice(code);
                0
            }
        };
        (scratch, square)
    }

    /// Squared distances to the listed codes from a probe and its square, and the least of them. `out`
    /// has room for a multiple of four.
    #[inline(always)]
    pub fn distances(&self, isa: Isa, probe: (&[u8], i32), batch: Batch<'_>, out: &mut [f32]) -> f32 {
        match self.bits {
            Bits::Four => kernels::codes::nibbles(isa, probe, &self.bytes, self.stride, batch, out),
            Bits::Seven => kernels::codes::bytes(isa, probe.0, &self.bytes, self.stride, batch, out),
            Bits::One(metric) => {
                listed_bits(isa, metric, probe.0, &self.bytes, [batch.ids, batch.ahead], out);
                out[..batch.ids.len()]
                    .iter()
                    .fold(f32::MAX, |least, &distance| if distance < least { distance } else { least })
            }
        }
    }

    /// Dot products of the listed codes, in code units, with a `probe` of signed bytes. `out` has room for a multiple
    /// of four.
    #[inline(always)]
    pub fn products(&self, isa: Isa, probe: &[u8], batch: Batch<'_>, out: &mut [f32]) {
        match self.bits {
            Bits::Four => kernels::codes::nibble_products(isa, probe, &self.bytes, self.stride, batch, out),
            Bits::Seven | Bits::One(_) => {
                kernels::codes::byte_products(isa, probe, &self.bytes, self.stride, batch, out)
            }
        }
    }

    /// Squared distances from one code to others, and the least of them. `scratch` is as for [`Self::as_probe`].
    /// Between rows of bits, ties are broken at random.
    #[inline(always)]
    pub fn between<S: Simd>(&self, simd: S, from: u32, to: &[u32], scratch: &mut [u8], out: &mut [f32]) -> f32 {
        if self.bits == Bits::Seven && self.stride.is_multiple_of(LINE) {
            return kernels::codes::between_whole_lines(simd, &self.bytes, self.stride, from, to, out);
        }
        self.between_by_probe(simd.isa(), from, to, scratch, out)
    }

    #[inline(never)]
    fn between_by_probe(&self, isa: Isa, from: u32, to: &[u32], scratch: &mut [u8], out: &mut [f32]) -> f32 {
        let least = self.distances(isa, self.as_probe(isa, from, scratch), Batch { ids: to, ahead: &[] }, out);
        if let Bits::One(_) = self.bits {
            out.iter_mut()
                .zip(to)
                .for_each(|(distance, &to)| *distance = bit_rows::with_tie_broken(*distance, from, to));
        }
        least
    }
}
