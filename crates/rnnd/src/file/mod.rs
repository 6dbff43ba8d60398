//! An index as bytes: writing, reading, and reading in place.

mod borrowed;
mod decode;
#[cfg(feature = "files")]
pub(crate) mod disk;
mod encode;
pub(crate) mod legacy;
#[cfg(feature = "files")]
mod lock;
#[cfg(feature = "files")]
mod paths;
#[cfg(feature = "files")]
pub(crate) mod replace;
pub(crate) mod settings;
#[cfg(feature = "files")]
pub(crate) mod turn;

use std::io::{Read, Write};
use std::sync::Arc;

use rnnd_support::Buffer;
use rnnd_support::Threads;
use rnnd_support::container::{self, CHECKED_IN_PLACE, Format};

pub use self::borrowed::BorrowedIndex;
#[cfg(feature = "files")]
pub use self::lock::IndexLock;
use crate::error::invalid;
use crate::{Index, Result};

/// The line ends and control byte show up any transfer that mangles binary files.
const FORMAT: Format = Format { magic: *b"RNND\r\n\x1a\n", version: 4 };

/// Checks all the checksums of an index's bytes.
pub(crate) fn check_sums(file: &Buffer<u8>) -> Result<()> {
    Ok(FORMAT.split(file, u64::MAX).map(drop)?)
}

/// Stands for all of an index's bytes, since it covers every section's checksum.
#[cfg(feature = "files")]
pub(crate) fn identity(file: impl Read) -> Result<u32> {
    Ok(FORMAT.table_checksum(file)?)
}

/// The size of the saved index, and of each of its parts.
pub(crate) fn sizes(index: &Index) -> (u64, Vec<(&'static str, u64)>) {
    let sections = encode::encode(index);
    let total = container::total_size(sections.iter().map(encode::Section::len));
    let weigh = |part| sections.iter().map(|section| section.weight_in(part)).sum();
    let mut parts = encode::PARTS.map(|part| (part, weigh(part)));
    parts[parts.len() - 1].1 += total - parts.iter().map(|part| part.1).sum::<u64>();
    (total, parts.into())
}

impl Index {
    /// The bytes that [`write_to`](Self::write_to) writes.
    #[doc(hidden)]
    pub fn saved_size(&self) -> u64 {
        sizes(self).0
    }

    /// Writes the index, as saving it to a file does.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// let mut bytes = Vec::new();
    /// Index::builder().build(Rows::new(&[1.0, 2.0, 3.0], 1)?)?.write_to(&mut bytes)?;
    /// assert_eq!(Index::from_bytes(&bytes)?.len(), 3);
    /// assert_eq!(Index::read_from(bytes.as_slice())?.len(), 3);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn write_to(&self, writer: impl Write) -> Result<()> {
        // Fresh checksums would hide any damage.
        self.verify_if_unverified()?;
        let sections = encode::encode(self);
        let summaries =
            Threads::default().run(|| sections.iter().map(encode::Section::summary).collect::<Result<Vec<_>>>())?.0?;
        Ok(FORMAT.write(&summaries, writer, |at, out| sections[at].write_to(out))?)
    }

    /// Reads an index into memory, and [verifies](Self::verify) all of it. It reads no further than the index's end.
    pub fn read_from(reader: impl Read) -> Result<Self> {
        Self::read(reader, None)
    }

    /// The same without the verifying, which the caller must do before anything else.
    #[doc(hidden)]
    pub fn read_unverified(reader: impl Read) -> Result<Self> {
        decode::decode(FORMAT.read(reader, None)?)
    }

    /// Like [`read_from`](Self::read_from), with a copy of bytes in memory.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, Some(bytes.len() as u64))
    }

    fn read(reader: impl Read, size: Option<u64>) -> Result<Self> {
        let index = decode::decode(FORMAT.read(reader, size)?)?;
        index.verify()?;
        Ok(index)
    }

    /// Opens an index in place, with no copy, in bytes that it keeps alive: a `Vec`, an `Arc<[u8]>`, a `&'static
    /// [u8]` or the like. They must start at a multiple of 8 bytes, and searches are fastest at a multiple of 64.
    ///
    /// The large sections are not read, so damage in them can give wrong answers, though never a crash, until
    /// you call [`verify`](Self::verify). Changing, tuning or saving the index verifies it first.
    pub fn from_shared(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Self> {
        let bytes = Buffer::sharing(bytes);
        if !bytes.is_empty() && !bytes.as_ptr().cast::<[u8; 8]>().addr().is_multiple_of(8) {
            return Err(invalid("to be read in place, an index must start at a multiple of 8 bytes"));
        }
        let index = decode::decode(FORMAT.split(&bytes, CHECKED_IN_PLACE)?)?;
        Ok(Self { unverified: Some(Arc::new(bytes)), ..index })
    }
}
