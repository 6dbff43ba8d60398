//! An input file as the parsers see it: its first bytes, its size, and a stream of its decompressed content.
//!
//! `detect::open` makes an [`Input`] for each file. This module also limits how far compressed data may expand, so that
//! a small malicious file (a decompression bomb) cannot fill the memory or the disk.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use crate::Result;
use crate::error::refuse;

/// The most bytes that a line of a text file may have, or a record that spans several lines. Reading fails on a longer
/// one. The limit allows 256 bytes per value at the largest dimension.
pub const MAX_LINE_BYTES: usize = 16 << 20;
/// A file's format is detected from this many of its first bytes, which covers several rows of the largest dimension.
const HEAD_BYTES: u64 = 1 << 20;
/// Compressed data may expand to `FREE_BYTES + MOST_EXPANSION * compressed size`. Real vectors stay far below that.
const FREE_BYTES: u64 = 64 << 20;
const MOST_EXPANSION: u64 = 200;

/// Fails if `packed` bytes of compressed data expand, or claim to expand, to more `unpacked` bytes than the limit
/// allows.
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
    /// Recognises a compression by the magic bytes at the start of `head`.
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second pattern starts a skippable frame of zstd, which parallel compressors write first.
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

/// A reader that calls `watch` after each read with the total number of bytes so far, and fails if `watch` fails.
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

/// One input file, which can be read from its start any number of times.
pub(super) struct Input<'a> {
    /// The path that the user gave, whose extension hints at the format.
    pub name: &'a Path,
    /// The regular file that has the bytes. For a pipe or for compressed binary data, this is a temporary copy.
    pub path: &'a Path,
    /// The first `HEAD_BYTES` bytes that [`Self::stream`] gives, or all of them in a shorter file.
    pub head: Vec<u8>,
    /// The size in bytes of the file at `path`.
    pub size: u64,
    /// The compression that [`Self::stream`] undoes. Only text reaches a parser compressed, since text is read in order
    /// from its start.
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

    pub fn looks_compressed(&self) -> bool {
        Compression::of(&self.head).is_some()
    }

    /// Returns this input set to decompress its content, with the compression that its magic bytes indicate.
    pub fn unpacking(self) -> Result<Self> {
        let input = Self { compression: Compression::of(&self.head), ..self }.with_head()?;
        if input.looks_compressed() {
            refuse!("it is compressed twice, and the limit is once; decompress it first");
        }
        Ok(input)
    }

    pub fn is_compressed(&self) -> bool {
        self.compression.is_some()
    }

    /// Opens the file afresh and returns its decompressed bytes. Reading them fails if they expand beyond the limit.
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
