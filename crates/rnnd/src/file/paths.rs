//! Saving to and opening from the file system.

use std::fs::File;
use std::path::Path;

use super::replace::replace_file;
use crate::{Index, Result};

fn open(path: &Path) -> Result<File> {
    if crate::shards::is_sharded(path) {
        return Err(crate::error::invalid("it is a sharded index, which is read-only; to change it, build it again"));
    }
    Ok(File::open(path)?)
}

impl Index {
    /// Saves the index to a file. A full disk or a crash at any moment leaves the old file or the new one,
    /// whole, and readers that have the old one [mapped](Self::map) keep working. If others
    /// may change the file too, go through an [`IndexLock`](crate::IndexLock).
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        replace_file(path.as_ref(), |file| self.write_to(file))
    }

    /// Reads a saved index into memory, and [verifies](Self::verify) all of it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_file(open(path.as_ref())?)
    }

    pub(crate) fn load_file(file: File) -> Result<Self> {
        let about = file.metadata()?;
        Self::read(file, about.is_file().then_some(about.len()))
    }

    /// Opens a saved index in place, in a time that does not grow with its size.
    ///
    /// While rows are not in memory, a search reads only those that it measures, and asks the disk for them together.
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
        // SAFETY: the caller's promise is passed on.
        unsafe { Self::map_file(&open(path.as_ref())?) }
    }

    /// # Safety
    ///
    /// As for [`Self::map`].
    pub(crate) unsafe fn map_file(file: &File) -> Result<Self> {
        // SAFETY: the caller promises that the file stays as it is.
        let index = Self::from_shared(unsafe { memmap2::Mmap::map(file) }?)?;
        #[cfg(target_os = "linux")]
        let index =
            Self { mapped: Some(super::disk::MappedRows::new(index.segments[0].table.values.bytes()).into()), ..index };
        Ok(index)
    }
}
