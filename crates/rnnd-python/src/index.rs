//! `rnnd.Index`, the package's main class. The `building` and `storing` modules create its instances.
//!
//! The class wraps an index of *the library*, the `rnnd` crate. Each method converts its arguments, and then either
//! reads a snapshot of that index or changes a copy that is swapped in on success. A *row* is one vector, its *key* is
//! the caller's unique name for it, and its *id* is the library's number for it, which equals the key where keys are
//! numbers. The *parts* of an index are its shards, or the index itself if it is not sharded.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyTuple};
use rnnd::__private::{Searchable, rounding, warnings};
use rnnd::{Changes, ElementType, GroupRecall, Rows, Search, ShardedIndex, SharedIndex, Stats};
use rnnd_support::{collect, reserve};

use crate::arrays::{Array, shaped};
use crate::counts::{count, optional_count};
use crate::cursor::Cursor;
use crate::error::{Result, invalid, warn, write_error};
use crate::filter::{self, Criteria, Filter};
use crate::keys::{Keys, id_of, key_array};
use crate::labels::{self, Labels};
use crate::originals::Originals;
use crate::results::{Pair, pair, table};
use crate::searching::{RANGE_SEARCH_WIDTH, SearchRequest, neighbors};
use crate::storing::{save, to_bytes};
use crate::watching::{abandonable, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The arguments that `add`, `upsert` and `replace` share.
struct NewRows<'a, 'py> {
    vectors: Object<'a, 'py>,
    keys: Option<Object<'a, 'py>>,
    labels: Option<&'a Labels>,
    /// Whether the change may rebuild the graph if that falls due, as it does after many additions or removals.
    rebuild: bool,
    progress: Option<Object<'a, 'py>>,
}

/// The library's index behind an `rnnd.Index`.
enum Backing {
    /// An ordinary index, which can be changed.
    One(SharedIndex),
    /// A read-only sharded index. `folder` and `mmap` record how it was opened, so that unpickling can open it again.
    Shards {
        /// `tune` swaps in a copy with another default beam, which is the number of candidates that a search keeps. The
        /// mutex is locked only while the GIL is held, so a fork never inherits it locked.
        index: Mutex<Arc<ShardedIndex>>,
        folder: PathBuf,
        mmap: bool,
    },
}

/// An index of vectors that finds the nearest ones to a query. Get one from `rnnd.build` or `rnnd.load`.
///
/// Each vector is a *row*, and has a unique *key*: a whole number or a string. A row may also have a *label*, which
/// other rows may share, such as the document that a chunk came from. `len(index)` counts the rows, `key in index`
/// tests for a key, and an index can be pickled.
///
/// Any number of threads may search and change one index at once: a search sees all of a change or none of it. A change
/// that fails or is interrupted leaves the index as it was, unless the interruption, or an exception from the caller's
/// `progress` function, comes once the change is complete. A sharded index, from `rnnd.build_shards`, is read-only.
///
/// Example:
/// ```python
/// index = rnnd.build([[0, 0], [1, 0], [5, 5]], keys=["a", "b", "c"])
/// keys, distances = index.search([0.9, 0], k=2)  # keys: "b", "a"
/// index.add([4, 4], "d")
/// index.remove("a")
/// index.save("points.rnnd")
/// ```
#[pyclass(frozen, weakref, module = "rnnd")]
pub struct Index(Backing);

impl From<rnnd::Index> for Index {
    fn from(index: rnnd::Index) -> Self {
        Self(Backing::One(index.into()))
    }
}

impl Index {
    pub fn of_shards(index: ShardedIndex, folder: PathBuf, mmap: bool) -> Self {
        Self(Backing::Shards { index: Mutex::new(index.into()), folder, mmap })
    }

    /// Returns the index as it is at this moment. Later changes do not affect the snapshot.
    fn snapshot(&self) -> Arc<dyn Searchable> {
        match &self.0 {
            Backing::One(shared) => shared.snapshot(),
            Backing::Shards { index, .. } => index.lock().unwrap_or_else(PoisonError::into_inner).clone(),
        }
    }

    /// Issues the library's warnings about the index's rows, such as that searches miss some of them, but only if there
    /// are more than `earlier` warnings. A change passes the number of warnings from before it, so that a standing
    /// warning is not repeated at every change.
    pub fn warn_of_rows(&self, py: Python<'_>, earlier: usize) -> Result<()> {
        let warnings = warnings(&*self.snapshot());
        warnings.iter().filter(|_| warnings.len() > earlier).try_for_each(|warning| warn(py, warning))
    }

    /// Returns the index that can be changed and saved, or raises `ValueError` if the index is sharded.
    fn shared(&self) -> Result<&SharedIndex> {
        let Backing::One(shared) = &self.0 else {
            return Err(invalid("a sharded index is read-only, and lives in its folder; to change it, build it again"));
        };
        Ok(shared)
    }

    /// Runs `change` on a worker thread that Ctrl-C can cancel, and then issues any warnings that the change has
    /// caused.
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

    /// Converts new rows to the index's element type, and passes them with their keys and labels to `put`, as one
    /// change.
    fn put<T: Send>(
        &self,
        NewRows { vectors, keys, labels, rebuild, progress }: NewRows<'_, '_>,
        put: impl FnOnce(&mut Changes<'_>, Rows<'_>) -> rnnd::Result<T> + Send,
    ) -> Result<T> {
        let index = self.shared()?.snapshot();
        let element_type = index.element_type();
        // An index of 16-bit floats is given `f32` rows, because the library converts those itself and checks their
        // range.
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
            array.with_rows_to_keep(|rows| {
                Ok(put(&mut changes, Labels::attach(labels, Keys::attach(keys.as_ref(), rows)?)?)?)
            })
        })
    }
}

fn group_dict(py: Python<'_>, GroupRecall { group, size, recall, .. }: GroupRecall) -> PyResult<Bound<'_, PyDict>> {
    let result = PyDict::new(py);
    result.set_item("group", group.to_string())?;
    result.set_item("size", size)?;
    result.set_item("recall", recall).map(|()| result)
}

/// Sets the `beam` of `search`, and its `per_label` limit on hits with one label, where they are not `None`.
fn with_options(search: Search<'static>, beam: Option<i64>, per_label: Option<i64>) -> Result<Search<'static>> {
    let search = optional_count("beam", beam)?.into_iter().fold(search, Search::beam);
    Ok(optional_count("per_label", per_label)?.into_iter().fold(search, Search::per_label))
}

/// Converts a `filter` argument to the library's filter, and works out which of the index's current rows it allows.
fn prepared_filter(index: &dyn Searchable, object: Object<'_, '_>) -> Result<rnnd::Filter> {
    let filter = Filter::new(index, object)?.inner;
    filter::prepare(object.py(), index, &filter).map(|()| filter)
}

#[pymethods]
impl Index {
    /// Finds the `k` nearest rows to each query.
    ///
    /// Args:
    ///     queries: One vector, or a matrix with a query in each row.
    ///     k: The number of rows to find for each query.
    ///     beam: How many candidates the search keeps. A wider beam is slower and misses less. The default is
    ///         `Index.beam`, widened for a large `k`.
    ///     filter: The rows that may be returned: a `Filter` from `Index.filter`, or a list with one `Filter` for each
    ///         query. It may also be the allowed keys, or a function that says whether a key is allowed, but the work
    ///         of applying those is then repeated in every call.
    ///     per_label: The most rows to return with any one label. If rows are chunks labelled with their document, 1
    ///         finds the `k` nearest documents, each by its best chunk. Rows without a label are not limited.
    ///     exact: Whether to search by brute force, which misses nothing.
    ///     originals: More precise vectors, on which the best candidates are measured again and ranked. This is an
    ///         array whose row numbers are the keys, which may be a memmap, or a function from an array of keys to
    ///         their vectors. They must be the vectors that the index was given, before any rounding (see `store` in
    ///         `rnnd.build`), unless `original_queries` or `original_metric` is given. Then they may have another
    ///         dimension, type and metric: for example, the float vectors of which the index holds only the signs.
    ///     original_queries: The queries in the form of the originals, if that differs from the form of `queries`.
    ///     original_metric: The metric of the originals. The default is the index's.
    ///     candidates: How many rows to measure again on the originals, at least `k`. The default is `k + max(k, 10)`,
    ///         or `8 * k + 120` with `original_queries` or `original_metric`.
    ///     threads: The number of threads for a batch. The default is `rnnd.get_threads()`. If `filter` is a function,
    ///         a batch with fewer than one query for every 200 rows runs on one thread, unless `exact` is True.
    ///
    /// Returns:
    ///     `(keys, distances)`: two arrays of the shape `(len(queries), k)`, with each query's results from near to
    ///     far. For one vector they have one axis. They have fewer than `k` columns if fewer rows exist or are allowed.
    ///     Under "l2" the distances are squared, and with `originals` they are the distances to those.
    ///     If a query's own filter allows fewer rows than another's, its results are padded with infinite distances,
    ///     and with the key -1 (`2**64 - 1` if the keys come as uint64, and None among string keys).
    ///
    /// Raises:
    ///     ValueError: If a query has the wrong dimension or a value that is not finite, a number is out of range, a
    ///         filter belongs to another index, a list of filters has the wrong length, or the originals do not match
    ///         the index's rows.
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
        // The library refuses a search for 0 rows. With `k = 0` it searches for 1, so that the other arguments are
        // still checked, and the hits are dropped below.
        let (search, threads) =
            (with_options(Search::nearest(candidates.max(1)), beam, per_label)?, optional_count("threads", threads)?);
        let queries = Array::for_index(queries, ElementType::F32, &*index)?;
        let width = candidates.max(optional_count("beam", beam)?.unwrap_or(0));
        let mut found = SearchRequest { search, width, exact, filter, threads }.run(py, &*index, &queries)?;
        if k == 0 {
            found = found.emptied();
        } else if let Some(originals) = originals {
            found = originals.remeasure(&*index, &queries, &found, k)?;
        }
        table(py, &*index, found.lists(), k.min(index.len()), queries.is_single)
    }

    /// Returns a `Cursor`, a resumable search that gives the nearest rows to one `query` a few at a time.
    ///
    /// `filter`, `per_label` and `exact` are as in `search`, except that a list of filters is not accepted. `beam` is
    /// the beam for the first ten rows, and grows as more rows are taken.
    ///
    /// Raises:
    ///     ValueError: If `query` is not exactly one vector, or for the causes that `search` lists.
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

    /// Finds the `k` nearest other rows to each of the stored rows with these `keys`.
    ///
    /// A row is left out of its own result, but other rows that equal it are not. `beam`, `exact` and `threads` are as
    /// in `search`.
    ///
    /// Returns:
    ///     `(keys, distances)`, as from `search`. For a single key they have one axis. Under "l2" the distances are
    ///     squared.
    ///
    /// Raises:
    ///     KeyError: If a key is not in the index.
    ///     ValueError: If a key is of the wrong kind, or a number is out of range.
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

    /// Finds the rows whose distance from each query is at most `radius`.
    ///
    /// Under "l2" the radius is a squared distance. The other arguments are as in `search`, so only `exact=True` is
    /// sure to find every such row.
    ///
    /// Returns:
    ///     `(keys, distances)`, sorted from near to far. For one vector they are two arrays. For a matrix of queries
    ///     they are two lists, with an array for each query.
    ///
    /// Raises:
    ///     ValueError: If `radius` is NaN, or for the causes that `search` lists.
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
        let found =
            SearchRequest { search, width: RANGE_SEARCH_WIDTH, exact, filter, threads }.run(py, &*index, &queries)?;
        let pairs = found.lists().map(|hits| pair(py, &*index, hits.iter().map(Some), &[hits.len()]));
        let (mut keys, mut distances): (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        if queries.is_single {
            return Ok((keys.remove(0), distances.remove(0)));
        }
        Ok((PyList::new(py, keys)?.into_any(), PyList::new(py, distances)?.into_any()))
    }

    /// Returns a `Filter` to use in many searches. It allows the rows that pass every criterion that is given.
    ///
    /// Args:
    ///     keys: The allowed keys, a function that says whether a key is allowed, or another `Filter`. A function is
    ///         called for every row, and again for added or rebuilt rows after a change, so it must always give the
    ///         same answer for a key.
    ///     labels: The allowed labels, or one label.
    ///     mask: A column of booleans that is True for the allowed rows. With `keys`, `mask[i]` belongs to `keys[i]`.
    ///         Without, it belongs to the number key `i`, or among string keys to the `i`-th row that was built or
    ///         added; removed rows keep their positions. So the mask's length must be the highest number key that the
    ///         index has ever had plus one, or the number of rows that were ever built or added under string keys. A
    ///         sharded index with string keys has no such order, and needs `keys`.
    ///     exclude: The rows to leave out, in any of the forms that `keys` takes.
    ///     graph: Whether to build a graph of only the allowed rows. That costs as much as building an index of those
    ///         rows, and makes searches about as fast as that index would be. Very few rows are scanned instead.
    ///
    /// Raises:
    ///     ValueError: If no criterion is given, the keys are of the wrong kind or are plainly a mask or a dict of
    ///         metadata, a label is None, a `Filter` belongs to another index, or the mask is not boolean or has the
    ///         wrong length.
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
        Filter::chosen(py, &*self.snapshot(), Criteria { keys, labels, mask, exclude }, graph)
    }

    /// Returns how many of the index's current rows `filter` allows.
    ///
    /// `filter` is a `Filter`, the allowed keys, or a function that says whether a key is allowed.
    ///
    /// Raises:
    ///     ValueError: If the filter belongs to another index, or its keys are of the wrong kind.
    fn count(&self, filter: Object<'_, '_>) -> Result<usize> {
        let (py, index) = (filter.py(), self.snapshot());
        let filter = prepared_filter(&*index, filter)?;
        Ok(py.detach(|| filter.count(index.parts()))?)
    }

    /// Adds rows to the index.
    ///
    /// Args:
    ///     vectors: One vector, or a matrix with a vector in each row. An index of float16 rounds other floats to that
    ///         type.
    ///     keys: A key for each row, of the kind that the index has. Without keys, the rows are numbered on from the
    ///         highest key that the index has ever had. An index with string keys needs keys.
    ///     labels: A label for each row, or one label for all of them.
    ///     rebuild: Whether this call may rebuild the graph, which becomes due after many rows have been added or
    ///         removed. With False, call `rebuild` yourself once `rebuild_is_due` is True. Another thread can do that
    ///         while searches go on.
    ///     progress: True for a progress bar, or a function that is called with the fraction done.
    ///
    /// Raises:
    ///     ValueError: If a key is in use or repeated; the vectors have the wrong dimension, or a value that is not
    ///         finite or that the index's type cannot hold; the keys or labels are of the wrong kind or number; or the
    ///         index is sharded.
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
        self.put(NewRows { vectors, keys, labels: labels.as_ref(), rebuild, progress }, |changes, rows| {
            changes.add(rows)
        })
    }

    /// Replaces the vectors and labels of the rows that have these `keys`, and adds a row for each other key.
    ///
    /// The arguments are as in `add`. A replaced row that is given no label loses the one that it had.
    ///
    /// Returns:
    ///     The number of rows that were replaced.
    ///
    /// Raises:
    ///     ValueError: For the causes that `add` lists, except that a key may be in use.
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
        let new_rows = NewRows { vectors, keys: Some(keys), labels: labels.as_ref(), rebuild, progress };
        self.put(new_rows, |changes, rows| changes.upsert(rows))
    }

    /// Removes the rows that have this `label`, and adds `vectors` with that label.
    ///
    /// This is one change, so no search finds the label's rows missing. The new rows may reuse the keys of the removed
    /// ones. The other arguments are as in `add`.
    ///
    /// Returns:
    ///     The number of rows that were removed, which is 0 if no row had the label.
    ///
    /// Raises:
    ///     ValueError: If `label` is not a single label, or for the causes that `add` lists.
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
        let (label, new_rows) = (labels.only()?, NewRows { vectors, keys, labels: Some(&labels), rebuild, progress });
        self.put(new_rows, |changes, rows| changes.replace_label(label, rows))
    }

    /// Removes the rows with these `keys`, or the rows with these `labels`.
    ///
    /// Args:
    ///     keys: One key or several.
    ///     labels: One label or several, in place of `keys`.
    ///     missing_ok: Whether to ignore a key or label that is not in the index.
    ///     rebuild, progress: As in `add`.
    ///
    /// Returns:
    ///     The number of rows that were removed.
    ///
    /// Raises:
    ///     KeyError: If a key or label is not in the index and `missing_ok` is False. No row is removed then.
    ///     ValueError: If both or neither of `keys` and `labels` are given, the keys are of the wrong kind, a label is
    ///         None, or the index is sharded.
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

    /// Adds every row of the index `other`, which is left as it is. `progress` is as in `add`.
    ///
    /// Raises:
    ///     ValueError: If the two indexes share a key; differ in metric, dimension, type of values (though float32 and
    ///         bfloat16 may be mixed), `store` setting, or kind of key or label; or if either is sharded.
    #[pyo3(signature = (other, *, progress=None))]
    fn merge(&self, py: Python<'_>, other: &Self, progress: Option<Object<'_, '_>>) -> Result<()> {
        let other = other.shared()?.snapshot();
        self.change(py, progress, |mut changes| Ok(changes.merge(&other)?))
    }

    /// Builds the graph afresh from the current rows, and frees the memory of removed rows.
    ///
    /// Between rebuilds, added rows are kept apart from the main graph and searched separately, and removed rows are
    /// only hidden. Changes rebuild by themselves once there are many of either, unless they are given `rebuild=False`.
    /// `progress` is as in `add`.
    ///
    /// Raises:
    ///     ValueError: If the index is sharded, is memory-mapped and damaged, has too low a `memory` limit, or was
    ///         tuned to a recall that no beam reaches any longer. Any change that rebuilds can fail for these causes.
    #[pyo3(signature = (*, progress=None))]
    fn rebuild(&self, py: Python<'_>, progress: Option<Object<'_, '_>>) -> Result<()> {
        self.change(py, progress, |mut changes| Ok(changes.rebuild()?))
    }

    /// Finds the narrowest beam that reaches a recall, and makes that beam the default for searches.
    ///
    /// An unsharded index whose `layout` is "lean" may instead take a wider beam and follow fewer edges of each row, if
    /// that is cheaper. An unsharded index tunes itself to the same recall again at every rebuild. A sharded index
    /// saves the beam in its folder.
    ///
    /// Args:
    ///     recall: The fraction of the true `k` nearest rows that searches should find: above 0, and at most 1.
    ///     k: The number of neighbours for which the recall is measured.
    ///     queries: Typical queries. By default an unsharded index uses any `sample_queries` that its build was given.
    ///         Otherwise a sample of the rows stands in, so give queries if yours are unlike the rows.
    ///
    /// Returns:
    ///     A dict with the chosen "beam", the "recall" that it reached, and the "worst_group". That is the kind of
    ///     unusual queries (such as those farthest from their neighbours) with the lowest recall, as a dict of its name
    ///     ("group"), "size" and "recall", or None if there were too few queries to tell.
    ///
    /// Raises:
    ///     ValueError: If `recall` or `k` is out of range, there are no rows or no queries, the queries do not fit the
    ///         index, or no beam reaches the recall.
    ///     OSError: If a sharded index cannot write to its folder.
    #[pyo3(signature = (recall=0.95, k=10, queries=None))]
    fn tune<'py>(
        &self,
        py: Python<'py>,
        recall: f64,
        k: i64,
        queries: Option<Object<'_, '_>>,
    ) -> Result<Bound<'py, PyDict>> {
        let metric = self.snapshot().metric();
        let (k, queries) =
            (count("k", k)?, queries.map(|queries| Array::for_metric(metric, queries, None)).transpose()?);
        let queries = queries.as_ref().map(Array::rows).transpose()?;
        let tuning = match &self.0 {
            Backing::One(_) => self.change(py, None, |mut changes| Ok(changes.tune(recall, k, queries.as_ref())?))?,
            Backing::Shards { index, .. } => {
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

    /// Returns the stored vectors of the rows with these `keys`, as a matrix, or as one vector for a single key.
    ///
    /// The values are float32, or packed uint8 under "hamming" and "jaccard". If the index rounds its rows (see
    /// `store`), these are the rounded values.
    ///
    /// Raises:
    ///     KeyError: If a key is not in the index.
    ///     ValueError: If a key is of the wrong kind.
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

    /// Returns an array of the keys of all rows, or of the rows that `filter` allows.
    ///
    /// `filter` is as in `count`. Number keys come as int64, or as uint64 once the index has had a key that needs it.
    /// String keys come as objects.
    ///
    /// Raises:
    ///     ValueError: If the filter belongs to another index, or its keys are of the wrong kind.
    #[pyo3(signature = (filter=None))]
    fn keys<'py>(&self, py: Python<'py>, filter: Option<Object<'_, 'py>>) -> Result<Bound<'py, PyAny>> {
        let index = self.snapshot();
        let ids = match filter.map(|filter| prepared_filter(&*index, filter)).transpose()? {
            Some(filter) => py.detach(|| filter.ids(index.parts()))?,
            None => collect(index.parts().iter().flat_map(rnnd::Index::ids))?,
        };
        key_array(py, &*index, ids.iter().copied().map(Some), &[ids.len()])
    }

    /// Returns the labels of the rows with these `keys`, with None for a row that has no label.
    ///
    /// The result is an array with the shape of `keys`, or one label for a single key. `keys` may be the matrix from a
    /// batch search, if that has no padding. Without `keys`, the result has every row's label, in the order of
    /// `keys()`.
    ///
    /// Raises:
    ///     KeyError: If a key is not in the index.
    ///     ValueError: If a key is of the wrong kind.
    #[pyo3(signature = (keys=None))]
    fn labels<'py>(&self, py: Python<'py>, keys: Option<Object<'_, 'py>>) -> Result<Bound<'py, PyAny>> {
        labels::of_keys(py, &*self.snapshot(), keys)
    }

    /// Returns a name to display for the row with this `key`: its label as a string, or else its string key, or else
    /// None.
    ///
    /// To get labels as they were given, and never a key in their place, use `labels`.
    ///
    /// Raises:
    ///     KeyError: If the key is not in the index.
    ///     ValueError: If `key` is not a single key of the index's kind.
    fn label(&self, key: Object<'_, '_>) -> Result<Option<String>> {
        let (index, (keys, true)) = (self.snapshot(), Keys::new(key)?) else { return Err(invalid("give one key")) };
        Ok(index.label(id_of(&*index, keys.get(0))?).map(String::from))
    }

    /// Saves the index in a file that `rnnd.load` and the command line open.
    ///
    /// `path` is a path, or a binary file object, which is left open. A file at a path is replaced atomically, so a
    /// crash leaves either the old file or the new one. If another rnnd writer is changing that file, the call waits
    /// for it, provided that the file system has locks.
    ///
    /// Raises:
    ///     OSError: If the file cannot be written. For a non-blocking stream that is not ready, this is
    ///         BlockingIOError.
    ///     ValueError: If the index is sharded.
    fn save(&self, path: Object<'_, '_>) -> Result<()> {
        save(&self.shared()?.snapshot(), path)
    }

    /// Returns the bytes that `save` would write. `rnnd.from_bytes` turns them back into an index.
    ///
    /// Raises:
    ///     ValueError: If the index is sharded.
    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        to_bytes(py, &self.shared()?.snapshot())
    }

    /// Writes the index to `path` in the file format of another library, which `to` names: "hnswlib" or "faiss".
    ///
    /// Labels are not exported, and rows with string keys get numbers in place of them.
    ///
    /// Raises:
    ///     ValueError: If `to` is unknown, that library cannot hold the index (hnswlib has no metric for bits, and
    ///         Faiss lacks "jaccard" and keys from `2**63` up), the index is empty or sharded, or an existing file
    ///         cannot be replaced.
    ///     OSError: If the file cannot be created.
    fn export(&self, py: Python<'_>, path: PathBuf, to: &str) -> Result<()> {
        let (index, engine) = (self.shared()?.snapshot(), to.parse()?);
        watched(py, None, |watch| {
            rnnd_formats::export_cancellable(&|| watch.is_cancelled(), &index, engine, &path).map_err(write_error)
        })
    }

    /// Checks the index's checksums and internal consistency.
    ///
    /// This is for an index that was opened with `mmap=True`, since `rnnd.load` otherwise makes these checks itself.
    ///
    /// Raises:
    ///     ValueError: If the index is damaged.
    fn verify(&self, py: Python<'_>) -> Result<()> {
        let index = self.snapshot();
        Ok(abandonable(py, move || index.verify())??)
    }

    /// Returns a dict of figures about the index, with these entries:
    ///
    /// - "bytes": The size of the index when saved. It takes about as much in memory.
    /// - "part_bytes": A dict of the bytes that each kind of data in the index takes, such as "rows" and "edges".
    /// - "recent": The number of current rows that were added since the last build or rebuild.
    /// - "removed": The number of removed rows that still take up room, which the next rebuild frees.
    /// - "rounding_error": The mean Euclidean distance of a stored row from the vector that was given, as a fraction of
    ///   that vector's norm. It is 0 if the `store` is "exact".
    /// - "rounding_recall_loss": The recall@10 that this rounding costs.
    /// - "rounding_worst_recall_loss": That loss for the group of rows that rounding harms most.
    /// - "self_recall": The fraction of a random sample of rows that the build found when it searched for them. If
    ///   shards or added rows were checked separately, it is the lowest such fraction. It is None for an index that is
    ///   too small to need this check.
    /// - "worst_group": The build also searches for several kinds of unusual rows, such as those farthest from their
    ///   neighbours. This is the group that fared worst, which may be the random sample, as a dict of its name
    ///   ("group"), "size" and "recall". It too is None for a small index.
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

    /// The number of values in a row. Under "hamming" and "jaccard" it counts bytes, each of eight bits.
    #[getter]
    fn dim(&self) -> usize {
        self.snapshot().dim()
    }

    /// The name of the metric: "l2", "cosine", "ip", "hamming" or "jaccard". `rnnd.build` defines them.
    #[getter]
    fn metric(&self) -> String {
        self.snapshot().metric().to_string()
    }

    /// How the graph is laid out in memory: "fast", which searches faster, or "lean", which is smaller. For a sharded
    /// index, this is the layout of the first shard.
    #[getter]
    fn layout(&self) -> String {
        self.snapshot().parts()[0].layout().to_string()
    }

    /// How the vectors are kept: "exact" keeps them as they were given, except that types such as float64 become
    /// float32. "f16" and "8bit" round them if that makes them smaller.
    #[getter]
    fn store(&self) -> String {
        self.snapshot().parts()[0].store().to_string()
    }

    /// The default `beam`, or number of candidates, of a search for ten neighbours. `tune` changes it.
    #[getter]
    fn beam(&self) -> usize {
        self.snapshot().default_beam(10)
    }

    /// Whether changes with `rebuild=False` have added or removed so many rows that `rebuild` should be called.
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

    /// Pickles an ordinary index as its saved bytes, and a sharded index as the path of its folder.
    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyTuple>)> {
        let module = py.import("rnnd._rnnd")?;
        match &self.0 {
            Backing::One(shared) => {
                Ok((module.getattr("from_bytes")?, (to_bytes(py, &shared.snapshot())?,).into_pyobject(py)?))
            }
            Backing::Shards { folder, mmap, .. } => Ok((module.getattr("load")?, (folder, mmap).into_pyobject(py)?)),
        }
    }
}
