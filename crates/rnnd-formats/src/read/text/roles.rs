//! Chooses which columns of a text table hold the vector, and which the keys (unique row ids) and the labels (texts
//! that rows may share).
//!
//! `Columns::infer` calls [`Columns::choose`] once it knows the header and each column's kind of content. The rules for
//! named fields in the module `choice` apply here too. This module adds those for tables without names or types. A
//! series is a set of columns whose names differ only in a number, such as `x0, x1, x2`, and its stem is what the names
//! share.

use std::collections::HashSet;

use super::cells::Record;
use super::columns::{Columns, Content, commonest};
use crate::Result;
use crate::error::{listed, quoted, refuse};
use crate::read::choice::{Field, Holds, Values, is_vector_name, may_name_ids, note_left_out, position};
use crate::read::keys::KeyRole;
use crate::read::lists;
use crate::read::options::{NO_IDS, Options};
use crate::read::series::{self, MIN_SERIES_LEN};
use crate::read::sink::Sink;

/// A numeric column with one of these names is taken to describe its row, and by default is no part of the vector.
const METADATA_NAMES: [&str; 5] = ["label", "class", "target", "category", "cluster"];

/// Returns whether a numeric column called `name` describes its row, as an id or a class does, instead of holding a
/// value.
pub(super) fn is_metadata_name(name: &str) -> bool {
    may_name_ids(name) || METADATA_NAMES.iter().chain(&["index"]).any(|other| other.eq_ignore_ascii_case(name))
}

impl Columns {
    /// Sets `values` (the vector's columns) and `keys` (the columns that may hold keys or labels) from the columns'
    /// names and the table's first `rows`. For messages to the user, it records in `sink` where the vectors come from
    /// and which columns are left out.
    pub fn choose(&mut self, options: &Options, rows: &[&Record], sink: &mut Sink) -> Result<()> {
        let field = |at: usize| {
            let mut cells = rows.iter().map(|record| record.cell(at)).filter(|cell| !cell.is_empty());
            let holds = match self.contents[at] {
                Content::List if cells.clone().all(|cell| lists::holds(cell, true) == Holds::WholeLists) => {
                    Holds::WholeLists
                }
                Content::List => Holds::Vectors,
                Content::Number if cells.all(|cell| cell.iter().all(|byte| b"-0123456789".contains(byte))) => {
                    Holds::WholeNumbers
                }
                Content::Number | Content::Empty => Holds::Scalars,
                Content::Text => Holds::Text,
            };
            Field::new(self.names.get(at).cloned().unwrap_or((at + 1).to_string()), holds)
        };
        let fields = Vec::from_iter((0..self.contents.len()).map(field));
        self.choose_keys(options, &fields)?;
        self.choose_values(options, &fields, sink)?;
        if let (Values::Cells(cells), false) = (&mut self.values, self.names.is_empty()) {
            sink.match_earlier_columns(cells, &fields);
        }
        if options.column.is_none() && options.id_column.as_deref().is_none_or(|name| name == NO_IDS) {
            self.check_text(rows)?;
        }
        let mut taken =
            Vec::from_iter((0..fields.len()).map(|at| self.contents[at] == Content::Empty || self.is_key(at)));
        self.values.fields().iter().for_each(|&at| taken[at] = true);
        note_left_out("column", &fields, |at| taken[at], sink);
        sink.vectors_from = match &self.values {
            Values::Cells(cells) if cells.len() > 1 => {
                format!("{} to {}", self.describe(cells[0]), self.describe(cells[cells.len() - 1]))
            }
            Values::Cells(cells) => cells.first().map_or(String::new(), |&at| self.describe(at)),
            &Values::List(at) => self.describe(at),
        };
        Ok(())
    }

    fn is_key(&self, at: usize) -> bool {
        self.keys.iter().any(|key| key.0 == at)
    }

    /// Returns the position of the column that the user calls `wanted`: a number from 1, a name, `first` or `last`.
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

    /// Returns whether the header marks column `at` as a data frame's index (its row names): with no name, `Unnamed: 0`
    /// or `index`.
    fn is_unnamed(&self, at: usize) -> bool {
        self.names.get(at).is_some_and(|name| {
            name.is_empty() && self.contents[at] != Content::Empty
                || name.starts_with("Unnamed: ")
                || name.eq_ignore_ascii_case("index")
        })
    }

    /// Sets `keys` to the columns that may hold the keys or the labels. If the user has named a column of labels, no
    /// other is taken for the labels.
    fn choose_keys(&mut self, options: &Options, fields: &[Field]) -> Result<()> {
        let Some(wanted) = &options.label_column else { return self.choose_ids(options, fields) };
        let labels = self.find(wanted)?;
        self.choose_ids(&Options { label_column: Some(fields[labels].name.clone()), ..options.clone() }, fields)?;
        self.keys.retain(|&(at, role)| role != KeyRole::Labels && (at != labels || options.id_column.is_some()));
        self.key_is_unnamed &= labels != 0;
        self.keys.push((labels, KeyRole::Labels));
        Ok(())
    }

    fn choose_ids(&mut self, options: &Options, fields: &[Field]) -> Result<()> {
        if let Some(wanted) = options.id_column.as_deref() {
            self.keys = if wanted == NO_IDS { Vec::new() } else { vec![(self.find(wanted)?, KeyRole::Ids)] };
            return Ok(());
        }
        self.keys = options.choose_keys(fields)?;
        self.keys.retain(|&(at, role)| role != KeyRole::MaybeIndex || fields[at].holds == Holds::WholeNumbers);
        self.keys.retain(|&(_, role)| role != KeyRole::Labels || options.label_column.is_none());
        let is_named = |keys: &[(usize, KeyRole)]| keys.iter().any(|key| key.1 != KeyRole::MaybeIndex);
        if options.keys.is_some() {
            return Ok(());
        }
        if !is_named(&self.keys) && self.is_unnamed(0) && self.contents.len() > 1 {
            (self.keys, self.key_is_unnamed) = (vec![(0, KeyRole::Ids)], true);
        } else if self.names.is_empty() && self.contents.contains(&Content::List) {
            // A database dump has vectors as lists and no header. Its key is usually the first column, or else the
            // first that has whole numbers.
            let may_be_key =
                |at: usize| fields[at].holds == Holds::WholeNumbers || at == 0 && fields[at].holds == Holds::Text;
            self.keys.extend(
                (0..fields.len())
                    .find(|&at| may_be_key(at))
                    .filter(|&at| fields[at].holds == Holds::WholeNumbers || self.with(Content::Text).len() > 1)
                    .map(|at| (at, KeyRole::MaybeIds)),
            );
        }
        Ok(())
    }

    /// Sets `values` to the columns that `--column` names, or else to a column of lists, or else to the numeric
    /// columns other than those that hold keys or describe their row.
    fn choose_values(&mut self, options: &Options, fields: &[Field], sink: &mut Sink) -> Result<()> {
        let (lists, mut cells) = (self.with(Content::List), self.with(Content::Number));
        let names_a_row = |at: usize| {
            self.is_unnamed(at)
                || self.names.get(at).is_some_and(|name| may_name_ids(name) && fields[at].holds == Holds::WholeNumbers)
        };
        cells.retain(|&at| !self.is_key(at) && !names_a_row(at));
        self.values = match (options.column.as_deref(), &lists[..]) {
            (Some(wanted), _) => {
                let range = wanted
                    .split_once('-')
                    .filter(|_| position(&self.names, wanted).is_none())
                    .unwrap_or((wanted, wanted));
                match (self.find(range.0)?, self.find(range.1)?) {
                    (first, last) if first == last && self.contents[first] != Content::Number => Values::List(first),
                    (first, last) => {
                        self.keys.retain(|&(at, role)| role == KeyRole::Ids || !(first..=last).contains(&at));
                        Values::Cells((first..=last).filter(|&at| !self.is_key(at)).collect())
                    }
                }
            }
            (None, []) => {
                let metadata_columns = self.metadata_columns(&cells);
                cells.retain(|at| !metadata_columns.contains(at));
                self.check_no_text_among(&cells)?;
                let named = |&at: &usize| {
                    matches!(self.contents[at], Content::Text | Content::Empty) && is_vector_name(&fields[at].name)
                };
                if let Some(at) = (0..fields.len()).find(named).filter(|_| cells.len() < 2 * MIN_SERIES_LEN) {
                    refuse!(
                        "{} is named as the vectors, but its cells are no lists of numbers; to take other columns, pass --column FIRST-LAST",
                        self.describe(at)
                    );
                }
                self.sort_series(&mut cells, sink);
                Values::Cells(cells)
            }
            (None, _) => {
                let at = options.choose_vectors("column", fields, sink)?;
                let fractions = cells.iter().filter(|&&at| fields[at].holds == Holds::Scalars).count();
                let rivals = if fields[at].holds == Holds::WholeLists { cells.len() } else { fractions / 2 };
                if rivals > MIN_SERIES_LEN && !is_vector_name(&fields[at].name) {
                    refuse!(
                        "the vectors could be the lists in {} or the {} columns of numbers; choose with --column",
                        self.describe(at),
                        cells.len()
                    );
                }
                Values::List(at)
            }
        };
        Ok(())
    }

    /// Returns those of the numeric columns `cells` whose names show that they are no part of the vector. Either the
    /// name is one of `METADATA_NAMES`, or at least three quarters of the columns form a series and this one is not in
    /// it. At least one column is always left for the vector.
    fn metadata_columns(&self, cells: &[usize]) -> Vec<usize> {
        if self.names.is_empty() {
            return Vec::new();
        }
        let series = commonest(cells.iter().map(|&at| self.stem(at)));
        let members = cells.iter().filter(|&&at| Some(self.stem(at)) == series).count();
        let is_metadata = |&at: &usize| {
            members >= MIN_SERIES_LEN && 4 * members >= 3 * cells.len() && Some(self.stem(at)) != series
                || METADATA_NAMES.iter().any(|name| name.eq_ignore_ascii_case(&self.names[at]))
        };
        cells.iter().copied().filter(is_metadata).take(cells.len().saturating_sub(1)).collect()
    }

    /// If `cells` are a series, puts them in the order of their numbers. Tools that sort columns by name write
    /// `x1, x10, x2`, and vectors in that order would not match queries from elsewhere.
    fn sort_series(&self, cells: &mut [usize], sink: &mut Sink) {
        let number = |&at: &usize| series::number(self.names.get(at)?);
        let distinct: HashSet<u64> = cells.iter().filter_map(number).collect();
        let is_series = distinct.len() == cells.len() && cells.iter().all(|&at| self.stem(at) == self.stem(cells[0]));
        if is_series && !cells.is_sorted_by_key(number) {
            series::sort_by_number(cells, &|at| number(&at));
            sink.note(
                "the columns are read in the order of their numbers; --column FIRST-LAST keeps the file's".into(),
            );
        }
    }

    /// Fails if a text column, or a named but empty one, lies between the value columns `cells` or shares their stem.
    /// It is then probably a damaged value column, and leaving it out would drop a dimension. The column that is known
    /// to hold the keys is exempt.
    fn check_no_text_among(&self, cells: &[usize]) -> Result<()> {
        let (Some(&first), Some(&last)) = (cells.first(), cells.last()) else { return Ok(()) };
        let is_named = |at: usize| self.names.get(at).is_some_and(|name| !name.is_empty());
        let is_among = |at: usize| (first..last).contains(&at) || is_named(at) && self.stem(at) == self.stem(first);
        let holds_none =
            |at: usize| self.contents[at] == Content::Text || self.contents[at] == Content::Empty && is_named(at);
        match (0..self.contents.len())
            .find(|&at| holds_none(at) && is_among(at) && !self.keys.contains(&(at, KeyRole::Ids)))
        {
            Some(at) => refuse!(
                "{} is among the numbers and holds none; choose the vector with --column FIRST-LAST",
                self.describe(at)
            ),
            None => Ok(()),
        }
    }

    /// Returns the name of column `at` in lower case and without its digits.
    fn stem(&self, at: usize) -> String {
        series::stem(&self.names[at])
    }
}
