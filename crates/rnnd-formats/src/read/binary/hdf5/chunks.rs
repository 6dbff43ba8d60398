//! Where a data set's chunks are.
//!
//! The reader crate numbers the chunks of a fixed array, and implicit ones, by the data set's shape. The format numbers
//! them by its largest shape, so they are looked up here.

use hdf5_reader::btree_v1::{BTreeV1Key, collect_btree_v1_leaves_storage};
use hdf5_reader::chunk_index::{
    ChunkEntry, collect_implicit_chunk_entries, collect_v2_chunk_entries_storage, single_chunk_entry,
};
use hdf5_reader::error::{Error, Result};
use hdf5_reader::extensible_array::collect_extensible_array_chunk_entries_storage;
use hdf5_reader::fixed_array::collect_fixed_array_chunk_entries_storage;
use hdf5_reader::io::Cursor;
use hdf5_reader::messages::layout::ChunkIndexing;
use hdf5_reader::{Dataset, Hdf5File};

/// The chunks of `shape` that have been written and hold some of the data set, in order of their offsets.
pub(super) fn list(
    file: &Hdf5File,
    set: &Dataset,
    (address, index): (u64, Option<&ChunkIndexing>),
    shape: &[u32],
) -> Result<Vec<ChunkEntry>> {
    let (storage, offset_size, length_size) =
        (file.storage(), file.superblock().offset_size, file.superblock().length_size);
    if Cursor::is_undefined_offset(address, offset_size) {
        return Ok(Vec::new());
    }
    let (axes, largest) = (set.ndim(), set.max_dims().unwrap_or(set.shape()));
    let last =
        Vec::from_iter(set.shape().iter().zip(shape).map(|(len, &step)| len.saturating_sub(1) / u64::from(step)));
    let first = vec![0; axes];
    let bounds = Some((&first[..], &last[..]));
    let mut chunks = match index {
        None => {
            let leaves = collect_btree_v1_leaves_storage(
                storage,
                address,
                offset_size,
                length_size,
                Some(axes as u32),
                shape,
                None,
            )?;
            let entry = |(key, address)| match key {
                BTreeV1Key::RawData { chunk_size, filter_mask, offsets } if offsets.len() >= axes => {
                    Ok(ChunkEntry { address, size: chunk_size.into(), filter_mask, offsets: offsets[..axes].into() })
                }
                _ => Err(Error::InvalidData("its tree of chunks is damaged".into())),
            };
            leaves.into_iter().map(entry).collect()
        }
        Some(&ChunkIndexing::SingleChunk { filtered_size, filters }) => {
            Ok(vec![single_chunk_entry(address, filtered_size, filters, axes)])
        }
        Some(ChunkIndexing::Implicit) => {
            collect_implicit_chunk_entries(address, largest, shape, set.raw_element_size()?, bounds, storage.len())
        }
        Some(ChunkIndexing::FixedArray { .. }) => {
            collect_fixed_array_chunk_entries_storage(storage, address, offset_size, length_size, largest, shape, None)
        }
        Some(ChunkIndexing::ExtensibleArray { .. }) => collect_extensible_array_chunk_entries_storage(
            storage,
            address,
            offset_size,
            length_size,
            set.shape(),
            set.max_dims(),
            shape,
            None,
        ),
        Some(ChunkIndexing::BTreeV2) => {
            collect_v2_chunk_entries_storage(storage, address, offset_size, length_size, axes as u32, shape, None)
        }
    }?;
    chunks.retain(|chunk| chunk.offsets.iter().zip(set.shape()).all(|(offset, len)| offset < len));
    chunks.sort_unstable_by(|a, b| a.offsets.cmp(&b.offsets));
    let is_on_grid = |chunk: &ChunkEntry| {
        chunk.offsets.len() == axes
            && chunk.offsets.iter().zip(shape).all(|(offset, &step)| offset.is_multiple_of(step.into()))
    };
    if !chunks.iter().all(is_on_grid) || chunks.array_windows().any(|[a, b]| a.offsets == b.offsets) {
        return Err(Error::InvalidData("its chunks overlap".into()));
    }
    Ok(chunks)
}
