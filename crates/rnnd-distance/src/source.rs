//! [`RowSource`], the trait through which `rnnd-graph` and `rnnd-build` read vectors, or *rows*, that the calling
//! program stores.

use std::any::Any;

use crate::element::Kind;
use crate::{Element, Error, Matrix};

/// The values of one row, of any element type, as a [`RowSource`] passes them to its reader.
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

/// A collection of rows that a build or a search can read by row number.
///
/// Implement this trait if your rows are not one slice: they may lie in a database's pages, in column chunks, on a
/// disk, or in a compressed form. For rows that are one slice, use [`Matrix`], which implements it.
///
/// A build of a graph typically reads all rows in order three or four times, from many threads, and then reads some at
/// random. A search estimates most distances from compressed rows that the graph holds, and reads only the rows whose
/// exact distances it needs, on the calling thread. A row must have the same values each time it is read. Otherwise
/// answers are wrong and a build may panic, but there is no undefined behaviour.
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
    /// The error that [`read`](Self::read) fails with. A build or search that is given this source returns this type
    /// too, so a failed read reaches its caller unchanged.
    type Error: From<Error>;

    /// The number of rows.
    fn len(&self) -> usize;

    /// Whether there are no rows.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of values in each row.
    fn dim(&self) -> usize;

    /// Passes the requested rows to `lend`.
    ///
    /// `rows` holds at most 64 row numbers, in ascending order. All are less than [`len`](Self::len), and a number may
    /// repeat. For each position `i` in `rows`, call `lend(i, values)` once with the values of row `rows[i]`. The calls
    /// may come in any order, and the values need to live only for the call. If a row is left out or has the wrong
    /// dimension, the build or search fails.
    ///
    /// # Errors
    ///
    /// Return an error if a row cannot be read. The build or search then fails with that error.
    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), Self::Error>;

    /// Announces the `rows` that a search is about to read, so that a source on a disk can fetch them together. Not
    /// every read is announced. By default this method does nothing.
    fn prefetch(&self, _rows: &[u32]) {}

    /// The number of bytes that a stored row takes. A search uses this as the cost of reading a row when it chooses
    /// between scanning rows and following the graph. The default is the size of a row of `f32`.
    fn bytes_per_row(&self) -> usize {
        self.dim().saturating_mul(size_of::<f32>())
    }

    /// Returns all rows as a [`Matrix`] if they lie back to back in memory, and otherwise `None`, which is the default.
    /// A matrix is read in place, and [`read`](Self::read) is then never called.
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        None
    }

    /// Returns the rows if they are a `CompactRows` of `rnnd-codes`, which holds them in about one byte a value. They
    /// are passed as `Any` because this crate cannot name that type.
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
