//! Text formats.

mod cells;
mod columns;
mod json;
mod left_out;
mod leftovers;
mod lines;
mod roles;
mod table;

use self::lines::Lines;
pub(super) use self::lines::looks_like_text;
use super::choice::{is_id_name, may_name_ids};
use super::input::Input;
use super::options::{Options, Role};
use super::sink::Sink;
use crate::Result;
use crate::error::{quoted, refuse};

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    if sink.role == Role::Neighbors {
        refuse!("true neighbours are read from ivecs, ibin, npy or HDF5, and this is text");
    }
    let open = || Lines::open(input, options.encoding.as_deref());
    if json::looks_like_json(open()?)? { json::read(options, open, sink) } else { table::read(options, open, sink) }
}

pub(super) fn read_list(options: &Options, input: &Input<'_>) -> Result<Vec<(usize, String)>> {
    let (mut lines, mut line, mut list) = (Lines::open(input, options.encoding.as_deref())?, Vec::new(), Vec::new());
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

/// The lines of a file of keys, which should be one for each of `rows` rows.
pub(super) fn read_keys(options: &Options, input: &Input<'_>, rows: usize) -> Result<Vec<String>> {
    let lines = read_list(options, input)?;
    let (first, last) = (lines.first().map_or(1, |line| line.0), lines.last().map_or(0, |line| line.0));
    let has_header = lines
        .first()
        .is_some_and(|(_, name)| may_name_ids(name.trim_matches('"')) && (lines.len() == rows + 1 || is_id_name(name)));
    if let Some((_, missing)) =
        lines.iter().zip(first..=last).find(|(line, number)| line.0 != *number).filter(|_| lines.len() < rows)
    {
        refuse!("line {missing} is blank, so it has {} keys, but there are {rows} rows", lines.len());
    }
    let extension = super::format::unpacked_name(input.name).extension().unwrap_or_default();
    let is_table = extension.eq_ignore_ascii_case("csv") || extension.eq_ignore_ascii_case("tsv");
    let cell = |(line, text): (usize, String)| match text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
        _ if !is_table => Ok(text),
        Some(inner) if !inner.replace("\"\"", "").contains('"') => Ok(inner.replace("\"\"", "\"")),
        _ if text.contains([',', '\t']) => {
            refuse!("line {line} has several columns, and a file of keys has one key a line")
        }
        _ => Ok(text),
    };
    lines.into_iter().skip(usize::from(has_header)).map(cell).collect()
}
