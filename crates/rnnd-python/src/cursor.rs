//! `rnnd.Cursor`, which gives a query's nearest rows a page at a time.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use rnnd::__private::Searchable;
use rnnd::{ElementType, Hit, Search};

use crate::arrays::Array;
use crate::error::{Result, count, invalid};
use crate::filter::{self, Filter};
use crate::keys::key_object;
use crate::results::{Pair, pair};

/// A query's nearest rows, a page at a time, or as an iterator of `(key, distance)`. Get one from `Index.cursor`.
///
/// It never repeats a row, and in the end has given every allowed row. Each page goes from near to far, but a row that
/// one page has missed may come on a later one. It keeps the index as it was when the cursor was made.
#[pyclass(frozen, module = "rnnd")]
pub struct Cursor {
    /// It is locked only without the GIL.
    cursor: Mutex<rnnd::Cursor<'static>>,
    index: Arc<dyn Searchable>,
    /// It keeps the filter's Python functions alive, and shows them to the garbage collector.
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

    fn advance<T: Send>(&self, py: Python<'_>, step: impl FnOnce(&mut rnnd::Cursor<'static>) -> T + Send) -> T {
        py.detach(|| step(&mut self.cursor.lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

#[pymethods]
impl Cursor {
    /// The next `size` rows, from near to far, as `(keys, distances)`. There are fewer only if no more are left.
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
