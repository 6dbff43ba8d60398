//! Which vertices of a layer can be reached.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_support::{OutOfMemory, collect, reserve};

use crate::layer::{Landmarks, Layer, Layers};

/// Vertices of a frontier in a parallel task.
const TASK: usize = 1024;

/// The vertices reached so far.
pub struct Reach(Vec<AtomicBool>);

impl Reach {
    /// None of `vertices`.
    pub fn new(vertices: usize) -> Result<Self, OutOfMemory> {
        collect((0..vertices).map(|_| AtomicBool::new(false))).map(Self)
    }

    /// Whether a vertex has been reached.
    pub fn has(&self, vertex: u32) -> bool {
        self.0[vertex as usize].load(Relaxed)
    }

    /// Adds `roots` and all that they lead to.
    pub fn spread(&mut self, layer: &Layer, roots: &[u32]) -> Result<(), OutOfMemory> {
        self.spread_along(layer, roots, |vertex| layer.row(vertex)).map(drop)
    }

    /// Adds `roots` and all that they lead to along each vertex's `targets`, which are some of those that it has in the `layer`.
    /// Returns how many vertices that adds, or slightly more if those are thousands.
    pub fn spread_along<'a>(
        &mut self,
        layer: &Layer,
        roots: &[u32],
        targets: impl Fn(u32) -> &'a [u32] + Sync,
    ) -> Result<usize, OutOfMemory> {
        // Two threads may both claim a vertex. That only repeats work, and is cheaper than a swap.
        let claim = |vertex: &u32| {
            let unclaimed = self.0.get(*vertex as usize).filter(|mark| !mark.load(Relaxed));
            unclaimed.map(|mark| mark.store(true, Relaxed)).is_some()
        };
        let expand = |vertices: &[u32]| {
            /// Vertices between a prefetch and its use.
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
    /// The bottom vertices that some walk down from the top layer reaches.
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
