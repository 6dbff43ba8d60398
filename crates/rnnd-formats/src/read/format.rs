//! The list of input formats, and the names and file extensions by which they are known.

use std::path::Path;
use std::str::FromStr;

use crate::error::named;
use crate::{Error, Result};

/// A file format that vectors can be read from.
///
/// A [`Reader`](crate::Reader) usually works the format out by itself, and [`Reader::format`](crate::Reader::format)
/// overrides that. A format parses from any of its usual file extensions, such as `csv`, `h5` or `feather`, in any
/// letter case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// TEXMEX's fvecs, in which each row is its dimension as a 32-bit number and then its `f32` values.
    Fvecs,
    /// TEXMEX's bvecs, which is like [`Self::Fvecs`] with `u8` values.
    Bvecs,
    /// TEXMEX's ivecs, which is like [`Self::Fvecs`] with `i32` values.
    Ivecs,
    /// The fbin of big-ann-benchmarks: the number of rows and the dimension as 32-bit numbers, and then all `f32`
    /// values.
    Fbin,
    /// The u8bin of big-ann-benchmarks, which is like [`Self::Fbin`] with `u8` values.
    U8bin,
    /// The i8bin of big-ann-benchmarks, which is like [`Self::Fbin`] with `i8` values.
    I8bin,
    /// The ibin of big-ann-benchmarks, which is like [`Self::Fbin`] with `i32` values.
    Ibin,
    /// NumPy's npy, which holds one array.
    Npy,
    /// The safetensors format, which holds named tensors.
    Safetensors,
    /// HDF5, which holds named data sets, as in the files of ann-benchmarks. It needs the feature `hdf5`.
    Hdf5,
    /// Parquet, with the vectors in one column or with a column for each value. It needs the feature `parquet`.
    Parquet,
    /// A table in text, such as CSV, TSV, or the text files of GloVe and word2vec. Text that proves to be JSON is read
    /// as JSON.
    Text,
    /// JSON Lines, or one JSON document that holds the rows. Text that proves not to be JSON is read as a table.
    JsonLines,
    /// Arrow IPC, as a stream or as a file such as Feather version 2, with columns as for [`Self::Parquet`]. It needs
    /// the feature `arrow`.
    Arrow,
    /// NumPy's npz, which holds named arrays. It needs the feature `compression`.
    Npz,
    /// The binary format of word2vec, whose words become the rows' labels. It parses from `word2vec-binary`.
    Word2VecBinary,
    /// Little-endian `f32` values with no header, so [`Reader::dim`](crate::Reader::dim) must be set. It parses from
    /// `f32`.
    RawF32,
    /// Little-endian `f16` values with no header, so [`Reader::dim`](crate::Reader::dim) must be set. It parses from
    /// `f16`.
    RawF16,
}

/// Each of these names is also a file extension. A format's first name is the one that messages use.
const NAMES: [(&str, Format); 29] = [
    ("fvecs", Format::Fvecs),
    ("bvecs", Format::Bvecs),
    ("ivecs", Format::Ivecs),
    ("fbin", Format::Fbin),
    ("u8bin", Format::U8bin),
    ("i8bin", Format::I8bin),
    ("ibin", Format::Ibin),
    ("npy", Format::Npy),
    ("safetensors", Format::Safetensors),
    ("hdf5", Format::Hdf5),
    ("h5", Format::Hdf5),
    ("parquet", Format::Parquet),
    ("pq", Format::Parquet),
    ("text", Format::Text),
    ("csv", Format::Text),
    ("tsv", Format::Text),
    ("txt", Format::Text),
    ("vec", Format::Text),
    ("jsonl", Format::JsonLines),
    ("ndjson", Format::JsonLines),
    ("json", Format::JsonLines),
    ("arrow", Format::Arrow),
    ("arrows", Format::Arrow),
    ("feather", Format::Arrow),
    ("ipc", Format::Arrow),
    ("npz", Format::Npz),
    ("word2vec-binary", Format::Word2VecBinary),
    ("f32", Format::RawF32),
    ("f16", Format::RawF16),
];

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        named("input format", name, &NAMES)
    }
}

impl Format {
    pub(super) fn name(self) -> &'static str {
        NAMES.iter().find(|&&(_, format)| format == self).map_or("", |&(name, _)| name)
    }

    /// Returns the format that the extension of `path` names, if any. A final compression extension, such as `.gz` or
    /// `.zst`, is ignored.
    pub(super) fn of_extension(path: &Path) -> Option<Self> {
        unpacked_name(path).extension()?.to_str()?.parse().ok()
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::JsonLines)
    }
}

/// Strips a compression extension, so that `data/a.csv.gz` gives `a.csv`. A name without one is returned unchanged.
pub(super) fn unpacked_name(name: &Path) -> &Path {
    let is_packed = name
        .extension()
        .is_some_and(|end| ["gz", "gzip", "zst", "zstd"].iter().any(|known| end.eq_ignore_ascii_case(known)));
    name.file_stem().filter(|_| is_packed).map_or(name, Path::new)
}
