//! The rules for files that hold several named arrays: npz, safetensors and HDF5.
//!
//! One array is the matrix of vectors, and a one-column array of the same length may hold their keys (unique row ids)
//! or labels (texts that rows may share). These functions describe the arrays to the module `choice`, which picks among
//! them, and push the keys to the sink, which collects the rows and keys of all files.

use crate::Result;
use crate::error::refuse;
use crate::read::choice::{Field, Holds, KeySlots, is_id_name};
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;

/// Classifies an array by its `shape` and by the type of its values, where `number` is `None` for text. If the file
/// `has_matrix` (an array with several values in each row), an array of one column is taken to give one value, such as
/// a key, for each vector. Otherwise such an array may itself be the vectors.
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

/// Returns whether an array of this `shape` has several values in each row.
pub(super) fn is_matrix(shape: &[u64]) -> bool {
    shape.iter().skip(1).any(|&axis| axis > 1)
}

/// Chooses the arrays that may hold keys or labels for the matrix at position `vectors`. `what` is the format's word
/// for an array, for messages.
///
/// A one-column array whose length is not that matrix's number of rows is taken to belong to other rows, and is left
/// out. The exception is an array that is named as the keys and whose length matches no matrix. It is chosen, so that
/// [`add_keys`] reports the mismatch.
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

/// Pushes to `sink` the keys of the `count` rows that have just been read, out of the `rows` that their matrix has.
/// `read` returns, as text, the values of the array at a given position.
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
