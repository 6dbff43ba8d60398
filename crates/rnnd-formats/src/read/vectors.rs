//! What reading gives.

use rnnd::{KeyKind, Metric, Rows};

/// What a file held.
#[derive(Debug)]
#[non_exhaustive]
pub struct Vectors {
    /// The rows, with their ids or labels. `f16`, `bf16`, `u8` and `i8` values keep their type, and others become `f32`.
    pub rows: Rows<'static>,
    /// The metric that the file names, if it does.
    pub metric: Option<Metric>,
    /// Choices that were made, such as a column left out, for the user to see.
    pub notes: Vec<String>,
    /// The number of rows that were read, which after a [peek](crate::Reader::peek) is more than were kept.
    pub rows_read: usize,
    /// Where the vectors came from, such as `the column "embedding"`.
    pub vectors_from: String,
    /// Where the ids or labels came from, if there are any.
    pub keys_from: Option<String>,
    /// The kind of the keys, if a column gave each row its own. Text keys are the labels of `rows`.
    pub key_kind: Option<KeyKind>,
    /// A common offset so large that rounding to `f32` has blurred near rows. Under L2, reading rows and queries with
    /// it as their [origin](crate::Reader::origin) changes no distance, and keeps them apart.
    pub lost_offset: Option<Vec<f64>>,
    /// Where the labels came from, if the reader was told their column. Text keys are then the keys of `rows` already.
    pub labels_from: Option<String>,
}

impl Vectors {
    /// The rows, with text from a column of ids as their [keys](Rows::keys) and not as labels.
    pub fn into_keyed_rows(self) -> Rows<'static> {
        let are_labels_keys = self.key_kind == Some(KeyKind::Text) && self.labels_from.is_none();
        if are_labels_keys { self.rows.labels_as_keys() } else { self.rows }
    }

    /// The notes that are about something left out or in doubt.
    #[doc(hidden)]
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        let notes = self.notes.iter().map(String::as_str).filter(|note| !note.starts_with(super::folder::FILES_READ));
        notes.chain(self.lost_offset.as_ref().map(|_| crate::LOST_OFFSET))
    }

    /// What was taken, in one line.
    pub fn summary(&self) -> String {
        let keys = match (&self.keys_from, self.key_kind) {
            (Some(source), Some(kind)) => format!("{kind} keys from {source}"),
            (Some(source), None) => format!("rows numbered in order, with labels from {source}"),
            (None, _) => "rows numbered in order".into(),
        };
        let Self { rows, rows_read, vectors_from, labels_from, .. } = self;
        let labels = labels_from.as_ref().map_or(String::new(), |source| format!("; labels from {source}"));
        format!(
            "{rows_read} rows of {} {} values; vectors from {vectors_from}; {keys}{labels}",
            rows.dim(),
            rows.element_type()
        )
    }
}
