//! Takes the vector and the keys out of each row of a JSON file, and pushes them to the sink that collects all rows.
//!
//! A row is a bare list of numbers, or an object. The first row is flattened into leaves (its innermost fields, with
//! names such as `data.0.embedding`), from which the module `choice` picks the vector and the keys. All later rows are
//! expected to have them in the same places. A key is a row's unique id, and a label is a text that rows may share.

use std::borrow::Cow;
use std::collections::HashSet;

use serde_json::Value;

use super::source::Source;
use crate::error::{quoted, refuse};
use crate::read::choice::{
    Field, Holds, Values, is_id_name, is_vector_name, may_name_ids, note_left_out, sparse_parts,
};
use crate::read::keys::KeyRole;
use crate::read::lists;
use crate::read::options::{NO_IDS, Options};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// A field of a row that is not taken apart further, such as a single value or a list of numbers, with its JSON
/// pointer.
pub(super) struct Leaf {
    pub field: Field,
    pointer: String,
}

/// Classifies the field `name` by its `value` in one row.
pub(super) fn holds(options: &Options, name: &str, value: &Value) -> Holds {
    match value {
        Value::Array(items) if items.iter().any(|item| number(item).is_some()) => {
            if items.iter().all(|item| item.is_i64() || item.is_u64()) { Holds::WholeLists } else { Holds::Vectors }
        }
        // A sparse vector that is all zeros has empty lists of values and of indices.
        Value::Array(items) if items.is_empty() && name.ends_with(".values") => Holds::Vectors,
        Value::Array(items) if items.is_empty() && name.ends_with(".indices") => Holds::WholeLists,
        Value::String(text) => options.text_holds(name, text.as_bytes()),
        Value::Number(number) if !number.is_f64() => Holds::WholeNumbers,
        Value::Number(_) => Holds::Scalars,
        Value::Null if !is_vector_name(name) => Holds::Scalars,
        _ => Holds::Other,
    }
}

pub(super) fn leaves(options: &Options, row: &Value) -> Vec<Leaf> {
    let mut leaves = Vec::new();
    find_leaves(options, row, ("", ""), &mut leaves);
    leaves
}

/// Adds to `leaves` the leaves of `value`, which has this dotted `name` and JSON `pointer`. A list whose only item is
/// an object or a list is descended into, so `[[1, 2]]` counts as the vector `[1, 2]`.
fn find_leaves(options: &Options, value: &Value, (name, pointer): (&str, &str), leaves: &mut Vec<Leaf>) {
    /// A value whose pointer has this many bytes is not taken apart further. Each leaf repeats its parents' names, so
    /// deep nesting would otherwise take much memory.
    const LONGEST: usize = 256;
    let mut descend = |step: &str, is_named: bool, value| {
        let name = if !is_named {
            name.into()
        } else if pointer.is_empty() {
            step.into()
        } else {
            format!("{name}.{step}")
        };
        find_leaves(
            options,
            value,
            (&name, &format!("{pointer}/{}", step.replace('~', "~0").replace('/', "~1"))),
            leaves,
        );
    };
    match value {
        Value::Object(fields) if pointer.len() < LONGEST => {
            fields.iter().for_each(|(step, field)| descend(step, true, field))
        }
        Value::Array(items)
            if pointer.len() < LONGEST && matches!(&items[..], [Value::Object(_) | Value::Array(_)]) =>
        {
            descend("0", items[0].is_object(), &items[0])
        }
        _ => leaves.push(Leaf { field: Field::new(name, holds(options, name, value)), pointer: pointer.into() }),
    }
}

/// Returns the number in `value`, which may also be written as a string.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| fast_float2::parse(value.as_str()?.trim()).ok())
}

fn numbers<'a>(items: impl Iterator<Item = &'a Value>, values: &mut Vec<f64>) -> Result<()> {
    values.clear();
    for item in items {
        let refusal = || Error::new(format!("{} is not a number", quoted(&*text(item).unwrap_or("null".into()))));
        values.push(number(item).ok_or_else(refusal)?);
    }
    Ok(())
}

fn text(value: &Value) -> Option<Cow<'_, str>> {
    if value.is_null() { None } else { Some(value.as_str().map_or_else(|| value.to_string().into(), Cow::from)) }
}

/// The places where each row has its vector and its keys, as JSON pointers.
#[derive(Default)]
struct RowLayout {
    /// The pointer to the whole vector if `is_list` is set, and otherwise one pointer for each value.
    values: Vec<String>,
    is_list: bool,
    /// The pointers to a sparse vector's indices and dimension. A row that lacks the indices is read as dense.
    sparse: Option<[String; 2]>,
    /// The pointer to each field of keys or labels, with its slot, which is the number of the column in the sink's
    /// `KeyColumns` that its values go to.
    keys: Vec<(String, usize)>,
    /// The top-level fields that are either used or already reported to the user as left out.
    known: HashSet<String>,
}

impl RowLayout {
    fn choose(options: &Options, first: &Value, sink: &mut Sink) -> Result<Self> {
        let Value::Object(members) = first else {
            sink.vectors_from = "the lists".into();
            let is_matrix = first.as_array().is_some_and(|items| matches!(&items[..], [Value::Array(_)]));
            return Ok(Self {
                values: vec![if is_matrix { "/0" } else { "" }.into()],
                is_list: true,
                ..Self::default()
            });
        };
        let (fields, pointers): (Vec<_>, Vec<_>) =
            leaves(options, first).into_iter().map(|leaf| (leaf.field, leaf.pointer)).unzip();
        let (values, keys) = options.choose("field", &fields, sink)?;
        let list = &pointers[values.fields()[0]];
        let sparse = match sparse_parts(&fields, values.fields()[0]) {
            Some(parts) => parts.size.map(|size| [parts.indices, size].map(|at| pointers[at].clone())),
            // Spark writes only `type` and `values` in a dense row, so later rows may be sparse although the first is
            // not.
            None => {
                list.strip_suffix("/values").map(|parent| ["indices", "size"].map(|name| format!("{parent}/{name}")))
            }
        };
        Ok(Self {
            values: values.fields().iter().map(|&at| pointers[at].clone()).collect(),
            is_list: matches!(values, Values::List(_)),
            sparse,
            keys: keys.into_iter().map(|(at, slot)| (pointers[at].clone(), slot)).collect(),
            known: members.keys().cloned().collect(),
        })
    }
}

/// The reader of the rows of one JSON file.
pub(super) struct Rows {
    /// The options as the caller gave them.
    given: Options,
    /// The field of a row that holds the vector, if that is known. It starts as the field that the user named with
    /// `--column`, and [`Self::look_in`] changes it.
    column: Option<String>,
    /// The layout of the rows, which is `None` until the first row has been seen.
    layout: Option<RowLayout>,
    lists: lists::Parser,
    values: Vec<f64>,
    dim: Option<usize>,
}

impl Rows {
    pub fn new(options: &Options) -> Self {
        let (given, column) = (options.clone(), options.column.clone());
        Self { given, column, layout: None, lists: lists::Parser::default(), values: Vec::new(), dim: None }
    }

    pub fn given(&self) -> &Options {
        &self.given
    }

    pub fn has_begun(&self) -> bool {
        self.layout.is_some()
    }

    /// Sets the field of a row that holds the vector, or leaves it to be inferred if `column` is `None`. This is needed
    /// when `--column` has named the collection of rows, and not a field inside them.
    pub fn look_in(&mut self, column: Option<String>) {
        self.column = column;
    }

    /// Chooses the layout from the `first` row, unless it has been chosen. `has_key` says that the row is an entry of
    /// an object and has that entry's name as its key, so that none of its fields is taken for the key.
    fn choose(&mut self, first: &Value, has_key: bool, sink: &mut Sink) -> Result<()> {
        if self.layout.is_none() {
            let id_column = if has_key { Some(NO_IDS.into()) } else { self.given.id_column.clone() };
            let options = Options { column: self.column.clone(), id_column, ..self.given.clone() };
            self.layout = Some(RowLayout::choose(&options, first, sink)?);
        }
        Ok(())
    }

    /// Returns the names of the top-level fields that will be read from rows like `row`. The first name is that of a
    /// field with the vector or one of its values.
    pub fn needed_fields(&mut self, row: &Value, sink: &mut Sink) -> Result<Vec<String>> {
        self.choose(row, false, sink)?;
        let layout = self.layout.iter();
        let pointers = layout.flat_map(|layout| layout.values.iter().chain(layout.keys.iter().map(|key| &key.0)));
        let field = |pointer: &String| pointer.split('/').nth(1).unwrap_or("").replace("~1", "/").replace("~0", "~");
        let needed = Vec::from_iter(pointers.map(field));
        match row.get(&needed[0]) {
            Some(_) => Ok(needed),
            None => refuse!("it has no vectors where the first record has ({})", quoted(&needed[0])),
        }
    }

    /// Reads as rows the items of the array, or the entries of the object, that lies at `path` in `source`.
    pub fn read_each(&mut self, source: Source<'_>, path: &[String], sink: &mut Sink) -> Result<()> {
        let (mut count, mut keys_are_row_numbers) = (0, false);
        source.items(path, &mut |_, key, row| {
            count += 1;
            let has_id = || row.as_object().is_some_and(|row| row.keys().any(|name| may_name_ids(name)));
            // If the entries start at "0" and the rows have their own id field, the entries' names are only row
            // numbers.
            keys_are_row_numbers |= count == 1 && key.as_deref() == Some("0") && has_id();
            let place = || key.as_ref().map_or(format!("item {count}"), |key| format!("the entry {}", quoted(key)));
            self.read(key.as_deref().filter(|_| !keys_are_row_numbers), &row, sink)
                .map_err(|error| error.at(place()))?;
            Ok(sink.wanted() > 0)
        })
    }

    /// Reads one `row`. If the row is an entry of an object, `key` is that entry's name.
    pub fn read(&mut self, key: Option<&str>, row: &Value, sink: &mut Sink) -> Result<()> {
        let id_column = self.given.id_column.as_deref();
        let key = key.filter(|_| id_column.is_none() || !row.is_object() && id_column != Some(NO_IDS));
        self.choose(row, key.is_some(), sink)?;
        let layout = self.layout.as_mut().expect("they have been chosen");
        for name in row.as_object().into_iter().flat_map(|row| row.keys()) {
            if !layout.known.contains(name) {
                if is_id_name(name) && layout.keys.is_empty() && key.is_none() && self.given.id_column.is_none() {
                    refuse!(
                        "it has {}, which the first row lacks; to do without, pass --id-column {NO_IDS}",
                        quoted(name)
                    );
                }
                note_left_out("field", &[Field::new(name, Holds::Other)], |_| false, sink);
                // The set of known names is capped, since every row could bring another name, and only the first few
                // are reported anyway.
                layout.known.extend((layout.known.len() < 1 << 18).then(|| name.clone()));
            }
        }
        self.read_values(row, sink)?;
        if key.is_some() {
            let slot = sink.keys.slot("the names of the entries".into(), KeyRole::Ids);
            sink.keys.push(slot, key)?;
        }
        for (pointer, slot) in self.layout.iter().flat_map(|layout| &layout.keys) {
            sink.keys.push(*slot, row.pointer(pointer).and_then(text).as_deref())?;
        }
        sink.push_parsed(&self.values, &mut self.dim)
    }

    fn read_values(&mut self, row: &Value, sink: &mut Sink) -> Result<()> {
        let RowLayout { values: pointers, is_list, sparse, .. } = self.layout.as_ref().expect("they have been chosen");
        let (list, name) = (&pointers[0], || quoted(pointers[0].trim_start_matches('/')));
        // A `/0` in the pointer steps into a list that had one item in the first row. If that list has more items in
        // this row, the other vectors would be lost, so the row is refused.
        let ends_step = |&(at, _): &(usize, &str)| matches!(list.as_bytes().get(at + 2), None | Some(b'/'));
        let mut parents =
            list.match_indices("/0").filter(ends_step).filter_map(|(at, _)| row.pointer(&list[..at])?.as_array());
        if let Some(several) = parents.find(|items| items.len() > 1) {
            refuse!("it has {} vectors where the first row has one ({})", several.len(), name());
        }
        match row.pointer(list) {
            _ if !is_list => {
                numbers(pointers.iter().map(|at| row.pointer(at).unwrap_or(&Value::Null)), &mut self.values)?
            }
            Some(Value::Array(items)) => numbers(items.iter(), &mut self.values)?,
            Some(Value::String(cell)) => self.lists.text(cell.as_bytes(), &mut self.values, sink)?,
            _ => refuse!("it has no list of numbers where the first row has ({})", name()),
        }
        if let Some([indices, size]) = sparse
            && let Some(Value::Array(items)) = row.pointer(indices)
        {
            let mut indices = Vec::new();
            numbers(items.iter(), &mut indices)?;
            lists::densify(row.pointer(size).and_then(number).unwrap_or(0.0), &indices, &mut self.values)?;
        }
        Ok(())
    }
}
