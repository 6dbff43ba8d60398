//! What an index tells of itself and of its rows.

use std::ffi::c_char;

use rnnd::{Index, Key, KeyKind};

use crate::error::{Outcome, Status, guarded};
use crate::index::IndexHandle;
use crate::pointers::{self, Growable};
use crate::rows::{ELEMENT_TYPES, LAYOUTS, METRICS, STORES, number_of};

/// An index's size and settings. Set `size` before calling `rnnd_describe`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Info {
    /// `sizeof(rnnd_info)`.
    pub size: usize,
    /// The number of rows.
    pub count: usize,
    /// The number of values in a row.
    pub dim: u32,
    /// The type of the values, such as `RNND_F32`.
    pub element_type: u32,
    /// How distance is measured, such as `RNND_L2`.
    pub metric: u32,
    /// `RNND_LAYOUT_FAST` or `RNND_LAYOUT_LEAN`.
    pub layout: u32,
    /// How the rows are kept, such as `RNND_STORE_EXACT`.
    pub store: u32,
    /// 1 if rows have text keys, which `rnnd_key` gives for a hit's id; 0 if their ids are their keys.
    pub has_text_keys: u32,
}

// SAFETY: the struct starts with its size, has no padding, and holds only numbers.
unsafe impl Growable for Info {
    const FIRST_SIZE: usize = 2 * size_of::<usize>() + 24;
}

/// Fills in `*info` for the `index`. Any fields that only a newer header has are left as they are.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_describe(index: *const IndexHandle, info: *mut Info) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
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
        // SAFETY: the caller's struct has `size` bytes, and `known` has its own.
        unsafe { info.cast::<u8>().copy_from_nonoverlapping((&raw const known).cast(), size.min(size_of::<Info>())) };
        Ok(())
    })
}

/// Writes the text that `of` gives for an `index` to a `buffer` with a zero after it, and its length without that to `length`.
///
/// # Safety
///
/// The pointers must keep to the crate's contract.
unsafe fn write_text(
    index: *const IndexHandle,
    (buffer, capacity, length): (*mut c_char, usize, *mut usize),
    of: impl FnOnce(&Index) -> rnnd::Result<String>,
) -> Outcome {
    // SAFETY: the caller's promise is passed on.
    let (length, index) = unsafe { (pointers::result(length, 0, "length")?, pointers::value(index, "index")?) };
    let text = of(&index.shared.snapshot())? + "\0";
    *length = text.len() - 1;
    // SAFETY: as above.
    unsafe { pointers::room(buffer.cast::<u8>(), capacity, text.len()) }?.write_copy_of_slice(text.as_bytes());
    Ok(())
}

fn key_of(index: &Index, id: u64) -> rnnd::Result<Key<'_>> {
    index.key(id).ok_or(rnnd::Error::UnknownId(id))
}

/// Writes the key of the row with this `id` to a `buffer` of `capacity` bytes, as a text that ends in a zero. It sets `*length` to
/// the text's length without the zero, even if the buffer is too small. It fails with `RNND_ERROR_KEY` if no row has the id.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_key(
    index: *const IndexHandle,
    id: u64,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), |index| Ok(key_of(index, id)?.to_string())) })
}

/// Writes a row's label as `rnnd_key` writes its key. A row that has no label gives "".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_label(
    index: *const IndexHandle,
    id: u64,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    let label = |index: &Index| key_of(index, id).map(|_| index.own_label(id).unwrap_or("").into());
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), label) })
}

/// Writes the `index`'s warnings as `rnnd_key` writes a key, one a line, or "" if it has none. A build warns if it finds that
/// searches miss some kind of row, or that rounding costs recall, so check this after building.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_warnings(
    index: *const IndexHandle,
    buffer: *mut c_char,
    capacity: usize,
    length: *mut usize,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe { write_text(index, (buffer, capacity, length), |index| Ok(index.warnings().join("\n"))) })
}

/// Writes the stored values of the row with this `id` to a `buffer` of `capacity` floats. It fails with `RNND_ERROR_KEY` if no row
/// has the id.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_get(index: *const IndexHandle, id: u64, buffer: *mut f32, capacity: usize) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let values =
            unsafe { pointers::value(index, "index") }?.shared.snapshot().get(id).ok_or(rnnd::Error::UnknownId(id))?;
        // SAFETY: as above.
        unsafe { pointers::room(buffer, capacity, values.len()) }?.write_copy_of_slice(&values);
        Ok(())
    })
}
