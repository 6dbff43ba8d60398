//! Numbers as people write them.

use crate::Result;
use crate::error::{quoted, refuse};

/// What stands in a column of numbers where one is missing.
const MISSING: [&str; 7] = ["na", "n/a", "#n/a", "null", "none", "?", "-"];
/// Blanks and apostrophes that group thousands, and so can mean nothing else in a number.
const GROUPERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// Reads a file's numbers, and makes sure that they agree on a decimal mark.
#[derive(Debug, Default)]
pub(super) struct Numbers {
    /// Whether the mark is a comma, if the user said.
    pub comma: Option<bool>,
    saw_point: bool,
    /// The first value with a comma, its line, and whether any has shown that commas do not group thousands.
    saw_comma: Option<(String, usize, bool)>,
}

/// Whether a cell is a number in any convention, or stands for a missing one.
pub(super) fn is_number(cell: &[u8]) -> bool {
    [false, true].into_iter().any(|comma| parse_with(cell, comma).is_some())
        || MISSING.iter().any(|missing| missing.as_bytes().eq_ignore_ascii_case(cell))
}

/// Whether `whole` is digits in groups of three.
fn is_grouped(whole: &str, grouper: impl Fn(char) -> bool) -> bool {
    let mut groups = whole.trim_start_matches(['-', '+']).split(grouper);
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

/// A number whose decimal mark is a comma or a point, and whose thousands may be grouped by the other.
fn parse_with(cell: &[u8], comma: bool) -> Option<f64> {
    if let (false, Ok(value)) = (comma, fast_float2::parse(cell)) {
        return Some(value);
    }
    /// Longer than any number that needs tidying.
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

impl Numbers {
    pub fn parse(&mut self, cell: &[u8], line: usize) -> Result<f64> {
        let mut has_comma = self.comma.is_none() && cell.contains(&b',');
        if has_comma && cell.contains(&b'.') {
            // With both in one number, the later is the decimal mark.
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

    /// Refuses a file whose commas could all be grouping thousands.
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
