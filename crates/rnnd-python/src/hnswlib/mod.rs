//! What `rnnd.hnswlib` is made of. That module has hnswlib's signatures, and turns errors into its `RuntimeError`.

mod elements;

use std::io::Read;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rnnd::{ElementType, Index, Metric, Search};
use rnnd_support::{collect, reserve};

use self::elements::{Elements, Settings};
use crate::arrays::{Array, shaped};
use crate::error::{Result, about, invalid};
use crate::keys::Keys;
use crate::searching::Question;
use crate::watching::watched;

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The elements of an `Index` or `BFIndex`. It is no part of the package's interface.
#[pyclass(frozen, module = "rnnd._rnnd")]
pub struct HnswlibElements {
    metric: Metric,
    dim: usize,
    elements: Mutex<Elements>,
}

impl HnswlibElements {
    /// Only for a thread without the GIL, since the holder may be building.
    fn lock(&self) -> MutexGuard<'_, Elements> {
        self.elements.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with<T: Send>(&self, py: Python<'_>, job: impl FnOnce(&mut Elements) -> T + Send) -> T {
        py.detach(|| job(&mut self.lock()))
    }

    fn floats(&self, data: Object<'_, '_>) -> Result<Array> {
        let array = Array::new(data, Some(ElementType::F32))?;
        if array.dim == self.dim { Ok(array) } else { Err(invalid("Wrong dimensionality of the vectors")) }
    }

    /// The index with every change, and with what a file needs beside it.
    fn whole(&self, py: Python<'_>, threads: Option<usize>) -> Result<Index> {
        watched(py, None, |watch| {
            let mut elements = self.lock();
            let mut index = elements.flush(watch, threads)?;
            index.attach(elements.attachment());
            Ok(index)
        })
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
        Ok(Self { metric, dim, elements: Elements::new(metric, dim, seed, settings)?.into() })
    }

    /// Opens a file of rnnd's or of hnswlib's. A `capacity` that is too small is ignored.
    #[staticmethod]
    fn load(py: Python<'_>, space: &str, dim: usize, path: PathBuf, capacity: u64) -> Result<Self> {
        let metric = space.parse()?;
        py.detach(|| {
            let mut start = [0; 4];
            let file = std::fs::File::open(&path)
                .map_err(|error| invalid(format!("Cannot open file {}: {error}", path.display())))?;
            let mut elements = if { file }.read_exact(&mut start).is_ok() && start == *b"RNND" {
                Elements::restore(Index::load(&path).map_err(|error| about(&path, error))?, metric, dim)?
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
            Ok(Self { metric, dim, elements: elements.into() })
        })
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, space: &str, dim: usize, data: &[u8]) -> Result<Self> {
        let metric = space.parse()?;
        py.detach(|| {
            Ok(Self { metric, dim, elements: Elements::restore(Index::from_bytes(data)?, metric, dim)?.into() })
        })
    }

    fn to_bytes<'py>(&self, py: Python<'py>, threads: Option<usize>) -> PyResult<Bound<'py, PyBytes>> {
        crate::index::to_bytes(py, &self.whole(py, threads)?)
    }

    fn save(&self, py: Python<'_>, path: PathBuf, threads: Option<usize>) -> Result<()> {
        crate::index::save(py, &self.whole(py, threads)?, &path)
    }

    fn saved_size(&self, py: Python<'_>, threads: Option<usize>) -> Result<u64> {
        Ok(self.whole(py, threads)?.saved_size())
    }

    /// The number of elements, the capacity, M and ef_construction.
    fn figures(&self, py: Python<'_>) -> (u64, u64, u64, u64) {
        self.with(py, |all| (all.count(), all.settings.capacity, all.settings.m, all.settings.ef_construction))
    }

    fn resize(&self, py: Python<'_>, capacity: u64) -> Result<()> {
        self.with(py, |elements| {
            if capacity < elements.count() {
                return Err(invalid("Cannot resize, max element is less than the current number of elements"));
            }
            elements.settings.capacity = capacity;
            Ok(())
        })
    }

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
        self.with(data.py(), |all| {
            all.add(array.floats().unwrap_or_default(), ids.as_deref(), replace_deleted, allow_replace)
        })
    }

    fn rows<'py>(&self, ids: Object<'_, 'py>) -> Result<Bound<'py, PyAny>> {
        let (labels, mut values) = (labels(ids)?, Vec::new());
        reserve(&mut values, labels.len().saturating_mul(self.dim))?;
        self.with(ids.py(), |all| labels.iter().try_for_each(|&label| all.row(label).map(|row| values.extend(row))))?;
        shaped(ids.py(), values, &[labels.len(), self.dim])
    }

    fn labels(&self, py: Python<'_>) -> Vec<u64> {
        self.with(py, |elements| elements.labels())
    }

    fn mark(&self, py: Python<'_>, label: u64, deleted: bool) -> Result<()> {
        self.with(py, |all| if deleted { all.mark_deleted(label) } else { all.unmark_deleted(label) })
    }

    fn remove(&self, py: Python<'_>, label: u64) -> Result<()> {
        self.with(py, |elements| elements.take(label).map(drop))
    }

    /// Without an `ef`, the search is exact.
    fn query<'py>(
        &self,
        data: Object<'_, 'py>,
        k: usize,
        ef: Option<usize>,
        filter: Option<Object<'_, 'py>>,
        threads: Option<usize>,
    ) -> Result<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
        let (py, queries) = (data.py(), self.floats(data)?);
        let (current, m) = self.with(py, |elements| (elements.current(), elements.settings.m));
        let index = current.map_or_else(|| watched(py, None, |watch| self.lock().flush(watch, threads)), Ok)?;
        let search = Search::nearest(k).beam(beam(ef.unwrap_or(0).max(k), m));
        let found = Question { search, exact: ef.is_none(), filter, threads }.ask(py, &index, &queries)?;
        let shape = found.shape(k)?;
        if shape[1] != k {
            return Err(invalid("Cannot return the results in a contiguous 2D array. Probably ef or M is too small"));
        }
        let offset = if self.metric == Metric::InnerProduct { 1.0 } else { 0.0 };
        let (labels, distances) = (found.hits().map(|hit| hit.id), found.hits().map(|hit| offset + hit.distance));
        Ok((shaped(py, collect(labels)?, &shape)?, shaped(py, collect(distances)?, &shape)?))
    }
}

/// A beam that finds at least as much as hnswlib does with `ef`. Its vertices have up to 2M edges and ours about 32,
/// so a larger M widens it further.
fn beam(ef: usize, m: u64) -> usize {
    ((ef as f64 * (m as f64 / 12.0).max(1.5)) as usize).saturating_add(10).min(rnnd::limits::MAX_BEAM)
}
