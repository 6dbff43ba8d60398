//! Rows as they were given, in one of four element types.

use std::ops::Range;

use bytemuck::Pod;
use half::f16;

use rnnd_support::{Buffer, OutOfMemory, Spill};

use crate::error::in_range;
use crate::{ErrorKind, MAX_DIM, Result};

/// Evaluates `$body` with `$values` bound to `$bytes` as values of `$kind`.
macro_rules! typed {
    ($kind:expr, $bytes:expr, |$values:ident| $body:expr) => {
        $crate::matrix::typed!($kind, $bytes, $values, $body, F32 f32, F16 half::f16, U8 u8, I8 i8)
    };
    ($kind:expr, $bytes:expr, $values:ident, $body:expr, $($name:ident $ty:ty),*) => {
        match $kind {$(
            $crate::matrix::Kind::$name => {
                let $values: &[$ty] = bytemuck::cast_slice($bytes);
                $body
            }
        )*}
    };
}
pub(crate) use typed;

/// The type of a matrix's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// A type that rows can hold: `f32`, [`f16`](struct@f16), `u8` or `i8`.
pub trait Element: Value {}

/// Seals [`Element`].
pub trait Value: Pod + Send + Sync {
    /// This type at run time.
    const KIND: Kind;
    /// The same number, exactly.
    fn to_float(self) -> f32;
}

macro_rules! values {
    ($($ty:ty: $kind:ident = $widen:expr;)*) => {$(
        impl Element for $ty {}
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

/// Borrowed rows of equal length, back to back and unpadded.
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    bytes: &'a [u8],
    kind: Kind,
    dim: usize,
    len: usize,
}

impl<'a> Matrix<'a> {
    /// Rows of `dim` values, which is from 1 to [`MAX_DIM`].
    #[inline]
    pub fn new<T: Element>(values: &'a [T], dim: usize) -> Result<Self> {
        Self::from_bytes(bytemuck::cast_slice(values), T::KIND, in_range("the dimension", dim, MAX_DIM)?).ok_or_else(
            || {
                ErrorKind::Mismatch
                    .invalid(format!("{} values do not make whole rows of dimension {dim}", values.len()))
            },
        )
    }

    /// Some of the rows.
    #[inline]
    pub fn rows(&self, range: Range<usize>) -> Result<Self> {
        if range.start > range.end || range.end > self.len {
            return Err(
                ErrorKind::OutOfRange.invalid(format!("there are {} rows, and not those at {range:?}", self.len))
            );
        }
        Ok(Self {
            bytes: &self.bytes[range.start * self.row_size()..range.end * self.row_size()],
            len: range.len(),
            ..*self
        })
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Values in a row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.dim
    }
}

#[doc(hidden)]
impl<'a> Matrix<'a> {
    /// `None` unless `bytes` is aligned for `kind` and holds whole rows of `dim` values.
    #[inline]
    pub fn from_bytes(bytes: &'a [u8], kind: Kind, dim: usize) -> Option<Self> {
        // An empty slice may have any address, and must still be cast to any kind.
        let bytes = if bytes.is_empty() { bytemuck::cast_slice::<f32, u8>(&[]) } else { bytes };
        let whole = dim > 0 && bytes.len().is_multiple_of(dim.checked_mul(kind.size())?);
        let aligned = bytes.as_ptr().addr().is_multiple_of(kind.size());
        (whole && aligned).then(|| Self { len: bytes.len() / (dim * kind.size()), bytes, kind, dim })
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Bytes in a row.
    #[inline]
    pub fn row_size(&self) -> usize {
        self.dim * self.kind.size()
    }

    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn row_bytes(&self, row: usize) -> &'a [u8] {
        &self.bytes[row * self.row_size()..][..self.row_size()]
    }

    /// Writes a row as `f32`.
    #[inline(always)]
    pub fn widen(&self, row: usize, out: &mut [f32]) {
        self.kind.widen(self.row_bytes(row), out);
    }
}

impl std::fmt::Debug for Matrix<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Matrix({} x {} {:?})", self.len, self.dim, self.kind)
    }
}

/// What a [`Matrix`] borrows, owned or shared.
#[derive(Debug)]
pub struct OwnedMatrix {
    bytes: Buffer<u8>,
    kind: Kind,
    dim: usize,
    len: usize,
}

impl OwnedMatrix {
    /// `None` unless [`Matrix::from_bytes`] takes these.
    pub fn new(bytes: Buffer<u8>, kind: Kind, dim: usize) -> Option<Self> {
        let len = Matrix::from_bytes(&bytes, kind, dim)?.len;
        Some(Self { bytes, kind, dim, len })
    }

    /// `len` rows, which `fill` writes in parallel, given each one's position and bytes.
    pub fn from_fn(
        spill: Spill<'_>,
        kind: Kind,
        dim: usize,
        len: usize,
        fill: impl Fn(usize, &mut [u8]) + Sync,
    ) -> Result<Self, OutOfMemory> {
        use rayon::prelude::*;
        let mut bytes = spill.zeroed(len.saturating_mul(dim * kind.size()))?;
        let slots = bytes.as_mut()?.par_chunks_mut(dim * kind.size());
        slots.enumerate().with_min_len(1024).for_each(|(at, slot)| fill(at, slot));
        Ok(Self { bytes, kind, dim, len })
    }

    pub fn into_bytes(self) -> Buffer<u8> {
        self.bytes
    }

    #[inline]
    pub fn view(&self) -> Matrix<'_> {
        let bytes = if self.len == 0 { bytemuck::cast_slice::<f32, u8>(&[]) } else { &*self.bytes };
        Matrix { bytes, kind: self.kind, dim: self.dim, len: self.len }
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
