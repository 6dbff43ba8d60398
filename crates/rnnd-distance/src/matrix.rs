//! Rows as they were given, in one of four element types.

use bytemuck::Pod;
use half::f16;

use crate::{Buffer, OutOfMemory};

/// Evaluates `$body` with `$values` bound to `$bytes` as values of `$kind`.
macro_rules! typed {
    ($kind:expr, $bytes:expr, |$values:ident| $body:expr) => {
        $crate::matrix::typed!($kind, $bytes, $values, $body, F32 f32, F16 half::f16, U8 u8, I8 i8)
    };
    ($kind:expr, $bytes:expr, $values:ident, $body:expr, $($name:ident $ty:ty),*) => {
        match $kind {$(
            $crate::Kind::$name => {
                let $values: &[$ty] = bytemuck::cast_slice($bytes);
                $body
            }
        )*}
    };
}
pub(crate) use typed;

/// The type of a matrix's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    F32,
    F16,
    U8,
    I8,
}

impl Kind {
    /// Bytes in one value.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 => 2,
            Self::U8 | Self::I8 => 1,
        }
    }

    /// Writes aligned values of this type to `out` as `f32`.
    #[inline(always)]
    pub fn widen(self, bytes: &[u8], out: &mut [f32]) {
        typed!(self, bytes, |values| {
            for (slot, value) in out.iter_mut().zip(values) {
                *slot = value.to_float();
            }
        });
    }
}

/// A type that rows can hold.
pub trait Value: Pod + Send + Sync {
    /// This type at run time.
    const KIND: Kind;
    /// The same number, exactly.
    fn to_float(self) -> f32;
}

macro_rules! values {
    ($($ty:ty: $kind:ident = $widen:expr;)*) => {$(
        impl Value for $ty {
            const KIND: Kind = Kind::$kind;
            #[inline(always)]
            fn to_float(self) -> f32 {
                $widen(self)
            }
        }
    )*};
}

values! {
    f32: F32 = f32::from;
    f16: F16 = widen_half;
    u8: U8 = f32::from;
    i8: I8 = f32::from;
}

/// Unlike `f16::to_f32` this has no branch and no CPU check, so loops over it vectorise.
#[inline(always)]
fn widen_half(value: f16) -> f32 {
    const REBIAS: f32 = f32::from_bits((127 + 127 - 15) << 23);
    let bits = u32::from(value.to_bits());
    let magnitude = (f32::from_bits((bits & 0x7fff) << 13) * REBIAS).to_bits();
    let not_finite = if bits & 0x7c00 == 0x7c00 { 0x7f80_0000 } else { 0 };
    f32::from_bits(magnitude | not_finite | (bits & 0x8000) << 16)
}

/// Rows of equal length, back to back and unpadded, so that a caller's array is used as it is.
#[derive(Debug)]
pub struct Matrix {
    bytes: Buffer<u8>,
    kind: Kind,
    dim: usize,
    len: usize,
}

impl Matrix {
    /// `None` unless `bytes` is aligned for `kind` and holds whole rows of `dim` values.
    pub fn new(bytes: Buffer<u8>, kind: Kind, dim: usize) -> Option<Self> {
        let bytes = if bytes.is_empty() { Self::no_bytes() } else { bytes };
        let whole = dim > 0 && bytes.len().is_multiple_of(dim.checked_mul(kind.size())?);
        let aligned = bytes.as_ptr().addr().is_multiple_of(kind.size());
        (whole && aligned).then(|| Self { len: bytes.len() / (dim * kind.size()), bytes, kind, dim })
    }

    /// An empty buffer whose pointer is aligned for every kind.
    fn no_bytes() -> Buffer<u8> {
        Buffer::sharing(&bytemuck::cast_slice::<f32, u8>(&[0.0])[..0])
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Values in a row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The type of the values.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Bytes in a row.
    #[inline]
    pub fn row_size(&self) -> usize {
        self.dim * self.kind.size()
    }

    /// All rows.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// One row.
    #[inline]
    pub fn row_bytes(&self, row: usize) -> &[u8] {
        &self.bytes[row * self.row_size()..][..self.row_size()]
    }

    /// Makes room, so that appending `rows` rows cannot fail.
    pub fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory> {
        self.bytes.reserve(rows.saturating_mul(self.row_size()))
    }

    /// Appends one row of the same shape.
    pub fn push(&mut self, row: &[u8]) -> Result<(), OutOfMemory> {
        assert_eq!(row.len(), self.row_size());
        self.bytes.extend(row)?;
        self.len += 1;
        Ok(())
    }

    /// A matrix of `len` rows, which `row` supplies, in parallel.
    pub fn gather<'a>(
        kind: Kind,
        dim: usize,
        len: usize,
        row: impl Fn(usize) -> &'a [u8] + Sync,
    ) -> Result<Self, OutOfMemory> {
        use rayon::prelude::*;
        let mut bytes = Buffer::zeroed(len.saturating_mul(dim * kind.size()))?;
        let slots = bytes.as_mut()?.par_chunks_mut(dim * kind.size());
        slots.enumerate().with_min_len(1024).for_each(|(at, slot)| slot.copy_from_slice(row(at)));
        Ok(Self { bytes: if len == 0 { Self::no_bytes() } else { bytes }, kind, dim, len })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_half_widens_as_the_half_crate_does() {
        for value in (0..=u16::MAX).map(f16::from_bits) {
            let (ours, theirs) = (value.to_float(), value.to_f32());
            assert!(ours.to_bits() == theirs.to_bits() || ours.is_nan() && theirs.is_nan(), "{value}");
        }
    }
}
