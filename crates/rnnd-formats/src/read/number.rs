//! The numeric types that binary files store, and the conversion of their bytes to the types that rows are kept in.
//!
//! Every binary parser describes its values as an [`Encoded`]. Converted values are always little-endian.

use half::{bf16, f16};

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Number {
    /// A boolean that is stored as one byte, which is 0 or 1.
    Bool,
    Bf16,
    F16,
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
}

/// A numeric type together with the byte order in which a file stores it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Encoded {
    pub number: Number,
    pub big_endian: bool,
}

impl Number {
    /// Returns the type that has NumPy's `kind` letter and `size` bytes, or `None` if that type is not supported.
    pub fn of(kind: char, size: usize) -> Option<Self> {
        let family: &[Self] = match kind {
            'f' => &[Self::F16, Self::F32, Self::F64],
            'i' => &[Self::I8, Self::I16, Self::I32, Self::I64],
            'b' => &[Self::Bool],
            'u' => &[Self::U8, Self::U16, Self::U32, Self::U64],
            _ => &[],
        };
        family.iter().copied().find(|number| number.size() == size)
    }

    pub fn size(self) -> usize {
        match self {
            Self::Bool | Self::I8 | Self::U8 => 1,
            Self::Bf16 | Self::F16 | Self::I16 | Self::U16 => 2,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 | Self::I64 | Self::U64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Bf16 | Self::F16 | Self::F32 | Self::F64)
    }

    /// Returns the type in which rows of this type are kept in memory. `Bf16`, `F16`, `I8` and `U8` stay as they are,
    /// because an index supports them. `Bool` becomes `U8`, and every other type becomes `F32`.
    pub fn kept_as(self) -> Self {
        match self {
            Self::Bool => Self::U8,
            Self::Bf16 | Self::F16 | Self::I8 | Self::U8 => self,
            _ => Self::F32,
        }
    }

    /// Returns this type in little-endian byte order.
    pub fn little(self) -> Encoded {
        Encoded { number: self, big_endian: false }
    }
}

impl Encoded {
    /// Returns whether values in this encoding already have the bytes of the type `kept`, and so need no conversion.
    pub fn is(self, kept: Number) -> bool {
        (self.number == kept || (self.number, kept) == (Number::Bool, Number::U8))
            && (!self.big_endian || kept.size() == 1)
    }

    /// Converts the values in `from` to the type `kept`, and writes them to `to`. `kept` must be what
    /// [`Number::kept_as`] gives for their type, or `F32`, or, for whole numbers such as ids, `I64`.
    pub fn convert(self, from: &[u8], kept: Number, to: &mut [u8]) {
        macro_rules! each {
            ($source:ty, $target:ty, $convert:expr) => {{
                let pairs = from.as_chunks().0.iter().zip(to.as_chunks_mut().0);
                for (&from, to) in pairs {
                    let value =
                        if self.big_endian { <$source>::from_be_bytes(from) } else { <$source>::from_le_bytes(from) };
                    *to = <$target>::to_le_bytes($convert(value));
                }
            }};
            ($source:ty) => {
                if kept == Number::I64 {
                    each!($source, i64, |value| value as i64)
                } else {
                    each!($source, f32, |value| value as f32)
                }
            };
        }
        match self.number {
            _ if self.is(kept) => to.copy_from_slice(from),
            Number::F16 if kept == Number::F16 => each!(f16, f16, std::convert::identity),
            Number::F16 => each!(f16, f32, f16::to_f32),
            Number::Bf16 if kept == Number::Bf16 => each!(bf16, bf16, std::convert::identity),
            Number::Bf16 => each!(bf16, f32, bf16::to_f32),
            Number::F32 => each!(f32, f32, std::convert::identity),
            Number::F64 => each!(f64),
            Number::I8 => each!(i8),
            Number::I16 => each!(i16),
            Number::I32 => each!(i32),
            Number::I64 => each!(i64),
            Number::Bool | Number::U8 => each!(u8),
            Number::U16 => each!(u16),
            Number::U32 => each!(u32),
            Number::U64 => each!(u64),
        }
    }

    /// Decodes each value in `bytes` to the nearest `f64`.
    pub fn values(self, bytes: &[u8]) -> impl Iterator<Item = f64> + Clone {
        bytes.chunks_exact(self.number.size()).map(move |bytes| {
            macro_rules! read {
                ($source:ty) => {{
                    let bytes = bytes.as_chunks().0[0];
                    if self.big_endian { <$source>::from_be_bytes(bytes) } else { <$source>::from_le_bytes(bytes) }
                }};
            }
            match self.number {
                Number::Bf16 => read!(bf16).to_f64(),
                Number::F16 => read!(f16).to_f64(),
                Number::F32 => read!(f32).into(),
                Number::F64 => read!(f64),
                _ => self.whole(bytes) as f64,
            }
        })
    }

    /// Decodes `bytes` as one whole number. The type must not be a floating-point one.
    pub fn whole(self, bytes: &[u8]) -> i128 {
        let mut wide = [0; 8];
        self.convert(bytes, Number::I64, &mut wide);
        if self.number == Number::U64 { u64::from_le_bytes(wide).into() } else { i64::from_le_bytes(wide).into() }
    }

    /// Decodes `values` as whole numbers, and returns each in decimal digits.
    pub fn texts(self, values: &[u8]) -> Result<Vec<String>> {
        Ok(rnnd_support::collect(values.chunks_exact(self.number.size()).map(|bytes| self.whole(bytes).to_string()))?)
    }
}
