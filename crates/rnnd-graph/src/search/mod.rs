//! Beam search, cut into steps that each end in a prefetch.
//!
//! A caller that takes turns among several walks overlaps their cache misses, and gets the same answers.
//! A walk stays in bounds and ends on any graph, even one that breaks every invariant.

mod pool;
mod visited;

pub use pool::Candidate;
use pool::Pool;
use rnnd_distance::Isa;
pub use visited::Visited;

use crate::Graph;

/// Edges asked for ahead of their use. Few vertices have more, however long their rows.
const USUAL_DEGREE: usize = 32;

/// What a walk is looking for.
pub trait Target {
    /// Asks for what measuring `vertices` will read.
    fn prefetch(&mut self, vertices: &[u32]);

    /// Measures `vertices`, and puts those that may be nearer than `bound` at the start of `out`, which is as
    /// long. Returns their count. A candidate's number is its position in `vertices`.
    fn nominate(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate]) -> usize;
}

/// How hard a walk looks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    /// The number of nearest candidates that are expanded; at least one.
    pub beam: usize,
    /// The same in the upper layers.
    pub upper_beam: usize,
    /// The number of candidates returned, if that is more.
    pub kept: usize,
    /// The number of each vertex's shortest edges that are followed: the paper's K.
    pub max_degree: usize,
    /// Whether this is the thread's only walk. It changes what is prefetched, and never the result.
    pub alone: bool,
}

/// One search in progress, with its reusable memory.
#[derive(Debug, Default)]
pub struct Walk {
    effort: Effort,
    level: usize,
    pool: Pool,
    visited: Visited,
    /// How many of the vertices met have been measured.
    measured: usize,
    /// The vertex whose edges have been asked for.
    expanding: Option<u32>,
    /// In an upper layer, the bottom numbers of the vertices waiting to be measured.
    waiting: Vec<u32>,
    nominees: Vec<Candidate>,
    evaluations: u64,
}

impl Walk {
    /// Starts by scanning the top layer.
    pub fn start(&mut self, graph: &Graph, effort: Effort, target: &mut impl Target) {
        (self.effort, self.evaluations) = (effort, 0);
        self.enter(graph, graph.upper.len());
        self.waiting.extend(0..graph.layer(self.level).vertices() as u32);
        self.visited.meet(&self.waiting);
        self.request(graph, target);
    }

    /// Takes one step, and says whether there are more.
    #[inline(always)]
    pub fn step(&mut self, isa: Isa, graph: &Graph, target: &mut impl Target) -> bool {
        let layer = graph.layer(self.level);
        let degree = self.effort.max_degree.min(layer.stride());
        let usual = degree.min(USUAL_DEGREE);
        if let Some(vertex) = self.expanding.take() {
            self.visited.meet(&layer.row(vertex)[..degree]);
            self.request(graph, target);
            return true;
        }
        self.measure(isa, target);
        match self.pool.expand() {
            Some(next) => {
                self.expanding = Some(next.vertex());
                layer.prefetch(next.vertex(), usual);
                // With no other walk to fill the wait, bet that the runner-up comes next.
                if self.effort.alone
                    && let Some(after) = self.pool.peek()
                {
                    layer.prefetch(after.vertex(), usual);
                }
            }
            None if self.level == 0 => return false,
            None => self.descend(isa, graph),
        }
        true
    }

    /// Whether the next step reads a vertex's edges, and so measures nothing.
    #[inline(always)]
    pub fn is_expanding(&self) -> bool {
        self.expanding.is_some()
    }

    /// The nearest vertices found, from near to far.
    #[inline]
    pub fn candidates(&self) -> &[Candidate] {
        self.pool.candidates()
    }

    /// Distances measured, in all layers.
    pub fn evaluations(&self) -> u64 {
        self.evaluations
    }

    fn enter(&mut self, graph: &Graph, level: usize) {
        let Effort { beam, upper_beam, kept, .. } = self.effort;
        (self.level, self.measured, self.expanding) = (level, 0, None);
        if level == 0 {
            self.pool.reset(beam, kept)
        } else {
            self.pool.reset(upper_beam, 0)
        }
        self.visited.reset(graph.layer(level).vertices());
        self.waiting.clear();
    }

    /// Asks for the vertices met but not measured.
    #[inline(always)]
    fn request(&mut self, graph: &Graph, target: &mut impl Target) {
        let mut fresh = &self.visited.met()[self.measured..];
        if self.level > 0 {
            let (vertices, last) = (&*graph.upper[self.level - 1].vertices, graph.bottom.vertices() as u32 - 1);
            self.waiting.clear();
            self.waiting.extend(fresh.iter().map(|&landmark| vertices[landmark as usize].min(last)));
            fresh = &self.waiting;
        }
        target.prefetch(fresh);
    }

    #[inline(always)]
    fn measure(&mut self, isa: Isa, target: &mut impl Target) {
        let fresh = &self.visited.met()[self.measured..];
        if fresh.is_empty() {
            return;
        }
        if self.nominees.len() < fresh.len() {
            self.nominees.resize(fresh.len(), Candidate::default());
        }
        let vertices = if self.level == 0 { fresh } else { &self.waiting };
        let count = target.nominate(vertices, self.pool.bound(), &mut self.nominees[..fresh.len()]);
        for nominee in &mut self.nominees[..count] {
            *nominee = Candidate::new(fresh[nominee.vertex() as usize], nominee.distance());
        }
        self.pool.insert(isa, &self.nominees[..count]);
        self.measured += fresh.len();
        self.evaluations += fresh.len() as u64;
    }

    /// Carries the candidates, with their distances, into the layer below.
    fn descend(&mut self, isa: Isa, graph: &Graph) {
        let below = &graph.upper[self.level - 1].below;
        let mut carried = std::mem::take(&mut self.nominees);
        carried.clear();
        carried.extend_from_slice(self.pool.candidates());
        self.enter(graph, self.level - 1);
        for landmark in &carried {
            if let &[vertex] = self.visited.meet(&[below[landmark.vertex() as usize]]) {
                self.pool.insert(isa, &[Candidate::new(vertex, landmark.distance())]);
            }
        }
        self.measured = self.visited.met().len();
        self.nominees = carried;
    }
}
