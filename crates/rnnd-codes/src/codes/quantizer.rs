//! What maps points to codes, and the floors that go with them.

use rnnd_support::{Buffer, LINE, OutOfMemory};

use crate::kernels::byte_matrix::ByteMatrix;
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::Shorts;
use rnnd_distance::{Isa, Metric};

/// Bits in a code's component.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bits {
    /// Two components to a byte. A step is four units, so that a probe can be finer than a code.
    Four,
    /// One to a byte. The spare bit lets every instruction set square a difference exactly.
    Seven,
    /// The row's own packed bits, which are measured under this metric. A byte of them counts as one component.
    One(Metric),
}

impl Bits {
    /// Units between neighbouring code values.
    pub fn step(self) -> f32 {
        if self == Self::Four { 4.0 } else { 1.0 }
    }

    /// The variance, in squared units, that rounding to a code gives each component.
    #[inline]
    pub fn rounding_variance(self) -> f32 {
        self.step() * self.step() / 12.0
    }

    /// The largest code value.
    pub(crate) fn top(self) -> f32 {
        match self {
            Self::Four => 15.0,
            Self::Seven => 127.0,
            Self::One(_) => 255.0,
        }
    }

    /// The units that a probe may take: past the codes, where the kernel allows.
    pub(super) fn probe_range(self) -> (f32, f32) {
        if self == Self::Four { (-64.0, 124.0) } else { (0.0, self.top()) }
    }

    /// Bytes in a code of `components`.
    pub(crate) fn stride(self, components: usize) -> usize {
        /// Whole cache lines are faster, and worth this much padding.
        const SPARE: usize = 16;
        let lines = components.next_multiple_of(LINE);
        match self {
            Self::Four => components.div_ceil(2).next_multiple_of(LINE),
            Self::Seven if lines <= components + SPARE => lines,
            Self::One(_) if components < SPARE => components.next_multiple_of(8),
            Self::Seven | Self::One(_) => components.next_multiple_of(SPARE),
        }
    }

    pub(crate) fn unpacked_len(self, stride: usize) -> usize {
        match self {
            Self::Four => 2 * stride,
            Self::Seven => stride.next_multiple_of(LINE),
            Self::One(_) => stride,
        }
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

/// The most that a `squared` distance, in steps, is expected to become when both ends are rounded to whole steps.
///
/// Rounding adds at most the noise of independent errors, `components / 6`, with the variance
/// `(2/3) squared + 0.04 components`. Where two ends differ by less than a step, a component rounds apart with the
/// probability of that difference, which gives the larger variance `0.14 components`. The limit is five standard errors
/// above the mean.
pub(crate) fn rounded_limit(squared: f64, components: usize) -> f64 {
    let components = components as f64;
    squared + components / 6.0 + 5.0 * (squared * 2.0 / 3.0 + 0.14 * components).sqrt()
}

/// A distance is trusted from this many times the square that clipping lost. What clipping takes tends to
/// point the same way in near rows, so it hides more than projection's loss does, which counts once.
pub(super) const CLIPPING_WEIGHT: f32 = 4.0;
/// A floor level is the leading bits of an `f32`: its exponent and two more, so four steps to a doubling.
const LEVEL_SHIFT: u32 = 21;

/// A linear map that keeps distances, but for the directions that it drops.
#[derive(Debug)]
pub enum Projection {
    None,
    /// Orthonormal rows, one per component.
    Shorts(Shorts),
    /// The same in half the bytes. With more rows than columns, it is the columns that are orthonormal.
    Bytes(ByteMatrix),
    /// Of the values, padded with zeros to whole cache lines. It drops nothing.
    Rotation(Rotation),
}

impl Projection {
    /// The weights, as they are stored.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::None => &[],
            Self::Shorts(rows) => rows.values().bytes(),
            Self::Bytes(rows) => rows.parts().0,
            Self::Rotation(rotation) => rotation.signs().bytes(),
        }
    }

    /// The components that it makes of `dim` values.
    pub fn components(&self, dim: usize) -> usize {
        match self {
            Self::None => dim,
            Self::Shorts(rows) => rows.rows(),
            Self::Bytes(rows) => rows.rows(),
            Self::Rotation(rotation) => rotation.components(),
        }
    }
}

/// Maps a point to `project((point - center) × column_scales × scale) + origin`, in code units.
#[derive(Debug)]
pub struct Quantizer {
    pub(super) bits: Bits,
    pub(super) scale: f32,
    pub(super) center: Buffer<f32>,
    /// Empty unless the codes are for dot products, which scaling a column does not distort.
    pub(super) column_scales: Buffer<f32>,
    pub(super) origin: Buffer<f32>,
    pub(super) projection: Projection,
    pub(super) noise_floor: f32,
    pub(super) rounding_bias: f32,
}

impl PartialEq for Quantizer {
    fn eq(&self, other: &Self) -> bool {
        let step =
            |projection: &Projection| if let Projection::Bytes(matrix) = projection { matrix.parts().1 } else { 0.0 };
        let (ours, theirs) = (self.parts(), other.parts());
        (self.bits, ours.0, ours.1, ours.2) == (other.bits, theirs.0, theirs.1, theirs.2)
            && self.column_scales() == other.column_scales()
            && std::mem::discriminant(ours.3) == std::mem::discriminant(theirs.3)
            && (ours.3.bytes(), step(ours.3)) == (theirs.3.bytes(), step(theirs.3))
    }
}

impl Quantizer {
    /// A code's *sketch*, given its `values`: for each of its first 32 components, whether that lies above the centre's.
    /// Points that are far nearer to each other than to the centre nearly always have the same sketch.
    #[inline(always)]
    pub fn sketch(&self, values: impl Iterator<Item = u8>) -> u32 {
        if self.is_exact() {
            return super::bit_rows::sketch(values.take(self.components()));
        }
        let bit = |(at, (value, &origin)): (u32, _)| u32::from(f32::from(value) * self.bits.step() > origin) << at;
        (0..u32::BITS).zip(values.zip(&*self.origin)).map(bit).sum()
    }

    /// A stored quantizer; `None` if the parts do not fit together.
    pub fn from_parts(
        bits: Bits,
        [scale, noise_floor, rounding_bias]: [f32; 3],
        center: Buffer<f32>,
        origin: Buffer<f32>,
        projection: Projection,
    ) -> Option<Self> {
        let components = projection.components(center.len());
        let sound = (1..=center.len().next_multiple_of(LINE)).contains(&components)
            && origin.len() == components
            && [scale, noise_floor].iter().all(|value| value.is_normal() && *value > 0.0)
            && center.iter().chain(&*origin).chain([&rounding_bias]).all(|value| value.is_finite());
        let column_scales = Buffer::default();
        sound.then_some(Self { bits, scale, center, column_scales, origin, projection, noise_floor, rounding_bias })
    }

    /// This quantizer with `column_scales` that were read from a file. Returns `None` unless that list is empty or has a
    /// positive factor for each column.
    pub fn with_column_scales(self, column_scales: Buffer<f32>) -> Option<Self> {
        let is_sound = [0, self.center.len()].contains(&column_scales.len())
            && column_scales.iter().all(|scale| scale.is_normal() && *scale > 0.0);
        is_sound.then_some(Self { column_scales, ..self })
    }

    /// What each column is multiplied by before it is coded; empty if all count alike.
    pub fn column_scales(&self) -> &[f32] {
        &self.column_scales
    }

    /// Whether the projection drops some directions. If it does not, codes lose only what is clipped.
    #[inline]
    pub fn drops_components(&self) -> bool {
        self.components() < self.center.len()
    }

    /// What [`Self::from_parts`] takes after the bits.
    pub fn parts(&self) -> ([f32; 3], &[f32], &[f32], &Projection) {
        ([self.scale, self.noise_floor, self.rounding_bias], &self.center, &self.origin, &self.projection)
    }

    /// The bytes that it takes.
    pub fn bytes(&self) -> usize {
        size_of::<f32>() * (self.center.len() + self.column_scales.len() + self.origin.len())
            + self.projection.bytes().len()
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

    /// The largest distance that two codes are expected to have if their points are within the `squared` distance.
    pub fn limit(&self, squared: f64) -> f32 {
        /// Rounding a projection's weights lengthens no squared distance by more than this factor.
        const STRETCH: f64 = 1.02;
        if self.is_exact() {
            return squared as f32 * (1.0 + 2.0 * super::bit_rows::TIE_SHARE);
        }
        let square_step = f64::from(self.bits.step() * self.bits.step());
        let steps = STRETCH * squared * self.units_per_square() / square_step;
        (square_step * rounded_limit(steps, self.components())) as f32
    }

    /// What rounding one end adds to a squared distance, on average.
    #[inline]
    pub fn rounding_bias(&self) -> f32 {
        self.rounding_bias
    }

    /// The code distance from which a code with this floor level can be trusted.
    #[inline(always)]
    pub fn floor(&self, floor_level: u8) -> f32 {
        self.noise_floor * f32::from_bits(1f32.to_bits() + (u32::from(floor_level) << LEVEL_SHIFT))
    }

    /// An upper bound on the factor by which the projection lengthens any vector. Rounding its weights makes it over 1.
    pub fn stretch(&self, isa: Isa) -> Result<f32, OutOfMemory> {
        /// Covers the rounding of the products below.
        const MARGIN: f32 = 1.01;
        let (rows, dim, converted) = (self.components(), self.center.len(), &mut None);
        let matrix = match &self.projection {
            Projection::None => return Ok(1.0),
            Projection::Rotation(_) => return Ok(MARGIN),
            Projection::Shorts(matrix) => matrix,
            Projection::Bytes(matrix) => {
                let weight = |at: usize| {
                    if rows > dim { matrix.get(at % rows, at / rows) } else { matrix.get(at / dim, at % dim) }
                };
                let weights = rnnd_support::collect((0..rows * dim).map(weight))?;
                converted.insert(Shorts::from_floats(isa, &weights, rows.max(dim))?)
            }
        };
        // Gershgorin: no eigenvalue of the Gram matrix passes its largest absolute row sum.
        let mut gram = rnnd_support::filled(matrix.rows() * matrix.rows(), 0.0)?;
        matrix.times(isa, matrix.rows(), matrix, &mut gram);
        let sums = gram.chunks_exact(matrix.rows()).map(|row| row.iter().map(|value| value.abs()).sum::<f32>());
        Ok(MARGIN * sums.fold(0.0, f32::max).sqrt())
    }

    /// An upper bound on what rounding, at both ends, adds to the root of a code distance.
    pub fn rounding_reach(&self) -> f32 {
        let is_matrix = matches!(self.projection, Projection::Shorts(_) | Projection::Bytes(_));
        let on_the_way_in = if is_matrix { self.center.len() as f32 } else { 0.0 };
        (self.bits.step() + 1.0) / 2.0 * (self.components() as f32).sqrt() + on_the_way_in.sqrt()
    }

    /// About what a point with this floor level lost to clipping and projection.
    #[inline]
    pub fn lost(&self, floor_level: u8) -> f32 {
        self.floor(floor_level) - self.noise_floor
    }

    /// The level whose floor is nearest to that of a point which lost this much. The last is past any code distance.
    pub fn floor_level(&self, lost: f32) -> u8 {
        let ratio = 1.0 + lost / self.noise_floor;
        let above_one = (ratio.to_bits() & 0x7fff_ffff).saturating_sub(1f32.to_bits());
        ((above_one + (1 << (LEVEL_SHIFT - 1))) >> LEVEL_SHIFT).min(255) as u8
    }
}
