//! What can go wrong with a file.

use std::fmt;
use std::path::{Path, PathBuf};

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a file was refused or could not be written. It displays as the file's path and the cause.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    path: Option<PathBuf>,
    cause: String,
}

impl Error {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self { path: None, cause: cause.to_string() }
    }

    /// Names the file, unless one is named already.
    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { path: self.path.or_else(|| Some(path.to_owned())), ..self }
    }

    /// Says where in the file.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { cause: format!("{place}: {}", self.cause), ..self }
    }

    /// The file at fault, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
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
        Self::new(error)
    }
}

impl From<rnnd::Error> for Error {
    fn from(error: rnnd::Error) -> Self {
        Self::new(error)
    }
}

#[doc(hidden)]
impl From<rnnd_support::OutOfMemory> for Error {
    fn from(error: rnnd_support::OutOfMemory) -> Self {
        Self::new(error)
    }
}

/// Returns an error with a formatted cause.
macro_rules! refuse {
    ($($cause:tt)*) => {
        return Err($crate::Error::new(format!($($cause)*)))
    };
}
pub(crate) use refuse;

/// Text from a file, quoted and cut short for a message.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const SHOWN: usize = 40;
    let text = String::from_utf8_lossy(text.as_ref());
    let head: String = text.chars().take(SHOWN).collect();
    format!("{head:?}{}", if head.len() < text.len() { "..." } else { "" })
}

/// Finds `name`, in any letter case, in a table of names and values.
pub(crate) fn named<T: Copy>(what: &str, name: &str, table: &[(&str, T)]) -> Result<T> {
    let found = table.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, value)| value);
    let known: Vec<_> = table.iter().map(|&(known, _)| known).collect();
    found.ok_or_else(|| Error::new(format!("there is no {what} {}; choose from {}", quoted(name), known.join(", "))))
}

/// Names for a message, cut short if they are many.
pub(crate) fn listed(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<_> = names.iter().take(SHOWN).map(quoted).collect();
    if names.is_empty() { "none".into() } else { shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" } }
}
