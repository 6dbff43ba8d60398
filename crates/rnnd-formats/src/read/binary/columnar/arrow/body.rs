//! Loads the arrays in the body of an Arrow record batch or dictionary.
//!
//! The batch's metadata lists a node (a length and a count of nulls) for each array, and the position of each buffer.
//! Both lists must be walked in the order of the schema, even for arrays that are not wanted. Only the wanted arrays
//! are read from the file, decompressed and checked.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::vec::IntoIter;

use super::arrays::Array;
use super::flatbuffer::{Table, damaged};
use super::schema::{Field, Type};
use crate::Result;
use crate::error::refuse;
use crate::read::input::check_expansion;
use crate::read::number::Number;

/// An Arrow file of `size` bytes, from which ranges are read as they are needed.
pub(super) struct Source {
    pub file: File,
    pub size: u64,
}

impl Source {
    pub fn bytes(&self, start: u64, len: u64) -> Result<Vec<u8>> {
        if start.saturating_add(len) > self.size {
            refuse!("it is cut off");
        }
        let (mut file, mut bytes) = (&self.file, Vec::new());
        rnnd_support::reserve(&mut bytes, len as usize)?;
        file.seek(SeekFrom::Start(start))?;
        if file.take(len).read_to_end(&mut bytes)? as u64 != len {
            refuse!("it is cut off");
        }
        Ok(bytes)
    }
}

/// A cursor over the arrays of one batch. They come in the order of the schema, each field before its children.
pub(super) struct Body<'a> {
    source: &'a Source,
    /// The body's `[start, length]` in the file.
    extent: [u64; 2],
    /// The `[length, number of nulls]` of each remaining array.
    nodes: IntoIter<[u64; 2]>,
    /// The `[start, length]` within the body of each remaining buffer.
    buffers: IntoIter<[u64; 2]>,
    /// The number of data buffers of each remaining array of string views, since that number is not fixed by the type.
    view_buffers: IntoIter<[u64; 1]>,
    /// The compression of the buffers, if any: 0 for LZ4 and 1 for zstd.
    codec: Option<u64>,
}

impl<'a> Body<'a> {
    /// Starts on the body at `extent`, where `batch` is its metadata: a `RecordBatch` table of Arrow's `Message.fbs`.
    pub fn new(source: &'a Source, extent: [u64; 2], batch: Table<'_>) -> Result<Self> {
        let (nodes, buffers) = (batch.structs(1)?.into_iter(), batch.structs(2)?.into_iter());
        let codec = batch.table(3)?.map(|compression| compression.number::<1>(0)).transpose()?;
        Ok(Self { source, extent, nodes, buffers, view_buffers: batch.structs(4)?.into_iter(), codec })
    }

    /// Takes the next array, which has the type `kind` and these `children`. If it is not `wanted`, it is skipped and
    /// returned with empty buffers.
    pub fn array(&mut self, kind: Type, children: &[Field], wanted: bool) -> Result<Array> {
        let [len, nulls] = self.nodes.next().ok_or_else(damaged)?;
        let count = match kind {
            Type::FixedList(_) | Type::Struct => 1,
            Type::Number(_) | Type::Decimal(_) | Type::FixedBytes(_) | Type::List(_) => 2,
            Type::Bytes(..) | Type::ListView(_) => 3,
            Type::Views(_) => self.view_buffers.next().ok_or_else(damaged)?[0].saturating_add(2),
            Type::Other(count) => count as u64,
        };
        // The first buffer is the validity bitmap, which is needed only if there are nulls.
        let mut buffers =
            (0..count).map(|at| self.buffer(wanted && (at > 0 || nulls > 0))).collect::<Result<Vec<_>>>()?;
        if kind == Type::Number(Number::Bool) {
            // Arrow packs booleans eight to a byte, lowest bit first. They are unpacked, since the code that reads the
            // values expects one byte for each.
            buffers[1] = rnnd_support::collect((0..8 * buffers[1].len()).map(|at| buffers[1][at / 8] >> (at % 8) & 1))?;
        }
        let mut children = children.iter().map(|child| self.field(child, wanted)).collect::<Result<Vec<_>>>()?;
        let array = Array {
            kind,
            len: len.try_into().map_err(|_| damaged())?,
            has_nulls: nulls > 0,
            buffers,
            item: children.pop().map(Box::new),
        };
        if wanted && !array.is_in_bounds() { Err(damaged()) } else { Ok(array) }
    }

    /// Takes the next array, which belongs to `field`. For a dictionary-encoded field that is the array of indices.
    pub fn field(&mut self, field: &Field, wanted: bool) -> Result<Array> {
        match field.dictionary {
            Some((_, index_type)) => self.array(Type::Number(index_type), &[], wanted),
            None => self.array(field.kind, &field.children, wanted),
        }
    }

    fn buffer(&mut self, wanted: bool) -> Result<Vec<u8>> {
        let [start, len] = self
            .buffers
            .next()
            .filter(|&[start, len]| start.saturating_add(len) <= self.extent[1])
            .ok_or_else(damaged)?;
        let mut bytes = if wanted { self.source.bytes(self.extent[0] + start, len)? } else { Vec::new() };
        // In a compressed body, each buffer starts with its 64-bit uncompressed length, or with -1 if that buffer is
        // not compressed.
        let (Some(codec), Some((&claimed, packed))) = (self.codec, bytes.split_first_chunk()) else { return Ok(bytes) };
        let Ok(claimed) = u64::try_from(i64::from_le_bytes(claimed)) else { return Ok(bytes.split_off(8)) };
        check_expansion(len, claimed)?;
        let mut unpacked = Vec::new();
        rnnd_support::reserve(&mut unpacked, claimed as usize)?;
        let decoder: Box<dyn Read> = match codec {
            _ if claimed == 0 => return Ok(unpacked),
            0 => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
            1 => Box::new(zstd::Decoder::with_buffer(packed)?),
            _ => refuse!("it is compressed with neither LZ4 nor zstd"),
        };
        if decoder.take(claimed).read_to_end(&mut unpacked)? as u64 == claimed { Ok(unpacked) } else { Err(damaged()) }
    }
}
