//! The ways to measure distance, and what each asks of a row.

use crate::element::Kind;
use crate::length::{rescale, squared_length};
use crate::{Error, ErrorKind, Isa, MAX_LENGTH, Result};

const TAKING_SIGNS: &str = "to search the signs of numbers, pack them first, as numpy.packbits(rows > 0, axis=1) does";

/// How distance is measured. Under each, smaller is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance.
    #[default]
    L2,
    /// One minus the cosine of the angle. A zero row is at distance 1 from everything.
    Cosine,
    /// Minus the dot product.
    InnerProduct,
    /// The number of bits in which two rows of packed bits differ. The rows are of `u8`, with eight bits in each value.
    Hamming,
    /// One minus the bits that two rows of packed bits share over the bits that either has, also called Tanimoto
    /// distance. Two empty rows are at distance 0. The rows are of `u8`, with eight bits in each value.
    Jaccard,
}

#[doc(hidden)]
impl Metric {
    /// Whether this metric measures packed bits.
    #[inline(always)]
    pub fn is_for_bits(self) -> bool {
        matches!(self, Self::Hamming | Self::Jaccard)
    }

    /// Whether a row's length matters apart from its direction, so that each row has a [scale](Self::scale), and a zero row
    /// has no point.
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

    /// Checks a row or query, and returns its squared length. `row` names it in an error.
    #[inline]
    pub fn admit(self, isa: Isa, values: &[f32], row: usize) -> Result<f64> {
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
        /// Adding this rounds a small number to a whole one.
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

    /// Checks a query and under cosine scales it to unit length. Returns the length that it had.
    #[inline]
    pub fn prepare(self, isa: Isa, query: &mut [f32], position: usize) -> Result<f64> {
        let length = self.admit(isa, query, position)?.sqrt();
        if self == Self::Cosine && length > 0.0 {
            rescale(isa, query, 1.0 / length);
        }
        Ok(length)
    }

    /// What a row is multiplied by to make the point that a graph is built on; zero if it has none.
    ///
    /// Inner product uses x/|x|², whose Euclidean neighbours are the rows that compete for the same queries.
    pub fn scale(self, squared_length: f64) -> f64 {
        /// Shorter rows are inverted as if they were this long, so that their points stay finite.
        const SHORTEST: f64 = 1e-30;
        let length = squared_length.sqrt();
        match self {
            Self::L2 | Self::Hamming | Self::Jaccard => 1.0,
            _ if length == 0.0 => 0.0,
            Self::Cosine => 1.0 / length,
            Self::InnerProduct => 1.0 / (length * length.max(SHORTEST)),
        }
    }

    /// The distance when the row or the query is zero and has no point.
    pub fn distance_to_zero(self) -> f64 {
        if self == Self::Cosine { 1.0 } else { 0.0 }
    }
}
