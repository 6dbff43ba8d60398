//! Indexes to and from paths, bytes and file objects.

use std::io::{self, BufWriter, Read, Write};
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};

use pyo3::exceptions::PyBlockingIOError;
use pyo3::ffi::{PyBytes_AsString, PyBytes_FromStringAndSize};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBool, PyBytes, PyMemoryView};
use rnnd::__private::NO_LOCKS;
use rnnd::{IndexLock, ShardedIndex};
use rnnd_support::Cancellable;

use crate::calling::{attached, call};
use crate::error::{Result, about, invalid, size};
use crate::index::Index;
use crate::watching::{abandonable, watched};

/// The most bytes that a file object gets, or is asked for, at a time.
const PIECE: usize = 8 << 20;

/// Opens an index and verifies it. `path` is that of a file or of a folder of shards, or a binary file object.
///
/// With `mmap` it opens at once and reads from the file as needed, unverified. Nothing may then overwrite that file
/// in place, as `cp` would; `save` and the command line are safe. With `memory` it is mapped too, and its changes
/// keep to that limit, as in `build`.
#[pyfunction]
#[pyo3(signature = (path, mmap=false, *, memory=None, scratch=None))]
pub fn load(
    path: &Bound<'_, PyAny>,
    mmap: bool,
    memory: Option<&Bound<'_, PyAny>>,
    scratch: Option<PathBuf>,
) -> Result<Index> {
    let (py, limit) = (path.py(), memory.map(size).transpose()?.map(|bytes| (bytes, scratch.unwrap_or(".".into()))));
    if !is_file_object(path, "read")? {
        return open(py, path.extract()?, mmap || limit.is_some(), limit);
    }
    if mmap || limit.is_some() {
        return Err(invalid("a file object cannot be mapped; give a path"));
    }
    let file = FileObject::new(path)?;
    let index = py.detach(|| rnnd::Index::read_unverified(file))?;
    Ok(abandonable(py, || index.verify().map(|()| index))??.into())
}

pub fn open(py: Python<'_>, path: PathBuf, mmap: bool, limit: Option<(u64, PathBuf)>) -> Result<Index> {
    let name = path.clone();
    let open = move || {
        if path.is_dir() {
            // SAFETY: the docstring of `load` asks the caller to leave the files as they are.
            let index = if mmap { unsafe { ShardedIndex::map(&path) } } else { ShardedIndex::load(&path) }?;
            return Ok(Index::of_shards(index, std::path::absolute(&path)?, mmap));
        }
        // SAFETY: as above.
        let mut index = if mmap { unsafe { rnnd::Index::map(&path) } } else { rnnd::Index::load(&path) }?;
        limit.into_iter().for_each(|(bytes, folder)| index.set_memory(bytes, folder));
        Ok(index.into())
    };
    if mmap { py.detach(open) } else { abandonable(py, open)? }.map_err(|error| about(&name, error))
}

/// The index that `Index.to_bytes` gave these bytes for, verified. A saved file has the same.
#[pyfunction]
pub fn from_bytes(data: &Bound<'_, PyAny>) -> Result<Index> {
    Ok(read_bytes(data)?.into())
}

pub fn read_bytes(data: &Bound<'_, PyAny>) -> Result<rnnd::Index> {
    let bytes = match data.cast::<PyBytes>() {
        Ok(bytes) => bytes.clone(),
        Err(_) => PyMemoryView::from(data)?.call_method0("tobytes")?.cast_into().map_err(PyErr::from)?,
    };
    let bytes = PyBackedBytes::from(bytes);
    Ok(abandonable(data.py(), move || rnnd::Index::from_bytes(&bytes))??)
}

/// What saving `index` would write.
pub fn to_bytes<'py>(py: Python<'py>, index: &rnnd::Index) -> PyResult<Bound<'py, PyBytes>> {
    let len = index.saved_size() as usize;
    // Zeros would take seconds to write into a large one, with Ctrl-C unheard.
    // SAFETY: without a source, this makes bytes of that length for us to fill, or fails.
    let object =
        unsafe { Bound::from_owned_ptr_or_err(py, PyBytes_FromStringAndSize(std::ptr::null(), len as isize)) }?;
    // SAFETY: they are `len` bytes that nothing else refers to, and no one reads them unless all have been written.
    let mut rest = Unwritten(unsafe { std::slice::from_raw_parts_mut(PyBytes_AsString(object.as_ptr()).cast(), len) });
    watched(py, None, |watch| Ok(index.write_to(Cancellable::new(&mut rest, || watch.is_cancelled()))?))?;
    assert!(rest.0.is_empty(), "an index writes its saved size");
    Ok(object.cast_into()?)
}

struct Unwritten<'a>(&'a mut [MaybeUninit<u8>]);

impl Write for Unwritten<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let slots = self.0.split_off_mut(..bytes.len()).ok_or(io::ErrorKind::WriteZero)?;
        Ok(slots.write_copy_of_slice(bytes).len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Saves to a path or a binary file object.
pub fn save(index: &rnnd::Index, to: &Bound<'_, PyAny>) -> Result<()> {
    if !is_file_object(to, "write")? {
        return save_file(to.py(), index, &to.extract::<PathBuf>()?);
    }
    let mut file = BufWriter::with_capacity(PIECE, FileObject::new(to)?);
    let outcome = to.py().detach(|| index.write_to(&mut file).and_then(|()| Ok(file.flush()?)));
    // After a failure, dropping it would write again.
    drop(file.into_parts());
    Ok(outcome?)
}

/// Saves in turn with other writers of the file.
pub fn save_file(py: Python<'_>, index: &rnnd::Index, path: &Path) -> Result<()> {
    /// Between tries. Unlike waiting for the lock, this lets Ctrl-C through.
    const PAUSE: std::time::Duration = std::time::Duration::from_millis(20);
    watched(py, None, |watch| {
        let save = || {
            while !watch.is_cancelled() {
                if let Some(mut lock) = IndexLock::try_acquire(path)? {
                    lock.save_with(|file| index.write_to(Cancellable::new(file, || watch.is_cancelled())))?;
                    (!lock.is_enforced()).then(|| watch.warn(format!("{}: {NO_LOCKS}", path.display())));
                    break;
                }
                std::thread::sleep(PAUSE);
            }
            Ok(())
        };
        save().map_err(|error| about(path, error))
    })
}

/// Some classes of paths have `read` and `write` too, and some file objects a path.
fn is_file_object(object: &Bound<'_, PyAny>, method: &str) -> PyResult<bool> {
    Ok(object.hasattr(method)? && (object.hasattr("closed")? || !object.hasattr("__fspath__")?))
}

/// A Python object with `read` or `write`. It is called only on the thread that passed it, as a database's blob may need.
struct FileObject {
    object: Py<PyAny>,
    /// Whether `write` is known to return how many bytes it took. If such a writer returns `None`, it took nothing, since it
    /// would have had to wait. Other writers, such as a hash or a web response, always return `None` and take everything.
    counts_bytes: bool,
}

impl FileObject {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let counts_bytes = object.is_instance(&object.py().import("io")?.getattr("RawIOBase")?)?;
        Ok(Self { object: object.clone().unbind(), counts_bytes })
    }
}

fn would_block() -> PyErr {
    PyBlockingIOError::new_err(
        "the stream is non-blocking and was not ready, so the index is not whole; make it blocking",
    )
}

impl Read for FileObject {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(PIECE);
        let read = |py: Python<'_>| {
            py.check_signals()?;
            let returned = call(&self.object.bind(py).getattr("read")?, (wanted,))?;
            if returned.is_none() {
                return Err(would_block());
            }
            let bytes = returned.extract::<PyBackedBytes>().ok();
            let bytes = bytes
                .filter(|bytes| bytes.len() <= wanted)
                .ok_or_else(|| invalid("the file must be opened in binary mode"))?;
            buffer[..bytes.len()].copy_from_slice(&bytes);
            Ok(bytes.len())
        };
        // The exception comes out again as it went in.
        attached(read).map_err(io::Error::other)
    }
}

impl Write for FileObject {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        let write = |py: Python<'_>| {
            py.check_signals()?;
            let returned = call(&self.object.bind(py).getattr("write")?, (PyBytes::new(py, piece),))?;
            let taken = returned.extract::<usize>().ok().filter(|_| !returned.is_instance_of::<PyBool>());
            match taken {
                None if self.counts_bytes => Err(would_block()),
                None => Ok(piece.len()),
                Some(taken) => {
                    self.counts_bytes = true;
                    Ok(taken.min(piece.len()))
                }
            }
        };
        attached(write).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
