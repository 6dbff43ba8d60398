//! Works out the layout of a text table from its first records: where the data starts, whether there is a header, and
//! what kind of content each column has.
//!
//! A record is one row of the table, split into cells, and the sample is the first few dozen records. The module
//! `table` calls [`Columns::infer`] on the sample, and reads the whole file by the result. The module `roles` adds the
//! choice of the columns that hold the vector, the keys (unique row ids) and the labels (texts that rows may share).
//! The `sink` argument takes messages for the user on what was chosen.

use std::collections::BTreeMap;

use super::cells::Record;
use super::roles::is_metadata_name;
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::{Holds, Values};
use crate::read::keys::{KeyRole, whole_number};
use crate::read::lists;
use crate::read::numerals::is_number;
use crate::read::options::Options;
use crate::read::sink::Sink;

/// Up to this many small numbers in order, such as `1,2,3,4`, may well be data and not a header of column numbers.
pub(super) const FEW_NUMBERS: usize = 4;

/// The kind of content of a cell, or of most cells of a column. A `List` is a whole vector in one cell.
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

/// Returns the most frequent of `values`, and the greatest of them in a tie.
pub(super) fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).map(|(value, _)| value)
}

/// Returns the cells of a header as column names, without any leading `#`.
fn names(record: &Record) -> Vec<String> {
    record.cells().map(|cell| String::from_utf8_lossy(cell).trim_start_matches('#').trim().to_owned()).collect()
}

/// Counts the cells of `record` that are numbers or lists of numbers.
fn count_values(record: &Record) -> usize {
    record.cells().filter(|cell| matches!(Content::of(cell), Content::Number | Content::List)).count()
}

/// Returns the position of the column that may hold rows of bits (bit vectors, for Hamming or Jaccard distance) as
/// hashes, which spell their bytes in hexadecimal. Returns `None` unless there is exactly one such column.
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

/// Returns the position of a column whose vectors are encoded, and so look like plain text. For rows of bits that is a
/// column of hashes. Otherwise it is a column that the first record names as the vectors, and in which the second
/// record has base64.
pub(super) fn encoded_column(options: &Options, sample: &[Record]) -> Option<usize> {
    if options.reads_bits {
        return hash_column(options, sample);
    }
    let [header, row, ..] = sample else { return None };
    let is_encoded = |cell| Content::of(cell) == Content::Text && lists::holds(cell, true) == Holds::Vectors;
    (0..header.len())
        .find(|&at| options.expects_vectors_in(&String::from_utf8_lossy(header.cell(at))) && is_encoded(row.cell(at)))
}

/// The layout of a text table. Columns are identified by their position from 0.
pub(super) struct Columns {
    /// The number of records before the first row of data, including any header.
    pub preamble: usize,
    pub header: Option<Record>,
    /// The number of rows that the first line claims, if that line is word2vec's `rows dimension`.
    pub claimed_rows: Option<u64>,
    pub contents: Vec<Content>,
    /// The name of each column. The list is empty if there is no header.
    pub names: Vec<String>,
    /// The column or columns that hold the vector.
    pub values: Values,
    /// The columns that may hold keys or labels, each with its role.
    pub keys: Vec<(usize, KeyRole)>,
    /// Whether the first column was taken for the keys because it has no real name, as with the row names (the index)
    /// that pandas writes. It is dropped later if it only numbers the rows.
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
        // A record with a damaged hash must count as data, so that it is refused later and not skipped as a header. It
        // is told from a header by its many digits, since a column's name has few.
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
        // The first record of `width` cells may still prove to be a header of numbers, so it does not count towards the
        // columns' contents if there are at least two others.
        let full: Vec<&Record> = data.into_iter().filter(|record| record.len() == width).collect();
        let judged = &full[usize::from(full.len() > 2)..];
        let content = |at: usize| {
            let cells = judged.iter().map(|record| record.cell(at)).filter(|cell| !cell.is_empty());
            // A column is numeric if over a quarter of its cells are numbers with a decimal point, even if most other
            // cells are damaged. Whole numbers do not count here, because a column of labels may have some.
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

    /// Returns the positions of the columns that have this `content`.
    pub fn with(&self, content: Content) -> Vec<usize> {
        (0..self.contents.len()).filter(|&at| self.contents[at] == content).collect()
    }

    /// Returns whether `record` is a comment or a Markdown code fence.
    ///
    /// Not every record that starts with `#` is a comment: GloVe has the word `#`, and a spreadsheet writes `#N/A`. So
    /// such a record is usually taken for data if it has the shape of a row of data.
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

    /// Finds the first row of data after any titles, comments and header, and sets `preamble`, `header`, `names` and
    /// `claimed_rows`. A record that is mostly numbers counts as data even if it is damaged, so that it is refused and
    /// not skipped. `is_encoded` says whether a record has a vector in base64 or as a hash.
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
        // word2vec's text format starts with a line that gives the number of rows and the dimension.
        if let [first, second, ..] = &sample[self.preamble..] {
            let whole = |at| whole_number(&String::from_utf8_lossy(first.cell(at)));
            let claims_enough = whole(0) >= Some((sample.len() - self.preamble - 1) as u64);
            let has_words = whole(1) == Some(width as u64 - 1) && numeric.len() == width && claims_enough;
            if first.len() == 2 && second.len() > 2 && (has_words || whole(1) == Some(numeric.len() as u64)) {
                // If each row has one number more than the dimension, the first column holds the words, even though
                // they are all numbers, as the node ids in the embedding of a graph are.
                self.contents[0] = if has_words { Content::Text } else { self.contents[0] };
                self.claimed_rows = whole(0);
                self.preamble += usize::from(self.claimed_rows.is_some());
            }
        }
        // A header may be one cell short, because R gives its column of row names no heading.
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

    /// Returns the column names in `record`, which stands above the data `rows`. Returns `None` if the record does not
    /// fit the columns, and so is a title or comment that has about their number of cells by chance.
    fn names_in(&self, record: &Record, rows: &[Record]) -> Option<Vec<String>> {
        let (width, mut names) = (self.contents.len(), names(record));
        let has_fractions = |at: usize| {
            self.contents[at] == Content::Number
                && rows.iter().any(|row| row.len() == width && row.cell(at).contains(&b'.'))
        };
        if !record.cell(0).starts_with(b"#") {
            return (names.len() >= width || width > 2 && !has_fractions(0)).then_some(names);
        }
        // NumPy's `savetxt` puts `#` before its header, and that is no column's name. Other programs use `#` as the
        // name of a column of row numbers or labels.
        let has_row_numbers = names.len() == width
            && !has_fractions(0)
            && (self.contents[0] == Content::Text || (1..width).any(has_fractions));
        if record.cell(0) == b"#" && !has_row_numbers {
            names.remove(0);
        }
        let is_misplaced = |at: usize| has_fractions(at) && is_metadata_name(&names[at]);
        (names.len() == width && !(0..width).any(is_misplaced)).then_some(names)
    }

    /// Returns whether `first` is a header that numbers the columns, such as the `0,1,2` that pandas writes, and not a
    /// row of data like the `rest`. It fails if the record could be either.
    fn is_numbered_header(&self, first: &Record, rest: &[Record]) -> Result<bool> {
        let numeric = self.with(Content::Number);
        let numbered: Vec<usize> =
            numeric.iter().copied().filter(|&at| Content::of(first.cell(at)) == Content::Number).collect();
        let is_whole = |record: &Record| {
            numbered.iter().all(|&at| record.cell(at).iter().all(|byte| b"-0123456789".contains(byte)))
        };
        let mut numbers: Vec<&[u8]> = numbered.iter().map(|&at| first.cell(at)).collect();
        // If all the other rows have fractions, more than `FEW_NUMBERS` column numbers are a header in any order.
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
        // The match is on whether the record has a name or a gap above some numeric column, whether some later row also
        // has only whole numbers, and whether the run of numbers is short enough to be chance.
        match (numbered.len() < numeric.len(), rest.iter().any(is_whole), is_short) {
            (true, ..) | (_, false, false) => Ok(true),
            (_, is_like_the_rest, true) if is_like_the_rest || counts_from(1) => Ok(false),
            _ => refuse!(
                "line {}: this row may be data or may number the columns; pass --header yes or --header no",
                first.line
            ),
        }
    }

    /// Describes the column at `at` for a message, as in `column 3 ("x2")`.
    pub fn describe(&self, at: usize) -> String {
        match self.names.get(at).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {} ({})", at + 1, quoted(name)),
            None => format!("column {}", at + 1),
        }
    }
}
