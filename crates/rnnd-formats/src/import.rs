//! The rows in an index that hnswlib saved.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use crate::Result;
use crate::error::refuse;

/// The flag of a deleted element, in the third byte of its list of links.
const DELETED: u8 = 1;

/// What hnswlib's header says, beside the layout. A `BFIndex` has no `m` or `ef_construction`, and those are zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct HnswlibSettings {
    /// The capacity.
    pub max_elements: u64,
    /// M.
    pub m: u64,
    /// efConstruction.
    pub ef_construction: u64,
}

/// Passes on each element of an `Index` or `BFIndex` of `dim` values: its label, its row, and whether it is deleted.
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
        // A graph's header starts with an offset of zero, and a flat index's with its capacity.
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
