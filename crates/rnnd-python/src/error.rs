//! Turns the errors and warnings of the Rust crates into Python's exceptions and warnings.
//!
//! Functions in this crate return [`Result`], so `?` does the conversion. Among the errors of *the library*, the `rnnd`
//! crate, an unknown key (a row's unique name) becomes `KeyError`, a failed allocation `MemoryError`, a failure of I/O
//! `OSError`, and anything else `ValueError`. An error of `rnnd_formats`, the crate for other programs' file formats,
//! becomes `ValueError` even if I/O caused it, unless the file that it names is missing or cannot be examined.

use std::path::Path;

use pyo3::PyErr;
use pyo3::exceptions::{PyKeyError, PyMemoryError, PyOSError, PyUserWarning, PyValueError};
use rnnd::Error;

pub type Result<T> = std::result::Result<T, Raised>;

/// A Python exception. Unlike `PyErr` it is this crate's own type, so `From` can be implemented for other crates'
/// errors.
pub struct Raised(pub PyErr);

/// Returns a `ValueError` with the message `cause`.
pub fn invalid(cause: impl ToString) -> Raised {
    Raised(PyValueError::new_err(in_pythons_words(&cause.to_string())))
}

/// Issues a `UserWarning` at the Python caller's line. It fails if Python's filters turn the warning into an exception.
pub fn warn(py: pyo3::Python<'_>, message: &str) -> Result<()> {
    let message = std::ffi::CString::new(in_pythons_words(message).replace('\0', "")).map_err(invalid)?;
    Ok(PyErr::warn(py, &py.get_type::<PyUserWarning>(), &message, 1)?)
}

/// Rewrites `message` so that it names options by their Python keyword arguments.
///
/// The function `with_flags` first rewords the library's advice so that it names the `rnnd` command's flags. Each flag
/// in `WORDS` is then replaced by its Python form. An entry must come before any entry that is a prefix of it.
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

/// Converts an `error` that concerns the file at `path`. The path is added to the message of an I/O error, and of a
/// `Damaged`, `NewerFormat` or `Invalid` one. An operating system error keeps its number, from which Python picks a
/// subclass such as `FileNotFoundError`.
pub fn file_error(path: &Path, error: Error) -> Raised {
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

/// Converts an error from writing a file: to its own `OSError` if the system could not create the file, and otherwise
/// to `ValueError`. The `From` conversion below would hide the cause behind a `FileNotFoundError` for the unwritten
/// file.
pub fn write_error(error: rnnd_formats::Error) -> Raised {
    match error.path().filter(|path| !path.exists()).zip(error.raw_os_error()) {
        Some((path, number)) => file_error(path, std::io::Error::from_raw_os_error(number).into()),
        None => invalid(error),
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
        // If the file that the error names cannot be found or examined, that `OSError` is raised in the error's place.
        match error.path().map(|path| (path, path.metadata())) {
            Some((path, Err(cause))) => file_error(path, cause.into()),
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
