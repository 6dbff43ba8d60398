//! Reads the vectors back from an index file that hnswlib saved.
//!
//! The Python package's replacement for hnswlib calls this to load such a file. hnswlib's graph is skipped, because the
//! caller builds its own from the vectors. hnswlib calls a stored vector an element, and its 64-bit id a label.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use crate::Result;
use crate::error::refuse;

/// hnswlib sets this bit in the third byte of an element's list of links to mark the element as deleted.
const DELETED: u8 = 1;

/// The build settings in the header of an hnswlib file. A `BFIndex` (hnswlib's brute-force index) has no `m` or
/// `ef_construction`, so those two are zero for it.
#[derive(Clone, Copy, Debug, Default)]
pub struct HnswlibSettings {
    /// The number of elements that the index had room for.
    pub max_elements: u64,
    /// hnswlib's `M`, which sets the number of links per element.
    pub m: u64,
    /// hnswlib's `efConstruction`, the beam width used when an element is inserted.
    pub ef_construction: u64,
}

/// Reads a saved hnswlib `Index` or `BFIndex` whose vectors have `dim` values, and returns its settings.
///
/// `each` is called for every element with its label (hnswlib's word for an id), its vector, and whether it is marked
/// as deleted.
///
/// # Errors
///
/// Fails if the file cannot be read, is cut off or is not an hnswlib index, if its vectors do not have `dim` values, or
/// if `each` returns an error.
pub fn read_hnswlib(
    path: &Path,
    dim: usize,
    mut each: impl FnMut(u64, &[f32], bool) -> Result<(), String>,
) -> Result<HnswlibSettings> {
    let mut read = || {
        let (mut file, size, row_bytes) =
            (BufReader::with_capacity(1 << 20, File::open(path)?), path.metadata()?.len(), 4 * dim as u64);
        let mut words = |count: usize| {
            let mut words = vec![0u64; count];
            file.read_exact(bytemuck::cast_slice_mut(&mut words)).map(|()| words)
        };
        let first = words(3)?;
        // The header of an `Index` starts with an offset that is always zero, and that of a `BFIndex` with its
        // capacity. `start` is the size of the header, `element` the size of an element, and `links` the size of the
        // links that precede an element's vector and its 8-byte label, all in bytes.
        let (settings, count, [start, element, links]) = if first[0] == 0 {
            let rest = words(9)?;
            (
                HnswlibSettings { max_elements: first[1], m: rest[6], ef_construction: rest[8] },
                first[2],
                [96, rest[0], rest[2]],
            )
        } else {
            (HnswlibSettings { max_elements: first[0], ..Default::default() }, first[2], [24, first[1], 0])
        };
        if element > size && count > 0
            || element.checked_sub(links).is_none_or(|rest| rest < 8)
            || links % 4 != 0
            || count.saturating_mul(element) > size - start
        {
            refuse!("it is neither an index of rnnd's nor a whole one of hnswlib's");
        }
        if element - links - 8 != row_bytes {
            refuse!("its rows have {} values, but dim is {dim}", (element - links - 8) / 4);
        }
        let mut words = vec![0u32; element.min(size) as usize / 4];
        for _ in 0..count {
            file.read_exact(bytemuck::cast_slice_mut(&mut words))?;
            let (row, label) = words[links as usize / 4..].split_at(dim);
            let is_deleted = links > 0 && words[0].to_le_bytes()[2] & DELETED != 0;
            each(u64::from(label[0]) | u64::from(label[1]) << 32, bytemuck::cast_slice(row), is_deleted)
                .map_err(crate::Error::new)?;
        }
        Ok(settings)
    };
    read().map_err(|error: crate::Error| error.in_file(path))
}
