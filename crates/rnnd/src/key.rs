//! `Key` and `KeyKind`. A key is the unique name by which a caller refers to a row: a number or a text. Every row also
//! has a numeric id, which searches return. With number keys, the id is the key.

use std::fmt;

/// Says whether an index's keys are numbers or texts. The first rows that the index gets decide this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyKind {
    /// A row's key is its id: the one [given](crate::Rows::ids), or else one more than the highest so far, from 0.
    #[default]
    Number,
    /// A row's key is the [text given](crate::Rows::keys). The index also gives each row an id, which hits carry.
    Text,
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Number { "number" } else { "text" })
    }
}

/// The unique name of a row. Methods take anything that converts to a key: a `u64`, a `&str` or a `&String`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Key<'a> {
    /// A number key, which is the row's id.
    Number(u64),
    /// A text key. Texts are compared byte for byte, so `007` is not `7`.
    Text(&'a str),
}

impl Key<'_> {
    /// Returns whether this key is a number or a text.
    pub fn kind(self) -> KeyKind {
        if matches!(self, Self::Number(_)) { KeyKind::Number } else { KeyKind::Text }
    }

    /// Makes the error that says that two rows have this key.
    pub(crate) fn repeated(self) -> crate::Error {
        match self {
            Self::Number(id) => crate::Error::RepeatedId(id),
            Self::Text(text) => crate::Error::RepeatedKey(text.into()),
        }
    }

    /// Makes the error that says that no row has this key.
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
