//! Reads HDF5: chooses the data set that holds the vectors and the one that holds their keys (unique row ids).
//!
//! An HDF5 file is a tree of groups, whose members are data sets (arrays) and further groups. The module `members`
//! lists the data sets, and this one describes them to the module `choice`, which picks among them. The modules
//! `matrix` and `column` then read the vectors and the keys into the sink, which collects the rows of all files.

mod chunks;
mod column;
mod filters;
mod links;
mod matrix;
mod members;

use std::rc::Rc;

use hdf5_reader::{ByteOrder, Dataset, Datatype, VarLenKind};

use self::members::{Member, Source};
use super::array::matrix_shape;
use super::named_arrays::{add_keys, choose_keys, holds, is_matrix};
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds, is_id_name, is_vector_name};
use crate::read::input::Input;
use crate::read::number::{Encoded, Number};
use crate::read::options::{Options, Role};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Returns the encoding of a data set's values, or `None` if they are not numbers of a type that rnnd reads.
fn encoding(set: &Dataset) -> Option<Encoded> {
    let (kind, size, order) = match *set.dtype() {
        Datatype::FloatingPoint { size, byte_order } => ('f', size, byte_order),
        Datatype::FixedPoint { size, signed, byte_order } => (if signed { 'i' } else { 'u' }, size, byte_order),
        _ => return None,
    };
    // Bytes 8 to 11 of the datatype message give the offset and the number of the significant bits, which must fill the
    // whole value. For a float, byte 13 gives the bits of the exponent, which tells `bf16` from `f16`.
    let message = set.raw_datatype().ok()?;
    let number = match (Number::of(kind, size.into())?, message.get(8..12)?, message.get(13)) {
        (_, bits, _) if bits != [0, 0, 8 * size, 0] => return None,
        (Number::F16, _, Some(8)) => Number::Bf16,
        (number @ Number::F16, _, Some(5))
        | (number @ Number::F32, _, Some(8))
        | (number @ Number::F64, _, Some(11)) => number,
        (number, ..) => Some(number).filter(|number| !number.is_float())?,
    };
    Some(Encoded { number, big_endian: order == ByteOrder::BigEndian })
}

/// Describes `member` as a field for the choice of vectors and keys. `has_matrix` says whether any data set in the file
/// has several values per row.
fn field(member: &Member, has_matrix: bool) -> Field {
    let set = match &member.contents {
        Ok((set, _)) => set,
        Err(_) => return Field::unusable(&member.path(), "unreadable"),
    };
    let number = encoding(set).map(|encoded| encoded.number);
    let is_text = matches!(set.dtype(), Datatype::String { .. } | Datatype::VarLen { kind: VarLenKind::String, .. });
    let is_usable = (number.is_some() || is_text) && (has_matrix || set.ndim() == 2);
    Field::new(member.path(), if is_usable { holds(set.shape(), number, has_matrix) } else { Holds::Other })
}

/// Fails if `member` cannot be opened although an option names it, or although its name suggests that it holds the
/// vectors and `--column` has named no other data set for them.
fn check_unreadable(options: &Options, role: Role, member: &Member) -> Result<()> {
    let is_or_holds = |wanted: &String| {
        wanted.strip_prefix(&member.path()).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let is_asked_for =
        [&options.column, &options.id_column, &options.label_column].into_iter().flatten().any(is_or_holds);
    let is_named = member.name.eq_ignore_ascii_case(role.benchmark_name()) || is_vector_name(&member.name);
    match member.open() {
        Err(error) if is_asked_for => Err(error),
        Err(error) if is_named && options.column.is_none() => refuse!("{error}; to take another, pass --column"),
        _ => Ok(()),
    }
}

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let first = Source::open(input.path)?;
    let root = first.file.root_group().map_err(Error::new)?;
    if let Ok(name) = root.attribute("distance").and_then(|attribute| attribute.read_string()) {
        // The VIBE benchmark gives the distance as `normalized` for rows of unit length, on which cosine, inner product
        // and L2 all rank alike.
        sink.metric = if name == "normalized" { Some(rnnd::Metric::Cosine) } else { name.parse().ok() };
        if sink.metric.is_none() && sink.role == Role::Base {
            sink.note(format!("the file is meant for the distance {}, which rnnd does not have", quoted(name)));
        }
    }
    let relative = |name: &Option<String>| name.as_ref().map(|name| name.trim_start_matches('/').to_owned());
    let [column, id_column, label_column] = [&options.column, &options.id_column, &options.label_column].map(relative);
    let mut options = Options { column, id_column, label_column, ..options.clone() };
    let mut members = members::list(&first, input.name, &options, sink)?;
    members.iter().try_for_each(|member| check_unreadable(&options, sink.role, member))?;
    // A data set that an option names may lie in a group that `members::list` did not reach, so it is opened by its
    // path.
    for path in [&options.column, &options.id_column, &options.label_column].into_iter().flatten() {
        if let Some(slash) = path.rfind('/').filter(|_| members.iter().all(|member| member.path() != *path)) {
            let contents = Ok((first.file.dataset(path).map_err(Error::new)?, Rc::clone(&first)));
            members.push(Member { group: path[..=slash].into(), name: path[slash + 1..].into(), contents });
        }
    }
    let has_matrix = members.iter().any(|member| is_matrix(member.shape()));
    let mut fields = Vec::from_iter(members.iter().map(|member| field(member, has_matrix)));
    let unreadable = Vec::from_iter(members.iter().filter_map(|member| member.open().err()));
    let vectors = choose_vectors(&options, &members, &fields, sink).map_err(|error| {
        unreadable.iter().take(1).fold(error, |error, cause| Error::new(format!("{error}; {cause}")))
    })?;
    unreadable.iter().for_each(|cause| sink.note(cause.to_string()));

    // Unless an option names them, keys are looked for only in the vectors' group and in the root group, and are judged
    // by their names without the group's path. A data set in the vectors' group hides one of the same name in the root.
    let group = &members[vectors].group;
    for (field, member) in fields.iter_mut().zip(&members) {
        let is_named =
            [&options.id_column, &options.label_column].into_iter().flatten().any(|name| *name == field.name);
        let may_be_keys = is_id_name(&member.name) && (member.group == *group || member.group.is_empty());
        if let (Err(error), true, None, None) = (member.open(), may_be_keys, &options.id_column, &options.keys) {
            refuse!("{error}; to do without, pass --id-column none");
        }
        if member.group == *group {
            let names = [&mut options.id_column, &mut options.label_column].into_iter().flatten();
            names.filter(|name| **name == field.name).for_each(|name| name.clone_from(&member.name));
            field.name.drain(..group.len());
        } else if !is_named
            && (!member.group.is_empty()
                || members.iter().any(|other| other.path() == format!("{group}{}", field.name)))
        {
            *field = Field::unusable(&member.path(), "in another group");
        }
    }
    let shapes = Vec::from_iter(members.iter().map(|member| member.shape().to_vec()));
    let keys = choose_keys(&options, "data set", (fields, &shapes), vectors, sink)?;

    let ((set, source), before) = (members[vectors].open()?, sink.len());
    let (Some(encoded), 2..) = (encoding(set), set.ndim()) else {
        refuse!("the data set {} is not a matrix of numbers", quoted(members[vectors].path()));
    };
    let (rows, dim) = matrix_shape(set.shape())?;
    if rows == 0 {
        return sink.found_no_rows();
    }
    matrix::read(&source.file, set, (dim, encoded), &Input::open(input.name, &source.path)?, sink)?;
    add_keys(&keys, (sink.len() - before, rows), sink, |at| {
        members[at].open().and_then(|(set, source)| column::read(&source.file, set))
    })
}

/// Returns the position in `members` of the data set of vectors. Without `--column`, a matrix in the root group
/// outranks those in other groups, unless they are named like vectors (such as `embeddings`) and no matrix in the root
/// is.
fn choose_vectors(options: &Options, members: &[Member], fields: &[Field], sink: &mut Sink) -> Result<usize> {
    let is_list = |field: &Field| matches!(field.holds, Holds::Vectors | Holds::WholeLists);
    let top =
        Vec::from_iter(fields.iter().zip(members).filter(|(field, member)| member.group.is_empty() && is_list(field)));
    let (has_top, is_top_named) = (!top.is_empty(), top.iter().any(|(field, _)| is_vector_name(&field.name)));
    let visible = |(field, member): (&Field, &Member)| {
        let is_outranked = has_top && (is_top_named || !is_vector_name(&field.name));
        if member.group.is_empty() || options.column.is_some() || !is_outranked {
            Field::new(&field.name, field.holds)
        } else {
            Field::unusable(&field.name, "in a group")
        }
    };
    options.choose_vectors("data set", &Vec::from_iter(fields.iter().zip(members).map(visible)), sink)
}
