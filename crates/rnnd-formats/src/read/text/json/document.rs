//! Finds where the rows are in a JSON object, and reads them. It recognises these layouts:
//!
//! - entries, each of which maps a row's key (its unique id) to the row: `{"a": [1, 2], "b": [3, 4]}`;
//! - a collection of rows at any depth: `{"data": [{"embedding": [1, 2]}, ...]}`;
//! - columns side by side, as lists or as objects keyed by a data frame's index: `{"id": [...], "vector": [...]}`;
//! - pandas' split form: `{"columns": [...], "index": [...], "data": [...]}`.
//!
//! The decision is made on the object's `Outline`, a summary that has the length and the first items of each member.
//! Each row is then handed to the row reader `Rows`, which pushes its vector and key to the sink that collects all
//! rows. A member is named like vectors if its name ends in a word such as `embedding` or `vector`. A record is one of
//! the file's top-level values.

use std::collections::HashMap;
use std::mem::discriminant;

use serde_json::{Map, Value};

use super::outline::Outline;
use super::rows::{Rows, holds, leaves};
use super::source::Source;
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds, is_id_name, is_vector_name, likely_lists, may_name_ids, note_left_out};
use crate::read::options::{NO_IDS, Options, Role};
use crate::read::series::{self, MIN_SERIES_LEN};
use crate::read::sink::Sink;

/// At most this many entries of an object are examined. If there are that many and all are alike, they can be taken for
/// rows even in a file of several records.
const MANY_ENTRIES: usize = 8;
/// If an object's only member has one of these names, the name is a wrapper and not a row's key.
const WRAPPERS: [&str; 9] = ["body", "data", "document", "item", "output", "payload", "record", "response", "result"];
/// A data frame's index (the row names that pandas keeps) is presented to `Rows` as a field of this name.
const INDEX: &str = "index";

/// The place of a record in its file, which affects how the objects in it are interpreted.
#[derive(Clone, Copy)]
struct Context {
    /// Whether the record is the whole file. If it is one of many, an object inside it such as
    /// `{"text": [1, 2], "image": [3, 4]}` is more likely to be several vectors of one row than a column of rows.
    is_alone: bool,
    /// Whether earlier records of the file have already given rows. Those records held several rows each, so a list of
    /// one object in this record is a collection too.
    follows_others: bool,
}

/// Reads the rows of the object `source`, and returns true. If the object is itself a single row, it reads nothing and
/// returns false.
pub(super) fn read(source: Source<'_>, rows: &mut Rows, sink: &mut Sink) -> Result<bool> {
    let (root, options) = (Outline::of(source)?, rows.given().clone());
    let context = Context { is_alone: matches!(source, Source::File(_)), follows_others: rows.has_begun() };
    if are_entries(&options, &root, context.is_alone) {
        return rows.read_each(source, &[], sink).map(|()| true);
    }
    if let Some(data) = split_data(&root) {
        return read_split(source, data, rows, sink).map(|()| true);
    }
    let mut found = Vec::new();
    find_collections(&options, &root, &[], context, &mut found);
    let own = Vec::from_iter(leaves(&options, &root.start()).into_iter().map(|leaf| leaf.field));
    // A flat list of numbers is the vector of a single row if it is named like vectors, or if it cannot be a column
    // beside a collection of rows. It can be such a column if a collection is named like vectors or has as many items
    // as the list.
    let is_own_vector = |(name, member): &(String, Outline)| {
        let is_list = matches!(holds(&options, name, &member.start()), Holds::Vectors | Holds::WholeLists);
        let is_column = found.iter().any(|found| found.is_named || found.items.len() == member.len());
        let is_flat = !matches!(member.first_item(), Some(Value::Array(_) | Value::String(_)));
        is_list && is_flat && (options.expects_vectors_in(name) || !is_column)
    };
    let is_nested_vector = |Field { name, holds, .. }: &Field| {
        let is_in = |found: &Collection<'_>| format!("{name}.").starts_with(&format!("{}.", found.path.join(".")));
        *holds == Holds::Vectors && name.contains('.') && options.expects_vectors_in(name) && !found.iter().any(is_in)
    };
    if root.members().iter().any(is_own_vector) || !found.is_empty() && own.iter().any(is_nested_vector) {
        return Ok(false);
    }
    if found.is_empty() {
        let has_no_key = |entry: &Outline| !entry.members().iter().any(|(name, _)| may_name_ids(name));
        let is_told = options.column.is_some() || options.id_column.is_some() || sink.role != Role::Base;
        if context.is_alone && !is_told && only_entry(&options, &root).is_some_and(has_no_key) {
            refuse!("its entries could be rows or columns; name the vectors with --column");
        }
        let Some(columns) = columns_of_values(&options, &root, &own)? else { return Ok(false) };
        return read_columns(source, (&[], &root), columns, rows, sink).map(|()| true);
    }
    let fields = Vec::from_iter(found.iter().map(|found| Field::new(found.path.join("."), found.holds)));
    let chosen = match &found[..] {
        [only] => only,
        _ => &found[options.choose_vectors("field", &fields, sink)?],
    };
    let (name, above) = chosen.path.split_last().expect("the root is no collection");
    let is_the_column =
        options.column.as_ref().is_some_and(|column| column.eq_ignore_ascii_case(&chosen.path.join(".")));
    // The siblings of each object on the path to the chosen collection are not read, so the user is told of them.
    let mut parent = &root;
    for (depth, step) in chosen.path.iter().enumerate().take(above.len() + usize::from(chosen.has_records)) {
        let fields = Vec::from_iter(parent.members().iter().map(|(name, _)| Field::new(name, Holds::Other)));
        note_left_out("field", &fields, |at| fields[at].name == *step, sink);
        parent = member(parent, &chosen.path[depth]).unwrap_or(parent);
    }
    if chosen.has_records {
        rows.look_in(options.column.clone().filter(|_| !is_the_column));
        return rows.read_each(source, &chosen.path, sink).map(|()| true);
    }
    rows.look_in(options.column.clone().filter(|_| !is_the_column).or(Some(name.clone())));
    read_columns(source, (above, parent), chosen.items, rows, sink).map(|()| true)
}

fn member<'a>(object: &'a Outline, name: &str) -> Option<&'a Outline> {
    object.members().iter().find(|member| member.0 == name).map(|member| &member.1)
}

/// Returns whether `name` looks like the name of a row's field (the vector or the id), and so is not a row's key.
fn names_a_field(options: &Options, name: &str) -> bool {
    options.column.as_deref() == Some(name) || is_vector_name(name) || may_name_ids(name)
}

/// Returns the value of the only member of `object`, if that value is an object and the member's name could be a row's
/// key.
fn only_entry<'a>(options: &Options, object: &'a Outline) -> Option<&'a Outline> {
    let [(name, entry @ Outline::Object { .. })] = object.members() else { return None };
    Some(entry).filter(|_| !WRAPPERS.contains(&&**name) && !names_a_field(options, name))
}

/// Returns whether `object` maps keys to rows, and so is not itself a row.
///
/// The entries of such a map all have the same shape, whereas a row's fields differ in kind or have names such as `id`.
/// In a file of several records (`is_alone` is false), the object must also have at least `MANY_ENTRIES` entries.
fn are_entries(options: &Options, object: &Outline, is_alone: bool) -> bool {
    let entries = &object.members()[..object.members().len().min(MANY_ENTRIES)];
    let is_list = |name: &str, value: &Outline| {
        matches!(holds(options, name, &value.start()), Holds::Vectors | Holds::WholeLists)
            && !matches!(value.first_item(), Some(Value::Array(_)))
    };
    // `shape` gives the field names of an entry that could be a row (no names for a bare vector), and `None` for any
    // other entry.
    let shape = |value: &Outline| match value.members() {
        [] => (value.len().is_some() && is_list("", value)).then(Vec::new),
        fields => {
            let is_row = fields.iter().any(|(name, field)| is_list(name, field) || may_name_ids(name));
            let is_column = fields.iter().all(|(name, _)| name.parse::<i64>().is_ok());
            (is_row && !is_column).then(|| Vec::from_iter(fields.iter().map(|field| field.0.clone())))
        }
    };
    let first = entries.first().and_then(|(_, value)| shape(value));
    let are_alike = first.is_some() && entries.iter().all(|(_, value)| shape(value) == first);
    let has_field = entries.iter().any(|(name, _)| names_a_field(options, name));
    let is_many = entries.len() == MANY_ENTRIES;
    let has_vector = |entry: &Outline| entry.members().iter().any(|(name, _)| options.expects_vectors_in(name));
    let is_keyed_record = only_entry(options, object).is_some_and(has_vector);
    let are_enough = is_many || is_alone && (entries.len() > 1 || is_keyed_record);
    are_alike && (is_alone && is_many || are_enough && !has_field)
}

/// A list or object in the document that has a vector in each item.
struct Collection<'a> {
    /// The names of the members that lead to the collection from the root.
    path: Vec<String>,
    items: &'a Outline,
    holds: Holds,
    /// Whether each item is an object that contains a vector, and not the vector itself.
    has_records: bool,
    /// Whether the collection, or a field of its items, is named like vectors.
    is_named: bool,
}

/// Adds to `found` the collections among the members of `object`, which lies at `path`, searching nested objects too.
fn find_collections<'a>(
    options: &Options,
    object: &'a Outline,
    path: &[String],
    context: Context,
    found: &mut Vec<Collection<'a>>,
) {
    for (name, items) in object.members() {
        let (path, Some(first)) = ([path, std::slice::from_ref(name)].concat(), items.first_item()) else { continue };
        let is_named = options.expects_vectors_in(name) || options.expects_vectors_in(&path.join("."));
        let is_list = matches!(items, Outline::List { .. });
        let is_keyed = || {
            let has_field = items.members().iter().any(|(key, _)| names_a_field(options, key));
            let is_sibling = |(other, column): &(String, Outline)| other != name && column.lines_up_with(items);
            let is_column = is_named || !first.is_object() && object.members().iter().any(is_sibling);
            context.is_alone && is_column && !has_field || are_entries(options, items, context.is_alone)
        };
        let fields = Vec::from_iter(leaves(options, &first).into_iter().map(|leaf| leaf.field));
        let holds = match &first {
            // A list of a single object is part of one row, as in an embedding service's answer to one request.
            Value::Object(_) if items.len() == Some(1) && is_list && !context.follows_others => Holds::Other,
            Value::Object(_) if !likely_lists(&fields, Role::Base).is_empty() => Holds::Vectors,
            Value::Object(_)
                if fields.iter().filter(|field| series::number(&field.name).is_some()).count() >= MIN_SERIES_LEN =>
            {
                Holds::Vectors
            }
            _ => holds(options, if is_named { options.column.as_ref().unwrap_or(name) } else { name }, &first),
        };
        if matches!(holds, Holds::Vectors | Holds::WholeLists) && (is_list || is_keyed()) {
            let is_named = is_named || first.is_object() && fields.iter().any(|field| is_vector_name(&field.name));
            found.push(Collection { path, items, holds, has_records: first.is_object(), is_named });
        } else {
            find_collections(options, items, &path, context, found);
        }
    }
}

/// If `object` is a data frame with one column for each value of the vector, returns its first column. `leaves` are the
/// fields that the object would have as a single row. It fails if the members could equally be rows.
fn columns_of_values<'a>(options: &Options, object: &'a Outline, leaves: &[Field]) -> Result<Option<&'a Outline>> {
    let [(_, first @ Outline::Object { .. }), _, ..] = object.members() else { return Ok(None) };
    if !object.members().iter().all(|(_, column)| column.lines_up_with(first))
        || !likely_lists(leaves, Role::Base).is_empty()
    {
        return Ok(None);
    }
    let kind = |column: &Outline| column.first_item().as_ref().map(discriminant);
    let is_telling = |(name, column): &(String, Outline)| names_a_field(options, name) || kind(column) != kind(first);
    if options.column.is_none() && !object.members().iter().any(is_telling) {
        refuse!(
            "its entries could be rows or columns; if they are columns, pass --column FIRST-LAST, and else save it as a list of rows"
        );
    }
    Ok(Some(first))
}

/// Converts a key of a data frame's index back to a number if it was one, since JSON turns all keys into strings.
fn index_value(key: String) -> Value {
    key.parse::<i64>().ok().filter(|number| number.to_string() == key).map_or(key.into(), Value::from)
}

/// Reads the members of `object`, which lies at `path`, as the columns of a table. Only members that line up with
/// `model`, one of the columns, count: lists of its length, or objects with its member names in the same order. If
/// `model` has only one item, a single value counts too.
fn read_columns(
    source: Source<'_>,
    (path, object): (&[String], &Outline),
    model: &Outline,
    rows: &mut Rows,
    sink: &mut Sink,
) -> Result<()> {
    let (options, mut row, mut others) = (rows.given(), Map::new(), Vec::new());
    let is_key = |name: &str| options.id_column.as_deref().map_or(is_id_name(name), |wanted| wanted == name);
    for (name, column) in object.members() {
        match column {
            _ if column.lines_up_with(model) => _ = row.insert(name.clone(), column.first_item().unwrap_or_default()),
            Outline::Single(value) if model.len() == Some(1) => _ = row.insert(name.clone(), value.clone()),
            _ if is_key(name) => refuse!(
                "it has {} keys for {} vectors, or in another order; to do without, pass --id-column {NO_IDS}",
                column.len().unwrap_or(1),
                model.len().unwrap_or(0)
            ),
            _ => others.push(Field::new(name, Holds::Other)),
        }
    }
    note_left_out("field", &others, |_| false, sink);
    let index = model.members().first().filter(|_| !row.contains_key(INDEX)).map(|(key, _)| index_value(key.clone()));
    let has_index = index.map(|first| row.insert(INDEX.into(), first)).is_some();

    // The column of vectors, or that of their first values, is streamed from the file. The other columns that are
    // needed are loaded into memory first.
    let mut needed = rows.needed_fields(&Value::Object(row.clone()), sink)?;
    row.retain(|name, _| needed.contains(name));
    let streamed = needed.swap_remove(0);
    needed.retain(|name| *name != streamed && member(object, name).is_some_and(|column| column.len().is_some()));
    let mut columns = HashMap::<String, Vec<Value>>::from_iter(needed.iter().map(|name| (name.clone(), Vec::new())));
    if !columns.is_empty() {
        let wanted = std::collections::HashSet::<&String>::from_iter(&needed);
        source.items_of_members(path, &|name| wanted.contains(&name.to_owned()), &mut |name, _, cell| {
            let column = columns.entry(name.into()).or_default();
            rnnd_support::reserve(column, 1)?;
            column.push(cell);
            Ok(true)
        })?;
    }
    let (mut row, mut at) = (Value::Object(row), 0);
    source.items(&[path, std::slice::from_ref(&streamed)].concat(), &mut |_, key, cell| {
        row[&streamed] = cell;
        columns
            .iter_mut()
            .for_each(|(name, column)| row[name] = column.get_mut(at).map(Value::take).unwrap_or_default());
        key.filter(|_| has_index).into_iter().for_each(|key| row[INDEX] = index_value(key));
        at += 1;
        rows.read(None, &row, sink).map_err(|error| error.at(format_args!("item {at} of {}", quoted(&streamed))))?;
        Ok(sink.wanted() > 0)
    })
}

/// If `object` is a data frame in pandas' split form, returns its `data`: a list of rows, each a list with one cell for
/// each name in `columns`.
fn split_data(object: &Outline) -> Option<&Outline> {
    let (columns, data) = (member(object, "columns")?, member(object, "data")?);
    matches!(data.first_item()?, Value::Array(cells) if Some(cells.len()) == columns.len()).then_some(data)
}

fn read_split(source: Source<'_>, data: &Outline, rows: &mut Rows, sink: &mut Sink) -> Result<()> {
    let (mut names, mut index) = (Vec::new(), Vec::new());
    source.items_of_members(&[], &|name| ["columns", INDEX].contains(&name), &mut |name, _, cell| {
        rnnd_support::reserve(&mut index, 1)?;
        match name {
            INDEX => index.push(cell),
            _ => names.push(cell.as_str().map_or_else(|| cell.to_string(), String::from)),
        }
        Ok(true)
    })?;
    if !index.is_empty() && Some(index.len()) != data.len() {
        refuse!("its index has {} keys for {} rows", index.len(), data.len().unwrap_or(0));
    }
    if std::collections::HashSet::<&String>::from_iter(&names).len() < names.len() {
        refuse!("two of its columns have the same name");
    }
    let (mut index, mut at) = (index.into_iter(), 0);
    source.items(&["data".into()], &mut |_, _, cells| {
        at += 1;
        let mut row = match cells {
            Value::Array(cells) if cells.len() == names.len() => Map::from_iter(names.iter().cloned().zip(cells)),
            _ => refuse!("item {at} of \"data\" does not have its {} columns", names.len()),
        };
        index.next().into_iter().for_each(|key| _ = row.entry(INDEX).or_insert(key));
        rows.read(None, &row.into(), sink).map_err(|error| error.at(format_args!("item {at} of \"data\"")))?;
        Ok(sink.wanted() > 0)
    })
}
