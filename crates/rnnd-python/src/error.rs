//! The library's errors as Python's.

use std::path::Path;

use pyo3::PyErr;
use pyo3::exceptions::{PyKeyError, PyMemoryError, PyOSError, PyUserWarning, PyValueError};
use rnnd::Error;

pub type Result<T> = std::result::Result<T, Raised>;

/// An exception that any of our errors converts to.
pub struct Raised(pub PyErr);

pub fn invalid(cause: impl ToString) -> Raised {
    Raised(PyValueError::new_err(in_pythons_words(&cause.to_string())))
}

/// Raises a `UserWarning` in the caller's frame.
pub fn warn(py: pyo3::Python<'_>, message: &str) -> Result<()> {
    let message = std::ffi::CString::new(in_pythons_words(message).replace('\0', "")).map_err(invalid)?;
    Ok(PyErr::warn(py, &py.get_type::<PyUserWarning>(), &message, 1)?)
}

/// A `message` with its options named by their keyword arguments, where the command line would name their flags.
fn in_pythons_words(message: &str) -> String {
    const WORDS: &[(&str, &str)] = &[
        ("--label-column", "label_column="),
        ("--store exact", "store=\"exact\""),
        ("--store", "store="),
        ("--beam", "beam="),
        ("--originals", "originals="),
        ("--id-column none", "id_column=\"none\""),
        ("--id-column", "id_column="),
        ("--column FIRST-LAST", "column=\"FIRST-LAST\""),
        ("--column", "column="),
        ("--header yes", "header=True"),
        ("--header no", "header=False"),
        ("--input-format", "input_format="),
        ("--delimiter", "delimiter="),
        ("--decimal", "decimal="),
        ("--encoding", "encoding="),
        ("--limit", "limit="),
        ("--dim", "dim="),
        ("--keys", "keys="),
        ("--memory", "memory="),
        ("--shards", "build_shards"),
    ];
    WORDS.iter().fold(rnnd_cli::with_flags(message), |message, (flag, word)| message.replace(flag, word))
}

/// Names the file. An error of the system's keeps its number, so that Python picks the subclass.
pub fn about(path: &Path, error: Error) -> Raised {
    match error {
        Error::Io(error) => Raised(match error.raw_os_error() {
            Some(number) => PyOSError::new_err((number, error.kind().to_string(), path.as_os_str().to_owned())),
            None => std::io::Error::new(error.kind(), format!("{}: {error}", path.display())).into(),
        }),
        Error::Damaged(_) | Error::NewerFormat { .. } | Error::Invalid(_) => {
            invalid(format!("{}: {error}", path.display()))
        }
        _ => error.into(),
    }
}

impl From<Error> for Raised {
    fn from(error: Error) -> Self {
        match error {
            Error::UnknownId(_) | Error::UnknownKey(_) => Self(PyKeyError::new_err(error.to_string())),
            Error::OutOfMemory { .. } => Self(PyMemoryError::new_err(error.to_string())),
            Error::Io(error) => Self(error.into()),
            _ => invalid(error),
        }
    }
}

impl From<rnnd_distance::Error> for Raised {
    fn from(error: rnnd_distance::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<rnnd_support::OutOfMemory> for Raised {
    fn from(error: rnnd_support::OutOfMemory) -> Self {
        Error::from(error).into()
    }
}

impl From<rnnd_support::NoThreads> for Raised {
    fn from(error: rnnd_support::NoThreads) -> Self {
        invalid(error)
    }
}

impl From<rnnd_formats::Error> for Raised {
    fn from(error: rnnd_formats::Error) -> Self {
        match error.path().map(|path| (path, path.metadata())) {
            Some((path, Err(cause))) => about(path, cause.into()),
            _ => invalid(error),
        }
    }
}

impl From<PyErr> for Raised {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<Raised> for PyErr {
    fn from(raised: Raised) -> Self {
        raised.0
    }
}

/// A count that Python gave. Taken as unsigned, a negative one would be an `OverflowError` that names nothing.
pub fn count(name: &str, value: i64) -> Result<usize> {
    usize::try_from(value).map_err(|_| invalid(format!("{name} must not be negative, but is {value}")))
}

/// A number of bytes, or text such as "2GiB".
pub fn size(size: &pyo3::Bound<'_, pyo3::PyAny>) -> Result<u64> {
    Ok(rnnd_formats::parse_size(&size.to_string())?)
}

pub fn optional_count(name: &str, value: Option<i64>) -> Result<Option<usize>> {
    value.map(|value| count(name, value)).transpose()
}
