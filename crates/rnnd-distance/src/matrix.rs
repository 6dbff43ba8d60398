//! [`Matrix`]: borrowed rows of any element type.

use std::ops::Range;

use crate::element::Kind;
use crate::error::in_range;
use crate::{Element, Error, ErrorKind, Isa, MAX_DIM, Result};

#[cold]
pub(crate) fn not_whole_rows(values: usize, dim: usize) -> Error {
    ErrorKind::Mismatch.invalid(format!("{values} values do not make whole rows of dimension {dim}"))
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
        Self::from_bytes(bytemuck::cast_slice(values), T::KIND, in_range("the dimension", dim, MAX_DIM)?)
            .ok_or_else(|| not_whole_rows(values.len(), dim))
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

    /// A matrix that [`Self::from_bytes`] has accepted before, without the division. `len` is its number of rows.
    #[inline]
    pub fn from_checked_parts(bytes: &'a [u8], kind: Kind, dim: usize, len: usize) -> Self {
        Self { bytes: if len == 0 { bytemuck::cast_slice::<f32, u8>(&[]) } else { bytes }, kind, dim, len }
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
    #[inline]
    pub fn widen(&self, row: usize, out: &mut [f32]) {
        self.widen_from(Isa::current_or_scalar(), row, 0, out);
    }

    /// Fills `out` with a row's values from the column `start` on.
    #[inline]
    pub fn widen_from(&self, isa: Isa, row: usize, start: usize, out: &mut [f32]) {
        self.kind.widen(isa, &self.row_bytes(row)[start * self.kind.size()..], out);
    }
}

impl std::fmt::Debug for Matrix<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Matrix({} x {} {:?})", self.len, self.dim, self.kind)
    }
}
