//! Best-first search in the fast layout. A hop reads one block, measures its vertex on its own code, and estimates
//! all of its neighbours from the edges' signs.
//!
//! A walk stays in bounds and ends on any blocks, even ones that break every invariant.

use rnnd_distance::Metric;
use rnnd_distance::internal::kernels::edges::{GROUP, SignTable, code_distance, group_bytes};
use rnnd_distance::internal::{Kernel, Simd, run};
use rnnd_support::{LINE, OutOfMemory, prefetch, prefetch_line};

use super::Context;
use super::open_list::OpenList;
use super::pool::{Candidate, Pool};
use super::query::{Query, finite};
use super::run::Effort;
use super::stopping::StoppingRule;
use super::visited::Visited;
use crate::blocks::{Block, Shape};
use crate::coding::LOST_SHARE;

/// A floor level tells what a code lost only to about a tenth. So where the losses of a query and a vertex differ by
/// more than this share of their code distance, that error could reorder the nearest.
const MOST_UNLIKE: f32 = 0.5;

/// Reusable memory, which all of a thread's walks share.
#[derive(Debug, Default)]
pub(super) struct BlockScratch {
    table: SignTable,
    open: OpenList,
    expanded: Visited,
    /// The vertices measured in full as neighbours of an untrusted one.
    measured: Visited,
    rows: Vec<u32>,
    entries: Vec<Candidate>,
}

pub(super) struct BlockWalk<'a> {
    pub context: &'a Context<'a>,
    pub shape: Shape,
    pub effort: Effort,
    pub query: &'a mut Query,
    /// Ends with the nearest vertices expanded.
    pub pool: &'a mut Pool,
    pub scratch: &'a mut BlockScratch,
}

impl Kernel for BlockWalk<'_> {
    type Output = Result<(), OutOfMemory>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        let layers = &self.context.parts.layers;
        self.scratch.expanded.reserve(layers.bottom.vertices())?;
        self.scratch.measured.reserve(layers.bottom.vertices())?;
        self.scratch.table.fill(&self.query.probe.bytes[..self.shape.sign_bits])?;
        self.scan_top(simd);
        for level in (1..layers.upper.len()).rev() {
            self.walk::<S, false>(simd, level);
        }
        self.walk::<S, true>(simd, 0);
        Ok(())
    }
}

impl BlockWalk<'_> {
    pub fn go(self) -> Result<(), OutOfMemory> {
        run(self.context.space.isa, self)
    }

    #[inline(always)]
    fn scan_top<S: Simd>(&mut self, simd: S) {
        let level = self.context.parts.layers.upper.len();
        let top = self.context.parts.layers.layer(level);
        let shape = self.shape.of(top);
        self.pool.reset(self.effort.upper_beam, 0);
        for vertex in 0..top.vertices() as u32 {
            let (distance, _) =
                self.measure(simd, shape.block(top, vertex), (level, vertex), shape.address(top, vertex + 4));
            if distance < self.pool.bound() {
                self.pool.insert(self.context.space.isa, &[Candidate::new(vertex, distance)]);
            }
        }
        self.query.distance_evals += top.vertices() as u64;
    }

    /// A vertex's distance, and whether its block's codes could be trusted for it.
    #[inline(always)]
    fn measure<S: Simd>(&mut self, simd: S, block: Block<'_>, place: (usize, u32), ahead: *const u8) -> (f32, bool) {
        let probe = &self.query.probe;
        let coded = code_distance(simd, &probe.bytes, block.code, ahead);
        let quantizer = &self.context.parts.coding.quantizer;
        // What the two ends lost partly cancels, but only as far as it is alike in size.
        let (lost, unlike) = if self.context.space.metric == Metric::InnerProduct {
            (block.bias(), 0.0)
        } else {
            let (ours, theirs) = (probe.lost, block.bias() / LOST_SHARE);
            let unlike = ours + theirs - 2.0 * (ours * theirs).sqrt();
            (LOST_SHARE * (ours + theirs) + (1.0 - LOST_SHARE) * unlike, unlike)
        };
        // Only part of that counts towards a distance, and so towards its floor.
        let raised = coded + (coded - quantizer.floor(0)) * (1.0 / LOST_SHARE - 1.0);
        if (raised < probe.floor.max(quantizer.floor(block.floor_level()))) | (unlike > MOST_UNLIKE * coded) {
            return (self.measure_in_full(place), false);
        }
        (finite(coded + lost), true)
    }

    /// Walks one layer, from the candidates that the one above left in the pool.
    #[inline(always)]
    fn walk<S: Simd, const BOTTOM: bool>(&mut self, simd: S, level: usize) {
        let (layers, isa, effort) = (&self.context.parts.layers, self.context.space.isa, self.effort);
        let layer = layers.layer(level);
        let shape = self.shape.of(layer);
        self.enter(level);
        let rule = match (BOTTOM, self.context.space.metric) {
            (false, _) => StoppingRule::at_place(effort.upper_beam),
            (true, Metric::InnerProduct) => StoppingRule::at_place(effort.beam),
            (true, _) => StoppingRule::with_slack(effort, self.query.in_walk_units(self.query.result.nearest_bound())),
        };
        if BOTTOM {
            self.pool.reset(effort.beam, effort.kept)
        } else {
            self.pool.reset(effort.upper_beam, 0)
        }
        let mut hops_left = rule.most_hops;
        // An upper layer only finds a place to start, so it gives up after this many hops that gain nothing.
        let mut patience = effort.upper_beam;
        let (mut bound, mut estimates, sign_bytes) = (f32::MAX, [[0.0; GROUP]; 2], group_bytes(shape.sign_bits));
        let mut next = None;
        loop {
            let Some(vertex) = next.take().or_else(
                #[inline(always)]
                || {
                    let vertex = self.pop(simd, bound)?;
                    prefetch(shape.address(layer, vertex), shape.bytes());
                    Some(vertex)
                },
            ) else {
                return;
            };
            // Choosing the next vertex before this one is expanded costs a few more hops, and hides its cache misses.
            next = if BOTTOM { self.pop(simd, bound) } else { None };
            let (block, ahead) = (shape.block(layer, vertex), shape.address(layer, next.unwrap_or(vertex)));
            let (own, is_trusted) = self.measure(simd, block, (level, vertex), ahead);
            if own < self.pool.bound() {
                self.pool.insert(isa, &[Candidate::new(vertex, own)]);
                if BOTTOM {
                    prefetch_line(self.context.parts.rows.as_ptr().wrapping_add(vertex as usize));
                }
                bound = rule.bound(self.pool);
            } else if !BOTTOM {
                patience -= 1;
                if patience == 0 {
                    return;
                }
            }
            if BOTTOM {
                hops_left = hops_left.saturating_sub(1);
                if hops_left == 0 {
                    bound = bound.min(self.pool.distance_at(effort.beam));
                }
            }
            let degree = block.degree().min(effort.max_degree);
            self.query.distance_evals += 1 + degree as u64;
            if self.query.distance_evals >= effort.budget {
                self.query.ran_out = true;
                return;
            }
            if !is_trusted {
                self.expand_in_full(level, &block.targets[..degree], bound);
                continue;
            }
            let mut under = 0;
            for (group, estimates) in estimates.iter_mut().enumerate().take(shape.groups) {
                let edges = (&block.signs[group * sign_bytes..][..sign_bytes], &block.terms.as_chunks().0[group]);
                let signs_ahead = ahead.wrapping_add(shape.components + group * sign_bytes);
                under |= u32::from(self.scratch.table.estimate(simd, edges, [own, bound], signs_ahead, estimates))
                    << (group * GROUP);
                (1..=2).for_each(|line| prefetch_line(ahead.wrapping_add(shape.bytes() - (2 * group + line) * LINE)));
            }
            under &= (1 << degree) - 1;
            let BlockScratch { open, expanded, .. } = &mut *self.scratch;
            while under != 0 {
                let lane = under.trailing_zeros() as usize;
                open.push(block.targets[lane], estimates.as_flattened()[lane], !expanded.has(block.targets[lane]));
                under &= under - 1;
            }
            open.make_room(bound);
        }
    }

    /// Lists the pool's candidates, which are of the layer above if there is one, to be expanded in this one.
    #[inline(always)]
    fn enter(&mut self, level: usize) {
        let (layers, BlockScratch { open, expanded, measured, entries, .. }) =
            (&self.context.parts.layers, &mut *self.scratch);
        expanded.reset(layers.layer(level).vertices());
        measured.reset(layers.layer(level).vertices());
        open.clear();
        entries.clear();
        entries.extend_from_slice(self.pool.candidates());
        for entry in entries {
            let vertex = layers.upper.get(level).map_or(entry.vertex(), |above| above.below[entry.vertex() as usize]);
            open.push(vertex, entry.distance(), true);
            open.make_room(f32::MAX);
        }
    }

    /// The nearest vertex under `bound` that has not been expanded, which from now on counts as such.
    #[inline(always)]
    fn pop<S: Simd>(&mut self, simd: S, bound: f32) -> Option<u32> {
        loop {
            let vertex = self.scratch.open.pop(simd, bound)?;
            if self.scratch.expanded.meet_one(vertex) {
                return Some(vertex);
            }
        }
    }

    #[inline(never)]
    fn measure_in_full(&mut self, (level, vertex): (usize, u32)) -> f32 {
        let (bottom, mut found) = (self.context.parts.layers.bottom_vertex(level, vertex), 0.0);
        self.context.measure_in_full(self.query, &mut [bottom], |_, distance| found = distance);
        found
    }

    /// The rule of trust: where the query is nearer than the codes can tell, so are the edges' estimates.
    #[inline(never)]
    fn expand_in_full(&mut self, level: usize, targets: &[u32], bound: f32) {
        let BlockScratch { open, expanded, measured, rows, .. } = &mut *self.scratch;
        let start = measured.met().len();
        targets.iter().for_each(|&target| _ = !expanded.has(target) && measured.meet_one(target));
        let fresh = &measured.met()[start..];
        rows.clear();
        rows.extend(fresh.iter().map(|&vertex| self.context.parts.layers.bottom_vertex(level, vertex)));
        self.context.measure_in_full(self.query, rows, |at, distance| open.push(fresh[at], distance, distance < bound));
        open.make_room(bound);
    }
}
