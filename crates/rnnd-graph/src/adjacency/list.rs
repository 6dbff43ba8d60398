//! One vertex's list of edges while a graph is built.
//!
//! `EdgeLists` owns the memory of all lists, and lends out a [`List`] for one vertex at a time. An edge leads to its
//! *target*. As in RNN-Descent, an edge is *old* once pruning has tested it against the list's other old edges, and
//! *new* until then. To *post* an edge is to offer it to a list, which may turn it down.

use std::ptr::NonNull;

use rnnd_support::LINE;

use super::lock::Held;

/// The number of targets in a *block*, which is one cache line. Lists are padded to whole blocks, so that a loop over a
/// block need not test where the list ends.
pub(super) const BLOCK: usize = LINE / size_of::<u32>();

/// An edge's target and its length, which is the distance between its ends as the caller measures it, usually squared.
/// Edges sort by length, and then by target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge(u64);

impl Edge {
    /// A sentinel that sorts after every real edge.
    pub const LAST: Self = Self(u64::MAX);

    /// Makes an edge. `length` must not be negative, because edges are compared by the bits of their lengths.
    #[inline(always)]
    pub fn new(target: u32, length: f32) -> Self {
        Self::from_bits(target, length.to_bits())
    }

    #[inline(always)]
    pub fn from_bits(target: u32, length_bits: u32) -> Self {
        Self(u64::from(length_bits) << 32 | u64::from(target))
    }

    /// The vertex that the edge leads to.
    #[inline(always)]
    pub fn target(self) -> u32 {
        self.0 as u32
    }

    /// Returns the length that `Edge::new` was given.
    #[inline(always)]
    pub fn length(self) -> f32 {
        f32::from_bits(self.length_bits())
    }

    #[inline(always)]
    pub fn length_bits(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// The number of a list's old edges, and the number of all its edges.
#[derive(Default)]
pub(super) struct Counts {
    old: u16,
    pub len: u16,
}

/// Exclusive access to one vertex's edges. The old edges come first, sorted from short to long. The new edges follow,
/// in no particular order.
pub struct List<'a> {
    // The next three fields are pointers, not references. A reference in a function's argument must stay exclusive
    // until the function returns, which it would not if the function dropped the list and so released the lock.
    counts: NonNull<Counts>,
    /// The targets with their bits inverted, so that zeroed memory reads as the padding value `u32::MAX`.
    targets: NonNull<[u32]>,
    lengths: NonNull<[u32]>,
    capacity: usize,
    _held: Option<Held<'a>>,
}

impl<'a> List<'a> {
    /// Wraps one vertex's memory. The first half of `slots` holds the targets and the second half the lengths, each in
    /// whole blocks. `held` is the vertex's lock, or `None` if the caller has exclusive access without one.
    #[inline(always)]
    pub(super) fn new(counts: &'a mut Counts, slots: &'a mut [u32], capacity: usize, held: Option<Held<'a>>) -> Self {
        let (targets, lengths) = slots.split_at_mut(slots.len() / 2);
        Self { counts: counts.into(), targets: targets.into(), lengths: lengths.into(), capacity, _held: held }
    }

    #[inline(always)]
    fn parts(&self) -> (&Counts, &[u32], &[u32]) {
        // SAFETY: the pointers must be valid, and nothing may write through them meanwhile. `new` made them from
        // exclusive borrows that last as long as `self`, and writing needs `&mut self`.
        unsafe { (self.counts.as_ref(), self.targets.as_ref(), self.lengths.as_ref()) }
    }

    #[inline(always)]
    fn parts_mut(&mut self) -> (&mut Counts, &mut [u32], &mut [u32]) {
        // SAFETY: the pointers must be valid and unaliased. `new` made them from three disjoint exclusive borrows that
        // last as long as `self`, and `self` is borrowed exclusively here.
        unsafe { (self.counts.as_mut(), self.targets.as_mut(), self.lengths.as_mut()) }
    }

    /// The number of edges.
    #[inline(always)]
    pub fn degree(&self) -> usize {
        self.parts().0.len.into()
    }

    /// The number of old edges.
    #[inline(always)]
    pub fn old(&self) -> usize {
        self.parts().0.old.into()
    }

    #[inline(always)]
    pub fn edge(&self, at: usize) -> Edge {
        Edge::from_bits(!self.parts().1[at], self.parts().2[at])
    }

    /// The edges, old ones first.
    #[inline(always)]
    pub fn edges(&self) -> impl ExactSizeIterator<Item = Edge> + '_ {
        let (counts, targets, lengths) = self.parts();
        targets[..counts.len.into()].iter().zip(lengths).map(|(&target, &length)| Edge::from_bits(!target, length))
    }

    /// Copies the targets to the start of `out`, in whole blocks of 16 that are padded with `u32::MAX`. `out` must have
    /// room for two blocks if the list's capacity is over 16, however few edges there are.
    #[inline(always)]
    pub fn copy_targets(&self, out: &mut [u32]) {
        let (blocks, out) = (self.parts().1.as_chunks::<BLOCK>().0, out.as_chunks_mut::<BLOCK>().0);
        for_each_block(self.degree(), blocks.len(), |at| out[at] = blocks[at].map(|inverted| !inverted));
    }

    /// Sets the length of the edge at each position `i` to `lengths[i]`. The edges are not sorted again.
    #[inline(always)]
    pub fn set_lengths(&mut self, lengths: &[f32]) {
        self.parts_mut().2[..lengths.len()].copy_from_slice(bytemuck::cast_slice(lengths));
    }

    /// Replaces the list's contents by `edges`. The first `old` of them count as old edges, and must be sorted.
    #[inline(always)]
    pub fn set(&mut self, edges: &[Edge], old: usize) {
        let (counts, targets, lengths) = self.parts_mut();
        let blocks = targets.as_chunks_mut::<BLOCK>().0;
        for_each_block(counts.len.into(), blocks.len(), |at| blocks[at] = [0; BLOCK]);
        for ((target, length), edge) in targets[..edges.len()].iter_mut().zip(lengths).zip(edges) {
            (*target, *length) = (!edge.target(), edge.length_bits());
        }
        *counts = Counts { old: old as u16, len: edges.len() as u16 };
    }

    /// Removes the edge at position `at`, and moves the last edge into its position. The removed edge must be a new
    /// one, since the old edges must stay sorted.
    pub fn swap_remove(&mut self, at: usize) {
        let (counts, targets, lengths) = self.parts_mut();
        counts.len -= 1;
        let last = usize::from(counts.len);
        (targets[at], lengths[at]) = (targets[last], lengths[last]);
        targets[last] = 0;
    }

    /// Adds `edge` as a new edge, unless the list has an edge to that target already. Returns whether it was added.
    ///
    /// A full list keeps its old edges and the shortest of the new ones, so the edges that are kept do not depend on
    /// the order of the posts, as long as a target is always posted with the same length.
    #[inline(always)]
    pub fn post(&mut self, edge: Edge) -> bool {
        let capacity = self.capacity;
        let (counts, targets, lengths) = self.parts_mut();
        let (len, inverted, blocks) = (usize::from(counts.len), !edge.target(), targets.as_chunks::<BLOCK>().0);
        let mut present = false;
        for_each_block(len, blocks.len(), |at| {
            present |= blocks[at].iter().fold(false, |found, &target| found | (target == inverted));
        });
        if len >= capacity {
            return !present && self.evict_for(edge);
        }
        // A branch on `present` would be unpredictable. The next free slot is therefore written either way, with
        // padding if the target is present, and only the count depends on the outcome.
        (targets[len], lengths[len]) = (if present { 0 } else { inverted }, edge.length_bits());
        counts.len += u16::from(!present);
        !present
    }

    /// Replaces the longest new edge by `edge`, if `edge` is shorter. Returns whether it did.
    #[inline(always)]
    fn evict_for(&mut self, edge: Edge) -> bool {
        let (counts, targets, lengths) = self.parts_mut();
        let new = usize::from(counts.old)..counts.len.into();
        let (targets, lengths) = (&mut targets[new.clone()], &mut lengths[new]);
        let edges = targets.iter().zip(&*lengths).map(|(&target, &length)| Edge::from_bits(!target, length));
        let longest = edges.fold(Edge::default(), Edge::max);
        let Some(at) = targets.iter().position(|&target| target == !longest.target()).filter(|_| edge < longest) else {
            return false;
        };
        (targets[at], lengths[at]) = (!edge.target(), edge.length_bits());
        true
    }

    /// Puts the new edges in order from short to long. No length may be negative.
    #[inline(always)]
    pub fn sort_new(&mut self) {
        match self.degree().div_ceil(BLOCK) {
            0 => {}
            1 => self.sort_by_ranks::<BLOCK>(),
            2 => self.sort_by_ranks::<{ 2 * BLOCK }>(),
            3 => self.sort_by_ranks::<{ 3 * BLOCK }>(),
            _ => self.sort_long_list(),
        }
    }

    /// Keeps only the first `degree` edges, and marks all of those as new.
    #[inline(always)]
    pub fn truncate_and_mark_new(&mut self, degree: usize) {
        let (counts, targets, _) = self.parts_mut();
        if let Some(cut) = targets.get_mut(degree..counts.len.into()) {
            cut.fill(0);
            counts.len = degree as u16;
        }
        counts.old = 0;
    }

    /// Sorts a list of at most `N` edges, keeping the old edges before the new ones. Each edge moves to its rank, which
    /// is the number of edges that sort before it. That takes `N²` comparisons, but they are vectorised and none
    /// branches, which is several times as fast as an insertion sort.
    #[inline(always)]
    fn sort_by_ranks<const N: usize>(&mut self) {
        /// The mask of a 31-bit field. A sort key is `is_new << 62 | length << 31 | target`.
        const FIELD: i64 = (1 << 31) - 1;
        let (counts, targets, lengths) = self.parts_mut();
        let (old, len) = (usize::from(counts.old), usize::from(counts.len).min(N));
        let (targets, lengths, mut keys, mut ranks) = (&mut targets[..N], &mut lengths[..N], [0; N], [0i64; N]);
        for at in 0..N {
            let (length, target) = (i64::from(lengths[at]) & FIELD, i64::from(!targets[at]) & FIELD);
            keys[at] = i64::from(at >= old) << 62 | length << 31 | target;
        }
        for &key in &keys[..len] {
            for at in 0..N {
                ranks[at] += i64::from(key < keys[at]);
            }
        }
        for (&key, &rank) in keys[..len].iter().zip(&ranks) {
            (targets[rank as usize], lengths[rank as usize]) = (!(key & FIELD) as u32, (key >> 31 & FIELD) as u32);
        }
    }

    #[inline(never)]
    fn sort_long_list(&mut self) {
        let (mut edges, old) = (Vec::from_iter(self.edges()), self.old());
        edges[old..].sort_unstable();
        self.set(&edges, old);
    }
}

/// Calls `each` with the index of every block that holds one of a list's `len` edges. `blocks` is the number of blocks
/// that the list has room for.
///
/// The first two blocks are visited even if they are empty. Most lists fill one or two blocks, and always visiting two
/// costs less than a mispredicted branch.
#[inline(always)]
fn for_each_block(len: usize, blocks: usize, mut each: impl FnMut(usize)) {
    each(0);
    if blocks > 1 {
        each(1);
    }
    for at in 2..len.div_ceil(BLOCK) {
        each(at);
    }
}
