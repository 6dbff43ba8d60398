//! Names the rows in the output of `rnnd dedup` and `rnnd pairs`: each by its key from the file, or else by its
//! position.
//!
//! A *key* is unique, and is either a number (an *id*) or a text. A *label* is a text that several rows may share.

use rayon::prelude::*;
use rnnd::{KeyKind, Rows};
use rnnd_formats::Vectors;
use rnnd_formats::records::{Cell, CellKind};

/// Rows whose keys have been checked to be unique.
pub(super) struct KeyedRows {
    pub rows: Rows<'static>,
    /// The type of an output column that holds these keys. It is `LargeNumber` if some id does not fit an `i64`.
    pub kind: CellKind,
}

impl KeyedRows {
    /// Fails if a key is repeated, since the output could not tell those rows apart. The message suggests setting
    /// `id_flag`, the flag that chooses this file's column of ids, to `none`.
    pub fn new(Vectors { rows, key_kind, .. }: Vectors, id_flag: &str) -> Result<Self, String> {
        let is_large = |row: usize| rows.id(row).is_some_and(|id| i64::try_from(id).is_err());
        let kind = match key_kind {
            Some(KeyKind::Text) => CellKind::Text,
            _ if (0..rows.len()).any(is_large) => CellKind::LargeNumber,
            _ => CellKind::Number,
        };
        let (keyed, mut order) = (Self { kind, rows }, Vec::new());
        order.extend(0..keyed.rows.len() as u32);
        order.par_sort_unstable_by(|&a, &b| keyed.key(a).partial_cmp(&keyed.key(b)).expect("keys are no floats"));
        match order.windows(2).find(|pair| keyed.key(pair[0]) == keyed.key(pair[1])) {
            Some(pair) => Err(format!("the key {} is repeated; {id_flag} none numbers the rows", keyed.name(pair[0]))),
            None => Ok(keyed),
        }
    }

    /// Returns the key of the row at this position. The reader delivers text keys as the rows' labels.
    pub fn key(&self, row: u32) -> Cell<'_> {
        match self.kind {
            CellKind::Text => Cell::Text(self.rows.label(row as usize).unwrap_or_default()),
            _ => Cell::Number(self.rows.id(row as usize).unwrap_or(row.into())),
        }
    }

    /// Returns a row's label. It is `None` if the row has none, or if the labels serve as the keys.
    pub fn label(&self, row: u32) -> Option<&str> {
        self.rows.label(row as usize).filter(|_| self.kind != CellKind::Text)
    }

    /// Returns a row's key and any label, as text for people to read.
    pub fn name(&self, row: u32) -> String {
        /// A key or label is cut to this many characters, so that an example pair fits on a line.
        const MOST_CHARS: usize = 60;
        let quoted = |text: &str| format!("{:?}", String::from_iter(text.chars().take(MOST_CHARS)));
        match (self.key(row), self.label(row)) {
            (Cell::Number(id), Some(label)) => format!("{id} {}", quoted(label)),
            (Cell::Number(id), None) => id.to_string(),
            _ => quoted(self.rows.label(row as usize).unwrap_or_default()),
        }
    }
}
