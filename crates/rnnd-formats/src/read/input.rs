//! One file, whether it is plain, compressed or a pipe.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use crate::Result;
use crate::error::refuse;

/// The longest line, or record of several lines, in a text file: 256 bytes a value at the largest dimension.
pub const MAX_LINE_BYTES: usize = 16 << 20;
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

    pub fn looks_compressed(&self) -> bool {
        Compression::of(&self.head).is_some()
    }

    /// The same file, read through the compression that it looks to have.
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
