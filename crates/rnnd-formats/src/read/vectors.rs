//! [`Vectors`], the public result of reading: the rows, and a record of where they came from.

use rnnd::{KeyKind, Metric, Rows};

/// The rows that a [`Reader`](crate::Reader) has read, with a record of what it took and what it left out.
///
/// A row is one vector. Its key is its unique name in an index, which is either a number (an id) or text. Its label is
/// a text that rows may share.
///
/// To index the rows, pass [`rows`](Self::rows) or [`into_keyed_rows`](Self::into_keyed_rows) to
/// [`rnnd::Builder::build`]. Use `into_keyed_rows` if the file may have text keys by which rows will later be looked
/// up, replaced or removed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Vectors {
    /// The vectors, with any ids and labels. By default `f16`, `bf16`, `u8` and `i8` values keep their type, booleans
    /// become `u8`, and all others become `f32`. `Reader::origin` makes all values `f32`, and `Reader::bits` can turn
    /// whole numbers into bytes.
    pub rows: Rows<'static>,
    /// The metric that the file names, as the HDF5 files of ann-benchmarks do, or `None` if it names none that rnnd
    /// has.
    pub metric: Option<Metric>,
    /// Messages to show the user about choices that the reader made, such as a column that it left out.
    pub notes: Vec<String>,
    /// The number of rows that were read. After a [peek](crate::Reader::peek) this may be more than `rows` holds.
    pub rows_read: usize,
    /// A description of where the vectors came from, such as `the column "embedding"`.
    pub vectors_from: String,
    /// A description of where the keys came from. If there are no keys, it describes a column of labels that the reader
    /// found by itself, and is `None` if there is none.
    pub keys_from: Option<String>,
    /// Whether the keys are numbers or text, or `None` if no column or file gave the rows keys. Text keys are stored as
    /// the labels of `rows`, unless [`labels_from`](Self::labels_from) is set.
    pub key_kind: Option<KeyKind>,
    /// An estimate of the rows' mean, if they lie so far from the origin that rounding them to `f32` has probably
    /// changed their nearest neighbours.
    ///
    /// Under L2, read both the rows and the queries again with this point as their [origin](crate::Reader::origin).
    /// That changes no distance, and keeps the precision.
    pub lost_offset: Option<Vec<f64>>,
    /// A description of where the labels came from, if [`label_column`](crate::Reader::label_column) was set. In that
    /// case any text keys are already the [keys](Rows::keys) of `rows`.
    pub labels_from: Option<String>,
}

impl Vectors {
    /// Returns the rows, with any text keys that are stored as their labels moved to their [keys](Rows::keys). Rows
    /// with number keys, or with no keys, are returned unchanged.
    pub fn into_keyed_rows(self) -> Rows<'static> {
        let are_labels_keys = self.key_kind == Some(KeyKind::Text) && self.labels_from.is_none();
        if are_labels_keys { self.rows.labels_as_keys() } else { self.rows }
    }

    /// Lists the notes that call for the user's attention, which is all but the routine note on a folder's files, and
    /// then a warning if there is a [`lost_offset`](Self::lost_offset).
    #[doc(hidden)]
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        let notes = self.notes.iter().map(String::as_str).filter(|note| !note.starts_with(super::folder::FILES_READ));
        notes.chain(self.lost_offset.as_ref().map(|_| crate::LOST_OFFSET_WARNING))
    }

    /// Describes in one line, for the user, the number, dimension and type of the rows, and where their vectors, keys
    /// and labels came from.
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
