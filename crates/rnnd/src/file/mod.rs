//! Writing an index as bytes, and reading it back, either into memory or *in place*, where the index points into the
//! bytes and copies nothing.
//!
//! A saved index is a series of *sections*, or named runs of bytes, after a *table* that lists them with their
//! checksums; see `docs/index-file.md`. `rnnd_support::container` reads and writes that structure, and the modules
//! `encode` and `decode` convert between the sections and an `Index`. The submodules behind the feature `files` deal
//! with the file system.

mod borrowed;
mod decode;
#[cfg(feature = "files")]
pub(crate) mod disk;
mod encode;
pub(crate) mod legacy;
#[cfg(feature = "files")]
mod lock;
#[cfg(all(feature = "files", target_os = "linux"))]
pub(crate) mod mapped_rows;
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

/// The magic bytes and the version of an index file. The line ends and the control byte in the magic reveal any
/// transfer that treats the file as text.
const FORMAT: Format = Format { magic: *b"RNND\r\n\x1a\n", version: 4 };

/// Checks the checksum of every section of a saved index.
pub(crate) fn check_sums(file: &Buffer<u8>) -> Result<()> {
    Ok(FORMAT.split(file, u64::MAX).map(drop)?)
}

/// Reads the checksum of a saved index's table of sections. The table holds every section's checksum, so this one
/// number identifies the whole file.
#[cfg(feature = "files")]
pub(crate) fn identity(file: impl Read) -> Result<u32> {
    Ok(FORMAT.table_checksum(file)?)
}

/// Returns the size in bytes of `index` when saved, and the name and size of each of the parts that `Stats::part_bytes`
/// reports. Bytes that belong to no other part, such as padding, count towards the last one.
pub(crate) fn sizes(index: &Index) -> (u64, Vec<(&'static str, u64)>) {
    let sections = encode::encode(index);
    let total = container::total_size(sections.iter().map(encode::Section::len));
    let weigh = |part| sections.iter().map(|section| section.weight_in(part)).sum();
    let mut parts = encode::PARTS.map(|part| (part, weigh(part)));
    parts[parts.len() - 1].1 += total - parts.iter().map(|part| part.1).sum::<u64>();
    (total, parts.into())
}

impl Index {
    /// Returns the number of bytes that [`write_to`](Self::write_to) writes.
    #[doc(hidden)]
    pub fn saved_size(&self) -> u64 {
        sizes(self).0
    }

    /// Writes the index to `writer`, as the same bytes that saving it to a file writes.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// let mut bytes = Vec::new();
    /// Index::builder().build(Rows::new(&[1.0, 2.0, 3.0], 1)?)?.write_to(&mut bytes)?;
    /// assert_eq!(Index::from_bytes(&bytes)?.len(), 3);
    /// assert_eq!(Index::read_from(bytes.as_slice())?.len(), 3);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`](crate::Error::Io) if `writer` does. An index that reads saved bytes in place is
    /// verified first, and fails as [`verify`](Self::verify) does.
    pub fn write_to(&self, writer: impl Write) -> Result<()> {
        // Damaged bytes must be caught first, or the checksums written here would make them look valid.
        self.verify_if_unverified()?;
        let sections = encode::encode(self);
        let summaries =
            Threads::default().run(|| sections.iter().map(encode::Section::summary).collect::<Result<Vec<_>>>())?.0?;
        Ok(FORMAT.write(&summaries, writer, |at, out| sections[at].write_to(out))?)
    }

    /// Reads an index from `reader` into memory, and [verifies](Self::verify) all of it. Nothing past the end of the
    /// index is read.
    ///
    /// # Errors
    ///
    /// - [`Error::Damaged`](crate::Error::Damaged) if the bytes are not an index, are cut short, or fail a check.
    /// - [`Error::NewerFormat`](crate::Error::NewerFormat) if a later release wrote them in a format that this one
    ///   cannot read.
    /// - [`Error::Io`](crate::Error::Io) if `reader` fails.
    /// - [`Error::OutOfMemory`](crate::Error::OutOfMemory) if an allocation fails.
    pub fn read_from(reader: impl Read) -> Result<Self> {
        Self::read(reader, None)
    }

    /// Reads an index as `read_from` does, but checks only its checksums and sizes. The caller must call `verify`
    /// before using the index.
    #[doc(hidden)]
    pub fn read_unverified(reader: impl Read) -> Result<Self> {
        decode::decode(FORMAT.read(reader, None)?)
    }

    /// Copies a saved index out of `bytes`, and [verifies](Self::verify) all of it. To avoid the copy, use
    /// [`from_shared`](Self::from_shared) or [`BorrowedIndex`].
    ///
    /// # Errors
    ///
    /// Fails as [`read_from`](Self::read_from) does.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, Some(bytes.len() as u64))
    }

    /// Reads and verifies an index. `size` is the length of the input, if that is known.
    fn read(reader: impl Read, size: Option<u64>) -> Result<Self> {
        let index = decode::decode(FORMAT.read(reader, size)?)?;
        index.verify()?;
        Ok(index)
    }

    /// Opens a saved index in place, without a copy. The index owns `bytes`, which may be a `Vec`, an `Arc<[u8]>`, a
    /// `&'static [u8]` or the like. They must start at an address that is a multiple of 8, and searches are fastest at
    /// a multiple of 64.
    ///
    /// The large parts of the index, such as its rows and edges, are not checked, so damage in them can give wrong
    /// answers, though never a crash, until you call [`verify`](Self::verify). Changing, tuning or saving the index
    /// verifies it first.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`](crate::Error::Invalid) if the bytes are not aligned, with
    /// [`Error::Damaged`](crate::Error::Damaged) if the header, the sizes or a small part is wrong, and with
    /// [`Error::NewerFormat`](crate::Error::NewerFormat) if the format is too new.
    pub fn from_shared(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Self> {
        let bytes = Buffer::sharing(bytes);
        if !bytes.is_empty() && !bytes.as_ptr().cast::<[u8; 8]>().addr().is_multiple_of(8) {
            return Err(invalid("to be read in place, an index must start at a multiple of 8 bytes"));
        }
        let index = decode::decode(FORMAT.split(&bytes, CHECKED_IN_PLACE)?)?;
        Ok(Self { unverified: Some(Arc::new(bytes)), ..index })
    }
}
