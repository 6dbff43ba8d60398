//! The envelope of an index file: a header, a table of sections, and the sections. See `docs/index-file.md`.

use std::io::{self, Read, Write};
use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use rnnd_support::Buffer;

use crate::error::{damaged, sound};
use crate::{Error, Result};

/// The line ends and control byte show up any transfer that mangles binary files.
const MAGIC: [u8; 8] = *b"RNND\r\n\x1a\n";
const VERSION: u32 = 3;
/// Sections start at multiples of this: two cache lines, a whole row of edges.
const ALIGN: u64 = 128;
const MOST_SECTIONS: u32 = 4096;
/// Bytes checksummed and moved at a time, so that the second pass finds them in cache.
const PIECE: usize = 1 << 18;

/// A section's name.
pub(super) type Tag = [u8; 4];
/// A file's format version, and its sections in order.
pub(super) type Contents = (u32, Vec<(Tag, Buffer<u8>)>);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    sections: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    tag: Tag,
    checksum: u32,
    offset: u64,
    len: u64,
}

impl Entry {
    fn check(&self, checksum: u32) -> Result<()> {
        sound(checksum == self.checksum, &format!("section {} fails its checksum", self.tag.escape_ascii()))
    }

    fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.len) as usize
    }
}

/// Bytes in the header, the table and their checksum.
fn table_end(sections: usize) -> u64 {
    (size_of::<Header>() + sections * size_of::<Entry>() + size_of::<u32>()) as u64
}

/// The size of a file with sections of these lengths.
pub(super) fn file_size(lens: impl ExactSizeIterator<Item = usize>) -> u64 {
    let start = table_end(lens.len());
    lens.fold(start, |end, len| end.next_multiple_of(ALIGN) + len as u64)
}

/// `checksums` are those of the sections.
pub(super) fn write(sections: &[(Tag, &[u8])], checksums: &[u32], mut out: impl Write) -> io::Result<()> {
    let mut head =
        bytemuck::bytes_of(&Header { magic: MAGIC, version: VERSION, sections: sections.len() as u32 }).to_vec();
    let mut end = table_end(sections.len());
    for (&(tag, bytes), &checksum) in sections.iter().zip(checksums) {
        let entry = Entry { tag, checksum, offset: end.next_multiple_of(ALIGN), len: bytes.len() as u64 };
        head.extend(bytemuck::bytes_of(&entry));
        end = entry.offset + entry.len;
    }
    head.extend(crc32fast::hash(&head).to_le_bytes());
    let mut last = &head[..];
    for &(_, bytes) in sections {
        out.write_all(last)?;
        out.write_all(&[0; ALIGN as usize][..last.len().next_multiple_of(ALIGN as usize) - last.len()])?;
        last = bytes;
    }
    out.write_all(last)?;
    out.flush()
}

/// CRC-32, in parallel.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    use rayon::prelude::*;
    let hashers = bytes.par_chunks(32 * PIECE).map(|piece| {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(piece);
        hasher
    });
    let join = |mut first: crc32fast::Hasher, second| {
        first.combine(&second);
        first
    };
    hashers.reduce(crc32fast::Hasher::new, join).finalize()
}

fn fill(from: &mut impl Read, bytes: &mut [u8]) -> Result<()> {
    from.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged("it is cut off"),
        _ => error.into(),
    })
}

/// Reads the table, and checks that the sections follow each other and end at `size`, if that is known.
fn read_table(from: &mut impl Read, size: Option<u64>) -> Result<(u32, Vec<Entry>)> {
    sound(size != Some(0), "the file is empty")?;
    let mut header = Header::zeroed();
    fill(from, bytemuck::bytes_of_mut(&mut header))?;
    sound(header.magic == MAGIC, "it does not start as one")?;
    if header.version > VERSION {
        return Err(Error::NewerFormat { found: header.version, supported: VERSION });
    }
    sound(header.version > 0 && header.sections <= MOST_SECTIONS, "its header is impossible")?;
    let (mut entries, mut stored) = (vec![Entry::zeroed(); header.sections as usize], [0; 4]);
    fill(from, bytemuck::cast_slice_mut(&mut entries))?;
    fill(from, &mut stored)?;
    let head = [bytemuck::bytes_of(&header), bytemuck::cast_slice(&entries)].concat();
    sound(crc32fast::hash(&head).to_le_bytes() == stored, "its header fails its checksum")?;

    let mut end = table_end(entries.len());
    for entry in &entries {
        sound(entry.offset == end.next_multiple_of(ALIGN), "its sections overlap or leave a gap")?;
        let next_end = entry.offset.checked_add(entry.len).filter(|&end| isize::try_from(end).is_ok());
        end = next_end.ok_or_else(|| damaged("a section is impossibly long"))?;
    }
    match size {
        Some(size) if size < end => Err(damaged(format!("it is cut off at {size} of {end} bytes"))),
        Some(size) if size > end => Err(damaged(format!("{} bytes follow its end", size - end))),
        _ => Ok((header.version, entries)),
    }
}

#[cfg(feature = "files")]
pub(super) fn table_checksum(mut from: impl Read) -> Result<u32> {
    Ok(crc32fast::hash(bytemuck::cast_slice(&read_table(&mut from, None)?.1)))
}

fn check_padding(padding: &[u8]) -> Result<()> {
    sound(padding.iter().all(|&byte| byte == 0), "the padding between sections is not zero")
}

/// Reads and checks every section, each into its own memory. Nothing past the last is read.
pub(super) fn read(mut from: impl Read, size: Option<u64>) -> Result<Contents> {
    let (version, entries) = read_table(&mut from, size)?;
    let mut end = table_end(entries.len());
    let mut read_section = |entry: &Entry| {
        let padding = &mut [0; ALIGN as usize][..(entry.offset - end) as usize];
        fill(&mut from, padding)?;
        check_padding(padding)?;
        let (len, mut bytes, mut hasher) = (entry.len as usize, Buffer::default(), crc32fast::Hasher::new());
        // A stream's claim is not to be trusted, so there memory grows only as bytes arrive.
        bytes.reserve(if size.is_some() { len } else { 0 })?;
        while bytes.len() < len {
            let piece = bytes.grow(PIECE.min(len - bytes.len()))?;
            fill(&mut from, piece)?;
            hasher.update(piece);
        }
        end = entry.offset + entry.len;
        entry.check(hasher.finalize()).map(|()| (entry.tag, bytes))
    };
    Ok((version, entries.iter().map(&mut read_section).collect::<Result<_>>()?))
}

/// The sections of a file in memory, in place. Only those up to `checked_up_to` bytes long are checked.
pub(super) fn split(file: &Buffer<u8>, checked_up_to: u64) -> Result<Contents> {
    let (version, entries) = read_table(&mut &file[..], Some(file.len() as u64))?;
    let mut end = table_end(entries.len()) as usize;
    let mut section = |entry: &Entry| {
        check_padding(&file[std::mem::replace(&mut end, entry.range().end)..entry.range().start])?;
        if entry.len <= checked_up_to {
            entry.check(checksum(&file[entry.range()]))?;
        }
        Ok((entry.tag, file.part(entry.range()).ok_or_else(|| damaged("a section is out of range"))?))
    };
    Ok((version, entries.iter().map(&mut section).collect::<Result<_>>()?))
}
