//! Reads Arrow IPC, in both its stream and its file format.
//!
//! The data is a sequence of messages: a schema, dictionaries, and record batches of rows. A dictionary lists values
//! that a column refers to by their positions. Each message is metadata in a flatbuffer, whose fields are read here by
//! their numbers in Arrow's `Message.fbs` and `File.fbs`, and a body of buffers. A leaf is a column, or an innermost
//! field of a struct column. The batches go to the module `table`, which picks the leaves and takes the vectors and
//! their ids from them.
//!
//! The format is parsed here because rnnd needs only a few of Arrow's memory layouts, and Arrow's own crates would take
//! a fifth of the workspace's compile time.

mod arrays;
mod body;
mod flatbuffer;
mod schema;

use std::fs::File;

use self::arrays::{Columns, Dictionaries};
use self::body::{Body, Source};
use self::flatbuffer::{Table as Flat, damaged};
use self::schema::Schema;
use super::cells::Kind;
use super::table::{self, Table};
use crate::error::refuse;
use crate::read::input::Input;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

const MAGIC: &[u8] = b"ARROW1";
/// These bytes precede each message's length, except in streams from before 2019.
const CONTINUATION: [u8; 4] = [0xff; 4];
/// This and the next two constants are the kinds of message, as the union `MessageHeader` numbers them.
const SCHEMA: u64 = 1;
const DICTIONARY: u64 = 2;
const BATCH: u64 = 3;

/// One message. `metadata` and `body` are each `[start, length]` in the file.
#[derive(Clone, Copy)]
struct Message {
    kind: u64,
    metadata: [u64; 2],
    body: [u64; 2],
    /// The number of rows of a record batch, and 0 for any other message.
    rows: u64,
}

/// Returns the flatbuffer table in a message's `metadata` that is specific to its kind, such as a `Schema` or a
/// `RecordBatch`.
fn header(metadata: &[u8]) -> Result<Flat<'_>> {
    Flat::root(metadata)?.table(2)?.ok_or_else(damaged)
}

/// Returns the leaves of a schema that is serialised as one `message`, which is how Parquet's metadata embeds one.
#[cfg(feature = "parquet")]
pub(super) fn leaves_of_schema(message: &[u8]) -> Result<Vec<super::cells::Leaf>> {
    let bytes = message.strip_prefix(&CONTINUATION).unwrap_or(message).get(4..).ok_or_else(damaged)?;
    Ok(Schema::of(header(bytes)?, bytes.len(), Flat::root(bytes)?.number::<2>(0)?)?.leaves())
}

impl Source {
    fn word(&self, start: u64) -> Result<[u8; 4]> {
        Ok(self.bytes(start, 4)?.as_chunks().0[0])
    }

    /// Reads the message at the offset `start`. Returns `None` if the stream ends there.
    fn message(&self, start: u64) -> Result<Option<Message>> {
        if start == self.size {
            return Ok(None);
        }
        let start = start.saturating_add(if self.word(start)? == CONTINUATION { 8 } else { 4 });
        let len = u64::from(u32::from_le_bytes(self.word(start - 4)?));
        if len == 0 {
            return Ok(None);
        }
        let metadata = self.bytes(start, len)?;
        let (kind, body_len) = (Flat::root(&metadata)?.number::<1>(1)?, Flat::root(&metadata)?.number::<8>(3)?);
        if body_len > self.size - (start + len) {
            refuse!("it is cut off");
        }
        let rows = if kind == BATCH { header(&metadata)?.number::<8>(0)? } else { 0 };
        Ok(Some(Message { kind, metadata: [start, len], body: [start + len, body_len], rows }))
    }

    /// Returns the schema, and the dictionaries followed by the batches, that the footer of the file format lists.
    fn file_contents(&self) -> Result<(Schema, Vec<Message>)> {
        let end = self.size.saturating_sub(4 + MAGIC.len() as u64);
        if self.bytes(end + 4, MAGIC.len() as u64)? != MAGIC {
            refuse!("it is cut off");
        }
        let len = u64::from(u32::from_le_bytes(self.word(end)?));
        let bytes = self.bytes(end.saturating_sub(len), len)?;
        let footer = Flat::root(&bytes)?;
        let blocks = footer.structs::<3>(2)?.into_iter().chain(footer.structs(3)?);
        let messages = blocks.map(|[start, ..]| self.message(start)?.ok_or_else(|| Error::new("a batch is missing")));
        let schema = Schema::of(footer.table(1)?.ok_or_else(damaged)?, bytes.len(), footer.number::<2>(0)?)?;
        Ok((schema, messages.collect::<Result<_>>()?))
    }

    /// Returns the schema and the later messages of the stream format, by walking from each message to the next.
    fn stream_contents(&self) -> Result<(Schema, Vec<Message>)> {
        let (mut messages, mut start) = (Vec::new(), 0);
        while let Some(message) = self.message(start)? {
            start = message.body[0] + message.body[1];
            rnnd_support::reserve(&mut messages, 1)?;
            messages.push(message);
        }
        if self.size - start > 8 || messages.iter().skip(1).any(|message| message.kind == SCHEMA) {
            refuse!("more data follows the end of its stream, as when several are joined; read them as separate files");
        }
        let Some(&Message { kind: SCHEMA, metadata: [start, len], .. }) = messages.first() else {
            refuse!("it has no schema")
        };
        let bytes = self.bytes(start, len)?;
        Ok((Schema::of(header(&bytes)?, bytes.len(), Flat::root(&bytes)?.number::<2>(0)?)?, messages.split_off(1)))
    }

    /// Stores the values of a dictionary `message` in `all`. They replace that dictionary's earlier values, or extend
    /// them if the message is a delta. A dictionary whose type rnnd never reads is skipped.
    fn add_dictionary(
        &self,
        schema: &Schema,
        message: Message,
        header: Flat<'_>,
        all: &mut Dictionaries,
    ) -> Result<()> {
        let (id, is_more) = (header.number::<8>(0)?, header.number::<1>(2)? != 0);
        let field = schema.fields.iter().find_map(|field| field.with_dictionary(id));
        if let Some(field) = field.filter(|field| field.holds() != Kind::Other) {
            let mut body = Body::new(self, message.body, header.table(1)?.ok_or_else(damaged)?)?;
            let pieces = all.entry(id).or_default();
            pieces.retain(|_| is_more);
            pieces.push(body.array(field.kind, &field.children, true)?.into());
        }
        Ok(())
    }
}

pub(in crate::read::binary) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let source = Source { file: File::open(input.path)?, size: input.size };
    let (schema, messages) =
        if input.head.starts_with(MAGIC) { source.file_contents() } else { source.stream_contents() }?;
    let (leaves, mut dictionaries, mut chosen) = (schema.leaves(), Dictionaries::new(), None);
    let rows = messages.iter().map(|message| message.rows).fold(0, u64::saturating_add);
    for message in messages.into_iter().filter(|message| message.kind != BATCH || message.rows > 0) {
        let metadata = source.bytes(message.metadata[0], message.metadata[1])?;
        match message.kind {
            _ if sink.wanted() == 0 => break,
            DICTIONARY => {
                source.add_dictionary(&schema, message, header(&metadata)?, &mut dictionaries)?;
                continue;
            }
            BATCH => {}
            _ => refuse!("it holds a tensor or another message that is no batch of rows"),
        }
        let columns = |wanted: &[bool]| {
            let (mut body, rows) =
                (Body::new(&source, message.body, header(&metadata)?)?, message.rows.try_into().map_err(Error::new)?);
            Columns::read(&mut body, rows, &schema.fields, &dictionaries, wanted)
        };
        let (table, needed) = match &mut chosen {
            Some(chosen) => chosen,
            None => {
                let sample =
                    columns(&Vec::from_iter(leaves.iter().map(|leaf| matches!(leaf.kind, Kind::Text | Kind::Bytes))))?;
                let about = table::Schema { leaves: &leaves, rows, pandas: schema.pandas.as_deref() };
                let (table, mut needed) = (Table::choose(options, &about, &sample, sink)?, vec![false; leaves.len()]);
                table.needed().into_iter().for_each(|leaf| needed[leaf] = true);
                chosen.insert((table, needed))
            }
        };
        table.read(&columns(needed)?, sink)?;
    }
    chosen.map_or(sink.found_no_rows(), |_| Ok(()))
}
