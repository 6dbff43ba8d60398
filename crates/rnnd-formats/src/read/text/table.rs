//! Reads the rows of a table in text: CSV, TSV, or the text formats of GloVe and word2vec.
//!
//! The first few records (rows split into cells) are sampled to find the delimiter and the layout of the columns. Then
//! the file is read again from its start, and each row of data is parsed by that layout and pushed to the sink, which
//! collects the rows of all files. A few mistakes show only at the end, such as an id column among the values or a
//! final row of totals, and the file is then refused.

use super::cells::{BLANKS, Record, Records};
use super::columns::{Columns, Content, FEW_NUMBERS};
use super::delimiter::sniff;
use super::left_out::LeftOut;
use super::lines::Lines;
use super::stray_ids::EndColumns;
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::Values;
use crate::read::lists;
use crate::read::numerals::{NumberParser, is_number};
use crate::read::options::Options;
use crate::read::sink::Sink;

pub(super) fn read(options: &Options, open: impl Fn() -> Result<Lines>, sink: &mut Sink) -> Result<()> {
    let (delimiter, sample) = sniff(options, &open)?;
    // A file in a folder may have no rows, and may then still have its header.
    if sample.is_empty()
        || sink.is_shard
            && sample.len() == 1
            && sample[0]
                .cells()
                .all(|cell| matches!(Content::of(cell), Content::Text | Content::Empty) && !options.is_hash(cell))
    {
        return sink.found_no_rows();
    }
    let columns = Columns::infer(options, &sample, sink)?;
    let (mut records, mut record, mut comments) =
        (Records::new(open()?, delimiter), Record::default(), LeftOut::default());
    for _ in 0..columns.preamble {
        records.next(&mut record)?;
        if columns.claimed_rows.is_none() && columns.header.as_ref().is_none_or(|header| header.line != record.line) {
            comments.add(record.line);
        }
    }
    let slots = columns.keys.iter().map(|&(at, role)| (at, sink.keys.slot(columns.describe(at), role))).collect();
    let mut table = Table {
        columns: &columns,
        delimiter,
        numbers: NumberParser::default(),
        lists: lists::Parser::default(),
        values: Vec::new(),
        dim: None,
        slots,
        last_key: String::new(),
    };
    table.numbers.comma = options.decimal_comma;
    let (mut ends, mut rows, first_row) = (EndColumns::default(), 0, sink.len());
    let repeats_header =
        |record: &Record| columns.header.as_ref().is_some_and(|header| header.cells().eq(record.cells()));
    let mut numbered_headers = LeftOut::default();
    while sink.wanted() > 0 && records.next(&mut record)? {
        // Concatenated files repeat their header, and the repeats are skipped. A header of column numbers, such as
        // `0,1,2`, could also be a row of data. It is skipped, with a note to the user, only where that is unlikely: it
        // has more than `FEW_NUMBERS` cells, or the previous row had a value that is not a whole number.
        if repeats_header(&record) && !record.cells().all(is_number) {
            continue;
        }
        if repeats_header(&record)
            && (record.len() > FEW_NUMBERS || table.values.iter().any(|value| value.fract() != 0.0))
        {
            numbered_headers.add(record.line);
            continue;
        }
        if columns.is_comment(&record) {
            comments.add(record.line);
            continue;
        }
        table.read_row(&mut record, sink).map_err(|error| error.at(format_args!("line {}", record.line)))?;
        ends.watch(&table.values)?;
        rows += 1;
    }
    comments.note("a title or comment", sink);
    numbered_headers.note("the header again", sink);
    records.empty_rows.note("a row with no values, which gets no number", sink);
    if let Some(claimed) = columns.claimed_rows.filter(|&claimed| claimed != rows && sink.wanted() > 0) {
        refuse!("its first line claims {claimed} rows, but it holds {rows}; to use those, pass --limit {rows}");
    }
    if let (Values::Cells(cells), None, None) = (&columns.values, &options.id_column, &options.column)
        && let Some(at) = ends.likely_ids().map(|end| [cells[0], cells[cells.len() - 1]][end])
    {
        refuse!(
            "{} looks like ids and not like a part of the vectors: it holds distinct whole numbers unlike the rest; \
             pass --id-column {} to use it so, or --id-column none to keep it as a value",
            columns.describe(at),
            at + 1
        );
    }
    let is_total = ["total", "totals", "grand total", "sum"].contains(&&*table.last_key.to_lowercase());
    if is_total && columns.header.is_some() && sink.wanted() > 0 {
        refuse!(
            "its last row, {}, looks like a sum; pass --limit {} to leave it out, or --limit {rows} to keep it",
            quoted(&table.last_key),
            rows - 1
        );
    }
    if columns.key_is_unnamed && sink.keys.drop_row_numbers(table.slots[0].1, first_row, rows as usize) == Some(1) {
        sink.note(
            "left out the first column, which counts the rows from 1, so each row's id is its number from 0; to keep that column as the keys, pass --id-column 1".into(),
        );
    }
    table.numbers.finish()
}

/// The state of parsing a table's rows.
struct Table<'a> {
    columns: &'a Columns,
    delimiter: u8,
    numbers: NumberParser,
    lists: lists::Parser,
    /// The values of the last row that was read.
    values: Vec<f64>,
    /// The dimension of the rows so far.
    dim: Option<usize>,
    /// One pair for each column that may hold keys (the rows' unique ids) or labels (text that rows may share): its
    /// position in the table, and its slot, which is the number of the column in `Sink::keys` that collects its cells.
    slots: Vec<(usize, usize)>,
    /// The last key or label that was read, by which a final row of totals is recognised.
    last_key: String,
}

impl Table<'_> {
    fn read_row(&mut self, record: &mut Record, sink: &mut Sink) -> Result<()> {
        let Columns { contents, values, .. } = self.columns;
        let extra = record.len().saturating_sub(contents.len());
        // Some of GloVe's words have spaces in them, and so were split into several cells.
        let has_words = self.delimiter == BLANKS && contents[0] == Content::Text;
        if extra > 0 && has_words && !is_number(record.cell(extra)) {
            record.join_first(extra + 1);
        }
        let needed = match values {
            Values::Cells(cells) if self.delimiter != BLANKS => cells.iter().max().map_or(0, |last| last + 1),
            Values::List(at) => at + 1,
            Values::Cells(_) => contents.len(),
        };
        let is_spilled =
            |at: usize| contents.get(at).is_none_or(|&content| content == Content::Empty) && is_number(record.cell(at));
        let overflows =
            record.len() > contents.len() && (self.delimiter == BLANKS || contents.last() != Some(&Content::Text));
        if record.len() < needed || overflows || (0..record.len()).any(is_spilled) {
            refuse!(
                "it has {} columns, but the other rows have {}",
                record.len(),
                contents.iter().filter(|&&content| content != Content::Empty).count()
            );
        }
        self.values.clear();
        match values {
            Values::Cells(cells) => {
                for &at in cells {
                    let value = self.numbers.parse(record.cell(at), record.line);
                    self.values.push(value.map_err(|error| error.at(self.columns.describe(at)))?);
                }
            }
            &Values::List(at) if record.cell(at).is_empty() => refuse!("its vector is missing"),
            &Values::List(at) => self.lists.text(record.cell(at), &mut self.values, sink)?,
        }
        for &(at, slot) in &self.slots {
            self.last_key = super::to_utf8(record.cell(at))?;
            // PostgreSQL and MySQL dump a null as `\N`.
            sink.keys.push(slot, Some(&*self.last_key).filter(|key| !key.is_empty() && *key != "\\N"))?;
        }
        sink.push_parsed(&self.values, &mut self.dim)
    }
}
