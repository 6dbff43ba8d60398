//! Applies a [`Quantizer`] to vectors, or *points*. A stored point becomes a *code*, which normally has 4 or 7 bits a
//! component, and a query becomes a *probe*, which is the form that the kernels compare with codes.
//!
//! A point is centred, scaled to *code units*, in which codes are measured, and rotated or projected if the quantizer
//! says so. It is then clipped to the codes' range and rounded. The encoder also measures what projection and clipping
//! removed. For a code, that loss is kept as its *floor level*, a byte that encodes the squared distance below which
//! distances to that code cannot be trusted.

use rnnd_support::OutOfMemory;

use super::quantizer::CLIPPING_WEIGHT;
use super::{Bits, Projection, Quantizer};
use crate::aligned::Aligned;
use crate::kernels::byte_matrix::{ByteVector, RUN_COLUMNS};
use crate::kernels::shorts::{ROUNDER, Shorts};
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::sums::floats::dot;

/// A point is rounded to bytes before a projection matrix of one-byte weights multiplies it. If that rounding's step
/// exceeds this many code units, the rounding error is itself rounded and multiplied in a second pass. Only a point
/// with a few columns far larger than the rest needs that.
const COARSEST_STEP: f32 = 1.0;

/// A query in code units, with measures of what encoding removed from it.
#[derive(Debug, Default)]
pub struct Probe {
    /// The query's components, one to a byte, as [`Codes::distances`](super::Codes::distances) takes them.
    pub bytes: Aligned<u8>,
    /// The sum of the squares of `bytes`. It is set only for four-bit codes, whose kernel needs it.
    pub square: i32,
    /// The squared length that projection removed from the query.
    pub dropped: f32,
    /// The squared length that clipping removed from the query.
    pub clipped: f32,
    /// The [sketch](Quantizer::sketch) of the code that the query would have if it were a stored point. A sketch is a
    /// 32-bit signature by which a search finds a stored copy of its query.
    pub sketch: u32,
}

impl Probe {
    /// The query's loss, `dropped + 4 × clipped`. Clipping has the same weight as in a code's [`Quantizer::lost`], so
    /// that the two can be compared.
    #[inline]
    pub fn lost(&self) -> f32 {
        self.dropped + CLIPPING_WEIGHT * self.clipped
    }

    /// The share of [`Self::lost`] that is due to clipping.
    #[inline]
    pub fn clipped_share(&self) -> f32 {
        1.0 - (self.dropped + f32::MIN_POSITIVE) / (self.lost() + f32::MIN_POSITIVE)
    }

    /// Whether `4 × clipped` exceeds `dropped` plus the quantizer's *noise floor*, which is the squared distance below
    /// which rounding alone makes a distance unreliable.
    #[inline]
    pub fn is_clipped(&self, quantizer: &Quantizer) -> bool {
        CLIPPING_WEIGHT * self.clipped > self.dropped + quantizer.noise_floor
    }
}

/// Reusable memory for encoding a batch of points. Call `begin`, then `put` for each point, then `project` once, and
/// then `code` or `probe` for each point.
#[derive(Debug, Default)]
pub struct Encoder {
    len: usize,
    /// Each point's components in code units, before the quantizer's `origin` is added to shift them into the codes'
    /// range.
    pub(super) units: Vec<f32>,
    /// Each point's squared length in code units, before projection. It is set only if a matrix projects the points.
    lengths: Vec<f32>,
    /// The points in 16-bit fixed point, as the input of a matrix of 16-bit weights.
    shorts: Shorts,
    shorts_dim: usize,
    /// The points rounded to bytes, as the input of a matrix of bytes. One more entry holds the rounding error of a
    /// point that needs a second pass.
    vectors: Vec<ByteVector>,
    pub(super) floats: Vec<f32>,
    bytes: Vec<u8>,
}

impl Encoder {
    /// Starts a batch of `len` points.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn begin(&mut self, quantizer: &Quantizer, len: usize) -> Result<(), OutOfMemory> {
        let dim = quantizer.center.len();
        if matches!(quantizer.projection, Projection::Shorts(_)) && (self.shorts.rows() < len || self.shorts_dim != dim)
        {
            (self.shorts, self.shorts_dim) = (Shorts::zeroed(len, dim)?, dim);
        }
        self.len = len;
        self.units.resize(len * quantizer.components(), 0.0);
        self.lengths.resize(len, 0.0);
        self.vectors.resize_with(self.vectors.len().max(len + 1), ByteVector::default);
        self.floats.resize(dim.next_multiple_of(RUN_COLUMNS).max(quantizer.components()), 0.0);
        Ok(())
    }

    /// Centres and scales `point`, and puts it at position `at` of the batch. A rotation is applied here, but a matrix
    /// waits for [`Self::project`].
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn put(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, point: &[f32]) -> Result<(), OutOfMemory> {
        let units = &mut self.units[at * quantizer.components()..][..quantizer.components()];
        let floats = &mut self.floats[..];
        let is_matrix = matches!(quantizer.projection, Projection::Shorts(_) | Projection::Bytes(_));
        let centered = if is_matrix { &mut *floats } else { &mut *units };
        let (center, scale) = (&*quantizer.center, quantizer.scale);
        dispatch!(isa, |_| {
            for ((slot, value), center) in centered.iter_mut().zip(point).zip(center) {
                *slot = (value - center) * scale;
            }
            centered.iter_mut().zip(&*quantizer.column_scales).for_each(|(slot, scale)| *slot *= scale);
        });
        centered[point.len()..].fill(0.0);
        match &quantizer.projection {
            Projection::None => {}
            Projection::Rotation(rotation) => rotation.apply(isa, units, &mut floats[..rotation.components()]),
            Projection::Shorts(_) => self.lengths[at] = self.shorts.set(isa, at, &floats[..point.len()])?,
            Projection::Bytes(matrix) => {
                self.lengths[at] = dot(isa, &floats[..point.len()], &floats[..point.len()]);
                units.fill(0.0);
                self.vectors[at].round(isa, floats);
                if self.vectors[at].step() > COARSEST_STEP {
                    self.vectors[at].subtract_from(floats);
                    self.vectors[self.len].round(isa, floats);
                    matrix.add_products(isa, &self.vectors[self.len..=self.len], units);
                }
            }
        }
        Ok(())
    }

    /// Multiplies the batch by the quantizer's matrix, if it has one. If that is a matrix of bytes, the memory `ahead`
    /// is prefetched meanwhile.
    pub fn project(&mut self, isa: Isa, quantizer: &Quantizer, ahead: &[u8]) {
        match &quantizer.projection {
            Projection::None | Projection::Rotation(_) => {}
            Projection::Shorts(matrix) => self.shorts.times(isa, self.len, matrix, &mut self.units),
            Projection::Bytes(matrix) => {
                matrix.add_products_and_prefetch(isa, &self.vectors[..self.len], &mut self.units, ahead)
            }
        }
    }

    /// Writes the `code` of the point at position `at`, and returns its floor level.
    pub(super) fn code(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, code: &mut [u8]) -> u8 {
        let bits = quantizer.bits;
        let mut values = std::mem::take(&mut self.bytes);
        values.resize(bits.unpacked_len(code.len()), 0);
        let (clipped, dropped) =
            self.round(isa, quantizer, at, bits.step(), (0.0, bits.top() * bits.step()), &mut values);
        let (low, high) = values.split_at(code.len());
        match bits {
            Bits::Seven | Bits::One(_) => code.copy_from_slice(low),
            Bits::Four => {
                code.iter_mut().zip(low.iter().zip(high)).for_each(|(byte, (low, high))| *byte = low | high << 4)
            }
        }
        self.bytes = values;
        quantizer.floor_level(CLIPPING_WEIGHT * clipped + dropped)
    }

    /// Writes the point at position `at` to `probe`.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn probe(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, probe: &mut Probe) -> Result<(), OutOfMemory> {
        let len = quantizer.bits.unpacked_len(quantizer.stride());
        let (clipped, dropped) =
            self.round(isa, quantizer, at, 1.0, quantizer.bits.probe_range(), probe.bytes.resize(len)?);
        // The losses are capped, so that `Probe::lost` is finite even for a query whose squares overflow.
        let most = f32::MAX / (2.0 * CLIPPING_WEIGHT);
        (probe.clipped, probe.dropped) = (clipped.min(most), dropped.min(most));
        if quantizer.bits != Bits::Four {
            probe.sketch = quantizer.sketch(probe.bytes.iter().copied());
        } else {
            let (units, step) = (&self.units[at * quantizer.components()..], Bits::Four.step());
            let value = |(unit, origin): (&f32, &f32)| ((unit + origin) / step).clamp(0.0, Bits::Four.top()) + ROUNDER;
            probe.sketch =
                quantizer.sketch(units.iter().zip(&*quantizer.origin).map(|pair| value(pair).to_bits() as u8));
            probe.square = probe.bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(i32::from(byte as i8).pow(2)));
        }
        Ok(())
    }

    /// Clips the point at position `at` to `low..=high` code units, and writes each component to `out` as the nearest
    /// whole number of steps of size `step`. The rest of `out` is set to zero. Returns the squared lengths that
    /// `(clipping, projection)` removed.
    fn round(
        &mut self,
        isa: Isa,
        quantizer: &Quantizer,
        at: usize,
        step: f32,
        (low, high): (f32, f32),
        out: &mut [u8],
    ) -> (f32, f32) {
        let components = quantizer.components();
        let (units, excess) = (&self.units[at * components..][..components], &mut self.floats[..components]);
        let (origin, per_step) = (&*quantizer.origin, 1.0 / step);
        dispatch!(isa, |_| {
            for (((byte, excess), unit), origin) in out.iter_mut().zip(&mut *excess).zip(units).zip(origin) {
                let value = unit + origin;
                // These comparisons turn NaN into `low`, which `clamp` would not.
                let raised = if value > low { value } else { low };
                let clipped = if raised < high { raised } else { high };
                *excess = value - clipped;
                *byte = (clipped * per_step + ROUNDER).to_bits() as u8;
            }
        });
        out[components..].fill(0);
        let dropped =
            if quantizer.drops_components() { (self.lengths[at] - dot(isa, units, units)).abs() } else { 0.0 };
        (dot(isa, excess, excess), dropped)
    }
}
