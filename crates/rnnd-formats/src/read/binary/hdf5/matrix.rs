//! Reads the HDF5 data set of vectors into the sink, which collects the rows of all files.
//!
//! It reads three of HDF5's layouts: contiguous (one block of the file), compact (inside the data set's header), and
//! chunked (equal blocks that are each stored, and perhaps compressed, by themselves).

use hdf5_reader::io::Cursor;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::layout::DataLayout;
use hdf5_reader::{Dataset, Hdf5File};

use super::chunks::Chunks;
use crate::error::refuse;
use crate::read::binary::array::{Array, Layout};
use crate::read::conversion::Conversion;
use crate::read::input::Input;
use crate::read::number::Encoded;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// This ratio is more than gzip can ever compress by. A chunked data set is refused, before memory is allocated for it,
/// if the rows to be read would be over this many times larger than its file.
const MOST_COMPRESSION: u64 = 1100;

pub(super) fn read(
    file: &Hdf5File,
    set: &Dataset,
    (dim, encoded): (u64, Encoded),
    input: &Input<'_>,
    sink: &mut Sink,
) -> Result<()> {
    let (header, mut layout) = (file.get_or_parse_header(set.address()).map_err(Error::new)?, None);
    for message in &header.messages {
        match message {
            HdfMessage::DataLayout(message) => layout = Some(&message.layout),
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
        _ => {
            let Some(chunks) = Chunks::of(file, set, encoded.number.size())? else {
                refuse!("its values were never written, or are cut off")
            };
            if count.saturating_mul(stored_bytes as u64) > input.size.saturating_mul(MOST_COMPRESSION) {
                refuse!("it is cut off: it claims {rows} rows, more than its {} bytes can hold", input.size);
            }
            let per_axis = set.shape().iter().zip(&chunks.shape).map(|(len, &step)| len.div_ceil(step.into()));
            let expected = per_axis.fold(1, u64::saturating_mul);
            if let Some(missing @ 1..) = expected.checked_sub(chunks.written.len() as u64) {
                sink.note(format!("{missing} of its {expected} chunks were never written, and hold its fill value"));
            }
            let (matrix, row_bytes) = (Chunked { set, encoded, dim: dim as usize, chunks }, sink.row_bytes());
            sink.fill(count as usize, |first, out| matrix.fill(first, &conversion, row_bytes, out))
        }
    }
}

/// A matrix that is stored in chunks.
struct Chunked<'a> {
    set: &'a Dataset,
    encoded: Encoded,
    dim: usize,
    chunks: Chunks<'a>,
}

impl Chunked<'_> {
    /// Fills `out` with converted rows of `row_bytes` bytes each, starting from row `first`. It works a band at a time,
    /// where a band is all the chunks that cover the same rows.
    fn fill(&self, mut first: usize, conversion: &Conversion, row_bytes: usize, mut out: &mut [u8]) -> Result<()> {
        let Chunks { shape, written, .. } = &self.chunks;
        let (size, height) = (self.encoded.number.size(), shape[0] as usize);
        // `axis` is the one along which a vector's values lie. The data set's other axes after the first have length
        // one, but a chunk may be longer along them, so a vector's values need not be adjacent in the chunk.
        let axis = (1..shape.len()).find(|&axis| self.set.shape()[axis] > 1).unwrap_or(1);
        let stride = |axis: usize| size * shape[axis + 1..].iter().map(|&len| len as usize).product::<usize>();
        while !out.is_empty() {
            conversion.check_cancelled()?;
            let (top, count) = (first / height * height, (height - first % height).min(out.len() / row_bytes));
            let mut band = self.chunks.fill_values(self.set, count * self.dim)?;
            let from_top = &written[written.partition_point(|chunk| chunk.offsets[0] < top as u64)..];
            for chunk in from_top.iter().take_while(|chunk| chunk.offsets[0] == top as u64) {
                let (values, left) = (self.chunks.unpack(chunk)?, chunk.offsets[axis] as usize);
                let width = size * (shape[axis] as usize).min(self.dim - left);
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
