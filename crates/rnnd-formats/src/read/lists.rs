//! A whole vector in one cell: as Python, NumPy or PostgreSQL print it, in base64, or as raw bytes.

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

/// What a call such as `np.float32(0.5)` or `array([1, 2], dtype=float32)` is given; anything else as it is.
fn argument(text: &[u8]) -> &[u8] {
    let name = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"._".contains(byte)).count();
    match &text[name..] {
        [b'(', inner @ .., b')'] if text[0].is_ascii_alphabetic() => {
            &inner[..inner.iter().rposition(|&byte| byte == b']').map_or(inner.len(), |at| at + 1)]
        }
        _ => text,
    }
}

fn split(text: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let items =
        text.split(|byte| SEPARATORS.contains(byte) || byte.is_ascii_whitespace()).filter(|item| !item.is_empty());
    items.map(argument).map(|item| if let [b'\'' | b'"', inner @ .., b'\'' | b'"'] = item { inner } else { item })
}

/// What is between a list's brackets, or between those of the one row of a matrix.
fn bracketed(cell: &[u8]) -> Option<&[u8]> {
    let cell @ [b'[' | b'{' | b'(', inner @ .., b']' | b'}' | b')'] = argument(cell) else { return None };
    let inner = if let [b'[', row @ .., b']'] = inner.trim_ascii() { row } else { inner };
    // Accountants write a negative number in round brackets.
    (cell[0] != b'(' || inner.contains(&b',')).then_some(inner)
}

/// Whether a cell is several numbers, mostly with fractions, and nothing else.
pub(super) fn is_bare_list(cell: &[u8]) -> bool {
    /// Two could be a range, or a number with its thousands grouped.
    const FEWEST: usize = 3;
    let first = || split(cell).take(64);
    first().all(|item| fast_float2::parse::<f64, _>(item).is_ok())
        && first().filter(|item| item.contains(&b'.')).count() >= FEWEST
}

/// The items of a cell that is a list.
pub(super) fn items(cell: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let inner = bracketed(cell).or_else(|| is_bare_list(cell).then_some(cell))?;
    split(inner).next().is_some_and(is_number).then(|| split(inner).take(MAX_DIM + 1))
}

fn base64(cell: &[u8]) -> Option<Vec<u8>> {
    let cell = cell.strip_suffix(b"==").or(cell.strip_suffix(b"=")).unwrap_or(cell);
    STANDARD_NO_PAD.decode(cell).or_else(|_| URL_SAFE_NO_PAD.decode(cell)).ok()
}

/// Whether a cell is several floats in base64. A long one is taken to be, so that its type gets its own error.
fn is_encoded(cell: &[u8]) -> bool {
    const LONGER_THAN_WORDS: usize = 48;
    let are_floats = |bytes: &[u8]| Packing::of(bytes, bytes.len(), None).is_ok();
    base64(cell).is_some_and(|bytes| bytes.len() >= LONGER_THAN_WORDS || bytes.len() > 4 && are_floats(&bytes))
}

/// What a cell of text holds. A word can pass for base64, so that is tried only where vectors are `expected`.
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

/// Reads the cells of one column.
#[derive(Default)]
pub(super) struct Parser {
    /// The type of its bytes, once a cell has shown it.
    packed: Option<Number>,
}

impl Parser {
    /// Replaces `values` by those of a cell of text.
    pub fn text(&mut self, cell: &[u8], values: &mut Vec<f64>, sink: &mut Sink) -> Result<()> {
        values.clear();
        if sink.reads_bits() && sink.bit_forms.read_hash(cell.trim_ascii(), values) {
            return Ok(());
        }
        if let Some(items) = items(cell.trim_ascii()) {
            return parse_items(cell, items, values);
        }
        // A damaged hash would pass for base64.
        if sink.reads_bits() {
            refuse!("{} is neither a list of bytes nor a hash with an even number of hexadecimal digits", quoted(cell));
        }
        let Some(bytes) = base64(cell.trim_ascii()) else {
            refuse!("{} is neither a list of numbers nor f32 values in base64", quoted(cell))
        };
        self.bytes(&bytes, values, sink)
    }

    /// Decides the type of cells of `cell_bytes` from a `sample` of them. Zeros leave it open.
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

    /// Replaces `values` by those of a cell of bytes.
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

/// Turns the `values` of a sparse vector of `size` into the dense ones.
pub(super) fn densify(size: f64, indices: &[f64], values: &mut Vec<f64>) -> Result<()> {
    let is_place = |&at: &f64| at >= 0.0 && at.fract() == 0.0 && at < size;
    if indices.len() != values.len() || !indices.iter().all(is_place) || size > MAX_DIM as f64 {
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
