//! The arrays in a record batch's body. Only those that are wanted are read, unpacked and checked.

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

/// A file that is read in parts.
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

/// What is left of a batch, whose fields come in the order of the schema, each before its children.
pub(super) struct Body<'a> {
    source: &'a Source,
    /// Its start and length in the file.
    place: [u64; 2],
    /// Each field's length and number of nulls.
    nodes: IntoIter<[u64; 2]>,
    /// Each one's start and length in the body.
    buffers: IntoIter<[u64; 2]>,
    /// The buffers of text that each field of views has.
    view_buffers: IntoIter<[u64; 1]>,
    codec: Option<u64>,
}

impl<'a> Body<'a> {
    /// `batch` is a `RecordBatch` of `Message.fbs`.
    pub fn new(source: &'a Source, place: [u64; 2], batch: Table<'_>) -> Result<Self> {
        let (nodes, buffers) = (batch.structs(1)?.into_iter(), batch.structs(2)?.into_iter());
        let codec = batch.table(3)?.map(|compression| compression.number::<1>(0)).transpose()?;
        Ok(Self { source, place, nodes, buffers, view_buffers: batch.structs(4)?.into_iter(), codec })
    }

    /// The next field as `kind`, with these `children`. Unless it is `wanted`, it comes without its buffers.
    pub fn array(&mut self, kind: Type, children: &[Field], wanted: bool) -> Result<Array> {
        let [len, nulls] = self.nodes.next().ok_or_else(damaged)?;
        let count = match kind {
            Type::FixedList(_) | Type::Struct => 1,
            Type::Number(_) | Type::Decimal(_) | Type::FixedBytes(_) | Type::List(_) => 2,
            Type::Bytes(..) | Type::ListView(_) => 3,
            Type::Views(_) => self.view_buffers.next().ok_or_else(damaged)?[0].saturating_add(2),
            Type::Other(count) => count as u64,
        };
        // The first is that of the nulls.
        let mut buffers =
            (0..count).map(|at| self.buffer(wanted && (at > 0 || nulls > 0))).collect::<Result<Vec<_>>>()?;
        if kind == Type::Number(Number::Bool) {
            // Arrow packs booleans eight to a byte, from the lowest bit on, and a cell has a byte for each.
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
        if wanted && !array.is_sound() { Err(damaged()) } else { Ok(array) }
    }

    /// The next field as it is stored, which is as places if it has a dictionary.
    pub fn field(&mut self, field: &Field, wanted: bool) -> Result<Array> {
        match field.dictionary {
            Some((_, places)) => self.array(Type::Number(places), &[], wanted),
            None => self.array(field.kind, &field.children, wanted),
        }
    }

    fn buffer(&mut self, wanted: bool) -> Result<Vec<u8>> {
        let [start, len] = self
            .buffers
            .next()
            .filter(|&[start, len]| start.saturating_add(len) <= self.place[1])
            .ok_or_else(damaged)?;
        let mut bytes = if wanted { self.source.bytes(self.place[0] + start, len)? } else { Vec::new() };
        // A compressed buffer starts with its true length, or with -1 if it is stored as it is.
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
