//! Adding, replacing and removing rows. Each change is whole or fails, and searches meanwhile see the index as it was.

use std::ffi::c_char;

use rnnd::Index;

use crate::error::{Outcome, Status, guarded};
use crate::index::IndexHandle;
use crate::pointers;
use crate::rows::{self, RowList};

/// Makes a `change` that gives a count, and writes that to `count` unless this is null.
///
/// # Safety
///
/// The pointers must keep to the crate's contract.
unsafe fn apply(
    index: *mut IndexHandle,
    count: *mut usize,
    change: impl FnOnce(&mut Index) -> rnnd::Result<usize>,
) -> Outcome {
    // SAFETY: the caller's promise is passed on.
    let (count, index) = unsafe {
        ((!count.is_null()).then(|| pointers::result(count, 0, "count")).transpose()?, pointers::value(index, "index")?)
    };
    let changed = index.shared.change(change)?;
    count.into_iter().for_each(|count| *count = changed);
    Ok(())
}

/// Adds `rows` to the `index`. It fails with `RNND_ERROR_KEY` if one of their keys is in use. Now and then a change rebuilds the
/// whole index, and then takes as long as a build.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_add(index: *mut IndexHandle, rows: *const RowList) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe {
        rows::read(rows).and_then(|rows| apply(index, std::ptr::null_mut(), |index| index.add(rows).map(|()| 0)))
    })
}

/// Replaces those of the `rows` whose keys are in the `index`, and adds the others. Unless `count` is null, it gets the number
/// that were replaced.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_upsert(index: *mut IndexHandle, rows: *const RowList, count: *mut usize) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe { rows::read(rows).and_then(|rows| apply(index, count, |index| index.upsert(rows))) })
}

/// Removes the rows that have one of the `length` `ids`. Unless `count` is null, it gets the number that were there.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_remove(
    index: *mut IndexHandle,
    ids: *const u64,
    length: usize,
    count: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        unsafe {
            pointers::slice(ids, length, "ids")
                .and_then(|ids| apply(index, count, |index| index.remove(ids.iter().copied())))
        }
    })
}

/// Removes rows by their text `keys`, as `rnnd_remove` does by ids.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_remove_keys(
    index: *mut IndexHandle,
    keys: *const *const c_char,
    length: usize,
    count: *mut usize,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe {
        pointers::texts(keys, length, "keys").and_then(|keys| apply(index, count, |index| index.remove_keys(keys)))
    })
}

/// Builds the `index`'s graph afresh, and frees the room of removed rows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_rebuild(index: *mut IndexHandle) -> Status {
    // SAFETY: the argument keeps to the crate's contract.
    guarded(|| unsafe { apply(index, std::ptr::null_mut(), |index| index.rebuild().map(|()| 0)) })
}
