//! *Codes* of unit vectors, in four or seven bits a component, for estimating their dot products with a query. An
//! inner-product graph whose vectors, or *rows*, differ in length normally keeps such a code of each row's direction,
//! and multiplies the estimate by the row's length.
//!
//! A random rotation spreads a unit vector about evenly over the components. One fixed grid of values therefore suits
//! even unusual rows, with little clipping. *Code units* are the coordinates of that grid. A *probe* is a query that
//! has been rotated and rounded to bytes. The *step* between those bytes' values is fitted to the query's largest
//! component, so a probe needs no clipping.

use rnnd_distance::internal::sums::floats::dot;
use rnnd_distance::{Isa, dispatch};
use rnnd_support::{Buffer, LINE, OutOfMemory};

use super::lean_training::CROWDED_SHARE;
use super::quantizer::CLIPPING_WEIGHT;
use super::{Bits, Encoder, Probe, Projection, Quantizer, Sample};
use crate::kernels::byte_matrix::largest;
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::ROUNDER;

impl Bits {
    /// The standard deviation, in code units, at which a normal variable is coded in this many bits with the least
    /// error.
    fn normal_spread(self) -> f32 {
        if self == Self::Four { 12.0 } else { 17.5 }
    }
}

impl Sample {
    /// Makes the quantizer for points that have unit length once their columns are multiplied by `column_scales`. The
    /// sample must be of unit vectors, and decides only whether a component gets four bits or seven.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn direction_codes(&self, column_scales: Buffer<f32>, seed: u64) -> Result<Quantizer, OutOfMemory> {
        let components = self.dim().next_multiple_of(LINE);
        let scale = |bits: Bits| bits.normal_spread() * (components as f32).sqrt();
        let sample_units = self.scale as f32 / scale(Bits::Four);
        let crowded_share = self.share_with_gap_under(Bits::Four.noise_floor(components) * sample_units * sample_units);
        let may_shrink = !self.gaps.is_empty() && components > LINE && crowded_share <= CROWDED_SHARE;
        let bits = if may_shrink { Bits::Four } else { Bits::Seven };
        Ok(Quantizer {
            bits,
            scale: scale(bits),
            center: Buffer::zeroed(self.dim())?,
            column_scales,
            origin: Buffer::from_fn(components, |_| bits.top() * bits.step() / 2.0)?,
            projection: Projection::Rotation(Rotation::random(components, seed)?),
            noise_floor: bits.noise_floor(components),
            rounding_bias: components as f32 * bits.rounding_variance(),
        })
    }
}

/// The figures of one query that turn its probe's dot product with a code, as
/// [`Codes::products`](super::Codes::products) computes it, into an estimate of the query's dot product with that
/// code's unit vector. They also give the error of that estimate.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProductProbe {
    gain: f32,
    offset: f32,
    /// The query's length, after its columns are divided by any `column_scales`, divided by the quantizer's scale. An
    /// error of `e` code units in a code thus changes the product by at most `length × e`.
    length: f32,
    /// The length of the query's rounding error, also divided by the quantizer's scale.
    rounding: f32,
    /// An upper bound, in code units, on a unit vector's distance from the quantizer's centre.
    radius: f32,
    /// The variance of an estimate's error is `variance + variance_per_loss × lost`. `lost` is the code's *loss to
    /// clipping*: four times the squared length, in code units, that clipping to the grid removed.
    variance: f32,
    variance_per_loss: f32,
}

impl ProductProbe {
    /// Converts `coded`, a result of `Codes::products`, to the estimated dot product: `gain × coded + offset`.
    #[inline(always)]
    pub fn product(&self, coded: f32) -> f32 {
        self.gain * coded + self.offset
    }

    /// The standard error of the estimate for a code whose loss to clipping is `lost`, as [`Quantizer::lost`] gives it.
    #[inline(always)]
    pub fn error(&self, lost: f32) -> f32 {
        (self.variance + self.variance_per_loss * lost).sqrt()
    }

    /// An upper bound on the error of the estimate, for a code that lies within `reach` code units of its exact vector.
    #[inline(always)]
    pub fn error_bound(&self, reach: f32) -> f32 {
        self.length * reach + self.rounding * (self.radius + reach)
    }
}

impl Encoder {
    /// Writes `query` to `probe` as signed bytes, for dot products with the codes of `quantizer`, whose projection must
    /// be a rotation or none. Returns the figures that turn those products into estimates.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn product_probe(
        &mut self,
        isa: Isa,
        quantizer: &Quantizer,
        query: &[f32],
        probe: &mut Probe,
    ) -> Result<ProductProbe, OutOfMemory> {
        let (components, Self { units, floats, .. }) = (quantizer.components(), self);
        units.clear();
        units.extend_from_slice(query);
        units.resize(components, 0.0);
        floats.resize(floats.len().max(components), 0.0);
        let (floats, bytes) =
            (&mut floats[..components], probe.bytes.resize(quantizer.bits.unpacked_len(quantizer.stride()))?);
        dispatch!(isa, |_| units.iter_mut().zip(&*quantizer.column_scales).for_each(|(value, scale)| *value /= scale));
        if let Projection::Rotation(rotation) = &quantizer.projection {
            rotation.apply(isa, units, floats);
        }
        let length = dot(isa, units, units).sqrt() / quantizer.scale;
        // This leaves the rounded query, in steps, in `floats`, and its rounding error in `units`.
        let step = dispatch!(isa, |_| {
            let step = largest(units).max(f32::MIN_POSITIVE.sqrt()) / 127.0;
            for ((byte, rounded), value) in bytes.iter_mut().zip(&mut *floats).zip(&mut *units) {
                let shifted = *value * (1.0 / step) + ROUNDER;
                (*byte, *rounded) = (shifted.to_bits() as u8, shifted - ROUNDER);
                *value -= *rounded * step;
            }
            step
        });
        bytes[components..].fill(0);
        (probe.dropped, probe.clipped) = (0.0, 0.0);
        let (center, gain) = (&*quantizer.center, step / quantizer.scale);
        let rounding = dot(isa, units, units).sqrt() / quantizer.scale;
        let radius = quantizer.scale * (1.0 + dot(isa, center, center).sqrt());
        Ok(ProductProbe {
            gain,
            offset: dot(isa, query, center) - gain * dot(isa, floats, &quantizer.origin),
            length,
            rounding,
            radius,
            variance: length * length * quantizer.bits.rounding_variance()
                + (rounding * radius) * (rounding * radius) / components as f32,
            variance_per_loss: length * length / (CLIPPING_WEIGHT * components as f32),
        })
    }
}
