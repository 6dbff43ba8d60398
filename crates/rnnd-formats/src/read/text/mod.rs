//! Text formats.

mod cells;
mod columns;
mod json;
mod lines;
mod numbers;
mod table;

use self::lines::Lines;
pub use self::lines::MAX_LINE_BYTES;
pub(super) use self::lines::looks_like_text;
use super::sink::Sink;
use super::{Input, Reader, Role};
use crate::Result;
use crate::error::{quoted, refuse};

pub(super) fn read(reader: &Reader, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    if sink.role == Role::Neighbors {
        refuse!("true neighbours are read from ivecs, ibin, npy or HDF5, and this is text");
    }
    let open = || Lines::open(input, reader.encoding.as_deref());
    if json::looks_like_json(open()?)? { json::read(reader, open()?, sink) } else { table::read(reader, open, sink) }
}

pub(super) fn read_list(reader: &Reader, input: &Input<'_>) -> Result<Vec<(usize, String)>> {
    let (mut lines, mut line, mut list) = (Lines::open(input, reader.encoding.as_deref())?, Vec::new(), Vec::new());
    while lines.append(&mut line)? {
        if !line.trim_ascii().is_empty() {
            list.push((
                lines.number,
                key(line.trim_ascii()).map_err(|error| error.at(format_args!("line {}", lines.number)))?,
            ));
        }
        line.clear();
    }
    Ok(list)
}

/// A label or id as text.
fn key(bytes: &[u8]) -> Result<String> {
    let Ok(text) = str::from_utf8(bytes) else {
        refuse!("{} is not UTF-8; name the file's encoding, as in --encoding windows-1252", quoted(bytes));
    };
    Ok(text.to_owned())
}

/// Appends a row, which must have the dimension `dim` of those before it in the file.
fn push_row(values: &[f64], dim: &mut Option<usize>, sink: &mut Sink) -> Result<()> {
    match dim.replace(values.len()) {
        None => drop(sink.expect(values.len() as u64, super::number::Number::F32)?),
        Some(dim) if dim != values.len() => refuse!("its vector has {} values, but the first has {dim}", values.len()),
        Some(_) => {}
    }
    sink.push_parsed(values)
}
