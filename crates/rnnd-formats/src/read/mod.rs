//! Reads vectors, with their ids and labels, from files and folders.
//!
//! [`Reader`] is the public entry. It has the module `folder` expand each folder into its files, and the module
//! `detect` open each file and work out its format. It then runs that format's parser, from the module `text` or
//! `binary`. Every parser is given the caller's `Options` and the open `Input`, and puts its rows into one `Sink`,
//! which joins the rows of all files and becomes the [`Vectors`]. A note is a message for the user about a choice that
//! was made, such as a column that was left out.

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

/// Reads vectors from files, with options that are set by chaining its methods.
///
/// Most files need no options: the reader works out the format, any delimiter and header, and which columns hold the
/// vectors and the ids. If it cannot tell, it fails with a message that names the option to set. Most of its guesses,
/// and of the columns and lines that it leaves out, are reported in [`Vectors::notes`].
///
/// A row is one vector. Its key is the unique name that it has in an index, which is either a number (an id) or text.
/// Its label is a text that may repeat, such as a word or a document's name.
///
/// ```
/// use rnnd_formats::Reader;
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("points.csv");
///
/// std::fs::write(&path, "item,x,y,z\n7,1.5,-2,0.25\n8,4,5.5,-6\n9,0.125,8,1000\n")?;
/// let vectors = Reader::new().id_column("item").limit(2).read([&path])?;
///
/// assert_eq!((vectors.rows.len(), vectors.rows.dim()), (2, 3));
/// assert_eq!(vectors.rows.id(1), Some(8));
/// assert_eq!(vectors.rows.get(1), Some(vec![4.0, 5.5, -6.0]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct Reader(Options);

impl Reader {
    /// Returns a reader with no options set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads every file as `format`, instead of working the format out from the file's content and extension.
    pub fn format(self, format: Format) -> Self {
        Self(Options { format: Some(format), ..self.0 })
    }

    /// Names the column, JSON field, tensor or HDF5 data set that holds the vectors.
    ///
    /// If each value of a vector has its own column, give an inclusive range of columns, by name or counted from 1,
    /// such as `x0-x127` or `2-129`. A nested field is named by its path, such as `data.0.embedding`.
    pub fn column(self, name: impl Into<String>) -> Self {
        Self(Options { column: Some(name.into()), ..self.0 })
    }

    /// Names the column or field that holds the rows' keys, or `none` to read no keys. In a text table, `name` may also
    /// be a column's number from 1, `first` or `last`.
    ///
    /// If all its values are whole numbers with no sign or leading zero, they become the rows' [ids](rnnd::Rows::ids).
    /// Otherwise they are text. Unless `label_column` is set, such text becomes the rows' labels, which
    /// [`Vectors::into_keyed_rows`] turns into text keys.
    pub fn id_column(self, name: impl Into<String>) -> Self {
        Self(Options { id_column: Some(name.into()), ..self.0 })
    }

    /// Names the column or field that holds the rows' [labels](rnnd::Rows::labels), such as the document that each
    /// chunk came from.
    ///
    /// Labels may repeat, and a row whose cell is empty has no label. A column of keys is still read beside the labels,
    /// and if it holds text, that text becomes the rows' [keys](rnnd::Rows::keys).
    pub fn label_column(self, name: impl Into<String>) -> Self {
        Self(Options { label_column: Some(name.into()), ..self.0 })
    }

    /// Reads only the first `rows` rows, counted over all the files. `rows` must be at least 1.
    pub fn limit(self, rows: usize) -> Self {
        Self(Options { limit: Some(rows), ..self.0 })
    }

    /// Says whether the first row of a text table names its columns. By default that is worked out from the content.
    pub fn header(self, header: bool) -> Self {
        Self(Options { header: Some(header), ..self.0 })
    }

    /// Sets the byte that separates the columns of a text table. A space stands for any run of spaces and tabs. By
    /// default tabs, semicolons, bars, commas and spaces are all tried.
    pub fn delimiter(self, delimiter: u8) -> Self {
        Self(Options { delimiter: Some(delimiter), ..self.0 })
    }

    /// Says whether a text table's decimal mark is the comma (`true`) or the point (`false`). The other of the two may
    /// then group thousands. By default the mark is worked out from the numbers.
    pub fn decimal_comma(self, comma: bool) -> Self {
        Self(Options { decimal_comma: Some(comma), ..self.0 })
    }

    /// Names the encoding of text that is neither UTF-8 nor UTF-16. `label` is a name from the WHATWG Encoding
    /// Standard, such as `windows-1252` or `shift_jis`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self(Options { encoding: Some(label.into()), ..self.0 })
    }

    /// Gives the number of values in each row.
    ///
    /// [`Format::RawF32`] and [`Format::RawF16`] need it. For vectors stored as raw bytes or base64, it decides whether
    /// the values are `f16`, `f32` or `f64`. In any format, reading fails if a row has another number of values.
    pub fn dim(self, dim: usize) -> Self {
        Self(Options { dim: Some(dim), ..self.0 })
    }

    /// Takes the rows' keys from a separate file, which has one key for each row: either text with one key per line, or
    /// a one-column npy array. The keys are treated as those of [`id_column`](Self::id_column) are.
    pub fn keys(self, path: impl Into<PathBuf>) -> Self {
        Self(Options { keys: Some(path.into()), ..self.0 })
    }

    /// Requires the keys to be of this `kind`, which is useful when the rows are for an existing index.
    ///
    /// With [`KeyKind::Text`], a key such as `150` stays text. With [`KeyKind::Number`], reading fails on a key that is
    /// not a plain whole number, such as `007`. By default the keys are numbers if all of them can be.
    pub fn key_kind(self, kind: KeyKind) -> Self {
        Self(Options { key_kind: Some(kind), ..self.0 })
    }

    /// Keeps the rows on disk, for data that may not fit in memory.
    ///
    /// [`read`](Self::read) then writes the rows to a nameless temporary file in `folder`, and returns a memory map of
    /// that file. Temporary copies of piped or compressed input also go into `folder`.
    pub fn spool(self, folder: impl Into<PathBuf>) -> Self {
        Self(Options { spool: Some(folder.into()), ..self.0 })
    }

    /// Makes reading fail early, as soon as there are more rows or keys than a build could index within a [memory
    /// limit](rnnd::Builder::memory) of `bytes`.
    pub fn memory(self, bytes: u64) -> Self {
        Self(Options { memory: Some(bytes), ..self.0 })
    }

    /// Subtracts `point` from every row, and only then rounds the row to `f32`. The point must have as many values as a
    /// row. This keeps the precision of rows that lie far from zero. [`Vectors::lost_offset`] says when it is needed,
    /// and gives the point to use.
    pub fn origin(self, point: impl Into<Vec<f64>>) -> Self {
        Self(Options { origin: point.into(), ..self.0 })
    }

    /// Says whether the rows are bits, for Hamming or Jaccard distance. Each value of a row is then a byte of eight
    /// bits.
    ///
    /// With this set, a binary column gives its bytes unchanged, a hash in hexadecimal gives the bytes that it spells,
    /// and booleans are packed eight to a byte. Values of an integer type, and numbers that are written as text, become
    /// bytes if all of them fit `u8` or all fit `i8`.
    pub fn bits(self, reads_bits: bool) -> Self {
        Self(Options { reads_bits, ..self.0 })
    }

    /// Ignores the file's keys, for a caller that supplies its own. The file's labels are still read.
    #[doc(hidden)]
    pub fn skip_ids(self) -> Self {
        Self(Options { skips_ids: true, ..self.0 })
    }

    /// Makes reading fail soon after `cancelled` is set, which another thread may do.
    #[doc(hidden)]
    pub fn cancel(self, cancelled: Arc<AtomicBool>) -> Self {
        Self(Options { cancelled, ..self.0 })
    }

    /// Reads the rows to index from `paths`, and joins them in the order given.
    ///
    /// A path may be a file, a folder of [files](Self::files), or `-` for standard input. Files may be compressed with
    /// gzip or zstd. From a file with several named arrays, such as the HDF5 of ann-benchmarks, the one named `train`
    /// is taken by default.
    ///
    /// # Errors
    ///
    /// Fails if:
    ///
    /// - no path is given, the limit is 0, or both [`keys`](Self::keys) and [`id_column`](Self::id_column) name keys;
    /// - a file cannot be read, is damaged or empty, or is in a format that is unknown or whose Cargo feature is off;
    /// - a folder is refused, for a cause listed at [`files`](Self::files);
    /// - a file is ambiguous, or does not match an option, such as by lacking the column that was named;
    /// - the rows differ in dimension, or have types that cannot be joined, such as `f16` and `f32`;
    /// - the rows exceed the [limits](rnnd::limits) on dimension and number;
    /// - a value is missing or is text that is not a finite number, or a row would overflow or vanish as `f32`;
    /// - a key is missing or repeated, or is not of the [required kind](Self::key_kind);
    /// - memory runs out, or the rows would exceed the [memory limit](Self::memory).
    pub fn read(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Base, Store::new(self.0.spool.as_deref())?, Sink::into_vectors)
    }

    /// Reads and checks all of `paths` as [`read`](Self::read) does, but keeps only the first `rows` rows, so that a
    /// large input can be inspected in little memory. [`Vectors::rows_read`] gives the full count.
    ///
    /// # Errors
    ///
    /// Fails for the same causes as [`read`](Self::read).
    pub fn peek(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>, rows: usize) -> Result<Vectors> {
        self.gather(paths, Role::Base, Store::first(rows), Sink::into_vectors)
    }

    /// Reads query vectors from `paths`.
    ///
    /// This differs from [`read`](Self::read) in that the array named `test` is taken by default, keys may repeat, and
    /// the rows are always kept in memory.
    ///
    /// # Errors
    ///
    /// Fails for the same causes as [`read`](Self::read), except for repeated keys and doubt about which column holds
    /// the keys.
    pub fn read_queries(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Queries, Store::new(None)?, Sink::into_vectors)
    }

    /// Reads a ground truth, and returns the ids of each query's true neighbours.
    ///
    /// The file holds a matrix of whole numbers, as ivecs, ibin, npy or the data set `neighbors` of HDF5 do. Negative
    /// numbers are padding, and are left out.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read, is damaged, empty or ambiguous, is text, or holds floating-point values.
    pub fn read_neighbors(&self, path: impl AsRef<Path>) -> Result<Vec<Vec<u64>>> {
        self.gather([path], Role::Neighbors, Store::new(None)?, Sink::into_neighbors)
    }

    /// Reads a text file that lists one key or label per line. Returns `(line number from 1, trimmed text)` for each
    /// line that is not blank.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read, if the [encoding](Self::encoding) is unknown, or if a line is not valid UTF-8
    /// or is longer than [`MAX_LINE_BYTES`].
    pub fn read_list(&self, path: impl AsRef<Path>) -> Result<Vec<(usize, String)>> {
        detect::open(path.as_ref(), &self.0, |input| text::read_list(&self.0, input))
    }

    /// Lists the files that [`read`](Self::read) would open for `path`, in order.
    ///
    /// For anything but a folder, that is `path` itself. For a folder, it is the files of vectors in the folder and in
    /// partition folders such as `day=7`, in order of name with `2` before `10`. If Hugging Face, Spark or Databricks
    /// has left a manifest (a record of which files are valid), only the valid files are listed, and a Hugging Face
    /// manifest also gives their order. Text files beside binary ones are left out.
    ///
    /// # Errors
    ///
    /// Fails if `path` is a folder that cannot be read, has no file of vectors, mixes formats, holds several splits
    /// (such as `train` and `test`), has a damaged manifest or lacks a file that it lists, is still being written by a
    /// job, or belongs to a Delta, Hudi or Iceberg table.
    pub fn files(&self, path: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        self.files_noting(path.as_ref(), &mut Vec::new())
    }

    /// Does what [`Self::files`] does, and adds to `notes` what the user should know about the choice of files.
    fn files_noting(&self, path: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
        if path.is_dir() {
            folder::shards(path, notes).map_err(|error| error.in_file(path))
        } else {
            let warning = table_logs::stale_rows_warning(path)
                .map(|warning| format!("{warning}, and all rows of a named file are read"));
            notes.extend(warning.filter(|warning| !notes.contains(warning)));
            Ok(vec![path.into()])
        }
    }

    /// Reads every file of `paths` into one sink that keeps its rows in `store`, and has `finish` turn the sink into
    /// the result. `role` says whether rows to index, queries or a ground truth are wanted.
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
