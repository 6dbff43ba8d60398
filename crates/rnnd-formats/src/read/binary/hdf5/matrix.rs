//! The values of a data set of vectors, in each of its layouts.

use hdf5_reader::chunk_index::ChunkEntry;
use hdf5_reader::filters::apply_pipeline_with_limit;
use hdf5_reader::io::Cursor;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::filter_pipeline::FilterDescription;
use hdf5_reader::messages::layout::DataLayout;
use hdf5_reader::{DEFAULT_MAX_CHUNK_BYTES, Dataset, FilterRegistry, Hdf5File};

use super::{chunks, filters};
use crate::error::refuse;
use crate::read::binary::array::{Array, Layout};
use crate::read::conversion::Conversion;
use crate::read::input::Input;
use crate::read::number::Encoded;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// More than gzip can ever compress by. A data set that claims more is not in the file.
const MOST_COMPRESSION: u64 = 1100;

pub(super) fn read(
    file: &Hdf5File,
    set: &Dataset,
    (dim, encoded): (u64, Encoded),
    input: &Input<'_>,
    sink: &mut Sink,
) -> Result<()> {
    let (header, mut layout, mut filters) =
        (file.get_or_parse_header(set.address()).map_err(Error::new)?, None, &[][..]);
    for message in &header.messages {
        match message {
            HdfMessage::DataLayout(message) => layout = Some(&message.layout),
            HdfMessage::FilterPipeline(pipeline) => filters = &pipeline.filters,
            HdfMessage::ExternalFiles(_) => refuse!("its values are in other files; copy them into this one"),
            _ => {}
        }
    }
    let (rows, conversion) = (set.shape()[0], sink.expect(dim, encoded.number)?);
    let (count, stored_bytes) = (rows.min(sink.wanted() as u64), dim as usize * encoded.number.size());
    match layout {
        Some(&DataLayout::Contiguous { address, .. })
            if !Cursor::is_undefined_offset(address, file.superblock().offset_size) =>
        {
            let start = address.saturating_add(file.superblock().base_address);
            Array { start, rows, dim, encoded, layout: Layout::Rows }.read(input, sink)
        }
        Some(DataLayout::Compact { data }) if data.len() as u64 / stored_bytes as u64 >= rows => {
            let mut stored = data.chunks_exact(stored_bytes).take(count as usize);
            stored.try_for_each(|row| sink.fill(1, |_, out| conversion.row(encoded, row, out)))
        }
        Some(DataLayout::Chunked { address, chunk_indexing, .. }) => {
            if count.saturating_mul(stored_bytes as u64) > input.size.saturating_mul(MOST_COMPRESSION) {
                refuse!("it is cut off: it claims {rows} rows, more than its {} bytes can hold", input.size);
            }
            let shape = set.chunks().unwrap_or_default();
            let bytes = shape.iter().try_fold(encoded.number.size(), |bytes, &axis| bytes.checked_mul(axis as usize));
            let Some(bytes @ 1..=DEFAULT_MAX_CHUNK_BYTES) = bytes.filter(|_| shape.len() == set.ndim()) else {
                refuse!("its chunks have the shape {shape:?}, and the limit is {} MiB", DEFAULT_MAX_CHUNK_BYTES >> 20);
            };
            let chunks = chunks::list(file, set, (*address, chunk_indexing.as_ref()), &shape).map_err(Error::new)?;
            let expected = set
                .shape()
                .iter()
                .zip(&shape)
                .map(|(len, &step)| len.div_ceil(step.into()))
                .fold(1, u64::saturating_mul);
            if (chunks.len() as u64) < expected {
                sink.note(format!(
                    "{} of its {expected} chunks were never written, and hold its fill value",
                    expected - chunks.len() as u64
                ));
            }
            let (registry, row_bytes) = (filters::registry(), sink.row_bytes());
            let matrix = Chunked { file, set, encoded, dim: dim as usize, shape, bytes, chunks, filters, registry };
            sink.fill(count as usize, |first, out| matrix.fill(first, &conversion, row_bytes, out))
        }
        _ => refuse!("its values were never written, or are cut off"),
    }
}

struct Chunked<'a> {
    file: &'a Hdf5File,
    set: &'a Dataset,
    encoded: Encoded,
    dim: usize,
    /// Of each chunk.
    shape: Vec<u32>,
    bytes: usize,
    chunks: Vec<ChunkEntry>,
    filters: &'a [FilterDescription],
    registry: FilterRegistry,
}

impl Chunked<'_> {
    fn unpack(&self, chunk: &ChunkEntry) -> Result<Vec<u8>> {
        let size = if self.filters.is_empty() { self.bytes } else { chunk.size.try_into().unwrap_or(usize::MAX) };
        let packed = self.file.storage().read_range(chunk.address, size).map_err(Error::new)?;
        let (size, limit) = (self.encoded.number.size(), Some(self.bytes + 1));
        let bytes = apply_pipeline_with_limit(
            packed.as_ref(),
            self.filters,
            chunk.filter_mask,
            size,
            Some(&self.registry),
            limit,
        );
        Some(bytes.map_err(filters::explain)?)
            .filter(|bytes| bytes.len() == self.bytes)
            .ok_or_else(|| Error::new("a chunk has the wrong size"))
    }

    /// Fills `out` with the rows from `first` on, a band of chunks at a time.
    fn fill(&self, mut first: usize, conversion: &Conversion, row_bytes: usize, mut out: &mut [u8]) -> Result<()> {
        let (size, height) = (self.encoded.number.size(), self.shape[0] as usize);
        // The data set's other axes have one value, but a chunk's may be longer.
        let axis = (1..self.shape.len()).find(|&axis| self.set.shape()[axis] > 1).unwrap_or(1);
        let stride = |axis: usize| size * self.shape[axis + 1..].iter().map(|&len| len as usize).product::<usize>();
        let fill_value =
            self.set.fill_value().and_then(|fill| fill.value.as_deref()).filter(|value| value.len() == size);
        while !out.is_empty() {
            conversion.check_cancelled()?;
            let (top, count) = (first / height * height, (height - first % height).min(out.len() / row_bytes));
            let mut band = rnnd_support::filled(count * self.dim * size, 0)?;
            fill_value
                .into_iter()
                .for_each(|value| band.chunks_exact_mut(size).for_each(|slot| slot.copy_from_slice(value)));
            let from_top = &self.chunks[self.chunks.partition_point(|chunk| chunk.offsets[0] < top as u64)..];
            for chunk in from_top.iter().take_while(|chunk| chunk.offsets[0] == top as u64) {
                let (values, left) = (self.unpack(chunk)?, chunk.offsets[axis] as usize);
                let width = size * (self.shape[axis] as usize).min(self.dim - left);
                for (row, stored) in
                    band.chunks_exact_mut(self.dim * size).zip(values.chunks_exact(stride(0)).skip(first - top))
                {
                    let piece = if stride(axis) == size { width } else { size };
                    let pieces =
                        row[left * size..][..width].chunks_exact_mut(piece).zip(stored.chunks(piece.max(stride(axis))));
                    pieces.for_each(|(slot, value)| slot.copy_from_slice(&value[..piece]));
                }
            }
            let rows = out.split_off_mut(..count * row_bytes).unwrap_or_default();
            for (row, (values, slot)) in
                (first..).zip(band.chunks_exact(self.dim * size).zip(rows.chunks_exact_mut(row_bytes)))
            {
                conversion.row(self.encoded, values, slot).map_err(|error| error.at(format_args!("row {row}")))?;
            }
            first += count;
        }
        Ok(())
    }
}
