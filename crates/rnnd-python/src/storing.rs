//! Saving and loading indexes, as files at a path, as `bytes`, or through Python's file objects.
//!
//! `rnnd.load` and `rnnd.from_bytes` are defined here. `Index` and `rnnd.hnswlib` call the other functions.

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
use crate::counts::size;
use crate::error::{Result, file_error, invalid};
use crate::index::Index;
use crate::watching::{abandonable, watched};

/// The most bytes in one call of a file object's `read` or `write`. This bounds the size of the temporary `bytes`
/// objects, and the time between checks for Ctrl-C.
const PIECE: usize = 8 << 20;

/// Opens a saved index, and returns it as an `Index`. By default it is read into memory and verified to be undamaged.
///
/// Args:
///     path: The path of an index file or of a folder of shards, or a binary file object to read from.
///     mmap: Whether to memory-map the file, so that the index opens at once and is read as needed. It is then not
///         verified; see `Index.verify`. While it is open, nothing may overwrite the file in place, as `cp` would.
///         `Index.save` and the command line are safe, since they replace the file.
///     memory: A limit on the memory of later changes and rebuilds, in bytes or as a string such as "2GiB". It implies
///         `mmap`, and has no other effect on a sharded index, which is read-only.
///     scratch: The folder for temporary files under that limit. The default is the current folder.
///
/// Raises:
///     OSError: If the file cannot be read, such as FileNotFoundError.
///     ValueError: If the file is not an index, is damaged or has a newer format; or if a file object is in text mode,
///         or is given with `mmap` or `memory`.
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

/// Opens the index file or folder of shards at `path`. `limit` is a memory limit in bytes for later changes, with the
/// folder for their temporary files.
pub fn open(py: Python<'_>, path: PathBuf, mmap: bool, limit: Option<(u64, PathBuf)>) -> Result<Index> {
    let name = path.clone();
    let open = move || {
        if path.is_dir() {
            // SAFETY: mapping requires that nothing changes the files in place while they are mapped. The docstring of
            // `load` passes that duty on to the Python caller, and rnnd's own writers replace files by renaming.
            let index = if mmap { unsafe { ShardedIndex::map(&path) } } else { ShardedIndex::load(&path) }?;
            return Ok(Index::of_shards(index, std::path::absolute(&path)?, mmap));
        }
        // SAFETY: nothing may change the mapped file in place, which the docstring of `load` requires of the caller.
        let mut index = if mmap { unsafe { rnnd::Index::map(&path) } } else { rnnd::Index::load(&path) }?;
        limit.into_iter().for_each(|(bytes, folder)| index.set_memory(bytes, folder));
        Ok(index.into())
    };
    if mmap { py.detach(open) } else { abandonable(py, open)? }.map_err(|error| file_error(&name, error))
}

/// Returns the `Index` whose saved form is `data`, after verifying it.
///
/// `data` is a bytes-like object that holds the result of `Index.to_bytes`, or the contents of a saved file.
///
/// Raises:
///     ValueError: If the data is not an index, is damaged, or has a newer format.
#[pyfunction]
pub fn from_bytes(data: &Bound<'_, PyAny>) -> Result<Index> {
    Ok(read_bytes(data)?.into())
}

/// Reads and verifies the index in a bytes-like object. Any buffer other than `bytes` is copied first, since it could
/// be changed while the GIL is released.
pub fn read_bytes(data: &Bound<'_, PyAny>) -> Result<rnnd::Index> {
    let bytes = match data.cast::<PyBytes>() {
        Ok(bytes) => bytes.clone(),
        Err(_) => PyMemoryView::from(data)?.call_method0("tobytes")?.cast_into().map_err(PyErr::from)?,
    };
    let bytes = PyBackedBytes::from(bytes);
    Ok(abandonable(data.py(), move || rnnd::Index::from_bytes(&bytes))??)
}

/// Returns the saved form of `index` as Python `bytes`.
pub fn to_bytes<'py>(py: Python<'py>, index: &rnnd::Index) -> PyResult<Bound<'py, PyBytes>> {
    let len = index.saved_size() as usize;
    // The object is left uninitialised, because zeroing a large one would take seconds, during which Ctrl-C would not
    // work.
    // SAFETY: this thread holds the GIL. Given a null source, the function allocates `len` uninitialised bytes and
    // returns a new reference, or returns null with an exception set.
    let object =
        unsafe { Bound::from_owned_ptr_or_err(py, PyBytes_FromStringAndSize(std::ptr::null(), len as isize)) }?;
    // SAFETY: `object` owns a buffer of `len` bytes and outlives the slice, and nothing else refers to the buffer yet.
    // The slice is of `MaybeUninit`, and the object reaches Python only after every byte has been written.
    let mut rest = Unwritten(unsafe { std::slice::from_raw_parts_mut(PyBytes_AsString(object.as_ptr()).cast(), len) });
    watched(py, None, |watch| Ok(index.write_to(Cancellable::new(&mut rest, || watch.is_cancelled()))?))?;
    assert!(rest.0.is_empty(), "an index writes its saved size");
    Ok(object.cast_into()?)
}

/// A writer into uninitialised memory. It holds the part that has not been written yet.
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

/// Saves `index` to a path or a binary file object.
pub fn save(index: &rnnd::Index, to: &Bound<'_, PyAny>) -> Result<()> {
    if !is_file_object(to, "write")? {
        return save_file(to.py(), index, &to.extract::<PathBuf>()?);
    }
    let mut file = BufWriter::with_capacity(PIECE, FileObject::new(to)?);
    let outcome = to.py().detach(|| index.write_to(&mut file).and_then(|()| Ok(file.flush()?)));
    // Dropping the `BufWriter` whole would try to write its buffer again after a failure.
    drop(file.into_parts());
    Ok(outcome?)
}

/// Saves `index` at `path`, after waiting for any other writer to release that file's lock. On a file system without
/// locks it does not wait, and issues a warning.
pub fn save_file(py: Python<'_>, index: &rnnd::Index, path: &Path) -> Result<()> {
    /// The pause between attempts to take the lock. Unlike a blocking wait, polling lets Ctrl-C cancel the save.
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
        save().map_err(|error| file_error(path, error))
    })
}

/// Returns whether `object` is a file object with this `method`, rather than a path.
///
/// Some path classes have `read` and `write` too, and some file objects have `__fspath__`. An object that looks like
/// both counts as a file if it has the attribute `closed`.
fn is_file_object(object: &Bound<'_, PyAny>, method: &str) -> PyResult<bool> {
    Ok(object.hasattr(method)? && (object.hasattr("closed")? || !object.hasattr("__fspath__")?))
}

/// Adapts a Python object with `read` or `write` to Rust's I/O traits.
///
/// The object is called only on the thread that passed it in, since some objects, such as a database's blob, work on no
/// other.
struct FileObject {
    object: Py<PyAny>,
    /// Whether `write` is known to return the number of bytes that it took. If such a writer returns `None`, it is
    /// non-blocking and took nothing. Other writers, such as a web response, always return `None` and take everything.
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
        // A Python exception crosses the `rnnd` crate inside an `io::Error`, from which pyo3 recovers it unchanged.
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
