//! The C functions that build, open, save and free an index, and the handle that most other functions take. The
//! *header* is `rnnd.h`, into which the public doc comments are copied.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

use std::ffi::{c_char, c_int, c_void};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use rnnd::{Index, IndexLock, SharedIndex};
use rnnd_support::Threads;

use crate::choices::{LAYOUTS, METRICS, STORES, choice};
use crate::error::{Failure, Outcome, Status, guarded};
use crate::pointers::{self, Growable};
use crate::rows::{self, RowList};

/// An index of vectors, or "rows", that finds the rows nearest to a query by searching a graph of them. Get one from
/// `rnnd_build`, `rnnd_load`, `rnnd_map` or `rnnd_open_bytes`, and free it with `rnnd_index_free`.
///
/// Any number of threads may search and change one index at once. Changes take turns. A search never waits for a
/// change, and sees each change either whole or not at all.
///
/// ```c
/// const float values[] = {0, 0, 1, 1, 3, 2}, query[] = {1, 1.5f};
/// rnnd_rows rows = {.size = sizeof rows, .values = values, .bytes = sizeof values, .count = 3, .dim = 2};
/// rnnd_index *index = NULL;
/// rnnd_hit hits[2];
/// size_t count = 0;
/// rnnd_status status = rnnd_build(&rows, NULL, &index);
/// if (status == RNND_OK) status = rnnd_search(index, query, 2, 2, NULL, hits, &count);
/// rnnd_index_free(index);
/// ```
pub struct IndexHandle {
    pub(crate) shared: SharedIndex,
    threads: Threads,
}

/// Converts a thread count from C, in which 0 means one thread for each core.
fn threads_of(count: u32) -> Threads {
    Threads { count: (count > 0).then_some(count as usize), ..Threads::default() }
}

fn run_on<T: Send>(threads: Threads, job: impl FnOnce() -> rnnd::Result<T> + Send) -> Outcome<T> {
    Ok(threads.run(job).map_err(rnnd::Error::from)?.0?)
}

impl IndexHandle {
    /// Runs a `job` with the number of threads that the index was built or opened with.
    pub(crate) fn run<T: Send>(&self, job: impl FnOnce() -> rnnd::Result<T> + Send) -> Outcome<T> {
        run_on(self.threads, job)
    }

    /// Runs `make` on this many `threads`, and boxes the resulting index as a handle whose later work uses that number
    /// too.
    fn new(threads: u32, make: impl FnOnce() -> rnnd::Result<Index> + Send) -> Outcome<*mut Self> {
        let threads = threads_of(threads);
        let mut index = run_on(threads, make)?;
        threads.count.into_iter().for_each(|count| index.set_threads(count));
        Ok(Box::into_raw(Box::new(Self { shared: index.into(), threads })))
    }
}

/// The caller's `context` pointer, which is passed back to its callbacks, possibly on other threads.
#[derive(Clone, Copy)]
pub(crate) struct CallbackContext(pub *mut c_void);

// SAFETY: rnnd never dereferences the pointer, and only passes it to the callbacks. The header says which callbacks run
// on several threads, so the caller must make their use of the context thread-safe.
unsafe impl Send for CallbackContext {}
// SAFETY: sharing the wrapper only lets other threads copy the pointer, which is sound for the same reason as `Send`.
unsafe impl Sync for CallbackContext {}

impl CallbackContext {
    /// Calls the `cancel` callback, if there is one, and returns whether it asks to stop.
    pub(crate) fn is_cancelled(self, cancel: Option<extern "C" fn(*mut c_void) -> c_int>) -> bool {
        cancel.is_some_and(|cancel| cancel(self.0) != 0)
    }
}

/// The options of `rnnd_build`. Set `size`, and leave any other field zero for its default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct BuildOptions {
    /// Set this to `sizeof(rnnd_build_options)`.
    pub size: usize,
    /// How distance is measured, such as `RNND_COSINE`. The default is `RNND_L2`.
    pub metric: u32,
    /// How the graph is stored, which trades search speed against memory. The default is `RNND_LAYOUT_AUTO`.
    pub layout: u32,
    /// How precisely the rows are kept, such as `RNND_STORE_8BIT`. The default is `RNND_STORE_EXACT`.
    pub store: u32,
    /// The number of threads for the build, and for the index's later changes and batch searches. With 1, all work
    /// stays on the calling thread and no thread is started. The most is 4,096. The default is the environment
    /// variable `RAYON_NUM_THREADS` if that is set, and otherwise one for each core.
    pub threads: u32,
    /// The seed of every random choice in the build.
    pub seed: u64,
    /// An optional callback that is called often, from any of the build's threads. Once it returns non-zero, the build
    /// fails with `RNND_ERROR_CANCELLED`.
    pub cancel: Option<extern "C" fn(context: *mut c_void) -> c_int>,
    /// The pointer that is passed to `cancel`.
    pub context: *mut c_void,
}

// SAFETY: the struct is `repr(C)`, starts with its size, and holds only integers, a raw pointer and an optional
// function, for all of which zero is valid. Its only padding, on some 32-bit systems, lies between fields and not at
// the end.
unsafe impl Growable for BuildOptions {
    const FIRST_SIZE: usize = 3 * size_of::<usize>() + 24;
}

/// Builds an index of `rows`, and sets `*index` to it. `rows->count` may be 0, to start an empty index. `options` may
/// be null, for the defaults.
///
/// The call fails with:
/// - `RNND_ERROR_VALUE` if a row holds NaN or infinity, or if its Euclidean norm is over 1e18 and the metric is not
///   `RNND_COSINE`;
/// - `RNND_ERROR_KEY` if two rows have the same id or the same text key (see `rnnd_rows`);
/// - `RNND_ERROR_OUT_OF_RANGE` if the dimension, the element type or an option is out of range;
/// - `RNND_ERROR_MISMATCH` if the rows have both ids and text keys, or if `RNND_HAMMING` or `RNND_JACCARD` is combined
///   with floats, `RNND_LAYOUT_FAST` or any store but `RNND_STORE_EXACT`;
/// - `RNND_ERROR_CANCELLED` if `cancel` stops it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_build(
    rows: *const RowList,
    options: *const BuildOptions,
    index: *mut *mut IndexHandle,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or writable. `rows`, its arrays and `options` are null or
        // readable throughout the call.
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

/// Returns a function that puts `path` in front of a failure's message.
fn with_path(path: &str) -> impl Fn(Failure) -> Failure {
    move |failure| Failure { message: format!("{path}: {}", failure.message), ..failure }
}

/// Reads the index file at `path` into memory, verifies it, and sets `*index` to it. `threads` is the number of threads
/// for the load and for later changes and batch searches, or 0 for the default that `rnnd_build_options` describes.
///
/// The call fails with `RNND_ERROR_SYSTEM` if the file cannot be read, `RNND_ERROR_DAMAGED` if it is not a valid index,
/// and `RNND_ERROR_NEWER_FORMAT` if its format is too new.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_load(path: *const c_char, threads: u32, index: *mut *mut IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or writable, and `path` is null or ends in a zero byte.
        let (index, path) = unsafe { (pointers::result(index, null_mut(), "index")?, pointers::text(path, "path")?) };
        *index = IndexHandle::new(threads, || Index::load(path)).map_err(with_path(path))?;
        Ok(())
    })
}

/// Maps the index file at `path` into memory, and sets `*index` to it. The file's large parts, such as the rows and the
/// graph, are neither read nor verified now; `rnnd_verify` does that. `threads` and the failures are as for
/// `rnnd_load`.
///
/// Nothing may write to or truncate the file until the index, and any `rnnd_filter` or `rnnd_cursor` made from it, have
/// been freed. `rnnd_save` to the same path is safe, because it replaces the file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_map(path: *const c_char, threads: u32, index: *mut *mut IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or writable, and `path` is null or ends in a zero byte.
        let (index, path) = unsafe { (pointers::result(index, null_mut(), "index")?, pointers::text(path, "path")?) };
        // SAFETY: a mapped file must not change. The header forbids the caller to change it while the index lives.
        *index = IndexHandle::new(threads, || unsafe { Index::map(path) }).map_err(with_path(path))?;
        Ok(())
    })
}

/// Opens a saved index that is in memory, as `length` bytes at `bytes`, and sets `*index` to it. As with `rnnd_map`,
/// the large parts are neither copied nor verified. `threads` is as for `rnnd_load`.
///
/// The bytes must stay in place and unchanged until the index and its filters and cursors have been freed. Their
/// address must be a multiple of 8, and searches are fastest if it is a multiple of 64.
///
/// The call fails with `RNND_ERROR_MISMATCH` if the address is not a multiple of 8, `RNND_ERROR_DAMAGED` if the bytes
/// are not a valid index, and `RNND_ERROR_NEWER_FORMAT` if their format is too new.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_open_bytes(
    bytes: *const c_void,
    length: usize,
    threads: u32,
    index: *mut *mut IndexHandle,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or writable, and `bytes` is null or has `length` bytes. They
        // can be treated as `'static`, because the header requires them to outlive every handle that uses them.
        let (index, bytes): (_, &'static [u8]) =
            unsafe { (pointers::result(index, null_mut(), "index")?, pointers::slice(bytes.cast(), length, "bytes")?) };
        *index = IndexHandle::new(threads, || Index::from_shared(bytes))?;
        Ok(())
    })
}

/// Checks every checksum and invariant of an `index` from `rnnd_map` or `rnnd_open_bytes`, and fails with
/// `RNND_ERROR_DAMAGED` if one does not hold. Without this check, a damaged index can give wrong answers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_verify(index: *const IndexHandle) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle.
        let index = unsafe { pointers::value(index, "index") }?;
        index.run(|| index.shared.snapshot().verify())
    })
}

/// Saves the `index` to the file at `path`, and replaces any file that is there. If another rnnd writer is changing
/// that file, the call waits for it. A crash leaves either the whole old file or the whole new one. The call fails with
/// `RNND_ERROR_SYSTEM` if the file cannot be written. An index from `rnnd_map` or `rnnd_open_bytes` is verified before
/// it is saved, so the call can also fail with `RNND_ERROR_DAMAGED`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_save(index: *const IndexHandle, path: *const c_char) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle, and `path` is null or ends in a zero byte.
        let (index, path) = unsafe { (pointers::value(index, "index")?, pointers::text(path, "path")?) };
        let mut lock = IndexLock::acquire(path).map_err(Failure::from).map_err(with_path(path))?;
        index.run(|| lock.save(&index.shared.snapshot())).map_err(with_path(path))
    })
}

/// A writer into the caller's buffer, which may be uninitialised. It holds the part that has not been written yet.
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

/// Saves the `index` to a `buffer` of `capacity` bytes, in the same format as `rnnd_save`, and sets `*length` to the
/// number of bytes that this takes.
///
/// If the buffer is too small, the call fails with `RNND_ERROR_BUFFER`, but still sets `*length`. To learn the size,
/// pass a null buffer and a capacity of 0. Like `rnnd_save`, the call can also fail with `RNND_ERROR_DAMAGED`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_write_bytes(
    index: *const IndexHandle,
    buffer: *mut c_void,
    capacity: usize,
    length: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `length` is null or writable, and `index` is null or a live handle.
        let (length, index) = unsafe { (pointers::result(length, 0, "length")?, pointers::value(index, "index")?) };
        let snapshot = index.shared.snapshot();
        *length = index.run(|| Ok(snapshot.saved_size()))?.try_into().unwrap_or(usize::MAX);
        // SAFETY: by the pointer contract, `buffer` is null or has room for `capacity` bytes.
        let room = unsafe { pointers::room(buffer.cast(), capacity, *length) }?;
        index.run(|| snapshot.write_to(Unwritten(room)))
    })
}

/// Frees an `index`, or does nothing if it is null. No other call may be using the index. Cursors that were opened on
/// it go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_index_free(index: *mut IndexHandle) {
    // SAFETY: by the pointer contract, `index` is null or a live handle, which came from `Box::into_raw`. The caller
    // does not use it again.
    unsafe { pointers::free(index) }
}
