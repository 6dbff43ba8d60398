//! `Rows`, in which a caller hands vectors to a build, a change, a similarity join or a batch search, and their element
//! types. Only the shape is checked here. The values are checked once the metric is known.
//!
//! A `Spill` argument says where large arrays are allocated: on the heap, or under a memory limit in temporary files.

use std::fmt;
use std::ops::Range;

use rnnd_codes::OwnedMatrix;
use rnnd_distance::internal::{Kind, Value, in_range};
use rnnd_distance::{Isa, Matrix};
use rnnd_support::{Buffer, ExactFloats, Spill};

use crate::error::{bad_value, invalid};
use crate::limits::{MAX_DIM, MAX_ROWS};
use crate::store::Texts;
use crate::{Result, bf16, f16};

/// A type of value that [`Rows`] can hold: `f32`, [`f16`](struct@f16), [`bf16`](struct@bf16), `u8` or `i8`. An index
/// keeps such values exactly, unless its [`Store`](crate::Store) rounds them, or it is an index of `f16` that is given
/// `f32` or `bf16` rows.
#[expect(private_bounds, reason = "the trait is sealed")]
pub trait Element: Copy + Send + Sync + 'static + Sealed {}

pub(crate) trait Sealed: Value {}
impl<T: Value> Sealed for T {}
impl Element for f32 {}
impl Element for f16 {}
impl Element for bf16 {}
impl Element for u8 {}
impl Element for i8 {}

/// Names an [`Element`] type at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ElementType {
    /// The type `f32`.
    F32,
    /// The IEEE half-precision type [`f16`](struct@f16).
    F16,
    /// The type `u8`.
    U8,
    /// The type `i8`.
    I8,
    /// The bfloat16 type [`bf16`](struct@bf16).
    Bf16,
}

impl ElementType {
    pub(crate) fn of(kind: Kind) -> Self {
        match kind {
            Kind::F32 => Self::F32,
            Kind::F16 => Self::F16,
            Kind::Bf16 => Self::Bf16,
            Kind::U8 => Self::U8,
            Kind::I8 => Self::I8,
        }
    }
}

impl fmt::Display for ElementType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

enum Values<'a> {
    Borrowed(&'a [u8]),
    Owned(Buffer<u8>),
}

/// Vectors of one dimension, stored one after another in a flat slice, with optional keys and labels. They are the rows
/// for a build or a change, or a batch of queries. A *key* is a row's unique name, either a numeric id or a text. A
/// *label* is a text that rows may share.
///
/// ```
/// use rnnd::{ElementType, Index, Rows};
///
/// let pixels: Vec<u8> = vec![0, 0, 200, 10, 20, 220];
/// let rows = Rows::owned(pixels, 2)?.ids([70, 80, 90])?.labels(["black", "red", "green"])?;
/// let index = Index::builder().build(rows)?;
///
/// let nearest = index.search(&[190.0, 0.0], 1)?[0];
/// assert_eq!((nearest.id, index.label(nearest.id)), (80, Some("red")));
/// assert_eq!(index.element_type(), ElementType::U8);
/// # Ok::<(), rnnd::Error>(())
/// ```
pub struct Rows<'a> {
    values: Values<'a>,
    kind: Kind,
    dim: usize,
    pub(crate) ids: Option<Buffer<u64>>,
    pub(crate) keys: Option<Texts>,
    pub(crate) labels: Texts,
    /// Whether the labels are whole numbers written in decimal digits, which Python then gets back as integers.
    pub(crate) has_number_labels: bool,
}

impl Rows<'static> {
    /// Makes rows of `dim` values each, which an index takes over without a copy, unless it has to round or convert
    /// them. `values` may be a `Vec`, an `Arc<[T]>` or the like.
    ///
    /// # Errors
    ///
    /// Fails as [`new`](Self::new) does.
    pub fn owned<T: Element>(values: impl AsRef<[T]> + Send + Sync + 'static, dim: usize) -> Result<Self> {
        Self::of_buffer(Buffer::sharing(values), dim)
    }

    /// Makes owned rows from a buffer, which may be a mapped file.
    #[doc(hidden)]
    pub fn of_buffer<T: Element>(values: Buffer<T>, dim: usize) -> Result<Self> {
        Self::checked(Values::Owned(values.cast().unwrap_or_default()), T::KIND, dim)
    }

    #[cfg(feature = "files")]
    pub(crate) fn of_matrix(matrix: OwnedMatrix) -> Self {
        let (kind, dim) = (matrix.view().kind(), matrix.view().dim());
        Self::bare(Values::Owned(matrix.into_bytes()), kind, dim)
    }
}

impl<'a> Rows<'a> {
    /// Makes rows of `dim` values each, which borrow `values`. An index makes its own copy of them; to avoid that, use
    /// [`Rows::owned`].
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`](crate::Error::Invalid) if `dim` is 0 or above [`MAX_DIM`], if the number of values
    /// is not a multiple of `dim`, or if there are more than [`MAX_ROWS`] rows.
    pub fn new<T: Element>(values: &'a [T], dim: usize) -> Result<Self> {
        Self::checked(Values::Borrowed(bytemuck::cast_slice(values)), T::KIND, dim)
    }

    #[cfg(feature = "files")]
    pub(crate) fn of(matrix: Matrix<'a>) -> Self {
        Self::bare(Values::Borrowed(matrix.bytes()), matrix.kind(), matrix.dim())
    }

    /// Makes rows without keys or labels, and does not check their shape.
    fn bare(values: Values<'a>, kind: Kind, dim: usize) -> Self {
        Self { values, kind, dim, ids: None, keys: None, labels: Texts::default(), has_number_labels: false }
    }

    fn checked(values: Values<'a>, kind: Kind, dim: usize) -> Result<Self> {
        let rows = Self::bare(values, kind, in_range("the dimension", dim, MAX_DIM)?);
        let count = rows.bytes().len() / kind.size();
        if !count.is_multiple_of(dim) {
            return Err(invalid(format!("{count} values do not make whole rows of dimension {dim}")));
        }
        in_range("the number of rows", rows.len().max(1), MAX_ROWS)?;
        Ok(rows)
    }

    /// Gives each row an id, which is also its key. Without ids, a build numbers the rows from 0, and
    /// [`Index::add`](crate::Index::add) numbers them on from the highest id that the index has ever had.
    ///
    /// # Errors
    ///
    /// Fails if there is not exactly one id for each row, or if memory runs out. Repeated ids are found later, by the
    /// build or the change.
    pub fn ids(mut self, ids: impl IntoIterator<Item = u64>) -> Result<Self> {
        let mut stored = Buffer::default();
        stored.reserve(self.len())?;
        ids.into_iter().take(self.len() + 1).try_for_each(|id| stored.extend(&[id]))?;
        self.one_each("id", stored.len())?;
        self.ids = Some(stored);
        Ok(self)
    }

    /// Gives each row a unique text key. Use this instead of [`ids`](Self::ids): the index then assigns the ids itself,
    /// and [`Index::key`](crate::Index::key) turns a hit's id into its key.
    ///
    /// ```
    /// use rnnd::{Index, Key, Rows};
    ///
    /// let mut index = Index::builder().build(Rows::new(&[1.0, 2.0], 1)?.keys(["007", "7"])?)?;
    /// index.upsert(Rows::new(&[9.0, 3.0], 1)?.keys(["7", "new"])?)?;
    /// assert_eq!(index.remove_keys(["007"])?, 1);
    ///
    /// assert_eq!(index.key(index.search(&[0.0], 1)?[0].id), Some(Key::Text("new")));
    /// assert_eq!(index.get_by_key("7")?, Some(vec![9.0]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if there is not exactly one key for each row, or if memory runs out. Repeated keys are found later, by the
    /// build or the change.
    pub fn keys(mut self, keys: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let keys = Texts::collect(keys.into_iter().take(self.len() + 1))?;
        self.one_each("key", keys.len())?;
        self.keys = Some(keys);
        Ok(self)
    }

    /// Turns the rows' labels into their text keys, and leaves them without labels. Rows that have no labels are
    /// unchanged.
    pub fn labels_as_keys(mut self) -> Self {
        if self.labels.len() > 0 {
            self.keys = Some(std::mem::take(&mut self.labels));
        }
        self
    }

    /// Gives each row a label: a text, such as the row's document or class, that [`Index::label`](crate::Index::label)
    /// returns. Unlike keys, labels may repeat. An index can filter, remove and replace rows by label, and can be
    /// searched for [a few rows of each label](crate::Search::per_label).
    ///
    /// # Errors
    ///
    /// Fails if there is not exactly one label for each row, or if memory runs out.
    pub fn labels(mut self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        self.labels = Texts::collect(labels.into_iter().take(self.len() + 1))?;
        self.one_each("label", self.labels.len())?;
        Ok(self)
    }

    /// Sets the labels as [`Self::labels`] does, but `None` leaves a row without one. `are_numbers` says that every
    /// label is a whole number in decimal digits.
    #[doc(hidden)]
    pub fn optional_labels<'t>(
        mut self,
        labels: impl ExactSizeIterator<Item = Option<&'t str>>,
        are_numbers: bool,
    ) -> Result<Self> {
        self.one_each("label", labels.len())?;
        (self.labels, self.has_number_labels) = (Texts::collect_some(labels)?, are_numbers);
        Ok(self)
    }

    /// Returns the labels of the rows that have one. Unlike `label`, it never gives a text key instead.
    #[doc(hidden)]
    pub fn own_labels(&self) -> impl Iterator<Item = &str> {
        (0..self.labels.len()).filter_map(|row| self.labels.get(row))
    }

    /// Returns whether the rows have labels, but neither ids nor text keys.
    #[doc(hidden)]
    pub fn has_labels_alone(&self) -> bool {
        self.keys.is_none() && self.ids.is_none() && self.labels.len() > 0
    }

    /// Returns the memory, in bytes, that the text keys and the labels take.
    pub(crate) fn text_bytes(&self) -> u64 {
        self.keys.iter().chain([&self.labels]).map(|texts| texts.held_bytes()).sum()
    }

    /// Fails if the rows have both ids and text keys.
    pub(crate) fn check_one_key(&self) -> Result<()> {
        if self.ids.is_some() && self.keys.is_some() {
            return Err(invalid("a row has one key, so give either ids or text keys"));
        }
        Ok(())
    }

    /// Fails unless `count`, the number of ids, keys or labels given, equals the number of rows. Callers read at most
    /// one item too many, in case an iterator is endless, so the message can only say "more".
    fn one_each(&self, what: &str, count: usize) -> Result<()> {
        let (rows, found) = (self.len(), if count > self.len() { "more".into() } else { count.to_string() });
        if count == rows {
            Ok(())
        } else {
            Err(invalid(format!("{rows} rows need one {what} each, but there are {found}")))
        }
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.bytes().len() / (self.dim * self.kind.size())
    }

    /// Returns whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.bytes().is_empty()
    }

    /// Returns the dimension: the number of values in each row.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// Returns the type of the values.
    pub fn element_type(&self) -> ElementType {
        ElementType::of(self.kind)
    }

    /// Returns the values of the row at position `row` as `f32`, or `None` if there is no such row.
    pub fn get(&self, row: usize) -> Option<Vec<f32>> {
        (row < self.len()).then(|| {
            let (_floats, mut values) = (ExactFloats::enter(), vec![0.0; self.dim]);
            self.matrix().widen(row, &mut values);
            values
        })
    }

    /// Returns a row as [`Self::get`] does, and then [evicts](Self::evict) it, for a caller that will not read it
    /// again.
    pub(crate) fn get_once(&self, row: usize) -> Option<Vec<f32>> {
        self.get(row).inspect(|_| self.evict(row..row + 1))
    }

    /// If the values are a `Buffer::mapped` file and the system is Linux, drops the pages around these `rows` from the
    /// process's memory. A later read loads them again.
    pub(crate) fn evict(&self, rows: Range<usize>) {
        if let (Values::Owned(bytes), size) = (&self.values, self.dim * self.kind.size()) {
            bytes.evict(rows.start * size..rows.end.saturating_mul(size));
        }
    }

    /// Returns the id given to the row at position `row`, or `None` if no ids were given or there is no such row.
    pub fn id(&self, row: usize) -> Option<u64> {
        self.ids.as_ref()?.get(row).copied()
    }

    /// Returns the label of the row at position `row`, or its text key if it has no label. Returns `None` if the row
    /// has neither, or if there is no such row.
    pub fn label(&self, row: usize) -> Option<&str> {
        self.labels.get(row).or_else(|| self.keys.as_ref()?.get(row))
    }

    /// Borrows up to `count` rows from position `first` on, without their keys and labels.
    #[doc(hidden)]
    pub fn part(&self, first: usize, count: usize) -> Rows<'_> {
        let offset = |row: usize| row.min(self.len()) * self.dim * self.kind.size();
        let values = Values::Borrowed(&self.bytes()[offset(first)..offset(first.saturating_add(count))]);
        Rows::bare(values, self.kind, self.dim)
    }

    fn bytes(&self) -> &[u8] {
        match &self.values {
            Values::Borrowed(bytes) => bytes,
            Values::Owned(bytes) => bytes,
        }
    }

    /// Rounds every value to the nearest `f16`. Fails if the largest magnitude in a row would overflow `f16`, or is not
    /// zero but is too small to be a normal `f16`.
    pub(crate) fn into_halves(self, spill: Spill<'_>) -> Result<Self> {
        let (_floats, mut halves) = (ExactFloats::enter(), spill.zeroed::<f16>(self.len() * self.dim)?);
        let mut row = vec![0.0; self.dim];
        for (at, halves) in halves.as_mut()?.chunks_exact_mut(self.dim).enumerate() {
            self.matrix().widen(at, &mut row);
            let values = row.iter().copied();
            halves.iter_mut().zip(values.clone()).for_each(|(half, value)| *half = f16::from_f32(value));
            let largest = values.map(f32::abs).fold(0.0, f32::max);
            if largest.is_finite() && largest > 0.0 && !f16::from_f32(largest).is_normal() {
                return Err(bad_value(format!(
                    "the values of row {at} reach {largest:e}, which is outside the range of the index's f16; scale the data"
                )));
            }
        }
        Ok(Self { values: Values::Owned(halves.cast().unwrap_or_default()), kind: Kind::F16, ..self })
    }

    /// Converts `f32` rows to `bf16` if that changes no value. Any other rows are returned as they are.
    pub(crate) fn into_bf16_if_exact(self, spill: Spill<'_>) -> Result<Self> {
        Ok(match crate::store::exact_bf16(Isa::current()?, self.matrix(), spill)? {
            Some(matrix) => Self { values: Values::Owned(matrix.into_bytes()), kind: Kind::Bf16, ..self },
            None => self,
        })
    }

    pub(crate) fn matrix(&self) -> Matrix<'_> {
        Matrix::from_bytes(self.bytes(), self.kind, self.dim).expect("the shape was checked")
    }

    /// Returns the values as an owned matrix. Only borrowed values are copied.
    pub(crate) fn into_matrix(self, spill: Spill<'_>) -> Result<OwnedMatrix> {
        if let Values::Owned(bytes) = self.values {
            return Ok(OwnedMatrix::new(bytes, self.kind, self.dim).expect("the shape was checked"));
        }
        let matrix = self.matrix();
        Ok(OwnedMatrix::from_fn(spill, self.kind, self.dim, self.len(), |row, bytes| {
            bytes.copy_from_slice(matrix.row_bytes(row))
        })?)
    }
}

impl fmt::Debug for Rows<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rows({} x {} {})", self.len(), self.dim, self.element_type())
    }
}
