//! The formats, and their names.

use std::path::Path;
use std::str::FromStr;

use crate::error::named;
use crate::{Error, Result};

/// A format that vectors can be read from. It parses from any of its usual extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// TEXMEX: each row is its dimension, then `f32` values.
    Fvecs,
    /// TEXMEX, with `u8` values.
    Bvecs,
    /// TEXMEX, with `i32` values.
    Ivecs,
    /// big-ann-benchmarks: the number of rows and the dimension, then `f32` values.
    Fbin,
    /// big-ann-benchmarks, with `u8` values.
    U8bin,
    /// big-ann-benchmarks, with `i8` values.
    I8bin,
    /// big-ann-benchmarks, with `i32` values.
    Ibin,
    /// One NumPy array.
    Npy,
    /// Named tensors.
    Safetensors,
    /// HDF5, as ann-benchmarks ships it.
    Hdf5,
    /// Parquet with a list column.
    Parquet,
    /// A table in text: CSV, TSV, GloVe or word2vec.
    Text,
    /// JSON Lines, or one JSON array or object of rows.
    JsonLines,
    /// Arrow IPC with a list column: a stream, or a file such as Feather's.
    Arrow,
    /// Named NumPy arrays.
    Npz,
    /// word2vec's binary form.
    Word2VecBinary,
    /// Little-endian `f32` values and nothing else. It needs [`Reader::dim`](crate::Reader::dim).
    RawF32,
    /// The same with `f16` values.
    RawF16,
}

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

    pub(super) fn of_extension(path: &Path) -> Option<Self> {
        unpacked_name(path).extension()?.to_str()?.parse().ok()
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::JsonLines)
    }
}

/// A name without the extension that compression gave it.
pub(super) fn unpacked_name(name: &Path) -> &Path {
    let is_packed = name
        .extension()
        .is_some_and(|end| ["gz", "gzip", "zst", "zstd"].iter().any(|known| end.eq_ignore_ascii_case(known)));
    name.file_stem().filter(|_| is_packed).map_or(name, Path::new)
}
