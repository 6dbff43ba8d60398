//! `rnnd.Filter`, and the other things that stand for one.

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

/// The one reference to a filter's Python function. The library's predicate shares it, out of sight of the garbage
/// collector, so this object reports it.
#[pyclass(frozen, module = "rnnd._rnnd")]
struct FilterFunction(Arc<Py<PyAny>>);

#[pymethods]
impl FilterFunction {
    fn __traverse__(&self, visit: PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        visit.call(&*self.0)
    }
}

/// The rows that a search may return. Get one from `Index.filter`, and join them with `&`, `|` and `~`.
///
/// It is bound to keys, and stays right after its index has changed. With another index it is an error.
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

/// The arguments of `Index.filter` that choose rows.
pub struct Choice<'a, 'py> {
    pub keys: Option<&'a Bound<'py, PyAny>>,
    pub labels: Option<&'a Bound<'py, PyAny>>,
    pub mask: Option<&'a Bound<'py, PyAny>>,
    pub exclude: Option<&'a Bound<'py, PyAny>>,
}

impl Filter {
    /// The filter that `object` stands for.
    pub fn new(index: &dyn Searchable, object: &Bound<'_, PyAny>) -> Result<Self> {
        let py = object.py();
        match Given::new(object)? {
            Given::One(filter) => Self::made_of(py, filter, &[object.cast::<Self>().map_err(PyErr::from)?.get()]),
            Given::Each(_) => Err(invalid("a list of filters is only for a batch of queries; join them with & or |")),
            Given::Keys => {
                let keys = Keys::new(object)?.0;
                masks::check_meant_as_keys(index, object, &keys)?;
                let filter = py.detach(|| match keys {
                    Keys::Numbers(numbers) => rnnd::Filter::of_numbers(index.parts(), numbers),
                    Keys::Texts(texts) => rnnd::Filter::of_keys(index.parts(), &texts),
                });
                Ok(filter?.into())
            }
            Given::Function => {
                let function = Arc::new(object.clone().unbind());
                let functions = vec![Py::new(py, FilterFunction(Arc::clone(&function)))?];
                let predicate = move |keys: &mut dyn Iterator<Item = Key<'_>>, answer: &mut dyn FnMut(bool)| {
                    // The exception comes out again as it went in.
                    attached(|py| ask(function.bind(py), keys, answer))
                        .map_err(|error| std::io::Error::other(error).into())
                };
                Ok(Self { inner: rnnd::Filter::of_predicate(index.parts(), Box::new(predicate))?, functions })
            }
        }
    }

    /// The filter of the rows that pass every part of a `choice`, ready for searches, and with its own `graph` on request.
    pub fn chosen(py: Python<'_>, index: &dyn Searchable, choice: Choice<'_, '_>, graph: bool) -> Result<Self> {
        let by_keys = match (choice.mask, choice.keys) {
            (Some(mask), keys) => Some(masks::filter(index, mask, keys)?.into()),
            (None, keys) => keys.map(|keys| Self::new(index, keys)).transpose()?,
        };
        let of_labels = |labels: Labels| Ok(rnnd::Filter::of_labels(index.parts(), labels.texts()?)?.into());
        let by_labels: Option<Result<Self>> = Labels::optional(choice.labels)?.map(of_labels);
        let not_excluded = choice.exclude.map(|exclude| Self::new(index, exclude)?.__invert__(py));
        let mut parts = [by_keys, by_labels.transpose()?, not_excluded.transpose()?].into_iter().flatten();
        let first = parts.next().ok_or_else(|| invalid("a filter needs keys or exclude, labels or a mask"))?;
        let mut joined = parts.try_fold(first, |joined, part| joined.__and__(py, &part))?;
        let inner = &joined.inner;
        if graph {
            py.detach(|| inner.prepare_rows(index.parts()))?;
            joined.inner = watched(py, None, |watch| Ok(inner.with_graph(index.parts(), &|| watch.is_cancelled())?))?;
        } else {
            py.detach(|| inner.prepare(index.parts(), &|| false))?;
        }
        Ok(joined)
    }

    /// Wraps an `inner` filter that was made of these `operands`.
    fn made_of(py: Python<'_>, inner: rnnd::Filter, operands: &[&Self]) -> Result<Self> {
        inner.check()?;
        let functions = operands.iter().flat_map(|operand| &operand.functions).map(|function| function.clone_ref(py));
        Ok(Self { inner, functions: functions.collect() })
    }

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

    /// `a and b` would silently be `b`.
    fn __bool__(&self) -> PyResult<bool> {
        Err(PyTypeError::new_err("a filter is neither true nor false; join filters with &, | and ~"))
    }

    /// The memory that it takes.
    #[getter]
    fn nbytes(&self) -> usize {
        self.inner.bytes()
    }

    fn __repr__(&self) -> String {
        format!("<rnnd.Filter of {} bytes>", self.inner.bytes())
    }
}

/// What a `filter` argument holds.
pub enum Given {
    One(rnnd::Filter),
    /// One for each query.
    Each(Vec<rnnd::Filter>),
    Function,
    Keys,
}

impl Given {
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

fn ask(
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

/// Brings a filter up to date, where Ctrl-C can stop the build of its graph.
pub fn prepare(py: Python<'_>, index: &dyn Searchable, filter: &rnnd::Filter) -> Result<()> {
    if filter.is_prepared(index.parts()) {
        return Ok(());
    }
    // Its functions are asked on this thread, which they may need.
    py.detach(|| filter.prepare_rows(index.parts()))?;
    if filter.is_prepared(index.parts()) {
        return Ok(());
    }
    watched(py, None, |watch| Ok(filter.prepare(index.parts(), &|| watch.is_cancelled())?))
}
