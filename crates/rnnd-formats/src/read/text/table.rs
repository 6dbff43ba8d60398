//! Tables in text: CSV, TSV, GloVe and word2vec.

use super::cells::{BLANKS, Record, Records};
use super::columns::{Columns, Content, FEW_NUMBERS, encoded_column};
use super::left_out::LeftOut;
use super::lines::Lines;
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::Values;
use crate::read::lists;
use crate::read::numerals::{Numbers, is_number};
use crate::read::options::Options;
use crate::read::sink::Sink;

/// Delimiters to try; the first wins a tie.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', BLANKS];
/// A table's shape is told from this many records, or from fewer if they pass this many bytes.
const SAMPLE_RECORDS: usize = 64;
const SAMPLE_BYTES: usize = 1 << 20;

pub(super) fn read(options: &Options, open: impl Fn() -> Result<Lines>, sink: &mut Sink) -> Result<()> {
    let (delimiter, sample) = sniff(options, &open)?;
    // A shard with no rows may still have its header.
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
        numbers: Numbers::default(),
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
        // Files that are joined end to end repeat their header.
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

/// The delimiter under which most of the text is numbers, and the first records by it.
fn sniff(options: &Options, open: impl Fn() -> Result<Lines>) -> Result<(u8, Vec<Record>)> {
    let (mut best, mut failure) = (None::<(f64, u8, Vec<Record>)>, None);
    for delimiter in options.delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]) {
        let (mut records, mut record, mut sample) = (Records::new(open()?, delimiter), Record::default(), Vec::new());
        let (mut bytes, mut numeric) = (0, 0);
        while sample.len() < SAMPLE_RECORDS && (bytes < SAMPLE_BYTES || sample.len() < 4) {
            match records.next(&mut record) {
                Ok(true) => sample.push(record.clone()),
                Ok(false) => break,
                Err(error) => {
                    failure.get_or_insert(error);
                    break;
                }
            }
            // Delimiters are left out of the count, so that each candidate is judged on the same characters.
            let weight = |cell: &[u8]| cell.iter().filter(|byte| byte.is_ascii_digit()).count();
            bytes += record.cells().map(<[u8]>::len).sum::<usize>();
            // Numbers with tabs between some and spaces between others are one row.
            let is_mixed = |cell: &[u8]| {
                delimiter == b'\t' && cell.contains(&b' ') && !cell.contains(&b',') && lists::is_bare_list(cell)
            };
            let holds_values =
                |cell: &&[u8]| matches!(Content::of(cell), Content::Number | Content::List) && !is_mixed(cell);
            numeric += record.cells().filter(holds_values).map(weight).sum::<usize>();
        }
        let digits: usize =
            sample.iter().flat_map(Record::cells).flatten().filter(|byte| byte.is_ascii_digit()).count();
        if encoded_column(options, &sample).is_some() {
            numeric = digits.max(1);
        }
        let splits = 2 * sample.iter().filter(|record| record.len() > 1).count() >= sample.len();
        // Among candidates that read about as much, one that splits beats one that does not.
        let score = (numeric as f64 / digits.max(1) as f64 * 8.0).round() + if splits { 0.5 } else { 0.0 };
        if !sample.is_empty() && best.as_ref().is_none_or(|best| score > best.0) {
            best = Some((score, delimiter, sample));
        }
    }
    match (best, failure) {
        (Some((score, ..)), Some(failure)) if score < 1.0 => Err(failure),
        (Some((_, delimiter, sample)), _) => Ok((delimiter, sample)),
        (None, failure) => failure.map_or(Ok((BLANKS, Vec::new())), Err),
    }
}

struct Table<'a> {
    columns: &'a Columns,
    delimiter: u8,
    numbers: Numbers,
    lists: lists::Parser,
    /// The last row read.
    values: Vec<f64>,
    dim: Option<usize>,
    /// Each key column, and its slot in the sink.
    slots: Vec<(usize, usize)>,
    last_key: String,
}

impl Table<'_> {
    fn read_row(&mut self, record: &mut Record, sink: &mut Sink) -> Result<()> {
        let Columns { contents, values, .. } = self.columns;
        let extra = record.len().saturating_sub(contents.len());
        // Some of GloVe's words have spaces in them.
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
            self.last_key = super::key(record.cell(at))?;
            sink.keys.push(slot, Some(&*self.last_key).filter(|key| !key.is_empty() && *key != "\\N"))?;
        }
        sink.push_parsed(&self.values, &mut self.dim)
    }
}

/// What the first and last values of each row have looked like, since that is where a stray id column is.
#[derive(Default)]
struct EndColumns {
    /// Each end's values, for as long as they are whole and not negative.
    whole: [Vec<u64>; 2],
    rows: usize,
    largest_between: f64,
    fraction_between: bool,
}

impl EndColumns {
    fn watch(&mut self, row: &[f64]) -> Result<()> {
        let [first, between @ .., last] = row else { return Ok(()) };
        for (whole, &value) in self.whole.iter_mut().zip([first, last]) {
            if whole.len() == self.rows && value as u64 as f64 == value && !between.is_empty() {
                rnnd_support::reserve(whole, 1)?;
                whole.push(value as u64);
            }
        }
        self.rows += 1;
        if self.whole.iter().any(|whole| whole.len() == self.rows) {
            self.largest_between = between.iter().fold(self.largest_between, |largest, value| value.abs().max(largest));
            self.fraction_between |= between.iter().any(|&value| value as i64 as f64 != value);
        }
        Ok(())
    }

    /// The end, 0 or 1, whose values are distinct and set apart from the others, if there is one.
    fn likely_ids(&mut self) -> Option<usize> {
        /// Rows that it takes for counting up, and for the weaker signs, to be no accident.
        const FEW: usize = 4;
        const MANY: usize = 16;
        self.whole.iter_mut().position(|whole| {
            let (counts, rises) = (whole.array_windows().all(|&[a, b]| b.wrapping_sub(a) == 1), whole.is_sorted());
            whole.sort_unstable();
            let distinct = whole.len() == self.rows && whole.array_windows().all(|[a, b]| a != b);
            let stands_out =
                self.fraction_between || whole.first().is_some_and(|&least| least as f64 > self.largest_between);
            distinct && (self.rows >= FEW && counts || self.rows >= MANY && (rises || stands_out))
        })
    }
}
