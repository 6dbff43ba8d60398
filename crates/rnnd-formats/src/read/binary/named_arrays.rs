//! Several arrays in one file: which has the vectors, and which their keys.

use crate::Result;
use crate::error::refuse;
use crate::read::choice::{Field, Holds, KeySlots, is_id_name};
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;

/// What an array of this shape holds for each row, if its values are `number`s, or else text.
pub(super) fn holds(shape: &[u64], number: Option<Number>, has_matrix: bool) -> Holds {
    let is_column = matches!(shape, [_] | [_, 1]) && has_matrix;
    match number {
        None if is_column => Holds::Text,
        Some(number) if is_column && number.is_float() => Holds::Other,
        Some(_) if is_column => Holds::WholeNumbers,
        Some(number) if !shape.is_empty() && number.is_float() => Holds::Vectors,
        Some(_) if !shape.is_empty() => Holds::WholeLists,
        _ => Holds::Other,
    }
}

/// Whether an array has several values in each row.
pub(super) fn is_matrix(shape: &[u64]) -> bool {
    shape.iter().skip(1).any(|&axis| axis > 1)
}

/// The arrays that go with the rows of the one at `vectors`. One of another length is about something else, unless
/// it is named as the keys and no other matrix has its length.
pub(super) fn choose_keys(
    options: &Options,
    what: &str,
    (mut fields, shapes): (Vec<Field>, &[Vec<u64>]),
    vectors: usize,
    sink: &mut Sink,
) -> Result<KeySlots> {
    for (field, shape) in fields.iter_mut().zip(shapes) {
        let is_key = is_id_name(&field.name) || options.id_column.as_ref() == Some(&field.name);
        let has_matrix = shapes.iter().any(|other| is_matrix(other) && other.first() == shape.first());
        let is_single = matches!(field.holds, Holds::Text | Holds::WholeNumbers);
        if is_single && shape.first() != shapes[vectors].first() && (has_matrix || !is_key) {
            *field = Field::unusable(&field.name, "of other rows");
        }
    }
    options.choose_keys_beside(what, &fields, &[vectors], sink)
}

/// Gives the `count` rows just read, of the `rows` that their array has, their keys from arrays that `read` reads.
pub(super) fn add_keys(
    keys: &KeySlots,
    (count, rows): (usize, u64),
    sink: &mut Sink,
    mut read: impl FnMut(usize) -> Result<Vec<String>>,
) -> Result<()> {
    for &(at, slot) in keys {
        let keys = read(at)?;
        if keys.len() as u64 != rows {
            refuse!("it has {} keys for {rows} rows; to do without, pass --id-column none", keys.len());
        }
        keys[..count].iter().try_for_each(|key| sink.keys.push(slot, Some(key)))?;
    }
    Ok(())
}
