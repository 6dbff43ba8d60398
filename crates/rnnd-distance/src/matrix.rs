//! [`Matrix`], a borrowed view of rows that lie back to back in memory.
//!
//! A matrix keeps its element type as a run-time value, so the graph crates that read it need not be generic.

use std::ops::Range;

use crate::element::Kind;
use crate::error::in_range;
use crate::{Element, Error, ErrorKind, Isa, MAX_DIM, Result};

#[cold]
pub(crate) fn not_whole_rows(values: usize, dim: usize) -> Error {
    ErrorKind::Mismatch.invalid(format!("{values} values do not make whole rows of dimension {dim}"))
}

/// A borrowed, row-major matrix: rows of one dimension that lie back to back, with no padding.
///
/// The values may be of any [`Element`] type. A matrix is a [`RowSource`](crate::RowSource), so it is the simplest way
/// to give rows to `rnnd-build` and `rnnd-graph`.
///
/// ```
/// use rnnd_distance::Matrix;
///
/// let values = [1.0f32, 2.0, 3.0, 4.0, 5.0, 6.0];
/// let matrix = Matrix::new(&values, 2)?;
/// assert_eq!((matrix.len(), matrix.dim()), (3, 2));
/// assert_eq!(matrix.rows(1..3)?.len(), 2);
/// # Ok::<(), rnnd_distance::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    bytes: &'a [u8],
    kind: Kind,
    dim: usize,
    len: usize,
}

impl<'a> Matrix<'a> {
    /// Views `values` as rows of `dim` values each. The values themselves are not checked.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::OutOfRange`] if `dim` is not from 1 to [`MAX_DIM`], and with [`ErrorKind::Mismatch`] if
    /// the number of values is not a multiple of `dim`.
    #[inline]
    pub fn new<T: Element>(values: &'a [T], dim: usize) -> Result<Self> {
        Self::from_bytes(bytemuck::cast_slice(values), T::KIND, in_range("the dimension", dim, MAX_DIM)?)
            .ok_or_else(|| not_whole_rows(values.len(), dim))
    }

    /// Returns the rows in `range` as a matrix, without copying them.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::OutOfRange`] if the range starts after its end, or ends past the last row.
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

    /// The number of values in each row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.dim
    }
}

#[doc(hidden)]
impl<'a> Matrix<'a> {
    /// Views `bytes` as rows of `dim` values of this `kind`. Returns `None` unless `bytes` is aligned for `kind` and
    /// holds whole rows.
    #[inline]
    pub fn from_bytes(bytes: &'a [u8], kind: Kind, dim: usize) -> Option<Self> {
        // An empty byte slice may have any address. One that is aligned for `f32` can be cast to every element type.
        let bytes = if bytes.is_empty() { bytemuck::cast_slice::<f32, u8>(&[]) } else { bytes };
        let whole = dim > 0 && bytes.len().is_multiple_of(dim.checked_mul(kind.size())?);
        let aligned = bytes.as_ptr().addr().is_multiple_of(kind.size());
        (whole && aligned).then(|| Self { len: bytes.len() / (dim * kind.size()), bytes, kind, dim })
    }

    /// Remakes a matrix of `len` rows from parts that [`Self::from_bytes`] has accepted before. It skips that
    /// function's checks, which cost a division.
    #[inline]
    pub fn from_checked_parts(bytes: &'a [u8], kind: Kind, dim: usize, len: usize) -> Self {
        Self { bytes: if len == 0 { bytemuck::cast_slice::<f32, u8>(&[]) } else { bytes }, kind, dim, len }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The size of one row, in bytes.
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

    /// Fills `out` with the values of `row`, converted to `f32`.
    #[inline]
    pub fn widen(&self, row: usize, out: &mut [f32]) {
        self.widen_from(Isa::current_or_scalar(), row, 0, out);
    }

    /// Fills `out` with the values of `row` from the column `start` on, converted to `f32`.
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
