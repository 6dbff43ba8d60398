//! Arrow IPC, as a stream or a file. Messages are framed here, so that no length is believed before it is checked.

mod arrays;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow_buffer::Buffer;
use arrow_ipc::reader::FileDecoder;
use arrow_ipc::{Block, MessageHeader, root_as_footer, root_as_message};

use self::arrays::Arrays;
use super::pandas;
use super::table::{Schema, Table};
use crate::error::refuse;
use crate::read::input::Input;
use crate::read::input::check_expansion;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

const MARK: &[u8] = b"ARROW1";
/// What stands before a message's length, except in streams from before 2019.
const CONTINUATION: [u8; 4] = [0xff; 4];

struct Messages {
    file: File,
    size: u64,
}

/// A message's place.
struct Frame {
    block: Block,
    /// The bytes before its metadata.
    prefix: usize,
    /// If it is a batch.
    rows: u64,
}

impl Messages {
    fn bytes(&mut self, start: u64, len: u64) -> Result<Vec<u8>> {
        if start.saturating_add(len) > self.size {
            refuse!("it is cut off");
        }
        let mut bytes = rnnd_support::filled(len as usize, 0)?;
        self.file.seek(SeekFrom::Start(start))?;
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn word(&mut self, start: u64) -> Result<[u8; 4]> {
        Ok(self.bytes(start, 4)?.as_chunks().0[0])
    }

    /// The message at `start`, unless the stream ends there.
    fn frame(&mut self, start: u64) -> Result<Option<Frame>> {
        if start == self.size {
            return Ok(None);
        }
        let prefix = if self.word(start)? == CONTINUATION { 8 } else { 4 };
        let len = u64::from(u32::from_le_bytes(self.word(start + prefix - 4)?));
        if len == 0 {
            return Ok(None);
        }
        let bytes = self.bytes(start + prefix, len)?;
        let message = root_as_message(&bytes).map_err(Error::new)?;
        let (body, rows) =
            (message.bodyLength(), message.header_as_record_batch().map_or(0, |batch| batch.length().unsigned_abs()));
        let (Ok(len), 0..) = (i32::try_from(prefix + len), body) else { refuse!("a message has an impossible length") };
        Ok(Some(Frame { block: Block::new(start as i64, len, body), prefix: prefix as usize, rows }))
    }

    fn whole(&mut self, block: &Block) -> Result<Vec<u8>> {
        self.bytes(block.offset() as u64, block.metaDataLength() as u64 + block.bodyLength() as u64)
    }

    /// The schema's decoder, and the messages that follow it.
    fn contents(&mut self, is_file: bool) -> Result<(FileDecoder, Vec<Frame>)> {
        let decoder = |schema: Option<arrow_ipc::Schema<'_>>, version| match schema {
            Some(schema) if schema.endianness().equals_to_target_endianness() => Ok(FileDecoder::new(
                Arc::new(arrow_ipc::convert::try_fb_to_schema(schema).map_err(Error::new)?),
                version,
            )),
            _ => Err(Error::new("it has no schema, or is of the other byte order")),
        };
        if is_file {
            let end = self.size.saturating_sub(4 + MARK.len() as u64);
            if self.bytes(end + 4, MARK.len() as u64)? != MARK {
                refuse!("it is cut off");
            }
            let len = u64::from(u32::from_le_bytes(self.word(end)?));
            let bytes = self.bytes(end.saturating_sub(len), len)?;
            let footer = root_as_footer(&bytes).map_err(Error::new)?;
            let blocks = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
            let frames =
                blocks.map(|block| self.frame(block.offset() as u64)?.ok_or_else(|| Error::new("a batch is missing")));
            return Ok((decoder(footer.schema(), footer.version())?, frames.collect::<Result<_>>()?));
        }
        let (mut frames, mut start) = (Vec::new(), 0);
        while let Some(frame @ Frame { block, .. }) = self.frame(start)? {
            start += block.metaDataLength() as u64 + block.bodyLength() as u64;
            rnnd_support::reserve(&mut frames, 1)?;
            frames.push(frame);
        }
        if self.size - start > 8 || frames.is_empty() {
            refuse!("more data follows the end of its stream, as when several are joined; read them as separate files");
        }
        let Frame { block, prefix, .. } = frames.remove(0);
        let bytes = self.whole(&block)?;
        let schema = root_as_message(&bytes[prefix..]).map_err(Error::new)?;
        Ok((decoder(schema.header_as_schema(), schema.version())?, frames))
    }
}

/// Checks what a compressed batch claims to unpack to, since the decoder would abort if memory cannot hold it.
fn check_unpacked(batch: arrow_ipc::RecordBatch<'_>, body: &[u8]) -> Result<()> {
    let claim = |buffer: &arrow_ipc::Buffer| {
        body.get(buffer.offset() as usize..)?.first_chunk().map(|&len| i64::from_le_bytes(len).max(0) as u64)
    };
    let buffers =
        batch.buffers().into_iter().flatten().filter(|buffer| buffer.length() > 0 && batch.compression().is_some());
    let unpacked = buffers.filter_map(claim).fold(0, u64::saturating_add);
    check_expansion(body.len() as u64, unpacked)?;
    Ok(rnnd_support::reserve(&mut Vec::<u8>::new(), (unpacked as usize).saturating_mul(2))?)
}

pub(in crate::read::binary) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let mut messages = Messages { file: File::open(input.path)?, size: input.size };
    let ((mut decoder, frames), mut table) = (messages.contents(input.head.starts_with(MARK))?, None);
    let rows = frames.iter().map(|frame| frame.rows).fold(0, u64::saturating_add);
    for Frame { block, prefix, .. } in frames {
        if sink.wanted() == 0 {
            break;
        }
        let bytes = Buffer::from_vec(messages.whole(&block)?);
        let message = root_as_message(&bytes[prefix..]).map_err(Error::new)?;
        let data = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        data.map_or(Ok(()), |data| check_unpacked(data, &bytes[block.metaDataLength() as usize..]))?;
        if message.header_type() == MessageHeader::DictionaryBatch {
            decoder.read_dictionary(&block, &bytes).map_err(Error::new)?;
        } else if let Some(batch) =
            decoder.read_record_batch(&block, &bytes).map_err(Error::new)?.filter(|batch| batch.num_rows() > 0)
        {
            let (leaves, arrays) = Arrays::of(&batch);
            let pandas = batch.schema_ref().metadata().get(pandas::METADATA).map(String::as_str);
            match &mut table {
                Some(table) => table,
                None => table.insert(Table::choose(options, &Schema { leaves: &leaves, rows, pandas }, &arrays, sink)?),
            }
            .read(&arrays, sink)?;
        }
    }
    table.map_or(sink.found_no_rows(), |_| Ok(()))
}
