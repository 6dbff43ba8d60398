//! `rnnd.Filter`, and the other things that stand for one.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};
use rnnd::__private::Searchable;
use rnnd::Key;

use crate::calling::{attached, call};
use crate::error::{Result, invalid};
use crate::keys::Keys;
use crate::watching::watched;

/// The rows that a search may return. Get one from `Index.filter`, and join them with `&`, `|` and `~`.
///
/// It is bound to keys, and stays right after its index has changed. With another index it is an error.
#[pyclass(frozen, module = "rnnd")]
pub struct Filter(pub rnnd::Filter);

impl Filter {
    fn checked(filter: rnnd::Filter) -> Result<Self> {
        filter.check()?;
        Ok(Self(filter))
    }
}

#[pymethods]
impl Filter {
    fn __and__(&self, other: &Self) -> Result<Self> {
        Self::checked(&self.0 & &other.0)
    }

    fn __or__(&self, other: &Self) -> Result<Self> {
        Self::checked(&self.0 | &other.0)
    }

    fn __invert__(&self) -> Result<Self> {
        Self::checked(!&self.0)
    }

    /// `a and b` would silently be `b`.
    fn __bool__(&self) -> PyResult<bool> {
        Err(PyTypeError::new_err("a filter is neither true nor false; join filters with &, | and ~"))
    }

    /// The memory that it takes.
    #[getter]
    fn nbytes(&self) -> usize {
        self.0.bytes()
    }

    fn __repr__(&self) -> String {
        format!("<rnnd.Filter of {} bytes>", self.0.bytes())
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
        let filter = |object: &Bound<'_, PyAny>| object.cast::<Filter>().ok().map(|filter| filter.get().0.clone());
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

/// The filter that `object` stands for.
pub fn new(index: &dyn Searchable, object: &Bound<'_, PyAny>) -> Result<rnnd::Filter> {
    match Given::new(object)? {
        Given::One(filter) => Ok(filter),
        Given::Each(_) => Err(invalid("a list of filters is only for a batch of queries; join them with & or |")),
        Given::Keys => {
            let keys = Keys::new(object)?.0;
            Ok(object.py().detach(|| match keys {
                Keys::Numbers(numbers) => rnnd::Filter::of_numbers(index.parts(), numbers),
                Keys::Texts(texts) => rnnd::Filter::of_keys(index.parts(), &texts),
            })?)
        }
        Given::Function => {
            let function = object.clone().unbind();
            let predicate = move |keys: &mut dyn Iterator<Item = Key<'_>>, answer: &mut dyn FnMut(bool)| {
                // The exception comes out again as it went in.
                attached(|py| ask(function.bind(py), keys, answer)).map_err(|error| std::io::Error::other(error).into())
            };
            Ok(rnnd::Filter::of_predicate(index.parts(), Box::new(predicate))?)
        }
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
