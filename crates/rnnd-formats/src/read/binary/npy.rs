//! NumPy's npy.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};

use super::array::{Array, Layout, matrix_shape};
use crate::error::{quoted, refuse};
use crate::read::input::Input;
use crate::read::number::{Encoded, Number};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// A plain array's header has two brackets. The parser recurses on each, so many more must not reach it.
const MOST_BRACKETS: usize = 4;

pub(super) struct Header {
    start: u64,
    pub shape: Vec<u64>,
    plain: TypeStr,
    order: Order,
}

impl Header {
    pub fn parse(head: &[u8]) -> Result<Self> {
        let start = match *head {
            [_, _, _, _, _, _, 1, _, a, b, ..] => 10 + usize::from(u16::from_le_bytes([a, b])),
            [_, _, _, _, _, _, _, _, a, b, 0, 0, ..] => 12 + usize::from(u16::from_le_bytes([a, b])),
            _ => refuse!("its npy header is cut off or impossibly long"),
        };
        let Some(text) = head.get(..start) else { refuse!("its npy header is cut off") };
        if text[10..].iter().filter(|byte| b"([{".contains(byte)).count() > MOST_BRACKETS {
            refuse!("it holds records with fields; save a plain numeric array");
        }
        // The parser multiplies the axes unchecked.
        let header = std::panic::catch_unwind(|| NpyHeader::from_reader(text))
            .unwrap_or_else(|_| Err(std::io::Error::other("it is too large")));
        let header = header.map_err(|error| Error::new(error).at("its npy header is damaged"))?;
        if header.uses_pickled_array() {
            refuse!(
                "it holds Python objects, which only unpickling could read; save a plain array, as with np.stack or astype(str)"
            );
        }
        let DType::Plain(plain) = header.dtype() else {
            refuse!("it holds records with fields; save a plain numeric array")
        };
        Ok(Self { start: start as u64, shape: header.shape().into(), plain, order: header.order() })
    }

    pub fn encoded(&self) -> Option<Encoded> {
        let number = Number::of(self.plain.type_char().to_str().chars().next()?, self.plain.size_field() as usize)?;
        Some(Encoded { number, big_endian: self.plain.endianness() == Endianness::Big })
    }

    pub fn is_text(&self) -> bool {
        matches!(self.plain.type_char(), TypeChar::UnicodeStr | TypeChar::ByteStr) && self.plain.size_field() > 0
    }
}

pub(super) fn read(input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let header = Header::parse(&input.head)?;
    let Some(encoded) = header.encoded() else {
        refuse!("its values have the type {}; save real numbers of up to 64 bits", quoted(header.plain.to_string()));
    };
    if header.shape.first() == Some(&0) {
        return sink.found_no_rows();
    }
    let (rows, dim) = matrix_shape(&header.shape)?;
    let needed = u128::from(rows).saturating_mul(u128::from(dim) * encoded.number.size() as u128);
    if needed < u128::from(input.size - header.start) {
        refuse!("more data follows its array, as when several are saved to one file; save them as one");
    }
    let layout = if header.order == Order::C { Layout::Rows } else { Layout::Columns };
    Array { start: header.start, rows, dim, encoded, layout }.read(input, sink)
}

/// An array of whole numbers or of text, as text.
pub(in crate::read) fn read_keys(input: &Input<'_>) -> Result<Vec<String>> {
    let header = Header::parse(&input.head)?;
    let whole = header.encoded().filter(|encoded| !encoded.number.is_float());
    let (&[count] | &[count, 1], true) = (&header.shape[..], whole.is_some() || header.is_text()) else {
        refuse!(
            "keys must be one column of whole numbers or text, and this has the shape {:?} and the type {}",
            header.shape,
            header.plain
        );
    };
    let is_wide = header.plain.type_char() == TypeChar::UnicodeStr;
    let size = header.plain.size_field().saturating_mul(if is_wide { 4 } else { 1 });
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
        if header.plain.endianness() == Endianness::Big { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) }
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
