//! From points to codes and probes.

use crate::kernels::floats::dot;
use crate::kernels::shorts::{ROUNDER, Shorts};
use crate::{Buffer, Isa, LINE, OutOfMemory};

/// Bits in a code's component.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bits {
    /// Two components to a byte. A step is four units, so that a probe can be finer than a code.
    Four,
    /// One to a byte. The spare bit lets every instruction set square a difference exactly.
    Seven,
}

impl Bits {
    /// Units between neighbouring code values.
    pub(crate) fn step(self) -> f32 {
        if self == Self::Four { 4.0 } else { 1.0 }
    }

    /// The largest code value.
    pub(crate) fn top(self) -> f32 {
        if self == Self::Four { 15.0 } else { 127.0 }
    }

    /// The units that a probe may take: past the codes, where the kernel allows.
    fn probe_range(self) -> (f32, f32) {
        if self == Self::Four { (-64.0, 124.0) } else { (0.0, 127.0) }
    }

    /// Bytes in a code of `components`.
    pub(crate) fn stride(self, components: usize) -> usize {
        /// Whole cache lines are faster, and worth this much padding.
        const SPARE: usize = 16;
        let lines = components.next_multiple_of(LINE);
        match self {
            Self::Four => components.div_ceil(2).next_multiple_of(LINE),
            Self::Seven if lines <= components + SPARE => lines,
            Self::Seven => components.next_multiple_of(SPARE),
        }
    }

    pub(crate) fn unpacked_len(self, stride: usize) -> usize {
        if self == Self::Four { 2 * stride } else { stride.next_multiple_of(LINE) }
    }

    /// The squared distance, in units, below which rounding alone drowns a code distance.
    ///
    /// Rounding both ends adds a sixth of a squared step per component, and blurs a squared distance of
    /// `d` steps by `0.82 √d`. The margins hold that blur to about 12% and 5%.
    pub(crate) fn noise_floor(self, components: usize) -> f32 {
        let margin = if self == Self::Four { 32.0 } else { 128.0 };
        self.step() * self.step() * (components as f32 / 6.0 + margin)
    }
}

/// A distance is trusted from this many times the square that clipping lost. What clipping takes tends to
/// point the same way in near rows, so it hides more than projection's loss does, which counts once.
const CLIPPING_WEIGHT: f32 = 4.0;
/// A doubt is the leading bits of an `f32`: its exponent and two more, so four steps to a doubling.
const DOUBT_SHIFT: u32 = 21;

/// Maps a point to `project((point - center) × scale) + origin`, in code units.
#[derive(Debug)]
pub struct Quantizer {
    pub(super) bits: Bits,
    pub(super) scale: f32,
    pub(super) center: Buffer<f32>,
    pub(super) origin: Buffer<f32>,
    /// Orthonormal rows, one per component.
    pub(super) projection: Option<Shorts>,
    pub(super) noise_floor: f32,
    pub(super) rounding_bias: f32,
}

impl Quantizer {
    /// A stored quantizer; `None` if the parts do not fit together. An empty `projection` means none.
    pub fn from_parts(
        bits: Bits,
        [scale, noise_floor, rounding_bias]: [f32; 3],
        center: Buffer<f32>,
        origin: Buffer<f32>,
        projection: Buffer<i16>,
    ) -> Option<Self> {
        let projection =
            if projection.is_empty() { None } else { Some(Shorts::from_unit_rows(projection, center.len())?) };
        let components = projection.as_ref().map_or(center.len(), Shorts::rows);
        let sound = (1..=center.len()).contains(&components)
            && origin.len() == components
            && [scale, noise_floor].iter().all(|value| value.is_normal() && *value > 0.0)
            && center.iter().chain(&*origin).chain([&rounding_bias]).all(|value| value.is_finite());
        sound.then_some(Self { bits, scale, center, origin, projection, noise_floor, rounding_bias })
    }

    /// What [`Self::from_parts`] takes after the bits.
    pub fn parts(&self) -> ([f32; 3], &[f32], &[f32], &[i16]) {
        let projection = self.projection.as_ref().map_or(&[][..], |rows| rows.values());
        ([self.scale, self.noise_floor, self.rounding_bias], &self.center, &self.origin, projection)
    }

    /// Bits in a component.
    pub fn bits(&self) -> Bits {
        self.bits
    }

    /// Components in a code.
    pub fn components(&self) -> usize {
        self.origin.len()
    }

    /// Bytes in a code.
    pub fn stride(&self) -> usize {
        self.bits.stride(self.components())
    }

    /// Code units in a squared distance of one.
    #[inline(always)]
    pub fn units_per_square(&self) -> f64 {
        f64::from(self.scale) * f64::from(self.scale)
    }

    /// A squared distance between points, in code units.
    #[inline(always)]
    pub fn units(&self, squared: f64) -> f32 {
        ((squared * self.units_per_square()) as f32).min(f32::MAX)
    }

    /// What rounding one end adds to a squared distance, on average.
    #[inline]
    pub fn rounding_bias(&self) -> f32 {
        self.rounding_bias
    }

    /// The code distance from which a code with this doubt can be trusted.
    #[inline(always)]
    pub fn floor(&self, doubt: u8) -> f32 {
        self.noise_floor * f32::from_bits(1f32.to_bits() + (u32::from(doubt) << DOUBT_SHIFT))
    }

    /// The doubt whose floor is nearest to that of a point which lost this much. The last is past any code distance.
    fn doubt(&self, lost: f32) -> u8 {
        let ratio = 1.0 + lost / self.noise_floor;
        let above_one = (ratio.to_bits() & 0x7fff_ffff).saturating_sub(1f32.to_bits());
        ((above_one + (1 << (DOUBT_SHIFT - 1))) >> DOUBT_SHIFT).min(255) as u8
    }
}

/// A query in code units.
#[derive(Debug, Default)]
pub struct Probe {
    /// What [`Codes::distances`](super::Codes::distances) takes.
    pub bytes: Buffer<u8>,
    /// The sum of their squares, which goes with them.
    pub square: i32,
    /// The code distance from which this probe can be trusted.
    pub floor: f32,
    /// The square of what projection and clipping took from the query.
    pub lost: f32,
    /// Whether most of the floor is due to clipping.
    pub is_clipped: bool,
}

/// Reusable room for coding a batch of points: `begin`, `put` each, `project`, then `code` or `probe` each.
#[derive(Debug, Default)]
pub struct Workspace {
    len: usize,
    /// Per point: its components in code units, before the origin is added.
    units: Vec<f32>,
    /// Per point: its squared length before projection.
    lengths: Vec<f32>,
    shorts: Shorts,
    shorts_dim: usize,
    floats: Vec<f32>,
    bytes: Vec<u8>,
}

impl Workspace {
    /// Starts a batch of `len` points.
    pub fn begin(&mut self, quantizer: &Quantizer, len: usize) -> Result<(), OutOfMemory> {
        let dim = quantizer.center.len();
        if quantizer.projection.is_some() && (self.shorts.rows() < len || self.shorts_dim != dim) {
            (self.shorts, self.shorts_dim) = (Shorts::zeroed(len, dim)?, dim);
        }
        self.len = len;
        self.units.resize(len * quantizer.components(), 0.0);
        self.lengths.resize(len, 0.0);
        self.floats.resize(dim, 0.0);
        Ok(())
    }

    /// Sets the point at position `at` of the batch.
    pub fn put(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, point: &[f32]) -> Result<(), OutOfMemory> {
        let projects = quantizer.projection.is_some();
        let centered = if projects { &mut self.floats[..] } else { &mut self.units[at * point.len()..][..point.len()] };
        let (center, scale) = (&*quantizer.center, quantizer.scale);
        isa.vectorize(
            #[inline(always)]
            || {
                for ((slot, value), center) in centered.iter_mut().zip(point).zip(center) {
                    *slot = (value - center) * scale;
                }
            },
        );
        if projects {
            self.lengths[at] = self.shorts.set(isa, at, &self.floats)?;
        }
        Ok(())
    }

    /// Projects the batch, if the quantizer does.
    pub fn project(&mut self, isa: Isa, quantizer: &Quantizer) {
        if let Some(projection) = &quantizer.projection {
            self.shorts.times(isa, self.len, projection, &mut self.units);
        }
    }

    /// Writes a point's code and returns its doubt.
    pub(super) fn code(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, code: &mut [u8]) -> u8 {
        let bits = quantizer.bits;
        let mut values = std::mem::take(&mut self.bytes);
        values.resize(bits.unpacked_len(code.len()), 0);
        let (clipped, dropped) =
            self.round(isa, quantizer, at, bits.step(), (0.0, bits.top() * bits.step()), &mut values);
        let (low, high) = values.split_at(code.len());
        match bits {
            Bits::Seven => code.copy_from_slice(low),
            Bits::Four => {
                code.iter_mut().zip(low.iter().zip(high)).for_each(|(byte, (low, high))| *byte = low | high << 4)
            }
        }
        self.bytes = values;
        quantizer.doubt(CLIPPING_WEIGHT * clipped + dropped)
    }

    /// Writes a point as a probe.
    pub fn probe(&mut self, isa: Isa, quantizer: &Quantizer, at: usize, probe: &mut Probe) -> Result<(), OutOfMemory> {
        let len = quantizer.bits.unpacked_len(quantizer.stride());
        if probe.bytes.len() != len {
            probe.bytes = Buffer::zeroed(len)?;
        }
        let (clipped, dropped) =
            self.round(isa, quantizer, at, 1.0, quantizer.bits.probe_range(), probe.bytes.as_mut()?);
        probe.floor = quantizer.floor(quantizer.doubt(CLIPPING_WEIGHT * clipped + dropped));
        (probe.lost, probe.is_clipped) =
            (dropped + clipped, CLIPPING_WEIGHT * clipped > dropped + quantizer.noise_floor);
        probe.square = probe.bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(i32::from(byte as i8).pow(2)));
        Ok(())
    }

    /// Clips a point to `low..=high` units and rounds it to multiples of `step`, padding `out` with zeros.
    /// Returns the squares lost to clipping and to projection.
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
        isa.vectorize(
            #[inline(always)]
            || {
                for (((byte, excess), unit), origin) in out.iter_mut().zip(&mut *excess).zip(units).zip(origin) {
                    let value = unit + origin;
                    // Written so that NaN clips too.
                    let raised = if value > low { value } else { low };
                    let clipped = if raised < high { raised } else { high };
                    *excess = value - clipped;
                    *byte = (clipped * per_step + ROUNDER).to_bits() as u8;
                }
            },
        );
        out[components..].fill(0);
        let dropped =
            if quantizer.projection.is_some() { (self.lengths[at] - dot(isa, units, units)).abs() } else { 0.0 };
        (dot(isa, excess, excess), dropped)
    }
}
