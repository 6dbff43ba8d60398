//! One file, whether it is plain, compressed or a pipe.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use tempfile::NamedTempFile;

use super::Reader;
use crate::Result;
use crate::error::refuse;

/// Bytes that a format is told from: several rows at the largest dimension.
const HEAD_BYTES: u64 = 1 << 20;
/// Compressed data may unpack to this many bytes, and this many more for each of its own. Real vectors stay far below.
const FREE_BYTES: u64 = 64 << 20;
const MOST_EXPANSION: u64 = 200;

/// Refuses `packed` bytes that claim to be, or have become, too many `unpacked` ones.
pub(super) fn check_expansion(packed: u64, unpacked: u64) -> io::Result<()> {
    if unpacked <= packed.saturating_mul(MOST_EXPANSION).saturating_add(FREE_BYTES) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "it unpacks to more than the limit of {MOST_EXPANSION} times its size and {} MiB; save it without compression",
        FREE_BYTES >> 20
    )))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second is a skippable frame, which parallel compressors start with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    #[cfg(feature = "compression")]
    fn decoder(self, packed: impl Read + 'static) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(packed)),
            Self::Zstd => Box::new(zstd::Decoder::new(packed)?),
        })
    }

    #[cfg(not(feature = "compression"))]
    fn decoder(self, _: impl Read) -> io::Result<Box<dyn Read>> {
        Err(io::Error::other("it is compressed, and this build has no `compression` feature; decompress it first"))
    }
}

/// Tells `watch` how many bytes have passed, after each read.
struct Watched<R, F> {
    from: R,
    passed: u64,
    watch: F,
}

impl<R: Read, F: Fn(u64) -> io::Result<()>> Read for Watched<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.passed += count as u64;
        (self.watch)(self.passed).map(|()| count)
    }
}

/// A name without the extension that compression gave it.
pub(super) fn unpacked_name(name: &Path) -> &Path {
    let is_packed = name
        .extension()
        .is_some_and(|end| ["gz", "gzip", "zst", "zstd"].iter().any(|known| end.eq_ignore_ascii_case(known)));
    name.file_stem().filter(|_| is_packed).map_or(name, Path::new)
}

pub(super) struct Input<'a> {
    /// What the user called it, and the regular file that has its bytes.
    pub name: &'a Path,
    pub path: &'a Path,
    /// Its first bytes, unpacked.
    pub head: Vec<u8>,
    pub size: u64,
    /// Only text is left compressed, since it is read from its start.
    compression: Option<Compression>,
}

impl<'a> Input<'a> {
    pub fn open(name: &'a Path, path: &'a Path) -> Result<Self> {
        Self { name, path, head: Vec::new(), size: path.metadata()?.len(), compression: None }.with_head()
    }

    fn with_head(mut self) -> Result<Self> {
        self.head.clear();
        self.stream()?.take(HEAD_BYTES).read_to_end(&mut self.head)?;
        Ok(self)
    }

    /// Runs `read` on a file. Readers seek and reopen, so a pipe, or binary data that is compressed, is first copied
    /// to a temporary file.
    pub fn with<T>(name: &Path, reader: &Reader, read: impl FnOnce(&Input<'_>) -> Result<T>) -> Result<T> {
        let is_stdin = name == Path::new("-");
        let open_and_read = || {
            let piped = match is_stdin {
                true => Some(reader.copy_aside(io::stdin().lock())?),
                false if name.metadata()?.is_file() => None,
                false => Some(reader.copy_aside(File::open(name)?)?),
            };
            let input = Input::open(name, piped.as_ref().map_or(name, NamedTempFile::path))?;
            // A flat file's header could spell the mark by chance.
            let is_flat = || {
                super::Format::of_extension(name)
                    .is_some_and(|format| super::binary::flat::fitting(&input.head, input.size).contains(&format))
            };
            let Some(compression) = Compression::of(&input.head).filter(|_| !is_flat()) else { return read(&input) };
            let input = Input { compression: Some(compression), ..input }.with_head()?;
            if Compression::of(&input.head).is_some() {
                refuse!("it is compressed twice, and the limit is once; decompress it first");
            }
            let is_binary = reader.format.is_some_and(|format| !format.is_text());
            if !is_binary
                && super::text::looks_like_text(&input.head)
                && super::Format::of_extension(name).is_none_or(super::Format::is_text)
            {
                return read(&input);
            }
            let unpacked = reader.copy_aside(input.stream()?)?;
            read(&Input::open(name, unpacked.path())?)
        };
        open_and_read().map_err(|error| error.in_file(if is_stdin { Path::new("standard input") } else { name }))
    }

    pub fn is_compressed(&self) -> bool {
        self.compression.is_some()
    }

    /// Its unpacked bytes, from the start.
    pub fn stream(&self) -> io::Result<Box<dyn Read>> {
        let file = File::open(self.path)?;
        let Some(compression) = self.compression else { return Ok(Box::new(file)) };
        let packed = Rc::new(Cell::new(0));
        let counter = Rc::clone(&packed);
        let count = move |passed| {
            counter.set(passed);
            Ok(())
        };
        let from = compression.decoder(Watched { from: file, passed: 0, watch: count })?;
        Ok(Box::new(Watched { from, passed: 0, watch: move |unpacked| check_expansion(packed.get(), unpacked) }))
    }
}

impl Reader {
    /// A temporary file with the bytes of `from`.
    pub(super) fn copy_aside(&self, mut from: impl Read) -> Result<NamedTempFile> {
        let mut file = self.spool.as_ref().map_or_else(NamedTempFile::new, NamedTempFile::new_in)?;
        io::copy(&mut from, file.as_file_mut())?;
        Ok(file)
    }
}
