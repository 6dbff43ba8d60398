//! Opens a file, and works out its format from its content and its extension.
//!
//! `Reader` calls [`open`] for every file, and then [`format()`] unless the caller has named the format. A file's head
//! is its first bytes. The flat formats are fvecs, fbin and their relatives, which have no magic bytes and are
//! recognised by whether the counts in their header agree with the file's size.

use std::fs::File;
use std::io;
use std::path::Path;

use tempfile::NamedTempFile;

use super::binary::{flat, word2vec};
use super::format::Format;
use super::input::Input;
use super::options::Options;
use super::text;
use crate::Result;
use crate::error::refuse;

/// A file that starts with one of these byte strings has the format beside it.
const MAGIC_BYTES: [(&[u8], Format); 5] = [
    (b"\x93NUMPY", Format::Npy),
    (b"\x89HDF\r\n\x1a\n", Format::Hdf5),
    (b"PAR1\x15", Format::Parquet),
    (b"ARROW1\0\0", Format::Arrow),
    (b"PK\x03\x04", Format::Npz),
];

/// These are the first bytes of files that people pass by mistake, each with the advice to give.
const UNREADABLE: [(&[u8], &str); 7] = [
    (b"RNND\r\n\x1a\n", "it is an rnnd index, and a file of vectors was expected"),
    (b"\xba\x16\x4f\x2f", "it is a fastText model; use its .vec file"),
    (b"FEA1", "it is Feather version 1; save it as version 2"),
    (b"\xfd7zXZ", "it is compressed with xz; decompress it first"),
    (b"BZh91AY&SY", "it is compressed with bzip2; decompress it first"),
    (b"\xff\xfe\0\0", "it is UTF-32 text; save it as UTF-8"),
    (b"version https://git-lfs", "it is a Git LFS pointer; fetch the real file with `git lfs pull`"),
];

impl Format {
    /// Works out the format of the file at `path` from its content and its extension, as a [`Reader`](crate::Reader)
    /// with no options would.
    ///
    /// Returns `None` if `path` is not a readable regular file, or if the format is unknown or ambiguous. All text,
    /// including JSON, is reported as [`Format::Text`].
    pub fn of_file(path: impl AsRef<Path>) -> Option<Self> {
        let path = Some(path.as_ref()).filter(|path| path.is_file())?;
        open(path, &Options::default(), |input| format(input, None)).ok()
    }
}

/// Opens the file `name`, or standard input for `-`, and runs `read` on it. Any error is given the file's name.
///
/// Parsers seek in their input and reopen it, so a pipe is first copied to a temporary file, and compressed binary data
/// is first decompressed into one. Compressed text is decompressed as it is read.
pub(super) fn open<T>(name: &Path, options: &Options, read: impl FnOnce(&Input<'_>) -> Result<T>) -> Result<T> {
    let is_stdin = name == Path::new("-");
    let open_and_read = || {
        let piped = match is_stdin {
            true => Some(options.copy_to_temp_file(io::stdin().lock())?),
            false if name.metadata()?.is_file() => None,
            false => Some(options.copy_to_temp_file(File::open(name)?)?),
        };
        let input = Input::open(name, piped.as_ref().map_or(name, NamedTempFile::path))?;
        // The counts at the start of a flat file could spell the magic bytes of gzip or zstd by chance, so a flat file
        // whose extension and size agree is never decompressed.
        let is_flat = || {
            Format::of_extension(name).is_some_and(|format| flat::fitting(&input.head, input.size).contains(&format))
        };
        if !input.looks_compressed() || is_flat() {
            return read(&input);
        }
        let input = input.unpacking()?;
        let is_binary = options.format.is_some_and(|format| !format.is_text());
        if !is_binary && text::looks_like_text(&input.head) && Format::of_extension(name).is_none_or(Format::is_text) {
            return read(&input);
        }
        let unpacked = options.copy_to_temp_file(input.stream()?)?;
        read(&Input::open(name, unpacked.path())?)
    };
    open_and_read().map_err(|error| error.in_file(if is_stdin { Path::new("standard input") } else { name }))
}

/// Works out the format of `input`. Magic bytes outrank the extension, unless that names a flat format which fits the
/// file. Without magic bytes, an extension that contradicts the content is usually an error. `dim` is the number of
/// values per row, if the caller gave it, and only affects the advice in an error.
pub(super) fn format(input @ Input { name, head, size, .. }: &Input<'_>, dim: Option<usize>) -> Result<Format> {
    // `open` has already decompressed any binary data, so an input that is still compressed is text.
    if input.is_compressed() {
        return Ok(Format::Text);
    }
    let (by_name, fitting) = (Format::of_extension(name), flat::fitting(head, *size));
    // The counts at the start of a flat file could spell short magic bytes by chance, so a flat file whose extension
    // and size agree is accepted first.
    if let Some(format) = by_name.filter(|format| fitting.contains(format)) {
        return Ok(format);
    }
    if let Some(&(_, format)) = MAGIC_BYTES.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Ok(format);
    }
    if let Some((_, advice)) = UNREADABLE.iter().find(|(magic, _)| head.starts_with(magic)) {
        refuse!("{advice}");
    }
    // A safetensors file starts with the 64-bit length of its JSON header, whose upper half is zero in practice.
    if head.get(4..10) == Some(b"\0\0\0\0{\"") {
        return Ok(Format::Safetensors);
    }
    if let (Some(raw @ (Format::RawF32 | Format::RawF16)), []) = (by_name, &fitting[..]) {
        return Ok(raw);
    }
    // An Arrow stream starts with four `0xff` bytes and then the length of its schema, which is a multiple of eight.
    if matches!(head[..], [0xff, 0xff, 0xff, 0xff, low, _, _, 0, ..] if low % 8 == 0) {
        return Ok(Format::Arrow);
    }
    if word2vec::is_binary(head) {
        return Ok(Format::Word2VecBinary);
    }
    let is_text = fitting.is_empty() && text::looks_like_text(head);
    let names: Vec<_> = fitting.iter().map(|format| format.name()).collect();
    let content = if is_text { "text".into() } else { names.join(" or ") };
    match (by_name, &fitting[..]) {
        (Some(Format::Text | Format::JsonLines) | None, _) if is_text => Ok(Format::Text),
        (Some(Format::Text | Format::JsonLines), []) => refuse!("it holds binary data, and its name promises text"),
        (Some(format), []) if !is_text => Ok(format),
        (Some(format), _) => {
            refuse!("it is named as {} but its content is {content}; rename it or pass --input-format", format.name())
        }
        (None, &[format]) => Ok(format),
        (None, []) if dim.is_some() => refuse!("if it is raw rows, give their type with --input-format f32 or f16"),
        (None, []) => refuse!(
            "its format is not one that rnnd knows; if it is, name it with --input-format, and for raw rows give --dim"
        ),
        (None, _) => refuse!("it could be {content}; choose with --input-format"),
    }
}
