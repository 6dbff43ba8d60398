//! `rnnd.Cursor`, a resumable search that gives a query's nearest rows (stored vectors) in successive batches, called
//! *pages*. `Index.cursor` creates one, and it wraps the cursor of *the library*, the `rnnd` crate.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use rnnd::__private::Searchable;
use rnnd::{ElementType, Hit, Search};

use crate::arrays::Array;
use crate::counts::count;
use crate::error::{Result, invalid};
use crate::filter::{self, Filter};
use crate::keys::key_object;
use crate::results::{Pair, pair};

/// A search that gives one query's nearest rows a page at a time. Get one from `Index.cursor`.
///
/// Call `next_page`, or iterate over the cursor to get `(key, distance)` pairs. A key is the integer or string that
/// identifies a row. A cursor never repeats a row, and in the end has given every row that the `filter` of
/// `Index.cursor` allows. If that method was given a `per_label` limit, the cursor gives at most that many rows in all
/// with any one label (a tag that rows may share).
///
/// Each page is sorted from near to far, but unless the search is exact, a row that one page missed may come on a later
/// page. Changes to the index after the cursor was made do not affect the cursor.
///
/// Example:
/// ```python
/// index = rnnd.build([[0], [1], [2], [3], [4]])
/// cursor = index.cursor([0])
/// keys, distances = cursor.next_page(2)  # keys: 0, 1
/// rest = [key for key, distance in cursor]  # 2, 3, 4
/// ```
#[pyclass(frozen, module = "rnnd")]
pub struct Cursor {
    /// The mutex is locked only while the GIL is released, so a thread that waits for it never blocks other Python
    /// threads.
    cursor: Mutex<rnnd::Cursor<'static>>,
    /// The index as it was when the cursor was made, for looking up the keys of the cursor's hits.
    index: Arc<dyn Searchable>,
    /// A filter may call Python functions that say whether a key is allowed. `cursor` searches with its own clone of
    /// the filter, which Python's garbage collector cannot see. This field lets `__traverse__` report those functions.
    filter: Option<Filter>,
}

impl Cursor {
    pub fn new(
        index: Arc<dyn Searchable>,
        query: &Bound<'_, PyAny>,
        search: Search<'static>,
        filter: Option<&Bound<'_, PyAny>>,
    ) -> Result<Self> {
        let (py, array) = (query.py(), Array::for_index(query, ElementType::F32, &*index)?);
        let rows = array.rows()?.for_metric(index.metric())?;
        let values = rows.get(0).filter(|_| rows.len() == 1).ok_or_else(|| invalid("a cursor is for one query"))?;
        let filter = filter.map(|filter| Filter::new(&*index, filter)).transpose()?;
        let own = filter.as_ref().map(|filter| filter.inner.clone());
        own.iter().try_for_each(|filter| filter::prepare(py, &*index, filter))?;
        let cursor = rnnd::Cursor::new(index.parts(), &values, &search, own)?.into();
        Ok(Self { cursor, index, filter })
    }

    /// Runs `step` on the library's cursor, with the GIL released.
    fn advance<T: Send>(&self, py: Python<'_>, step: impl FnOnce(&mut rnnd::Cursor<'static>) -> T + Send) -> T {
        py.detach(|| step(&mut self.cursor.lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

#[pymethods]
impl Cursor {
    /// Returns the next `size` rows as two arrays, `(keys, distances)`, sorted from near to far.
    ///
    /// The arrays are shorter than `size` only if no more rows are left.
    ///
    /// Raises:
    ///     ValueError: If `size` is negative.
    #[pyo3(signature = (size=10))]
    fn next_page<'py>(&self, py: Python<'py>, size: i64) -> Result<Pair<'py>> {
        let size = count("size", size)?;
        let hits = self.advance(py, |cursor| cursor.next_page(size))?;
        pair(py, &*self.index, hits.iter().map(Some), &[hits.len()])
    }

    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> Result<Option<(Py<PyAny>, f32)>> {
        let hit = self.advance(py, Iterator::next).transpose()?;
        Ok(hit.map(|Hit { id, distance, .. }| (key_object(py, &*self.index, id), distance)))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        self.filter.iter().try_for_each(|filter| filter.visit_functions(&visit))
    }
}
