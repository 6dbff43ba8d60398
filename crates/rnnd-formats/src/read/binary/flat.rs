//! Recognises and reads the flat formats: TEXMEX's fvecs, bvecs and ivecs, and big-ann-benchmarks' fbin, u8bin, i8bin
//! and ibin. It also reads raw rows with no header.
//!
//! These formats have no magic bytes. The module `detect` recognises one by whether the counts in the file's head (its
//! first bytes) agree with the file's size.

use rnnd::limits::MAX_DIM;

use super::array::{Array, Layout};
use crate::Result;
use crate::error::refuse;
use crate::read::format::Format;
use crate::read::input::Input;
use crate::read::number::Number;
use crate::read::options::Role;
use crate::read::sink::Sink;

const FLAT: [(Format, Number, Layout); 7] = [
    (Format::Fvecs, Number::F32, Layout::PrefixedRows),
    (Format::Bvecs, Number::U8, Layout::PrefixedRows),
    (Format::Ivecs, Number::I32, Layout::PrefixedRows),
    (Format::Fbin, Number::F32, Layout::Rows),
    (Format::U8bin, Number::U8, Layout::Rows),
    (Format::I8bin, Number::I8, Layout::Rows),
    (Format::Ibin, Number::I32, Layout::Rows),
];

/// Reads the little-endian `u32` at byte offset `at`, or returns `None` if `head` is too short.
fn word(head: &[u8], at: u64) -> Option<u64> {
    Some(u32::from_le_bytes(*head.get(at as usize..)?.first_chunk()?).into())
}

/// Interprets a file of `size` bytes as having this `number` type and `layout`. Returns the matrix, and the size that
/// the file should have if it is complete. Returns `None` if the header is cut off.
fn describe(number: Number, layout: Layout, head: &[u8], size: u64) -> Option<(Array, u128)> {
    let encoded = number.little();
    if layout == Layout::Rows {
        let (rows, dim) = (word(head, 0)?, word(head, 4)?);
        return Some((
            Array { start: 8, rows, dim, encoded, layout },
            8 + u128::from(rows * dim) * number.size() as u128,
        ));
    }
    let dim = word(head, 0)?;
    let record = 4 + dim * number.size() as u64;
    let rows = size.div_ceil(record);
    Some((Array { start: 0, rows, dim, encoded, layout }, u128::from(rows) * u128::from(record)))
}

/// Returns the flat formats that are consistent with a complete file of `size` bytes that starts with `head`.
pub(in crate::read) fn fitting(head: &[u8], size: u64) -> Vec<Format> {
    let fits = |&&(_, number, layout): &&(Format, Number, Layout)| {
        describe(number, layout, head, size).is_some_and(|(array, whole)| {
            let record = (4 + array.dim * number.size() as u64) as usize;
            let mut prefixes = (0..head.len() as u64).step_by(record).filter_map(|at| word(head, at));
            (whole == size.into() || number == Number::I32 && has_distances(&array, whole, size))
                && (1..=MAX_DIM as u64).contains(&array.dim)
                && (layout == Layout::Rows || prefixes.all(|dim| dim == array.dim))
                && (number.size() != 4 || could_be(number, &array, head))
        })
    };
    FLAT.iter().filter(fits).map(|&(format, ..)| format).collect()
}

/// Returns whether the file has the size of a ground truth of big-ann-benchmarks, in which the ids are followed by as
/// many distances. `whole` is the size of the 8-byte header and the ids alone.
fn has_distances(array: &Array, whole: u128, size: u64) -> bool {
    array.layout == Layout::Rows && 2 * whole - 8 == size.into()
}

/// Returns whether the first 4-byte values are plausible for `number`, which is `F32` or `I32`. Small integers read as
/// floats are subnormal (their bits are under 2²³), and usual floats read as integers are huge (2²⁹ or more). So
/// `F32` is ruled out if all the non-zero values are subnormal as floats, and `I32` if all are huge as integers.
fn could_be(number: Number, array: &Array, head: &[u8]) -> bool {
    let values =
        head[array.start as usize..].as_chunks().0.iter().map(|&bytes| i32::from_le_bytes(bytes).unsigned_abs());
    let is_value =
        |&(at, value): &(u64, u32)| value != 0 && (array.layout == Layout::Rows || at % (array.dim + 1) != 0);
    let mut magnitudes = (0..array.rows * array.dim).zip(values).filter(is_value).map(|(_, value)| value).peekable();
    magnitudes.peek().is_none()
        || if number == Number::F32 {
            magnitudes.any(|value| value >= 1 << 23)
        } else {
            magnitudes.any(|value| value < 1 << 29)
        }
}

pub(super) fn read(format: Format, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let &(_, number, layout) = FLAT.iter().find(|flat| flat.0 == format).expect("other formats have their own readers");
    let Some((array, whole)) = describe(number, layout, &input.head, input.size) else {
        refuse!("it is cut off in its header")
    };
    if whole < input.size.into() && !(sink.role == Role::Neighbors && has_distances(&array, whole, input.size)) {
        let Array { rows, dim, .. } = array;
        refuse!(
            "as {} its header promises {rows} rows of {dim} in {whole} bytes, but it has {} bytes",
            format.name(),
            input.size
        );
    }
    array.read(input, sink)
}

/// Reads a file of raw `f32` or `f16` rows. It has no header, so the caller must give `dim`.
pub(super) fn read_raw(format: Format, dim: Option<usize>, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let Some(dim) = dim.map(|dim| dim as u64) else { refuse!("raw rows do not say how long they are; pass --dim") };
    let number = if format == Format::RawF16 { Number::F16 } else { Number::F32 };
    sink.expect(dim, number)?;
    let row_bytes = dim * number.size() as u64;
    if !input.size.is_multiple_of(row_bytes) {
        refuse!("its {} bytes are not whole rows of {dim} {} values; check --dim", input.size, format.name());
    }
    Array { start: 0, rows: input.size / row_bytes, dim, encoded: number.little(), layout: Layout::Rows }
        .read(input, sink)
}
