//! Parses the numbers in the cells of a text table, which may have a decimal point or comma, and grouped thousands.
//!
//! `1,500` can mean one and a half or fifteen hundred. So one parser reads all of a file's numbers, and refuses the
//! file if they disagree on the decimal mark, or if they have commas and neither a number nor the user has shown which
//! of the two meanings applies.

use crate::Result;
use crate::error::{quoted, refuse};

/// Programs write one of these words, in any letter case, where a number is missing.
const MISSING: [&str; 7] = ["na", "n/a", "#n/a", "null", "none", "?", "-"];
/// These spaces and apostrophes may group thousands. Unlike a comma or a point, they are never a decimal mark.
const GROUPERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// A parser for the numbers of one file, which checks that they agree on the decimal mark.
#[derive(Debug, Default)]
pub(super) struct NumberParser {
    /// Whether the decimal mark is the comma, once the user has said so or a number with both marks has shown it.
    pub comma: Option<bool>,
    /// Whether a number has had a point while the decimal mark was still unknown.
    saw_point: bool,
    /// Set if a number has had a comma while the decimal mark was still unknown. It holds the first such number,
    /// quoted, that number's line, and whether some comma so far could only be a decimal mark, as in `1,5`.
    saw_comma: Option<(String, usize, bool)>,
}

/// Returns whether `cell` is a number under either decimal mark, or a word for a missing number, such as `NA`.
pub(super) fn is_number(cell: &[u8]) -> bool {
    [false, true].into_iter().any(|comma| parse_with(cell, comma).is_some())
        || MISSING.iter().any(|missing| missing.as_bytes().eq_ignore_ascii_case(cell))
}

/// Returns whether the integer part `whole` is correctly grouped in thousands by characters that `grouper` accepts.
fn is_grouped(whole: &str, grouper: impl Fn(char) -> bool) -> bool {
    let mut groups = whole.trim_start_matches(['-', '+']).split(grouper);
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

/// Parses `cell` with the comma as the decimal mark if `comma` is set, and otherwise with the point. The other of the
/// two may group thousands. Returns `None` if the cell is not a number under that convention.
fn parse_with(cell: &[u8], comma: bool) -> Option<f64> {
    if let (false, Ok(value)) = (comma, fast_float2::parse(cell)) {
        return Some(value);
    }
    /// Text of more than this many bytes is taken not to be a number, and is rejected before the slow clean-up below.
    const LONGEST: usize = 80;
    let text = str::from_utf8(cell).ok().filter(|text| text.len() <= LONGEST)?;
    let text = text.trim_matches(|c: char| c.is_whitespace() || "\"\u{200b}".contains(c)).replace('−', "-");
    let (mark, other) = if comma { (',', '.') } else { ('.', ',') };
    let (whole, fraction) = text.split_once(mark).map_or((&*text, None), |(whole, fraction)| (whole, Some(fraction)));
    let grouper = |c: char| c == other || GROUPERS.contains(&c);
    if whole.contains(grouper) && !is_grouped(whole, grouper) || comma && fraction == Some("") {
        return None;
    }
    let whole = whole.replace(grouper, "");
    fast_float2::parse(fraction.map_or(whole.clone(), |fraction| format!("{whole}.{fraction}"))).ok()
}

impl NumberParser {
    pub fn parse(&mut self, cell: &[u8], line: usize) -> Result<f64> {
        let mut has_comma = self.comma.is_none() && cell.contains(&b',');
        if has_comma && cell.contains(&b'.') {
            // If a number has both a comma and a point, the later of the two is the decimal mark. That settles the
            // file's mark, unless an earlier number contradicts it, in which case this cell is refused below.
            let comma = cell.iter().rfind(|byte| b",.".contains(byte)) == Some(&b',');
            if if comma { !self.saw_point } else { self.saw_comma.is_none() } {
                (self.comma, self.saw_comma, has_comma) = (Some(comma), None, false);
            }
        }
        let comma = self.comma.unwrap_or(has_comma);
        let value = parse_with(cell, comma).filter(|_| !(has_comma && cell.contains(&b'.')));
        let Some(value) = value else {
            match cell {
                [] => refuse!("a value is missing"),
                _ if parse_with(cell, true).or(parse_with(cell, false)).is_none() => {
                    refuse!("{} is not a number", quoted(cell))
                }
                _ => refuse!(
                    "{} needs another decimal mark; choose it with --decimal point or --decimal comma",
                    quoted(cell)
                ),
            }
        };
        if has_comma {
            let (.., proven) = self.saw_comma.get_or_insert_with(|| (quoted(cell), line, false));
            *proven = *proven || parse_with(cell, false).is_none();
        }
        self.saw_point = self.saw_point || self.comma.is_none() && cell.contains(&b'.');
        if self.saw_point && self.saw_comma.is_some() {
            refuse!(
                "numbers have both points and commas, as in {}; choose the decimal mark with --decimal point or --decimal comma",
                quoted(cell)
            );
        }
        Ok(value)
    }

    /// Ends the file. It fails if commas were read as decimal marks although every one of them could have grouped
    /// thousands.
    pub fn finish(self) -> Result<()> {
        match self.saw_comma {
            Some((value, line, false)) => {
                refuse!(
                    "line {line}: the comma in {value} may mark decimals or thousands; pass --decimal comma or --decimal point"
                )
            }
            _ => Ok(()),
        }
    }
}
