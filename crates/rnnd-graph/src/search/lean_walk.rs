//! Beam search in the lean layout, cut into steps that each end in a prefetch.
//!
//! A caller that takes turns among several walks overlaps their cache misses, and gets the same answers.
//! A walk stays in bounds and ends on any graph, even one that breaks every invariant.

use rnnd_distance::Isa;

use super::estimator::Estimator;
use super::pool::{Candidate, Pool};
use super::run::Effort;
use super::visited::Visited;
use crate::layer::Layers;

/// Edges prefetched. Few vertices have more, however long their rows.
const USUAL_DEGREE: usize = 32;

/// One search in progress, with its reusable memory.
#[derive(Debug, Default)]
pub(super) struct LeanWalk {
    effort: Effort,
    level: usize,
    pub pool: Pool,
    pub visited: Visited,
    /// How many of the vertices met have been measured.
    measured: usize,
    /// The vertex whose edges have been prefetched.
    expanding: Option<u32>,
    /// In an upper layer, the bottom numbers of the vertices waiting to be measured.
    waiting: Vec<u32>,
    passed: Vec<Candidate>,
}

impl LeanWalk {
    /// Starts by scanning the top layer.
    pub fn start(&mut self, layers: &Layers, effort: Effort, estimator: &mut Estimator<'_>) {
        self.effort = effort;
        self.enter(layers, layers.upper.len());
        self.waiting.extend(0..layers.layer(self.level).vertices() as u32);
        self.visited.meet(&self.waiting);
        self.request(layers, estimator);
    }

    /// Takes one step, and says whether there are more.
    #[inline(always)]
    pub fn step(&mut self, isa: Isa, layers: &Layers, estimator: &mut Estimator<'_>) -> bool {
        let layer = layers.layer(self.level);
        let degree = self.effort.max_degree.min(layer.width());
        let usual = degree.min(USUAL_DEGREE);
        if let Some(vertex) = self.expanding.take() {
            self.visited.meet(&layer.row(vertex)[..degree]);
            self.request(layers, estimator);
            return true;
        }
        self.measure(isa, estimator);
        // Once the budget is spent, the walk only carries what it has down to the bottom.
        let next = self.pool.expand();
        estimator.query.ran_out |= next.is_some() & (estimator.query.distance_evals >= self.effort.budget);
        match next.filter(|_| !estimator.query.ran_out) {
            Some(next) => {
                self.expanding = Some(next.vertex());
                layer.prefetch(next.vertex(), usual);
                // With no other walk to fill the wait, bet that the runner-up comes next.
                if estimator.scratch.alone
                    && let Some(after) = self.pool.peek()
                {
                    layer.prefetch(after.vertex(), usual);
                }
            }
            None if self.level == 0 => return false,
            None => self.descend(isa, layers),
        }
        true
    }

    /// Whether the next step reads a vertex's edges, and so measures nothing.
    #[inline(always)]
    pub fn is_expanding(&self) -> bool {
        self.expanding.is_some()
    }

    fn enter(&mut self, layers: &Layers, level: usize) {
        let Effort { beam, upper_beam, kept, .. } = self.effort;
        (self.level, self.measured, self.expanding) = (level, 0, None);
        if level == 0 {
            self.pool.reset(beam, kept)
        } else {
            self.pool.reset(upper_beam, 0)
        }
        self.visited.reset(layers.layer(level).vertices());
        self.waiting.clear();
    }

    /// Prefetches the vertices met but not measured.
    #[inline(always)]
    fn request(&mut self, layers: &Layers, estimator: &mut Estimator<'_>) {
        let mut fresh = &self.visited.met()[self.measured..];
        if self.level > 0 {
            let (vertices, last) = (&*layers.upper[self.level - 1].vertices, layers.bottom.vertices() as u32 - 1);
            self.waiting.clear();
            self.waiting.extend(fresh.iter().map(|&landmark| vertices[landmark as usize].min(last)));
            fresh = &self.waiting;
        }
        estimator.prefetch(fresh);
    }

    #[inline(always)]
    fn measure(&mut self, isa: Isa, estimator: &mut Estimator<'_>) {
        let fresh = &self.visited.met()[self.measured..];
        if fresh.is_empty() {
            return;
        }
        if self.passed.len() < fresh.len() {
            self.passed.resize(fresh.len(), Candidate::default());
        }
        let vertices = if self.level == 0 { fresh } else { &self.waiting };
        let count = estimator.estimate(vertices, self.pool.bound(), &mut self.passed[..fresh.len()]);
        for candidate in &mut self.passed[..count] {
            *candidate = Candidate::new(fresh[candidate.vertex() as usize], candidate.distance());
        }
        self.pool.insert(isa, &self.passed[..count]);
        self.measured += fresh.len();
        estimator.query.distance_evals += fresh.len() as u64;
    }

    /// Carries the candidates, with their distances, into the layer below.
    fn descend(&mut self, isa: Isa, layers: &Layers) {
        let below = &layers.upper[self.level - 1].below;
        let mut carried = std::mem::take(&mut self.passed);
        carried.clear();
        carried.extend_from_slice(self.pool.candidates());
        self.enter(layers, self.level - 1);
        for landmark in &carried {
            if let &[vertex] = self.visited.meet(&[below[landmark.vertex() as usize]]) {
                self.pool.insert(isa, &[Candidate::new(vertex, landmark.distance())]);
            }
        }
        self.measured = self.visited.met().len();
        self.passed = carried;
    }
}
