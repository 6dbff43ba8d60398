//! The C functions that add, replace and remove an index's vectors, or *rows*. Each change either succeeds whole or
//! leaves the index as it was, and searches that run meanwhile see the index from before the change. Every row has a
//! numeric *id*. In some indexes each row also has a *text key*, which is a unique string.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

use std::ffi::c_char;

use rnnd::{Index, KeyKind, Rows};

use crate::error::{Failure, Outcome, RNND_ERROR_MISMATCH, Status, guarded};
use crate::index::IndexHandle;
use crate::pointers;
use crate::rows::{self, RowList};

/// Applies `change` to the index. The change returns a number of rows, which is written to `count` unless that pointer
/// is null.
///
/// # Safety
///
/// `index` must be null or a live handle, and `count` must be null or writable.
unsafe fn apply<E: From<rnnd::Error> + Into<Failure>>(
    index: *mut IndexHandle,
    count: *mut usize,
    change: impl FnOnce(&mut Index) -> Result<usize, E>,
) -> Outcome {
    // SAFETY: the caller guarantees that `count` is null or writable, and that `index` is null or a live handle.
    let (count, index) = unsafe {
        ((!count.is_null()).then(|| pointers::result(count, 0, "count")).transpose()?, pointers::value(index, "index")?)
    };
    let changed = index.shared.change(change).map_err(E::into)?;
    count.into_iter().for_each(|count| *count = changed);
    Ok(())
}

/// Like [`apply`], for a change that is given new rows. In an index of text keys, the Rust crate takes labels that come
/// without keys for the keys, as its older programs expect. Here such rows are refused, so that no label is lost.
///
/// # Safety
///
/// The pointers must be as [`apply`] and [`rows::read`] require.
unsafe fn put(
    index: *mut IndexHandle,
    rows: *const RowList,
    count: *mut usize,
    change: impl FnOnce(&mut Index, Rows<'_>) -> rnnd::Result<usize>,
) -> Outcome {
    // SAFETY: the caller guarantees that `rows` and its arrays are null or readable throughout this call.
    let rows = unsafe { rows::read(rows) }?;
    let checked = |index: &mut Index| {
        if index.key_kind() == KeyKind::Text && rows.has_labels_alone() {
            let message = "the index has text keys, so new rows need keys beside their labels".into();
            return Err(Failure { status: RNND_ERROR_MISMATCH, message });
        }
        Ok(change(index, rows)?)
    };
    // SAFETY: the caller guarantees that `index` is null or a live handle, and that `count` is null or writable.
    unsafe { apply(index, count, checked) }
}

/// Adds `rows` to the `index`. Now and then a change makes the index rebuild itself, and that call takes as long as a
/// build.
///
/// The call fails with:
/// - `RNND_ERROR_KEY` if an id or a text key is repeated or is already in the index;
/// - `RNND_ERROR_VALUE` if a row holds NaN or infinity, if its Euclidean norm is over 1e18 and the metric is not
///   `RNND_COSINE`, or if its values are out of range for an index that keeps half-precision floats;
/// - `RNND_ERROR_MISMATCH` if the rows' dimension, element type or kind of key (ids or text keys) does not suit the
///   index;
/// - `RNND_ERROR_DAMAGED` if the index is from `rnnd_map` or `rnnd_open_bytes` and is damaged. Such an index is
///   verified at its first change of any kind.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_add(index: *mut IndexHandle, rows: *const RowList) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, and `rows` and its arrays are null or readable
    // throughout the call.
    guarded(|| unsafe { put(index, rows, std::ptr::null_mut(), |index, rows| index.add(rows).map(|()| 0)) })
}

/// Adds `rows` to the `index`, each in place of any row that has the same id or text key. Unless `count` is null,
/// `*count` is set to the number of rows that were replaced. The call fails as `rnnd_add` does, except that a key may
/// already be in the index. It also fails with `RNND_ERROR_MISMATCH` if the rows have neither ids nor text keys.
///
/// A replaced row keeps its id. It loses its label if `rows->labels` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_upsert(index: *mut IndexHandle, rows: *const RowList, count: *mut usize) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, `count` is null or writable, and `rows` and
    // its arrays are null or readable throughout the call.
    guarded(|| unsafe { put(index, rows, count, |index, rows| index.upsert(rows)) })
}

/// Removes the rows whose ids are in `ids`, an array of `length` ids. An id that no row has is ignored. Unless `count`
/// is null, `*count` is set to the number of rows that were removed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_remove(
    index: *mut IndexHandle,
    ids: *const u64,
    length: usize,
    count: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle, `count` is null or writable, and `ids` is
        // null or has `length` values.
        unsafe {
            pointers::slice(ids, length, "ids")
                .and_then(|ids| apply(index, count, |index| index.remove(ids.iter().copied())))
        }
    })
}

/// Removes the rows whose text keys are in `keys`, an array of `length` strings. Otherwise it works as `rnnd_remove`
/// does. The call fails with `RNND_ERROR_MISMATCH` if `length` is not 0 and the index's rows have no text keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_remove_keys(
    index: *mut IndexHandle,
    keys: *const *const c_char,
    length: usize,
    count: *mut usize,
) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle, `count` is null or writable, and `keys` is
    // null or has `length` pointers, each null or to a zero-terminated string.
    guarded(|| unsafe {
        pointers::texts(keys, length, "keys").and_then(|keys| apply(index, count, |index| index.remove_keys(keys)))
    })
}

/// Builds the `index`'s graph afresh from its current rows, and frees the memory that removed rows still take. Between
/// rebuilds, added rows go into small extra graphs and removed rows are only marked, which slows searches.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_rebuild(index: *mut IndexHandle) -> Status {
    // SAFETY: by the pointer contract, `index` is null or a live handle. `apply` accepts a null count.
    guarded(|| unsafe { apply(index, std::ptr::null_mut(), |index| index.rebuild().map(|()| 0)) })
}
