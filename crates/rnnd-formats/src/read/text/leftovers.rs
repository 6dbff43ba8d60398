//! Cells that a table would leave out, which stop it if they hide values.

use std::collections::HashSet;

use super::cells::Record;
use super::columns::{Columns, Content};
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::Values;

/// The pieces of a cell that are numbers, with where each starts and ends.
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
    /// Refuses a reading under which text cells of the `rows` look like the vector, or like a piece of it.
    pub fn check_text(&self, rows: &[&Record]) -> Result<()> {
        let Values::Cells(cells) = &self.values else { return Ok(()) };
        let (Some(&first), Some(&last)) = (cells.iter().min(), cells.iter().max()) else { return Ok(()) };
        let texts = self.with(Content::Text);
        let hidden = |record: &Record, at: usize| {
            let (cell, count) = (record.cell(at), numbers_in(record.cell(at)).count());
            let digits: usize = numbers_in(cell).map(|(start, end)| end - start).sum();
            // A date or an address is a few whole numbers, and prose is mostly not numbers.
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

/// Whether every cell of a column has a number at the end that touches the `values`, which the rest could do without.
fn is_joined(rows: &[&Record], at: usize, is_before: bool, values: &[usize]) -> bool {
    /// Fewer rows than this may all have distinct names by chance.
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
