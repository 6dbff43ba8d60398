//! Splits the lines of a text table into records, and each record into cells.
//!
//! A record is one row of the table, whether it is data, a header or a comment. It is one line, unless a quoted cell
//! has line breaks in it. The module `delimiter` reads the first records to judge each candidate delimiter, and the
//! module `table` then reads them all.

use std::ops::Range;

use csv_core::{ReadRecordResult, ReaderBuilder, Terminator};
use rnnd::limits::MAX_DIM;

use super::left_out::LeftOut;
use super::lines::Lines;
use crate::Result;
use crate::error::refuse;
use crate::read::lists;

/// This delimiter stands for any run of spaces and tabs. Quotes have no meaning under it, because `"` is a word in
/// GloVe's files.
pub(super) const BLANKS: u8 = b' ';
/// A record may have at most this many cells, which leaves room for other columns beside the longest vector.
const MOST_CELLS: usize = 2 * MAX_DIM;

/// One row of a table. Each cell is trimmed of white space, and empty cells at the end are dropped.
#[derive(Clone, Debug, Default)]
pub(super) struct Record {
    /// The number, from 1, of the line on which the record starts.
    pub line: usize,
    text: Vec<u8>,
    cells: Vec<Range<usize>>,
}

impl Record {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Returns the cell at position `at`, or an empty one if the record is shorter.
    pub fn cell(&self, at: usize) -> &[u8] {
        self.cells.get(at).map_or(&[], |range| &self.text[range.clone()])
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|at| self.cell(at))
    }

    /// Merges the first `count` cells into one, which includes the delimiters between them.
    pub fn join_first(&mut self, count: usize) {
        self.join(0, count - 1);
    }

    fn join(&mut self, first: usize, last: usize) {
        self.cells[first].end = self.cells[last].end;
        self.cells.drain(first + 1..=last);
    }

    /// Merges the cells of a list such as `[1,2,3]` that was not quoted, and so was split at its commas.
    fn join_list(&mut self) {
        let Some(first) = self.cells().position(|cell| cell.starts_with(b"[") && !cell.ends_with(b"]")) else { return };
        let last = (first..self.len()).find(|&at| self.cell(at).ends_with(b"]"));
        if let Some(last) =
            last.filter(|&last| lists::items(&self.text[self.cells[first].start..self.cells[last].end]).is_some())
        {
            self.join(first, last);
        }
    }

    fn add(&mut self, range: Range<usize>) -> Result<()> {
        if self.cells.len() == MOST_CELLS {
            refuse!(
                "line {}: it has more than {MOST_CELLS} columns, and the dimension can be at most {MAX_DIM}",
                self.line
            );
        }
        let cell = &self.text[range.clone()];
        let start = range.end - cell.trim_ascii_start().len();
        self.cells.push(start..start + cell.trim_ascii().len());
        Ok(())
    }
}

pub(super) struct Records {
    lines: Lines,
    delimiter: u8,
    quoted: csv_core::Reader,
    /// The lines that were skipped because all their cells are empty, such as `,,`.
    pub empty_rows: LeftOut,
}

impl Records {
    pub fn new(lines: Lines, delimiter: u8) -> Self {
        Self {
            lines,
            delimiter,
            empty_rows: LeftOut::default(),
            quoted: ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build(),
        }
    }

    /// Reads the next record that has any content into `record`. Returns false at the end of the file.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        loop {
            record.text.clear();
            record.cells.clear();
            if !self.lines.append(&mut record.text)? {
                return Ok(false);
            }
            record.line = self.lines.number;
            let has_cells = !record.text.trim_ascii().is_empty()
                || self.delimiter != BLANKS && record.text.contains(&self.delimiter);
            // In a TSV of word vectors, a first cell that is only `"` is a word, and does not open a quoted cell.
            if self.delimiter != BLANKS && record.text.contains(&b'"') && !record.text.starts_with(b"\"\t") {
                self.split_quoted(record)?;
            } else {
                self.split_plain(record)?;
                if memchr::memchr(b'[', &record.text).is_some() {
                    record.join_list();
                }
            }
            while record.cells.pop_if(|cell| Range::is_empty(cell)).is_some() {}
            if !record.cells.is_empty() {
                return Ok(true);
            }
            if has_cells {
                self.empty_rows.add(record.line);
            }
        }
    }

    fn split_plain(&self, record: &mut Record) -> Result<()> {
        let (other, mut start) = (if self.delimiter == BLANKS { b'\t' } else { self.delimiter }, 0);
        while start <= record.text.len() {
            let end = memchr::memchr2(self.delimiter, other, &record.text[start..])
                .map_or(record.text.len(), |at| start + at);
            if self.delimiter != BLANKS || end > start {
                record.add(start..end)?;
            }
            start = end + 1;
        }
        Ok(())
    }

    /// Splits `record` by CSV's rules of quoting, and reads further lines for as long as a quoted cell is open.
    fn split_quoted(&mut self, record: &mut Record) -> Result<()> {
        let mut raw = std::mem::take(&mut record.text);
        let (mut ends, mut read, mut written, mut count) = (Vec::new(), 0, 0, 0);
        loop {
            raw.push(b'\n');
            record.text.resize(raw.len() + 1, 0);
            ends.resize((raw.len() + 1).min(MOST_CELLS + 1), 0);
            let (outcome, input, output, cells) =
                self.quoted.read_record(&raw[read..], &mut record.text[written..], &mut ends[count..]);
            (read, written, count) = (read + input, written + output, count + cells);
            if outcome != ReadRecordResult::InputEmpty {
                break;
            }
            if !self.lines.append(&mut raw)? {
                refuse!("line {}: a quote opens and never closes", record.line);
            }
        }
        (0..count).try_for_each(|at| record.add(at.checked_sub(1).map_or(0, |before| ends[before])..ends[at]))
    }
}
