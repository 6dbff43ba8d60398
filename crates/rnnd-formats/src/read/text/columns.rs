//! Working out from a table's first records where its data starts and what each column holds.

use std::collections::BTreeMap;

use super::cells::Record;
use super::roles::names_no_value;
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::{Holds, Values};
use crate::read::keys::{KeyRole, whole_number};
use crate::read::lists;
use crate::read::numerals::is_number;
use crate::read::options::Options;
use crate::read::sink::Sink;

/// So few small numbers in order are no surprise in data.
pub(super) const FEW_NUMBERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Content {
    Empty,
    Number,
    List,
    Text,
}

impl Content {
    pub fn of(cell: &[u8]) -> Self {
        match cell {
            [] => Self::Empty,
            _ if is_number(cell) => Self::Number,
            _ if lists::items(cell).is_some() => Self::List,
            _ => Self::Text,
        }
    }
}

/// The commonest of `values`; of those that tie, the greatest.
pub(super) fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).map(|(value, _)| value)
}

fn names(record: &Record) -> Vec<String> {
    record.cells().map(|cell| String::from_utf8_lossy(cell).trim_start_matches('#').trim().to_owned()).collect()
}

fn count_values(record: &Record) -> usize {
    record.cells().filter(|cell| matches!(Content::of(cell), Content::Number | Content::List)).count()
}

/// The only column of hashes that may hold the bits.
fn hash_column(options: &Options, sample: &[Record]) -> Option<usize> {
    let (first, last) = (sample.first()?, sample.last()?);
    let is_candidate = |&at: &usize| {
        let has_hashes = 2 * sample.iter().filter(|record| options.is_hash(record.cell(at))).count() >= sample.len();
        let number = (at + 1).to_string();
        let name = if options.is_hash(first.cell(at)) { number.as_bytes() } else { first.cell(at) };
        has_hashes
            && (options.may_hold_bits(&String::from_utf8_lossy(name)) || options.column.as_ref() == Some(&number))
    };
    let mut candidates = (0..last.len()).filter(is_candidate);
    candidates.next().filter(|_| candidates.next().is_none())
}

/// The column whose vectors are neither numbers nor lists: one of hashes, or one that the first record names as the vectors
/// and in which the next has base64.
pub(super) fn encoded_column(options: &Options, sample: &[Record]) -> Option<usize> {
    if options.reads_bits {
        return hash_column(options, sample);
    }
    let [header, row, ..] = sample else { return None };
    let is_encoded = |cell| Content::of(cell) == Content::Text && lists::holds(cell, true) == Holds::Vectors;
    (0..header.len())
        .find(|&at| options.expects_vectors_in(&String::from_utf8_lossy(header.cell(at))) && is_encoded(row.cell(at)))
}

pub(super) struct Columns {
    /// The number of records before the data.
    pub preamble: usize,
    pub header: Option<Record>,
    /// The number of rows that a word2vec header claims.
    pub claimed_rows: Option<u64>,
    pub contents: Vec<Content>,
    pub names: Vec<String>,
    pub values: Values,
    pub keys: Vec<(usize, KeyRole)>,
    /// Whether the key column has no name, as a data frame's row numbers do.
    pub key_is_unnamed: bool,
}

impl Columns {
    pub fn infer(options: &Options, sample: &[Record], sink: &mut Sink) -> Result<Self> {
        let encoded = encoded_column(options, sample);
        if encoded.is_none()
            && sample.last().is_some_and(|last| last.cells().filter(|cell| options.is_hash(cell)).count() > 1)
        {
            refuse!("more than one column could hold the hashes; choose with --column");
        }
        // A damaged hash is data too, and is refused when it is read, but a column's name has few digits.
        let is_hash = |cell: &[u8]| {
            options.is_hash(cell) || options.reads_bits && cell.iter().filter(|byte| byte.is_ascii_digit()).count() > 3
        };
        let is_encoded = |record: &Record| {
            encoded.is_some_and(|at| is_hash(record.cell(at)) || lists::holds(record.cell(at), true) != Holds::Text)
        };
        let data: Vec<&Record> =
            sample.iter().filter(|record| count_values(record) > 0 || is_encoded(record)).collect();
        let Some(width) = commonest(data.iter().map(|record| record.len())) else {
            refuse!("it has no rows of numbers; if its columns are separated in an unusual way, pass --delimiter");
        };
        // The first of them may yet be a header.
        let full: Vec<&Record> = data.into_iter().filter(|record| record.len() == width).collect();
        let judged = &full[usize::from(full.len() > 2)..];
        let content = |at: usize| {
            let cells = judged.iter().map(|record| record.cell(at)).filter(|cell| !cell.is_empty());
            // Labels may be whole numbers, but a column with many fractions is one of values, however damaged.
            let fractions = cells.clone().filter(|cell| is_number(cell) && cell.contains(&b'.')).count();
            if encoded == Some(at) {
                Some(Content::List)
            } else if 4 * fractions > judged.len() {
                Some(Content::Number)
            } else {
                commonest(cells.map(Content::of))
            }
        };
        let mut columns = Self {
            preamble: 0,
            header: None,
            claimed_rows: None,
            contents: (0..width).map(|at| content(at).unwrap_or(Content::Empty)).collect(),
            names: Vec::new(),
            values: Values::Cells(Vec::new()),
            keys: Vec::new(),
            key_is_unnamed: false,
        };
        columns.find_start(options, sample, is_encoded)?;
        if let Some(header) =
            columns.header.as_ref().filter(|header| options.header.is_none() && header.cells().all(is_number))
        {
            sink.note(format!("line {} numbers the columns, and is left out; --header no keeps it", header.line));
        }
        let mut rows = Vec::from_iter(
            sample[columns.preamble..].iter().filter(|record| record.len() == width && !columns.is_comment(record)),
        );
        if rows.is_empty() {
            rows = full;
        }
        columns.choose(options, &rows, sink)?;
        Ok(columns)
    }

    pub fn with(&self, content: Content) -> Vec<usize> {
        (0..self.contents.len()).filter(|&at| self.contents[at] == content).collect()
    }

    /// Whether a record is a comment or a Markdown fence. GloVe has the word `#`, and a spreadsheet writes `#N/A`.
    pub fn is_comment(&self, record: &Record) -> bool {
        let (first, is_labelled) = (record.cell(0), self.contents[0] == Content::Text);
        let could_be_row = || {
            let has_list = record.cells().any(|cell| Content::of(cell) == Content::List);
            let is_whole = record.len() == self.contents.len();
            let has_values = 2 * count_values(record) >= self.with(Content::Number).len().max(1)
                && (is_whole || is_labelled && first != b"#");
            has_list || has_values || is_whole && self.contents.contains(&Content::List) && !self.names.is_empty()
        };
        first.starts_with(b"#") && (first.starts_with(b"# ") && !is_labelled || !could_be_row())
            || first.starts_with(b"```") && record.len() == 1
    }

    /// Passes over titles, comments and a header. A record that is mostly numbers is data, sound or not.
    fn find_start(&mut self, options: &Options, sample: &[Record], is_encoded: impl Fn(&Record) -> bool) -> Result<()> {
        let (width, numeric) = (self.contents.len(), self.with(Content::Number));
        let is_data = |record: &Record| {
            let has_list = record.cells().any(|cell| Content::of(cell) == Content::List);
            !self.is_comment(record)
                && (has_list
                    || is_encoded(record)
                    || !numeric.is_empty()
                        && numeric.iter().all(|&at| is_number(record.cell(at)))
                        && record.len() == width
                    || 2 * count_values(record) > numeric.len().max(record.len() - 1)
                    || count_values(record) == record.len())
        };
        self.preamble = sample.iter().position(is_data).unwrap_or(0);
        if let [first, second, ..] = &sample[self.preamble..] {
            let whole = |at| whole_number(&String::from_utf8_lossy(first.cell(at)));
            let claims_enough = whole(0) >= Some((sample.len() - self.preamble - 1) as u64);
            let has_words = whole(1) == Some(width as u64 - 1) && numeric.len() == width && claims_enough;
            if first.len() == 2 && second.len() > 2 && (has_words || whole(1) == Some(numeric.len() as u64)) {
                // Its words may all be numbers, as a graph's nodes are.
                self.contents[0] = if has_words { Content::Text } else { self.contents[0] };
                self.claimed_rows = whole(0);
                self.preamble += usize::from(self.claimed_rows.is_some());
            }
        }
        // R leaves the column of row names out of its header.
        let above =
            sample[..self.preamble].iter().rfind(|record| record.len() + 1 >= width && self.claimed_rows.is_none());
        let above = above.and_then(|record| Some((record, self.names_in(record, &sample[self.preamble..])?)));
        let first = &sample[self.preamble];
        let first_is_header = match options.header {
            Some(header) => header && above.is_none(),
            None => (above.is_none() || width <= 2) && self.is_numbered_header(first, &sample[self.preamble + 1..])?,
        };
        self.preamble += usize::from(first_is_header);
        let header = if first_is_header { Some((first, names(first))) } else { above };
        if let Some((header, names)) = header {
            self.header = Some(header.clone());
            self.names = std::iter::repeat_n(String::new(), width.saturating_sub(names.len())).chain(names).collect();
            self.contents.resize(self.names.len(), Content::Empty);
        }
        Ok(())
    }

    /// The names that a record above the `rows` gives the columns, unless it is prose that is as wide by chance.
    fn names_in(&self, record: &Record, rows: &[Record]) -> Option<Vec<String>> {
        let (width, mut names) = (self.contents.len(), names(record));
        let has_fractions = |at: usize| {
            self.contents[at] == Content::Number
                && rows.iter().any(|row| row.len() == width && row.cell(at).contains(&b'.'))
        };
        if !record.cell(0).starts_with(b"#") {
            return (names.len() >= width || width > 2 && !has_fractions(0)).then_some(names);
        }
        // NumPy starts its header with a `#` of its own. Elsewhere that may stand above a column of row numbers.
        let has_row_numbers = names.len() == width
            && !has_fractions(0)
            && (self.contents[0] == Content::Text || (1..width).any(has_fractions));
        if record.cell(0) == b"#" && !has_row_numbers {
            names.remove(0);
        }
        let is_misplaced = |at: usize| has_fractions(at) && names_no_value(&names[at]);
        (names.len() == width && !(0..width).any(is_misplaced)).then_some(names)
    }

    /// Whether `first` names columns by their numbers, as a data frame does.
    fn is_numbered_header(&self, first: &Record, rest: &[Record]) -> Result<bool> {
        let numeric = self.with(Content::Number);
        let numbered: Vec<usize> =
            numeric.iter().copied().filter(|&at| Content::of(first.cell(at)) == Content::Number).collect();
        let is_whole = |record: &Record| {
            numbered.iter().all(|&at| record.cell(at).iter().all(|byte| b"-0123456789".contains(byte)))
        };
        let mut numbers: Vec<&[u8]> = numbered.iter().map(|&at| first.cell(at)).collect();
        // Among fractions, a long row of them stands out in any order.
        if numbers.len() > FEW_NUMBERS && !rest.iter().any(is_whole) {
            numbers.sort_unstable_by_key(|number| (number.len(), *number));
        }
        let counts_from =
            |start: usize| (start..).zip(&numbers).all(|(number, &cell)| cell == number.to_string().as_bytes());
        if numbered.len() < 2
            || first.len() != self.contents.len()
            || rest.is_empty()
            || !counts_from(0) && !counts_from(1)
        {
            return Ok(false);
        }
        let is_short = numbered.len() <= if counts_from(0) { FEW_NUMBERS / 2 } else { FEW_NUMBERS };
        match (numbered.len() < numeric.len(), rest.iter().any(is_whole), is_short) {
            (true, ..) | (_, false, false) => Ok(true),
            (_, is_like_the_rest, true) if is_like_the_rest || counts_from(1) => Ok(false),
            _ => refuse!(
                "line {}: this row may be data or may number the columns; pass --header yes or --header no",
                first.line
            ),
        }
    }

    pub fn describe(&self, at: usize) -> String {
        match self.names.get(at).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {} ({})", at + 1, quoted(name)),
            None => format!("column {}", at + 1),
        }
    }
}
