//! Quantized codes: a few cache lines that stand in for a vector, or *point*, while a graph is built or searched.
//!
//! A point is centred and scaled to *code units*, the coordinates in which codes are measured. It may also be rotated,
//! or projected onto fewer components. Each component is then clipped to a fixed range and rounded to 4 or 7 bits. A
//! [`Sample`] of the points chooses the [`Quantizer`] that describes this map, an [`Encoder`] applies it, and [`Codes`]
//! stores the results. A query's code is called a *probe*. Under Hamming or Jaccard distance, a point is a *row of
//! bits*, which serves as its own code.
//!
//! Each code has a *floor*: the squared distance below which a distance to that code cannot be trusted. The floor adds
//! the rounding noise to whatever projection and clipping removed from the point. When the squared distance between two
//! codes is below either one's floor, a build normally measures it again on the points. A search derives its error
//! estimates from the floors.

mod bit_rows;
mod block_training;
mod directions;
mod encoder;
mod fit;
mod grid;
mod lean_training;
mod quantizer;
mod sample;
mod subspace;

use rayon::prelude::*;
use rnnd_distance::Isa;
use rnnd_distance::internal::{Simd, listed_bits};
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch, prefetch_line};

pub use bit_rows::{BitCounts, growth_among_bits};
pub use block_training::BlockCodes;
pub use directions::ProductProbe;
pub use encoder::{Encoder, Probe};
pub use fit::Fit;
pub(crate) use quantizer::rounded_limit;
pub use quantizer::{Bits, Projection, Quantizer};
pub use sample::Sample;
pub use subspace::leading_axes;

use crate::kernels;
pub use crate::kernels::codes::Batch;
use crate::points::Points;

/// The number of points that are encoded together, so that the projection matrix is read once for all of them.
const BATCH: usize = 16;
/// The number of batches in a parallel task.
const TASK: usize = 64;

/// The codes of a graph's vertices, and each code's floor. A code's `id` is its position.
#[derive(Debug)]
pub struct Codes {
    /// The codes, `stride` bytes each, followed by one cache line of padding because kernels may read past a code's
    /// end.
    bytes: Buffer<u8>,
    /// Each code's *floor level*: its floor on a logarithmic scale, which [`Quantizer::floor`] decodes.
    floor_levels: Buffer<u8>,
    bits: Bits,
    stride: usize,
}

impl Codes {
    fn zeroed(bits: Bits, stride: usize, len: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { bytes: Buffer::zeroed(len * stride + LINE)?, floor_levels: Buffer::zeroed(len)?, bits, stride })
    }

    /// Encodes in parallel the points whose numbers are listed in `rows`, so that code `i` is that of `rows[i]`. Once
    /// `stop` returns true, the remaining codes are left as zeros.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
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

    /// Reassembles codes from stored [`Self::parts`]. Returns `None` unless `bytes` has one code for each floor level,
    /// and then one cache line of padding.
    pub fn from_parts(quantizer: &Quantizer, bytes: Buffer<u8>, floor_levels: Buffer<u8>) -> Option<Self> {
        let (bits, stride) = (quantizer.bits(), quantizer.stride());
        (floor_levels.len().checked_mul(stride)?.checked_add(LINE)? == bytes.len()).then_some(Self {
            bytes,
            floor_levels,
            bits,
            stride,
        })
    }

    /// Returns the codes' bytes and their floor levels, as [`Self::from_parts`] takes them.
    pub fn parts(&self) -> (&[u8], &[u8]) {
        (&self.bytes, &self.floor_levels)
    }

    /// Returns a copy of the codes with these `ids`, renumbered from zero.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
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

    /// A code's floor on a logarithmic scale, which [`Quantizer::floor`] turns into a squared distance.
    #[inline(always)]
    pub fn floor_level(&self, id: u32) -> u8 {
        self.floor_levels[id as usize]
    }

    /// The stored bytes of a code.
    #[inline(always)]
    pub fn code(&self, id: u32) -> &[u8] {
        &self.bytes[id as usize * self.stride..][..self.stride]
    }

    /// A code's [sketch](Quantizer::sketch), a 32-bit signature that nearly equal points usually share.
    pub fn sketch(&self, quantizer: &Quantizer, id: u32) -> u32 {
        // The leading components of a four-bit code are its low nibbles, which the mask extracts.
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
        // The usual sizes get their own loops, in which the prefetches of a code unroll.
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

    /// The number of bytes in a code that is unpacked to one byte a component. Except for rows of bits, this includes
    /// padding to whole cache lines.
    pub fn unpacked_len(&self) -> usize {
        self.bits.unpacked_len(self.stride)
    }

    /// Writes a code's components to `out`, one to a byte. A four-bit code gives all its low nibbles, and then all its
    /// high ones.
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

    /// Converts a stored code to the `probe` argument of [`Self::distances`]. The bytes are borrowed in place if
    /// possible, and otherwise written to `scratch`, which must start as [`Self::unpacked_len`] zeros.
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

    /// Writes to `out` the squared distances, in code units, from a `probe` to the codes in `batch`, and returns the
    /// least. For rows of bits, these are Hamming or Jaccard distances.
    ///
    /// `probe` is the probe's bytes and the sum of their squares, which only four-bit codes use. `out` must have room
    /// for the number of codes rounded up to a multiple of four.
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

    /// Writes to `out` the dot products of the codes in `batch`, in code units, with a `probe` of signed bytes. `out`
    /// must have room for the number of codes rounded up to a multiple of four.
    #[inline(always)]
    pub fn products(&self, isa: Isa, probe: &[u8], batch: Batch<'_>, out: &mut [f32]) {
        match self.bits {
            Bits::Four => kernels::codes::nibble_products(isa, probe, &self.bytes, self.stride, batch, out),
            Bits::Seven | Bits::One(_) => {
                kernels::codes::byte_products(isa, probe, &self.bytes, self.stride, batch, out)
            }
        }
    }

    /// Like [`Self::distances`], from the stored code `from` to the codes `to`. `scratch` is as for [`Self::as_probe`].
    /// For rows of bits, each distance in `out` is lengthened by a tiny pseudo-random fraction to break ties, but the
    /// returned least distance is not.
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
