//! The methods that save, load and map an index by its path. They open the file, and leave its bytes to the parent
//! module's readers and writer.

use std::fs::File;
use std::path::Path;

use super::replace::replace_file;
use crate::{Index, Result};

/// Opens an index file. A sharded index's folder gets a clearer error than the system would give.
fn open(path: &Path) -> Result<File> {
    if crate::shards::is_sharded(path) {
        return Err(crate::error::invalid("it is a sharded index, which is read-only; to change it, build it again"));
    }
    Ok(File::open(path)?)
}

impl Index {
    /// Saves the index to the file at `path`, and replaces any file that is there.
    ///
    /// A full disk or a crash at any moment leaves the old file or the new one, complete. Readers that have the old
    /// file [mapped](Self::map) keep working. If other programs may change the file too, save through an
    /// [`IndexLock`](crate::IndexLock).
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`](crate::Error::Io) if the file cannot be written or put in place. An index that reads
    /// saved bytes in place is verified first, and fails as [`verify`](Self::verify) does.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        replace_file(path.as_ref(), |file| self.write_to(file))
    }

    /// Reads the index file at `path` into memory, and [verifies](Self::verify) all of it.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`](crate::Error::Io) if the file cannot be opened, with
    /// [`Error::Invalid`](crate::Error::Invalid) if `path` is the folder of a [`ShardedIndex`](crate::ShardedIndex),
    /// and otherwise as [`read_from`](Self::read_from) does.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_file(open(path.as_ref())?)
    }

    pub(crate) fn load_file(file: File) -> Result<Self> {
        let about = file.metadata()?;
        Self::read(file, about.is_file().then_some(about.len()))
    }

    /// Opens the index file at `path` by mapping it into memory, in a time that hardly grows with its size.
    ///
    /// A search finds its candidates on compressed copies of the rows, and reads only the best candidates' full rows.
    /// On Linux, while the full rows are not in memory, it asks the disk for those that it needs all at once.
    ///
    /// The large parts of the file, such as its rows and edges, are not checked, so damage in them can give wrong
    /// answers, though never a crash, until you call [`verify`](Self::verify). Changing, tuning or saving the index
    /// verifies it first, and never writes to the mapped file.
    ///
    /// # Safety
    ///
    /// Nothing may change or shorten the file while the index or any clone of it lives. Deleting it is fine, and so is
    /// replacing it as [`save`](Self::save) does.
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
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`](crate::Error::Io) if the file cannot be opened or mapped, with
    /// [`Error::Invalid`](crate::Error::Invalid) if `path` is the folder of a [`ShardedIndex`](crate::ShardedIndex),
    /// and otherwise as [`from_shared`](Self::from_shared) does.
    pub unsafe fn map(path: impl AsRef<Path>) -> Result<Self> {
        // SAFETY: `map_file` needs the file to stay unchanged while the index lives, which the caller promises.
        unsafe { Self::map_file(&open(path.as_ref())?) }
    }

    /// Maps an index file that is already open.
    ///
    /// # Safety
    ///
    /// Nothing may change or shorten the file while the index lives.
    pub(crate) unsafe fn map_file(file: &File) -> Result<Self> {
        // SAFETY: a mapped file must not be changed or shortened. The index owns the mapping, and the caller promises
        // that for as long as the index lives.
        let index = Self::from_shared(unsafe { memmap2::Mmap::map(file) }?)?;
        #[cfg(target_os = "linux")]
        let index = Self {
            mapped: Some(super::mapped_rows::MappedRows::new(index.segments[0].table.values.bytes()).into()),
            ..index
        };
        Ok(index)
    }
}
