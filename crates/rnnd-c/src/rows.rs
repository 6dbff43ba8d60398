//! Rows as C describes them, and the numbers that stand for rnnd's choices.

use std::ffi::{c_char, c_void};

use rnnd::{ElementType, Layout, Metric, Rows, Store, bf16, f16};

use crate::error::{Failure, Outcome, RNND_ERROR_OUT_OF_RANGE, bad_argument};
use crate::pointers::{self, Growable};

/// Values are `float`.
pub const RNND_F32: u32 = 0;
/// Values are IEEE half floats.
pub const RNND_F16: u32 = 1;
/// Values are bfloat16.
pub const RNND_BF16: u32 = 2;
/// Values are `uint8_t`. Under a metric for bits, each holds eight.
pub const RNND_U8: u32 = 3;
/// Values are `int8_t`. Under a metric for bits, each is a byte of eight bits less 128.
pub const RNND_I8: u32 = 4;

/// The squared Euclidean distance.
pub const RNND_L2: u32 = 0;
/// One minus the cosine of the angle.
pub const RNND_COSINE: u32 = 1;
/// Minus the dot product.
pub const RNND_INNER_PRODUCT: u32 = 2;
/// The number of bits that differ.
pub const RNND_HAMMING: u32 = 3;
/// One minus the bits that both rows have over the bits that either has.
pub const RNND_JACCARD: u32 = 4;

/// rnnd chooses the layout from the rows.
pub const RNND_LAYOUT_AUTO: u32 = 0;
/// The layout that searches fastest.
pub const RNND_LAYOUT_FAST: u32 = 1;
/// The layout that takes the least memory.
pub const RNND_LAYOUT_LEAN: u32 = 2;

/// The index keeps every value as it was given.
pub const RNND_STORE_EXACT: u32 = 0;
/// The index rounds values to half floats.
pub const RNND_STORE_F16: u32 = 1;
/// The index rounds values to about a byte each.
pub const RNND_STORE_8BIT: u32 = 2;

/// Pairs each number of C's with what it stands for.
pub(crate) type Choices<T> = &'static [(u32, T)];

pub(crate) const ELEMENT_TYPES: Choices<ElementType> = &[
    (RNND_F32, ElementType::F32),
    (RNND_F16, ElementType::F16),
    (RNND_BF16, ElementType::Bf16),
    (RNND_U8, ElementType::U8),
    (RNND_I8, ElementType::I8),
];
pub(crate) const METRICS: Choices<Metric> = &[
    (RNND_L2, Metric::L2),
    (RNND_COSINE, Metric::Cosine),
    (RNND_INNER_PRODUCT, Metric::InnerProduct),
    (RNND_HAMMING, Metric::Hamming),
    (RNND_JACCARD, Metric::Jaccard),
];
pub(crate) const LAYOUTS: Choices<Layout> =
    &[(RNND_LAYOUT_AUTO, Layout::Auto), (RNND_LAYOUT_FAST, Layout::Fast), (RNND_LAYOUT_LEAN, Layout::Lean)];
pub(crate) const STORES: Choices<Store> =
    &[(RNND_STORE_EXACT, Store::Exact), (RNND_STORE_F16, Store::F16), (RNND_STORE_8BIT, Store::EightBit)];

/// What a `number` stands for among the `choices` of the option with this `name`.
pub(crate) fn choice<T: Copy>(choices: Choices<T>, number: u32, name: &str) -> Outcome<T> {
    let unknown = || Failure { status: RNND_ERROR_OUT_OF_RANGE, message: format!("there is no {name} {number}") };
    choices.iter().find(|choice| choice.0 == number).map(|choice| choice.1).ok_or_else(unknown)
}

/// The number that stands for one of the `choices`.
pub(crate) fn number_of<T: PartialEq>(choices: Choices<T>, chosen: T) -> u32 {
    choices.iter().find(|choice| choice.1 == chosen).map_or(u32::MAX, |choice| choice.0)
}

/// Vectors of one length that lie back to back, with optional keys and labels. rnnd copies what it keeps.
///
/// A row has one key: an id or a text. Without either, rows get ids that count on from the highest that the index has had.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RowList {
    /// `sizeof(rnnd_rows)`.
    pub size: usize,
    /// The values of all rows.
    pub values: *const c_void,
    /// The bytes at `values`, which must be exactly those of `count` rows.
    pub bytes: usize,
    /// The number of rows.
    pub count: usize,
    /// The number of values in a row. Under a metric for bits, that is its number of bytes.
    pub dim: u32,
    /// The type of the values, such as `RNND_F32`.
    pub element_type: u32,
    /// A unique id for each row, or null.
    pub ids: *const u64,
    /// A unique text key for each row, or null.
    pub keys: *const *const c_char,
    /// A label for each row, or null. Labels may repeat, as a document's name does for each of its chunks.
    pub labels: *const *const c_char,
}

// SAFETY: the struct starts with its size, has no padding, and holds only numbers and raw pointers.
unsafe impl Growable for RowList {
    const FIRST_SIZE: usize = 7 * size_of::<usize>() + 8;
}

/// The rows that the struct at a `pointer` describes.
///
/// # Safety
///
/// The struct and its pointers must keep to the crate's contract for `'a`.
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
    // SAFETY: the caller vouches for the struct. A null pointer is refused by the first call.
    let list = unsafe { pointers::given_size(pointer, "rows").and_then(|_| pointers::growable(pointer, "rows")) }?;
    // SAFETY: the caller vouches for the struct's pointers, here and below.
    let bytes = unsafe { pointers::slice(list.values.cast::<u8>(), list.bytes, "values") }?;
    let mut rows = match choice(ELEMENT_TYPES, list.element_type, "element type")? {
        ElementType::F16 => typed::<f16>(bytes, list),
        ElementType::Bf16 => typed::<bf16>(bytes, list),
        ElementType::U8 => typed::<u8>(bytes, list),
        ElementType::I8 => typed::<i8>(bytes, list),
        _ => typed::<f32>(bytes, list),
    }?;
    if !list.ids.is_null() {
        // SAFETY: as above.
        rows = rows.ids(unsafe { pointers::slice(list.ids, list.count, "ids") }?.iter().copied())?;
    }
    if !list.keys.is_null() {
        // SAFETY: as above.
        rows = rows.keys(unsafe { pointers::texts(list.keys, list.count, "keys") }?)?;
    }
    if !list.labels.is_null() {
        // SAFETY: as above.
        rows = rows.labels(unsafe { pointers::texts(list.labels, list.count, "labels") }?)?;
    }
    Ok(rows)
}
