//! The C functions that open, read and free a cursor, which returns one query's nearest rows a page at a time.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

use std::ptr::null_mut;
use std::sync::Mutex;

use rnnd::Cursor;

use super::{Hit, SearchOptions, write_hits};
use crate::error::{Status, bad_argument, guarded};
use crate::index::IndexHandle;
use crate::pointers;
use crate::rows::{self, RowList};

/// A search that returns one query's nearest rows a page at a time, for when the number needed is not known in advance.
/// Get one from `rnnd_cursor_open`, read it with `rnnd_cursor_next_page`, and free it with `rnnd_cursor_free`.
///
/// A cursor never repeats a row, and in the end returns every row that its options allow. A row that one page misses
/// can come on a later page, after farther rows. The cursor sees the index as it was when it was opened. Any thread may
/// use it, but only one call at a time.
pub struct CursorHandle {
    /// The cursor borrows `_callbacks`, so it must be dropped first, which its place as the first field ensures.
    cursor: Mutex<Cursor<'static>>,
    _callbacks: std::sync::Arc<dyn Send + Sync>,
}

/// Opens a cursor for `query`, which must hold exactly one row (vector), and sets `*cursor` to it. The failures are
/// those of `rnnd_search`, though some may appear only when a page is read. Under `RNND_HAMMING` and `RNND_JACCARD`,
/// the call also fails if the query holds floats.
///
/// `options` may be null. Its `beam`, the number of candidates that the search keeps, applies to the first ten rows,
/// and grows as more are read. Its `context`, the pointer that is passed to its callbacks, must stay valid until the
/// cursor is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_open(
    index: *const IndexHandle,
    query: *const RowList,
    options: *const SearchOptions,
    cursor: *mut *mut CursorHandle,
) -> Status {
    /// The number of rows that the options' beam is meant for.
    const FIRST_PAGE: usize = 10;
    guarded(|| {
        // SAFETY: by the pointer contract, `cursor` is null or writable, and `index` is null or a live handle.
        let (cursor, index) =
            unsafe { (pointers::result(cursor, null_mut(), "cursor")?, pointers::value(index, "index")?) };
        // SAFETY: by the pointer contract, `query`, its arrays and `options` are null or readable throughout the call.
        let (query, options) = unsafe { (rows::read(query)?, pointers::growable(options, "options")?) };
        let (snapshot, callbacks) = (index.shared.snapshot(), std::sync::Arc::new(options.callbacks()));
        let Some(values) =
            Some(query.for_metric(snapshot.metric())?).filter(|query| query.len() == 1).and_then(|query| query.get(0))
        else {
            return Err(bad_argument("a cursor takes exactly one query"));
        };
        // SAFETY: the search borrows the callbacks as `'static`, so they must outlive it. They lie in an `Arc` that the
        // handle drops only after the cursor. The filter is set to null, so no filter is borrowed.
        let search = unsafe {
            SearchOptions { filter: std::ptr::null(), ..options }
                .search(FIRST_PAGE, &*std::sync::Arc::as_ptr(&callbacks))
        }?;
        // SAFETY: by the pointer contract, a filter that is not null stays live throughout the call. The cursor keeps a
        // clone of it, and no reference.
        let filter =
            (!options.filter.is_null()).then(|| unsafe { pointers::value(options.filter, "filter") }).transpose()?;
        let opened =
            Cursor::new(std::slice::from_ref(&snapshot), &values, &search, filter.map(|filter| filter.0.clone()))?;
        *cursor = Box::into_raw(Box::new(CursorHandle { cursor: Mutex::new(opened), _callbacks: callbacks }));
        Ok(())
    })
}

/// Reads the `cursor`'s next page. `hits` must have room for `size` hits, and gets them from nearest to farthest.
/// `*count` is set to their number, which is less than `size` only if no more rows are left.
///
/// The call fails with `RNND_ERROR_ARGUMENT` if another call is using the cursor. If the search itself fails, as with
/// `RNND_ERROR_CANCELLED`, the cursor may have lost rows, so every later call fails too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_next_page(
    cursor: *mut CursorHandle,
    size: usize,
    hits: *mut Hit,
    count: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, each pointer is null or valid: `count` is writable, `cursor` is a live
        // handle, and `hits` has room for `size` hits.
        let (count, handle, hits) = unsafe {
            (
                pointers::result(count, 0, "count")?,
                pointers::value(cursor, "cursor")?,
                pointers::slots(hits, size, "hits")?,
            )
        };
        let mut cursor = handle.cursor.try_lock().map_err(|_| bad_argument("the cursor is in use, or has failed"))?;
        *count = write_hits(&cursor.next_page(size)?, hits);
        Ok(())
    })
}

/// Frees a `cursor`, or does nothing if it is null. No other call may be using the cursor.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_free(cursor: *mut CursorHandle) {
    // SAFETY: by the pointer contract, `cursor` is null or a live handle, which came from `Box::into_raw`. The caller
    // does not use it again.
    unsafe { pointers::free(cursor) }
}
