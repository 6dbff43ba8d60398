//! Making, opening, saving and freeing an index.

use std::ffi::{c_char, c_int, c_void};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use rnnd::{Index, IndexLock, SharedIndex};
use rnnd_support::Threads;

use crate::error::{Failure, Outcome, Status, guarded};
use crate::pointers::{self, Growable};
use crate::rows::{self, LAYOUTS, METRICS, RowList, STORES, choice};

/// An index. Any number of threads may search and change it at once. Free it with `rnnd_index_free`.
pub struct IndexHandle {
    pub(crate) shared: SharedIndex,
    threads: Threads,
}

/// The threads for a count from C, in which 0 means one for each core.
fn threads_of(count: u32) -> Threads {
    Threads { count: (count > 0).then_some(count as usize), ..Threads::default() }
}

fn run_on<T: Send>(threads: Threads, job: impl FnOnce() -> rnnd::Result<T> + Send) -> Outcome<T> {
    Ok(threads.run(job).map_err(rnnd::Error::from)?.0?)
}

impl IndexHandle {
    /// Runs a `job` on the threads that the index was made with.
    pub(crate) fn run<T: Send>(&self, job: impl FnOnce() -> rnnd::Result<T> + Send) -> Outcome<T> {
        run_on(self.threads, job)
    }

    /// A new handle for the index that `make` gives, which runs on this many `threads`.
    fn new(threads: u32, make: impl FnOnce() -> rnnd::Result<Index> + Send) -> Outcome<*mut Self> {
        let threads = threads_of(threads);
        let mut index = run_on(threads, make)?;
        threads.count.into_iter().for_each(|count| index.set_threads(count));
        Ok(Box::into_raw(Box::new(Self { shared: index.into(), threads })))
    }
}

/// The pointer that a caller's callbacks get back.
#[derive(Clone, Copy)]
pub(crate) struct CallbackContext(pub *mut c_void);

// SAFETY: the header says which callbacks are called from several threads, and their writers must allow for that.
unsafe impl Send for CallbackContext {}
// SAFETY: as for `Send`.
unsafe impl Sync for CallbackContext {}

impl CallbackContext {
    /// Whether a `cancel` callback is there and says so.
    pub(crate) fn is_cancelled(self, cancel: Option<extern "C" fn(*mut c_void) -> c_int>) -> bool {
        cancel.is_some_and(|cancel| cancel(self.0) != 0)
    }
}

/// The options of a build. Set `size`, and leave any other field zero for its default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct BuildOptions {
    /// `sizeof(rnnd_build_options)`.
    pub size: usize,
    /// How distance is measured, such as `RNND_COSINE`. The default is `RNND_L2`.
    pub metric: u32,
    /// How the index lies in memory, such as `RNND_LAYOUT_LEAN`.
    pub layout: u32,
    /// How the index keeps its rows, such as `RNND_STORE_8BIT`.
    pub store: u32,
    /// The threads for the build, and for the index's later changes and batches. With 1, all work stays on the calling thread and
    /// no thread is started. The default is one for each core.
    pub threads: u32,
    /// Decides every random choice.
    pub seed: u64,
    /// Is asked often, from any of the build's threads. Once it returns non-zero, the build fails with `RNND_ERROR_CANCELLED`.
    pub cancel: Option<extern "C" fn(context: *mut c_void) -> c_int>,
    /// Is passed to `cancel`.
    pub context: *mut c_void,
}

// SAFETY: the struct starts with its size, and holds only numbers, a raw pointer and an optional function. Where it has
// padding, on some 32-bit systems, that lies between known fields and is only copied.
unsafe impl Growable for BuildOptions {
    const FIRST_SIZE: usize = 3 * size_of::<usize>() + 24;
}

/// Builds an index of `rows`, of which there may be none, and sets `*index` to it. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_build(
    rows: *const RowList,
    options: *const BuildOptions,
    index: *mut *mut IndexHandle,
) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (index, rows, options) = unsafe {
            (pointers::result(index, null_mut(), "index")?, rows::read(rows)?, pointers::growable(options, "options")?)
        };
        let (context, cancel) = (CallbackContext(options.context), options.cancel);
        let builder = Index::builder().seed(options.seed).cancel(move || context.is_cancelled(cancel));
        let builder = builder.metric(choice(METRICS, options.metric, "metric")?);
        let builder =
            builder.layout(choice(LAYOUTS, options.layout, "layout")?).store(choice(STORES, options.store, "store")?);
        *index = IndexHandle::new(options.threads, || builder.build(rows))?;
        Ok(())
    })
}

/// Puts the `path` in front of a failure's message.
fn about(path: &str) -> impl Fn(Failure) -> Failure {
    move |failure| Failure { message: format!("{path}: {}", failure.message), ..failure }
}

/// Reads the index at `path` into memory, verifies it, and sets `*index` to it. `threads` is as in `rnnd_build_options`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_load(path: *const c_char, threads: u32, index: *mut *mut IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (index, path) = unsafe { (pointers::result(index, null_mut(), "index")?, pointers::text(path, "path")?) };
        *index = IndexHandle::new(threads, || Index::load(path)).map_err(about(path))?;
        Ok(())
    })
}

/// Opens the index at `path` in place, without reading or verifying its large parts, and sets `*index` to it.
///
/// Nothing may change or shorten the file until the index and its filters and cursors have been freed. `rnnd_save` may replace it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_map(path: *const c_char, threads: u32, index: *mut *mut IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (index, path) = unsafe { (pointers::result(index, null_mut(), "index")?, pointers::text(path, "path")?) };
        // SAFETY: the header asks the caller to leave the file as it is.
        *index = IndexHandle::new(threads, || unsafe { Index::map(path) }).map_err(about(path))?;
        Ok(())
    })
}

/// Opens the `length` `bytes` of a saved index in place, as `rnnd_map` opens a file. They must start at a multiple of 8, and are
/// searched fastest at a multiple of 64.
///
/// The bytes must stay where and as they are until the index and its filters and cursors have been freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_open_bytes(
    bytes: *const c_void,
    length: usize,
    threads: u32,
    index: *mut *mut IndexHandle,
) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract, and the header asks for the bytes to outlive all that uses them.
        let (index, bytes): (_, &'static [u8]) =
            unsafe { (pointers::result(index, null_mut(), "index")?, pointers::slice(bytes.cast(), length, "bytes")?) };
        *index = IndexHandle::new(threads, || Index::from_shared(bytes))?;
        Ok(())
    })
}

/// Checks every checksum and invariant of an `index` that was opened in place. Until then, damage can give wrong answers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_verify(index: *const IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: the argument keeps to the crate's contract.
        let index = unsafe { pointers::value(index, "index") }?;
        index.run(|| index.shared.snapshot().verify())
    })
}

/// Saves the `index` to `path`, in turn with other writers of that file. A crash leaves the old file or the new one, whole.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_save(index: *const IndexHandle, path: *const c_char) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (index, path) = unsafe { (pointers::value(index, "index")?, pointers::text(path, "path")?) };
        let mut lock = IndexLock::acquire(path).map_err(Failure::from).map_err(about(path))?;
        index.run(|| lock.save(&index.shared.snapshot())).map_err(about(path))
    })
}

/// The part of a caller's buffer that has not been written yet.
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

/// Writes the bytes that `rnnd_save` would to a `buffer` of `capacity` bytes, and sets `*length` to their number. To learn that
/// number, pass a capacity of 0, which fails with `RNND_ERROR_BUFFER`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_write_bytes(
    index: *const IndexHandle,
    buffer: *mut c_void,
    capacity: usize,
    length: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (length, index) = unsafe { (pointers::result(length, 0, "length")?, pointers::value(index, "index")?) };
        let snapshot = index.shared.snapshot();
        *length = index.run(|| Ok(snapshot.saved_size()))?.try_into().unwrap_or(usize::MAX);
        // SAFETY: as above.
        let room = unsafe { pointers::room(buffer.cast(), capacity, *length) }?;
        index.run(|| snapshot.write_to(Unwritten(room)))
    })
}

/// Frees an `index`, unless it is null. No other call may be using it. Its cursors go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_index_free(index: *mut IndexHandle) {
    // SAFETY: the argument keeps to the crate's contract.
    unsafe { pointers::free(index) }
}
