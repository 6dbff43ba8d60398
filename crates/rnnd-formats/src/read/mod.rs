//! Reading vectors.

mod binary;
mod choice;
mod folder;
mod format;
mod input;
mod keys;
mod lists;
mod number;
mod sink;
mod store;
mod text;

use std::path::{Path, PathBuf};

use rnnd::{KeyKind, Metric, Rows};

pub use self::format::Format;
use self::input::Input;
use self::sink::Sink;
use self::store::Store;
pub use self::text::MAX_LINE_BYTES;
use crate::Result;
use crate::error::refuse;

/// The id column that means none.
const NO_IDS: &str = "none";

/// Which part of a data set is wanted, where one file holds them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Base,
    Queries,
    Neighbors,
}

/// What a file held.
#[derive(Debug)]
#[non_exhaustive]
pub struct Vectors {
    /// The rows, with their ids or labels. `f16`, `u8` and `i8` values keep their type, and others become `f32`.
    pub rows: Rows<'static>,
    /// The metric that the file names, if it does.
    pub metric: Option<Metric>,
    /// Choices that were made, such as a column left out, for the user to see.
    pub notes: Vec<String>,
    /// The number of rows that were read, which after a [peek](Reader::peek) is more than were kept.
    pub rows_read: usize,
    /// Where the vectors came from, such as `the column "embedding"`.
    pub vectors_from: String,
    /// Where the ids or labels came from, if there are any.
    pub keys_from: Option<String>,
    /// The kind of the keys, if a column gave each row its own. Text keys are the labels of `rows`.
    pub key_kind: Option<KeyKind>,
}

impl Vectors {
    /// The rows, with text from a column of ids as their [keys](Rows::keys) and not as labels.
    pub fn into_keyed_rows(self) -> Rows<'static> {
        if self.key_kind == Some(KeyKind::Text) { self.rows.labels_as_keys() } else { self.rows }
    }

    /// What was taken, in one line.
    pub fn summary(&self) -> String {
        let keys = match (&self.keys_from, self.key_kind) {
            (Some(source), Some(kind)) => format!("{kind} keys from {source}"),
            (Some(source), None) => format!("rows numbered in order, with labels from {source}"),
            (None, _) => "rows numbered in order".into(),
        };
        let Self { rows, rows_read, vectors_from, .. } = self;
        format!(
            "{rows_read} rows of {} {} values; vectors from {vectors_from}; {keys}",
            rows.dim(),
            rows.element_type()
        )
    }
}

/// Options for reading. Without any, it works a file out by itself, and refuses one that is ambiguous.
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct Reader {
    format: Option<Format>,
    column: Option<String>,
    id_column: Option<String>,
    limit: Option<usize>,
    header: Option<bool>,
    delimiter: Option<u8>,
    decimal_comma: Option<bool>,
    encoding: Option<String>,
    dim: Option<usize>,
    keys: Option<PathBuf>,
    key_kind: Option<KeyKind>,
    spool: Option<PathBuf>,
    memory: Option<u64>,
}

impl Reader {
    /// A reader with no options set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads files as this format, whatever their names.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// The column, field, tensor or data set that holds the vectors. In a text table it may also be a range of
    /// columns, counted from 1, such as `2-129`.
    pub fn column(self, name: impl Into<String>) -> Self {
        Self { column: Some(name.into()), ..self }
    }

    /// The column or field that holds the ids, or `none`. In a text table it may also be a number from 1, `first`
    /// or `last`. Whole numbers become ids, and anything else becomes labels.
    pub fn id_column(self, name: impl Into<String>) -> Self {
        Self { id_column: Some(name.into()), ..self }
    }

    /// Reads only the first `rows` rows.
    pub fn limit(self, rows: usize) -> Self {
        Self { limit: Some(rows), ..self }
    }

    /// Whether a text table's first row names its columns.
    pub fn header(self, header: bool) -> Self {
        Self { header: Some(header), ..self }
    }

    /// What separates a text table's columns. A space stands for any run of blanks.
    pub fn delimiter(self, delimiter: u8) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// Whether a text table's decimal mark is the comma or the point. The other then groups thousands.
    pub fn decimal_comma(self, comma: bool) -> Self {
        Self { decimal_comma: Some(comma), ..self }
    }

    /// The encoding of text that is neither UTF-8 nor UTF-16, such as `windows-1252`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// The values in a row. Raw rows need it, and any other file must agree.
    pub fn dim(self, dim: usize) -> Self {
        Self { dim: Some(dim), ..self }
    }

    /// Takes the keys from this file, which has one for each row: a line each, or an array in npy.
    pub fn keys(self, path: impl Into<PathBuf>) -> Self {
        Self { keys: Some(path.into()), ..self }
    }

    /// Reads ids as this kind, as an existing index needs them. As text, `150` is not a number; as numbers, `007` is
    /// refused.
    pub fn key_kind(self, kind: KeyKind) -> Self {
        Self { key_kind: Some(kind), ..self }
    }

    /// Keeps the rows out of memory: they go, a chunk at a time, to a nameless file in this folder, which is then
    /// mapped.
    pub fn spool(self, folder: impl Into<PathBuf>) -> Self {
        Self { spool: Some(folder.into()), ..self }
    }

    /// Stops as soon as there are more rows than a build in this much [memory](rnnd::Builder::memory) could take.
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// Reads files, or folders of them, as one set of rows to index. From HDF5 it takes `train`. The path `-` is
    /// standard input.
    pub fn read(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Base, Store::new(self.spool.as_deref())?, Sink::into_vectors)
    }

    /// Reads and checks all that [`read`](Self::read) does, and keeps only the first `rows` rows.
    pub fn peek(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>, rows: usize) -> Result<Vectors> {
        self.gather(paths, Role::Base, Store::first(rows), Sink::into_vectors)
    }

    /// Reads queries. From HDF5 it takes `test`.
    pub fn read_queries(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Queries, Store::new(None)?, Sink::into_vectors)
    }

    /// Reads each query's true neighbours, as ids, from ivecs, ibin, npy or HDF5's `neighbors`.
    pub fn read_neighbors(&self, path: impl AsRef<Path>) -> Result<Vec<Vec<u64>>> {
        self.gather([path], Role::Neighbors, Store::new(None)?, |sink, _| sink.into_neighbors())
    }

    /// Reads a text file that lists ids or labels: each line that is not blank, trimmed, with its number from 1.
    pub fn read_list(&self, path: impl AsRef<Path>) -> Result<Vec<(usize, String)>> {
        Input::with(path.as_ref(), self, |input| text::read_list(self, input))
    }

    /// The files that reading `path` would open: itself, or those in a folder.
    pub fn files(&self, path: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        self.files_noting(path.as_ref(), &mut Vec::new())
    }

    fn files_noting(&self, path: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
        if path.is_dir() {
            folder::shards(path, notes).map_err(|error| error.in_file(path))
        } else {
            Ok(vec![path.into()])
        }
    }

    fn gather<T>(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        role: Role,
        store: Store,
        finish: impl FnOnce(Sink, &Self) -> Result<T>,
    ) -> Result<T> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().to_owned()).collect();
        let Some(first) = paths.first() else { refuse!("no file was given") };
        if self.limit == Some(0) {
            refuse!("--limit must be at least 1");
        }
        if self.keys.is_some() && self.id_column.as_deref().is_some_and(|name| name != NO_IDS) {
            refuse!("a row has one key, so pass either --keys or --id-column");
        }
        let mut sink = Sink::new(role, self, store);
        for path in &paths {
            sink.is_shard = path.is_dir();
            for file in self.files_noting(path, &mut sink.notes)? {
                if sink.wanted() > 0 {
                    Input::with(&file, self, |input| self.read_file(input, &mut sink))?;
                }
            }
        }
        if let Some(path) = self.keys.as_ref().filter(|_| sink.len() > 0) {
            Input::with(path, self, |input| keys::read_file(self, input, &mut sink))?;
        }
        finish(sink, self).map_err(|error| error.in_file(first))
    }

    fn read_file(&self, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
        if input.head.is_empty() {
            return sink.found_no_rows();
        }
        match self.format.map_or_else(|| Format::detect(input, self.dim), Ok)? {
            Format::Text | Format::JsonLines => text::read(self, input, sink),
            format => binary::read(self, format, input, sink),
        }
    }
}
