//! The native half of `rnnd.hnswlib`, the replacement for hnswlib's Python package. The Python half has hnswlib's
//! classes and signatures, and turns this module's `ValueError` for a refused argument into hnswlib's `RuntimeError`.
//!
//! The terms are hnswlib's: an *element* is a stored vector, and its *label* is its unique number, which the rest of
//! rnnd calls a key. Changes are only recorded at first. A *flush* applies all of them to the index, when a query or a
//! save needs it. This file does the locking and the conversions, and the `elements` module has the bookkeeping.

mod elements;

use std::io::Read;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rnnd::{ElementType, Index, Metric, Search};
use rnnd_support::{collect, process_id, reserve};

use self::elements::{Elements, Settings};
use crate::arrays::{Array, shaped};
use crate::error::{Result, file_error, invalid};
use crate::keys::Keys;
use crate::searching::SearchRequest;
use crate::storing::{read_bytes, save_file, to_bytes};
use crate::watching::{abandonable, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The contents of an `Index` or `BFIndex` of `rnnd.hnswlib`. This class is internal, and is not public.
#[pyclass(frozen, module = "rnnd._rnnd")]
pub struct HnswlibElements {
    metric: Metric,
    dim: usize,
    /// The mutex is locked only while the GIL is held, so a fork inherits neither a held lock nor a half-made change.
    elements: Mutex<Elements>,
    /// The id of the process in which a flush is running, or `None`. A child that was forked during a flush finds
    /// another process's id here, and so does not wait for a thread that it has not inherited.
    flushing: Mutex<Option<u32>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl HnswlibElements {
    fn of(metric: Metric, dim: usize, elements: Elements) -> Self {
        Self { metric, dim, elements: elements.into(), flushing: None.into() }
    }

    /// Waits until no flush is running in this process, and then runs `job` on the elements.
    fn with_elements<T>(&self, py: Python<'_>, job: impl FnOnce(&mut Elements) -> Result<T>) -> Result<T> {
        const PAUSE: Duration = Duration::from_micros(200);
        while *lock(&self.flushing) == Some(process_id()) {
            py.detach(|| std::thread::sleep(PAUSE));
            py.check_signals()?;
        }
        job(&mut lock(&self.elements))
    }

    /// Applies any pending changes, and returns the up-to-date index. The GIL is released during that build, and other
    /// threads wait for it in [`Self::with_elements`].
    fn flushed(&self, py: Python<'_>, threads: Option<usize>) -> Result<Index> {
        /// Clears the `flushing` field when the flush ends, whether or not it succeeded.
        struct Flushing<'a>(&'a Mutex<Option<u32>>);
        impl Drop for Flushing<'_> {
            fn drop(&mut self) {
                *lock(self.0) = None;
            }
        }
        let flush = self.with_elements(py, |elements| Ok(elements.begin_flush()))?;
        if let Some(index) = flush.current() {
            return Ok(index);
        }
        *lock(&self.flushing) = Some(process_id());
        let _flushing = Flushing(&self.flushing);
        let index = watched(py, None, |watch| flush.run(watch, threads))?;
        lock(&self.elements).end_flush(index.clone());
        Ok(index)
    }

    /// Converts `data` to `f32` rows, and checks their dimension.
    fn floats(&self, data: Object<'_, '_>) -> Result<Array> {
        let array = Array::new(data, Some(ElementType::F32))?;
        if array.dim == self.dim { Ok(array) } else { Err(invalid("Wrong dimensionality of the vectors")) }
    }

    /// Returns the up-to-date index, with hnswlib's settings and the deleted elements attached, to be saved with it.
    fn index_to_save(&self, py: Python<'_>, threads: Option<usize>) -> Result<Index> {
        let mut index = self.flushed(py, threads)?;
        index.attach(lock(&self.elements).attachment());
        Ok(index)
    }
}

fn labels(object: Object<'_, '_>) -> Result<Vec<u64>> {
    let (Keys::Numbers(labels), _) = Keys::new(object)? else { return Err(invalid("labels are whole numbers")) };
    Ok(labels)
}

#[pymethods]
impl HnswlibElements {
    #[new]
    fn new(space: &str, dim: usize, capacity: u64, m: u64, ef_construction: u64, seed: u64) -> Result<Self> {
        let (metric, settings) = (space.parse()?, Settings { capacity, m, ef_construction, next_label: 0 });
        Ok(Self::of(metric, dim, Elements::new(metric, dim, seed, settings)?))
    }

    /// Opens a file that rnnd or hnswlib saved. `capacity` is hnswlib's `max_elements`. It replaces the saved capacity,
    /// unless it is 0 or less than the number of elements.
    #[staticmethod]
    fn load(py: Python<'_>, space: &str, dim: usize, path: PathBuf, capacity: u64) -> Result<Self> {
        let metric = space.parse()?;
        abandonable(py, move || {
            let mut start = [0; 4];
            let file = std::fs::File::open(&path)
                .map_err(|error| invalid(format!("Cannot open file {}: {error}", path.display())))?;
            let mut elements = if { file }.read_exact(&mut start).is_ok() && start == *b"RNND" {
                Elements::restore(Index::load(&path).map_err(|error| file_error(&path, error))?, metric, dim)?
            } else {
                let mut elements = Elements::new(metric, dim, 0, Settings::default())?;
                let import = |label, row: &[f32], is_deleted| {
                    elements.import(label, row, is_deleted).map_err(|raised| raised.0.to_string())
                };
                let theirs = rnnd_formats::read_hnswlib(&path, dim, import)?;
                elements.settings = Settings {
                    capacity: theirs.max_elements.max(elements.count()),
                    m: theirs.m,
                    ef_construction: theirs.ef_construction,
                    next_label: 0,
                };
                elements
            };
            elements.settings.next_label = elements.count();
            if capacity >= elements.count().max(1) {
                elements.settings.capacity = capacity;
            }
            Ok(Self::of(metric, dim, elements))
        })?
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, space: &str, dim: usize, data: Object<'_, '_>) -> Result<Self> {
        let (metric, index) = (space.parse()?, read_bytes(data)?);
        py.detach(|| Ok(Self::of(metric, dim, Elements::restore(index, metric, dim)?)))
    }

    fn to_bytes<'py>(&self, py: Python<'py>, threads: Option<usize>) -> PyResult<Bound<'py, PyBytes>> {
        to_bytes(py, &self.index_to_save(py, threads)?)
    }

    fn save(&self, py: Python<'_>, path: PathBuf, threads: Option<usize>) -> Result<()> {
        save_file(py, &self.index_to_save(py, threads)?, &path)
    }

    fn saved_size(&self, py: Python<'_>, threads: Option<usize>) -> Result<u64> {
        Ok(self.index_to_save(py, threads)?.saved_size())
    }

    /// Returns the number of elements (including deleted ones), the capacity, `M` and `ef_construction`.
    fn figures(&self, py: Python<'_>) -> Result<(u64, u64, u64, u64)> {
        self.with_elements(py, |all| {
            Ok((all.count(), all.settings.capacity, all.settings.m, all.settings.ef_construction))
        })
    }

    fn resize(&self, py: Python<'_>, capacity: u64) -> Result<()> {
        self.with_elements(py, |elements| {
            if capacity < elements.count() {
                return Err(invalid("Cannot resize, max element is less than the current number of elements"));
            }
            elements.settings.capacity = capacity;
            Ok(())
        })
    }

    /// Adds or updates elements, as hnswlib's `add_items` does. With `replace_deleted`, new elements evict those that
    /// are marked as deleted. That is refused without `allow_replace`, which is hnswlib's `allow_replace_deleted`.
    fn add(
        &self,
        data: Object<'_, '_>,
        ids: Option<Object<'_, '_>>,
        replace_deleted: bool,
        allow_replace: bool,
    ) -> Result<()> {
        let (array, ids) = (self.floats(data)?, ids.map(labels).transpose()?);
        let rows = array.rows()?.len();
        if let Some(ids) = ids.as_ref().filter(|ids| ids.len() != rows) {
            return Err(invalid(format!(
                "The input label shape {} does not match the input data vector shape {rows}",
                ids.len()
            )));
        }
        /// About this many values are added at a time. Between parts the GIL is released, so that other threads can
        /// run, and Ctrl-C is checked.
        const PART: usize = 1 << 20;
        array.warn_of_offset(data.py())?;
        let (py, values, step) = (data.py(), array.floats().unwrap_or_default(), PART.div_ceil(self.dim));
        // An empty batch still makes one call, which checks `replace_deleted`.
        (0..rows.max(1)).step_by(step).try_for_each(|first| {
            let part = first..rows.min(first + step);
            let (values, ids) =
                (&values[part.start * self.dim..part.end * self.dim], ids.as_ref().map(|ids| &ids[part]));
            if first > 0 {
                py.detach(|| ());
                py.check_signals()?;
            }
            self.with_elements(py, |all| all.add(values, ids, first, replace_deleted, allow_replace))
        })
    }

    /// Returns the vectors of the elements with these labels, as a matrix.
    fn rows<'py>(&self, ids: Object<'_, 'py>) -> Result<Bound<'py, PyAny>> {
        let (labels, mut values) = (labels(ids)?, Vec::new());
        reserve(&mut values, labels.len().saturating_mul(self.dim))?;
        self.with_elements(ids.py(), |all| {
            labels.iter().try_for_each(|&label| all.row(label).map(|row| values.extend(row)))
        })?;
        shaped(ids.py(), values, &[labels.len(), self.dim])
    }

    fn labels(&self, py: Python<'_>) -> Result<Vec<u64>> {
        self.with_elements(py, |elements| Ok(elements.labels()))
    }

    /// Marks an element as deleted, or restores it if `deleted` is False.
    fn mark(&self, py: Python<'_>, label: u64, deleted: bool) -> Result<()> {
        self.with_elements(py, |all| if deleted { all.mark_deleted(label) } else { all.unmark_deleted(label) })
    }

    /// Removes an element for good, so that it cannot be restored.
    fn remove(&self, py: Python<'_>, label: u64) -> Result<()> {
        self.with_elements(py, |elements| elements.take(label).map(drop))
    }

    /// Returns the labels and distances of each query's `k` nearest elements. If `ef` is None, the search is exact.
    fn query<'py>(
        &self,
        data: Object<'_, 'py>,
        k: usize,
        ef: Option<usize>,
        filter: Option<Object<'_, 'py>>,
        threads: Option<usize>,
    ) -> Result<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
        let (py, queries) = (data.py(), self.floats(data)?);
        let (index, m) = (self.flushed(py, threads)?, lock(&self.elements).settings.m);
        let width = beam(ef.unwrap_or(0).max(k), m);
        let search = Search::nearest(k.max(1)).beam(width);
        let found = SearchRequest { search, width, exact: ef.is_none(), filter, threads }.run(py, &index, &queries)?;
        let found = if k == 0 { found.emptied() } else { found };
        let shape = [found.lists().count(), k];
        if found.lists().any(|hits| hits.len() != k) {
            return Err(invalid("Cannot return the results in a contiguous 2D array. Probably ef or M is too small"));
        }
        // hnswlib's distance under inner product is `1 - dot`, and rnnd's is `-dot`.
        let offset = if self.metric == Metric::InnerProduct { 1.0 } else { 0.0 };
        let (labels, distances) = (found.hits().map(|hit| hit.id), found.hits().map(|hit| offset + hit.distance));
        Ok((shaped(py, collect(labels)?, &shape)?, shaped(py, collect(distances)?, &shape)?))
    }
}

/// Returns a beam (the number of candidates that a search keeps) that is meant to reach at least the recall that
/// hnswlib has with this `ef`: `ef * max(M / 12, 1.5) + 10`. A vertex has up to `2 * M` edges in hnswlib but about 32
/// here, so a large `M` is made up for by a wider beam.
fn beam(ef: usize, m: u64) -> usize {
    ((ef as f64 * (m as f64 / 12.0).max(1.5)) as usize).saturating_add(10).min(rnnd::limits::MAX_BEAM)
}
