//! A whole vector in one cell: as Python, NumPy or PostgreSQL print it, in base64, or as raw bytes.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use rnnd::limits::MAX_DIM;

use super::choice::Holds;
use super::numerals::is_number;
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

/// Little-endian `f32` values, if that is what the bytes look like. Other types give wild exponents.
pub(super) fn floats(bytes: &[u8]) -> Option<impl Iterator<Item = f64>> {
    const USUAL_LARGEST: std::ops::RangeInclusive<f32> = 1e-6..=1e9;
    let (words @ [_, ..], []) = bytes.as_chunks() else { return None };
    let values = words.iter().map(|&word| f32::from_le_bytes(word));
    let largest = values.clone().map(f32::abs).max_by(f32::total_cmp)?;
    (largest == 0.0 || USUAL_LARGEST.contains(&largest)).then(|| values.map(f64::from))
}

fn base64(cell: &[u8]) -> Option<Vec<f64>> {
    let cell = cell.strip_suffix(b"==").or(cell.strip_suffix(b"=")).unwrap_or(cell);
    let bytes = STANDARD_NO_PAD.decode(cell).or_else(|_| URL_SAFE_NO_PAD.decode(cell)).ok()?;
    floats(&bytes).map(Vec::from_iter)
}

/// What a cell of text holds. A word can pass for base64, so that is tried only where vectors are `expected`.
pub(super) fn holds(cell: &[u8], expected: bool) -> Holds {
    match items(cell.trim_ascii()) {
        Some(mut items) => match items.all(|item| item.iter().all(|byte| b"-0123456789".contains(byte))) {
            true => Holds::WholeLists,
            false => Holds::Vectors,
        },
        None if expected && base64(cell.trim_ascii()).is_some_and(|values| values.len() > 1) => Holds::Vectors,
        None => Holds::Text,
    }
}

/// Replaces `values` by those of a cell.
pub(super) fn parse(cell: &[u8], values: &mut Vec<f64>) -> Result<()> {
    values.clear();
    let Some(items) = items(cell.trim_ascii()) else {
        let Some(decoded) = base64(cell.trim_ascii()) else {
            refuse!("{} is neither a list of numbers nor f32 values in base64", quoted(cell))
        };
        *values = decoded;
        return Ok(());
    };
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
