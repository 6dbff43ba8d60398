//! Finding the rows in JSON: one a line, the items of one array, or the entries of one object.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde_core::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::json_rows::{Rows, number};
use super::lines::Lines;
use crate::error::quoted;
use crate::read::choice::{is_vector_name, may_name_ids};
use crate::read::input::MAX_LINE_BYTES;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

fn is_filler(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'#', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..])
}

/// Enough of a file's start to tell its form.
fn start(lines: Lines) -> Result<Vec<u8>> {
    /// Two rows at the largest dimension.
    const START_BYTES: u64 = 4 << 20;
    let mut start = Vec::new();
    lines.into_rest().take(START_BYTES).read_to_end(&mut start)?;
    Ok(start)
}

/// Whether the first line that counts opens an object or an array. A word such as `[PAD]` or `{` does not.
pub(super) fn looks_like_json(lines: Lines) -> Result<bool> {
    let start = start(lines)?;
    let line = start
        .split(|byte| b"\r\n".contains(byte))
        .map(|line| line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))
        .find(|line| !is_filler(line))
        .unwrap_or(&[]);
    let first = serde_json::Deserializer::from_slice(line).into_iter::<Value>().next();
    let is_sound = first.is_some_and(|first| first.map_or_else(|error| error.is_eof(), |_| true));
    Ok(match line.trim_ascii() {
        [b'{', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'"' | b'\'' | b'}', ..]),
        // Without commas, it is how NumPy prints.
        [b'[', inner @ .., b']' | b','] => is_sound || inner.contains(&b',') && !inner.contains(&b'('),
        // A list that other cells follow is a table's.
        [b'[', rest @ ..] => {
            is_sound && (!rest.contains(&b']') || matches!(rest.trim_ascii_start(), [b'[' | b'{', ..]))
        }
        _ => false,
    })
}

/// Whether the file is one array of rows or one object from keys to rows, which may be of any size.
fn is_one_collection(options: &Options, start: &[u8]) -> bool {
    let mut values = serde_json::Deserializer::from_slice(start).into_iter::<de::IgnoredAny>();
    let is_alone = match values.next() {
        Some(Ok(_)) => start[values.byte_offset()..].trim_ascii().is_empty(),
        Some(Err(error)) => error.is_eof(),
        None => false,
    };
    match start.trim_ascii_start() {
        _ if !is_alone => false,
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'[' | b'{', ..]),
        _ => {
            let mut entries = Vec::new();
            let collect = |key: Option<String>, value| {
                entries.push((key.unwrap_or_default(), value));
                Ok(entries.len() < FIRST_ENTRIES)
            };
            let _stopped_early = serde_json::Deserializer::from_slice(start)
                .deserialize_any(Items { each: collect, outcome: &mut None });
            are_rows(options, &entries)
        }
    }
}

/// The entries of an object that tell whether it is one row or many.
const FIRST_ENTRIES: usize = 8;

/// A row's fields differ in kind or are named for their parts; rows are all alike.
fn are_rows(options: &Options, entries: &[(String, Value)]) -> bool {
    let shape = |value: &Value| match value {
        Value::Array(items) if items.iter().any(|item| number(item).is_some()) => Some(None),
        Value::Object(fields)
            if fields.values().any(Value::is_array) && !fields.keys().all(|key| key.parse::<u64>().is_ok()) =>
        {
            Some(Some(Vec::from_iter(fields.keys().cloned())))
        }
        _ => None,
    };
    let is_field = |(name, _): &(String, Value)| {
        options.column.as_ref() == Some(name) || is_vector_name(name) || may_name_ids(name)
    };
    let are_alike = entries.len() > 1
        && entries.iter().all(|(_, value)| shape(value).is_some() && shape(value) == shape(&entries[0].1));
    are_alike && (entries.len() == FIRST_ENTRIES || !entries.iter().any(is_field))
}

/// Passes on the items of an array or the entries of an object, one at a time, for as long as `each` says to go on.
struct Items<'a, F> {
    each: F,
    /// Set if `each` stopped it.
    outcome: &'a mut Option<Result<()>>,
}

impl<F: FnMut(Option<String>, Value) -> Result<bool>> Items<'_, F> {
    fn pass<E: de::Error>(&mut self, key: Option<String>, value: Value) -> Result<(), E> {
        match (self.each)(key, value) {
            Ok(true) => return Ok(()),
            stop => *self.outcome = Some(stop.map(drop)),
        }
        Err(E::custom("stopped"))
    }
}

impl<'de, F: FnMut(Option<String>, Value) -> Result<bool>> Visitor<'de> for Items<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(value) = items.next_element()? {
            self.pass(None, value)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<(), A::Error> {
        while let Some((key, value)) = entries.next_entry()? {
            self.pass(Some(key), value)?;
        }
        Ok(())
    }
}

/// Fails once more bytes have passed than one row may have.
struct RowLimit<'a, R>(R, &'a Cell<usize>);

impl<R: Read> Read for RowLimit<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.get() > MAX_LINE_BYTES {
            return Err(io::Error::other(format!("a row is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20)));
        }
        self.0.read(buffer).inspect(|count| self.1.set(self.1.get() + count))
    }
}

fn read_collection(mut rows: Rows<'_>, lines: Lines, sink: &mut Sink) -> Result<()> {
    let (since_row, mut outcome, mut count) = (Cell::new(0), None, 0);
    let each = |key: Option<String>, row: Value| {
        since_row.set(0);
        count += 1;
        let place = || key.as_ref().map_or(format!("item {count}"), |key| format!("the entry {}", quoted(key)));
        rows.read(key.as_deref(), &row, sink).map_err(|error| error.at(place())).map(|()| sink.wanted() > 0)
    };
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(RowLimit(lines.into_rest(), &since_row)));
    let parsed = json.deserialize_any(Items { each, outcome: &mut outcome }).and_then(|()| json.end());
    outcome.unwrap_or_else(|| {
        parsed.map_err(|error| if error.is_io() { Error::new(error) } else { not_json(&error, error.line()) })
    })
}

pub(super) fn read(options: &Options, open: impl Fn() -> Result<Lines>, sink: &mut Sink) -> Result<()> {
    let (mut rows, mut lines, mut text) = (Rows::new(options), open()?, Vec::new());
    if is_one_collection(options, &start(open()?)?) {
        return read_collection(rows, lines, sink);
    }
    while sink.wanted() > 0
        && let Some(line) = next_record(&mut lines, &mut text)?
    {
        let at_line = |error: Error| error.at(format_args!("line {line}"));
        let text = super::key(text.trim_ascii_end()).map_err(at_line)?;
        for record in serde_json::Deserializer::from_str(text.trim_end_matches(',')).into_iter() {
            let record: Value = record.map_err(|error| not_json(&error, line))?;
            // Comments or a fence hide that the file is one object. So many lists with no telling name are rows.
            let entries = record.as_object().filter(|entries| {
                options.column.is_none()
                    && entries.len() >= FIRST_ENTRIES
                    && entries
                        .values()
                        .all(|value| value.as_array().is_some_and(|items| items.iter().any(Value::is_f64)))
                    && !entries.keys().any(|name| is_vector_name(name))
            });
            match entries {
                Some(entries) => {
                    entries.iter().take(sink.wanted()).try_for_each(|(key, row)| rows.read(Some(key), row, sink))
                }
                None => rows.read_all(&record, sink),
            }
            .map_err(at_line)?;
        }
    }
    Ok(())
}

fn not_json(error: &serde_json::Error, line: usize) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    Error::new(format!(
        "line {line}: it is not valid JSON, which has no NaN, infinity or single quotes: {cause} at column {}",
        error.column()
    ))
}

/// Reads lines into `text` until its brackets close, and returns the number of the first.
fn next_record(lines: &mut Lines, text: &mut Vec<u8>) -> Result<Option<usize>> {
    text.clear();
    while is_filler(text) {
        text.clear();
        if !lines.append(text)? {
            return Ok(None);
        }
    }
    let (first, mut depth, mut scanned) = (lines.number, 0i64, 0);
    loop {
        let (mut in_string, mut escaped) = (false, false);
        for &byte in &text[scanned..] {
            in_string ^= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            depth += i64::from(!in_string)
                * (i64::from(matches!(byte, b'[' | b'{')) - i64::from(matches!(byte, b']' | b'}')));
        }
        text.push(b'\n');
        scanned = text.len();
        if depth <= 0
            || in_string
            || !lines.append(text).map_err(|error| error.at(format_args!("line {first} opens a bracket")))?
        {
            return Ok(Some(first));
        }
    }
}
