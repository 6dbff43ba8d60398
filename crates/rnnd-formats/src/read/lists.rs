//! Parses a whole vector that is stored in one cell of a table or in one JSON string.
//!
//! The cell may be a list as Python, NumPy or PostgreSQL print it, or floats in base64 or as raw bytes. For rows of
//! bits (bit vectors, for Hamming or Jaccard distance) it may be a hash, which spells the bytes in hexadecimal. The
//! text, JSON, Parquet and Arrow parsers call [`holds`] to classify a column, and [`Parser`] to read its cells. The
//! `sink` that they pass collects the rows, and here supplies the caller's options and takes messages for the user.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use rnnd::limits::MAX_DIM;

use super::choice::Holds;
use super::number::Number;
use super::numerals::is_number;
use super::packed::Packing;
use super::sink::Sink;
use crate::Result;
use crate::error::{quoted, refuse};

const SEPARATORS: &[u8] = b",;|";

/// Strips a call from around its argument, so that `np.float32(0.5)` gives `0.5` and `array([1, 2], dtype=float32)`
/// gives `[1, 2]`. Any other text is returned unchanged.
fn argument(text: &[u8]) -> &[u8] {
    let name = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"._".contains(byte)).count();
    match &text[name..] {
        [b'(', inner @ .., b')'] if text[0].is_ascii_alphabetic() => {
            &inner[..inner.iter().rposition(|&byte| byte == b']').map_or(inner.len(), |at| at + 1)]
        }
        _ => text,
    }
}

/// Splits a list at separators and white space, and strips any call or quotes from around each item.
fn split(text: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let items =
        text.split(|byte| SEPARATORS.contains(byte) || byte.is_ascii_whitespace()).filter(|item| !item.is_empty());
    items.map(argument).map(|item| if let [b'\'' | b'"', inner @ .., b'\'' | b'"'] = item { inner } else { item })
}

/// Returns the text between the brackets of a list, or `None` if `cell` is not in brackets. A matrix of one row, such
/// as `[[1, 2]]`, counts as that row.
fn bracketed(cell: &[u8]) -> Option<&[u8]> {
    let cell @ [b'[' | b'{' | b'(', inner @ .., b']' | b'}' | b')'] = argument(cell) else { return None };
    let inner = if let [b'[', row @ .., b']'] = inner.trim_ascii() { row } else { inner };
    // Round brackets make a list only if there is a comma in them, because accountants write -1.5 as `(1.5)`.
    (cell[0] != b'(' || inner.contains(&b',')).then_some(inner)
}

/// Returns whether `cell` is a list without brackets: its first items are all numbers, and several have a decimal
/// point.
pub(super) fn is_bare_list(cell: &[u8]) -> bool {
    /// This many items must have a decimal point. Two could be a range, or one number with its thousands grouped.
    const FEWEST: usize = 3;
    let first = || split(cell).take(64);
    first().all(|item| fast_float2::parse::<f64, _>(item).is_ok())
        && first().filter(|item| item.contains(&b'.')).count() >= FEWEST
}

/// Returns the items of `cell`, or `None` if it is not a list that starts with a number. It stops after `MAX_DIM + 1`
/// items, which is enough to show that a list exceeds the largest dimension.
pub(super) fn items(cell: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let inner = bracketed(cell).or_else(|| is_bare_list(cell).then_some(cell))?;
    split(inner).next().is_some_and(is_number).then(|| split(inner).take(MAX_DIM + 1))
}

fn base64(cell: &[u8]) -> Option<Vec<u8>> {
    let cell = cell.strip_suffix(b"==").or(cell.strip_suffix(b"=")).unwrap_or(cell);
    STANDARD_NO_PAD.decode(cell).or_else(|_| URL_SAFE_NO_PAD.decode(cell)).ok()
}

/// Returns whether `cell` looks like several floats in base64. Any long base64 counts, whatever its bytes are, so that
/// bytes of an unsupported type get an error of their own and are not left out as text.
fn is_encoded(cell: &[u8]) -> bool {
    const LONGER_THAN_WORDS: usize = 48;
    let are_floats = |bytes: &[u8]| Packing::of(bytes, bytes.len(), None).is_ok();
    base64(cell).is_some_and(|bytes| bytes.len() >= LONGER_THAN_WORDS || bytes.len() > 4 && are_floats(&bytes))
}

/// Classifies a cell as a list of whole numbers, another vector, or plain text. An ordinary word can be valid base64,
/// so base64 is considered only if vectors are `expected` in the cell's column.
pub(super) fn holds(cell: &[u8], expected: bool) -> Holds {
    match items(cell.trim_ascii()) {
        Some(mut items) => match items.all(|item| item.iter().all(|byte| b"-0123456789".contains(byte))) {
            true => Holds::WholeLists,
            false => Holds::Vectors,
        },
        None if expected && is_encoded(cell.trim_ascii()) => Holds::Vectors,
        None => Holds::Text,
    }
}

/// A parser for the vectors in the cells of one column.
#[derive(Default)]
pub(super) struct Parser {
    /// The numeric type of the column's raw bytes, once a cell has revealed it.
    packed: Option<Number>,
}

impl Parser {
    /// Replaces `values` by the vector in a `cell` of text, which is a list, base64 or, for rows of bits, a hash.
    pub fn text(&mut self, cell: &[u8], values: &mut Vec<f64>, sink: &mut Sink) -> Result<()> {
        values.clear();
        if sink.reads_bits() && sink.bit_forms.read_hash(cell.trim_ascii(), values) {
            return Ok(());
        }
        if let Some(items) = items(cell.trim_ascii()) {
            return parse_items(cell, items, values);
        }
        // Base64 is not tried for rows of bits, because a damaged hash would be valid base64.
        if sink.reads_bits() {
            refuse!("{} is neither a list of bytes nor a hash with an even number of hexadecimal digits", quoted(cell));
        }
        let Some(bytes) = base64(cell.trim_ascii()) else {
            refuse!("{} is neither a list of numbers nor f32 values in base64", quoted(cell))
        };
        self.bytes(&bytes, values, sink)
    }

    /// Works out and returns the numeric type of cells that have `cell_bytes` bytes each, from a `sample` of whole
    /// cells. The type is remembered for later cells, unless the sample is all zeros, which would fit any type. For
    /// rows of bits the type is always `U8`.
    pub fn learn(&mut self, sample: &[u8], cell_bytes: usize, sink: &mut Sink) -> Result<Number> {
        if sink.reads_bits() {
            return Ok(Number::U8);
        }
        let packing = Packing::of(sample, cell_bytes, sink.given_dim())?;
        if sample.iter().any(|&byte| byte != 0) {
            packing
                .note(cell_bytes)
                .filter(|_| sink.given_dim().is_none())
                .into_iter()
                .for_each(|note| sink.note(note));
            self.packed = Some(packing.number);
        }
        Ok(packing.number)
    }

    /// Replaces `values` by the vector in a `cell` of raw bytes.
    pub fn bytes(&mut self, cell: &[u8], values: &mut Vec<f64>, sink: &mut Sink) -> Result<()> {
        let number = self.packed.map_or_else(|| self.learn(cell, cell.len(), sink), Ok)?;
        if !cell.len().is_multiple_of(number.size()) {
            refuse!("its {} bytes are no whole number of values", cell.len());
        }
        values.clear();
        values.extend(number.little().values(cell).take(MAX_DIM + 1));
        Ok(())
    }
}

/// Replaces the `values` of a sparse vector by the dense vector of dimension `size`. `indices` gives each value's
/// position, and values at the same position are added.
pub(super) fn densify(size: f64, indices: &[f64], values: &mut Vec<f64>) -> Result<()> {
    let is_valid_index = |&at: &f64| at >= 0.0 && at.fract() == 0.0 && at < size;
    if indices.len() != values.len() || !indices.iter().all(is_valid_index) || size > MAX_DIM as f64 {
        refuse!("its sparse vector needs an index under its size for each value, and a size up to {MAX_DIM}");
    }
    let mut dense = vec![0.0; size as usize];
    indices
        .iter()
        .zip(&*values)
        .for_each(|(&at, value)| dense.get_mut(at as usize).into_iter().for_each(|slot| *slot += value));
    *values = dense;
    Ok(())
}

/// Appends the `items` of the list `cell` to `values`. Splitting skips empty items and accepts any separator, so the
/// cell is then refused if it has a gap, as in `[1,,2]`, or seems to have decimal commas, as in `[1,5; 2,5]`.
fn parse_items<'a>(cell: &[u8], items: impl Iterator<Item = &'a [u8]>, values: &mut Vec<f64>) -> Result<()> {
    for item in items {
        match fast_float2::parse(item) {
            Ok(value) => values.push(value),
            Err(_) if item == b"..." => {
                refuse!("its vector was cut short with \"...\" when it was printed; save it as a list or in npy")
            }
            Err(_) => refuse!("{} is not a number", quoted(item)),
        }
    }
    let inner = bracketed(cell.trim_ascii()).unwrap_or(cell);
    let gaps = inner.trim_ascii().split_inclusive(|byte| SEPARATORS.contains(byte));
    if gaps.into_iter().any(|piece| piece.trim_ascii().len() == 1 && SEPARATORS.contains(&piece[piece.len() - 1])) {
        refuse!("a value is missing from its list");
    }
    if inner.contains(&b',') && inner.iter().any(|byte| b";|".contains(byte)) {
        refuse!("its list has commas and another separator; write it with decimal points");
    }
    Ok(())
}
