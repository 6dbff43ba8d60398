//! `rnnd.Index`, and opening one.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyTuple};
use rnnd::__private::{Searchable, rounding, warnings};
use rnnd::{Changes, ElementType, GroupRecall, Hit, Rows, Search, ShardedIndex, SharedIndex, Stats};
use rnnd_support::{collect, reserve};

use crate::arrays::{Array, shaped};
use crate::error::{Raised, Result, count, invalid, optional_count, warn};
use crate::filter::{self, Filter};
use crate::keys::{Keys, key_array};
use crate::originals::Originals;
use crate::searching::{Question, RANGE_PLACES, neighbors};
use crate::storing::{save, to_bytes};
use crate::watching::{abandonable, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;
type Pair<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);

enum Held {
    One(SharedIndex),
    /// Tuning replaces it. The lock is held only with the GIL, so a fork never inherits it.
    Shards {
        index: Mutex<Arc<ShardedIndex>>,
        folder: PathBuf,
        mmap: bool,
    },
}

/// Vectors with keys, and a graph that finds the nearest. Get one from `build` or `load`.
///
/// Any number of threads may search and change it at once: a search sees it before a change or after it. A change
/// that fails or is interrupted leaves it as it was. A sharded index is read-only.
#[pyclass(frozen, weakref, module = "rnnd")]
pub struct Index(Held);

impl From<rnnd::Index> for Index {
    fn from(index: rnnd::Index) -> Self {
        Self(Held::One(index.into()))
    }
}

impl Index {
    pub fn of_shards(index: ShardedIndex, folder: PathBuf, mmap: bool) -> Self {
        Self(Held::Shards { index: Mutex::new(index.into()), folder, mmap })
    }

    fn snapshot(&self) -> Arc<dyn Searchable> {
        match &self.0 {
            Held::One(shared) => shared.snapshot(),
            Held::Shards { index, .. } => index.lock().unwrap_or_else(PoisonError::into_inner).clone(),
        }
    }

    /// Warns of the rows that the index serves badly, if it has more warnings than the `earlier` number of them.
    pub fn warn_of_rows(&self, py: Python<'_>, earlier: usize) -> Result<()> {
        let warnings = warnings(&*self.snapshot());
        warnings.iter().filter(|_| warnings.len() > earlier).try_for_each(|warning| warn(py, warning))
    }

    fn shared(&self) -> Result<&SharedIndex> {
        let Held::One(shared) = &self.0 else {
            return Err(invalid("a sharded index is read-only, and lives in its folder; to change it, build it again"));
        };
        Ok(shared)
    }

    fn change<T: Send>(
        &self,
        py: Python<'_>,
        progress: Option<Object<'_, '_>>,
        change: impl FnOnce(&mut Changes<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        let shared = self.shared()?;
        let earlier = shared.snapshot().warnings().len();
        let outcome = watched(py, progress, |watch| shared.change(|index| change(&mut watch.changes(index, None))))?;
        self.warn_of_rows(py, earlier).map(|()| outcome)
    }

    fn put<T: Send>(
        &self,
        vectors: Object<'_, '_>,
        keys: Option<Object<'_, '_>>,
        progress: Option<Object<'_, '_>>,
        put: impl FnOnce(&mut Changes<'_>, Rows<'_>) -> rnnd::Result<T> + Send,
    ) -> Result<T> {
        let index = self.shared()?.snapshot();
        let element_type = index.element_type();
        // The library itself turns `f32` into the 16-bit floats, and knows their range.
        let is_half = matches!(element_type, ElementType::F16 | ElementType::Bf16);
        let wanted = if is_half { ElementType::F32 } else { element_type };
        let (array, keys) = (Array::for_index(vectors, wanted, &*index)?, Keys::optional(keys)?);
        drop(index);
        array.warn_of_offset(vectors.py())?;
        self.change(vectors.py(), progress, |changes| {
            array.give(|rows| Ok(put(changes, Keys::name(keys.as_ref(), rows)?)?))
        })
    }
}

fn group_dict(py: Python<'_>, GroupRecall { group, size, recall, .. }: GroupRecall) -> PyResult<Bound<'_, PyDict>> {
    let result = PyDict::new(py);
    result.set_item("group", group.to_string())?;
    result.set_item("size", size)?;
    result.set_item("recall", recall).map(|()| result)
}

fn pair<'a, 'py>(
    py: Python<'py>,
    index: &dyn Searchable,
    hits: impl Iterator<Item = &'a Hit> + Clone,
    shape: &[usize],
) -> Result<Pair<'py>> {
    let mut distances = Vec::new();
    reserve(&mut distances, shape.iter().product())?;
    distances.extend(hits.clone().map(|hit| hit.distance));
    Ok((key_array(py, index, hits.map(|hit| hit.id), shape)?, shaped(py, distances, shape)?))
}

fn with_beam(search: Search<'static>, beam: Option<i64>) -> Result<Search<'static>> {
    Ok(optional_count("beam", beam)?.into_iter().fold(search, Search::beam))
}

#[pymethods]
impl Index {
    /// The `k` nearest rows to each query, from near to far, as `(keys, distances)`. One row in gives one row out.
    /// If fewer rows are there or allowed, there are fewer columns.
    ///
    /// A wider `beam` is slower and misses less; `exact` misses nothing. `filter` is one from `Index.filter`, or a
    /// list with one for each query. For a single use it may also be the keys that are allowed, or a function that says
    /// whether a key is.
    ///
    /// `originals` has the best `candidates` measured again: an array whose row numbers are the keys, which may be a
    /// memmap, or a function from an array of keys to their rows. They are the rows that the index has rounded, unless
    /// `original_queries` or `original_metric` is given. Then they may have any width, type and metric, as the floats
    /// behind sign bits do, and the distances that come back are theirs.
    #[pyo3(signature = (queries, k=10, beam=None, *, filter=None, exact=false, originals=None, original_queries=None, original_metric=None, candidates=None, threads=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
    fn search<'py>(
        &self,
        queries: Object<'_, 'py>,
        k: i64,
        beam: Option<i64>,
        filter: Option<Object<'_, 'py>>,
        exact: bool,
        originals: Option<Object<'_, 'py>>,
        original_queries: Option<Object<'_, 'py>>,
        original_metric: Option<&str>,
        candidates: Option<i64>,
        threads: Option<i64>,
    ) -> Result<Pair<'py>> {
        let (py, index, k) = (queries.py(), self.snapshot(), count("k", k)?);
        let originals = Originals::new(&*index, k, [originals, original_queries], original_metric, candidates)?;
        let candidates = originals.as_ref().map_or(k, |originals| originals.candidates);
        // For no neighbours, the other arguments are still checked.
        let (search, threads) =
            (with_beam(Search::nearest(candidates.max(1)), beam)?, optional_count("threads", threads)?);
        let queries = Array::for_index(queries, ElementType::F32, &*index)?;
        let places = candidates.max(optional_count("beam", beam)?.unwrap_or(0));
        let mut found = Question { search, places, exact, filter, threads }.ask(py, &*index, &queries)?;
        if k == 0 {
            found = found.emptied();
        } else if let Some(originals) = originals {
            found = originals.remeasure(&*index, &queries, &found, k)?;
        }
        pair(py, &*index, found.hits(), &found.shape(k.min(index.len()))?[usize::from(queries.is_single)..])
    }

    /// The `k` nearest other rows to each of the stored rows with these `keys`, as `search` gives them. Each row itself is
    /// left out, and its copies are not. Under l2 the distances are squared.
    #[pyo3(signature = (keys, k=10, beam=None, *, exact=false, threads=None))]
    fn neighbors<'py>(
        &self,
        keys: Object<'_, 'py>,
        k: i64,
        beam: Option<i64>,
        exact: bool,
        threads: Option<i64>,
    ) -> Result<Pair<'py>> {
        let (py, index, (keys, is_single), k) = (keys.py(), self.snapshot(), Keys::new(keys)?, count("k", k)?);
        let ids = keys.iter().map(|key| id_of(&*index, key)).collect::<Result<Vec<u64>>>()?;
        let (search, threads) = (with_beam(Search::nearest(k.max(1)), beam)?, optional_count("threads", threads)?);
        let found = neighbors(py, &*index, &ids, search, exact, threads)?;
        let found = if k == 0 { found.emptied() } else { found };
        pair(py, &*index, found.hits(), &found.shape(k.min(index.len().saturating_sub(1)))?[usize::from(is_single)..])
    }

    /// All rows within `radius` of a query, as `(keys, distances)`; for several queries, a list of each. Under l2
    /// the radius is squared, as distances are. The other arguments are those of `search`.
    #[pyo3(signature = (queries, radius, beam=None, *, filter=None, exact=false, threads=None))]
    fn range_search<'py>(
        &self,
        queries: Object<'_, 'py>,
        radius: f32,
        beam: Option<i64>,
        filter: Option<Object<'_, 'py>>,
        exact: bool,
        threads: Option<i64>,
    ) -> Result<Pair<'py>> {
        let (py, index) = (queries.py(), self.snapshot());
        let (search, threads) = (with_beam(Search::within(radius), beam)?, optional_count("threads", threads)?);
        let queries = Array::for_index(queries, ElementType::F32, &*index)?;
        let found = Question { search, places: RANGE_PLACES, exact, filter, threads }.ask(py, &*index, &queries)?;
        let pairs = found.lists().map(|hits| pair(py, &*index, hits.iter(), &[hits.len()]));
        let (mut keys, mut distances): (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        if queries.is_single {
            return Ok((keys.remove(0), distances.remove(0)));
        }
        Ok((PyList::new(py, keys)?.into_any(), PyList::new(py, distances)?.into_any()))
    }

    /// A filter to use for many searches. It allows the rows with these `keys`, or those whose key a function accepts, or
    /// the rows of another filter; and none of those that `exclude` names in one of these ways.
    ///
    /// With `graph` it gets a graph of its own, which costs a build of its rows and then searches as fast as one.
    #[pyo3(signature = (keys=None, *, exclude=None, graph=false))]
    fn filter(
        &self,
        py: Python<'_>,
        keys: Option<Object<'_, '_>>,
        exclude: Option<Object<'_, '_>>,
        graph: bool,
    ) -> Result<Filter> {
        let index = self.snapshot();
        let [allowed, excluded] =
            [keys, exclude].map(|given| given.map(|given| filter::new(&*index, given)).transpose());
        let joined = match (allowed?, excluded?) {
            (Some(allowed), Some(excluded)) => allowed & !excluded,
            (Some(allowed), None) => allowed,
            (None, Some(excluded)) => !excluded,
            (None, None) => return Err(invalid("a filter needs keys or exclude")),
        };
        if graph {
            py.detach(|| joined.prepare_rows(index.parts()))?;
            return watched(py, None, |watch| Ok(Filter(joined.with_graph(index.parts(), &|| watch.is_cancelled())?)));
        }
        py.detach(|| joined.prepare(index.parts(), &|| false))?;
        Ok(Filter(joined))
    }

    /// The number of rows that a filter allows now.
    fn count(&self, filter: Object<'_, '_>) -> Result<usize> {
        let (py, index) = (filter.py(), self.snapshot());
        let filter = filter::new(&*index, filter)?;
        filter::prepare(py, &*index, &filter)?;
        Ok(py.detach(|| filter.count(index.parts()))?)
    }

    /// Adds rows. A key that is in use is an error. Without `keys` they are numbered from past the highest so far.
    /// An index of float16 rounds other floats to that.
    #[pyo3(signature = (vectors, keys=None, *, progress=None))]
    fn add(
        &self,
        vectors: Object<'_, '_>,
        keys: Option<Object<'_, '_>>,
        progress: Option<Object<'_, '_>>,
    ) -> Result<()> {
        self.put(vectors, keys, progress, |changes, rows| changes.add(rows))
    }

    /// Replaces the rows that have these keys, and adds the others. Returns how many it replaced.
    #[pyo3(signature = (vectors, keys, *, progress=None))]
    fn upsert(&self, vectors: Object<'_, '_>, keys: Object<'_, '_>, progress: Option<Object<'_, '_>>) -> Result<usize> {
        self.put(vectors, Some(keys), progress, |changes, rows| changes.upsert(rows))
    }

    /// Removes the rows with these keys. If one is not in the index, it raises KeyError and removes none, unless
    /// `missing_ok`. Returns how many it removed.
    #[pyo3(signature = (keys, *, missing_ok=false, progress=None))]
    fn remove(&self, keys: Object<'_, '_>, missing_ok: bool, progress: Option<Object<'_, '_>>) -> Result<usize> {
        let (py, shared, (keys, _)) = (keys.py(), self.shared()?, Keys::new(keys)?);
        watched(py, progress, |watch| {
            shared.change(|index| {
                keys.iter().filter(|_| !missing_ok).try_for_each(|key| id_of(index, key).map(drop))?;
                Ok(watch.changes(index, None).remove_keys(keys.iter())?)
            })
        })
    }

    /// Adds every row of `other`, which has the same metric, shape, store and kind of key, and no key in common.
    #[pyo3(signature = (other, *, progress=None))]
    fn merge(&self, py: Python<'_>, other: &Self, progress: Option<Object<'_, '_>>) -> Result<()> {
        let other = other.shared()?.snapshot();
        self.change(py, progress, |changes| Ok(changes.merge(&other)?))
    }

    /// Builds the graph afresh, and frees the room of removed rows. Changes do this by themselves when it pays.
    #[pyo3(signature = (*, progress=None))]
    fn rebuild(&self, py: Python<'_>, progress: Option<Object<'_, '_>>) -> Result<()> {
        self.change(py, progress, |changes| Ok(changes.rebuild()?))
    }

    /// Makes the narrowest beam that reaches `recall` among the `k` nearest the default, also after rebuilds. Give
    /// `queries` if they are unlike the rows. Returns the `beam`, the `recall` that it reached, and the `worst_group`
    /// of queries with its `group`, `size` and `recall`. A sharded index saves the beam in its folder.
    #[pyo3(signature = (recall=0.95, k=10, queries=None))]
    fn tune<'py>(
        &self,
        py: Python<'py>,
        recall: f64,
        k: i64,
        queries: Option<Object<'_, '_>>,
    ) -> Result<Bound<'py, PyDict>> {
        let metric = self.snapshot().metric();
        let (k, queries) = (count("k", k)?, queries.map(|queries| Array::under(metric, queries, None)).transpose()?);
        let queries = queries.as_ref().map(Array::rows).transpose()?;
        let tuning = match &self.0 {
            Held::One(_) => self.change(py, None, |changes| Ok(changes.tune(recall, k, queries.as_ref())?))?,
            Held::Shards { index, .. } => {
                let held = || index.lock().unwrap_or_else(PoisonError::into_inner);
                let mut tuned = ShardedIndex::clone(&held());
                let tuning = watched(py, None, |watch| {
                    Ok(tuned.tune_unless(&|| watch.is_cancelled(), recall, k, queries.as_ref())?)
                })?;
                *held() = tuned.into();
                tuning
            }
        };
        let result = PyDict::new(py);
        result.set_item("beam", tuning.beam)?;
        result.set_item("recall", tuning.recall)?;
        result.set_item("worst_group", tuning.worst_group.map(|worst| group_dict(py, worst)).transpose()?)?;
        Ok(result)
    }

    /// The stored vectors with these keys, as float32, or for bits as packed uint8. One key in gives one row out.
    fn get<'py>(&self, keys: Object<'_, 'py>) -> Result<Bound<'py, PyAny>> {
        let (py, index, (keys, is_single), mut values) = (keys.py(), self.snapshot(), Keys::new(keys)?, Vec::new());
        reserve(&mut values, keys.len().saturating_mul(index.dim()))?;
        for key in keys.iter() {
            py.check_signals()?;
            values.extend(index.get(id_of(&*index, key)?).unwrap_or_default());
        }
        let shape = &[keys.len(), index.dim()][usize::from(is_single)..];
        if index.metric().is_for_bits() {
            return shaped(py, collect(values.into_iter().map(|byte| byte as u8))?, shape);
        }
        shaped(py, values, shape)
    }

    /// Every row's key.
    fn keys<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        let index = self.snapshot();
        let ids = collect(index.parts().iter().flat_map(rnnd::Index::ids))?;
        key_array(py, &*index, ids.iter().copied(), &[ids.len()])
    }

    /// The label that a file gave the row with this key, such as a word beside its vector, or else its text key.
    fn label(&self, key: Object<'_, '_>) -> Result<Option<String>> {
        let (index, (keys, true)) = (self.snapshot(), Keys::new(key)?) else { return Err(invalid("give one key")) };
        Ok(index.label(id_of(&*index, keys.get(0))?).map(String::from))
    }

    /// Writes the file that `load` and the command line open. A crash leaves the old file or the new one, whole.
    /// `path` may also be a binary file object, which stays open.
    fn save(&self, path: Object<'_, '_>) -> Result<()> {
        save(&self.shared()?.snapshot(), path)
    }

    /// The bytes that `save` writes, for `from_bytes`.
    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        to_bytes(py, &self.shared()?.snapshot())
    }

    /// Writes an index that "hnswlib" or "faiss" can serve. Rows with text keys get numbers there.
    fn export(&self, py: Python<'_>, path: PathBuf, to: &str) -> Result<()> {
        let (index, engine) = (self.shared()?.snapshot(), to.parse()?);
        watched(py, None, |watch| Ok(rnnd_formats::export_unless(&|| watch.is_cancelled(), &index, engine, &path)?))
    }

    /// Checks a mapped index's checksums and invariants, and raises ValueError if it is damaged.
    fn verify(&self, py: Python<'_>) -> Result<()> {
        let index = self.snapshot();
        Ok(abandonable(py, move || index.verify())??)
    }

    /// The size in `bytes`, what each part weighs in `part_bytes`, and the `recent` and `removed` rows since the
    /// last build. `rounding_error` is how far a stored row lies from its original, as a share of its length.
    /// `rounding_recall_loss` is what that costs of recall@10, and `rounding_worst_recall_loss` the same for the rows
    /// that it harms most. `self_recall` is the share of a sample of rows that the build found when it searched for
    /// them, and `worst_group` the kind of rows that fared worst in that. Both are None for a small index.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (index, result) = (self.snapshot(), PyDict::new(py));
        let parts = index.parts().to_vec();
        if let Some(stats) = abandonable(py, move || parts.iter().map(rnnd::Index::stats).reduce(Stats::joined))? {
            result.set_item("bytes", stats.bytes)?;
            result.set_item("part_bytes", PyDict::from_sequence(&stats.part_bytes.into_pyobject(py)?)?)?;
            result.set_item("recent", stats.recent)?;
            result.set_item("removed", stats.removed)?;
            let rounding = rounding(&*index).unwrap_or_default();
            result.set_item("rounding_error", rounding.relative_error())?;
            result.set_item("rounding_recall_loss", rounding.recall_loss())?;
            result.set_item("rounding_worst_recall_loss", rounding.worst_recall_loss())?;
            result.set_item("self_recall", stats.self_recall)?;
            result.set_item("worst_group", stats.worst_group.map(|worst| group_dict(py, worst)).transpose()?)?;
        }
        Ok(result)
    }

    /// Values in a row. For bits, that is bytes.
    #[getter]
    fn dim(&self) -> usize {
        self.snapshot().dim()
    }

    /// "l2", "cosine", "ip", "hamming" or "jaccard".
    #[getter]
    fn metric(&self) -> String {
        self.snapshot().metric().to_string()
    }

    /// "fast" or "lean"; of a sharded index, its first shard's.
    #[getter]
    fn layout(&self) -> String {
        self.snapshot().parts()[0].layout().to_string()
    }

    /// "exact", "f16" or "8bit".
    #[getter]
    fn store(&self) -> String {
        self.snapshot().parts()[0].store().to_string()
    }

    /// The beam that a search for ten neighbours uses unless told otherwise.
    #[getter]
    fn beam(&self) -> usize {
        self.snapshot().default_beam(10)
    }

    /// The number of shards, or None for an ordinary index.
    #[getter]
    fn shards(&self) -> Option<usize> {
        self.shared().is_err().then(|| self.snapshot().parts().len())
    }

    fn __len__(&self) -> usize {
        self.snapshot().len()
    }

    fn __contains__(&self, key: Object<'_, '_>) -> bool {
        matches!(Keys::new(key), Ok((keys, true)) if matches!(self.snapshot().id_of(keys.get(0)), Ok(Some(_))))
    }

    fn __repr__(&self) -> String {
        let shards = self.shards().map(|shards| format!(", {shards} shards")).unwrap_or_default();
        format!("<rnnd.Index of {} x {}, {}{shards}>", self.__len__(), self.dim(), self.metric())
    }

    /// A sharded index is pickled as the path of its folder.
    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyTuple>)> {
        let module = py.import("rnnd._rnnd")?;
        match &self.0 {
            Held::One(shared) => {
                Ok((module.getattr("from_bytes")?, (to_bytes(py, &shared.snapshot())?,).into_pyobject(py)?))
            }
            Held::Shards { folder, mmap, .. } => Ok((module.getattr("load")?, (folder, mmap).into_pyobject(py)?)),
        }
    }
}

fn id_of(index: &dyn Searchable, key: rnnd::Key<'_>) -> Result<u64> {
    index.id_of(key)?.ok_or_else(|| {
        Raised(match key {
            rnnd::Key::Number(id) => PyKeyError::new_err(id),
            _ => PyKeyError::new_err(key.to_string()),
        })
    })
}
