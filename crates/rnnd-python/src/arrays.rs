//! Arrays from Python as rows, and results as arrays.

use std::path::Path;
use std::ptr::NonNull;

use numpy::prelude::*;
use numpy::{PyArray1, PyArrayDyn};
use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::{ElementType, Metric, Rows, bf16, f16};

use crate::calling::{call, helper};
use crate::error::{Result, warn};

/// The values of an aligned, contiguous array, which it keeps alive.
pub struct Values<T> {
    values: NonNull<[T]>,
    _array: Py<PyAny>,
}

// SAFETY: it stands for a `&[T]` and a reference to a Python object, which are both `Send` and `Sync`.
unsafe impl<T: Sync> Send for Values<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Values<T> {}

impl<T> AsRef<[T]> for Values<T> {
    fn as_ref(&self) -> &[T] {
        // SAFETY: NumPy does not move or free the values of an array that others refer to. As for NumPy's own
        // functions, the caller must not write to it from another thread during a call.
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

/// One row or many, as the library takes them.
pub struct Array {
    typed: Typed,
    pub dim: usize,
    /// Whether it has one axis.
    pub is_single: bool,
    /// Whether it is a copy that nothing else refers to.
    is_ours: bool,
    /// Whether `f32` has changed its values.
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
    /// Takes anything that NumPy can make real numbers of, as `wanted` or else as the type that suits it.
    pub fn new(object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Result<Self> {
        Self::converted(object, wanted, None, None)
    }

    /// Like [`Self::new`], but as packed bytes if the `metric` is for bits.
    pub fn under(metric: Metric, object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Result<Self> {
        if !metric.is_for_bits() {
            return Self::new(object, wanted);
        }
        let packed =
            || Self::new(&call(&helper(object.py(), "rnnd._bits", "as_bits")?, (object,))?, Some(ElementType::U8));
        Self::in_place(object, Some(ElementType::U8)).map_or_else(packed, Ok)
    }

    /// Like [`Self::under`], for an `index`, to which an empty list is no rows.
    pub fn for_index(object: &Bound<'_, PyAny>, wanted: ElementType, index: &dyn Searchable) -> Result<Self> {
        let (array, dim) = (Self::under(index.metric(), object, Some(wanted))?, index.dim());
        Ok(if array.is_single && array.dim == 0 { Self { dim, is_single: false, ..array } } else { array })
    }

    /// Like [`Self::new`], with any copy in a nameless file in `folder`, and with any `origin` subtracted first.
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
        let (array, is_ours, is_rounded): (Bound<'_, PyAny>, bool, bool) = converted.extract()?;
        // NumPy has no bfloat16 of its own, so the helper hands over the bits. It gives `uint16` for nothing else.
        let bf16 = |Values { values, _array }: Values<u16>| {
            Typed::Bf16(Values { values: NonNull::slice_from_raw_parts(values.cast(), values.len()), _array })
        };
        let array = Self::in_place(&array, wanted).or_else(|| Self::of_type(&array, bf16));
        let array = array.ok_or_else(|| crate::error::invalid("the vectors are not an array"))?;
        Ok(Self { is_ours, is_rounded, ..array })
    }

    /// A common offset so large that rounding to `f32` has blurred near rows.
    pub fn lost_offset(&self) -> Option<Vec<f64>> {
        rnnd_formats::lost_offset(&self.rows().ok().filter(|_| self.is_rounded)?)
    }

    pub fn warn_of_offset(&self, py: Python<'_>) -> Result<()> {
        self.lost_offset().map_or(Ok(()), |_| warn(py, rnnd_formats::LOST_OFFSET))
    }

    fn in_place(object: &Bound<'_, PyAny>, wanted: Option<ElementType>) -> Option<Self> {
        let of = |kind| wanted.is_none_or(|wanted| wanted == kind).then_some(object);
        of(ElementType::F32)
            .and_then(|object| Self::of_type(object, Typed::F32))
            .or_else(|| Self::of_type(of(ElementType::F16)?, Typed::F16))
            .or_else(|| Self::of_type(of(ElementType::U8)?, Typed::U8))
            .or_else(|| Self::of_type(of(ElementType::I8)?, Typed::I8))
    }

    fn of_type<T: numpy::Element>(object: &Bound<'_, PyAny>, typed: fn(Values<T>) -> Typed) -> Option<Self> {
        // A subclass may mean something else by its values, as a masked array does.
        let array = object.cast_exact::<PyArrayDyn<T>>().ok()?;
        let (&[dim] | &[_, dim]) = array.shape() else { return None };
        let start = NonNull::new(array.data()).filter(|start| start.is_aligned() && array.is_c_contiguous())?;
        let values =
            Values { values: NonNull::slice_from_raw_parts(start, array.len()), _array: object.clone().unbind() };
        Some(Self { typed: typed(values), dim, is_single: array.ndim() == 1, is_ours: false, is_rounded: false })
    }

    /// The values, if they are `f32`.
    pub fn floats(&self) -> Option<&[f32]> {
        if let Typed::F32(values) = &self.typed { Some(values.as_ref()) } else { None }
    }

    pub fn rows(&self) -> Result<Rows<'_>> {
        Ok(with_values!(&self.typed, values => Rows::new(values.as_ref(), self.dim))?)
    }

    /// Calls `take` with rows for an index to keep. It copies the caller's array, and takes over our own.
    pub fn give<R>(self, take: impl FnOnce(Rows<'_>) -> Result<R>) -> Result<R> {
        if self.is_ours {
            take(with_values!(self.typed, values => Rows::owned(values, self.dim))?)
        } else {
            take(self.rows()?)
        }
    }
}

/// An array of `values` with `shape`, which fits them.
pub fn shaped<'py, T: numpy::Element>(py: Python<'py>, values: Vec<T>, shape: &[usize]) -> Result<Bound<'py, PyAny>> {
    /// Up to this many, copying costs less than the object that would own the `Vec`.
    const FEW: usize = 256;
    let flat = if values.len() <= FEW { PyArray1::from_slice(py, &values) } else { PyArray1::from_vec(py, values) };
    Ok(if shape.len() == 1 { flat.into_any() } else { flat.reshape(shape)?.into_any() })
}
