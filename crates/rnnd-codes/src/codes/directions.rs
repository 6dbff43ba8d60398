//! Codes of unit vectors, for estimating their dot products with a query.
//!
//! A random rotation spreads any unit vector evenly over the components. One fixed grid therefore fits every row, however
//! unusual, and a query needs no clipping however uneven its columns are.

use rnnd_distance::internal::sums::floats::dot;
use rnnd_distance::{Isa, dispatch};
use rnnd_support::{Buffer, LINE, OutOfMemory};

use super::quantizer::CLIPPING_WEIGHT;
use super::training::CROWDED_SHARE;
use super::{Bits, Encoder, Probe, Projection, Quantizer, Sample};
use crate::kernels::byte_matrix::largest;
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::ROUNDER;

impl Bits {
    /// The standard deviation, in code units, at which this many bits round a normal variable with the least error.
    fn normal_spread(self) -> f32 {
        if self == Self::Four { 12.0 } else { 17.5 }
    }
}

impl Sample {
    /// Codes for points that have unit length once their columns are multiplied by `column_scales`. The sample is of
    /// unit vectors, and decides only how many bits a component gets.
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

/// Turns the result of [`Codes::products`](super::Codes::products) into a query's dot product with a coded unit vector,
/// and tells how far off that may be.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProductProbe {
    gain: f32,
    offset: f32,
    /// The length of the query, and of what rounding took from it. Times code units, each gives a product.
    length: f32,
    rounding: f32,
    /// The farthest, in code units, that a unit vector lies from the codes' centre.
    radius: f32,
    /// A product's variance is `variance + variance_per_loss × what its code lost`.
    variance: f32,
    variance_per_loss: f32,
}

impl ProductProbe {
    #[inline(always)]
    pub fn product(&self, coded: f32) -> f32 {
        self.gain * coded + self.offset
    }

    /// The standard error of the product with a code that has [`lost`](Quantizer::lost) this much.
    #[inline(always)]
    pub fn error(&self, lost: f32) -> f32 {
        (self.variance + self.variance_per_loss * lost).sqrt()
    }

    /// An upper bound on the error of the product with a code that lies within `reach` units of its point.
    #[inline(always)]
    pub fn error_bound(&self, reach: f32) -> f32 {
        self.length * reach + self.rounding * (self.radius + reach)
    }
}

impl Encoder {
    /// Writes `query` to `probe` as signed bytes, for products with the codes of a `quantizer` that has no matrix.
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
        // Afterwards `floats` holds the bytes' values, and `units` what rounding to those has lost.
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
