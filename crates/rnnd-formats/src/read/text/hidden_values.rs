//! Checks that no values of the vector are hidden in the text columns of a table.
//!
//! Text columns become keys (unique row ids) or labels (texts that rows may share), or are left out. If such a column
//! has numbers in a form that rnnd does not parse, such as `1:0.5 2:0.3`, or a key joined to the first value, such as
//! `doc7:0.5`, the vectors would silently lose values. The module `roles` runs this check on the table's first rows
//! (records) after it has chosen the columns, unless the user has named the column of the vectors or of the keys.

use std::collections::HashSet;

use super::cells::Record;
use super::columns::{Columns, Content};
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::Values;

/// Finds the numbers inside `cell`, and returns the start and end offset of each. Digits within a word do not count.
fn numbers_in(cell: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || b".+-_".contains(byte) || !byte.is_ascii();
    let pieces = cell
        .chunk_by(move |a, b| is_part(a) == is_part(b))
        .scan(0, |end, piece| Some((std::mem::replace(end, *end + piece.len()), *end)));
    pieces.filter(|&(start, end)| {
        cell[end - 1].is_ascii_digit() && fast_float2::parse::<f64, _>(&cell[start..end]).is_ok()
    })
}

impl Columns {
    /// Fails if the text cells of `rows` seem to hold more of the vector than the numeric columns do, or if a text
    /// column next to those columns seems to have a value attached. The second check is skipped if a header has a cell
    /// for every column.
    pub fn check_text(&self, rows: &[&Record]) -> Result<()> {
        let Values::Cells(cells) = &self.values else { return Ok(()) };
        let (Some(&first), Some(&last)) = (cells.iter().min(), cells.iter().max()) else { return Ok(()) };
        let texts = self.with(Content::Text);
        let hidden = |record: &Record, at: usize| {
            let (cell, count) = (record.cell(at), numbers_in(record.cell(at)).count());
            let digits: usize = numbers_in(cell).map(|(start, end)| end - start).sum();
            // A cell counts as hiding values only if over a third of it is numbers, which rules out prose. To rule out
            // dates and addresses, the cell must also have over six numbers, or the table must have over six text
            // columns, or some text cell of the record must have a number with a decimal point.
            let has_point = |cell: &[u8]| numbers_in(cell).any(|(start, end)| cell[start..end].contains(&b'.'));
            let is_many = count > 6 || texts.len() > 6;
            if 3 * digits > cell.len() && (is_many || texts.iter().any(|&at| has_point(record.cell(at)))) {
                count
            } else {
                0
            }
        };
        let hides_more =
            |record: &&&Record| texts.iter().map(|&at| hidden(record, at)).sum::<usize>() > cells.len().max(2);
        if let Some(at) = texts
            .iter()
            .copied()
            .find(|&at| hidden(rows[0], at) > 0)
            .filter(|_| 2 * rows.iter().filter(hides_more).count() > rows.len())
        {
            refuse!(
                "{} holds numbers in a form that rnnd does not read, as in {}, and they look more like the vector than the {} \
                 plain ones; if they are not, choose with --column, or check --delimiter",
                self.describe(at),
                quoted(rows[0].cell(at)),
                cells.len()
            );
        }
        for (at, is_before) in [(first.wrapping_sub(1), true), (last + 1, false)] {
            if texts.contains(&at)
                && self.header.as_ref().is_none_or(|header| header.len() != self.contents.len())
                && is_joined(rows, at, is_before, cells)
            {
                refuse!(
                    "{} looks like a key and a value joined by another separator, as in {}; separate them as the values are, \
                     or pass --id-column {} if all of it is the key",
                    self.describe(at),
                    quoted(rows[0].cell(at)),
                    at + 1
                );
            }
        }
        Ok(())
    }
}

/// Returns whether the text column `at` looks like a key joined to a value. `values` are the vector's columns, and
/// `is_before` says whether `at` comes before them.
///
/// In all `rows`, the cell must have a number at the end that faces the values. Some of those numbers must be
/// fractions, or else, in a table of whole numbers, the keys must be distinct even without them.
fn is_joined(rows: &[&Record], at: usize, is_before: bool, values: &[usize]) -> bool {
    /// In fewer rows than this, the keys without their numbers may all be distinct by chance.
    const FEWEST: usize = 4;
    let split = |record: &&'_ Record| {
        let cell = record.cell(at);
        let (start, end) = if is_before { numbers_in(cell).last() } else { numbers_in(cell).next() }?;
        let touches = if is_before { end == cell.len() && start > 0 } else { start == 0 && end < cell.len() };
        touches.then(|| ([&cell[..start], &cell[end..]].concat(), cell[start..end].contains(&b'.')))
    };
    let Some(parts) = rows.iter().map(split).collect::<Option<Vec<_>>>() else { return false };
    let has_fractions = rows.iter().any(|record| values.iter().any(|&at| record.cell(at).contains(&b'.')));
    let names: HashSet<_> = parts.iter().map(|part| &part.0).collect();
    parts.iter().any(|part| part.1) || !has_fractions && rows.len() >= FEWEST && names.len() == rows.len()
}
