//! Undoing a chunk's filters. The reader crate lacks LZF, and is not optimised enough to unshuffle quickly.

use hdf5_reader::error::{Error, Result};
use hdf5_reader::filters::FILTER_SHUFFLE;
use hdf5_reader::messages::filter_pipeline::FilterDescription;
use hdf5_reader::{FilterRegistry, OpenOptions};

/// h5py's own filter.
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

/// What to tell someone whose filter is not known.
pub(super) fn explain(error: Error) -> crate::Error {
    match error {
        Error::UnsupportedFilter(_) => crate::Error::new(format!("{error}; save it with gzip, lzf or no compression")),
        _ => crate::Error::new(error),
    }
}

/// Shuffled values have all their first bytes together, then all their second ones, and so on. Spare bytes stay last.
fn unshuffle(filter: &FilterDescription, planes: &[u8], value_size: usize) -> Vec<u8> {
    let size = filter.client_data.first().map_or(value_size, |&size| size as usize).max(1);
    let (mut values, count) = (planes.to_vec(), planes.len() / size);
    for (at, plane) in planes.chunks_exact(count.max(1)).take(size).enumerate() {
        values.chunks_exact_mut(size).zip(plane).for_each(|(value, &byte)| value[at] = byte);
    }
    values
}

/// A control byte under 32 starts a run of that many literals and one. Any other has a length in its top three bits,
/// which another byte extends if all are set, and with the next byte the distance back to copy from.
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
