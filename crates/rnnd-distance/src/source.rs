//! Rows wherever their owner keeps them.

use std::any::Any;

use crate::element::Kind;
use crate::{Element, Error, Matrix};

/// One row's values, borrowed for a moment.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    bytes: &'a [u8],
    kind: Kind,
}

impl<'a> Row<'a> {
    /// Borrows the values of one row.
    #[inline]
    pub fn new<T: Element>(values: &'a [T]) -> Self {
        Self { bytes: bytemuck::cast_slice(values), kind: T::KIND }
    }

    #[doc(hidden)]
    #[inline]
    pub fn parts(self) -> (&'a [u8], Kind) {
        (self.bytes, self.kind)
    }
}

/// Rows that need not be one slice: they may lie in pages, in column chunks, on a disk, or in a shorter form.
///
/// A build reads them all in order three or four times, from many threads, and then some at random. A search reads
/// only those that it measures in full, on the calling thread. A row must have the same values each time; if not,
/// answers are wrong and a build may panic, but nothing worse.
///
/// ```
/// use rnnd_distance::{Error, Row, RowSource};
///
/// struct Chunks(Vec<Vec<[f32; 4]>>);
///
/// impl RowSource for Chunks {
///     type Error = Error;
///
///     fn len(&self) -> usize {
///         self.0.iter().map(Vec::len).sum()
///     }
///
///     fn dim(&self) -> usize {
///         4
///     }
///
///     fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), Error> {
///         for (at, &row) in rows.iter().enumerate() {
///             lend(at, Row::new(&self.0[row as usize / 1000][row as usize % 1000]));
///         }
///         Ok(())
///     }
/// }
/// ```
pub trait RowSource {
    /// What a read fails with. A call that is given this source fails with this type too, so that such a failure comes
    /// back as it was.
    type Error: From<Error>;

    /// The number of rows.
    fn len(&self) -> usize;

    /// Whether there are no rows.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Values in a row.
    fn dim(&self) -> usize;

    /// Calls `lend` once for each of `rows`, in any order, with its position in that list and its values. There are at
    /// most 64 rows, in ascending order. All are in range, and they may repeat.
    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), Self::Error>;

    /// Hears of `rows` that a search is about to read, so that a disk can fetch them together.
    fn prefetch(&self, _rows: &[u32]) {}

    /// The bytes that a row takes, by which a search weighs a scan against a walk.
    fn bytes_per_row(&self) -> usize {
        self.dim().saturating_mul(size_of::<f32>())
    }

    /// All rows, if they do lie back to back. They are then read in place, and [`read`](Self::read) is never called.
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        None
    }

    /// All rows, if they are the `CompactRows` of `rnnd-codes`, which this crate cannot name.
    #[doc(hidden)]
    fn as_compact(&self) -> Option<&dyn Any> {
        None
    }
}

impl RowSource for Matrix<'_> {
    type Error = Error;

    fn len(&self) -> usize {
        Matrix::len(self)
    }

    fn dim(&self) -> usize {
        Matrix::dim(self)
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), Error> {
        for (at, &row) in rows.iter().enumerate() {
            let one = self.rows(row as usize..(row as usize).saturating_add(1))?;
            lend(at, Row { bytes: one.bytes(), kind: one.kind() });
        }
        Ok(())
    }

    #[inline]
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        Some(*self)
    }
}
