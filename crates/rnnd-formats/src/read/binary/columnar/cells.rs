//! The format-independent view of a table's columns and cells, which the Parquet and Arrow parsers give to the module
//! `table`. That module takes the vectors and their ids from them.
//!
//! Structs are flattened, so a table is a list of leaves: its plain columns, and the innermost fields of its structs.

use std::borrow::Cow;

use crate::read::number::Number;

/// The type of a leaf's values, as far as it matters for choosing the vectors and the keys (unique row ids).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Whole,
    Float,
    Text,
    Bytes,
    /// Each cell is a list of numbers of this type, or a list of such lists.
    List(Number),
    Other,
}

/// A column, or an innermost field of a struct column, which is named `parent.child`.
pub(super) struct Leaf {
    pub name: String,
    pub kind: Kind,
    /// If each of the leaf's lists is a flattened tensor, this is the tensor's shape. Otherwise it is empty.
    pub tensor_shape: Vec<u64>,
}

/// The value of one leaf in one row.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cell<'a> {
    /// The cell is null, or is a list that is empty or contains a null.
    Missing,
    Whole(i128),
    /// The cell is a float, which the file stores in the given type.
    Float(f64, Number),
    /// The cell is text, or bytes in a column whose cells may differ in length.
    Bytes(&'a [u8]),
    FixedBytes(&'a [u8]),
    /// The cell is a list of numbers of this type, given as little-endian bytes.
    List(Number, &'a [u8]),
    /// The cell is a list of several lists, which cannot be read as one vector.
    Matrix,
}

/// Consecutive rows of a table. Only the leaves that were asked for are loaded, and the cells of the others are
/// missing.
pub(super) trait Batch {
    fn len(&self) -> usize;
    fn cell(&self, leaf: usize, row: usize) -> Cell<'_>;
}

impl<'a> Cell<'a> {
    /// Makes a cell from the little-endian `bytes` of one value of the type `number`.
    pub fn of_number(number: Number, bytes: &[u8]) -> Self {
        match number.little().values(bytes).next() {
            Some(value) if number.is_float() => Self::Float(value, number),
            _ => Self::Whole(number.little().whole(bytes)),
        }
    }

    /// Makes a cell from the two's-complement `bytes` of a whole number, most significant first. The cell is missing if
    /// the number does not fit `i128`.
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

    /// Returns the values of a list, and no values for any other cell.
    pub fn values(self) -> impl Iterator<Item = f64> {
        let (number, bytes) =
            if let Self::List(number, bytes) = self { (number, bytes) } else { (Number::F32, &[][..]) };
        number.little().values(bytes)
    }

    /// Returns the cell as the text of a key, or `None` if it cannot be one. Sixteen fixed bytes are written as a UUID,
    /// and other fixed bytes, or bytes that are not UTF-8, in hexadecimal. A float is a key only if it is a whole
    /// number that is small enough not to have been rounded.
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
                // From `2^digits` on, one float stands for several whole numbers, so the id may have been rounded.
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
