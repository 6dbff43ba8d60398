//! The container format that a stored graph of `rnnd-graph` and an index file of `rnnd` share.
//!
//! A container has a header, a table with an entry for each section, a checksum of those two, and then the *sections*:
//! arrays of bytes, each with a four-byte tag and its own checksum. This module writes, reads and checks that
//! structure. Its callers decide what the sections mean, as `docs/index-file.md` describes.

use std::io::{self, Read, Write};
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::{Buffer, Unreadable};

/// Sections start at multiples of this many bytes: two cache lines, which is the size of a vertex's list of 32 edges,
/// so that such a list touches no third line.
const ALIGN: u64 = 128;
/// The most sections that a header may claim. This bounds the memory that a damaged header can ask for.
const MOST_SECTIONS: u32 = 4096;
/// The number of bytes that are read and then checksummed at a time, so that the checksum finds them in cache.
const PIECE: usize = 1 << 18;

/// The size in bytes of the largest section whose checksum is verified when a file is used in place, as when it is
/// mapped. Checking so small a section costs no more than a few page faults.
pub const CHECKED_IN_PLACE: u64 = 1 << 16;

/// A section's name.
pub type Tag = [u8; 4];
type Result<T> = std::result::Result<T, Unreadable>;

fn damaged(problem: impl Into<String>) -> Unreadable {
    Unreadable::Damaged(problem.into())
}

/// Fails with `problem` as the damage, unless the condition `holds`.
fn ensure(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

/// Identifies one kind of container, by the values at the start of its header.
#[derive(Clone, Copy)]
pub struct Format {
    /// The bytes that every container of this kind starts with.
    pub magic: [u8; 8],
    /// The format version that is written, which is also the newest that can be read.
    pub version: u32,
}

/// Describes a section that is about to be written. The table comes first, so it needs these facts in advance.
#[derive(Clone, Copy)]
pub struct Summary {
    /// The section's name.
    pub tag: Tag,
    /// The section's length in bytes.
    pub len: u64,
    /// The CRC-32 of the section's bytes.
    pub checksum: u32,
}

/// The sections of a container that has been read.
#[derive(Default)]
pub struct Sections {
    /// The format version in the container's header.
    pub version: u32,
    /// Each section's tag and bytes. They are in stored order until a section is taken out.
    pub all: Vec<(Tag, Buffer<u8>)>,
}

impl Sections {
    /// Removes the section with this `tag`, and returns it as values of `T`. A missing section counts as empty.
    ///
    /// # Errors
    ///
    /// Fails if the bytes cannot be cast to `T`, or if `fits` returns false for the number of values.
    pub fn take<T: Pod>(&mut self, tag: &Tag, fits: impl Fn(usize) -> bool) -> Result<Buffer<T>> {
        let bytes = self.all.iter().position(|section| section.0 == *tag).map(|at| self.all.swap_remove(at).1);
        let values = bytes.unwrap_or_default().cast().filter(|values| fits(values.len()));
        values.ok_or_else(|| damaged(format!("section {} has the wrong size", tag.escape_ascii())))
    }

    /// Works like [`Self::take`], but accepts any number of values.
    ///
    /// # Errors
    ///
    /// Fails if the bytes cannot be cast to `T`.
    pub fn any<T: Pod>(&mut self, tag: &Tag) -> Result<Buffer<T>> {
        self.take(tag, |_| true)
    }

    /// Removes the section with this `tag`, and returns it as one struct. The section holds the struct's first `len`
    /// bytes, and the remaining bytes are set to zero.
    ///
    /// # Errors
    ///
    /// Fails if the section is not `len` bytes long.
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

/// One section's entry in the table. `offset` counts bytes from the start of the container.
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
        ensure(checksum == self.checksum, &format!("section {} fails its checksum", self.tag.escape_ascii()))
    }

    fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.len) as usize
    }
}

/// Returns the size in bytes of the header, a table of this many `sections`, and their checksum.
fn table_end(sections: usize) -> u64 {
    (size_of::<Header>() + sections * size_of::<Entry>() + size_of::<u32>()) as u64
}

/// Returns the size in bytes of a whole container whose sections have these lengths.
pub fn total_size(lens: impl ExactSizeIterator<Item = u64>) -> u64 {
    let start = table_end(lens.len());
    lens.fold(start, |end, len| end.next_multiple_of(ALIGN) + len)
}

/// A writer that computes the CRC-32 of the bytes written to it, and stores none of them.
#[derive(Default)]
pub struct Checksummer(crc32fast::Hasher);

impl Checksummer {
    /// Returns the CRC-32 of all bytes that were written.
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

/// Returns the CRC-32 of `bytes`, computed on the calling thread.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// Returns the CRC-32 of `bytes`, computed on the current rayon pool if there are more than 8 MiB.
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

/// Fills `bytes` from the reader. An early end of the input counts as damage, and not as an I/O error.
fn fill(from: &mut impl Read, bytes: &mut [u8]) -> Result<()> {
    from.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged("it is cut off"),
        _ => Unreadable::Io(error),
    })
}

fn check_padding(padding: &[u8]) -> Result<()> {
    ensure(padding.iter().all(|&byte| byte == 0), "the padding between sections is not zero")
}

impl Format {
    /// Writes a container with these `sections` to `out`. `write_section(i, out)` must write exactly the bytes that
    /// `sections[i]` describes, and this function adds the header, the table and the padding.
    ///
    /// # Errors
    ///
    /// Returns the first error of `out` or of `write_section`.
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

    /// Reads the header and the table, and returns the format version and the table's entries. Checks that the sections
    /// follow each other with only padding between them, and that the last ends at `size` if that is given.
    fn read_table(self, from: &mut impl Read, size: Option<u64>) -> Result<(u32, Vec<Entry>)> {
        ensure(size != Some(0), "the file is empty")?;
        let mut header = Header::zeroed();
        fill(from, bytemuck::bytes_of_mut(&mut header))?;
        ensure(header.magic == self.magic, "it does not start as one")?;
        if header.version > self.version {
            return Err(Unreadable::Newer { found: header.version, supported: self.version });
        }
        ensure(header.version > 0 && header.sections <= MOST_SECTIONS, "its header is impossible")?;
        let (mut entries, mut stored) = (vec![Entry::zeroed(); header.sections as usize], [0; 4]);
        fill(from, bytemuck::cast_slice_mut(&mut entries))?;
        fill(from, &mut stored)?;
        let head = [bytemuck::bytes_of(&header), bytemuck::cast_slice(&entries)].concat();
        ensure(crc32fast::hash(&head).to_le_bytes() == stored, "its header fails its checksum")?;

        let mut end = table_end(entries.len());
        for entry in &entries {
            ensure(entry.offset == end.next_multiple_of(ALIGN), "its sections overlap or leave a gap")?;
            let next_end = entry.offset.checked_add(entry.len).filter(|&end| isize::try_from(end).is_ok());
            end = next_end.ok_or_else(|| damaged("a section is impossibly long"))?;
        }
        match size {
            Some(size) if size < end => Err(damaged(format!("it is cut off at {size} of {end} bytes"))),
            Some(size) if size > end => Err(damaged(format!("{} bytes follow its end", size - end))),
            _ => Ok((header.version, entries)),
        }
    }

    /// Returns a checksum of the table. It serves as a fingerprint of the whole container without reading the sections,
    /// because the table holds every section's checksum.
    ///
    /// # Errors
    ///
    /// Fails if reading fails, if the header or the table is damaged, or if the format version is too new.
    pub fn table_checksum(self, mut from: impl Read) -> Result<u32> {
        Ok(crc32fast::hash(bytemuck::cast_slice(&self.read_table(&mut from, None)?.1)))
    }

    /// Reads every section into its own buffer, and verifies its checksum. `size` is the length of the input, if that
    /// is known. Nothing past the last section is read.
    ///
    /// # Errors
    ///
    /// Fails if reading or allocating fails, if the format version is too new, or if the container is damaged or does
    /// not end at `size`.
    pub fn read(self, mut from: impl Read, size: Option<u64>) -> Result<Sections> {
        let (version, entries) = self.read_table(&mut from, size)?;
        let mut end = table_end(entries.len());
        let mut read_section = |entry: &Entry| {
            let padding = &mut [0; ALIGN as usize][..(entry.offset - end) as usize];
            fill(&mut from, padding)?;
            check_padding(padding)?;
            let (len, mut bytes, mut hasher) = (entry.len as usize, Buffer::default(), crc32fast::Hasher::new());
            // Without a known `size`, the section's claimed length is unverified, so memory grows only as bytes arrive.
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

    /// Splits a container that is in memory into its sections, without copying. `file` must come from
    /// [`Buffer::sharing`]. Checksums are verified only for sections of at most `checked_up_to` bytes.
    ///
    /// # Errors
    ///
    /// Fails if the format version is too new, if the structure is damaged, or if a verified checksum is wrong.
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
