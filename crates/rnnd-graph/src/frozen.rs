//! The graph that searches walk: fixed-stride edge rows, under layers of landmarks.

use rnnd_distance::{Buffer, OutOfMemory, prefetch};

/// Pads an edge row, and ends any other list of ids.
pub const NONE: u32 = u32::MAX;

/// One row of targets per vertex, from near to far. A fixed stride spares a search the cache miss of an offset.
#[derive(Debug)]
pub struct Layer {
    targets: Buffer<u32>,
    stride: usize,
    vertices: usize,
}

impl Layer {
    /// `None` unless `targets` holds whole rows.
    pub fn new(targets: Buffer<u32>, stride: usize) -> Option<Self> {
        let vertices = targets.len().checked_div(stride)?;
        targets.len().is_multiple_of(stride).then_some(Self { targets, stride, vertices })
    }

    /// The number of vertices.
    #[inline(always)]
    pub fn vertices(&self) -> usize {
        self.vertices
    }

    /// The most edges that a vertex can have.
    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.stride
    }

    /// All rows.
    pub fn targets(&self) -> &Buffer<u32> {
        &self.targets
    }

    /// A vertex's row, padding included.
    #[inline(always)]
    pub fn row(&self, vertex: u32) -> &[u32] {
        &self.targets[vertex as usize * self.stride..][..self.stride]
    }

    /// A vertex's targets.
    #[inline]
    pub fn neighbors(&self, vertex: u32) -> &[u32] {
        let row = self.row(vertex);
        &row[..row.iter().filter(|&&target| target != NONE).count()]
    }

    /// Asks for the first `degree` targets of a vertex.
    #[inline(always)]
    pub fn prefetch(&self, vertex: u32, degree: usize) {
        prefetch(self.targets.as_ptr().wrapping_add(vertex as usize * self.stride), degree * size_of::<u32>());
    }

    /// Replaces a vertex's targets.
    pub fn set(&mut self, vertex: u32, targets: &[u32]) -> Result<(), OutOfMemory> {
        let row = &mut self.targets.as_mut()?[vertex as usize * self.stride..][..self.stride];
        row.fill(NONE);
        row[..targets.len()].copy_from_slice(targets);
        Ok(())
    }

    /// Makes room, so that changing rows and pushing `more` vertices cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        self.targets.reserve(more * self.stride)
    }

    /// Appends a vertex with no edges.
    pub fn push(&mut self) -> Result<(), OutOfMemory> {
        self.targets.grow(self.stride)?.fill(NONE);
        self.vertices += 1;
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
pub struct Graph {
    /// Every vertex.
    pub bottom: Layer,
    /// From low to high.
    pub upper: Vec<Landmarks>,
}

impl Graph {
    /// The edges at a level, counted from the bottom.
    #[inline(always)]
    pub fn layer(&self, level: usize) -> &Layer {
        level.checked_sub(1).map_or(&self.bottom, |at| &self.upper[at].layer)
    }
}
