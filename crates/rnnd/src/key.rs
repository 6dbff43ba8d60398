//! What names a row.

use std::fmt;

/// Whether an index's rows are named by numbers or by text. It is settled by the first rows that it gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyKind {
    /// A row's key is its id: the one [given](crate::Rows::ids), or else the next free number.
    #[default]
    Number,
    /// A row's key is the [text given](crate::Rows::keys). The index numbers the rows as well, and hits carry those ids.
    Text,
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Number { "number" } else { "text" })
    }
}

/// A row's one unique key. Methods take anything that converts to it: a `u64`, a `&str` or a `&String`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Key<'a> {
    /// The row's id.
    Number(u64),
    /// Compared byte for byte: `007` is not `7`.
    Text(&'a str),
}

impl Key<'_> {
    /// Its kind.
    pub fn kind(self) -> KeyKind {
        if matches!(self, Self::Number(_)) { KeyKind::Number } else { KeyKind::Text }
    }

    pub(crate) fn repeated(self) -> crate::Error {
        match self {
            Self::Number(id) => crate::Error::RepeatedId(id),
            Self::Text(text) => crate::Error::RepeatedKey(text.into()),
        }
    }

    pub(crate) fn unknown(self) -> crate::Error {
        match self {
            Self::Number(id) => crate::Error::UnknownId(id),
            Self::Text(text) => crate::Error::UnknownKey(text.into()),
        }
    }
}

impl From<u64> for Key<'_> {
    fn from(id: u64) -> Self {
        Self::Number(id)
    }
}

impl<'a> From<&'a str> for Key<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a String> for Key<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(text)
    }
}

impl fmt::Display for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => id.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}
