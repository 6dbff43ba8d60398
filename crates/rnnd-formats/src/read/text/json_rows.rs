//! The vector and the key in a row of JSON.

use std::borrow::Cow;

use serde_json::Value;

use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds, is_id_name, is_vector_name};
use crate::read::keys::KeyRole;
use crate::read::lists;
use crate::read::options::{NO_IDS, Options};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Where a row keeps its vector and its keys, as JSON pointers. Each key has its slot in the sink.
struct Places {
    vector: String,
    keys: Vec<(String, usize)>,
}

impl Places {
    fn choose(options: &Options, first: &Value, sink: &mut Sink) -> Result<Self> {
        if !first.is_object() {
            sink.vectors_from = "the lists".into();
            return Ok(Self { vector: String::new(), keys: Vec::new() });
        }
        let mut leaves = Vec::new();
        find_leaves(first, String::new(), &mut leaves);
        let field = |(pointer, value): &(String, &Value)| {
            let name = pointer.trim_start_matches('/').replace('/', ".").replace("~1", "/").replace("~0", "~");
            let holds = match value {
                Value::Array(items) if items.iter().any(|item| number(item).is_some()) => {
                    if items.iter().all(|item| item.is_i64() || item.is_u64()) {
                        Holds::WholeLists
                    } else {
                        Holds::Vectors
                    }
                }
                Value::String(text) => lists::holds(text.as_bytes(), options.expects_vectors_in(&name)),
                Value::Number(number) if !number.is_f64() => Holds::WholeNumbers,
                Value::Number(_) => Holds::Scalars,
                Value::Null if !is_vector_name(&name) => Holds::Scalars,
                _ => Holds::Other,
            };
            Field { name, holds }
        };
        let (vector, keys) = options.choose("field", &Vec::from_iter(leaves.iter().map(field)), sink)?;
        Ok(Self {
            vector: leaves[vector].0.clone(),
            keys: keys.into_iter().map(|(at, slot)| (leaves[at].0.clone(), slot)).collect(),
        })
    }
}

/// Collects the single values and the lists in `value`, with their pointers. A list of one row is that row.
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
        Value::Array(items) if matches!(&items[..], [Value::Object(_)]) => {
            find_leaves(&items[0], format!("{pointer}/0"), leaves)
        }
        _ => leaves.push((pointer, value)),
    }
}

pub(super) fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| fast_float2::parse(value.as_str()?.trim()).ok())
}

fn text(value: &Value) -> Option<Cow<'_, str>> {
    if value.is_null() { None } else { Some(value.as_str().map_or_else(|| value.to_string().into(), Cow::from)) }
}

/// The items of a list whose items are rows.
fn as_rows(value: &Value) -> Option<&[Value]> {
    value.as_array().filter(|all| all.first().is_some_and(|row| row.is_array() || row.is_object())).map(Vec::as_slice)
}

pub(super) struct Rows<'a> {
    options: &'a Options,
    /// Chosen from the first row.
    places: Option<Places>,
    values: Vec<f64>,
    dim: Option<usize>,
}

impl<'a> Rows<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self { options, places: None, values: Vec::new(), dim: None }
    }

    /// Reads a record: a row, a list of rows, or an object with a matrix such as `embeddings` and perhaps its `ids`.
    pub fn read_all(&mut self, record: &Value, sink: &mut Sink) -> Result<()> {
        let fields = || record.as_object().into_iter().flatten();
        let matrix = fields().find_map(|(name, value)| {
            as_rows(value).filter(|rows| rows[0].is_array() && self.options.expects_vectors_in(name))
        });
        let all = matrix.or(as_rows(record)).unwrap_or(std::slice::from_ref(record));
        let is_key = |name: &str| self.options.id_column.as_deref().map_or(is_id_name(name), |wanted| wanted == name);
        let keys = fields().find(|(name, _)| matrix.is_some() && is_key(name));
        let keys = keys.map(|(_, keys)| keys.as_array().map_or(std::slice::from_ref(keys), Vec::as_slice));
        if let Some(keys) = keys.filter(|keys| keys.len() != all.len()) {
            refuse!("it has {} keys for {} vectors; to do without, pass --id-column {NO_IDS}", keys.len(), all.len());
        }
        all.iter()
            .take(sink.wanted())
            .enumerate()
            .try_for_each(|(at, row)| self.read(keys.and_then(|keys| text(&keys[at])).as_deref(), row, sink))
    }

    /// Reads one row. It has a `key` if it is an entry of an object.
    pub fn read(&mut self, key: Option<&str>, row: &Value, sink: &mut Sink) -> Result<()> {
        let key = key
            .filter(|_| self.options.id_column.is_none() || !row.is_object())
            .filter(|_| self.options.id_column.as_deref() != Some(NO_IDS));
        let places = match &mut self.places {
            Some(places) => places,
            None if key.is_some() => self.places.insert(Places::choose(
                &Options { id_column: Some(NO_IDS.into()), ..self.options.clone() },
                row,
                sink,
            )?),
            None => self.places.insert(Places::choose(self.options, row, sink)?),
        };
        let name = || quoted(places.vector.trim_start_matches('/'));
        // The first row's lists on the way had one item each.
        let mut parents =
            places.vector.match_indices("/0/").filter_map(|(at, _)| row.pointer(&places.vector[..at])?.as_array());
        if let Some(several) = parents.find(|items| items.len() > 1) {
            refuse!("it has {} vectors where the first row has one ({})", several.len(), name());
        }
        match row.pointer(&places.vector) {
            Some(Value::Array(items)) => {
                self.values.clear();
                for item in items {
                    let refusal =
                        || Error::new(format!("{} is not a number", quoted(&*text(item).unwrap_or("null".into()))));
                    self.values.push(number(item).ok_or_else(refusal)?);
                }
            }
            Some(Value::String(cell)) => lists::parse(cell.as_bytes(), &mut self.values)?,
            _ => refuse!("it has no list of numbers where the first row has ({})", name()),
        }
        if key.is_some() {
            let slot = sink.keys.slot("the names of the entries".into(), KeyRole::Ids);
            sink.keys.push(slot, key)?;
        }
        for (pointer, slot) in &places.keys {
            sink.keys.push(*slot, row.pointer(pointer).and_then(text).as_deref())?;
        }
        sink.push_parsed(&self.values, &mut self.dim)
    }
}
