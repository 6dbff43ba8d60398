//! The envelope of a stored graph and of an index file: a header, a table of sections, and the sections. See
//! `docs/index-file.md`.

use std::io::{self, Read, Write};
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::{Buffer, Unreadable};

/// Sections start at multiples of this: two cache lines, a whole row of edges.
const ALIGN: u64 = 128;
const MOST_SECTIONS: u32 = 4096;
/// Bytes checksummed and moved at a time, so that the second pass finds them in cache.
const PIECE: usize = 1 << 18;

/// Reading in place checks the sections up to this size, which costs no more than a few page faults.
pub const CHECKED_IN_PLACE: u64 = 1 << 16;

/// A section's name.
pub type Tag = [u8; 4];
type Result<T> = std::result::Result<T, Unreadable>;

fn damaged(problem: impl Into<String>) -> Unreadable {
    Unreadable::Damaged(problem.into())
}

fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

/// What the bytes start with.
#[derive(Clone, Copy)]
pub struct Format {
    pub magic: [u8; 8],
    /// The one that is written, and the newest that is read.
    pub version: u32,
}

/// What the table says of a section that is about to be written.
#[derive(Clone, Copy)]
pub struct Summary {
    pub tag: Tag,
    pub len: u64,
    pub checksum: u32,
}

/// The sections that have been read, in order, and the version of their format.
#[derive(Default)]
pub struct Sections {
    pub version: u32,
    pub all: Vec<(Tag, Buffer<u8>)>,
}

impl Sections {
    /// A section's values, of which there must be a number that `fits`. A missing section is empty.
    pub fn take<T: Pod>(&mut self, tag: &Tag, fits: impl Fn(usize) -> bool) -> Result<Buffer<T>> {
        let bytes = self.all.iter().position(|section| section.0 == *tag).map(|at| self.all.swap_remove(at).1);
        let values = bytes.unwrap_or_default().cast().filter(|values| fits(values.len()));
        values.ok_or_else(|| damaged(format!("section {} has the wrong size", tag.escape_ascii())))
    }

    pub fn any<T: Pod>(&mut self, tag: &Tag) -> Result<Buffer<T>> {
        self.take(tag, |_| true)
    }

    /// A record whose first `len` bytes are stored. The rest are zero.
    pub fn record<T: Pod>(&mut self, tag: &Tag, len: usize) -> Result<T> {
        let mut record = T::zeroed();
        bytemuck::bytes_of_mut(&mut record)[..len].copy_from_slice(&self.take(tag, |stored| stored == len)?);
        Ok(record)
    }
}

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

/// The size of all, with sections of these lengths.
pub fn total_size(lens: impl ExactSizeIterator<Item = u64>) -> u64 {
    let start = table_end(lens.len());
    lens.fold(start, |end, len| end.next_multiple_of(ALIGN) + len)
}

/// Sums up what is written to it.
#[derive(Default)]
pub struct Checksummer(crc32fast::Hasher);

impl Checksummer {
    pub fn finish(self) -> u32 {
        self.0.finalize()
    }
}

impl Write for Checksummer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// CRC-32, on this thread.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// The same, in parallel if the bytes are many.
pub fn parallel_checksum(bytes: &[u8]) -> u32 {
    use rayon::prelude::*;
    if bytes.len() <= 32 * PIECE {
        return checksum(bytes);
    }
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
        _ => Unreadable::Io(error),
    })
}

fn check_padding(padding: &[u8]) -> Result<()> {
    sound(padding.iter().all(|&byte| byte == 0), "the padding between sections is not zero")
}

impl Format {
    /// Writes the table of these `sections`, and has `write_section` write each, given its position.
    pub fn write<W: Write>(
        self,
        sections: &[Summary],
        mut out: W,
        mut write_section: impl FnMut(usize, &mut W) -> io::Result<()>,
    ) -> io::Result<()> {
        let Self { magic, version } = self;
        let mut head = bytemuck::bytes_of(&Header { magic, version, sections: sections.len() as u32 }).to_vec();
        let mut end = table_end(sections.len());
        for &Summary { tag, len, checksum } in sections {
            let entry = Entry { tag, checksum, offset: end.next_multiple_of(ALIGN), len };
            head.extend(bytemuck::bytes_of(&entry));
            end = entry.offset + entry.len;
        }
        head.extend(checksum(&head).to_le_bytes());
        out.write_all(&head)?;
        let mut last_len = head.len() as u64;
        for (at, section) in sections.iter().enumerate() {
            out.write_all(&[0; ALIGN as usize][..(last_len.next_multiple_of(ALIGN) - last_len) as usize])?;
            write_section(at, &mut out)?;
            last_len = section.len;
        }
        out.flush()
    }

    /// Reads the table, and checks that the sections follow each other and end at `size`, if that is known.
    fn read_table(self, from: &mut impl Read, size: Option<u64>) -> Result<(u32, Vec<Entry>)> {
        sound(size != Some(0), "the file is empty")?;
        let mut header = Header::zeroed();
        fill(from, bytemuck::bytes_of_mut(&mut header))?;
        sound(header.magic == self.magic, "it does not start as one")?;
        if header.version > self.version {
            return Err(Unreadable::Newer { found: header.version, supported: self.version });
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

    /// Stands for all the bytes, since it covers every section's checksum.
    pub fn table_checksum(self, mut from: impl Read) -> Result<u32> {
        Ok(crc32fast::hash(bytemuck::cast_slice(&self.read_table(&mut from, None)?.1)))
    }

    /// Reads and checks every section, each into its own memory. Nothing past the last is read.
    pub fn read(self, mut from: impl Read, size: Option<u64>) -> Result<Sections> {
        let (version, entries) = self.read_table(&mut from, size)?;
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
        Ok(Sections { version, all: entries.iter().map(&mut read_section).collect::<Result<_>>()? })
    }

    /// The sections of a file in memory, in place. Only those up to `checked_up_to` bytes long are checked.
    pub fn split(self, file: &Buffer<u8>, checked_up_to: u64) -> Result<Sections> {
        let (version, entries) = self.read_table(&mut &file[..], Some(file.len() as u64))?;
        let mut end = table_end(entries.len()) as usize;
        let mut section = |entry: &Entry| {
            check_padding(&file[std::mem::replace(&mut end, entry.range().end)..entry.range().start])?;
            if entry.len <= checked_up_to {
                entry.check(parallel_checksum(&file[entry.range()]))?;
            }
            Ok((entry.tag, file.part(entry.range()).ok_or_else(|| damaged("a section is out of range"))?))
        };
        Ok(Sections { version, all: entries.iter().map(&mut section).collect::<Result<_>>()? })
    }
}
