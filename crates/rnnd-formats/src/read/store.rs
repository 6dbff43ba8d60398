//! Where the values of rows go: memory, a file, or mostly nowhere.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use rnnd_support::Buffer;

use super::number::Number;
use crate::{Error, Result};

/// Rows of unknown number gather in chunks up to this size, so that joining them holds little twice.
const CHUNK_BYTES: usize = 32 << 20;

pub(super) enum Store {
    Memory {
        chunks: Vec<Buffer<u8>>,
        /// Bytes in all chunks, and unused bytes in the last.
        bytes: usize,
        spare: usize,
    },
    /// Each chunk is passed on when it is full.
    Passing { chunk: Vec<u8>, to: Destination },
}

pub(super) enum Destination {
    /// A nameless file, and the folder that it is in.
    File(File, PathBuf),
    /// Keeps this many rows, and drops the rest.
    First(usize, Buffer<u8>),
}

impl Store {
    /// In memory, or in a nameless file in `folder`.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let Some(folder) = folder else { return Ok(Self::Memory { chunks: Vec::new(), bytes: 0, spare: 0 }) };
        let file = tempfile::tempfile_in(folder).map_err(|error| Error::new(error).in_file(folder))?;
        Ok(Self::Passing { chunk: Vec::new(), to: Destination::File(file, folder.into()) })
    }

    pub fn first(rows: usize) -> Self {
        Self::Passing { chunk: Vec::new(), to: Destination::First(rows, Buffer::default()) }
    }

    /// Makes the rows so far, which have `dim` values of `bf16`, rows of `f32`.
    pub fn widen_bf16(&mut self, dim: usize) -> Result<()> {
        let empty = match self {
            Self::Memory { .. } => Self::new(None)?,
            Self::Passing { to: Destination::File(_, folder), .. } => Self::new(Some(folder))?,
            Self::Passing { to: Destination::First(rows, _), .. } => Self::first(*rows),
        };
        let (narrow, row_bytes) = (std::mem::replace(self, empty).finish::<u8>(2 * dim)?, 4 * dim);
        let step = self.chunk_rows(row_bytes).saturating_mul(2 * dim);
        for (at, rows) in narrow.chunks(step).enumerate() {
            Number::Bf16.little().convert(rows, Number::F32, self.grow(rows.len() / (2 * dim), row_bytes)?);
            narrow.evict(at * step..at * step + rows.len());
        }
        Ok(())
    }

    /// The most rows to ask for at once.
    pub fn chunk_rows(&self, row_bytes: usize) -> usize {
        if matches!(self, Self::Memory { .. }) { usize::MAX } else { CHUNK_BYTES.div_ceil(row_bytes) }
    }

    /// Appends `count` rows for the caller to fill.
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
            Self::Passing { chunk, to } => {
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

    /// The rows that were kept.
    pub fn finish<T: bytemuck::Pod>(self, row_bytes: usize) -> Result<Buffer<T>> {
        let mut all = Buffer::default();
        match self {
            Self::Memory { mut chunks, .. } if chunks.len() == 1 => all = chunks.remove(0),
            Self::Memory { chunks, bytes, .. } => {
                all.reserve(bytes)?;
                chunks.into_iter().try_for_each(|chunk| all.extend(&chunk))?;
            }
            Self::Passing { mut chunk, mut to } => {
                to.take(&mut chunk, row_bytes)?;
                all = match to {
                    // SAFETY: the file has no name, so nothing else can change it, and all of it is mapped as shared.
                    Destination::File(file, _) => unsafe { Buffer::mapped(memmap2::Mmap::map(&file)?) },
                    Destination::First(_, kept) => kept,
                };
            }
        }
        Ok(all.cast().expect("buffers are aligned and hold whole rows"))
    }
}

impl Destination {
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
