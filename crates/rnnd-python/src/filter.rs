//! `rnnd.Filter`, and the conversion of everything else that a `filter` argument may hold: keys, a function of a key,
//! or a list with a filter for each query. The methods of `Index` and `Cursor` call this module to get the filter type
//! of *the library*, the `rnnd` crate.
//!
//! A filter is defined by *keys* (the rows' unique names), *labels* (tags that rows may share) or a function. Before a
//! search it must be *prepared*: the library works out which of the index's current rows it allows. If the filter was
//! made with `graph=True`, that also builds its *own graph*, a search graph of only those rows, unless they are so few
//! that scanning them is cheap.

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use rnnd::__private::Searchable;
use rnnd::Key;

use crate::calling::{attached, call};
use crate::error::{Result, invalid};
use crate::keys::Keys;
use crate::labels::Labels;
use crate::masks;
use crate::watching::watched;

/// Owns the single Python reference to a filter's function, and reports it to Python's garbage collector.
///
/// The Rust closure through which the library calls the function shares that reference through the `Arc`, where the
/// collector cannot see it. Every `Filter` that may call the function holds this object, so the reference is reported
/// exactly once however many filters use it.
#[pyclass(frozen, module = "rnnd._rnnd")]
struct FilterFunction(Arc<Py<PyAny>>);

#[pymethods]
impl FilterFunction {
    fn __traverse__(&self, visit: PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        visit.call(&*self.0)
    }
}

/// A reusable set of the rows that a search may return. Get one from `Index.filter`.
///
/// Combine filters with `&`, `|` and `~`. Python's `and`, `or` and `not` raise TypeError. A filter refers to rows by
/// key or label, so it stays valid when its index changes. Using it with another index, or combining it with a filter
/// of another index, raises ValueError.
///
/// Example:
/// ```python
/// index = rnnd.build(np.eye(4))
/// low, odd = index.filter([0, 1, 2]), index.filter(lambda key: key % 2 == 1)
/// keys, distances = index.search(np.ones(4), filter=low & ~odd)  # keys: 0, 2
/// ```
#[pyclass(frozen, module = "rnnd")]
pub struct Filter {
    pub inner: rnnd::Filter,
    /// Every Python function that `inner` may call.
    functions: Vec<Py<FilterFunction>>,
}

impl From<rnnd::Filter> for Filter {
    fn from(inner: rnnd::Filter) -> Self {
        Self { inner, functions: Vec::new() }
    }
}

/// The arguments of `Index.filter` that say which rows are allowed. `mask` is a column of booleans that is true for
/// allowed rows; if `keys` is given too, it only says which row each boolean is for. `exclude` names rows to leave out.
pub struct Criteria<'a, 'py> {
    pub keys: Option<&'a Bound<'py, PyAny>>,
    pub labels: Option<&'a Bound<'py, PyAny>>,
    pub mask: Option<&'a Bound<'py, PyAny>>,
    pub exclude: Option<&'a Bound<'py, PyAny>>,
}

impl Filter {
    /// Converts `object` to a filter of `index`. It may be a `Filter`, keys or a function of a key, but not a list of
    /// filters.
    pub fn new(index: &dyn Searchable, object: &Bound<'_, PyAny>) -> Result<Self> {
        let py = object.py();
        match FilterArgument::new(object)? {
            FilterArgument::One(filter) => {
                Self::made_of(py, filter, &[object.cast::<Self>().map_err(PyErr::from)?.get()])
            }
            FilterArgument::Each(_) => {
                Err(invalid("a list of filters is only for a batch of queries; join them with & or |"))
            }
            FilterArgument::Keys => {
                let keys = Keys::new(object)?.0;
                masks::check_meant_as_keys(index, object, &keys)?;
                let filter = py.detach(|| match keys {
                    Keys::Numbers(numbers) => rnnd::Filter::of_numbers(index.parts(), numbers),
                    Keys::Texts(texts) => rnnd::Filter::of_keys(index.parts(), &texts),
                });
                Ok(filter?.into())
            }
            FilterArgument::Function => {
                let function = Arc::new(object.clone().unbind());
                let functions = vec![Py::new(py, FilterFunction(Arc::clone(&function)))?];
                let predicate = move |keys: &mut dyn Iterator<Item = Key<'_>>, answer: &mut dyn FnMut(bool)| {
                    // A Python exception crosses the library inside an `io::Error`, from which pyo3 recovers it
                    // unchanged.
                    attached(|py| call_for_each_key(function.bind(py), keys, answer))
                        .map_err(|error| std::io::Error::other(error).into())
                };
                Ok(Self { inner: rnnd::Filter::of_predicate(index.parts(), Box::new(predicate))?, functions })
            }
        }
    }

    /// Returns a prepared filter of the rows that pass all the `criteria`. With `graph`, the filter gets its own graph.
    pub fn chosen(py: Python<'_>, index: &dyn Searchable, criteria: Criteria<'_, '_>, graph: bool) -> Result<Self> {
        let by_keys = match (criteria.mask, criteria.keys) {
            (Some(mask), keys) => Some(masks::filter(index, mask, keys)?.into()),
            (None, keys) => keys.map(|keys| Self::new(index, keys)).transpose()?,
        };
        let of_labels = |labels: Labels| Ok(rnnd::Filter::of_labels(index.parts(), labels.texts()?)?.into());
        let by_labels: Option<Result<Self>> = Labels::optional(criteria.labels)?.map(of_labels);
        let not_excluded = criteria.exclude.map(|exclude| Self::new(index, exclude)?.__invert__(py));
        let mut parts = [by_keys, by_labels.transpose()?, not_excluded.transpose()?].into_iter().flatten();
        let first = parts.next().ok_or_else(|| invalid("a filter needs keys or exclude, labels or a mask"))?;
        let mut joined = parts.try_fold(first, |joined, part| joined.__and__(py, &part))?;
        let inner = &joined.inner;
        if graph {
            // The filter's Python functions are called first, on this thread, since they may use objects that are tied
            // to it. Only the graph is built on the worker thread that `watched` starts.
            py.detach(|| inner.prepare_rows(index.parts()))?;
            joined.inner = watched(py, None, |watch| Ok(inner.with_graph(index.parts(), &|| watch.is_cancelled())?))?;
        } else {
            py.detach(|| inner.prepare(index.parts(), &|| false))?;
        }
        Ok(joined)
    }

    /// Wraps `inner`, which was derived from the `operands`, and takes references to their Python functions. It fails
    /// if the library could not combine the operands, as when they belong to different indexes.
    fn made_of(py: Python<'_>, inner: rnnd::Filter, operands: &[&Self]) -> Result<Self> {
        inner.check()?;
        let functions = operands.iter().flat_map(|operand| &operand.functions).map(|function| function.clone_ref(py));
        Ok(Self { inner, functions: functions.collect() })
    }

    /// Reports the filter's Python functions to the garbage collector.
    pub fn visit_functions(&self, visit: &PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        self.functions.iter().try_for_each(|function| visit.call(function))
    }
}

#[pymethods]
impl Filter {
    fn __and__(&self, py: Python<'_>, other: &Self) -> Result<Self> {
        Self::made_of(py, &self.inner & &other.inner, &[self, other])
    }

    fn __or__(&self, py: Python<'_>, other: &Self) -> Result<Self> {
        Self::made_of(py, &self.inner | &other.inner, &[self, other])
    }

    fn __invert__(&self, py: Python<'_>) -> Result<Self> {
        Self::made_of(py, !&self.inner, &[self])
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        self.visit_functions(&visit)
    }

    /// Always raises TypeError, since `a and b` would otherwise silently give `b` alone.
    fn __bool__(&self) -> PyResult<bool> {
        Err(PyTypeError::new_err("a filter is neither true nor false; join filters with &, | and ~"))
    }

    /// The bytes of memory that the filter takes, including any filters that it combines.
    #[getter]
    fn nbytes(&self) -> usize {
        self.inner.bytes()
    }

    fn __repr__(&self) -> String {
        format!("<rnnd.Filter of {} bytes>", self.inner.bytes())
    }
}

/// The form that a `filter` argument has.
pub enum FilterArgument {
    /// An `rnnd.Filter`.
    One(rnnd::Filter),
    /// A list or tuple with an `rnnd.Filter` for each query.
    Each(Vec<rnnd::Filter>),
    /// A function that says whether a key is allowed.
    Function,
    /// Anything else, which is then read as the allowed keys.
    Keys,
}

impl FilterArgument {
    pub fn new(object: &Bound<'_, PyAny>) -> Result<Self> {
        let filter = |object: &Bound<'_, PyAny>| object.cast::<Filter>().ok().map(|filter| filter.get().inner.clone());
        if let Some(one) = filter(object) {
            return Ok(Self::One(one));
        }
        let is_sequence = object.is_instance_of::<PyList>() || object.is_instance_of::<PyTuple>();
        if is_sequence && object.get_item(0).is_ok_and(|first| first.is_instance_of::<Filter>()) {
            let item =
                |item: PyResult<_>| filter(&item?).ok_or_else(|| invalid("a list of filters must hold only filters"));
            return Ok(Self::Each(object.try_iter()?.map(item).collect::<Result<_>>()?));
        }
        Ok(if object.is_callable() { Self::Function } else { Self::Keys })
    }
}

/// Calls the Python `function` with each of the `keys`, and passes to `answer` whether the result is true.
fn call_for_each_key(
    function: &Bound<'_, PyAny>,
    keys: &mut dyn Iterator<Item = Key<'_>>,
    answer: &mut dyn FnMut(bool),
) -> PyResult<()> {
    for key in keys {
        let allowed = match key {
            Key::Number(id) => call(function, (id,)),
            Key::Text(text) => call(function, (text,)),
            _ => call(function, (key.to_string(),)),
        };
        answer(allowed?.is_truthy()?);
        function.py().check_signals()?;
    }
    Ok(())
}

/// Prepares `filter` for the current rows of `index`, if it is not prepared already. Ctrl-C can cancel the build of the
/// filter's own graph.
pub fn prepare(py: Python<'_>, index: &dyn Searchable, filter: &rnnd::Filter) -> Result<()> {
    if filter.is_prepared(index.parts()) {
        return Ok(());
    }
    // The filter's Python functions are called first, on the caller's thread, since they may use objects that are tied
    // to that thread. Only a graph is then left to build, on the worker thread that `watched` starts.
    py.detach(|| filter.prepare_rows(index.parts()))?;
    if filter.is_prepared(index.parts()) {
        return Ok(());
    }
    watched(py, None, |watch| Ok(filter.prepare(index.parts(), &|| watch.is_cancelled())?))
}
