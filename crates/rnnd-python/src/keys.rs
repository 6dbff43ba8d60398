//! Converts keys between Python and *the library*, the `rnnd` crate, for the calls that take or return them.
//!
//! A *key* is the caller's unique name for a row, and the keys of one index are all whole numbers or all strings. An
//! *id* is the library's number for a row. A number key is its own id, while a string key has to be looked up.

use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyString;
use rnnd::__private::Searchable;
use rnnd::{Key, KeyKind, Rows};
use rnnd_support::collect;

use crate::arrays::shaped;
use crate::calling::{call, helper};
use crate::error::{Raised, Result, invalid};

/// Keys that have been copied out of Python, so that they can be used without the GIL.
pub enum Keys {
    Numbers(Vec<u64>),
    Texts(Vec<String>),
}

impl Keys {
    /// Converts one key, or an iterable of keys. The returned flag is true if `object` was a single key.
    pub fn new(object: &Bound<'_, PyAny>) -> Result<(Self, bool)> {
        let converted = call(&helper(object.py(), "rnnd._arrays", "as_keys")?, (object,))?;
        let (keys, is_single): (Bound<'_, PyAny>, bool) = converted.extract()?;
        let keys = match keys.cast::<PyArray1<u64>>() {
            Ok(numbers) => Self::Numbers(numbers.to_vec().map_err(invalid)?),
            Err(_) => Self::Texts(keys.extract()?),
        };
        Ok((keys, is_single))
    }

    pub fn optional(object: Option<&Bound<'_, PyAny>>) -> Result<Option<Self>> {
        object.map(|object| Ok(Self::new(object)?.0)).transpose()
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Texts(texts) => texts.len(),
        }
    }

    pub fn get(&self, at: usize) -> Key<'_> {
        match self {
            Self::Numbers(numbers) => Key::Number(numbers[at]),
            Self::Texts(texts) => Key::Text(&texts[at]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Key<'_>> {
        (0..self.len()).map(|at| self.get(at))
    }

    /// Returns `rows` with the `keys` attached, or unchanged if `keys` is `None`.
    pub fn attach<'a>(keys: Option<&Self>, rows: Rows<'a>) -> Result<Rows<'a>> {
        Ok(match keys {
            Some(Self::Numbers(numbers)) => rows.ids(numbers.iter().copied())?,
            Some(Self::Texts(texts)) => rows.keys(texts)?,
            None => rows,
        })
    }
}

/// Returns the id of the row with this `key`. It raises `KeyError` if there is no such row, and `ValueError` if the key
/// is a number and the index's keys are strings, or the reverse.
pub fn id_of(index: &dyn Searchable, key: Key<'_>) -> Result<u64> {
    index.id_of(key)?.ok_or_else(|| {
        Raised(match key {
            Key::Number(id) => PyKeyError::new_err(id),
            _ => PyKeyError::new_err(key.to_string()),
        })
    })
}

/// Returns the key of the row with this `id`, as a Python `str` or `int`.
pub fn key_object(py: Python<'_>, index: &dyn Searchable, id: u64) -> Py<PyAny> {
    if let Some(Key::Text(text)) = (index.key_kind() == KeyKind::Text).then(|| index.key(id)).flatten() {
        return PyString::new(py, text).into_any().unbind();
    }
    let Ok(number) = id.into_pyobject(py);
    number.into_any().unbind()
}

/// Returns an array of this `shape` with the keys of the rows with these `ids`.
///
/// Text keys become `str` objects. Number keys become `int64`, unless the index has ever had a key that needs `uint64`.
/// The type depends on the index and not on the ids at hand, because NumPy would give floats if a caller combined
/// results of the two types. An id of `None` pads the hits of a query that found fewer than others in its batch. It
/// becomes Python's `None` among text keys, and otherwise a number with all bits set, which is -1 in `int64`.
pub fn key_array<'py>(
    py: Python<'py>,
    index: &dyn Searchable,
    ids: impl Iterator<Item = Option<u64>>,
    shape: &[usize],
) -> Result<Bound<'py, PyAny>> {
    if index.key_kind() == KeyKind::Text {
        return shaped(py, collect(ids.map(|id| id.map_or_else(|| py.None(), |id| key_object(py, index, id))))?, shape);
    }
    let ids = ids.map(|id| id.unwrap_or(u64::MAX));
    if index.parts().iter().all(|part| part.next_id() <= 1 << 63) {
        shaped(py, collect(ids.map(u64::cast_signed))?, shape)
    } else {
        shaped(py, collect(ids)?, shape)
    }
}
