//! Reading vectors.

mod binary;
mod choice;
mod format;
mod number;
mod sink;
mod text;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use rnnd::{Metric, Rows};

pub use self::format::Format;
use self::sink::Sink;
pub use self::text::MAX_LINE_BYTES;
use crate::error::refuse;
use crate::{Error, Result};

/// The id column that means none.
const NO_IDS: &str = "none";
/// Bytes that a format is told from: several rows at the largest dimension.
const HEAD_BYTES: u64 = 1 << 20;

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

    /// Reads files, or folders of them, as one set of rows to index. From HDF5 it takes `train`.
    pub fn read(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Base, Sink::into_vectors)
    }

    /// Reads queries. From HDF5 it takes `test`.
    pub fn read_queries(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vectors> {
        self.gather(paths, Role::Queries, Sink::into_vectors)
    }

    /// Reads each query's true neighbours, as ids, from ivecs, ibin, npy or HDF5's `neighbors`.
    pub fn read_neighbors(&self, path: impl AsRef<Path>) -> Result<Vec<Vec<u64>>> {
        self.gather([path], Role::Neighbors, Sink::into_neighbors)
    }

    fn gather<T>(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        role: Role,
        finish: fn(Sink) -> Result<T>,
    ) -> Result<T> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().to_owned()).collect();
        let Some(first) = paths.first() else { refuse!("no file was given") };
        if self.limit == Some(0) {
            refuse!("--limit must be at least 1");
        }
        let mut sink = Sink::new(role, self.limit);
        for path in &paths {
            let files = if path.is_dir() { shards(path, &mut sink.notes) } else { Ok(vec![path.clone()]) };
            for file in files.map_err(|error| error.in_file(path))? {
                if sink.wanted() > 0 {
                    self.read_file(&file, &mut sink)?;
                }
            }
        }
        finish(sink).map_err(|error| error.in_file(first))
    }

    /// Reads a text file that lists ids or labels: each line that is not blank, trimmed, with its number from 1.
    pub fn read_list(&self, path: impl AsRef<Path>) -> Result<Vec<(usize, String)>> {
        Input::with(path.as_ref(), |input| text::read_list(self, input))
    }

    fn read_file(&self, name: &Path, sink: &mut Sink) -> Result<()> {
        Input::with(name, |input| {
            if input.head.is_empty() {
                refuse!("it is empty");
            }
            match self.format.map_or_else(|| Format::detect(name, input), Ok)? {
                Format::Text | Format::JsonLines => text::read(self, input, sink),
                format => binary::read(self, format, input, sink),
            }
        })
    }
}

/// One regular file.
struct Input<'a> {
    path: &'a Path,
    head: Vec<u8>,
    size: u64,
}

impl<'a> Input<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        let mut head = Vec::new();
        File::open(path)?.take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(Self { path, head, size: path.metadata()?.len() })
    }

    /// Runs `read` on a file. Readers seek and reopen, so a pipe is first copied to a temporary one.
    fn with<T>(name: &Path, read: impl FnOnce(&Input<'_>) -> Result<T>) -> Result<T> {
        let open_and_read = || {
            let mut spool = None;
            if !name.metadata()?.is_file() {
                std::io::copy(&mut File::open(name)?, spool.insert(tempfile::NamedTempFile::new()?))?;
            }
            read(&Input::open(spool.as_ref().map_or(name, |spool| spool.path()))?)
        };
        open_and_read().map_err(|error| error.in_file(name))
    }
}

/// The vector files in a folder, with numbers in their names in numerical order.
fn shards(folder: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let (entry, hidden) = (entry?, |name: &[u8]| name.starts_with(b".") || name.starts_with(b"_"));
        if let Some(format) =
            Format::of_extension(&entry.path()).filter(|_| !hidden(entry.file_name().as_encoded_bytes()))
        {
            files.push((format, entry.path()));
        }
    }
    // Beside binary shards, text is a readme or metadata.
    let is_text = |format: Format| matches!(format, Format::Text | Format::JsonLines);
    if files.iter().any(|&(format, _)| !is_text(format)) {
        files.retain(|&(format, _)| !is_text(format));
    }
    files.sort_by_cached_key(|(_, path)| natural_order(path));
    let (format, first) = files.first().ok_or_else(|| Error::new("the folder has no file of vectors"))?;
    if let Some((_, other)) = files.iter().find(|(other, _)| other != format) {
        refuse!("the folder mixes formats, as in {} and {}; name the files to read", first.display(), other.display());
    }
    notes.push(format!("read the files in {} in order of name: {} in all", folder.display(), files.len()));
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

fn natural_order(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    runs.map(|run| (run.iter().skip_while(|&&byte| byte == b'0').count(), run.to_vec())).collect()
}
