//! Converts Python's arrays to the `Rows` of *the library*, the `rnnd` crate, and `Vec`s of results to NumPy arrays. A
//! *row* is one vector.
//!
//! A *plain* NumPy array, which is one that is not of a subclass, is read in place if it is contiguous and has the type
//! that is needed. Anything else is first converted by `as_rows` in the Python module `rnnd._arrays`. Either way, the
//! resulting [`Array`] can be read without the GIL.

use std::path::Path;
use std::ptr::NonNull;

use numpy::prelude::*;
use numpy::{PyArray1, PyArrayDyn};
use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::{ElementType, Metric, Rows, bf16, f16};

use crate::calling::{call, helper};
use crate::error::{Result, warn};

/// The values of an aligned, contiguous NumPy array, with a reference that keeps the array alive.
pub struct Values<T> {
    values: NonNull<[T]>,
    _array: Py<PyAny>,
}

// SAFETY: the pointer is only read, so it acts as a `&[T]`, which is `Send` since `T` is `Sync`. `Py` is `Send` too.
unsafe impl<T: Sync> Send for Values<T> {}
// SAFETY: the pointer acts as a `&[T]`, which is `Sync` since `T` is. `Py` is `Sync` too.
unsafe impl<T: Sync> Sync for Values<T> {}

impl<T> AsRef<[T]> for Values<T> {
    fn as_ref(&self) -> &[T] {
        // SAFETY: `Array::of_type` checked that the values are aligned and contiguous, and NumPy neither moves nor
        // frees them while `_array` refers to the array. As with NumPy's own functions, the Python caller must not
        // write to the array from another thread during a call.
        unsafe { self.values.as_ref() }
    }
}

enum Typed {
    F32(Values<f32>),
    F16(Values<f16>),
    Bf16(Values<bf16>),
    U8(Values<u8>),
    I8(Values<i8>),
}

/// One vector or a matrix from Python, in an element type that the library takes.
pub struct Array {
    typed: Typed,
    /// The number of values in a row.
    pub dim: usize,
    /// Whether the array has one axis, and so is a single vector.
    pub is_single: bool,
    /// Whether the conversion made a copy that nothing else refers to, which an index may therefore keep.
    is_private_copy: bool,
    /// Whether a sample showed that the conversion to `f32` rounded some rows differently from others, and so changed
    /// the distances between them.
    is_rounded: bool,
}

macro_rules! with_values {
    ($typed:expr, $values:ident => $body:expr) => {
        match $typed {
            Typed::F32($values) => $body,
            Typed::F16($values) => $body,
            Typed::Bf16($values) => $body,
            Typed::U8($values) => $body,
            Typed::I8($values) => $body,
        }
    };
}

impl Array {
    /// Converts anything that NumPy can read as real numbers to the `wanted` element type. With `None`, a type that the
    /// library supports is kept, and any other becomes `f32`. Only a conversion to `f32` may round; any other fails if
    /// it would change a value.
    pub fn new(object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Result<Self> {
        Self::converted(object, wanted, None, None)
    }

    /// Converts as [`Self::new`] does, except that under a `metric` for bits (Hamming or Jaccard) it ignores `wanted`
    /// and packs eight bits into each `u8`. Values that are `u8` already are taken to be packed.
    pub fn for_metric(metric: Metric, object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Result<Self> {
        if !metric.is_for_bits() {
            return Self::new(object, wanted);
        }
        let packed =
            || Self::new(&call(&helper(object.py(), "rnnd._bits", "as_bits")?, (object,))?, Some(ElementType::U8));
        Self::in_place(object, Some(ElementType::U8)).map_or_else(packed, Ok)
    }

    /// Converts queries or new rows for `index`, as [`Self::for_metric`] does. An empty list becomes a matrix with no
    /// rows and the index's dimension, rather than one vector with no values.
    pub fn for_index(object: &Bound<'_, PyAny>, wanted: ElementType, index: &dyn Searchable) -> Result<Self> {
        let (array, dim) = (Self::for_metric(index.metric(), object, Some(wanted))?, index.dim());
        Ok(if array.is_single && array.dim == 0 { Self { dim, is_single: false, ..array } } else { array })
    }

    /// Converts as [`Self::new`] does, with two options. If a copy is needed and `folder` is given, the copy is an
    /// unnamed file there. If the vector `origin` is given, it is subtracted from each row before any rounding.
    pub fn converted(
        object: &Bound<'_, PyAny>,
        wanted: Option<ElementType>,
        folder: Option<&Path>,
        origin: Option<&[f64]>,
    ) -> Result<Self> {
        if let Some(array) = Self::in_place(object, wanted).filter(|_| origin.is_none()) {
            return Ok(array);
        }
        let arguments = (object, wanted.map(|wanted| wanted.to_string()), folder, origin);
        let converted = call(&helper(object.py(), "rnnd._arrays", "as_rows")?, arguments)?;
        let (array, is_private_copy, is_rounded): (Bound<'_, PyAny>, bool, bool) = converted.extract()?;
        // NumPy has no bfloat16 of its own, so `as_rows` returns such values as their bits, in `uint16`. It uses that
        // type for nothing else.
        let bf16 = |Values { values, _array }: Values<u16>| {
            Typed::Bf16(Values { values: NonNull::slice_from_raw_parts(values.cast(), values.len()), _array })
        };
        let array = Self::in_place(&array, wanted).or_else(|| Self::of_type(&array, bf16));
        let array = array.ok_or_else(|| crate::error::invalid("the vectors are not an array"))?;
        Ok(Self { is_private_copy, is_rounded, ..array })
    }

    /// Returns the mean of a sample of the rows if they lie so far from zero that their conversion to `f32` has
    /// probably blurred the differences between near rows. Otherwise it returns `None`.
    pub fn lost_offset(&self) -> Option<Vec<f64>> {
        rnnd_formats::lost_offset(&self.rows().ok().filter(|_| self.is_rounded)?)
    }

    /// Warns if [`Self::lost_offset`] finds that rounding has blurred near rows.
    pub fn warn_of_offset(&self, py: Python<'_>) -> Result<()> {
        self.lost_offset().map_or(Ok(()), |_| warn(py, rnnd_formats::LOST_OFFSET_WARNING))
    }

    /// Borrows the values of `object` if it is a plain, contiguous array of the `wanted` type, or if none is wanted, of
    /// `f32`, `f16`, `u8` or `i8`. Returns `None` if the object needs converting.
    fn in_place(object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Option<Self> {
        let of = |kind| wanted.is_none_or(|wanted| wanted == kind).then_some(object);
        of(ElementType::F32)
            .and_then(|object| Self::of_type(object, Typed::F32))
            .or_else(|| Self::of_type(of(ElementType::F16)?, Typed::F16))
            .or_else(|| Self::of_type(of(ElementType::U8)?, Typed::U8))
            .or_else(|| Self::of_type(of(ElementType::I8)?, Typed::I8))
    }

    /// Borrows the values of `object` if it is a plain NumPy array of `T` that has one or two axes and is aligned and
    /// C-contiguous.
    fn of_type<T: numpy::Element>(object: &Bound<'_, PyAny>, typed: fn(Values<T>) -> Typed) -> Option<Self> {
        // Subclasses are left to `as_rows`, because their buffer may not hold what they mean, as in a masked array.
        let array = object.cast_exact::<PyArrayDyn<T>>().ok()?;
        let (&[dim] | &[_, dim]) = array.shape() else { return None };
        let start = NonNull::new(array.data()).filter(|start| start.is_aligned() && array.is_c_contiguous())?;
        let values =
            Values { values: NonNull::slice_from_raw_parts(start, array.len()), _array: object.clone().unbind() };
        Some(Self {
            typed: typed(values),
            dim,
            is_single: array.ndim() == 1,
            is_private_copy: false,
            is_rounded: false,
        })
    }

    /// Returns all the values, row after row, or `None` if they are not `f32`.
    pub fn floats(&self) -> Option<&[f32]> {
        if let Typed::F32(values) = &self.typed { Some(values.as_ref()) } else { None }
    }

    pub fn rows(&self) -> Result<Rows<'_>> {
        Ok(with_values!(&self.typed, values => Rows::new(values.as_ref(), self.dim))?)
    }

    /// Calls `take` with rows that an index is going to store. A private copy is handed over as owned rows. The
    /// caller's own array is only lent, so that the index copies it and is safe from later changes to it.
    pub fn with_rows_to_keep<R>(self, take: impl FnOnce(Rows<'_>) -> Result<R>) -> Result<R> {
        if self.is_private_copy {
            take(with_values!(self.typed, values => Rows::owned(values, self.dim))?)
        } else {
            take(self.rows()?)
        }
    }
}

/// Returns `values` as a NumPy array of this `shape`, whose product must equal their number.
pub fn shaped<'py, T: numpy::Element>(py: Python<'py>, values: Vec<T>, shape: &[usize]) -> Result<Bound<'py, PyAny>> {
    /// Up to this many values, copying them costs less than creating a Python object to own the `Vec`.
    const FEW: usize = 256;
    let flat = if values.len() <= FEW { PyArray1::from_slice(py, &values) } else { PyArray1::from_vec(py, values) };
    Ok(if shape.len() == 1 { flat.into_any() } else { flat.reshape(shape)?.into_any() })
}
