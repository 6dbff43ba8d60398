//! [`Distance`], the public entry to the distance kernels.
//!
//! It chooses the kernels for the CPU once, and checks the sizes of the arguments at each call. The `shapes` module has
//! the loops over vectors, or *rows*, and the modules `floats`, `bytes` and `bits` have each metric's arithmetic. The
//! `listed` module adds [`Isa::distances`], which measures an `f32` query against rows that are picked by number.

pub(crate) mod bits;
mod bytes;
mod floats;
mod listed;
mod shapes;

use std::fmt;
use std::marker::PhantomData;

use bytemuck::cast_slice;

use self::shapes::Kernels;
use crate::error::in_range;
use crate::{Element, Error, ErrorKind, Isa, MAX_DIM, Metric, Result};

/// Measures distances between rows of `T`, for one metric and one dimension.
///
/// Making a `Distance` chooses the kernels for the CPU, so keep it and use it many times. It is `Copy`, `Send` and
/// `Sync`. Measuring allocates nothing, except to describe an error.
///
/// ```
/// use rnnd_distance::{Distance, Metric};
///
/// let distance = Distance::<f32>::new(Metric::L2, 2)?;
/// assert_eq!(distance.pair(&[0.0, 0.0], &[3.0, 4.0])?, 25.0);
///
/// let rows = [1.0, 0.0, 0.0, 2.0, 3.0, 3.0];
/// let mut out = [0.0; 3];
/// distance.one_to_many(&[0.0, 0.0], &rows, &mut out)?;
/// assert_eq!(out, [1.0, 4.0, 18.0]);
///
/// let mut out = [0.0; 6];
/// distance.many_to_many(&[0.0, 0.0, 3.0, 3.0], &rows, &mut out)?;
/// assert_eq!(out, [1.0, 4.0, 18.0, 13.0, 10.0, 0.0]);
///
/// // A row of another length is an error.
/// assert!(distance.pair(&[0.0], &[3.0, 4.0]).is_err());
/// # Ok::<(), rnnd_distance::Error>(())
/// ```
///
/// [`Metric::Hamming`] and [`Metric::Jaccard`] take rows of `u8`, each of which packs eight bits.
///
/// ```
/// use rnnd_distance::{Distance, Metric};
///
/// assert_eq!(Distance::<u8>::new(Metric::Hamming, 2)?.pair(&[0b0111, 0], &[0b0110, 1])?, 2.0);
/// assert_eq!(Distance::<u8>::new(Metric::Jaccard, 2)?.pair(&[0b0111, 0], &[0b0110, 1])?, 0.5);
/// # Ok::<(), rnnd_distance::Error>(())
/// ```
///
/// # Accuracy
///
/// Two rows get the same distance, bit for bit, from every method, in either order and on every CPU. The table gives
/// the most by which that distance differs from the true one, for rows `a` and `b` of `n` values and with `u = 2⁻²⁴`.
///
/// | | `f32`, `f16` and `bf16` | `u8` and `i8` |
/// |---|---|---|
/// | L2 | `(n/32 + 9) u` times the distance | `u` times the distance: the sum is exact, and is rounded once |
/// | inner product | `(n/32 + 9) u Σ abs(aᵢ bᵢ)` | `u` times the magnitude of the distance, as under L2 |
/// | cosine | `(n/16 + 20) u` | `8 u` |
///
/// - Hamming distances are exact, and a Jaccard distance is the nearest `f32` to the true one.
/// - A cosine distance under 0.001 is computed again in `f64`, and its error is then at most `u × distance + 10⁻¹²`. So
///   near-copies are ranked correctly, and a row that is not zero is at distance 0 from itself.
/// - Cosine takes rows of any finite norm. Under L2 and inner product, a sum can overflow if a row's norm is over
///   [`MAX_LENGTH`](crate::MAX_LENGTH), and underflow can add `n × 2⁻¹⁴⁹` to the error.
/// - Values are not checked: a row with NaN or infinity gets a distance that is not finite.
/// - These bounds assume Rust's default floating-point mode. In a thread that flushes subnormal floats to zero,
///   subnormal values and terms count as zero under L2 and inner product.
#[derive(Clone, Copy)]
pub struct Distance<T> {
    kernels: Kernels,
    isa: Isa,
    metric: Metric,
    dim: usize,
    _element: PhantomData<fn(T)>,
}

impl<T: Element> Distance<T> {
    /// Makes a `Distance` for rows of `dim` values, on the instruction set that [`Isa::current`] gives.
    ///
    /// # Errors
    ///
    /// Fails if `dim` is not from 1 to [`MAX_DIM`], if the metric is Hamming or Jaccard and `T` is not `u8`, or if the
    /// environment variable `RNND_ISA` names no instruction set that this CPU has.
    pub fn new(metric: Metric, dim: usize) -> Result<Self> {
        Self::with_isa(metric, dim, Isa::current()?)
    }

    /// Makes a `Distance` for rows of `dim` values, on the given instruction set.
    ///
    /// # Errors
    ///
    /// Fails if `dim` is not from 1 to [`MAX_DIM`], or if the metric is Hamming or Jaccard and `T` is not `u8`.
    pub fn with_isa(metric: Metric, dim: usize, isa: Isa) -> Result<Self> {
        let dim = in_range("the dimension", dim, MAX_DIM)?;
        metric.check_kind(T::KIND)?;
        Ok(Self { kernels: Kernels::choose(isa, T::KIND, metric), isa, metric, dim, _element: PhantomData })
    }

    /// The metric that distances are measured under.
    pub fn metric(&self) -> Metric {
        self.metric
    }

    /// The number of values in a row.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The instruction set that the kernels use.
    pub fn isa(&self) -> Isa {
        self.isa
    }

    /// Returns the distance between the rows `a` and `b`.
    ///
    /// # Errors
    ///
    /// Fails if either row does not have [`dim`](Self::dim) values.
    #[inline]
    pub fn pair(&self, a: &[T], b: &[T]) -> Result<f32> {
        self.pair_bytes(cast_slice(a), cast_slice(b))
    }

    /// Measures `query` against each of `rows`, which lie back to back. `out[r]` gets the distance to row `r`.
    ///
    /// # Errors
    ///
    /// Fails if `query` does not have [`dim`](Self::dim) values, if `rows` does not hold whole rows, or if the length
    /// of `out` is not the number of rows. `out` is then unchanged.
    #[inline]
    pub fn one_to_many(&self, query: &[T], rows: &[T], out: &mut [f32]) -> Result<()> {
        self.one_to_many_bytes(cast_slice(query), cast_slice(rows), out)
    }

    /// Measures each of `queries` against each of `rows`. Both hold their rows back to back. With `n` rows,
    /// `out[q * n + r]` gets the distance from query `q` to row `r`.
    ///
    /// With four or more queries, this can be several times as fast as taking them one at a time, since the queries
    /// share each load of a row.
    ///
    /// # Errors
    ///
    /// Fails if `queries` or `rows` does not hold whole rows, or if the length of `out` is not the number of queries
    /// times the number of rows. `out` is then unchanged.
    #[inline]
    pub fn many_to_many(&self, queries: &[T], rows: &[T], out: &mut [f32]) -> Result<()> {
        self.many_to_many_bytes(cast_slice(queries), cast_slice(rows), out)
    }

    /// Works like [`pair`](Self::pair) on rows that are given as the little-endian bytes of their values, at any
    /// alignment.
    ///
    /// ```
    /// use rnnd_distance::{Distance, Metric};
    ///
    /// // A database page, in which a row of two `f32` follows a header of one byte.
    /// let page = [&[0xff][..], &3f32.to_le_bytes(), &4f32.to_le_bytes()].concat();
    /// assert_eq!(Distance::<f32>::new(Metric::L2, 2)?.pair_bytes(&page[1..], &[0; 8])?, 25.0);
    /// # Ok::<(), rnnd_distance::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if either row is not `dim × size_of::<T>()` bytes long.
    #[inline]
    pub fn pair_bytes(&self, a: &[u8], b: &[u8]) -> Result<f32> {
        self.check_row(a)?;
        self.check_row(b)?;
        Ok(self.kernels.pair(a, b))
    }

    /// Works like [`one_to_many`](Self::one_to_many) on rows that are given as little-endian bytes, at any alignment.
    ///
    /// # Errors
    ///
    /// Fails if `query` is not `dim × size_of::<T>()` bytes long, if `rows` does not hold whole rows of that size, or
    /// if the length of `out` is not the number of rows. `out` is then unchanged.
    #[inline]
    pub fn one_to_many_bytes(&self, query: &[u8], rows: &[u8], out: &mut [f32]) -> Result<()> {
        self.check_row(query)?;
        if out.len().checked_mul(query.len()) != Some(rows.len()) {
            return Err(wrong_out_len(1, self.count_rows(rows)?, out.len()));
        }
        self.kernels.one_to_many(query, rows, out);
        Ok(())
    }

    /// Works like [`many_to_many`](Self::many_to_many) on rows that are given as little-endian bytes, at any alignment.
    ///
    /// # Errors
    ///
    /// Fails if `queries` or `rows` does not hold whole rows of `dim × size_of::<T>()` bytes, or if the length of `out`
    /// is not the number of queries times the number of rows. `out` is then unchanged.
    pub fn many_to_many_bytes(&self, queries: &[u8], rows: &[u8], out: &mut [f32]) -> Result<()> {
        let (query_count, row_count) = (self.count_rows(queries)?, self.count_rows(rows)?);
        if query_count.checked_mul(row_count) != Some(out.len()) {
            return Err(wrong_out_len(query_count, row_count, out.len()));
        }
        self.kernels.many_to_many(self.dim * size_of::<T>(), queries, rows, out);
        Ok(())
    }

    #[inline]
    fn check_row(&self, row: &[u8]) -> Result<()> {
        if row.len() == self.dim * size_of::<T>() { Ok(()) } else { Err(self.wrong_row(row)) }
    }

    #[cold]
    fn wrong_row(&self, row: &[u8]) -> Error {
        count_values::<T>(row).map_or_else(|error| error, |found| Error::Dimension { expected: self.dim, found })
    }

    fn count_rows(&self, rows: &[u8]) -> Result<usize> {
        match count_values::<T>(rows)? {
            values if values.is_multiple_of(self.dim) => Ok(values / self.dim),
            values => Err(crate::matrix::not_whole_rows(values, self.dim)),
        }
    }
}

fn count_values<T>(bytes: &[u8]) -> Result<usize> {
    let (len, size) = (bytes.len(), size_of::<T>());
    if len.is_multiple_of(size) {
        return Ok(len / size);
    }
    Err(ErrorKind::Mismatch.invalid(format!("{len} bytes do not make whole values of {size} bytes")))
}

#[cold]
fn wrong_out_len(queries: usize, rows: usize, room: usize) -> Error {
    ErrorKind::Mismatch.invalid(format!("there are {queries} x {rows} distances to write, but room for {room}"))
}

impl<T: Element> fmt::Debug for Distance<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Distance({:?}, {} x {:?}, {})", self.metric, self.dim, T::KIND, self.isa.name())
    }
}
