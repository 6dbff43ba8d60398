//! Decoders for two of HDF5's filters, which are the steps (such as compression) that a chunk of data passes through
//! when it is written.
//!
//! The `hdf5-reader` crate decodes the other filters. It lacks LZF, and the workspace compiles it without optimisation,
//! which makes its own shuffle decoder slow.

use hdf5_reader::error::{Error, Result};
use hdf5_reader::filters::FILTER_SHUFFLE;
use hdf5_reader::messages::filter_pipeline::FilterDescription;
use hdf5_reader::{FilterRegistry, OpenOptions};

/// This is the filter id of LZF, the compression that comes with h5py.
const LZF: u16 = 32000;

pub(super) fn registry() -> FilterRegistry {
    let mut registry = FilterRegistry::new();
    registry.register(LZF, Box::new(|_, packed, _| lzf(packed)));
    registry.register(FILTER_SHUFFLE, Box::new(|filter, planes, size| Ok(unshuffle(filter, planes, size))));
    registry
}

pub(super) fn options() -> OpenOptions {
    OpenOptions { filter_registry: Some(registry()), ..OpenOptions::default() }
}

/// Converts an error of the reader crate, and adds advice if the cause is an unsupported filter.
pub(super) fn explain(error: Error) -> crate::Error {
    match error {
        Error::UnsupportedFilter(_) => crate::Error::new(format!("{error}; save it with gzip, lzf or no compression")),
        _ => crate::Error::new(error),
    }
}

/// Undoes the shuffle filter, which stores the first bytes of all values, then all their second bytes, and so on. Any
/// bytes after the last whole value stay where they are.
fn unshuffle(filter: &FilterDescription, planes: &[u8], value_size: usize) -> Vec<u8> {
    let size = filter.client_data.first().map_or(value_size, |&size| size as usize).max(1);
    let (mut values, count) = (planes.to_vec(), planes.len() / size);
    for (at, plane) in planes.chunks_exact(count.max(1)).take(size).enumerate() {
        values.chunks_exact_mut(size).zip(plane).for_each(|(value, &byte)| value[at] = byte);
    }
    values
}

/// Decompresses LZF, which is a sequence of commands that each start with a control byte `c`.
///
/// If `c < 32`, the next `c + 1` bytes are literals. Otherwise the command copies `2 + (c >> 5)` bytes of earlier
/// output. If `c >> 5` is 7, the next byte is added to that length. The copy starts `((c & 31) << 8) + b + 1` bytes
/// back, where `b` is the command's last byte.
fn lzf(packed: &[u8]) -> Result<Vec<u8>> {
    let (mut bytes, mut out) = (packed.iter().map(|&byte| usize::from(byte)), Vec::new());
    let damaged = || Error::DecompressionError("its LZF data is damaged".into());
    while let Some(control) = bytes.next() {
        let mut next = || bytes.next().ok_or_else(damaged);
        if control < 32 {
            (0..=control).try_for_each(|_| next().map(|byte| out.push(byte as u8)))?;
            continue;
        }
        let len = 2 + (control >> 5) + if control >> 5 == 7 { next()? } else { 0 };
        let start = out.len().checked_sub(((control & 31) << 8) + next()? + 1).ok_or_else(damaged)?;
        out.try_reserve(len).map_err(|_| damaged())?;
        (start..start + len).for_each(|at| out.push(out[at]));
    }
    Ok(out)
}
