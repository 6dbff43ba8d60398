//! Working out from a table's first records where its data starts and what each column is.

use std::collections::{BTreeMap, BTreeSet};

use super::cells::Record;
use super::numbers::{is_number, list_items};
use crate::Result;
use crate::error::{quoted, refuse};
use crate::read::choice::{is_id_name, listed, position};
use crate::read::sink::{Keys, whole_number};
use crate::read::{NO_IDS, Reader, Role};

/// Numeric columns with these names say what a row is, and are no part of its vector.
const NOT_VALUES: [&str; 5] = ["label", "class", "target", "category", "cluster"];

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
            _ if list_items(cell).is_some() => Self::List,
            _ => Self::Text,
        }
    }
}

/// The commonest of `values`; of those that tie, the greatest.
fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).map(|(value, _)| value)
}

fn count_values(record: &Record) -> usize {
    record.cells().filter(|cell| matches!(Content::of(cell), Content::Number | Content::List)).count()
}

pub(super) enum Values {
    Cells(Vec<usize>),
    List(usize),
}

pub(super) struct Columns {
    /// The number of records before the data.
    pub preamble: usize,
    pub header: Option<Record>,
    /// The number of rows that a word2vec header claims.
    pub claimed_rows: Option<u64>,
    pub contents: Vec<Content>,
    names: Vec<String>,
    pub values: Values,
    pub key: Option<(usize, Keys)>,
    /// Whether the key column has no name, as a data frame's row numbers do.
    pub key_is_unnamed: bool,
}

impl Columns {
    pub fn infer(reader: &Reader, sample: &[Record], role: Role, notes: &mut Vec<String>) -> Result<Self> {
        let data: Vec<&Record> = sample.iter().filter(|record| count_values(record) > 0).collect();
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
            if 4 * fractions > judged.len() { Some(Content::Number) } else { commonest(cells.map(Content::of)) }
        };
        let mut columns = Self {
            preamble: 0,
            header: None,
            claimed_rows: None,
            contents: (0..width).map(|at| content(at).unwrap_or(Content::Empty)).collect(),
            names: Vec::new(),
            values: Values::Cells(Vec::new()),
            key: None,
            key_is_unnamed: false,
        };
        columns.find_start(reader, sample)?;
        if let Some(header) =
            columns.header.as_ref().filter(|header| reader.header.is_none() && header.cells().all(is_number))
        {
            notes.push(format!("line {} numbers the columns, and is left out; --header no keeps it", header.line));
        }
        columns.choose_key(reader, notes)?;
        columns.choose_values(reader, role, notes)?;
        Ok(columns)
    }

    fn with(&self, content: Content) -> Vec<usize> {
        (0..self.contents.len()).filter(|&at| self.contents[at] == content).collect()
    }

    /// Whether a record is a comment or a Markdown fence. GloVe has the word `#`, and a spreadsheet writes `#N/A`.
    pub fn is_comment(&self, record: &Record) -> bool {
        let (first, is_labelled) = (record.cell(0), self.contents[0] == Content::Text);
        let could_be_row = || record.len() == self.contents.len() && 2 * count_values(record) >= record.len();
        first.starts_with(b"#") && (first.starts_with(b"# ") && !is_labelled || !could_be_row())
            || first.starts_with(b"```") && record.len() == 1
    }

    /// Passes over titles, comments and a header. A record that is mostly numbers is data, sound or not.
    fn find_start(&mut self, reader: &Reader, sample: &[Record]) -> Result<()> {
        let (width, numeric) = (self.contents.len(), self.with(Content::Number));
        let is_data = |record: &Record| {
            let has_list = record.cells().any(|cell| Content::of(cell) == Content::List);
            !self.is_comment(record)
                && (has_list
                    || 2 * count_values(record) > numeric.len().max(record.len() - 1)
                    || count_values(record) == record.len())
        };
        self.preamble = sample.iter().position(is_data).unwrap_or(0);
        if let [first, second, ..] = &sample[self.preamble..] {
            let whole = |at| whole_number(&String::from_utf8_lossy(first.cell(at)));
            if first.len() == 2 && second.len() > 2 && whole(1) == Some(numeric.len() as u64) {
                self.claimed_rows = whole(0);
                self.preamble += usize::from(self.claimed_rows.is_some());
            }
        }
        // R leaves the column of row names out of its header.
        let above =
            sample[..self.preamble].iter().rfind(|record| record.len() + 1 >= width && self.claimed_rows.is_none());
        let above = above.filter(|record| record.len() >= width || width > 2);
        let first = &sample[self.preamble];
        let first_is_header = match reader.header {
            Some(header) => header && above.is_none(),
            None => above.is_none_or(|_| width <= 2) && self.is_numbered_header(first, &sample[self.preamble + 1..])?,
        };
        self.preamble += usize::from(first_is_header);
        self.header = if first_is_header { Some(first) } else { above }.cloned();
        if let Some(header) = &self.header {
            let cells =
                header.cells().map(|cell| String::from_utf8_lossy(cell).trim_start_matches('#').trim().to_owned());
            self.names = std::iter::repeat_n(String::new(), width.saturating_sub(header.len())).chain(cells).collect();
            self.contents.resize(self.names.len(), Content::Empty);
        }
        Ok(())
    }

    /// Whether `first` names columns by their numbers, as a data frame does.
    fn is_numbered_header(&self, first: &Record, rest: &[Record]) -> Result<bool> {
        /// So few small numbers in order are no surprise in data.
        const FEW: usize = 4;
        let numeric = self.with(Content::Number);
        let numbered: Vec<usize> =
            numeric.iter().copied().filter(|&at| Content::of(first.cell(at)) == Content::Number).collect();
        let is_whole = |record: &Record| {
            numbered.iter().all(|&at| record.cell(at).iter().all(|byte| b"-0123456789".contains(byte)))
        };
        let mut numbers: Vec<&[u8]> = numbered.iter().map(|&at| first.cell(at)).collect();
        // Among fractions, a long row of them stands out in any order.
        if numbers.len() > FEW && !rest.iter().any(is_whole) {
            numbers.sort_by_key(|number| (number.len(), *number));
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
        let is_short = numbered.len() <= if counts_from(0) { FEW / 2 } else { FEW };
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

    fn find(&self, wanted: &str) -> Result<usize> {
        let width = self.contents.len();
        let by_number =
            wanted.parse::<usize>().ok().filter(|number| (1..=width).contains(number)).map(|number| number - 1);
        let by_end = [("first", 0), ("last", width - 1)].into_iter().find(|&(end, _)| end == wanted).map(|(_, at)| at);
        let Some(at) = by_number.or(position(&self.names, wanted)).or(by_end) else {
            refuse!(
                "it has no column {}; its {width} columns count from 1, and their names are {}",
                quoted(wanted),
                listed(&self.names)
            );
        };
        Ok(at)
    }

    fn is_unnamed(&self, at: usize) -> bool {
        self.names.get(at).is_some_and(|name| {
            name.is_empty() && self.contents[at] != Content::Empty
                || name.starts_with("Unnamed: ")
                || name.eq_ignore_ascii_case("index")
        })
    }

    fn choose_key(&mut self, reader: &Reader, notes: &mut Vec<String>) -> Result<()> {
        if let Some(wanted) = reader.id_column.as_deref() {
            self.key = if wanted == NO_IDS { None } else { Some((self.find(wanted)?, Keys::Ids)) };
            return Ok(());
        }
        let names: Vec<String> =
            (0..self.contents.len()).map(|at| self.names.get(at).cloned().unwrap_or((at + 1).to_string())).collect();
        let is_text: Vec<bool> = self.contents.iter().map(|&content| content == Content::Text).collect();
        self.key = reader.choose_keys(&names, &is_text, notes)?;
        if self.key.is_none() && self.is_unnamed(0) && self.contents.len() > 1 {
            (self.key, self.key_is_unnamed) = (Some((0, Keys::Ids)), true);
        }
        Ok(())
    }

    fn choose_values(&mut self, reader: &Reader, role: Role, notes: &mut Vec<String>) -> Result<()> {
        let is_key = |at: usize| self.key.is_some_and(|(key, _)| key == at);
        let lists = self.with(Content::List);
        self.values = match (reader.column.as_deref(), &lists[..]) {
            (Some(wanted), _) => {
                let range = wanted
                    .split_once('-')
                    .filter(|_| position(&self.names, wanted).is_none())
                    .unwrap_or((wanted, wanted));
                match (self.find(range.0)?, self.find(range.1)?) {
                    (first, last) if first == last && lists.contains(&first) => Values::List(first),
                    (first, last) => Values::Cells((first..=last).filter(|&at| !is_key(at)).collect()),
                }
            }
            (None, []) => {
                let mut cells = self.with(Content::Number);
                let names_a_row =
                    |at: usize| self.is_unnamed(at) || self.names.get(at).is_some_and(|name| is_id_name(name));
                cells.retain(|&at| !is_key(at) && !names_a_row(at));
                for stranger in self.strangers(&cells) {
                    notes.push(format!(
                        "{} is left out of the vectors; --column chooses a range",
                        self.describe(stranger)
                    ));
                    cells.retain(|&at| at != stranger);
                }
                self.check_no_text_among(&cells)?;
                self.sort_series(&mut cells, notes);
                Values::Cells(cells)
            }
            (None, _) => {
                let names: Vec<String> =
                    lists.iter().map(|&at| self.names.get(at).cloned().unwrap_or((at + 1).to_string())).collect();
                Values::List(lists[reader.choose_vectors("column", &names, role, notes)?])
            }
        };
        Ok(())
    }

    /// The numeric columns whose names set them apart from a series such as `x0, x1, x2`.
    fn strangers(&self, cells: &[usize]) -> Vec<usize> {
        /// Fewer names than this make no series.
        const SERIES: usize = 3;
        if self.names.is_empty() {
            return Vec::new();
        }
        let series = commonest(cells.iter().map(|&at| self.stem(at)));
        let members = cells.iter().filter(|&&at| Some(self.stem(at)) == series).count();
        let is_stranger = |&at: &usize| {
            members >= SERIES && 4 * members >= 3 * cells.len() && Some(self.stem(at)) != series
                || NOT_VALUES.iter().any(|name| name.eq_ignore_ascii_case(&self.names[at]))
        };
        cells.iter().copied().filter(is_stranger).take(cells.len().saturating_sub(1)).collect()
    }

    /// Tools that sort columns by name write `x1, x10, x2`, which would match no query from elsewhere.
    fn sort_series(&self, cells: &mut [usize], notes: &mut Vec<String>) {
        let number = |&at: &usize| self.names.get(at)?.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().ok();
        let distinct: BTreeSet<u64> = cells.iter().filter_map(number).collect();
        let is_series = distinct.len() == cells.len() && cells.iter().all(|&at| self.stem(at) == self.stem(cells[0]));
        if is_series && !cells.is_sorted_by_key(number) {
            cells.sort_by_key(number);
            notes.push(
                "the columns are read in the order of their numbers; --column FIRST-LAST keeps the file's".into(),
            );
        }
    }

    /// A column of text or of nothing may be a damaged one, if it lies among the values or is named as they are.
    fn check_no_text_among(&self, cells: &[usize]) -> Result<()> {
        let (Some(&first), Some(&last)) = (cells.first(), cells.last()) else { return Ok(()) };
        let is_named = |at: usize| self.names.get(at).is_some_and(|name| !name.is_empty());
        let is_among = |at: usize| (first..last).contains(&at) || is_named(at) && self.stem(at) == self.stem(first);
        let holds_none =
            |at: usize| self.contents[at] == Content::Text || self.contents[at] == Content::Empty && is_named(at);
        match (0..self.contents.len()).find(|&at| holds_none(at) && is_among(at) && self.key != Some((at, Keys::Ids))) {
            Some(at) => refuse!(
                "{} is among the numbers and holds none; choose the vector with --column FIRST-LAST",
                self.describe(at)
            ),
            None => Ok(()),
        }
    }

    /// A column's name without its number.
    fn stem(&self, at: usize) -> String {
        self.names[at].replace(|c: char| c.is_ascii_digit(), "").to_lowercase()
    }
}
