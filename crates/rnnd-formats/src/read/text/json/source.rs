//! Streams the items of one array or object of a JSON document, parsing one item into memory at a time. An item is
//! an element of the array or a member's value in the object, and is usually one row or one cell of a column.
//!
//! The sibling modules `outline`, `document` and `rows` make passes over a [`Source`], each pass from its start.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde_core::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::read::input::MAX_LINE_BYTES;
use crate::read::text::lines::Lines;
use crate::{Error, Result};

/// A JSON document that can be read any number of times.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// The document is a whole file, which this function opens afresh for each pass.
    File(&'a dyn Fn() -> Result<Lines>),
    /// The document is one top-level value of a file that may have several, and has already been parsed.
    Parsed(&'a Value),
}

/// The state that a serde visitor shares with the reader under it and with [`Source::visit`] during one pass.
#[derive(Default)]
pub(super) struct Pass {
    /// The number of bytes read so far for the value that is being parsed into memory, or `None` if no value is.
    kept: Cell<Option<usize>>,
    /// This is set if the visitor stopped early: to `Ok` if it needed no more items, or to the callback's error.
    outcome: Cell<Option<Result<()>>>,
}

impl Pass {
    /// Runs `parse`, which parses one value into memory, while `RowLimit` limits that value's size in bytes.
    pub fn keeping<T>(&self, parse: impl FnOnce() -> T) -> T {
        self.kept.set(Some(0));
        (parse(), self.kept.set(None)).0
    }
}

/// A reader that fails once the value being parsed into memory is longer than `MAX_LINE_BYTES`.
struct RowLimit<'a, R>(R, &'a Pass);

impl<R: Read> Read for RowLimit<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.kept.get() > Some(MAX_LINE_BYTES) {
            return Err(io::Error::other(format!("a row is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20)));
        }
        self.0.read(buffer).inspect(|count| self.1.kept.set(self.1.kept.get().map(|kept| kept + count)))
    }
}

/// Rewords a syntax `error` for the user, with `line` as its line in the file.
pub(super) fn not_json(error: &serde_json::Error, line: usize) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    Error::new(format!(
        "line {line}: it is not valid JSON, which has no NaN, infinity or single quotes: {cause} at column {}",
        error.column()
    ))
}

/// The callback for each item. Its arguments are the name of the member that holds the item, the item's key if it is an
/// entry of an object, and the item. It returns whether to go on.
type Each<'a> = dyn FnMut(&str, Option<String>, Value) -> Result<bool> + 'a;

impl Source<'_> {
    /// Runs the visitor `seed` over the whole document. Returns `None` if the visitor stopped early without an error.
    pub fn visit<T>(self, pass: &Pass, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<Option<T>> {
        let parsed = match self {
            Self::Parsed(value) => seed.deserialize(value),
            Self::File(open) => {
                let mut json =
                    serde_json::Deserializer::from_reader(BufReader::new(RowLimit(open()?.into_rest(), pass)));
                seed.deserialize(&mut json).and_then(|value| json.end().map(|()| value))
            }
        };
        match pass.outcome.take() {
            Some(outcome) => outcome.map(|()| None),
            None => parsed
                .map(Some)
                .map_err(|error| if error.is_io() { Error::new(error) } else { not_json(&error, error.line()) }),
        }
    }

    /// Calls `each` for every item of the array, or entry of the object, that lies at `path`.
    pub fn items(self, path: &[String], each: &mut Each<'_>) -> Result<()> {
        let pass = Pass::default();
        self.visit(&pass, Items { path, members: None, name: "", pass: &pass, each }).map(drop)
    }

    /// Calls `each` for every item of those members of the object at `path` whose names are `wanted`.
    pub fn items_of_members(self, path: &[String], wanted: &dyn Fn(&str) -> bool, each: &mut Each<'_>) -> Result<()> {
        let pass = Pass::default();
        self.visit(&pass, Items { path, members: Some(wanted), name: "", pass: &pass, each }).map(drop)
    }
}

/// The serde visitor that descends along a path and passes the items at its end to a callback.
struct Items<'a, 'f> {
    /// The names of the members that are still to be descended into.
    path: &'a [String],
    /// If this is set, the path ends at an object, and the items come from those of its members whose names this
    /// function accepts.
    members: Option<&'a dyn Fn(&str) -> bool>,
    /// The name of the member that is being visited.
    name: &'a str,
    pass: &'a Pass,
    each: &'a mut Each<'f>,
}

impl Items<'_, '_> {
    /// Passes one item to the callback. An error is the only way to stop serde, so to stop, this returns a dummy error
    /// and leaves the real outcome in `pass`.
    fn pass_on<E: de::Error>(&mut self, key: Option<String>, value: Value) -> Result<(), E> {
        match (self.each)(self.name, key, value) {
            Ok(true) => return Ok(()),
            stop => self.pass.outcome.set(Some(stop.map(drop))),
        }
        Err(E::custom("stopped"))
    }
}

impl<'de> DeserializeSeed<'de> for Items<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Items<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(value) = self.pass.keeping(|| items.next_element())? {
            self.pass_on(None, value)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<(), A::Error> {
        while let Some(key) = self.pass.keeping(|| entries.next_key::<String>())? {
            let (path, members) = match (self.path, self.members) {
                ([], None) => {
                    let value = self.pass.keeping(|| entries.next_value())?;
                    self.pass_on(Some(key), value)?;
                    continue;
                }
                ([], Some(wanted)) if wanted(&key) => (self.path, None),
                ([next, rest @ ..], members) if *next == key => (rest, members),
                _ => {
                    entries.next_value::<IgnoredAny>()?;
                    continue;
                }
            };
            entries.next_value_seed(Items { path, members, name: &key, pass: self.pass, each: self.each })?;
        }
        Ok(())
    }
}
