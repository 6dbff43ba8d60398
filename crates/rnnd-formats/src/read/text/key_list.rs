//! Reads text files that have one key (a row's unique id or name) or one label per line.
//!
//! `Reader::read_list` returns such a list as it is, and the module `key_file` reads one when the option `--keys` names
//! a separate file of the rows' keys.

use super::lines::Lines;
use super::to_utf8;
use crate::Result;
use crate::error::refuse;
use crate::read::choice::{is_id_name, may_name_ids};
use crate::read::format::unpacked_name;
use crate::read::input::Input;
use crate::read::options::Options;

/// Returns `(line number from 1, trimmed text)` for each line of `input` that is not blank.
pub(in crate::read) fn read_list(options: &Options, input: &Input<'_>) -> Result<Vec<(usize, String)>> {
    let (mut lines, mut line, mut list) = (Lines::open(input, options.encoding.as_deref())?, Vec::new(), Vec::new());
    while lines.append(&mut line)? {
        if !line.trim_ascii().is_empty() {
            list.push((
                lines.number,
                to_utf8(line.trim_ascii()).map_err(|error| error.at(format_args!("line {}", lines.number)))?,
            ));
        }
        line.clear();
    }
    Ok(list)
}

/// Reads a file with one key per line, for `rows` rows of vectors.
///
/// A first line such as `id` is skipped as a header. In a file named as CSV or TSV, quotes are removed, and a line with
/// several columns is refused.
pub(in crate::read) fn read_keys(options: &Options, input: &Input<'_>, rows: usize) -> Result<Vec<String>> {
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
    let extension = unpacked_name(input.name).extension().unwrap_or_default();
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
