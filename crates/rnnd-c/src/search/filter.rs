//! The C functions that make and free a filter, which restricts searches and cursors to some of an index's rows. Every
//! row has a numeric *id*. It may also have a *text key*, which is a unique string, and a *label*, which is a string
//! that many rows may share.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

use std::ffi::c_char;
use std::ptr::null_mut;

use rnnd::{Filter, Index};

use crate::error::{Outcome, Status, guarded};
use crate::index::IndexHandle;
use crate::pointers;

/// A set of rows to restrict searches to, through the `filter` field of `rnnd_search_options`. Get one from
/// `rnnd_filter_ids`, `rnnd_filter_keys` or `rnnd_filter_labels`, and free it with `rnnd_filter_free`.
///
/// A filter works only with the index that it was made for. It stays valid when that index changes, and then also
/// allows any added rows that match it. Any number of threads may use it at once.
pub struct FilterHandle(pub(super) Filter);

/// Sets `*filter` to a handle for the filter that `make` builds from the index and `keys`, which holds the caller's
/// ids, text keys or labels. If reading `keys` has failed, that failure is returned only after `*filter` has been set
/// to null.
///
/// # Safety
///
/// `index` must be null or a live handle, and `filter` must be null or writable.
unsafe fn make_filter<T: Send>(
    index: *const IndexHandle,
    filter: *mut *mut FilterHandle,
    keys: Outcome<T>,
    make: impl FnOnce(&Index, T) -> rnnd::Result<Filter> + Send,
) -> Outcome {
    // SAFETY: the caller guarantees that `filter` is null or writable, and that `index` is null or a live handle.
    let (filter, index, keys) =
        unsafe { (pointers::result(filter, null_mut(), "filter")?, pointers::value(index, "index")?, keys?) };
    *filter = Box::into_raw(Box::new(FilterHandle(index.run(|| make(&index.shared.snapshot(), keys))?)));
    Ok(())
}

/// Makes a filter that allows the rows whose ids are in `ids`, an array of `length` ids, and sets `*filter` to it. The
/// call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the `index` has text keys; use `rnnd_filter_keys` for
/// such an index.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_ids(
    index: *const IndexHandle,
    ids: *const u64,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, `filter` is null or writable, and `ids` is
    // null or has `length` values.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::slice(ids, length, "ids"), |index, ids| index.filter(ids.iter().copied()))
    })
}

/// Makes a filter that allows the rows whose text keys are in `keys`, an array of `length` strings, and sets `*filter`
/// to it. The call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the `index`'s rows have no text keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_keys(
    index: *const IndexHandle,
    keys: *const *const c_char,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, `filter` is null or writable, and `keys` is
    // null or has `length` pointers, each null or to a zero-terminated string.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::texts(keys, length, "keys"), |index, keys| index.filter(keys))
    })
}

/// Makes a filter that allows the rows whose labels are in `labels`, an array of `length` strings, and sets `*filter`
/// to it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_labels(
    index: *const IndexHandle,
    labels: *const *const c_char,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, `filter` is null or writable, and `labels` is
    // null or has `length` pointers, each null or to a zero-terminated string.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::texts(labels, length, "labels"), |index, labels| {
            index.filter_labels(labels)
        })
    })
}

/// Frees a `filter`, or does nothing if it is null. No search may be using the filter. Cursors that were opened with it
/// go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_free(filter: *mut FilterHandle) {
    // SAFETY: by the pointer contract, `filter` is null or a live handle, which came from `Box::into_raw`. The caller
    // does not use it again.
    unsafe { pointers::free(filter) }
}
