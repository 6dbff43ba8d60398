//! Calling Python's code from ours, also on a daemon thread while the interpreter shuts down.
//!
//! Before Python 3.14, such a thread is ended by an unwind when it next wants the GIL. That would drop our Python
//! objects without the GIL, and crash the process. So the thread sleeps for good instead, as it does in later Pythons.

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi::{PyObject, PyObject_CallObject};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

struct SleepIfUnwound;

impl Drop for SleepIfUnwound {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error = PyErr>,
) -> PyResult<Bound<'py, PyAny>> {
    type Plain = unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    type Unwinding = unsafe extern "C-unwind" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    let arguments = arguments.into_pyobject(function.py())?;
    // SAFETY: the two ABIs pass values alike, and differ only in that the second expects an unwind.
    let call_object = std::hint::black_box(unsafe { std::mem::transmute::<Plain, Unwinding>(PyObject_CallObject) });
    let guard = SleepIfUnwound;
    // SAFETY: this thread has the GIL, both objects are alive, and the second is a tuple.
    let result = unsafe { call_object(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(guard);
    // SAFETY: it is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

/// A function of the package's own Python code.
pub fn helper<'py>(py: Python<'py>, module: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import(module)?.getattr(name)
}

/// Takes the GIL from within work that has let go of it. That fails once the interpreter is shutting down.
pub fn attached<T>(job: impl FnOnce(Python<'_>) -> PyResult<T>) -> PyResult<T> {
    Python::try_attach(job).unwrap_or_else(|| Err(PyRuntimeError::new_err("Python is shutting down")))
}
