//! NumPy's npy.

use npyz::{DType, Endianness, NpyHeader, Order};

use super::array::{Array, Layout, matrix_shape};
use crate::error::{quoted, refuse};
use crate::read::number::{Encoded, Number};
use crate::read::sink::Sink;
use crate::read::{Input, Reader};
use crate::{Error, Result};

/// A plain array's header has two brackets. The parser recurses on each, so many more must not reach it.
const MOST_BRACKETS: usize = 4;

pub(super) fn read(_: &Reader, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let start = match input.head[..] {
        [_, _, _, _, _, _, 1, _, a, b, ..] => 10 + usize::from(u16::from_le_bytes([a, b])),
        [_, _, _, _, _, _, _, _, a, b, 0, 0, ..] => 12 + usize::from(u16::from_le_bytes([a, b])),
        _ => refuse!("its npy header is cut off or impossibly long"),
    };
    let Some(text) = input.head.get(..start) else { refuse!("its npy header is cut off") };
    if text[10..].iter().filter(|byte| b"([{".contains(byte)).count() > MOST_BRACKETS {
        refuse!("it holds records with fields; save a plain numeric array");
    }
    let header = NpyHeader::from_reader(text).map_err(|error| Error::new(error).at("its npy header is damaged"))?;
    if header.uses_pickled_array() {
        refuse!("it holds Python objects, which only unpickling could read; save a numeric array, as with np.stack");
    }
    let DType::Plain(plain) = header.dtype() else {
        refuse!("it holds records with fields; save a plain numeric array")
    };
    let Some(number) =
        Number::of(plain.type_char().to_str().chars().next().unwrap_or('?'), plain.size_field() as usize)
    else {
        refuse!("its values have the type {}; save real numbers of up to 64 bits", quoted(plain.to_string()));
    };
    let (rows, dim) = matrix_shape(header.shape())?;
    let needed = u128::from(rows).saturating_mul(u128::from(dim) * number.size() as u128);
    if needed < u128::from(input.size - start as u64) {
        refuse!("more data follows its array, as when several are saved to one file; save them as one");
    }
    let encoded = Encoded { number, big_endian: plain.endianness() == Endianness::Big };
    let layout = if header.order() == Order::C { Layout::Rows } else { Layout::Columns };
    Array { start: start as u64, rows, dim, encoded, layout }.read(input, sink)
}
