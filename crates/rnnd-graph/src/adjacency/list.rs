//! One vertex's list of edges while a graph is built.

use std::ptr::NonNull;

use rnnd_support::LINE;

use super::lock::Held;

/// Slots in a cache line. A list is scanned in whole blocks, with no test of its length.
pub(super) const BLOCK: usize = LINE / size_of::<u32>();

/// A target and a squared length, ordered by length and then by target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge(u64);

impl Edge {
    /// Sorts after every real edge.
    pub const LAST: Self = Self(u64::MAX);

    /// `length` is not negative, so its bits order as it does.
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

    /// The squared distance between its ends.
    #[inline(always)]
    pub fn length(self) -> f32 {
        f32::from_bits(self.length_bits())
    }

    #[inline(always)]
    pub fn length_bits(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

#[derive(Default)]
pub(super) struct Counts {
    old: u16,
    pub len: u16,
}

/// One vertex's edges, which nothing else can reach meanwhile. The *old* ones, which RNN-Descent has tested against
/// each other, come first and from short to long. The *new* ones follow in no order.
pub struct List<'a> {
    // These are pointers, since references would claim to outlive the unlocking in a function that drops the list.
    counts: NonNull<Counts>,
    /// The targets with their bits inverted, so that untouched memory reads as padding.
    targets: NonNull<[u32]>,
    lengths: NonNull<[u32]>,
    capacity: usize,
    _held: Option<Held<'a>>,
}

impl<'a> List<'a> {
    /// `slots` holds the targets and then as many lengths, each in whole blocks.
    #[inline(always)]
    pub(super) fn new(counts: &'a mut Counts, slots: &'a mut [u32], capacity: usize, held: Option<Held<'a>>) -> Self {
        let (targets, lengths) = slots.split_at_mut(slots.len() / 2);
        Self { counts: counts.into(), targets: targets.into(), lengths: lengths.into(), capacity, _held: held }
    }

    #[inline(always)]
    fn parts(&self) -> (&Counts, &[u32], &[u32]) {
        // SAFETY: the pointers came from exclusive borrows that last as long as `self`.
        unsafe { (self.counts.as_ref(), self.targets.as_ref(), self.lengths.as_ref()) }
    }

    #[inline(always)]
    fn parts_mut(&mut self) -> (&mut Counts, &mut [u32], &mut [u32]) {
        // SAFETY: as in `parts`, and the three do not overlap.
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

    /// Copies the targets to the start of `out` in whole blocks of 16, which are padded with `u32::MAX`.
    #[inline(always)]
    pub fn copy_targets(&self, out: &mut [u32]) {
        let (blocks, out) = (self.parts().1.as_chunks::<BLOCK>().0, out.as_chunks_mut::<BLOCK>().0);
        for_each_block(self.degree(), blocks.len(), |at| out[at] = blocks[at].map(|inverted| !inverted));
    }

    /// Gives the edges these lengths, in order.
    #[inline(always)]
    pub fn set_lengths(&mut self, lengths: &[f32]) {
        self.parts_mut().2[..lengths.len()].copy_from_slice(bytemuck::cast_slice(lengths));
    }

    /// Replaces the list by `edges`, of which the first `old` are old.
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

    /// Removes a new edge, whose place the last one takes.
    pub fn swap_remove(&mut self, at: usize) {
        let (counts, targets, lengths) = self.parts_mut();
        counts.len -= 1;
        let last = usize::from(counts.len);
        (targets[at], lengths[at]) = (targets[last], lengths[last]);
        targets[last] = 0;
    }

    /// Adds a new edge unless the list has its target, and returns whether it did. A full list keeps its old edges and
    /// the shortest new ones, so the order of posts cannot matter.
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
        // Whether an edge is present is a coin toss, so it is written either way and nothing branches.
        (targets[len], lengths[len]) = (if present { 0 } else { inverted }, edge.length_bits());
        counts.len += u16::from(!present);
        !present
    }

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

    /// Keeps the first `degree` edges, and calls them all new.
    #[inline(always)]
    pub fn truncate_and_renew(&mut self, degree: usize) {
        let (counts, targets, _) = self.parts_mut();
        if let Some(cut) = targets.get_mut(degree..counts.len.into()) {
            cut.fill(0);
            counts.len = degree as u16;
        }
        counts.old = 0;
    }

    /// Each edge goes to the place that the number of edges before it gives. That takes `N²` comparisons, but they are
    /// vectorised and none branches, which is several times as fast as an insertion sort.
    #[inline(always)]
    fn sort_by_ranks<const N: usize>(&mut self) {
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

/// Calls `each` with the numbers of enough of a list's `blocks` to cover `len` edges. Most lists fill one or two, and
/// always taking two costs less than a mispredicted branch.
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
