//! The C functions that read an index's settings and warnings, and a row's key, label and values. A *row* is a vector,
//! and has a numeric *id*. It may also have a *text key*, which is a unique string, and a *label*, which is a string
//! that many rows may share.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

use std::ffi::c_char;

use rnnd::{Index, Key, KeyKind};

use crate::choices::{ELEMENT_TYPES, LAYOUTS, METRICS, STORES, number_of};
use crate::error::{Outcome, Status, guarded};
use crate::index::IndexHandle;
use crate::pointers::{self, Growable};

/// An index's size and settings, which `rnnd_describe` fills in. Set `size` before that call.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Info {
    /// Set this to `sizeof(rnnd_info)`.
    pub size: usize,
    /// The number of rows.
    pub count: usize,
    /// The number of values in a row. For rows of packed bits, this is the number of bytes.
    pub dim: u32,
    /// The type of the values before any rounding that `store` calls for, such as `RNND_F32`.
    pub element_type: u32,
    /// How distance is measured, such as `RNND_L2`.
    pub metric: u32,
    /// How the graph is stored: `RNND_LAYOUT_FAST` or `RNND_LAYOUT_LEAN`.
    pub layout: u32,
    /// How precisely the rows are kept, such as `RNND_STORE_EXACT`.
    pub store: u32,
    /// 1 if the rows have text keys, which `rnnd_key` looks up by a hit's id, and 0 if they have only ids.
    pub has_text_keys: u32,
}

// SAFETY: the struct is `repr(C)`, starts with its size, has no padding, and holds only integers.
unsafe impl Growable for Info {
    const FIRST_SIZE: usize = 2 * size_of::<usize>() + 24;
}

/// Fills in `*info` for the `index`. The caller must have set `info->size`. If the program was compiled with a newer
/// `rnnd.h` than this library's, the fields that the library lacks are left as they are.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_describe(index: *const IndexHandle, info: *mut Info) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle, and `info` is null or starts with its
        // size.
        let (index, size) =
            unsafe { (pointers::value(index, "index")?.shared.snapshot(), pointers::given_size(info, "info")?) };
        let known = Info {
            size,
            count: index.len(),
            dim: index.dim() as u32,
            element_type: number_of(ELEMENT_TYPES, index.element_type()),
            metric: number_of(METRICS, index.metric()),
            layout: number_of(LAYOUTS, index.layout()),
            store: number_of(STORES, index.store()),
            has_text_keys: (index.key_kind() == KeyKind::Text).into(),
        };
        // SAFETY: `given_size` has checked `info`, which by the pointer contract has `size` writable bytes. The copy is
        // no longer than either struct, and `known` is a local, so the two cannot overlap.
        unsafe { info.cast::<u8>().copy_from_nonoverlapping((&raw const known).cast(), size.min(size_of::<Info>())) };
        Ok(())
    })
}

/// Writes the string that `text_of` gives for an `index` to `buffer`, with a zero byte after it. It sets `*length` to
/// the string's length without that zero, even if the buffer is too small.
///
/// # Safety
///
/// `index` must be null or a live handle, `length` must be null or writable, and `buffer` must be null or have room for
/// `capacity` bytes.
unsafe fn write_text(
    index: *const IndexHandle,
    (buffer, capacity, length): (*mut c_char, usize, *mut usize),
    text_of: impl FnOnce(&Index) -> rnnd::Result<String>,
) -> Outcome {
    // SAFETY: the caller guarantees that `length` is null or writable, and that `index` is null or a live handle.
    let (length, index) = unsafe { (pointers::result(length, 0, "length")?, pointers::value(index, "index")?) };
    let text = text_of(&index.shared.snapshot())? + "\0";
    *length = text.len() - 1;
    // SAFETY: the caller guarantees that `buffer` is null or has room for `capacity` bytes.
    unsafe { pointers::room(buffer.cast::<u8>(), capacity, text.len()) }?.write_copy_of_slice(text.as_bytes());
    Ok(())
}

fn key_of(index: &Index, id: u64) -> rnnd::Result<Key<'_>> {
    index.key(id).ok_or(rnnd::Error::UnknownId(id))
}

/// Writes the key of the row with this `id` to a `buffer` of `capacity` bytes, as a zero-terminated string. The key is
/// the row's text key, or its id in decimal if the index has no text keys. `*length` is set to the string's length
/// without the zero.
///
/// The call fails with `RNND_ERROR_KEY` if no row has the id. If `capacity` is less than `*length + 1`, it fails with
/// `RNND_ERROR_BUFFER`, but still sets `*length`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_key(
    index: *const IndexHandle,
    id: u64,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    // SAFETY: by the pointer contract, each pointer is null or valid: `index` is a live handle, `length` is writable,
    // and `buffer` has room for `capacity` bytes.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), |index| Ok(key_of(index, id)?.to_string())) })
}

/// Writes the label of the row with this `id` to `buffer`, or "" if the row has no label. `capacity`, `length` and the
/// failures are as for `rnnd_key`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_label(
    index: *const IndexHandle,
    id: u64,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    let label = |index: &Index| key_of(index, id).map(|_| index.own_label(id).unwrap_or("").into());
    // SAFETY: by the pointer contract, each pointer is null or valid: `index` is a live handle, `length` is writable,
    // and `buffer` has room for `capacity` bytes.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), label) })
}

/// Writes the `index`'s warnings to `buffer`, one on each line, or "" if it has none. `capacity` and `length` are as
/// for `rnnd_key`, and so is `RNND_ERROR_BUFFER`.
///
/// Check this after building. For example, a build warns if it finds that searches miss some kind of row, or that
/// rounding the rows costs recall.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_warnings(
    index: *const IndexHandle,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    // SAFETY: by the pointer contract, each pointer is null or valid: `index` is a live handle, `length` is writable,
    // and `buffer` has room for `capacity` bytes.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), |index| Ok(index.warnings().join("\n"))) })
}

/// Writes the values of the row with this `id` to a `buffer` of `capacity` floats. If the index rounds its rows, these
/// are the rounded values.
///
/// The call fails with `RNND_ERROR_KEY` if no row has the id, and with `RNND_ERROR_BUFFER` if `capacity` is less than
/// the index's dimension.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_get(index: *const IndexHandle, id: u64, buffer: *mut f32, capacity: usize) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle.
        let values =
            unsafe { pointers::value(index, "index") }?.shared.snapshot().get(id).ok_or(rnnd::Error::UnknownId(id))?;
        // SAFETY: by the pointer contract, `buffer` is null or has room for `capacity` floats.
        unsafe { pointers::room(buffer, capacity, values.len()) }?.write_copy_of_slice(&values);
        Ok(())
    })
}
