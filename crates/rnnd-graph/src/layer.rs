//! The edges of a finished graph, as searches read them.
//!
//! A graph is a stack of layers, as in HNSW. The bottom layer, at *level* 0, holds every vertex. Each higher layer
//! holds a subset of the layer below, called *landmarks*, and leads a search to a good starting point. The vertex that
//! an edge leads to is its *target*. `rnnd-build`, the `csr` module and the `stored` module make the layers.

use rnnd_support::{Buffer, OutOfMemory, prefetch};

/// Stands for no vertex or row (indexed vector). It pads a vertex's targets to the layer's *width*, which is the most
/// edges that a vertex can have. It also ends the linked list of the equal rows that share one vertex.
pub const NONE: u32 = u32::MAX;

/// The edges of one layer, in one record of fixed size for each vertex. A fixed size spares a search the cache miss of
/// looking up an offset.
///
/// A graph has one of two memory layouts. In the *lean* layout, a record is only the vertex's targets. In the *fast*
/// layout it is a *block*, which holds data for estimating distances, and then the targets.
#[derive(Debug)]
pub struct Layer {
    words: Buffer<u32>,
    /// The number of words in a record.
    stride: usize,
    /// The position of the first target within a record.
    start: usize,
    width: usize,
    vertices: usize,
}

impl Layer {
    /// Makes a layer whose records are `width` targets each. Returns `None` if `width` is zero or does not divide the
    /// length of `targets`.
    pub fn new(targets: Buffer<u32>, width: usize) -> Option<Self> {
        Self::of_records(targets, width, 0..width)
    }

    /// Makes a layer whose records are `stride` words each, and have their targets at the positions `targets`. Returns
    /// `None` if `stride` is zero or does not divide the length of `words`.
    pub(crate) fn of_records(words: Buffer<u32>, stride: usize, targets: std::ops::Range<usize>) -> Option<Self> {
        let (vertices, whole) = (words.len().checked_div(stride)?, words.len().is_multiple_of(stride));
        whole.then_some(Self { words, stride, start: targets.start, width: targets.len(), vertices })
    }

    /// The number of vertices.
    #[inline(always)]
    pub fn vertices(&self) -> usize {
        self.vertices
    }

    /// The most edges that a vertex can have.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.width
    }

    /// Returns the records of all vertices, one after another.
    #[inline(always)]
    pub fn words(&self) -> &Buffer<u32> {
        &self.words
    }

    /// Returns all `width` target slots of a vertex, including those that hold [`NONE`].
    #[inline(always)]
    pub fn padded_targets(&self, vertex: u32) -> &[u32] {
        &self.words[vertex as usize * self.stride + self.start..][..self.width]
    }

    /// Returns the targets of a vertex, without the padding.
    #[inline(always)]
    pub fn neighbors(&self, vertex: u32) -> &[u32] {
        let slots = self.padded_targets(vertex);
        let count = |slots: &[u32]| slots.iter().map(|&target| u32::from(target != NONE)).sum::<u32>() as usize;
        // Blocks have 15 or 31 targets. Counting those in two halves that overlap by one slot gives loops of a known
        // length, which compile to a few comparisons.
        match slots.len() {
            15 => &slots[..count(&slots[..8]) + count(&slots[7..]) - count(&slots[7..8])],
            31 => &slots[..count(&slots[..16]) + count(&slots[15..]) - count(&slots[15..16])],
            _ => &slots[..count(slots)],
        }
    }

    /// Prefetches the first `degree` targets of a vertex.
    #[inline(always)]
    pub fn prefetch(&self, vertex: u32, degree: usize) {
        let start = (vertex as usize).wrapping_mul(self.stride).wrapping_add(self.start);
        prefetch(self.words.as_ptr().wrapping_add(start), degree * size_of::<u32>());
    }

    /// Replaces a vertex's whole record.
    pub(crate) fn set_record(&mut self, vertex: u32, record: &[u32]) -> Result<(), OutOfMemory> {
        self.words.as_mut()?[vertex as usize * self.stride..][..self.stride].copy_from_slice(record);
        Ok(())
    }

    /// Replaces a vertex's targets. The rest of a block is left as it is, so the caller must keep that in step.
    pub fn set(&mut self, vertex: u32, targets: &[u32]) -> Result<(), OutOfMemory> {
        let slots = &mut self.words.as_mut()?[vertex as usize * self.stride + self.start..][..self.width];
        slots.fill(NONE);
        slots[..targets.len()].copy_from_slice(targets);
        Ok(())
    }
}

/// An upper layer: a graph over some of the vertices of the layer below.
#[derive(Debug)]
pub struct Landmarks {
    /// The edges, in this layer's own numbering.
    pub layer: Layer,
    /// Each landmark's number in the layer below, ascending.
    pub below: Buffer<u32>,
    /// Each landmark's number in the bottom layer.
    pub vertices: Buffer<u32>,
}

/// All layers of a graph. A search scores every vertex of a small upper layer, and descends from there.
#[derive(Debug)]
pub struct Layers {
    /// The layer that holds every vertex.
    pub bottom: Layer,
    /// The layers of landmarks, from the lowest and largest to the highest and smallest.
    pub upper: Vec<Landmarks>,
}

impl Layers {
    /// Converts the number of a `vertex` in the layer at `level` into its number in the bottom layer. The result is
    /// clamped to a valid vertex, because stored bytes that have not been verified may hold any number.
    #[inline(always)]
    pub fn bottom_vertex(&self, level: usize, vertex: u32) -> u32 {
        let last = self.bottom.vertices() as u32 - 1;
        level.checked_sub(1).map_or(vertex, |at| self.upper[at].vertices[vertex as usize].min(last))
    }

    /// Returns the layer at `level`, where 0 is the bottom layer.
    #[inline(always)]
    pub fn layer(&self, level: usize) -> &Layer {
        level.checked_sub(1).map_or(&self.bottom, |at| &self.upper[at].layer)
    }
}
