//! Indexes whose rows are rounded: telling what that has cost, and measuring hits again on the originals.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;

use rnnd::__private::{Searchable, remeasure, rounding};
use rnnd::{Answers, Error, Key, KeyKind, Rounding, Rows, Store};
use rnnd_formats::Reader;
use serde_json::Value;

use crate::console::{About, Outcome};
use crate::options::noted;

/// It displays as a further line of a report, if rows are rounded.
pub struct Rounded(Store, Option<Rounding>);

impl Rounded {
    pub fn of(index: &dyn Searchable) -> Self {
        Self(index.parts()[0].store(), rounding(index))
    }

    /// A `report` with its fields.
    pub fn beside(&self, mut report: Value) -> Value {
        let rounding = self.1.unwrap_or_default();
        report["store"] = self.0.to_string().into();
        report["rounding_error"] = rounding.relative_error().into();
        report["rounding_recall_loss"] = rounding.recall_loss().into();
        report["rounding_worst_recall_loss"] = rounding.worst_recall_loss().into();
        report
    }
}

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(store, Some(rounding)) = self else { return Ok(()) };
        let (percent, loss) = (100.0 * rounding.relative_error(), rounding.recall_loss());
        let worst = rounding.worst_recall_loss();
        write!(
            f,
            "\nthe store {store} moves a row by {percent:.2}% of its length, which costs {loss:.3} of recall@10, and {worst:.3} in the worst group of rows"
        )
    }
}

/// The rows that an index was built from.
pub struct Originals<'a> {
    path: &'a Path,
    rows: Rows<'static>,
}

impl<'a> Originals<'a> {
    pub fn read(reader: Reader, path: &'a Path) -> Outcome<Self> {
        Ok(Self { path, rows: noted(reader.read([path])?).into_keyed_rows() })
    }

    /// The `answers` to `queries` with their true distances, and only the hits that `keep` accepts by place and distance.
    pub fn remeasure(
        &self,
        index: &dyn Searchable,
        queries: &Rows<'_>,
        answers: &Answers,
        keep: impl Fn(usize, f32) -> bool,
    ) -> Outcome<Answers> {
        let key = |row: usize| match index.key_kind() {
            KeyKind::Number => Key::Number(self.rows.id(row).unwrap_or(row as u64)),
            _ => Key::Text(self.rows.label(row).unwrap_or_default()),
        };
        let places = HashMap::<_, _>::from_iter((0..self.rows.len()).map(|row| (key(row), row)));
        let original = |id: u64| {
            let key = index.key(id).ok_or(Error::UnknownId(id))?;
            let row = places.get(&key).and_then(|&row| self.rows.get(row));
            row.ok_or_else(|| Error::Invalid(format!("it has no row with the key {key}")))
        };
        let one = |(at, hits): (usize, &[rnnd::Hit])| {
            let mut hits = hits.to_vec();
            remeasure(index, &queries.get(at).unwrap_or_default(), &mut hits, original).about(self.path)?;
            hits.truncate((0..hits.len()).take_while(|&place| keep(place, hits[place].distance)).count());
            Ok(hits)
        };
        answers.iter().enumerate().map(one).collect()
    }
}
