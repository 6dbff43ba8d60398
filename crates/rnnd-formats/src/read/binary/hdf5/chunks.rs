//! Locates and decodes the chunks of an HDF5 data set, for the modules `matrix` and `column`, which read the vectors
//! and their ids.
//!
//! A chunked data set is cut into equal blocks, each stored and compressed by itself, and a chunk index in the file
//! says where they are. For two kinds of chunk index, the fixed array and the implicit index, the `hdf5-reader` crate
//! numbers chunks by the data set's current shape, but the format numbers them by its maximum shape. So the chunks are
//! looked up here, and not through the crate's `Dataset`.

use hdf5_reader::btree_v1::{BTreeV1Key, collect_btree_v1_leaves_storage};
use hdf5_reader::chunk_index::{
    ChunkEntry, collect_implicit_chunk_entries, collect_v2_chunk_entries_storage, single_chunk_entry,
};
use hdf5_reader::error::{Error, Result};
use hdf5_reader::extensible_array::collect_extensible_array_chunk_entries_storage;
use hdf5_reader::filters::apply_pipeline_with_limit;
use hdf5_reader::fixed_array::collect_fixed_array_chunk_entries_storage;
use hdf5_reader::io::Cursor;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::filter_pipeline::FilterDescription;
use hdf5_reader::messages::layout::{ChunkIndexing, DataLayout};
use hdf5_reader::{DEFAULT_MAX_CHUNK_BYTES, Dataset, FilterRegistry, Hdf5File};

use super::filters;
use crate::error::refuse;

/// The chunks of one data set.
pub(super) struct Chunks<'a> {
    file: &'a Hdf5File,
    /// The number of values that a chunk has along each axis.
    pub shape: Vec<u32>,
    value_bytes: usize,
    /// The size in bytes of a chunk once it is decoded.
    chunk_bytes: usize,
    /// The chunks that the file has, sorted by their `offsets`, which are their coordinates in the data set.
    pub written: Vec<ChunkEntry>,
    filters: Vec<FilterDescription>,
    registry: FilterRegistry,
}

impl<'a> Chunks<'a> {
    /// Finds the chunks of `set`, whose values take `value_bytes` bytes each. Returns `None` if the data set is not
    /// chunked.
    pub fn of(file: &'a Hdf5File, set: &Dataset, value_bytes: usize) -> crate::Result<Option<Self>> {
        let header = file.get_or_parse_header(set.address()).map_err(crate::Error::new)?;
        let (mut layout, mut filters) = (None, Vec::new());
        for message in &header.messages {
            match message {
                HdfMessage::DataLayout(message) => layout = Some(&message.layout),
                HdfMessage::FilterPipeline(pipeline) => filters.clone_from(&pipeline.filters),
                _ => {}
            }
        }
        let Some(DataLayout::Chunked { address, chunk_indexing, .. }) = layout else { return Ok(None) };
        let shape = set.chunks().unwrap_or_default();
        let bytes = shape.iter().try_fold(value_bytes, |bytes, &axis| bytes.checked_mul(axis as usize));
        let Some(chunk_bytes @ 1..=DEFAULT_MAX_CHUNK_BYTES) = bytes.filter(|_| shape.len() == set.ndim()) else {
            refuse!("its chunks have the shape {shape:?}, and the limit is {} MiB", DEFAULT_MAX_CHUNK_BYTES >> 20);
        };
        let written = list(file, set, (*address, chunk_indexing.as_ref()), &shape).map_err(crate::Error::new)?;
        Ok(Some(Self { file, shape, value_bytes, chunk_bytes, written, filters, registry: filters::registry() }))
    }

    /// Returns `count` copies of the fill value, which is the value that `set` has wherever no chunk was written.
    pub fn fill_values(&self, set: &Dataset, count: usize) -> crate::Result<Vec<u8>> {
        let mut values = rnnd_support::filled(count.saturating_mul(self.value_bytes), 0)?;
        let fill =
            set.fill_value().and_then(|fill| fill.value.as_deref()).filter(|fill| fill.len() == self.value_bytes);
        fill.into_iter()
            .for_each(|fill| values.chunks_exact_mut(fill.len()).for_each(|slot| slot.copy_from_slice(fill)));
        Ok(values)
    }

    /// Reads `chunk` and undoes its filters, such as compression, and returns the bytes of its values.
    pub fn unpack(&self, chunk: &ChunkEntry) -> crate::Result<Vec<u8>> {
        let Self { file, value_bytes, chunk_bytes, filters, registry, .. } = self;
        let size = if filters.is_empty() { *chunk_bytes } else { chunk.size.try_into().unwrap_or(usize::MAX) };
        let (packed, limit) =
            (file.storage().read_range(chunk.address, size).map_err(crate::Error::new)?, chunk_bytes + 1);
        let bytes = apply_pipeline_with_limit(
            packed.as_ref(),
            filters,
            chunk.filter_mask,
            *value_bytes,
            Some(registry),
            Some(limit),
        );
        Some(bytes.map_err(filters::explain)?)
            .filter(|bytes| bytes.len() == *chunk_bytes)
            .ok_or_else(|| crate::Error::new("a chunk has the wrong size"))
    }
}

/// Lists the stored chunks that overlap the data set's current extent, sorted by their coordinates. `address` and
/// `index` are the place and the kind of the chunk index, and `shape` is the shape of a chunk.
fn list(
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
