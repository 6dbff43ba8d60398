//! Converts labels between Python and *the library*, the `rnnd` crate, for builds, changes, filters and `Index.labels`.
//!
//! A *label* is a string or whole number that several rows may share, such as the document that a chunk came from. The
//! library keeps every label as text, and records whether the index's labels were given as whole numbers. A *key*, in
//! contrast, is the unique name of one row.

use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::Rows;
use rnnd_support::collect;

use crate::calling::{call, helper};
use crate::error::{Raised, Result, invalid};
use crate::keys::{Keys, id_of};

/// Labels that have been copied out of Python, so that they can be used without the GIL.
pub struct Labels {
    /// Each label as text, or `None` for a row that has no label.
    texts: Vec<Option<String>>,
    /// Whether the labels were given as whole numbers.
    are_numbers: bool,
    /// Whether one label was given by itself, outside any list. That label then applies to every row.
    is_single: bool,
}

impl Labels {
    pub fn new(object: &Bound<'_, PyAny>) -> Result<Self> {
        let converted = call(&helper(object.py(), "rnnd._labels", "as_labels")?, (object,))?;
        let (texts, are_numbers, is_single) = converted.extract()?;
        Ok(Self { texts, are_numbers, is_single })
    }

    pub fn optional(object: Option<&Bound<'_, PyAny>>) -> Result<Option<Self>> {
        object.map(Self::new).transpose()
    }

    /// Returns the labels for looking rows up. It fails if one is `None`, since rows cannot be looked up by having no
    /// label.
    pub fn texts(&self) -> Result<Vec<&str>> {
        let texts = self.texts.iter().map(Option::as_deref).collect::<Option<_>>();
        texts.ok_or_else(|| invalid("one of the labels is missing, and rows cannot be looked up by that"))
    }

    /// Returns the label if one was given by itself, and otherwise fails.
    pub fn only(&self) -> Result<&str> {
        self.texts()?.pop().filter(|_| self.is_single).ok_or_else(|| invalid("give one label"))
    }

    /// Raises `KeyError` for the first label that no row of `index` has.
    pub fn check_all_in(&self, index: &rnnd::Index) -> Result<()> {
        for label in self.texts()? {
            if index.ids_with_labels([label])?.is_empty() {
                return Err(Raised(PyKeyError::new_err(label.to_owned())));
            }
        }
        Ok(())
    }

    /// Returns `rows` with the `labels` attached, or unchanged if `labels` is `None`.
    pub fn attach<'a>(labels: Option<&Self>, rows: Rows<'a>) -> Result<Rows<'a>> {
        let Some(Self { texts, are_numbers, is_single }) = labels else { return Ok(rows) };
        let count = if *is_single { rows.len() } else { texts.len() };
        let each = (0..count).map(|row| texts[if *is_single { 0 } else { row }].as_deref());
        Ok(rows.optional_labels(each, *are_numbers)?)
    }
}

/// Implements `Index.labels`: returns the labels of the rows with these `keys` in the shape of `keys`, or of all rows
/// if `keys` is `None`.
pub fn of_keys<'py>(
    py: Python<'py>,
    index: &dyn Searchable,
    keys: Option<&Bound<'py, PyAny>>,
) -> Result<Bound<'py, PyAny>> {
    let (mut shape, mut is_single) = (py.None().into_bound(py), false);
    let ids = match keys {
        None => collect(index.parts().iter().flat_map(rnnd::Index::ids))?,
        Some(keys) => {
            let flat: Bound<'_, PyAny>;
            (flat, shape) = call(&helper(py, "rnnd._labels", "flat_keys")?, (keys,))?.extract()?;
            let keys = Keys::new(&flat)?;
            is_single = keys.1;
            keys.0.iter().map(|key| id_of(index, key)).collect::<Result<_>>()?
        }
    };
    let texts = collect(ids.iter().map(|&id| index.parts().iter().find_map(|part| part.own_label(id))))?;
    let are_numbers = index.parts().iter().any(rnnd::Index::has_number_labels);
    let array = call(&helper(py, "rnnd._labels", "label_array")?, (texts, are_numbers, shape))?;
    Ok(if is_single { array.call_method1("item", (0,))? } else { array })
}
