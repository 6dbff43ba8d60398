//! HDF5: which data set has the vectors, and which their keys.

mod chunks;
mod filters;
mod matrix;

use std::collections::HashSet;

use hdf5_reader::group::Group;
use hdf5_reader::{ByteOrder, Dataset, Datatype, Hdf5File};

use super::array::matrix_shape;
use super::named_arrays::{add_keys, choose_keys, holds, is_matrix};
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds, is_vector_name};
use crate::read::input::Input;
use crate::read::number::{Encoded, Number};
use crate::read::options::{Options, Role};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Groups are searched until this many, or this many data sets, have been seen.
const MOST_SEEN: usize = 4096;

fn encoding(set: &Dataset) -> Option<Encoded> {
    let (kind, size, order) = match *set.dtype() {
        Datatype::FloatingPoint { size, byte_order } => ('f', size, byte_order),
        Datatype::FixedPoint { size, signed, byte_order } => (if signed { 'i' } else { 'u' }, size, byte_order),
        _ => return None,
    };
    // The datatype's message goes on with the first bit, the number of bits, and a float's bits of exponent.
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

/// A data set, with the path of its group, which is empty or ends in a slash.
struct Member {
    group: String,
    set: Dataset,
}

impl Member {
    fn path(&self) -> String {
        format!("{}{}", self.group, self.set.name().rsplit('/').next().unwrap_or(""))
    }

    fn field(&self, has_matrix: bool) -> Field {
        let (set, number) = (&self.set, encoding(&self.set).map(|encoded| encoded.number));
        let is_readable = number.is_some() || matches!(set.dtype(), Datatype::String { .. } | Datatype::VarLen { .. });
        let is_usable = is_readable && (has_matrix || set.ndim() == 2);
        Field::new(self.path(), if is_usable { holds(set.shape(), number, has_matrix) } else { Holds::Other })
    }
}

/// The data sets in `root` and in its groups, from the top down.
fn members(root: Group, options: &Options, sink: &mut Sink) -> Result<Vec<Member>> {
    let (mut groups, mut seen, mut all) =
        (std::collections::VecDeque::from([(String::new(), root)]), HashSet::new(), Vec::new());
    while let Some((path, group)) = groups.pop_front() {
        if seen.len().max(all.len()) >= MOST_SEEN {
            sink.note(format!(
                "left out the group {} and any later ones; --column takes a data set's path",
                quoted(&path)
            ));
            break;
        }
        if !seen.insert(group.address()) {
            continue;
        }
        if options.column.is_none()
            && group.attribute("pandas_type").is_ok()
            && all.iter().all(|member: &Member| !is_matrix(member.set.shape()))
        {
            refuse!(
                "it is a pandas store, whose blocks mix the columns of one type; save the frame as Parquet, or name a block with --column"
            );
        }
        let (below, sets) = match group.members() {
            Err(error) if !path.is_empty() => {
                sink.note(format!("left out the group {}: {error}", quoted(&path)));
                continue;
            }
            members => members.map_err(Error::new)?,
        };
        groups.extend(
            below.into_iter().map(|below| (format!("{path}{}/", below.name().rsplit('/').next().unwrap_or("")), below)),
        );
        all.extend(sets.into_iter().map(|set| Member { group: path.clone(), set }));
    }
    Ok(all)
}

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let file = Hdf5File::open_with_options(input.path, filters::options()).map_err(Error::new)?;
    let root = file.root_group().map_err(Error::new)?;
    if let Ok(name) = root.attribute("distance").and_then(|attribute| attribute.read_string()) {
        // VIBE says `normalized` of unit rows, on which every metric ranks alike.
        sink.metric = if name == "normalized" { Some(rnnd::Metric::Cosine) } else { name.parse().ok() };
        if sink.metric.is_none() && sink.role == Role::Base {
            sink.note(format!("the file is meant for the distance {}, which rnnd does not have", quoted(name)));
        }
    }
    let relative = |name: &Option<String>| name.as_ref().map(|name| name.trim_start_matches('/').to_owned());
    let mut options =
        Options { column: relative(&options.column), id_column: relative(&options.id_column), ..options.clone() };
    let mut members = members(root, &options, sink)?;
    for path in [&options.column, &options.id_column].into_iter().flatten() {
        if let Some(slash) = path.rfind('/').filter(|_| members.iter().all(|member| member.path() != *path)) {
            members.push(Member { group: path[..=slash].into(), set: file.dataset(path).map_err(Error::new)? });
        }
    }
    let has_matrix = members.iter().any(|member| is_matrix(member.set.shape()));
    let mut fields = Vec::from_iter(members.iter().map(|member| member.field(has_matrix)));
    let vectors = choose_vectors(&options, &members, &fields, sink)?;

    // Keys lie beside the vectors or at the top, and go by their own names.
    let group = &members[vectors].group;
    for (field, member) in fields.iter_mut().zip(&members) {
        let is_named = options.id_column.as_ref() == Some(&field.name);
        if member.group == *group {
            field.name.drain(..group.len());
            options.id_column = if is_named { Some(field.name.clone()) } else { options.id_column };
        } else if !is_named
            && (!member.group.is_empty()
                || members.iter().any(|other| other.path() == format!("{group}{}", field.name)))
        {
            *field = Field::unusable(&member.path(), "in another group");
        }
    }
    let shapes = Vec::from_iter(members.iter().map(|member| member.set.shape().to_vec()));
    let keys = choose_keys(&options, "data set", (fields, &shapes), vectors, sink)?;

    let (set, before) = (&members[vectors].set, sink.len());
    let (Some(encoded), 2..) = (encoding(set), set.ndim()) else {
        refuse!("the data set {} is not a matrix of numbers", quoted(members[vectors].path()));
    };
    let (rows, dim) = matrix_shape(set.shape())?;
    if rows == 0 {
        return sink.found_no_rows();
    }
    matrix::read(&file, set, (dim, encoded), input, sink)?;
    add_keys(&keys, (sink.len() - before, rows), sink, |at| {
        let set = &members[at].set;
        match encoding(set) {
            Some(encoded) => encoded.texts(&set.read_raw_bytes().map_err(Error::new)?),
            None => set.read_strings().map_err(Error::new),
        }
    })
}

/// A matrix at the top outranks those in groups, unless only they are named as vectors.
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
