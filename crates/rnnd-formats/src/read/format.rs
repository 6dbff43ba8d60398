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
    /// JSON Lines, or one JSON array or object of rows.
    JsonLines,
    /// Arrow IPC with a list column: a stream, or a file such as Feather's.
    Arrow,
    /// Named NumPy arrays.
    Npz,
    /// word2vec's binary form.
    Word2VecBinary,
    /// Little-endian `f32` values and nothing else. It needs [`Reader::dim`](super::Reader::dim).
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

const MARKED: [(&[u8], Format); 5] = [
    (b"\x93NUMPY", Format::Npy),
    (b"\x89HDF\r\n\x1a\n", Format::Hdf5),
    (b"PAR1\x15", Format::Parquet),
    (b"ARROW1\0\0", Format::Arrow),
    (b"PK\x03\x04", Format::Npz),
];

/// Files that people pass by mistake, and what to tell them.
const UNREADABLE: [(&[u8], &str); 7] = [
    (b"RNND\r\n\x1a\n", "it is an rnnd index, and a file of vectors was expected"),
    (b"\xba\x16\x4f\x2f", "it is a fastText model; use its .vec file"),
    (b"FEA1", "it is Feather version 1; save it as version 2"),
    (b"\xfd7zXZ", "it is compressed with xz; decompress it first"),
    (b"BZh91AY&SY", "it is compressed with bzip2; decompress it first"),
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
        Input::with(path, &super::Reader::new(), |input| Self::detect(input, None)).ok()
    }

    pub(super) fn of_extension(path: &Path) -> Option<Self> {
        super::input::unpacked_name(path).extension()?.to_str()?.parse().ok()
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::JsonLines)
    }

    /// The format of a file whose rows were said to have `dim` values. A mark in the content outranks the name.
    pub(super) fn detect(input @ Input { name, head, size, .. }: &Input<'_>, dim: Option<usize>) -> Result<Self> {
        if input.is_compressed() {
            return Ok(Self::Text);
        }
        let (by_name, fitting) = (Self::of_extension(name), flat::fitting(head, *size));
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
        if let (Some(raw @ (Self::RawF32 | Self::RawF16)), []) = (by_name, &fitting[..]) {
            return Ok(raw);
        }
        // An Arrow stream starts with the length of its schema, which is a multiple of eight.
        if matches!(head[..], [0xff, 0xff, 0xff, 0xff, low, _, _, 0, ..] if low % 8 == 0) {
            return Ok(Self::Arrow);
        }
        if super::binary::word2vec::is_binary(head) {
            return Ok(Self::Word2VecBinary);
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
            (None, []) if dim.is_some() => refuse!("if it is raw rows, give their type with --input-format f32 or f16"),
            (None, []) => refuse!(
                "its format is not one that rnnd knows; if it is, name it with --input-format, and for raw rows give --dim"
            ),
            (None, _) => refuse!("it could be {content}; choose with --input-format"),
        }
    }
}
