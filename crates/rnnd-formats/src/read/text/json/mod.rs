//! Reads vectors from JSON: either a sequence of records, usually one per line, or one document of any size.
//!
//! A row is one vector with any other fields that it has. A record is a top-level JSON value, which is one row or holds
//! several. A single document of many rows is streamed and not parsed whole. If it is an object, the module `outline`
//! summarises its structure in a first pass, and the module `document` finds from that summary where the rows are. The
//! module `source` streams the rows, and the module `rows` takes the vector and its id from each.

mod document;
mod outline;
mod rows;
mod source;

use std::io::Read;

use serde_core::de::IgnoredAny;
use serde_json::Value;

use self::rows::Rows;
use self::source::{Source, not_json};
use super::lines::Lines;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Returns whether `line` is blank, a comment or a Markdown code fence, all of which are skipped between records.
fn is_filler(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'#', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..])
}

/// Returns the first bytes of the decoded text, from which the file's form is judged.
fn start(lines: Lines) -> Result<Vec<u8>> {
    /// This many bytes hold two rows of the largest dimension, at 32 bytes per value.
    const START_BYTES: u64 = 4 << 20;
    let mut start = Vec::new();
    lines.into_rest().take(START_BYTES).read_to_end(&mut start)?;
    Ok(start)
}

/// Returns whether the first line with content opens a JSON object or array. A line of word vectors that starts with a
/// word such as `[PAD]` or `{` does not.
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
        // A list with commas counts as JSON even if it is invalid, so that it gets an error about JSON. An invalid list
        // without commas, or with calls such as `np.float32(1)`, is taken for NumPy's output, and is read as a text
        // table, like CSV.
        [b'[', inner @ .., b']' | b','] => is_sound || inner.contains(&b',') && !inner.contains(&b'('),
        // A complete list that is followed by other cells is the first cell of a table.
        [b'[', rest @ ..] => {
            is_sound && (!rest.contains(&b']') || matches!(rest.trim_ascii_start(), [b'[' | b'{', ..]))
        }
        _ => false,
    })
}

/// Returns whether the file that begins with `start` is a single object or a single array of rows, and not a sequence
/// of records.
fn is_one_document(start: &[u8]) -> bool {
    let mut values = serde_json::Deserializer::from_slice(start).into_iter::<IgnoredAny>();
    let is_alone = match values.next() {
        Some(Ok(_)) => start[values.byte_offset()..].trim_ascii().is_empty(),
        Some(Err(error)) => error.is_eof(),
        None => false,
    };
    match start.trim_ascii_start() {
        [b'[', rest @ ..] => is_alone && matches!(rest.trim_ascii_start(), [b'[' | b'{', ..]),
        _ => is_alone,
    }
}

pub(super) fn read(options: &Options, open: impl Fn() -> Result<Lines>, sink: &mut Sink) -> Result<()> {
    let (mut rows, mut lines, mut text) = (Rows::new(options), open()?, Vec::new());
    let start = start(open()?)?;
    if is_one_document(&start) {
        let source = Source::File(&open);
        if start.trim_ascii_start().starts_with(b"[") {
            return rows.read_each(source, &[], sink);
        }
        if document::read(source, &mut rows, sink)? {
            return Ok(());
        }
    }
    let mut is_row_a_line = false;
    while sink.wanted() > 0
        && let Some(line) = next_record(&mut lines, &mut text)?
    {
        let at_line = |error: Error| error.at(format_args!("line {line}"));
        let text = super::to_utf8(text.trim_ascii_end()).map_err(at_line)?;
        for record in serde_json::Deserializer::from_str(text.trim_end_matches(',')).into_iter() {
            let record: Value = record.map_err(|error| not_json(&error, line))?;
            let mut read = || match &record {
                _ if sink.wanted() == 0 => Ok(()),
                Value::Array(items) if items.first().is_some_and(|row| row.is_array() || row.is_object()) => {
                    rows.read_each(Source::Parsed(&record), &[], sink)
                }
                Value::Object(_) if !is_row_a_line && document::read(Source::Parsed(&record), &mut rows, sink)? => {
                    Ok(())
                }
                _ => {
                    is_row_a_line = true;
                    rows.read(None, &record, sink)
                }
            };
            read().map_err(at_line)?;
        }
    }
    Ok(())
}

/// Reads the next record into `text`, taking lines until its brackets close. Returns the number of its first line, or
/// `None` at the end of the file.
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
