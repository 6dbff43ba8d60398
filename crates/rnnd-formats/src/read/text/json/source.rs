//! Streaming parts of a JSON document, so that no more than a row of it is in memory.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde_core::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::read::input::MAX_LINE_BYTES;
use crate::read::text::lines::Lines;
use crate::{Error, Result};

/// A document that can be read again and again.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    File(&'a dyn Fn() -> Result<Lines>),
    Parsed(&'a Value),
}

/// What a visitor shares with whoever runs it.
#[derive(Default)]
pub(super) struct Pass {
    /// The bytes that have gone into the value that is being kept, if one is.
    kept: Cell<Option<usize>>,
    /// Set if the visitor stopped early.
    outcome: Cell<Option<Result<()>>>,
}

impl Pass {
    /// Parses a value to keep, which may be as long as a row.
    pub fn keeping<T>(&self, parse: impl FnOnce() -> T) -> T {
        self.kept.set(Some(0));
        (parse(), self.kept.set(None)).0
    }
}

/// Fails once a value that is kept has more bytes than one row may have.
struct RowLimit<'a, R>(R, &'a Pass);

impl<R: Read> Read for RowLimit<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.kept.get() > Some(MAX_LINE_BYTES) {
            return Err(io::Error::other(format!("a row is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20)));
        }
        self.0.read(buffer).inspect(|count| self.1.kept.set(self.1.kept.get().map(|kept| kept + count)))
    }
}

pub(super) fn not_json(error: &serde_json::Error, line: usize) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    Error::new(format!(
        "line {line}: it is not valid JSON, which has no NaN, infinity or single quotes: {cause} at column {}",
        error.column()
    ))
}

/// Gets a member's name, and an item of it with any key. It says whether to go on.
type Each<'a> = dyn FnMut(&str, Option<String>, Value) -> Result<bool> + 'a;

impl Source<'_> {
    /// Runs a visitor over all of it. There is no result if that stopped early.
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

    /// Passes on the items of the array or the entries of the object at `path`.
    pub fn items(self, path: &[String], each: &mut Each<'_>) -> Result<()> {
        let pass = Pass::default();
        self.visit(&pass, Items { path, members: None, name: "", pass: &pass, each }).map(drop)
    }

    /// The same for each member of the object at `path` that is `wanted`.
    pub fn items_of_members(self, path: &[String], wanted: &dyn Fn(&str) -> bool, each: &mut Each<'_>) -> Result<()> {
        let pass = Pass::default();
        self.visit(&pass, Items { path, members: Some(wanted), name: "", pass: &pass, each }).map(drop)
    }
}

struct Items<'a, 'f> {
    /// What is left of the way down.
    path: &'a [String],
    members: Option<&'a dyn Fn(&str) -> bool>,
    name: &'a str,
    pass: &'a Pass,
    each: &'a mut Each<'f>,
}

impl Items<'_, '_> {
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
