//! The struct in which C passes vectors, or *rows*, to builds, changes and searches, and its conversion to [`Rows`].

use std::ffi::{c_char, c_void};

use rnnd::{ElementType, Rows, bf16, f16};

use crate::choices::{ELEMENT_TYPES, choice};
use crate::error::{Outcome, bad_argument};
use crate::pointers::{self, Growable};

/// A list of vectors, or "rows", of one dimension, with optional ids, text keys and labels. It is also how queries are
/// passed in a batch. rnnd copies what it keeps, so the memory is yours again when a call returns.
///
/// Give the rows either `ids` or text `keys`, but not both. Searches always report ids. New rows that are given no ids
/// get consecutive ones, which follow the highest id that the index has had and start at 0 in a new index.
///
/// The first rows that an index gets decide whether it has text keys, and later rows must have the same kind of key.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RowList {
    /// Set this to `sizeof(rnnd_rows)`.
    pub size: usize,
    /// The values of all rows, one row after another with no gaps, aligned for their type.
    pub values: *const c_void,
    /// The number of bytes at `values`, which must equal `count * dim` times the size of one value.
    pub bytes: usize,
    /// The number of rows.
    pub count: usize,
    /// The number of values in a row, from 1 to 65,536. For rows of packed bits, this is the number of bytes.
    pub dim: u32,
    /// The type of the values, such as `RNND_U8`. The default is `RNND_F32`.
    pub element_type: u32,
    /// An array with a unique id for each row, or null.
    pub ids: *const u64,
    /// An array with a unique string for each row, or null.
    pub keys: *const *const c_char,
    /// An array with a string for each row, or null. Labels may repeat: all chunks of a document can have that
    /// document's name. Searches can filter by label, and limit their hits for each label.
    pub labels: *const *const c_char,
}

// SAFETY: the struct is `repr(C)`, starts with its size, has no padding, and holds only integers and raw pointers.
unsafe impl Growable for RowList {
    const FIRST_SIZE: usize = 7 * size_of::<usize>() + 8;
}

/// Checks the caller's struct at `pointer`, and returns the rows that it describes. Their values are borrowed.
///
/// # Safety
///
/// Unless it is null, the struct must have `size` readable bytes. Each array in it must be null or have its stated
/// length and stay unchanged for `'a`, and each string must end in a zero byte.
pub(crate) unsafe fn read<'a>(pointer: *const RowList) -> Outcome<Rows<'a>> {
    fn typed<T: rnnd::Element + bytemuck::Pod>(bytes: &[u8], list: RowList) -> Outcome<Rows<'_>> {
        let (count, dim) = (list.count, list.dim as usize);
        if count.checked_mul(dim).and_then(|values| values.checked_mul(size_of::<T>())) != Some(bytes.len()) {
            return Err(bad_argument(format!(
                "{} bytes are not {count} rows of {dim} values of that type",
                bytes.len()
            )));
        }
        let values = if bytes.is_empty() { Ok(&[][..]) } else { bytemuck::try_cast_slice::<u8, T>(bytes) };
        Ok(Rows::new(values.map_err(|_| bad_argument("values is not aligned for its type"))?, dim)?)
    }
    // SAFETY: the caller guarantees the struct's `size` bytes. `given_size` is called first to refuse a null pointer,
    // which `growable` would take for the defaults.
    let list = unsafe { pointers::given_size(pointer, "rows").and_then(|_| pointers::growable(pointer, "rows")) }?;
    // SAFETY: the caller guarantees that `values` is null or has `bytes` bytes.
    let bytes = unsafe { pointers::slice(list.values.cast::<u8>(), list.bytes, "values") }?;
    let mut rows = match choice(ELEMENT_TYPES, list.element_type, "element type")? {
        ElementType::F16 => typed::<f16>(bytes, list),
        ElementType::Bf16 => typed::<bf16>(bytes, list),
        ElementType::U8 => typed::<u8>(bytes, list),
        ElementType::I8 => typed::<i8>(bytes, list),
        _ => typed::<f32>(bytes, list),
    }?;
    if !list.ids.is_null() {
        // SAFETY: the caller guarantees that `ids` has `count` values.
        rows = rows.ids(unsafe { pointers::slice(list.ids, list.count, "ids") }?.iter().copied())?;
    }
    if !list.keys.is_null() {
        // SAFETY: the caller guarantees that `keys` has `count` pointers, each null or to a zero-terminated string.
        rows = rows.keys(unsafe { pointers::texts(list.keys, list.count, "keys") }?)?;
    }
    if !list.labels.is_null() {
        // SAFETY: the caller guarantees that `labels` has `count` pointers, each null or to a zero-terminated string.
        rows = rows.labels(unsafe { pointers::texts(list.labels, list.count, "labels") }?)?;
    }
    Ok(rows)
}
