//! Saving and opening.

mod container;
pub(crate) mod replace;
mod sections;

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use rnnd_distance::Buffer;

use self::sections::Meta;
use crate::{Index, Result};

/// Mapping checks the sections up to this size, which costs no more than a few page faults.
const CHECKED_WHEN_MAPPED: u64 = 1 << 16;

/// Checks all of a mapped file's checksums.
pub(crate) fn check_sums(file: &Buffer<u8>) -> Result<()> {
    container::split(file, u64::MAX).map(drop)
}

impl Index {
    /// Saves the index to a file. A full disk or a crash at any moment leaves the old file or the new one,
    /// whole, and readers that have the old one [mapped](Self::map) keep working.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        replace::replace_file(path.as_ref(), |file| self.write_to(file))
    }

    /// Writes what [`save`](Self::save) would.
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
        self.verify_if_mapped()?;
        Ok(container::write(&sections::encode(self, &Meta::of(self)), writer)?)
    }

    pub(crate) fn file_size(&self) -> u64 {
        container::file_size(sections::encode(self, &Meta::of(self)).iter().map(|(_, bytes)| bytes.len()))
    }

    /// Reads a saved index into memory, and [verifies](Self::verify) all of it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let file = File::open(path)?;
        let about = file.metadata()?;
        Self::read(file, about.is_file().then_some(about.len()))
    }

    /// Like [`load`](Self::load), from a stream. It reads no further than the index's end.
    pub fn read_from(reader: impl Read) -> Result<Self> {
        Self::read(reader, None)
    }

    /// Like [`load`](Self::load), from memory.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, Some(bytes.len() as u64))
    }

    fn read(reader: impl Read, size: Option<u64>) -> Result<Self> {
        let index = sections::decode(container::read(reader, size)?)?;
        index.verify()?;
        Ok(index)
    }

    /// Opens a saved index in place, in a time that does not grow with its size.
    ///
    /// The large sections are not read, so damage in them can give wrong answers, though never a crash, until
    /// you call [`verify`](Self::verify). Changing, tuning or saving the index verifies it first, and never
    /// writes to this file.
    ///
    /// # Safety
    ///
    /// Nothing may change or shorten the file while the index lives. Deleting it is fine, and so is replacing
    /// it as [`save`](Self::save) does.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("notes.rnnd");
    /// Index::builder().build(Rows::new(&[1.0, 2.0, 3.0], 1)?)?.save(&path)?;
    /// // SAFETY: only `save` ever writes this file.
    /// let index = unsafe { Index::map(&path) }?;
    /// assert_eq!(index.search(&[2.1], 1)?[0].id, 1);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub unsafe fn map(path: impl AsRef<Path>) -> Result<Self> {
        let file = File::open(path)?;
        // SAFETY: the caller promises that the file stays as it is.
        let bytes = Buffer::sharing(unsafe { memmap2::Mmap::map(&file) }?);
        let index = sections::decode(container::split(&bytes, CHECKED_WHEN_MAPPED)?)?;
        Ok(Self { unverified: Some(bytes), ..index })
    }
}
