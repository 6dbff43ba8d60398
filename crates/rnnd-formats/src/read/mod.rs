//! Reading vectors.
//!
//! Modules depend one way. `options`, `input` and `sink` are what every reader works with. `text` and `binary` are the
//! readers, `detect` picks one for a file, and this module runs them.

mod binary;
mod bits;
mod choice;
mod conversion;
mod detect;
mod folder;
mod format;
mod input;
mod key_file;
mod keys;
mod lists;
mod manifests;
mod number;
mod numerals;
mod options;
mod packed;
mod series;
mod sink;
mod store;
mod table_logs;
mod text;
mod vectors;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rnnd::KeyKind;

pub use self::format::Format;
use self::input::Input;
pub use self::input::MAX_LINE_BYTES;
use self::options::{NO_IDS, Options, Role};
use self::sink::Sink;
use self::store::Store;
pub use self::vectors::Vectors;
use crate::Result;
use crate::error::refuse;

/// Options for reading. Without any, it works a file out by itself, and refuses one that is ambiguous.
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct Reader(Options);

impl Reader {
    /// A reader with no options set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads files as this format, whatever their names.
    pub fn format(self, format: Format) -> Self {
        Self(Options { format: Some(format), ..self.0 })
    }

    /// The column, field, tensor or data set that holds the vectors. Where each value has a column, it is a range
    /// of those, by name or counted from 1, such as `x0-x127` or `2-129`.
    pub fn column(self, name: impl Into<String>) -> Self {
        Self(Options { column: Some(name.into()), ..self.0 })
    }

    /// The column or field that holds the ids, or `none`. In a text table it may also be a number from 1, `first`
    /// or `last`. Whole numbers become ids, and anything else becomes labels.
    pub fn id_column(self, name: impl Into<String>) -> Self {
        Self(Options { id_column: Some(name.into()), ..self.0 })
    }

    /// The column or field that holds the [labels](rnnd::Rows::labels), such as each chunk's document. They may repeat, and
    /// an empty cell is no label. Any ids are read beside them, and text ones become the rows' keys.
    pub fn label_column(self, name: impl Into<String>) -> Self {
        Self(Options { label_column: Some(name.into()), ..self.0 })
    }

    /// Reads only the first `rows` rows.
    pub fn limit(self, rows: usize) -> Self {
        Self(Options { limit: Some(rows), ..self.0 })
    }

    /// Whether a text table's first row names its columns.
    pub fn header(self, header: bool) -> Self {
        Self(Options { header: Some(header), ..self.0 })
    }

    /// What separates a text table's columns. A space stands for any run of blanks.
    pub fn delimiter(self, delimiter: u8) -> Self {
        Self(Options { delimiter: Some(delimiter), ..self.0 })
    }

    /// Whether a text table's decimal mark is the comma or the point. The other then groups thousands.
    pub fn decimal_comma(self, comma: bool) -> Self {
        Self(Options { decimal_comma: Some(comma), ..self.0 })
    }

    /// The encoding of text that is neither UTF-8 nor UTF-16, such as `windows-1252`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self(Options { encoding: Some(label.into()), ..self.0 })
    }

    /// The values in a row. Raw rows need it, it tells the type of a column of bytes, and any other file must agree.
    pub fn dim(self, dim: usize) -> Self {
        Self(Options { dim: Some(dim), ..self.0 })
    }

    /// Takes the keys from this file, which has one for each row: a line each, or an array in npy.
    pub fn keys(self, path: impl Into<PathBuf>) -> Self {
        Self(Options { keys: Some(path.into()), ..self.0 })
    }

    /// Reads ids as this kind, as an existing index needs them. As text, `150` is not a number; as numbers, `007` is
    /// refused.
    pub fn key_kind(self, kind: KeyKind) -> Self {
        Self(Options { key_kind: Some(kind), ..self.0 })
    }

    /// Keeps the rows out of memory: they go, a chunk at a time, to a nameless file in this folder, which is then
    /// mapped.
    pub fn spool(self, folder: impl Into<PathBuf>) -> Self {
        Self(Options { spool: Some(folder.into()), ..self.0 })
    }

    /// Stops as soon as there are more rows than a build in this much [memory](rnnd::Builder::memory) could take.
    pub fn memory(self, bytes: u64) -> Self {
        Self(Options { memory: Some(bytes), ..self.0 })
    }

    /// Subtracts this point from every row, before it is rounded to `f32`. See [`Vectors::lost_offset`].
    pub fn origin(self, point: impl Into<Vec<f64>>) -> Self {
        Self(Options { origin: point.into(), ..self.0 })
    }

    /// Whether the rows are bits, for Hamming or Jaccard distance. Then a column of bytes or of hashes in hexadecimal is read
    /// as it stands, booleans are packed eight to a byte, and whole numbers are taken for bytes.
    pub fn bits(self, reads_bits: bool) -> Self {
        Self(Options { reads_bits, ..self.0 })
    }

    /// Leaves out the file's ids, which the caller has others for, but not its labels.
    #[doc(hidden)]
    pub fn skip_ids(self) -> Self {
        Self(Options { skips_ids: true, ..self.0 })
    }

    /// Fails soon after this flag is set.
    #[doc(hidden)]
    pub fn cancel(self, cancelled: Arc<AtomicBool>) -> Self {
        Self(Options { cancelled, ..self.0 })
    }

    /// Reads files, or folders of them, as one set of rows to index. From HDF5 it takes `train`. The path `-` is
    /// standard input.
    pub fn read(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Base, Store::new(self.0.spool.as_deref())?, Sink::into_vectors)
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
        self.gather([path], Role::Neighbors, Store::new(None)?, Sink::into_neighbors)
    }

    /// Reads a text file that lists ids or labels: each line that is not blank, trimmed, with its number from 1.
    pub fn read_list(&self, path: impl AsRef<Path>) -> Result<Vec<(usize, String)>> {
        detect::open(path.as_ref(), &self.0, |input| text::read_list(&self.0, input))
    }

    /// The files that reading `path` would open: itself, or those in a folder.
    pub fn files(&self, path: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        self.files_noting(path.as_ref(), &mut Vec::new())
    }

    fn files_noting(&self, path: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
        if path.is_dir() {
            folder::shards(path, notes).map_err(|error| error.in_file(path))
        } else {
            let doubt =
                table_logs::doubt_about(path).map(|doubt| format!("{doubt}, and all rows of a named file are read"));
            notes.extend(doubt.filter(|doubt| !notes.contains(doubt)));
            Ok(vec![path.into()])
        }
    }

    fn gather<T>(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        role: Role,
        store: Store,
        finish: impl FnOnce(Sink) -> Result<T>,
    ) -> Result<T> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().to_owned()).collect();
        let Some(first) = paths.first() else { refuse!("no file was given") };
        if self.0.limit == Some(0) {
            refuse!("--limit must be at least 1");
        }
        if self.0.keys.is_some() && self.0.id_column.as_deref().is_some_and(|name| name != NO_IDS) {
            refuse!("a row has one key, so pass either --keys or --id-column");
        }
        let mut sink = Sink::new(role, &self.0, store);
        for path in &paths {
            sink.is_shard = path.is_dir();
            for file in self.files_noting(path, &mut sink.notes)? {
                if sink.wanted() > 0 {
                    detect::open(&file, &self.0, |input| self.read_file(input, &mut sink))?;
                }
            }
        }
        if let Some(path) = self.0.keys.as_ref().filter(|_| sink.len() > 0) {
            detect::open(path, &self.0, |input| key_file::read(&self.0, input, &mut sink))?;
        }
        finish(sink).map_err(|error| error.in_file(first))
    }

    fn read_file(&self, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
        if input.head.is_empty() {
            return sink.found_no_rows();
        }
        match self.0.format.map_or_else(|| detect::format(input, self.0.dim), Ok)? {
            Format::Text | Format::JsonLines => text::read(&self.0, input, sink),
            format => binary::read(&self.0, format, input, sink),
        }
    }
}
