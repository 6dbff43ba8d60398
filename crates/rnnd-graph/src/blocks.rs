//! The *block*, which is a vertex's record in the *fast layout*, and the encoder that writes it. That layout spends
//! memory to keep all that a search needs of a vertex in one place.
//!
//! One read of a block lets a search estimate the distance to the vertex, and to all *targets* of its edges.
//! `Coder::finish` encodes the blocks of a built graph, and the search's block scorer reads them.
//!
//! - A *code* is a *row*, or indexed vector, that has been projected or rotated, clipped to a fixed range, and rounded
//!   to 7 bits a component. Components are measured from `MIDDLE`, which counts as 0.
//! - A vertex's *bias* is added to the squared distance between its code and the query's, to correct that distance.
//! - Its *floor level* is a byte that tells, on a log scale, how much of the row its code has lost to projection and
//!   clipping. If `BlockEncoder::is_product` is set, the byte tells the standard error that this loss causes instead.
//! - The block's *anchor* is the vertex's code, scaled towards 0 as described below.
//! - An edge's *signs* `s` are those of the first `sign_bits` components of `target − anchor`. Each is one bit, which
//!   stands for +1 or −1.
//! - An edge's *term* packs a slope and a threshold into 32 bits. The squared distance from a query's code `q` to the
//!   target is estimated as `|q − anchor|² + slope × (threshold − ⟨q, s⟩)`, plus the vertex's bias.
//!
//! A block has one or two *groups* of sixteen SIMD lanes. Every lane but the block's last is for an edge.
//!
//! | Bytes | Holds |
//! |---|---|
//! | 1 a component | the vertex's own code |
//! | 2 × sign bits, for each group | the edges' signs |
//! | 4 a lane | each edge's term; in the last lane, the vertex's bias as an `f32` |
//! | 4 a lane | each edge's target; in the last lane, a byte each for the floor level, the degree and the pull |
//!
//! An estimate's error grows with the distances from the anchor to the query and to the target. In many dimensions, the
//! neighbours of a vertex with the code `u` lie nearer to `(1 − p) u` than to `u`, so `(1 − p) u` is the anchor. The
//! factor `p` is called the *pull*, and is about one minus the cosine between `u` and a neighbour. The query's distance
//! to the anchor follows from its distance to `u`:
//! `|q − (1 − p) u|² = |q − u|² + p (|q|² − |q − u|²) − p (1 − p) |u|²`. The last of those three parts does not depend
//! on the query, so it is folded into the thresholds.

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

/// The most edges that a block can hold with one group of lanes, and with two groups.
pub const WIDTHS: [usize; 2] = [GROUP - 1, 2 * GROUP - 1];

/// The stored value of a pull of 1. A pull is stored as a whole number of 256ths.
const FULL_PULL: i16 = 256;

/// The sizes of a block's parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The number of components in a code, which is also its size in bytes.
    pub components: usize,
    /// The number of leading components for which an edge has a sign.
    pub sign_bits: usize,
    /// The number of groups of sixteen lanes: 1 or 2.
    pub groups: usize,
}

impl Shape {
    pub(crate) fn widest(codes: &BlockCodes) -> Self {
        let BlockCodes { ref quantizer, sign_bits, .. } = *codes;
        Self { components: quantizer.components(), sign_bits, groups: WIDTHS.len() }
    }

    /// Returns this shape with the number of groups that `width` edges need. Returns `None` if `width` is not one of
    /// [`WIDTHS`], or if no block can have this number of components or sign bits.
    pub fn with_width(self, width: usize) -> Option<Self> {
        /// A search sums lookup-table entries for the signs in 16 bits. With more signs, that sum could overflow.
        const MOST_SIGN_BITS: usize = 4096;
        let groups = 1 + WIDTHS.iter().position(|&most| most == width)?;
        let whole = self.components.is_multiple_of(LINE) && self.sign_bits.is_multiple_of(LINE);
        let fits = (LINE..=self.components.min(MOST_SIGN_BITS)).contains(&self.sign_bits);
        (whole && fits).then_some(Self { groups, ..self })
    }

    /// Returns this shape with the number of groups that the width of `layer` needs.
    #[inline(always)]
    pub(crate) fn of(self, layer: &Layer) -> Self {
        Self { groups: layer.width().div_ceil(GROUP), ..self }
    }

    #[inline(always)]
    pub fn bytes(self) -> usize {
        self.components + self.groups * (group_bytes(self.sign_bits) + 2 * LINE)
    }

    /// Wraps `words`, which hold blocks of this shape, as a layer. Returns `None` unless they hold a whole number of
    /// blocks.
    pub fn layer(self, words: Buffer<u32>) -> Option<Layer> {
        let stride = self.bytes() / size_of::<u32>();
        Layer::of_records(words, stride, stride - self.groups * GROUP..stride - 1)
    }

    /// Returns the block of `vertex`. The layer's blocks must have this shape.
    #[inline(always)]
    pub(crate) fn block(self, layer: &Layer, vertex: u32) -> Block<'_> {
        let words = &layer.words()[vertex as usize * (self.bytes() / 4)..][..self.bytes() / 4];
        let (bytes, lanes) = words.split_at(words.len() - 2 * self.groups * GROUP);
        let ((code, signs), (terms, targets)) =
            (cast_slice(bytes).split_at(self.components), lanes.split_at(self.groups * GROUP));
        Block { code, signs, terms, targets }
    }

    /// Returns the address of a vertex's block, for prefetching only. The vertex may be out of range.
    #[inline(always)]
    pub(crate) fn address(self, layer: &Layer, vertex: u32) -> *const u8 {
        layer.words().as_ptr().wrapping_byte_add((vertex as usize).wrapping_mul(self.bytes())).cast()
    }

    /// Prefetches the two cache lines that hold a vertex's [`Correction`].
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

/// The bias and the floor level of a vertex. With them, a search turns a distance between codes into an estimate of the
/// true distance, and its standard error.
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

/// The inputs for encoding blocks. `codes`, `biases` and `floor_levels` are indexed by a vertex's number in the bottom
/// layer.
#[derive(Clone, Copy)]
pub(crate) struct BlockEncoder<'a> {
    pub isa: Isa,
    pub shape: Shape,
    pub codes: &'a Codes,
    pub biases: &'a [f32],
    pub floor_levels: &'a [u8],
    /// Whether the biases turn distances between codes into negated inner products, as for inner product on rows of
    /// many different norms. Otherwise the biases chiefly make up for the part of each row that its code has lost.
    pub is_product: bool,
    /// Provides the memory for the blocks.
    pub spill: Spill<'a>,
    pub stop: &'a (dyn Fn() -> bool + Sync),
}

impl BlockEncoder<'_> {
    /// Encodes a block for each vertex of `layer`, whose records are only targets. `bottom` converts a vertex's number
    /// in `layer` into its number in the bottom layer. Once `stop` returns true, the remaining blocks are left as
    /// zeros.
    pub fn encode(self, layer: &Layer, bottom: impl Fn(u32) -> u32 + Sync) -> Result<Layer, OutOfMemory> {
        /// The number of vertices that one parallel task encodes.
        const TASK: usize = 512;
        let shape = self.shape.of(layer);
        let stride = shape.bytes() / size_of::<u32>();
        let mut words = self.spill.zeroed(layer.vertices().saturating_mul(stride))?;
        // Two threads that first touch one huge page at the same time would both clear it. Each thread therefore takes
        // a long run of consecutive tasks.
        let tasks = words.as_mut()?.par_chunks_mut(TASK * stride).enumerate().filter(|_| !(self.stop)());
        tasks.for_each(|(task, words)| {
            let first = (task * TASK) as u32;
            let task = Task { encoder: Self { shape, ..self }, layer, bottom: &bottom, first, words };
            dispatch!(self.isa, |simd| task.encode(simd));
        });
        Ok(shape.layer(words).expect("the blocks are whole"))
    }
}

/// The job of encoding consecutive blocks into `words`, starting with the block of vertex `first`.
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
            // The anchor is `(1 − pull) × code`, rounded to whole numbers.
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
            // A row whose norm is several times its code's may have a much larger inner product with a query than the
            // code suggests. An edge to it gets a term whose estimate is hugely negative, so that a search never skips
            // that target.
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

/// Returns the pull of a vertex `u`, in 256ths: `TYPICAL_EDGE × |edge|² / (2 |u|²)`, but at most `MOST`. `square` is
/// `|u|²`, and `edge_square` is `|edge|²` for the vertex's first edge.
///
/// If both ends of the edge have the same norm, `|edge|² / (2 |u|²)` is one minus their cosine. The first edge is the
/// shortest, and is used so that a vertex in a tight cluster stays near its anchor.
#[inline(always)]
fn pull_for(square: f32, edge_square: f32) -> i16 {
    /// A typical edge's squared length is about this many times that of the vertex's shortest edge.
    const TYPICAL_EDGE: f32 = 1.15;
    const MOST: f32 = 0.875;
    (f32::from(FULL_PULL) * (TYPICAL_EDGE * edge_square / (2.0 * square.max(1.0))).min(MOST)) as i16
}

/// The inputs for the terms of up to `N` edges, with an array for each input, so that the divisions are vectorised. The
/// first three fields are those of [`EdgeSums`], and `biases` holds the bias of each edge's target.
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
    pub fn set(&mut self, lane: usize, EdgeSums { positive_source_sum, magnitude, square }: EdgeSums, bias: f32) {
        (self.rising_sources[lane], self.magnitudes[lane]) = (positive_source_sum, magnitude);
        (self.squares[lane], self.biases[lane]) = (square, bias);
    }

    /// Lowers each target's bias `b` to `b − (√b − √source_bias)²`. The source is the vertex that the edges start from.
    ///
    /// That is what the target's bias counts for, relative to the source's, if the query's code has lost as much as the
    /// target's, since nearby rows lose much the same part. Without this discount, no search would step from well coded
    /// rows to poorly coded ones, even when the query itself is one of the poorly coded rows.
    #[inline(always)]
    fn assume_like_losses(&mut self, source_bias: f32) {
        for bias in &mut self.biases {
            let difference = bias.sqrt() - source_bias.sqrt();
            *bias -= difference * difference;
        }
    }

    /// Writes each lane's term to `terms`. The first `count` lanes have edges, and the others get [`NO_EDGE`].
    ///
    /// `anchor_sum` is the sum of the anchor's components that have signs. `anchor_bias` is the amount that a search
    /// includes in its distance to the anchor, and which the thresholds must take off again.
    #[inline(always)]
    pub fn write_terms(&self, anchor_sum: i32, anchor_bias: f32, count: usize, terms: &mut [u32]) {
        let mut all = [0; N];
        for (lane, slot) in all.iter_mut().enumerate() {
            let (positive_source_sum, magnitude) = (self.rising_sources[lane], self.magnitudes[lane]);
            let sums = EdgeSums { positive_source_sum, magnitude, square: self.squares[lane] };
            let term = term(sums, anchor_sum, self.biases[lane] - anchor_bias);
            *slot = if (lane as u32) < count as u32 { term } else { NO_EDGE };
        }
        terms.copy_from_slice(&all[..terms.len()]);
    }
}

/// Returns the term of the edge `r = target − anchor` with the signs `s`, where `extra_bias` is the target's bias less
/// the `anchor_bias` of `Lanes::write_terms`:
///
/// - `slope = GAIN × 2 |r|² / ⟨r, s⟩`
/// - `threshold = ⟨anchor, s⟩ + (|r|² + extra_bias) / slope`
#[inline(always)]
fn term(sums: EdgeSums, anchor_sum: i32, extra_bias: f32) -> u32 {
    /// An edge that is zero in all components that have signs could get a slope of zero. This minimum keeps the slope
    /// large enough for the 16-bit threshold to express the rest of the distance.
    const LEAST_SLOPE: f32 = 0.5;
    /// Estimating from the anchor, rather than from the vertex's code, lets a search rule out more targets. That would
    /// lower the recall at a given beam width, so this factor makes estimates a little too low.
    const GAIN: f32 = 1.015;
    // The slope comes from RaBitQ's unbiased estimate `⟨x, r⟩ ≈ ⟨x, s⟩ |r|² / ⟨r, s⟩`, with `x = query − anchor`. The
    // components have been rotated at random, so those that have signs are representative of all.
    let slope = (GAIN * 2.0 * sums.square as f32 / sums.magnitude.max(1) as f32).max(LEAST_SLOPE);
    edges::term(slope, (2 * sums.positive_source_sum - anchor_sum) as f32 + (sums.square as f32 + extra_bias) / slope)
}
