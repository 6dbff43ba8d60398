//! The walk in the fast layout. A hop reads one block, measures its vertex on its own code, and estimates all of its
//! targets from their signs.

use rnnd_codes::kernels::edges::{GROUP, code_distance, group_bytes};
use rnnd_distance::internal::Simd;
use rnnd_support::{LINE, OutOfMemory, prefetch, prefetch_line};

use super::estimator::BlockEstimator;
use super::open_list::MEASURED;
use super::{Frontier, Walk};
use crate::blocks::{Block, Shape};
use crate::coding::finite;
use crate::layer::Layer;

/// In the bottom layer, the next vertices are chosen before this one is expanded. That costs a few more hops, and
/// hides their cache misses. When fewer than the first number are left, they are made up to the second.
const CHOSEN: [usize; 2] = [2, 3];

pub(super) struct BlockWalk<'a, 'w> {
    pub walk: &'a mut Walk<'w>,
    pub shape: Shape,
    pub estimator: BlockEstimator<'a>,
}

impl BlockWalk<'_, '_> {
    #[inline(always)]
    pub fn walk_layers<S: Simd>(mut self, simd: S) -> Result<(), OutOfMemory> {
        let top = self.walk.top_level();
        for level in (0..=top).rev() {
            let layer = self.walk.context.parts.layers.layer(level);
            self.shape = self.shape.of(layer);
            self.walk.enter(level)?;
            if level == top {
                self.measure_all(simd, layer);
            } else {
                self.walk_layer(simd, layer)?;
            }
        }
        Ok(())
    }
}

/// The entries of the open list that are to be expanded next, first in and first out.
#[derive(Default)]
struct Chosen {
    entries: [u32; 4],
    taken: usize,
    added: usize,
}

impl Chosen {
    #[inline(always)]
    fn len(&self) -> usize {
        self.added - self.taken
    }

    #[inline(always)]
    fn entry(&mut self, at: usize) -> &mut u32 {
        &mut self.entries[at % 4]
    }
}

impl BlockWalk<'_, '_> {
    #[inline(always)]
    fn measure_all<S: Simd>(&mut self, simd: S, layer: &Layer) {
        /// Vertices between a prefetch and its use.
        const AHEAD: u32 = 4;
        let vertices = layer.vertices() as u32;
        for vertex in 0..vertices {
            let block = self.shape.block(layer, vertex);
            let coded = self.code_distance(simd, block, self.shape.address(layer, (vertex + AHEAD).min(vertices - 1)));
            // A correction only adds.
            if (coded < self.walk.frontier.pool.bound()) | (coded < self.estimator.floor(block)) {
                let distance = self.correct(vertex, block, coded).0;
                self.walk.offer(simd, vertex, distance);
            }
        }
        self.walk.spend(layer.vertices());
    }

    #[inline(always)]
    fn walk_layer<S: Simd>(&mut self, simd: S, layer: &Layer) -> Result<(), OutOfMemory> {
        let Frontier { open, entries, .. } = &mut *self.walk.frontier;
        entries.iter().for_each(|entry| open.push(&[(entry.vertex() & !MEASURED, entry.distance())]));
        // An upper layer only finds a place to start, so it gives up after `upper_beam` hops that gain nothing.
        let ([least_chosen, most_chosen], mut patience) =
            if self.walk.level == 0 { (CHOSEN, usize::MAX) } else { ([1, 1], self.walk.attempt.upper_beam) };
        let (shape, mut chosen) = (self.shape, Chosen::default());
        loop {
            if chosen.len() < least_chosen {
                self.choose(layer, &mut chosen, most_chosen);
            }
            if chosen.len() == 0 {
                return Ok(());
            }
            let entry = *chosen.entry(chosen.taken);
            chosen.taken += 1;
            let next = *chosen.entry(chosen.taken.min(chosen.added - 1));
            let (vertex, ahead) = (entry & !MEASURED, shape.address(layer, next & !MEASURED));

            let block = shape.block(layer, vertex);
            let coded = self.code_distance(simd, block, ahead);
            let (distance, is_trusted) = self.correct(vertex, block, coded);
            if entry == vertex && !self.walk.offer(simd, vertex, distance) {
                patience -= 1;
            }
            let targets = &block.targets[..block.degree().min(self.walk.context.max_degree())];
            self.walk.profile.count_hop(shape.bytes());
            if !self.walk.spend(1 + targets.len()) || patience == 0 {
                return Ok(());
            }
            self.walk.frontier.rule.count_hop();
            self.walk.frontier.open.reserve(targets.len())?;
            self.walk.frontier.seen.make_room(2 * GROUP + CHOSEN[1])?;
            if is_trusted {
                let to_anchor = distance + block.pull() * (self.walk.query.table.square() - coded);
                self.expand(simd, block, targets.len(), to_anchor, ahead);
            } else {
                self.expand_in_full(simd, targets)?;
            }
        }
    }

    /// Takes the nearest vertices that have not been expanded from the open list, until `most` are chosen.
    #[inline(always)]
    fn choose(&mut self, layer: &Layer, chosen: &mut Chosen, most: usize) {
        let (shape, first, Frontier { open, seen, bound, .. }) = (self.shape, chosen.added, &mut *self.walk.frontier);
        while chosen.len() < most
            && let Some(entry) = open.pop(*bound)
        {
            let entry = if entry == MEASURED { open.pop_measured(*bound) } else { seen.visit(entry).then_some(entry) };
            if let Some(entry) = entry {
                *chosen.entry(chosen.added) = entry;
                chosen.added += 1;
            }
        }
        // A miss in the TLB holds up all later instructions, so several are better taken together.
        for at in first..chosen.added {
            let vertex = *chosen.entry(at) & !MEASURED;
            prefetch_line(shape.address(layer, vertex));
            prefetch_line(shape.address(layer, vertex).wrapping_add(shape.bytes() - LINE));
            self.walk.prefetch_row_number(vertex);
        }
        // Each block is prefetched during the hop before its own, if there is one.
        if chosen.taken == first && chosen.len() > 0 {
            prefetch(shape.address(layer, *chosen.entry(first) & !MEASURED), shape.bytes());
        }
    }

    #[inline(always)]
    pub(super) fn code_distance<S: Simd>(&self, simd: S, block: Block<'_>, ahead: *const u8) -> f32 {
        code_distance(simd, &self.walk.query.probe.bytes, block.code, ahead)
    }

    /// A vertex's distance, and whether its `coded` one could be trusted for that.
    #[inline(always)]
    pub(super) fn correct(&mut self, vertex: u32, block: Block<'_>, coded: f32) -> (f32, bool) {
        if let Some(correction) = self.estimator.correction(coded, block) {
            return (finite(coded + correction), true);
        }
        self.walk.frontier.vertices.clear();
        self.walk.frontier.vertices.push(vertex);
        self.walk.measure_in_full();
        (self.walk.frontier.distances[0], false)
    }

    /// Lists those of a block's first `degree` targets that may be near, given the distance to its anchor. Meanwhile it
    /// prefetches the rest of the block at `ahead`.
    #[inline(always)]
    fn expand<S: Simd>(&mut self, simd: S, block: Block<'_>, degree: usize, to_anchor: f32, ahead: *const u8) {
        let (shape, Frontier { open, seen, bound, fresh, .. }) = (self.shape, &mut *self.walk.frontier);
        let (mut near, mut estimates, sign_bytes) = (0, [[0.0; GROUP]; 2], group_bytes(shape.sign_bits));
        for (group, estimates) in estimates.iter_mut().enumerate().take(shape.groups) {
            let edges = (&block.signs[group * sign_bytes..][..sign_bytes], &block.terms.as_chunks().0[group]);
            let signs_ahead = ahead.wrapping_add(shape.components + group * sign_bytes);
            let lanes = self.walk.query.table.estimate(simd, edges, [to_anchor, 0.0, *bound], signs_ahead, estimates);
            near |= u32::from(lanes) << (group * GROUP);
            (1..3).for_each(|line| prefetch_line(ahead.wrapping_add(shape.bytes() - (2 * group + line) * LINE)));
        }
        near &= (1 << degree) - 1;
        // Whether a target has been seen is a coin toss, so each is written and only the others are counted.
        let mut count = 0;
        while near != 0 {
            let lane = near.trailing_zeros() as usize;
            let target = block.targets[lane] & !MEASURED;
            fresh[count % (2 * GROUP)] = (target, estimates.as_flattened()[lane]);
            count += usize::from(!seen.has(target));
            near &= near - 1;
        }
        open.push(&fresh[..count]);
    }

    /// The rule of trust: where the query is nearer than the codes can tell, so are the edges' estimates.
    #[inline(always)]
    fn expand_in_full<S: Simd>(&mut self, simd: S, targets: &[u32]) -> Result<(), OutOfMemory> {
        let Frontier { seen, vertices, .. } = &mut *self.walk.frontier;
        vertices.clear();
        vertices.extend(targets.iter().filter(|&&target| seen.visit(target)));
        self.walk.take_in_full(simd)
    }
}
