//! Columns and their cells, whichever format they came from.

use std::borrow::Cow;

use crate::read::number::Number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Whole,
    Float,
    Text,
    Bytes,
    /// Lists of numbers, or matrices of them.
    List(Number),
    Other,
}

/// A column, or a field of a struct, which is named as `parent.child`.
pub(super) struct Leaf {
    pub name: String,
    pub kind: Kind,
    /// If each of its lists stands for a tensor, that tensor's shape; otherwise empty.
    pub tensor_shape: Vec<u64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Cell<'a> {
    /// Null, or a list that is empty or has a null in it.
    Missing,
    Whole(i128),
    Float(f64, Number),
    /// Text, or bytes of any length.
    Bytes(&'a [u8]),
    FixedBytes(&'a [u8]),
    /// Little-endian values.
    List(Number, &'a [u8]),
    /// A matrix of more than one row.
    Matrix,
}

/// Some rows of the leaves that were asked for.
pub(super) trait Batch {
    fn len(&self) -> usize;
    fn cell(&self, leaf: usize, row: usize) -> Cell<'_>;
}

impl<'a> Cell<'a> {
    /// Of one little-endian value.
    pub fn of_number(number: Number, bytes: &[u8]) -> Self {
        match number.little().values(bytes).next() {
            Some(value) if number.is_float() => Self::Float(value, number),
            _ => Self::Whole(number.little().whole(bytes)),
        }
    }

    /// Of a signed number's bytes, from the highest. It is missing if it is too large.
    pub fn of_decimal<'b>(mut bytes: impl Iterator<Item = &'b u8>) -> Self {
        let highest = bytes.next().map(|byte| i128::from(byte.cast_signed()));
        let whole = highest.and_then(|highest| {
            bytes.try_fold(highest, |whole, &byte| Some(whole.checked_mul(256)? | i128::from(byte)))
        });
        whole.map_or(Self::Missing, Self::Whole)
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::Bytes(bytes) | Self::FixedBytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn number(self) -> Option<f64> {
        match self {
            Self::Whole(whole) => Some(whole as f64),
            Self::Float(value, _) => Some(value),
            _ => None,
        }
    }

    /// A list's values; none if it is missing.
    pub fn values(self) -> impl Iterator<Item = f64> {
        let (number, bytes) =
            if let Self::List(number, bytes) = self { (number, bytes) } else { (Number::F32, &[][..]) };
        number.little().values(bytes)
    }

    /// It as a key, if it can be one.
    pub fn key(self) -> Option<Cow<'a, str>> {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        match self {
            Self::FixedBytes(uuid) if uuid.len() == 16 => {
                Some([0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&uuid[part])).join("-").into())
            }
            Self::FixedBytes(bytes) => Some(hex(bytes).into()),
            Self::Bytes(bytes) => Some(str::from_utf8(bytes).map_or_else(|_| hex(bytes).into(), Cow::from)),
            Self::Whole(whole) => Some(whole.to_string().into()),
            Self::Float(value, number) => {
                // Past its digits, a float may stand for several whole numbers.
                let digits = match number {
                    Number::F64 => f64::MANTISSA_DIGITS,
                    Number::F32 => f32::MANTISSA_DIGITS,
                    _ => half::f16::MANTISSA_DIGITS,
                };
                (value.fract() == 0.0 && value.abs() < (1u64 << digits) as f64)
                    .then(|| (value as i64).to_string().into())
            }
            _ => None,
        }
    }
}
