//! Calls Python code from Rust in a way that is safe on a daemon thread while the interpreter shuts down. The other
//! modules use [`call`] for the caller's callbacks and for the package's own Python functions.
//!
//! Before Python 3.14, the interpreter ends such a thread by unwinding its stack when it next asks for the GIL. The
//! unwind would drop the Python objects in Rust's stack frames without the GIL, and crash the process. [`call`] stops
//! the unwind and puts the thread to sleep for ever, as Python 3.14 and later do themselves.

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi::{PyObject, PyObject_CallObject};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

/// A guard that parks its thread for ever when it is dropped. [`call`] forgets it on a normal return, so only an unwind
/// drops it.
struct SleepIfUnwound;

impl Drop for SleepIfUnwound {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

/// Calls the Python `function` with a tuple of `arguments`. If the interpreter ends this thread during the call, the
/// call never returns.
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error = PyErr>,
) -> PyResult<Bound<'py, PyAny>> {
    type Plain = unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    type Unwinding = unsafe extern "C-unwind" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    let arguments = arguments.into_pyobject(function.py())?;
    // pyo3 declares the function as `extern "C"`, which lets the compiler assume that it never unwinds and omit the
    // guard's drop. `black_box` hides from the optimiser which function the pointer leads to.
    // SAFETY: the ABIs "C" and "C-unwind" pass arguments and results alike, and differ only in that the second permits
    // an unwind.
    let call_object = std::hint::black_box(unsafe { std::mem::transmute::<Plain, Unwinding>(PyObject_CallObject) });
    let guard = SleepIfUnwound;
    // SAFETY: the `Bound` arguments prove that this thread holds the GIL and that both objects are alive, and
    // `arguments` is a tuple, as `PyObject_CallObject` requires.
    let result = unsafe { call_object(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(guard);
    // SAFETY: `PyObject_CallObject` returns a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

/// Looks up the function `name` in one of the package's Python modules, such as `rnnd._arrays`.
pub fn helper<'py>(py: Python<'py>, module: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import(module)?.getattr(name)
}

/// Runs `job` with the GIL, from code that may have released it. Returns a `RuntimeError` if the interpreter is
/// shutting down.
pub fn attached<T>(job: impl FnOnce(Python<'_>) -> PyResult<T>) -> PyResult<T> {
    Python::try_attach(job).unwrap_or_else(|| Err(PyRuntimeError::new_err("Python is shutting down")))
}
