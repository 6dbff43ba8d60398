//! The crate's one error type, and the helpers that the readers and writers build their messages with.
//!
//! A message is written for the end user, and has the form `path: place in the file: cause`. The code that finds a
//! problem gives only the cause, and its callers add the place and the path as the error passes up.

use std::fmt;
use std::path::{Path, PathBuf};

/// The result of an operation of this crate, which fails with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The reason why a file could not be read or written.
///
/// The error displays as the file's path, if there is one, and then the cause. Where an option would solve the problem,
/// the message usually names that option.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    path: Option<PathBuf>,
    cause: String,
    /// The operating system's error code, if a system call caused the failure.
    os_error: Option<i32>,
}

impl Error {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self { path: None, cause: cause.to_string(), os_error: None }
    }

    /// Attaches `path` as the file at fault, unless the error already names a file.
    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { path: self.path.or_else(|| Some(path.to_owned())), ..self }
    }

    /// Puts a `place` within the file, such as `line 7`, in front of the cause.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { cause: format!("{place}: {}", self.cause), ..self }
    }

    /// Returns the path of the file or folder at fault, or `None` if the error is not about one, as with an unknown
    /// format name.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// Returns the operating system's error code for the failure, if it is known.
    #[doc(hidden)]
    pub fn raw_os_error(&self) -> Option<i32> {
        self.os_error
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.iter().try_for_each(|path| write!(f, "{}: ", path.display()))?;
        f.write_str(&self.cause)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self { os_error: error.raw_os_error(), ..Self::new(error) }
    }
}

impl From<rnnd::Error> for Error {
    fn from(error: rnnd::Error) -> Self {
        match error {
            rnnd::Error::Io(error) => error.into(),
            error => Self::new(error),
        }
    }
}

#[doc(hidden)]
impl From<rnnd_support::OutOfMemory> for Error {
    fn from(error: rnnd_support::OutOfMemory) -> Self {
        Self::new(error)
    }
}

/// Returns from the enclosing function with an [`Error`] whose cause is formatted as by `format!`.
macro_rules! refuse {
    ($($cause:tt)*) => {
        return Err($crate::Error::new(format!($($cause)*)))
    };
}
pub(crate) use refuse;

/// Quotes and escapes text from a file for use in a message, and cuts it short if it is long.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const SHOWN: usize = 40;
    let text = String::from_utf8_lossy(text.as_ref());
    let head: String = text.chars().take(SHOWN).collect();
    format!("{head:?}{}", if head.len() < text.len() { "..." } else { "" })
}

/// Looks `name` up in `table`, ignoring letter case. If it is not there, the error lists the valid names and calls them
/// by the noun `what`, such as "engine".
pub(crate) fn named<T: Copy>(what: &str, name: &str, table: &[(&str, T)]) -> Result<T> {
    let found = table.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, value)| value);
    let known: Vec<_> = table.iter().map(|&(known, _)| known).collect();
    found.ok_or_else(|| Error::new(format!("there is no {what} {}; choose from {}", quoted(name), known.join(", "))))
}

/// Quotes and joins `names` for use in a message, showing only the first few of a long list.
pub(crate) fn listed(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<_> = names.iter().take(SHOWN).map(quoted).collect();
    if names.is_empty() { "none".into() } else { shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" } }
}
