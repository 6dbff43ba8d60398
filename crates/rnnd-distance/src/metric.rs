//! [`Metric`], and the rules for rows under each metric, which `rnnd-graph` and `rnnd-build` apply.
//!
//! A graph of rows of numbers is built on Euclidean distances between *points*. The point of a row `x` is the row times
//! its *scale*: `x` itself under L2, `x / |x|` under cosine, and `x / |x|²` under inner product. Under the last two
//! metrics a zero row has no point. A row's *length* `|x|` is its Euclidean norm.
//!
//! Under inner product, `rnnd-graph` may centre and stretch the rows first. If they all have about the same length, it
//! uses the rows themselves as points.

use crate::element::Kind;
use crate::length::{rescale, squared_length};
use crate::{Error, ErrorKind, Isa, MAX_LENGTH, Result};

/// The advice at the end of an error about rows that are not packed bits.
const TAKING_SIGNS: &str = "to search the signs of numbers, pack them first, as numpy.packbits(rows > 0, axis=1) does";

/// How the distance between two rows `a` and `b` is measured. Under every metric, a smaller distance means nearer.
///
/// Use this type with [`Distance`](crate::Distance), `rnnd-graph` and `rnnd-build`. An index of the `rnnd` crate takes
/// `rnnd::Metric` instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance, `Σ (aᵢ − bᵢ)²`. No square root is taken.
    #[default]
    L2,
    /// One minus the cosine of the angle, `1 − a·b / (|a| |b|)`. A zero row is at distance 1 from every row.
    Cosine,
    /// The negated dot product, `−a·b`, so that the row with the largest product is the nearest.
    InnerProduct,
    /// The number of bits in which two rows of packed bits differ. The rows are of `u8`, with eight bits in each value.
    Hamming,
    /// The Jaccard or Tanimoto distance between two rows of packed bits, `1 − ones(a & b) / ones(a | b)`. Two rows with
    /// no bit set are at distance 0. The rows are of `u8`, with eight bits in each value.
    Jaccard,
}

#[doc(hidden)]
impl Metric {
    /// Whether this metric measures packed bits.
    #[inline(always)]
    pub fn is_for_bits(self) -> bool {
        matches!(self, Self::Hamming | Self::Jaccard)
    }

    /// Whether each row needs a [scale](Self::scale) to turn it into its point, as under cosine and inner product.
    /// Under those metrics a zero row has no point.
    #[inline(always)]
    pub fn has_scales(self) -> bool {
        matches!(self, Self::Cosine | Self::InnerProduct)
    }

    /// Fails if this metric is for packed bits, and rows of this `kind` are not bytes.
    #[inline]
    pub fn check_kind(self, kind: Kind) -> Result<()> {
        if self.is_for_bits() && kind != Kind::U8 {
            return Err(ErrorKind::Mismatch.invalid(format!(
                "{self:?} distance measures bits that are packed into bytes, but the rows are of {}; {TAKING_SIGNS}",
                format!("{kind:?}").to_lowercase()
            )));
        }
        Ok(())
    }

    /// Validates a row or query, and returns its squared length. `row` is the row number that an error reports.
    ///
    /// Fails if a value is not finite, if the row is longer than [`MAX_LENGTH`] under any metric but cosine, or if the
    /// metric is for bits and a value is not a whole number from 0 to 255.
    #[inline]
    pub fn check_row(self, isa: Isa, values: &[f32], row: usize) -> Result<f64> {
        if self.is_for_bits() {
            self.check_bytes(values, row)?;
        }
        let squared = squared_length(isa, values);
        if !squared.is_finite() {
            let column = values.iter().position(|value| !value.is_finite()).unwrap_or(0);
            return Err(Error::NotFinite { row, column, value: values[column] });
        }
        if self != Self::Cosine && squared > MAX_LENGTH * MAX_LENGTH {
            return Err(Error::TooLong { row });
        }
        Ok(squared)
    }

    fn check_bytes(self, values: &[f32], row: usize) -> Result<()> {
        /// Adding 2²³ and subtracting it again rounds a small number to a whole one, since an `f32` of that size has no
        /// fraction.
        const ROUNDER: f32 = (1 << 23) as f32;
        let is_byte = |value: f32| (0.0..=255.0).contains(&value) & (value + ROUNDER - ROUNDER == value);
        if values.iter().fold(true, |all, &value| all & is_byte(value)) {
            return Ok(());
        }
        let value = values.iter().find(|&&value| !is_byte(value)).unwrap_or(&f32::NAN);
        Err(ErrorKind::Mismatch.invalid(format!(
            "{self:?} distance measures bits that are packed into bytes, but row {row} has the value {value}; {TAKING_SIGNS}"
        )))
    }

    /// Validates a query as [`Self::check_row`] does, and under cosine scales it to unit length. Returns the query's
    /// original length. `position` is the row number that an error reports.
    #[inline]
    pub fn prepare(self, isa: Isa, query: &mut [f32], position: usize) -> Result<f64> {
        let length = self.check_row(isa, query, position)?.sqrt();
        if self == Self::Cosine && length > 0.0 {
            rescale(isa, query, 1.0 / length);
        }
        Ok(length)
    }

    /// Returns the factor that turns a row `x` of this `squared_length` into its point, or 0 if the row has no point.
    ///
    /// Under inner product the point is `x / |x|²`, because the Euclidean neighbours of that point are the rows that
    /// compete with `x` for the same queries.
    pub fn scale(self, squared_length: f64) -> f64 {
        /// Under inner product, a row shorter than this gets the scale `1 / (|x| × SHORTEST)`, so that its point stays
        /// finite.
        const SHORTEST: f64 = 1e-30;
        let length = squared_length.sqrt();
        match self {
            Self::L2 | Self::Hamming | Self::Jaccard => 1.0,
            _ if length == 0.0 => 0.0,
            Self::Cosine => 1.0 / length,
            Self::InnerProduct => 1.0 / (length * length.max(SHORTEST)),
        }
    }

    /// The distance under cosine or inner product when the row or the query is zero, and so has no point.
    pub fn distance_to_zero(self) -> f64 {
        if self == Self::Cosine { 1.0 } else { 0.0 }
    }
}
