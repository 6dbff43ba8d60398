//! Which vertices of a layer can be reached.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;

use crate::{Graph, Landmarks, Layer};

/// Vertices of a frontier in a parallel task.
const TASK: usize = 1024;

/// The vertices reached so far.
pub struct Reach(Vec<AtomicBool>);

impl Reach {
    /// None of `vertices`.
    pub fn new(vertices: usize) -> Self {
        Self((0..vertices).map(|_| AtomicBool::new(false)).collect())
    }

    /// Whether a vertex has been reached.
    pub fn has(&self, vertex: u32) -> bool {
        self.0[vertex as usize].load(Relaxed)
    }

    /// Adds `roots` and all that they lead to.
    pub fn spread(&mut self, layer: &Layer, roots: &[u32]) {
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
                layer.prefetch(*vertices.get(at + AHEAD).unwrap_or(&vertex), layer.stride());
                next.extend(layer.row(vertex).iter().copied().filter(claim));
            }
            next
        };
        let mut frontier: Vec<u32> = roots.iter().copied().filter(claim).collect();
        while !frontier.is_empty() {
            frontier = frontier.par_chunks(TASK).flat_map_iter(expand).collect();
        }
    }
}

impl Graph {
    /// The bottom vertices that some walk down from the top layer reaches.
    pub fn reach(&self) -> Reach {
        let mut roots: Vec<u32> = (0..self.layer(self.upper.len()).vertices() as u32).collect();
        for Landmarks { layer, below, .. } in self.upper.iter().rev() {
            let mut reach = Reach::new(layer.vertices());
            reach.spread(layer, &roots);
            roots = (0..).zip(&**below).filter(|&(at, _)| reach.has(at)).map(|(_, &vertex)| vertex).collect();
        }
        let mut reach = Reach::new(self.bottom.vertices());
        reach.spread(&self.bottom, &roots);
        reach
    }
}
