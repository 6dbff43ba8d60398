//! Reads an HDF5 data set that has one number or string per row, and returns the values as text. They may become the
//! rows' keys (unique ids) or labels (texts that rows may share).

use hdf5_reader::{Dataset, Datatype, Hdf5File, StringPadding, StringSize};

use super::chunks::Chunks;
use super::encoding;
use crate::error::refuse;
use crate::{Error, Result};

pub(super) fn read(file: &Hdf5File, set: &Dataset) -> Result<Vec<String>> {
    let size = set.raw_element_size().map_err(Error::new)?.max(1);
    let bytes = match Chunks::of(file, set, size)? {
        Some(chunks) => gather(&chunks, set, size)?,
        None => set.read_raw_bytes().map_err(Error::new)?,
    };
    let (is_fixed, padding) = match (encoding(set), set.dtype()) {
        (Some(encoded), _) => return encoded.texts(&bytes),
        (_, &Datatype::String { size: StringSize::Fixed(_), padding, .. }) => (true, padding),
        (_, &(Datatype::String { padding, .. } | Datatype::VarLen { padding, .. })) => (false, padding),
        _ => refuse!("its keys are neither text nor whole numbers"),
    };
    // A string of variable length is stored as a reference into the file's global heap.
    let text = |stored: &[u8]| match is_fixed {
        true => Ok(decode(stored, padding)),
        false => set.resolve_vlen_reference_bytes(stored, 1).map(|bytes| decode(&bytes, padding)).map_err(Error::new),
    };
    bytes.chunks_exact(size).map(text).collect()
}

/// Assembles the `size` bytes of each row's value from the `chunks`, the equal blocks in which the data set is stored.
/// A chunk may have more columns than the data set's one, and the value is then the first in each of the chunk's rows.
fn gather(chunks: &Chunks<'_>, set: &Dataset, size: usize) -> Result<Vec<u8>> {
    let rows = usize::try_from(set.shape()[0]).map_err(Error::new)?;
    let mut values = chunks.fill_values(set, rows)?;
    for chunk in &chunks.written {
        let stored = chunks.unpack(chunk)?;
        let slots = values[chunk.offsets[0] as usize * size..].chunks_exact_mut(size);
        let stored_rows = stored.chunks_exact(stored.len() / chunks.shape[0] as usize);
        slots.zip(stored_rows).for_each(|(slot, row)| slot.copy_from_slice(&row[..size]));
    }
    Ok(values)
}

/// Decodes a stored string without its `padding`. Bytes that are not UTF-8, such as a digest, are given in hexadecimal.
fn decode(bytes: &[u8], padding: StringPadding) -> String {
    let end_before = |pad: u8| bytes.iter().rposition(|&byte| byte != pad).map_or(0, |last| last + 1);
    let end = match padding {
        StringPadding::NullTerminate => bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len()),
        StringPadding::NullPad => end_before(0),
        StringPadding::SpacePad => end_before(b' '),
    };
    str::from_utf8(&bytes[..end])
        .map_or_else(|_| bytes.iter().map(|byte| format!("{byte:02x}")).collect(), String::from)
}
