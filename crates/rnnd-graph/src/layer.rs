//! A frozen graph's edges: a row of targets per vertex, under layers of landmarks.

use rnnd_support::{Buffer, OutOfMemory, prefetch};

/// Pads a row of targets, and ends any other list of numbers.
pub const NONE: u32 = u32::MAX;

/// A record of fixed size per vertex, which spares a search the cache miss of an offset. In the lean layout it is
/// only the vertex's targets; in the fast one it is a block, which ends with them.
#[derive(Debug)]
pub struct Layer {
    words: Buffer<u32>,
    /// Words in a record, and where in it the targets start.
    stride: usize,
    start: usize,
    width: usize,
    vertices: usize,
}

impl Layer {
    /// Rows of `width` targets; `None` unless they are whole.
    pub fn new(targets: Buffer<u32>, width: usize) -> Option<Self> {
        Self::of_records(targets, width, 0..width)
    }

    /// Records of `stride` words, with the `targets` at these places; `None` unless they are whole.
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

    /// All records.
    #[inline(always)]
    pub fn words(&self) -> &Buffer<u32> {
        &self.words
    }

    /// A vertex's targets, padding included.
    #[inline(always)]
    pub fn row(&self, vertex: u32) -> &[u32] {
        &self.words[vertex as usize * self.stride + self.start..][..self.width]
    }

    /// A vertex's targets.
    #[inline(always)]
    pub fn neighbors(&self, vertex: u32) -> &[u32] {
        let row = self.row(vertex);
        let count = |row: &[u32]| row.iter().map(|&target| u32::from(target != NONE)).sum::<u32>() as usize;
        // The widths of blocks get loops of a known length, which compile to a few comparisons.
        match row.len() {
            15 => &row[..count(&row[..8]) + count(&row[7..]) - count(&row[7..8])],
            31 => &row[..count(&row[..16]) + count(&row[15..]) - count(&row[15..16])],
            _ => &row[..count(row)],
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

    /// Replaces a vertex's targets.
    pub fn set(&mut self, vertex: u32, targets: &[u32]) -> Result<(), OutOfMemory> {
        let row = &mut self.words.as_mut()?[vertex as usize * self.stride + self.start..][..self.width];
        row.fill(NONE);
        row[..targets.len()].copy_from_slice(targets);
        Ok(())
    }
}

/// A graph over some of the vertices of the layer below.
#[derive(Debug)]
pub struct Landmarks {
    /// The edges, in this layer's own numbering.
    pub layer: Layer,
    /// Each landmark's number in the layer below, ascending.
    pub below: Buffer<u32>,
    /// Each landmark's number in the bottom layer.
    pub vertices: Buffer<u32>,
}

/// A search scans the highest layer and walks down from there.
#[derive(Debug)]
pub struct Layers {
    /// Every vertex.
    pub bottom: Layer,
    /// From low to high.
    pub upper: Vec<Landmarks>,
}

impl Layers {
    /// The number in the bottom layer of a vertex at a level. Unverified bytes may hold anything, so it is kept in range.
    #[inline(always)]
    pub fn bottom_vertex(&self, level: usize, vertex: u32) -> u32 {
        let last = self.bottom.vertices() as u32 - 1;
        level.checked_sub(1).map_or(vertex, |at| self.upper[at].vertices[vertex as usize].min(last))
    }

    /// The edges at a level, counted from the bottom.
    #[inline(always)]
    pub fn layer(&self, level: usize) -> &Layer {
        level.checked_sub(1).map_or(&self.bottom, |at| &self.upper[at].layer)
    }
}
