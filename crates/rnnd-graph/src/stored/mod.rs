//! A graph and its codes as bytes, which are read in place. See `docs/index-file.md`.

mod decode;
mod encode;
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

/// The line ends and control byte show up any transfer that mangles binary files. Versions 1 and 2 were only ever part
/// of an index file.
const FORMAT: Format = Format { magic: *b"RNNG\r\n\x1a\n", version: 4 };

/// The bytes that [`Graph::write_to`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredSize {
    /// All of them, including those below.
    pub total: u64,
    /// The codec, the cells and the table of sketches, and in the lean layout the vertices' codes.
    pub codes: u64,
    /// The bottom layer: its lists of targets, or its blocks.
    pub edges: u64,
    /// The layers above.
    pub landmarks: u64,
}

impl Graph {
    /// Writes the graph and its codes, but not the rows. Later releases can open these bytes.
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
    pub fn write_to(&self, mut writer: impl Write) -> io::Result<()> {
        // Fresh checksums would hide any damage.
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

    /// How much [`write_to`](Self::write_to) writes.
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

    /// Opens a graph in place, in bytes that it keeps alive: a mapped file, a `Vec`, an `Arc<[u8]>` or the like. That
    /// takes the same time however many rows there are. The bytes must start at a multiple of 8, and searches are
    /// fastest at a multiple of 64.
    ///
    /// The large sections are not read. Damage in them can give wrong answers, though never a crash or a hang, until
    /// you call [`verify`](Self::verify).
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

    pub(crate) fn check_sums(&self) -> Result<()> {
        Ok(self.stored.iter().try_for_each(|stored| FORMAT.split(stored, u64::MAX).map(drop))?)
    }
}

/// A [`Graph`] that reads borrowed bytes in place, as [`Graph::from_shared`] reads owned ones.
#[derive(Debug)]
pub struct BorrowedGraph<'a> {
    /// Only ever lent. Nothing that a shared graph hands out refers to its bytes for longer than that loan: its codec
    /// is a copy, and so are the scales that a rebuild takes.
    graph: Graph,
    _bytes: PhantomData<&'a [u8]>,
}

impl<'a> BorrowedGraph<'a> {
    /// See [`Graph::from_shared`].
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        // SAFETY: only the `BorrowedGraph` holds them, and it cannot outlive `'a`.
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
