//! JSON Lines, and by the same rules a small JSON array of rows.

use serde_json::Value;

use super::lines::Lines;
use crate::error::{quoted, refuse};
use crate::read::sink::{Keys, Sink};
use crate::read::{NO_IDS, Reader};
use crate::{Error, Result};

fn is_filler(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'#', ..] | [b'/', b'/', ..] | [b'`', b'`', b'`', ..])
}

/// Whether the first line that counts opens an object or an array. A word such as `[PAD]` or `{` does not.
pub(super) fn looks_like_json(mut lines: Lines) -> Result<bool> {
    let mut line = Vec::new();
    while lines.append(&mut line)? && is_filler(&line) {
        line.clear();
    }
    let first = serde_json::Deserializer::from_slice(&line).into_iter::<Value>().next();
    let is_sound = first.is_some_and(|first| first.map_or_else(|error| error.is_eof(), |_| true));
    Ok(match line.trim_ascii() {
        [b'{', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'"' | b'\'' | b'}', ..]),
        [b'[', .., b']' | b','] => true,
        [b'[', ..] => is_sound,
        _ => false,
    })
}

pub(super) fn read(reader: &Reader, mut lines: Lines, sink: &mut Sink) -> Result<()> {
    let mut rows = Rows { reader, fields: None, values: Vec::new(), dim: None, keys: Vec::new() };
    let mut text = Vec::new();
    while sink.wanted() > 0
        && let Some(line) = next_record(&mut lines, &mut text)?
    {
        let at_line = |error: Error| error.at(format_args!("line {line}"));
        let text = super::key(text.trim_ascii_end()).map_err(at_line)?;
        for record in serde_json::Deserializer::from_str(text.trim_end_matches(',')).into_iter() {
            let record = record.map_err(|error| not_json(&error, line))?;
            let all = match &record {
                Value::Array(all) if all.first().is_some_and(|row| row.is_array() || row.is_object()) => all,
                row => std::slice::from_ref(row),
            };
            all.iter().take(sink.wanted()).try_for_each(|row| rows.read(row, sink)).map_err(at_line)?;
        }
    }
    sink.add_keys(rows.fields.and_then(|fields| fields.key).map_or(Keys::None, |(_, keys)| keys), rows.keys);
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

/// Where an object keeps its vector and its key, as JSON pointers.
struct Fields {
    vector: String,
    key: Option<(String, Keys)>,
}

impl Fields {
    fn choose(reader: &Reader, first: &Value, sink: &mut Sink) -> Result<Self> {
        let mut leaves = Vec::new();
        find_leaves(first, String::new(), &mut leaves);
        let (lists, mut singles): (Vec<_>, Vec<_>) = leaves.into_iter().partition(|(_, value)| value.is_array());
        singles.retain(|(_, value)| value.is_string() || value.is_number());
        let names = |leaves: &[(String, &Value)]| -> Vec<String> {
            leaves
                .iter()
                .map(|(pointer, _)| {
                    pointer.trim_start_matches('/').replace('/', ".").replace("~1", "/").replace("~0", "~")
                })
                .collect()
        };
        let vector = lists[reader.choose_vectors("field", &names(&lists), sink.role, &mut sink.notes)?].0.clone();
        let is_text: Vec<bool> = singles.iter().map(|(_, value)| value.is_string()).collect();
        let key = reader.choose_keys(&names(&singles), &is_text, &mut sink.notes)?;
        Ok(Self { vector, key: key.map(|(at, keys)| (singles[at].0.clone(), keys)) })
    }
}

/// Collects the single values and the lists of numbers in `value`, with their pointers.
fn find_leaves<'a>(value: &'a Value, pointer: String, leaves: &mut Vec<(String, &'a Value)>) {
    /// A row has few fields, and each leaf repeats its parents' names.
    const MOST: usize = 4096;
    match value {
        _ if leaves.len() >= MOST || pointer.len() > MOST => {}
        Value::Object(fields) => {
            for (name, field) in fields {
                find_leaves(field, format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1")), leaves);
            }
        }
        Value::Array(items) => match &items[..] {
            [only @ Value::Object(_)] => find_leaves(only, format!("{pointer}/0"), leaves),
            _ if items.iter().any(|item| number(item).is_some()) => leaves.push((pointer, value)),
            _ => {}
        },
        _ => leaves.push((pointer, value)),
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| fast_float2::parse(value.as_str()?.trim()).ok())
}

struct Rows<'a> {
    reader: &'a Reader,
    /// Chosen from the first row.
    fields: Option<Fields>,
    values: Vec<f64>,
    dim: Option<usize>,
    keys: Vec<String>,
}

impl Rows<'_> {
    fn read(&mut self, row: &Value, sink: &mut Sink) -> Result<()> {
        let fields = match &mut self.fields {
            Some(fields) => fields,
            None => self.fields.insert(Fields::choose(self.reader, row, sink)?),
        };
        let Some(items) = row.pointer(&fields.vector).and_then(Value::as_array) else {
            refuse!(
                "it has no list of numbers where the first row has ({})",
                quoted(fields.vector.trim_start_matches('/'))
            );
        };
        self.values.clear();
        for item in items {
            self.values.push(number(item).ok_or_else(|| {
                Error::new(format!("{} is not a number", quoted(item.as_str().map_or(item.to_string(), String::from))))
            })?);
        }
        if let Some((pointer, keys)) = &fields.key {
            self.keys.push(match row.pointer(pointer) {
                Some(Value::String(text)) => text.clone(),
                None | Some(Value::Null) if *keys == Keys::Ids => {
                    refuse!("its id is missing; to do without, pass --id-column {NO_IDS}")
                }
                None | Some(Value::Null) => String::new(),
                Some(other) => other.to_string(),
            });
        }
        super::push_row(&self.values, &mut self.dim, sink)
    }
}
