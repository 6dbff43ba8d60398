//! The fast layout's record of a vertex: enough to measure it and to rank all its neighbours.
//!
//! A block has one or two groups of sixteen lanes. Every lane but the last is for an edge.
//!
//! | Bytes | Holds |
//! |---|---|
//! | a component each | the vertex's own 7-bit code |
//! | 2 × sign bits, per group | the signs of each target less the block's *anchor* |
//! | 4 a lane | each edge's slope and threshold; in the last, the `f32` to add to the code's distance |
//! | 4 a lane | each edge's target; in the last, a byte each for the floor level, the number of edges and the pull |
//!
//! An estimate's error grows with the distances from the anchor to the query and to the target. In many dimensions,
//! the neighbours of a vertex `u` lie nearer to `(1 − p) u` than to `u`, where 0 is the middle of the codes and `p`, the
//! *pull*, is about `1 − cos`. The distance to that anchor follows from the one to `u`:
//! `|q − (1 − p) u|² = |q − u|² + p (|q|² − |q − u|²) − p (1 − p) |u|²`. The thresholds hold the last term.

use bytemuck::{cast_slice, cast_slice_mut};
use rayon::prelude::*;
use rnnd_codes::codes::{BlockCodes, Codes};
use rnnd_codes::kernels::edges::{self, EdgeSums, GROUP, GroupEncoder, MIDDLE, NO_EDGE, group_bytes};
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_support::{Buffer, LINE, OutOfMemory, Spill, prefetch_line};

use crate::coding::TOO_LONG;
use crate::layer::{Layer, NONE};

/// The most edges in a block of one group, and of two.
pub const WIDTHS: [usize; 2] = [GROUP - 1, 2 * GROUP - 1];

/// A pull is stored in 256ths.
const FULL_PULL: i16 = 256;

/// The sizes of a block's parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub components: usize,
    pub sign_bits: usize,
    pub groups: usize,
}

impl Shape {
    pub(crate) fn widest(codes: &BlockCodes) -> Self {
        let BlockCodes { ref quantizer, sign_bits, .. } = *codes;
        Self { components: quantizer.components(), sign_bits, groups: WIDTHS.len() }
    }

    /// The same for `width` edges; `None` unless blocks can have these sizes.
    pub fn with_width(self, width: usize) -> Option<Self> {
        /// With more, a sum of table entries would leave 16 bits.
        const MOST_SIGN_BITS: usize = 4096;
        let groups = 1 + WIDTHS.iter().position(|&most| most == width)?;
        let whole = self.components.is_multiple_of(LINE) && self.sign_bits.is_multiple_of(LINE);
        let fits = (LINE..=self.components.min(MOST_SIGN_BITS)).contains(&self.sign_bits);
        (whole && fits).then_some(Self { groups, ..self })
    }

    /// The same with as many groups as `layer` has.
    #[inline(always)]
    pub(crate) fn of(self, layer: &Layer) -> Self {
        Self { groups: layer.width().div_ceil(GROUP), ..self }
    }

    #[inline(always)]
    pub fn bytes(self) -> usize {
        self.components + self.groups * (group_bytes(self.sign_bits) + 2 * LINE)
    }

    /// Stored blocks as a layer; `None` unless they are whole.
    pub fn layer(self, words: Buffer<u32>) -> Option<Layer> {
        let stride = self.bytes() / size_of::<u32>();
        Layer::of_records(words, stride, stride - self.groups * GROUP..stride - 1)
    }

    /// A vertex's block in a layer of this shape.
    #[inline(always)]
    pub(crate) fn block(self, layer: &Layer, vertex: u32) -> Block<'_> {
        let words = &layer.words()[vertex as usize * (self.bytes() / 4)..][..self.bytes() / 4];
        let (bytes, lanes) = words.split_at(words.len() - 2 * self.groups * GROUP);
        let ((code, signs), (terms, targets)) =
            (cast_slice(bytes).split_at(self.components), lanes.split_at(self.groups * GROUP));
        Block { code, signs, terms, targets }
    }

    /// Where a vertex's block starts, for prefetching.
    #[inline(always)]
    pub(crate) fn address(self, layer: &Layer, vertex: u32) -> *const u8 {
        layer.words().as_ptr().wrapping_byte_add((vertex as usize).wrapping_mul(self.bytes())).cast()
    }

    /// Prefetches a vertex's [`Correction`].
    #[inline(always)]
    pub(crate) fn prefetch_correction(self, layer: &Layer, vertex: u32) {
        let last = self.address(layer, vertex).wrapping_add(self.bytes() - 1);
        prefetch_line(last);
        prefetch_line(last.wrapping_sub(self.groups * LINE));
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    pub code: &'a [u8],
    pub signs: &'a [u8],
    pub terms: &'a [u32],
    pub targets: &'a [u32],
}

/// What turns a vertex's code distance into an estimate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    pub bias: f32,
    pub floor_level: u8,
}

impl Block<'_> {
    #[inline(always)]
    pub fn correction(&self) -> Correction {
        let (bias, last) = (self.terms[self.terms.len() - 1], self.targets[self.targets.len() - 1]);
        Correction { bias: f32::from_bits(bias), floor_level: last as u8 }
    }

    #[inline(always)]
    pub fn pull(&self) -> f32 {
        f32::from((self.targets[self.targets.len() - 1] >> 16) as u8) / f32::from(FULL_PULL)
    }

    #[inline(always)]
    pub fn degree(&self) -> usize {
        usize::from((self.targets[self.targets.len() - 1] >> 8) as u8).min(self.targets.len() - 1)
    }
}

/// What blocks are made from. All is by bottom vertex.
#[derive(Clone, Copy)]
pub(crate) struct BlockEncoder<'a> {
    pub isa: Isa,
    pub shape: Shape,
    pub codes: &'a Codes,
    pub biases: &'a [f32],
    pub floor_levels: &'a [u8],
    /// Whether the biases turn code distances into products. Otherwise they hold what the codes have lost.
    pub is_product: bool,
    pub spill: Spill<'a>,
    pub stop: &'a (dyn Fn() -> bool + Sync),
}

impl BlockEncoder<'_> {
    /// The blocks for a `layer` of plain targets, in which `bottom` gives each vertex's number at the bottom.
    /// Once `stop` says so, the rest are left blank.
    pub fn encode(self, layer: &Layer, bottom: impl Fn(u32) -> u32 + Sync) -> Result<Layer, OutOfMemory> {
        /// Vertices in a parallel task.
        const TASK: usize = 512;
        let shape = self.shape.of(layer);
        let stride = shape.bytes() / size_of::<u32>();
        let mut words = self.spill.zeroed(layer.vertices().saturating_mul(stride))?;
        // Two threads that first touch one huge page would both clear it, so each takes a long run of tasks.
        let tasks = words.as_mut()?.par_chunks_mut(TASK * stride).enumerate().filter(|_| !(self.stop)());
        tasks.for_each(|(task, words)| {
            let first = (task * TASK) as u32;
            let task = Task { encoder: Self { shape, ..self }, layer, bottom: &bottom, first, words };
            dispatch!(self.isa, |simd| task.encode(simd));
        });
        Ok(shape.layer(words).expect("the blocks are whole"))
    }
}

struct Task<'a, F> {
    encoder: BlockEncoder<'a>,
    layer: &'a Layer,
    bottom: &'a F,
    first: u32,
    words: &'a mut [u32],
}

impl<F: Fn(u32) -> u32> Task<'_, F> {
    #[inline(always)]
    fn encode<S: Simd>(self, simd: S) {
        let Self {
            encoder: BlockEncoder { shape, codes, biases, floor_levels, is_product, .. }, layer, bottom, ..
        } = self;
        let (lanes, last) = (shape.groups * GROUP, layer.vertices() as u32 - 1);
        let (mut anchor, mut group) = (vec![0; shape.components], GroupEncoder::new(shape.sign_bits));
        let mut next = layer.neighbors(self.first);
        for (vertex, words) in (self.first..).zip(self.words.chunks_exact_mut(shape.bytes() / 4)) {
            let (bytes, words) = words.split_at_mut(words.len() - 2 * lanes);
            let ((code, signs), (terms, targets)) =
                (cast_slice_mut(bytes).split_at_mut(shape.components), words.split_at_mut(lanes));
            let (from, neighbors) =
                (bottom(vertex), std::mem::replace(&mut next, layer.neighbors(last.min(vertex + 1))));
            let mut coming = next.iter().map(|&target| bottom(target));
            let mut prefetch_next =
                || coming.next().map(|to| (codes.prefetch(to), prefetch_line(&biases[to as usize])));
            code.copy_from_slice(codes.code(from));
            let (square, mut pull) = (edges::square(simd, code), 0);
            if let Some(&first) = neighbors.first() {
                pull = pull_for(square, edges::code_distance(simd, code, codes.code(bottom(first)), code.as_ptr()));
            }
            let kept = |value: u8| ((i16::from(value) - i16::from(MIDDLE)) * (FULL_PULL - pull) + FULL_PULL / 2) >> 8;
            anchor.iter_mut().zip(&*code).for_each(|(slot, &value)| *slot = MIDDLE.wrapping_add(kept(value) as u8));
            let anchor_sum = anchor[..shape.sign_bits].iter().map(|&value| i32::from(value) - i32::from(MIDDLE)).sum();
            let share = f32::from(pull) / f32::from(FULL_PULL);
            let own_bias = biases[from as usize] + share * (1.0 - share) * square;
            targets.fill(NONE);
            let mut pending = Lanes::<{ 2 * GROUP }>::default();
            let signs = signs.chunks_exact_mut(group_bytes(shape.sign_bits));
            for ((first, neighbors), signs) in (0..).step_by(GROUP).zip(neighbors.chunks(GROUP)).zip(signs) {
                for (lane, &target) in (first..).zip(neighbors) {
                    prefetch_next();
                    let sums = group.encode(simd, &anchor, codes.code(bottom(target)), lane);
                    pending.set(lane, sums, biases[bottom(target) as usize]);
                    targets[lane] = target;
                }
                group.finish(simd, signs);
            }
            if !is_product {
                pending.assume_like_losses(biases[from as usize]);
            }
            pending.write_terms(anchor_sum, own_bias, neighbors.len(), terms);
            // No estimate can rule out a row that is far too long for its code.
            if is_product {
                let lanes =
                    terms.iter_mut().zip(neighbors).filter(|(_, to)| floor_levels[bottom(**to) as usize] == TOO_LONG);
                lanes.for_each(|(term, _)| *term = edges::term(1e9, f32::MIN));
            }
            while prefetch_next().is_some() {}
            terms[lanes - 1] = biases[from as usize].to_bits();
            targets[lanes - 1] =
                u32::from(floor_levels[from as usize]) | (neighbors.len() as u32) << 8 | (pull as u32) << 16;
        }
    }
}

/// The pull of a vertex with this `square`, given that of its first edge: `|edge|² / 2 |u|²`, which is `1 − cos` if both
/// ends are as long. That edge is the shortest, so that a vertex in a tight cluster stays near its anchor.
#[inline(always)]
fn pull_for(square: f32, edge_square: f32) -> i16 {
    /// Most edges are this much longer than the shortest.
    const TYPICAL_EDGE: f32 = 1.15;
    const MOST: f32 = 0.875;
    (f32::from(FULL_PULL) * (TYPICAL_EDGE * edge_square / (2.0 * square.max(1.0))).min(MOST)) as i16
}

/// What the terms of some edges are made from, lane by lane, so that their divisions can be done together.
pub(crate) struct Lanes<const N: usize> {
    rising_sources: [i32; N],
    magnitudes: [i32; N],
    squares: [i32; N],
    biases: [f32; N],
}

impl<const N: usize> Default for Lanes<N> {
    fn default() -> Self {
        Self { rising_sources: [0; N], magnitudes: [0; N], squares: [0; N], biases: [0.0; N] }
    }
}

impl<const N: usize> Lanes<N> {
    #[inline(always)]
    pub fn set(&mut self, lane: usize, EdgeSums { rising_source, magnitude, square }: EdgeSums, bias: f32) {
        (self.rising_sources[lane], self.magnitudes[lane]) = (rising_source, magnitude);
        (self.squares[lane], self.biases[lane]) = (square, bias);
    }

    /// Lowers the targets' biases to what they count for if the query has lost as much as they have. Without that, no
    /// walk would step from well coded rows to poorly coded ones, even when the query is one of those.
    #[inline(always)]
    fn assume_like_losses(&mut self, source_bias: f32) {
        for bias in &mut self.biases {
            let difference = bias.sqrt() - source_bias.sqrt();
            *bias -= difference * difference;
        }
    }

    /// The first `count` lanes have edges.
    #[inline(always)]
    pub fn write_terms(&self, anchor_sum: i32, anchor_bias: f32, count: usize, terms: &mut [u32]) {
        let mut all = [0; N];
        for (lane, slot) in all.iter_mut().enumerate() {
            let (rising_source, magnitude) = (self.rising_sources[lane], self.magnitudes[lane]);
            let sums = EdgeSums { rising_source, magnitude, square: self.squares[lane] };
            let term = term(sums, anchor_sum, self.biases[lane] - anchor_bias);
            *slot = if (lane as u32) < count as u32 { term } else { NO_EDGE };
        }
        terms.copy_from_slice(&all[..terms.len()]);
    }
}

/// The term of an edge whose target has `rise` more bias than its source.
#[inline(always)]
fn term(sums: EdgeSums, anchor_sum: i32, rise: f32) -> u32 {
    /// For an edge that the signed components do not see: steep enough that a threshold can carry the rest.
    const LEAST_SLOPE: f32 = 0.5;
    /// Estimates a little too low keep a beam's recall, which the anchor would lower by ruling out more.
    const GAIN: f32 = 1.015;
    // RaBitQ's unbiased estimate, for a target `r` from the anchor: `⟨x, r⟩ ≈ ⟨x, s⟩ |r|² / ⟨r, s⟩`. Components are
    // rotated at random, so those with signs stand for all.
    let slope = (GAIN * 2.0 * sums.square as f32 / sums.magnitude.max(1) as f32).max(LEAST_SLOPE);
    edges::term(slope, (2 * sums.rising_source - anchor_sum) as f32 + (sums.square as f32 + rise) / slope)
}
