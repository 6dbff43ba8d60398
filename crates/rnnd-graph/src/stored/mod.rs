//! Writes a graph as bytes, and opens such bytes in place, without copying them.
//!
//! The bytes are a table of tagged *sections*, each with a checksum, as `docs/index-file.md` describes. They hold the
//! edges and the *codes*, which are compressed copies of the rows, but not the rows themselves. The *codec* is what
//! makes the codes. The `rnnd` crate embeds these bytes in its index files.

#[doc(hidden)]
mod decode;
mod encode;
#[doc(hidden)]
mod head;

use std::io::{self, Write};
use std::marker::PhantomData;
use std::ops::Deref;

use rnnd_distance::{ErrorKind, Result};
use rnnd_support::container::{self, CHECKED_IN_PLACE, Format, Summary};
use rnnd_support::{BorrowedBytes, Buffer};

pub use self::decode::decode;
use self::encode::{Content, Section, encode};
pub use self::head::Head;
use crate::graph::Graph;

/// The magic number and the version of a stored graph. The line ends and the control byte in the magic number reveal
/// any transfer that treats the file as text. Versions 1 and 2 existed only as part of an index file.
const FORMAT: Format = Format { magic: *b"RNNG\r\n\x1a\n", version: 4 };

/// The number of bytes that [`Graph::write_to`] writes, and what they are spent on. [`Graph::stored_size`] returns it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredSize {
    /// All bytes: the sum of the other fields, plus headers, padding and the tables that relate rows to vertices.
    pub total: u64,
    /// The bytes for compression and for finding where to search: the parameters of the compression, the clusters for
    /// filtered searches, and the hash table of entry points. In `Layout::Lean`, the compressed rows count here too.
    pub codes: u64,
    /// The bytes of the bottom layer's edges. In `Layout::Fast` these include the compressed rows, which lie beside
    /// the edges.
    pub edges: u64,
    /// The bytes of the upper layers, which lead a search to its starting point.
    pub landmarks: u64,
}

impl Graph {
    /// Writes the graph to `writer`, and flushes it. The bytes hold the edges and the compressed rows, but not the rows
    /// themselves. [`from_shared`](Self::from_shared) opens them, in this release or any later one.
    ///
    /// ```
    /// use rnnd_graph::{BorrowedGraph, Graph, Matrix, Metric};
    ///
    /// let rows = Matrix::new(&[1.0f32, 2.0, 3.0, 4.0], 2)?;
    /// let mut bytes = Vec::new();
    /// Graph::without_edges(&rows, Metric::Cosine)?.write_to(&mut bytes)?;
    /// BorrowedGraph::new(&bytes)?.verify(rows)?;
    /// assert_eq!(Graph::from_shared(bytes)?.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Returns any error from `writer`.
    pub fn write_to(&self, mut writer: impl Write) -> io::Result<()> {
        // A graph that was opened from bytes writes those bytes unchanged. Encoding it again would compute fresh
        // checksums, which would hide any damage.
        if let Some(stored) = &self.stored {
            return writer.write_all(stored).and_then(|()| writer.flush());
        }
        let sections = encode(self);
        let summary = |Section { tag, bytes, .. }: &Section<'_>| Summary {
            tag: *tag,
            len: bytes.len() as u64,
            checksum: container::checksum(bytes),
        };
        FORMAT
            .write(&Vec::from_iter(sections.iter().map(summary)), writer, |at, out| out.write_all(&sections[at].bytes))
    }

    /// Returns how many bytes [`write_to`](Self::write_to) writes, without writing them.
    pub fn stored_size(&self) -> StoredSize {
        let sections = encode(self);
        let size = |section: &Section<'_>| section.bytes.len() as u64;
        let weigh = |content| sections.iter().filter(|section| section.content == content).map(size).sum();
        let encoded = || container::total_size(sections.iter().map(size));
        StoredSize {
            total: self.stored.as_ref().map_or_else(encoded, |stored| stored.len() as u64),
            codes: weigh(Content::Codes),
            edges: weigh(Content::Edges),
            landmarks: weigh(Content::Landmarks),
        }
    }

    /// Opens a graph in place, from `bytes` that [`write_to`](Self::write_to) wrote. The graph keeps their owner alive,
    /// which may be a mapped file, a `Vec`, an `Arc<[u8]>` or the like. The time that opening takes hardly grows with
    /// the number of rows. The bytes must start at an address that is a multiple of 8, and searches are fastest at a
    /// multiple of 64.
    ///
    /// The checksums of sections over 64 KiB are not checked. Damage in those sections can give wrong answers, though
    /// never a crash or a hang. Call [`verify`](Self::verify) to detect such damage.
    ///
    /// # Errors
    ///
    /// The error's [kind](crate::Error::kind) is:
    ///
    /// - [`ErrorKind::Unsound`] if the bytes are not a graph, are cut off, or are damaged in a part that is checked;
    /// - [`ErrorKind::NewerFormat`] if they are in a newer format than this release reads;
    /// - [`ErrorKind::OutOfRange`] if they are misaligned, or if the environment variable `RNND_ISA` names no
    ///   instruction set that this CPU has;
    /// - [`ErrorKind::Memory`] if memory runs out.
    pub fn from_shared(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Self> {
        let bytes = Buffer::sharing(bytes);
        if !bytes.is_empty() && !bytes.as_ptr().addr().is_multiple_of(8) {
            return Err(
                ErrorKind::OutOfRange.invalid("to be read in place, a graph must start at a multiple of 8 bytes")
            );
        }
        let mut sections = FORMAT.split(&bytes, CHECKED_IN_PLACE)?;
        let graph = decode(&sections.record(b"HEAD", size_of::<Head>())?, &mut sections)?;
        Ok(Self { stored: Some(bytes), ..graph })
    }

    /// Checks the checksum of every section, if the graph was opened from bytes.
    pub(crate) fn check_sums(&self) -> Result<()> {
        Ok(self.stored.iter().try_for_each(|stored| FORMAT.split(stored, u64::MAX).map(drop))?)
    }
}

/// A [`Graph`] that reads borrowed bytes in place, as [`Graph::from_shared`] reads owned ones. It dereferences to
/// `Graph`, and [`Graph::write_to`] has an example.
#[derive(Debug)]
pub struct BorrowedGraph<'a> {
    /// The graph points into the borrowed bytes without a lifetime, so it must only ever be exposed as `&Graph`.
    /// Nothing obtained through that reference points into the bytes once the reference has ended: the codec is a copy,
    /// and `rnnd_build::Builder::rebuild` copies the rows' scale factors when it makes a new graph from this one.
    graph: Graph,
    _bytes: PhantomData<&'a [u8]>,
}

impl<'a> BorrowedGraph<'a> {
    /// Opens a graph in place, in `bytes` that [`Graph::write_to`] wrote. They must start at an address that is a
    /// multiple of 8, and are checked only as far as [`Graph::from_shared`] checks them.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`Graph::from_shared`]: chiefly, if the bytes are misaligned, damaged or in a
    /// newer format.
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        // SAFETY: nothing may read the bytes after `'a` ends. Only the `BorrowedGraph` holds them, and its
        // `PhantomData` keeps it from outliving `'a`.
        let bytes = unsafe { BorrowedBytes::new(bytes) };
        Ok(Self { graph: Graph::from_shared(bytes)?, _bytes: PhantomData })
    }
}

impl Deref for BorrowedGraph<'_> {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.graph
    }
}
