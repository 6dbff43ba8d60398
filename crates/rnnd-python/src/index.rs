//! `rnnd.Index`, and opening one.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyTuple};
use rnnd::__private::{Searchable, rounding, warnings};
use rnnd::{Changes, ElementType, GroupRecall, Rows, Search, ShardedIndex, SharedIndex, Stats};
use rnnd_support::{collect, reserve};

use crate::arrays::{Array, shaped};
use crate::cursor::Cursor;
use crate::error::{Result, count, invalid, optional_count, warn};
use crate::filter::{self, Choice, Filter};
use crate::keys::{Keys, id_of, key_array};
use crate::labels::{self, Labels};
use crate::originals::Originals;
use crate::results::{Pair, pair, table};
use crate::searching::{Question, RANGE_PLACES, neighbors};
use crate::storing::{save, to_bytes};
use crate::watching::{abandonable, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The rows that a call brings, and how it is to go about the change.
struct Arrival<'a, 'py> {
    vectors: Object<'a, 'py>,
    keys: Option<Object<'a, 'py>>,
    labels: Option<&'a Labels>,
    /// Whether a rebuild that falls due is done at once.
    rebuild: bool,
    progress: Option<Object<'a, 'py>>,
}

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
        change: impl FnOnce(Changes<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        let shared = self.shared()?;
        let earlier = shared.snapshot().warnings().len();
        let outcome = watched(py, progress, |watch| shared.change(|index| change(watch.changes(index, None))))?;
        self.warn_of_rows(py, earlier).map(|()| outcome)
    }

    fn put<T: Send>(
        &self,
        Arrival { vectors, keys, labels, rebuild, progress }: Arrival<'_, '_>,
        put: impl FnOnce(&mut Changes<'_>, Rows<'_>) -> rnnd::Result<T> + Send,
    ) -> Result<T> {
        let index = self.shared()?.snapshot();
        let element_type = index.element_type();
        // The library itself turns `f32` into the 16-bit floats, and knows their range.
        let is_half = matches!(element_type, ElementType::F16 | ElementType::Bf16);
        let wanted = if is_half { ElementType::F32 } else { element_type };
        let (array, keys) = (Array::for_index(vectors, wanted, &*index)?, Keys::optional(keys)?);
        if index.key_kind() == rnnd::KeyKind::Text && labels.is_some() && keys.is_none() && !array.rows()?.is_empty() {
            return Err(invalid("the index has text keys, so new rows need keys beside their labels"));
        }
        drop(index);
        array.warn_of_offset(vectors.py())?;
        self.change(vectors.py(), progress, |changes| {
            let mut changes = if rebuild { changes } else { changes.without_rebuild() };
            array.give(|rows| Ok(put(&mut changes, Labels::give(labels, Keys::name(keys.as_ref(), rows)?)?)?))
        })
    }
}

fn group_dict(py: Python<'_>, GroupRecall { group, size, recall, .. }: GroupRecall) -> PyResult<Bound<'_, PyDict>> {
    let result = PyDict::new(py);
    result.set_item("group", group.to_string())?;
    result.set_item("size", size)?;
    result.set_item("recall", recall).map(|()| result)
}

fn with_options(search: Search<'static>, beam: Option<i64>, per_label: Option<i64>) -> Result<Search<'static>> {
    let search = optional_count("beam", beam)?.into_iter().fold(search, Search::beam);
    Ok(optional_count("per_label", per_label)?.into_iter().fold(search, Search::per_label))
}

/// The library's filter for an `object`, brought up to date.
fn prepared_filter(index: &dyn Searchable, object: Object<'_, '_>) -> Result<rnnd::Filter> {
    let filter = Filter::new(index, object)?.inner;
    filter::prepare(object.py(), index, &filter).map(|()| filter)
}

#[pymethods]
impl Index {
    /// The `k` nearest rows to each query, from near to far, as `(keys, distances)`. One row in gives one row out.
    /// If fewer rows are there or allowed, there are fewer columns.
    ///
    /// A wider `beam` is slower and misses less; `exact` misses nothing. `filter` is one from `Index.filter`, or a
    /// list with one for each query. For a single use it may also be the keys that are allowed, or a function that says
    /// whether a key is. A query whose own filter allows fewer rows than the others' has its row padded with infinite
    /// distances, and with the key -1, or None among text keys.
    ///
    /// With `per_label`, at most that many rows of each label come back: with 1, the `k` nearest documents, each by its
    /// best chunk. A row that has no label counts alone.
    ///
    /// `originals` has the best `candidates` measured again: an array whose row numbers are the keys, which may be a
    /// memmap, or a function from an array of keys to their rows. They are the rows that the index has rounded, unless
    /// `original_queries` or `original_metric` is given. Then they may have any width, type and metric, as the floats
    /// behind sign bits do, and the distances that come back are theirs.
    #[pyo3(signature = (queries, k=10, beam=None, *, filter=None, per_label=None, exact=false, originals=None, original_queries=None, original_metric=None, candidates=None, threads=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
    fn search<'py>(
        &self,
        queries: Object<'_, 'py>,
        k: i64,
        beam: Option<i64>,
        filter: Option<Object<'_, 'py>>,
        per_label: Option<i64>,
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
            (with_options(Search::nearest(candidates.max(1)), beam, per_label)?, optional_count("threads", threads)?);
        let queries = Array::for_index(queries, ElementType::F32, &*index)?;
        let places = candidates.max(optional_count("beam", beam)?.unwrap_or(0));
        let mut found = Question { search, places, exact, filter, threads }.ask(py, &*index, &queries)?;
        if k == 0 {
            found = found.emptied();
        } else if let Some(originals) = originals {
            found = originals.remeasure(&*index, &queries, &found, k)?;
        }
        table(py, &*index, found.lists(), k.min(index.len()), queries.is_single)
    }

    /// Starts a `Cursor` on one `query`, which gives its nearest rows a page at a time. The arguments are those of
    /// `search`, and the `beam` is that of a first page of ten.
    #[pyo3(signature = (query, filter=None, *, per_label=None, beam=None, exact=false))]
    fn cursor(
        &self,
        query: Object<'_, '_>,
        filter: Option<Object<'_, '_>>,
        per_label: Option<i64>,
        beam: Option<i64>,
        exact: bool,
    ) -> Result<Cursor> {
        let search = with_options(Search::nearest(10), beam, per_label)?;
        Cursor::new(self.snapshot(), query, if exact { search.exact() } else { search }, filter)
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
        let (search, threads) =
            (with_options(Search::nearest(k.max(1)), beam, None)?, optional_count("threads", threads)?);
        let found = neighbors(py, &*index, &ids, search, exact, threads)?;
        let found = if k == 0 { found.emptied() } else { found };
        table(py, &*index, found.lists(), k.min(index.len().saturating_sub(1)), is_single)
    }

    /// All rows within `radius` of a query, as `(keys, distances)`; for several queries, a list of each. Under l2
    /// the radius is squared, as distances are. The other arguments are those of `search`.
    #[pyo3(signature = (queries, radius, beam=None, *, filter=None, per_label=None, exact=false, threads=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
    fn range_search<'py>(
        &self,
        queries: Object<'_, 'py>,
        radius: f32,
        beam: Option<i64>,
        filter: Option<Object<'_, 'py>>,
        per_label: Option<i64>,
        exact: bool,
        threads: Option<i64>,
    ) -> Result<Pair<'py>> {
        let (py, index) = (queries.py(), self.snapshot());
        let (search, threads) =
            (with_options(Search::within(radius), beam, per_label)?, optional_count("threads", threads)?);
        let queries = Array::for_index(queries, ElementType::F32, &*index)?;
        let found = Question { search, places: RANGE_PLACES, exact, filter, threads }.ask(py, &*index, &queries)?;
        let pairs = found.lists().map(|hits| pair(py, &*index, hits.iter().map(Some), &[hits.len()]));
        let (mut keys, mut distances): (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        if queries.is_single {
            return Ok((keys.remove(0), distances.remove(0)));
        }
        Ok((PyList::new(py, keys)?.into_any(), PyList::new(py, distances)?.into_any()))
    }

    /// A filter to use for many searches. It allows the rows with these `keys`, or those whose key a function accepts, or
    /// the rows of another filter; and none of those that `exclude` names in one of these ways.
    ///
    /// `labels` allows the rows that have one of those. `mask` is a column of booleans, with a value for each of the `keys`,
    /// or without those, for each row in the order that the rows were built and added. A row must pass all that is given.
    ///
    /// With `graph` it gets a graph of its own, which costs a build of its rows and then searches as fast as one.
    #[pyo3(signature = (keys=None, *, labels=None, mask=None, exclude=None, graph=false))]
    fn filter<'py>(
        &self,
        py: Python<'py>,
        keys: Option<Object<'_, 'py>>,
        labels: Option<Object<'_, 'py>>,
        mask: Option<Object<'_, 'py>>,
        exclude: Option<Object<'_, 'py>>,
        graph: bool,
    ) -> Result<Filter> {
        Filter::chosen(py, &*self.snapshot(), Choice { keys, labels, mask, exclude }, graph)
    }

    /// The number of rows that a filter allows now.
    fn count(&self, filter: Object<'_, '_>) -> Result<usize> {
        let (py, index) = (filter.py(), self.snapshot());
        let filter = prepared_filter(&*index, filter)?;
        Ok(py.detach(|| filter.count(index.parts()))?)
    }

    /// Adds rows. A key that is in use is an error. Without `keys` they are numbered from past the highest so far.
    /// `labels` has one for each row, or one for all. An index of float16 rounds other floats to that.
    ///
    /// Now and then a change rebuilds the graph. With `rebuild=False` it does not, and `rebuild_is_due` tells when to call
    /// `rebuild`, which another thread can do while searches go on.
    #[pyo3(signature = (vectors, keys=None, *, labels=None, rebuild=true, progress=None))]
    fn add<'py>(
        &self,
        vectors: Object<'_, 'py>,
        keys: Option<Object<'_, 'py>>,
        labels: Option<Object<'_, 'py>>,
        rebuild: bool,
        progress: Option<Object<'_, 'py>>,
    ) -> Result<()> {
        let labels = Labels::optional(labels)?;
        self.put(Arrival { vectors, keys, labels: labels.as_ref(), rebuild, progress }, |changes, rows| {
            changes.add(rows)
        })
    }

    /// Replaces the rows that have these keys, with their labels, and adds the others. Returns how many it replaced. The
    /// other arguments are those of `add`.
    #[pyo3(signature = (vectors, keys, *, labels=None, rebuild=true, progress=None))]
    fn upsert<'py>(
        &self,
        vectors: Object<'_, 'py>,
        keys: Object<'_, 'py>,
        labels: Option<Object<'_, 'py>>,
        rebuild: bool,
        progress: Option<Object<'_, 'py>>,
    ) -> Result<usize> {
        let labels = Labels::optional(labels)?;
        let arrival = Arrival { vectors, keys: Some(keys), labels: labels.as_ref(), rebuild, progress };
        self.put(arrival, |changes, rows| changes.upsert(rows))
    }

    /// Removes the rows that have this `label`, and adds `vectors` with that label, in one step that searches see whole.
    /// Returns how many rows it removed. The new rows may take the old ones' `keys`. The other arguments are those of `add`.
    #[pyo3(signature = (label, vectors, keys=None, *, rebuild=true, progress=None))]
    fn replace<'py>(
        &self,
        label: Object<'_, 'py>,
        vectors: Object<'_, 'py>,
        keys: Option<Object<'_, 'py>>,
        rebuild: bool,
        progress: Option<Object<'_, 'py>>,
    ) -> Result<usize> {
        let labels = Labels::new(label)?;
        let (label, arrival) = (labels.only()?, Arrival { vectors, keys, labels: Some(&labels), rebuild, progress });
        self.put(arrival, |changes, rows| changes.replace_label(label, rows))
    }

    /// Removes the rows with these `keys`, or those with these `labels`. If one is not in the index, it raises KeyError and
    /// removes none, unless `missing_ok`. Returns how many rows it removed. `rebuild` is as in `add`.
    #[pyo3(signature = (keys=None, *, labels=None, missing_ok=false, rebuild=true, progress=None))]
    fn remove(
        &self,
        py: Python<'_>,
        keys: Option<Object<'_, '_>>,
        labels: Option<Object<'_, '_>>,
        missing_ok: bool,
        rebuild: bool,
        progress: Option<Object<'_, '_>>,
    ) -> Result<usize> {
        let (shared, keys, labels) = (self.shared()?, Keys::optional(keys)?, Labels::optional(labels)?);
        if keys.is_some() == labels.is_some() {
            return Err(invalid("give either the keys or the labels to remove"));
        }
        watched(py, progress, |watch| {
            shared.change(|index| {
                if !missing_ok {
                    keys.iter().flat_map(Keys::iter).try_for_each(|key| id_of(index, key).map(drop))?;
                    labels.iter().try_for_each(|labels| labels.check_all_in(index))?;
                }
                let changes = watch.changes(index, None);
                let mut changes = if rebuild { changes } else { changes.without_rebuild() };
                Ok(match &labels {
                    Some(labels) => changes.remove_labels(labels.texts()?)?,
                    None => changes.remove_keys(keys.iter().flat_map(Keys::iter))?,
                })
            })
        })
    }

    /// Adds every row of `other`, which has the same metric, shape, store and kind of key, and no key in common.
    #[pyo3(signature = (other, *, progress=None))]
    fn merge(&self, py: Python<'_>, other: &Self, progress: Option<Object<'_, '_>>) -> Result<()> {
        let other = other.shared()?.snapshot();
        self.change(py, progress, |mut changes| Ok(changes.merge(&other)?))
    }

    /// Builds the graph afresh, and frees the room of removed rows. Changes do this by themselves when it pays.
    #[pyo3(signature = (*, progress=None))]
    fn rebuild(&self, py: Python<'_>, progress: Option<Object<'_, '_>>) -> Result<()> {
        self.change(py, progress, |mut changes| Ok(changes.rebuild()?))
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
            Held::One(_) => self.change(py, None, |mut changes| Ok(changes.tune(recall, k, queries.as_ref())?))?,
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

    /// Every row's key, or those of the rows that a `filter` allows.
    #[pyo3(signature = (filter=None))]
    fn keys<'py>(&self, py: Python<'py>, filter: Option<Object<'_, 'py>>) -> Result<Bound<'py, PyAny>> {
        let index = self.snapshot();
        let ids = match filter.map(|filter| prepared_filter(&*index, filter)).transpose()? {
            Some(filter) => py.detach(|| filter.ids(index.parts()))?,
            None => collect(index.parts().iter().flat_map(rnnd::Index::ids))?,
        };
        key_array(py, &*index, ids.iter().copied().map(Some), &[ids.len()])
    }

    /// The labels of the rows with these `keys`, in the same shape, with None for a row that has no label. Without `keys`,
    /// every row's, in the order of `keys()`.
    #[pyo3(signature = (keys=None))]
    fn labels<'py>(&self, py: Python<'py>, keys: Option<Object<'_, 'py>>) -> Result<Bound<'py, PyAny>> {
        labels::of_keys(py, &*self.snapshot(), keys)
    }

    /// A name to show for the row with this key: its label as text, or else its text key. `labels` gives labels only.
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

    /// Whether a change with `rebuild=False` has put off a rebuild that would pay.
    #[getter]
    fn rebuild_is_due(&self) -> bool {
        self.shared().is_ok_and(|shared| shared.snapshot().rebuild_is_due())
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
