//! The parameters that map a vector, or *point*, to its quantized code, and the error bounds that follow from them.
//! [`Sample`](super::Sample) trains a [`Quantizer`], and [`Encoder`](super::Encoder) applies it.
//!
//! A point has *columns*, and its projection and its code have *components*. *Code units* are the coordinates of a
//! point after projection and scaling, and a *step* is the gap between neighbouring code values. A *probe* is a query's
//! code, which is rounded to whole units. A *code distance* is a squared distance in code units. A code's *floor* is
//! the code distance below which distances to that code cannot be trusted. It is the *noise floor*, which rounding
//! gives every code, plus what the point lost to projection and to clipping its components to the code's range.

use rnnd_support::{Buffer, LINE, OutOfMemory};

use crate::kernels::byte_matrix::ByteMatrix;
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::Shorts;
use rnnd_distance::{Isa, Metric};

/// The number of bits in each component of a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bits {
    /// Four bits, with two components to a byte. A step is four code units, so a probe is rounded more finely than a
    /// code.
    Four,
    /// Seven bits, with one component to a byte. The difference of two components then fits a signed byte, which every
    /// instruction set can square exactly.
    Seven,
    /// The point is a *row of bits*, and its code is those same packed bits, measured under this metric, which is
    /// Hamming or Jaccard. Each byte counts as one component.
    One(Metric),
}

impl Bits {
    /// The number of code units between neighbouring code values.
    pub fn step(self) -> f32 {
        if self == Self::Four { 4.0 } else { 1.0 }
    }

    /// The variance, in squared code units, that rounding to a code gives each component: `step² / 12`.
    #[inline]
    pub fn rounding_variance(self) -> f32 {
        self.step() * self.step() / 12.0
    }

    /// The largest value of a component, in steps.
    pub(crate) fn top(self) -> f32 {
        match self {
            Self::Four => 15.0,
            Self::Seven => 127.0,
            Self::One(_) => 255.0,
        }
    }

    /// The least and greatest value of a probe's component, in code units. Four-bit codes span `0..=60`, and their
    /// kernel allows a probe to lie well outside that, so that queries are clipped less.
    pub(super) fn probe_range(self) -> (f32, f32) {
        if self == Self::Four { (-64.0, 124.0) } else { (0.0, self.top()) }
    }

    /// The number of bytes in a code of this many `components`, with padding.
    pub(crate) fn stride(self, components: usize) -> usize {
        /// A seven-bit code is padded to whole cache lines, which are faster to measure, if that adds at most this many
        /// bytes. Other seven-bit codes and rows of bits are padded to a multiple of this, or of 8 for short rows of
        /// bits.
        const SPARE: usize = 16;
        let lines = components.next_multiple_of(LINE);
        match self {
            Self::Four => components.div_ceil(2).next_multiple_of(LINE),
            Self::Seven if lines <= components + SPARE => lines,
            Self::One(_) if components < SPARE => components.next_multiple_of(8),
            Self::Seven | Self::One(_) => components.next_multiple_of(SPARE),
        }
    }

    /// The number of bytes that a code of `stride` bytes takes when unpacked to one byte a component.
    pub(crate) fn unpacked_len(self, stride: usize) -> usize {
        match self {
            Self::Four => 2 * stride,
            Self::Seven => stride.next_multiple_of(LINE),
            Self::One(_) => stride,
        }
    }

    /// The code distance below which rounding alone makes a distance unreliable: `step² × (components / 6 + margin)`.
    ///
    /// Rounding both points adds `step² / 6` for each component on average, and gives a squared distance of `d` squared
    /// steps a standard error of `0.82 √d`. At or above the noise floor, the margins hold that error to at most about
    /// 14% of `d` with four bits, and 7% with seven.
    pub(crate) fn noise_floor(self, components: usize) -> f32 {
        let margin = if self == Self::Four { 32.0 } else { 128.0 };
        self.step() * self.step() * (components as f32 / 6.0 + margin)
    }
}

/// A high estimate of what a `squared` distance, in squared steps, becomes when both points are rounded to whole steps.
///
/// Independent rounding errors add `components / 6` on average, with the variance `(2/3) squared + 0.04 components`.
/// Where the two points differ by less than a step in a component, they round to different values with a probability
/// equal to that difference, which raises the variance's second term to `0.14 components`. The result is five standard
/// errors above the mean.
pub(crate) fn rounded_limit(squared: f64, components: usize) -> f64 {
    let components = components as f64;
    squared + components / 6.0 + 5.0 * (squared * 2.0 / 3.0 + 0.14 * components).sqrt()
}

/// A code's floor includes this many times the squared length that clipping removed. What clipping removes tends to
/// have the same direction in near points, so it hides more of their distance than what projection removes, which
/// counts once.
pub(super) const CLIPPING_WEIGHT: f32 = 4.0;
/// A *floor level* stores a floor in one byte. It is the exponent and the first two mantissa bits of the `f32` ratio
/// `floor / noise_floor`, counted from 1.0. This shift drops the other mantissa bits, and leaves four levels to each
/// doubling.
const LEVEL_SHIFT: u32 = 21;

/// The linear map that is applied to a point before rounding. It preserves distances, except along any directions that
/// it drops and for the rounding of its weights.
#[derive(Debug)]
pub enum Projection {
    /// The point's own columns are the components.
    None,
    /// A matrix of 16-bit weights. Its rows are orthonormal, and each gives one component.
    Shorts(Shorts),
    /// A matrix like that of `Shorts`, with one byte a weight. If it has more rows than columns, its columns are
    /// orthonormal instead.
    Bytes(ByteMatrix),
    /// A random rotation of the point, which is first padded with zeros to a multiple of 64 values. It drops nothing.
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

    /// The number of components that the projection makes from a point of `dim` values.
    pub fn components(&self, dim: usize) -> usize {
        match self {
            Self::None => dim,
            Self::Shorts(rows) => rows.rows(),
            Self::Bytes(rows) => rows.rows(),
            Self::Rotation(rotation) => rotation.components(),
        }
    }
}

/// The parameters of the map from a point to code units: `project((point - center) × column_scales × scale) + origin`.
/// The `origin` shifts each component into the range of code values.
#[derive(Debug)]
pub struct Quantizer {
    pub(super) bits: Bits,
    pub(super) scale: f32,
    pub(super) center: Buffer<f32>,
    /// A factor for each column. It is empty unless the codes are for dot products, where dividing the query by the
    /// same factors leaves the product unchanged.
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
    /// Computes a code's *sketch* from its components, the `values`. Bit `i` says whether component `i` lies above the
    /// centre's, for the first 32 components. Points that are far nearer to each other than to the centre nearly always
    /// have the same sketch. For a row of bits, the sketch is a hash of the row.
    #[inline(always)]
    pub fn sketch(&self, values: impl Iterator<Item = u8>) -> u32 {
        if self.is_exact() {
            return super::bit_rows::sketch(values.take(self.components()));
        }
        let bit = |(at, (value, &origin)): (u32, _)| u32::from(f32::from(value) * self.bits.step() > origin) << at;
        (0..u32::BITS).zip(values.zip(&*self.origin)).map(bit).sum()
    }

    /// Reassembles a quantizer from its stored [`Self::bits`] and [`Self::parts`]. Returns `None` if their lengths
    /// disagree, or if a number is not finite or is out of range.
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

    /// Returns this quantizer with `column_scales` that were read from a file, or `None` unless that list is empty or
    /// has a positive factor for each column.
    pub fn with_column_scales(self, column_scales: Buffer<f32>) -> Option<Self> {
        let is_sound = [0, self.center.len()].contains(&column_scales.len())
            && column_scales.iter().all(|scale| scale.is_normal() && *scale > 0.0);
        is_sound.then_some(Self { column_scales, ..self })
    }

    /// The factor by which each column is multiplied before it is coded. It is empty if columns are not scaled.
    pub fn column_scales(&self) -> &[f32] {
        &self.column_scales
    }

    /// Whether the projection has fewer components than a point has columns. If not, a code loses only what clipping
    /// and rounding remove.
    #[inline]
    pub fn drops_components(&self) -> bool {
        self.components() < self.center.len()
    }

    /// Returns `([scale, noise floor, rounding bias], centre, origin, projection)`, as [`Self::from_parts`] takes them.
    pub fn parts(&self) -> ([f32; 3], &[f32], &[f32], &Projection) {
        ([self.scale, self.noise_floor, self.rounding_bias], &self.center, &self.origin, &self.projection)
    }

    /// The number of bytes in the quantizer's arrays.
    pub fn bytes(&self) -> usize {
        size_of::<f32>() * (self.center.len() + self.column_scales.len() + self.origin.len())
            + self.projection.bytes().len()
    }

    /// The number of bits in a component.
    pub fn bits(&self) -> Bits {
        self.bits
    }

    /// The number of components in a code.
    pub fn components(&self) -> usize {
        self.origin.len()
    }

    /// The number of bytes in a code, with padding.
    pub fn stride(&self) -> usize {
        self.bits.stride(self.components())
    }

    /// The factor that converts a squared distance between points to a code distance: `scale²`.
    #[inline(always)]
    pub fn units_per_square(&self) -> f64 {
        f64::from(self.scale) * f64::from(self.scale)
    }

    /// Converts a `squared` distance between points to a code distance, saturating at `f32::MAX`.
    #[inline(always)]
    pub fn units(&self, squared: f64) -> f32 {
        ((squared * self.units_per_square()) as f32).min(f32::MAX)
    }

    /// The largest code distance to expect between two points that are within the `squared` distance of each other. It
    /// allows five standard errors for rounding. For rows of bits, it allows only for the tiny share by which a build
    /// lengthens distances to break ties.
    pub fn limit(&self, squared: f64) -> f32 {
        /// This factor allows for the amount by which rounding a projection's weights may lengthen a squared distance.
        const STRETCH: f64 = 1.02;
        if self.is_exact() {
            return squared as f32 * (1.0 + 2.0 * super::bit_rows::TIE_SHARE);
        }
        let square_step = f64::from(self.bits.step() * self.bits.step());
        let steps = STRETCH * squared * self.units_per_square() / square_step;
        (square_step * rounded_limit(steps, self.components())) as f32
    }

    /// The average amount by which rounding one of two points raises their code distance.
    #[inline]
    pub fn rounding_bias(&self) -> f32 {
        self.rounding_bias
    }

    /// Decodes a code's `floor_level` to its floor, below which code distances to that code cannot be trusted. The
    /// floor is about `noise_floor × 2^(floor_level / 4)`.
    #[inline(always)]
    pub fn floor(&self, floor_level: u8) -> f32 {
        self.noise_floor * f32::from_bits(1f32.to_bits() + (u32::from(floor_level) << LEVEL_SHIFT))
    }

    /// An upper bound on the factor by which the projection lengthens any vector. The factor can exceed 1 because the
    /// weights are rounded.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn stretch(&self, isa: Isa) -> Result<f32, OutOfMemory> {
        /// A safety factor that covers rounding errors in a rotation, and in the Gram matrix computed below.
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
        // By Gershgorin's theorem, no eigenvalue of the Gram matrix exceeds its largest sum of magnitudes in a row.
        let mut gram = rnnd_support::filled(matrix.rows() * matrix.rows(), 0.0)?;
        matrix.times(isa, matrix.rows(), matrix, &mut gram);
        let sums = gram.chunks_exact(matrix.rows()).map(|row| row.iter().map(|value| value.abs()).sum::<f32>());
        Ok(MARGIN * sums.fold(0.0, f32::max).sqrt())
    }

    /// An upper bound on what rounding adds to the square root of a code distance. It allows half a step for each of
    /// the code's components, half a unit for each of the probe's, and for the rounding of a matrix's input.
    pub fn rounding_error_bound(&self) -> f32 {
        let is_matrix = matches!(self.projection, Projection::Shorts(_) | Projection::Bytes(_));
        let input_rounding = if is_matrix { self.center.len() as f32 } else { 0.0 };
        (self.bits.step() + 1.0) / 2.0 * (self.components() as f32).sqrt() + input_rounding.sqrt()
    }

    /// The approximate *loss* of a point with this floor level, in squared code units. The loss is the squared length
    /// that projection removed, plus four times the squared length that clipping removed.
    #[inline]
    pub fn lost(&self, floor_level: u8) -> f32 {
        self.floor(floor_level) - self.noise_floor
    }

    /// The floor level whose floor is nearest to `noise_floor + lost`. It saturates at 255, whose floor exceeds any
    /// code distance.
    pub fn floor_level(&self, lost: f32) -> u8 {
        let ratio = 1.0 + lost / self.noise_floor;
        let above_one = (ratio.to_bits() & 0x7fff_ffff).saturating_sub(1f32.to_bits());
        ((above_one + (1 << (LEVEL_SHIFT - 1))) >> LEVEL_SHIFT).min(255) as u8
    }
}
