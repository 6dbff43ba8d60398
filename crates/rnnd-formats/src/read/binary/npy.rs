//! Reads NumPy's npy format, which is one array after a header that is written as a Python dictionary.
//!
//! The array may be a matrix of vectors, or a column of keys (unique row ids) in the separate file that the option
//! `--keys` names. The module `npz` also calls this one for the arrays in an npz archive.

use std::io::Read;

use super::array::{Array, Layout, matrix_shape};
use crate::error::{quoted, refuse};
use crate::read::input::Input;
use crate::read::number::{Encoded, Number};
use crate::read::sink::Sink;
use crate::{Error, Result};

pub(super) struct Header {
    /// The offset in the file at which the values start.
    start: u64,
    pub shape: Vec<u64>,
    /// The type as NumPy spells it, such as `<f4`: the byte order, the `kind` letter and the `size`.
    descr: String,
    kind: char,
    /// The size of a value in bytes, or in 4-byte characters for the Unicode kind `U`.
    size: u64,
    is_by_columns: bool,
}

/// Returns the text that follows `'name':` in the header's dictionary, up to the end of the header.
fn entry<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(&format!("'{name}'")).or_else(|| text.split_once(&format!("\"{name}\"")))?;
    Some(rest.trim_start().strip_prefix(':')?.trim_start())
}

fn shape(text: &str) -> Option<Vec<u64>> {
    let (axes, _) = entry(text, "shape")?.strip_prefix(['(', '['])?.split_once([')', ']'])?;
    // Python 2 writes a long integer with a final `L`, as in `(3L, 4L)`.
    axes.trim().split_terminator(',').map(|axis| axis.trim().trim_end_matches('L').parse().ok()).collect()
}

impl Header {
    pub fn parse(head: &[u8]) -> Result<Self> {
        let (prefix, len) = match head.strip_prefix(b"\x93NUMPY") {
            Some(&[1, _, a, b, ..]) => (10, u16::from_le_bytes([a, b])),
            Some(&[2 | 3, _, a, b, 0, 0, ..]) => (12, u16::from_le_bytes([a, b])),
            _ => refuse!("its npy header is damaged, cut off or impossibly long"),
        };
        let start = prefix + usize::from(len);
        let Some(text) = head.get(prefix..start).map(String::from_utf8_lossy) else {
            refuse!("its npy header is cut off")
        };
        if entry(&text, "descr").is_some_and(|descr| descr.starts_with(['[', '('])) {
            refuse!("it holds records with fields; save a plain numeric array");
        }
        let Some(header) = Self::of_plain_array(&text, start as u64) else { refuse!("its npy header is damaged") };
        if header.kind == 'O' {
            refuse!(
                "it holds Python objects, which only unpickling could read; save a plain array, as with np.stack or astype(str)"
            );
        }
        Ok(header)
    }

    fn of_plain_array(text: &str, start: u64) -> Option<Self> {
        let (descr, _) = entry(text, "descr")?.strip_prefix(['\'', '"'])?.split_once(['\'', '"'])?;
        let mut rest = descr.strip_prefix(['<', '>', '|', '='])?.chars();
        let (kind, size) = (rest.next()?, rest.as_str().parse().unwrap_or(0));
        let order =
            entry(text, "fortran_order").filter(|order| order.starts_with("True") || order.starts_with("False"))?;
        Some(Self {
            start,
            shape: shape(text)?,
            descr: descr.into(),
            kind,
            size,
            is_by_columns: order.starts_with('T'),
        })
    }

    fn is_big_endian(&self) -> bool {
        self.descr.starts_with('>')
    }

    /// Returns the encoding of the values, or `None` if they are not numbers of a supported type.
    pub fn encoded(&self) -> Option<Encoded> {
        Some(Encoded { number: Number::of(self.kind, self.size.try_into().ok()?)?, big_endian: self.is_big_endian() })
    }

    pub fn is_text(&self) -> bool {
        matches!(self.kind, 'U' | 'S' | 'a') && self.size > 0
    }
}

pub(super) fn read(input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let header = Header::parse(&input.head)?;
    let Some(encoded) = header.encoded() else {
        refuse!("its values have the type {}; save real numbers of up to 64 bits", quoted(&header.descr));
    };
    if header.shape.first() == Some(&0) {
        return sink.found_no_rows();
    }
    let (rows, dim) = matrix_shape(&header.shape)?;
    let needed = u128::from(rows).saturating_mul(u128::from(dim) * encoded.number.size() as u128);
    if needed < u128::from(input.size - header.start) {
        refuse!("more data follows its array, as when several are saved to one file; save them as one");
    }
    let layout = if header.is_by_columns { Layout::Columns } else { Layout::Rows };
    Array { start: header.start, rows, dim, encoded, layout }.read(input, sink)
}

/// Reads a one-column array of whole numbers or of strings, and returns each value as text.
pub(in crate::read) fn read_keys(input: &Input<'_>) -> Result<Vec<String>> {
    let header = Header::parse(&input.head)?;
    let whole = header.encoded().filter(|encoded| !encoded.number.is_float());
    let (&[count] | &[count, 1], true) = (&header.shape[..], whole.is_some() || header.is_text()) else {
        refuse!(
            "keys must be one column of whole numbers or text, and this has the shape {:?} and the type {}",
            header.shape,
            quoted(&header.descr)
        );
    };
    let is_wide = header.kind == 'U';
    let size = header.size.saturating_mul(if is_wide { 4 } else { 1 });
    if count.checked_mul(size) != Some(input.size.saturating_sub(header.start)) {
        refuse!("its size does not match the {count} keys that its header claims");
    }
    let mut bytes = rnnd_support::filled(input.size as usize, 0)?;
    input.stream()?.read_exact(&mut bytes)?;
    let bytes = &bytes[header.start as usize..];
    if let Some(encoded) = whole {
        return encoded.texts(bytes);
    }
    let point = |word| {
        if header.is_big_endian() { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) }
    };
    let text = |key: &[u8]| {
        let text = match is_wide {
            true => key.as_chunks().0.iter().copied().map(point).map(char::from_u32).collect(),
            false => String::from_utf8(key.into()).ok(),
        };
        text.map(|text| text.trim_end_matches('\0').to_owned()).ok_or_else(|| Error::new("a key is not Unicode text"))
    };
    rnnd_support::collect(bytes.chunks_exact(size as usize).map(text))?.into_iter().collect()
}
