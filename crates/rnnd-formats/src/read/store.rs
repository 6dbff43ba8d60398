//! Holds the bytes of the rows while they are being read.
//!
//! The sink, which collects the rows of all files, appends them to a [`Store`]. They normally stay in memory. With
//! `Reader::spool` they go to a temporary file that is mapped at the end, and with `Reader::peek` all but the first few
//! are discarded.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use rnnd_support::Buffer;

use super::number::Number;
use crate::{Error, Result};

/// Rows are gathered in chunks of up to about this size, since their number is often unknown in advance. A chunk is
/// larger only if one call of `Store::grow` asks for more. Each chunk is freed once it has been copied into the final
/// buffer, so little more than one chunk is ever held twice.
const CHUNK_BYTES: usize = 32 << 20;

pub(super) enum Store {
    /// All rows stay in memory.
    Memory {
        chunks: Vec<Buffer<u8>>,
        /// The number of bytes used in all chunks.
        bytes: usize,
        /// The number of bytes that are reserved but still unused in the last chunk.
        spare: usize,
    },
    /// Only one chunk is in memory. Whenever it is full, it is flushed to the destination `to`.
    Streaming { chunk: Vec<u8>, to: Destination },
}

pub(super) enum Destination {
    /// The rows are written to this nameless file, which lies in this folder.
    File(File, PathBuf),
    /// This many of the first rows are kept in the buffer, and the rest are discarded.
    First(usize, Buffer<u8>),
}

impl Store {
    /// Returns a store that keeps its rows in a nameless file in `folder`, or in memory if no folder is given.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let Some(folder) = folder else { return Ok(Self::Memory { chunks: Vec::new(), bytes: 0, spare: 0 }) };
        let file = tempfile::tempfile_in(folder).map_err(|error| Error::new(error).in_file(folder))?;
        Ok(Self::Streaming { chunk: Vec::new(), to: Destination::File(file, folder.into()) })
    }

    /// Returns a store that keeps only the first `rows` rows.
    pub fn first(rows: usize) -> Self {
        Self::Streaming { chunk: Vec::new(), to: Destination::First(rows, Buffer::default()) }
    }

    /// Converts the rows stored so far, each of `dim` values, from `bf16` to `f32`.
    pub fn widen_bf16(&mut self, dim: usize) -> Result<()> {
        let empty = match self {
            Self::Memory { .. } => Self::new(None)?,
            Self::Streaming { to: Destination::File(_, folder), .. } => Self::new(Some(folder))?,
            Self::Streaming { to: Destination::First(rows, _), .. } => Self::first(*rows),
        };
        let (narrow, row_bytes) = (std::mem::replace(self, empty).finish::<u8>(2 * dim)?, 4 * dim);
        let step = self.chunk_rows(row_bytes).saturating_mul(2 * dim);
        for (at, rows) in narrow.chunks(step).enumerate() {
            Number::Bf16.little().convert(rows, Number::F32, self.grow(rows.len() / (2 * dim), row_bytes)?);
            narrow.evict(at * step..at * step + rows.len());
        }
        Ok(())
    }

    /// Returns the most rows that one call of [`Self::grow`] should ask for.
    pub fn chunk_rows(&self, row_bytes: usize) -> usize {
        if matches!(self, Self::Memory { .. }) { usize::MAX } else { CHUNK_BYTES.div_ceil(row_bytes) }
    }

    /// Appends `count` rows of `row_bytes` bytes each, and returns their bytes for the caller to fill.
    pub fn grow(&mut self, count: usize, row_bytes: usize) -> Result<&mut [u8]> {
        let more = count.saturating_mul(row_bytes);
        match self {
            Self::Memory { chunks, bytes, spare } => {
                if more > *spare || chunks.is_empty() {
                    *spare = more.max(CHUNK_BYTES.min(*bytes));
                    chunks.push_mut(Buffer::default()).reserve(*spare)?;
                }
                (*spare, *bytes) = (*spare - more, *bytes + more);
                Ok(chunks.last_mut().map_or(Ok(&mut [][..]), |chunk| chunk.grow(more))?)
            }
            Self::Streaming { chunk, to } => {
                if chunk.len() + more > CHUNK_BYTES {
                    to.take(chunk, row_bytes)?;
                }
                let start = chunk.len();
                rnnd_support::reserve(chunk, more)?;
                chunk.resize(start + more, 0);
                Ok(&mut chunk[start..])
            }
        }
    }

    /// Returns the rows that were kept, as one buffer of `T`.
    pub fn finish<T: bytemuck::Pod>(self, row_bytes: usize) -> Result<Buffer<T>> {
        let mut all = Buffer::default();
        match self {
            Self::Memory { mut chunks, .. } if chunks.len() == 1 => all = chunks.remove(0),
            Self::Memory { chunks, bytes, .. } => {
                all.reserve(bytes)?;
                chunks.into_iter().try_for_each(|chunk| all.extend(&chunk))?;
            }
            Self::Streaming { mut chunk, mut to } => {
                to.take(&mut chunk, row_bytes)?;
                all = match to {
                    // SAFETY: `Mmap::map` needs the file to stay unchanged while it is mapped. The file has no name,
                    // and its only handle is dropped here, so nothing can write to it. `Buffer::mapped` needs a shared
                    // mapping that starts at a page boundary, and `Mmap::map` makes a shared mapping of the whole file.
                    Destination::File(file, _) => unsafe { Buffer::mapped(memmap2::Mmap::map(&file)?) },
                    Destination::First(_, kept) => kept,
                };
            }
        }
        Ok(all.cast().expect("buffers are aligned and hold whole rows"))
    }
}

impl Destination {
    /// Moves the rows in `chunk` to this destination, and leaves `chunk` empty.
    fn take(&mut self, chunk: &mut Vec<u8>, row_bytes: usize) -> Result<()> {
        match self {
            Self::File(file, _) => {
                file.write_all(chunk).map_err(|error| Error::new(error).at("writing its rows aside"))?
            }
            Self::First(rows, kept) => {
                kept.extend(&chunk[..chunk.len().min(rows.saturating_mul(row_bytes) - kept.len())])?
            }
        }
        chunk.clear();
        Ok(())
    }
}
