//! A parallel breadth-first search that marks the vertices which can be reached along edges.
//!
//! Verification and statistics use it to find vertices that no path from the top layer leads to, and `rnnd-build` uses
//! it to find parts of a graph that need a link or an entry point. A graph is a stack of layers, as in HNSW, and the
//! bottom layer holds every vertex. An edge leads to its *target*.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, collect, reserve};

use crate::layer::{Landmarks, Layer, Layers};

/// The number of frontier vertices that one parallel task expands.
const TASK: usize = 1024;

/// A mark for each vertex of a layer, which is set once the vertex has been reached.
pub struct Reach(Vec<AtomicBool>);

impl Reach {
    /// Makes the marks for this many `vertices`, with none of them reached.
    pub fn new(vertices: usize) -> Result<Self, OutOfMemory> {
        collect((0..vertices).map(|_| AtomicBool::new(false))).map(Self)
    }

    /// Whether a vertex has been reached.
    pub fn has(&self, vertex: u32) -> bool {
        self.0[vertex as usize].load(Relaxed)
    }

    /// Marks `roots`, and every vertex that a path in `layer` leads to from them. A path ends at any vertex that was
    /// marked already.
    pub fn spread(&mut self, layer: &Layer, roots: &[u32]) -> Result<(), OutOfMemory> {
        self.spread_along(layer, roots, |vertex| layer.padded_targets(vertex)).map(drop)
    }

    /// Marks `roots` and the vertices that they lead to, following only the edges to `targets(vertex)`. Those must be
    /// some of the vertex's targets in `layer`.
    ///
    /// Returns the number of newly marked vertices. Once a frontier has more than `TASK` vertices, threads may count a
    /// vertex twice, so the number can be slightly too high.
    pub fn spread_along<'a>(
        &mut self,
        layer: &Layer,
        roots: &[u32],
        targets: impl Fn(u32) -> &'a [u32] + Sync,
    ) -> Result<usize, OutOfMemory> {
        // Two threads may both claim one vertex. That only repeats work, and costs less than an atomic swap would.
        let claim = |vertex: &u32| {
            let unclaimed = self.0.get(*vertex as usize).filter(|mark| !mark.load(Relaxed));
            unclaimed.map(|mark| mark.store(true, Relaxed)).is_some()
        };
        let expand = |vertices: &[u32]| {
            /// A vertex's targets are prefetched this many vertices before they are read.
            const AHEAD: usize = 8;
            let mut next = Vec::new();
            for (at, &vertex) in vertices.iter().enumerate() {
                layer.prefetch(*vertices.get(at + AHEAD).unwrap_or(&vertex), layer.width());
                reserve(&mut next, layer.width())?;
                next.extend(targets(vertex).iter().copied().filter(claim));
            }
            Ok(next)
        };
        let (mut frontier, mut added) = (collect(roots.iter().copied().filter(claim))?, 0);
        while !frontier.is_empty() {
            added += frontier.len();
            if frontier.len() <= TASK {
                frontier = expand(&frontier)?;
                continue;
            }
            let parts: Vec<Vec<u32>> = frontier.par_chunks(TASK).map(expand).collect::<Result<_, _>>()?;
            frontier.clear();
            reserve(&mut frontier, parts.iter().map(Vec::len).sum())?;
            parts.iter().for_each(|part| frontier.extend_from_slice(part));
        }
        Ok(added)
    }
}

impl Layers {
    /// Marks the vertices of the bottom layer that a search could reach, if it starts from all vertices of the top
    /// layer and descends layer by layer.
    pub fn reach(&self) -> Result<Reach, OutOfMemory> {
        let mut roots = collect(0..self.layer(self.upper.len()).vertices() as u32)?;
        for Landmarks { layer, below, .. } in self.upper.iter().rev() {
            let mut reach = Reach::new(layer.vertices())?;
            reach.spread(layer, &roots)?;
            roots = collect((0..).zip(&**below).filter(|&(at, _)| reach.has(at)).map(|(_, &vertex)| vertex))?;
        }
        let mut reach = Reach::new(self.bottom.vertices())?;
        reach.spread(&self.bottom, &roots)?;
        Ok(reach)
    }
}
