//! Telling a file's format from its content and its name.

use std::path::Path;
use std::str::FromStr;

use super::Input;
use super::binary::flat;
use crate::error::{named, refuse};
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
    /// JSON Lines.
    JsonLines,
}

const NAMES: [(&str, Format); 21] = [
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
];

const MARKED: [(&[u8], Format); 3] =
    [(b"\x93NUMPY", Format::Npy), (b"\x89HDF\r\n\x1a\n", Format::Hdf5), (b"PAR1\x15", Format::Parquet)];

/// Files that people pass by mistake, and what to tell them.
const UNREADABLE: [(&[u8], &str); 7] = [
    (b"RNND\r\n\x1a\n", "it is an rnnd index, and a file of vectors was expected"),
    (b"\x1f\x8b\x08", "it is compressed with gzip; decompress it first"),
    (b"\x28\xb5\x2f\xfd", "it is compressed with zstd; decompress it first"),
    (b"\xfd7zXZ", "it is compressed with xz; decompress it first"),
    (b"PK\x03\x04", "it is a zip archive, such as npz, xlsx or a PyTorch file; unpack it or save it as npy or CSV"),
    (b"\xff\xfe\0\0", "it is UTF-32 text; save it as UTF-8"),
    (b"version https://git-lfs", "it is a Git LFS pointer; fetch the real file with `git lfs pull`"),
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

    /// The format that a regular file would be read as, if it can be told.
    pub fn of_file(path: impl AsRef<Path>) -> Option<Self> {
        let path = Some(path.as_ref()).filter(|path| path.is_file())?;
        Input::open(path).and_then(|input| Self::detect(path, &input)).ok()
    }

    pub(super) fn of_extension(path: &Path) -> Option<Self> {
        path.extension()?.to_str()?.parse().ok()
    }

    /// The format of a file named `path`. A mark in the content outranks the name.
    pub(super) fn detect(path: &Path, Input { head, size, .. }: &Input<'_>) -> Result<Self> {
        let (by_name, fitting) = (Self::of_extension(path), flat::fitting(head, *size));
        // A flat file's header could spell a short mark by chance.
        if let Some(format) = by_name.filter(|format| fitting.contains(format)) {
            return Ok(format);
        }
        if let Some(&(_, format)) = MARKED.iter().find(|(mark, _)| head.starts_with(mark)) {
            return Ok(format);
        }
        if let Some((_, advice)) = UNREADABLE.iter().find(|(mark, _)| head.starts_with(mark)) {
            refuse!("{advice}");
        }
        if head.get(4..10) == Some(b"\0\0\0\0{\"") {
            return Ok(Self::Safetensors);
        }
        let is_text = fitting.is_empty() && super::text::looks_like_text(head);
        let names: Vec<_> = fitting.iter().map(|format| format.name()).collect();
        let content = if is_text { "text".into() } else { names.join(" or ") };
        match (by_name, &fitting[..]) {
            (Some(Self::Text | Self::JsonLines) | None, _) if is_text => Ok(Self::Text),
            (Some(Self::Text | Self::JsonLines), []) => refuse!("it holds binary data, and its name promises text"),
            (Some(format), []) if !is_text => Ok(format),
            (Some(format), _) => {
                refuse!(
                    "it is named as {} but its content is {content}; rename it or pass --input-format",
                    format.name()
                )
            }
            (None, &[format]) => Ok(format),
            (None, []) => refuse!("its format is not one that rnnd knows; if it is, name it with --input-format"),
            (None, _) => refuse!("it could be {content}; choose with --input-format"),
        }
    }
}
