//! A graph under construction: one flat array of fixed-capacity lists, each behind a lock.

use std::cell::UnsafeCell;
use std::ops::Range;
use std::ptr::NonNull;
use std::time::Duration;

use rayon::prelude::*;
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch_to_write};

use crate::lock::{Held, Lock, Waits};

/// Slots in a cache line. A list is scanned in whole blocks, with no test of its length.
const BLOCK: usize = LINE / size_of::<u32>();

/// A target and a squared length, ordered by length and then by target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge(u64);

impl Edge {
    /// Sorts after every real edge.
    pub const LAST: Self = Self(u64::MAX);

    /// `length` is not negative, so its bits order as it does.
    #[inline(always)]
    pub fn new(target: u32, length: f32) -> Self {
        Self(u64::from(length.to_bits()) << 32 | u64::from(target))
    }

    /// The vertex that the edge leads to.
    #[inline(always)]
    pub fn target(self) -> u32 {
        self.0 as u32
    }

    /// The squared distance between its ends.
    #[inline(always)]
    pub fn length(self) -> f32 {
        f32::from_bits((self.0 >> 32) as u32)
    }
}

#[derive(Default)]
struct Counts {
    old: u16,
    len: u16,
}

#[derive(Default)]
struct Head {
    lock: Lock,
    counts: UnsafeCell<Counts>,
}

/// Every vertex's out-edges.
pub struct Adjacency {
    heads: Vec<Head>,
    /// Per vertex, `stride` inverted targets, so that untouched memory reads as empty, then `stride` lengths.
    slots: NonNull<u32>,
    owner: Buffer<u32>,
    stride: usize,
    capacity: usize,
    waits: Waits,
}

// SAFETY: the counts and slots of a vertex are reached only through `lock`, which holds that vertex's lock.
unsafe impl Sync for Adjacency {}
// SAFETY: `slots` points into `owner`, which moves with it.
unsafe impl Send for Adjacency {}

impl Adjacency {
    /// The bytes that [`Self::prefetch`] prefetches.
    pub const VISIT_BYTES: usize = 5 * LINE;

    /// What a list with room for `capacity` edges takes.
    pub fn bytes_per_vertex(capacity: u16) -> usize {
        size_of::<Head>() + 2 * size_of::<u32>() * usize::from(capacity).next_multiple_of(BLOCK)
    }

    /// The most edges in a list.
    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// `vertices` empty lists with room for `capacity` edges each.
    pub fn new(vertices: usize, capacity: u16) -> Result<Self, OutOfMemory> {
        let (capacity, stride) = (usize::from(capacity), usize::from(capacity).next_multiple_of(BLOCK));
        let mut owner = Buffer::zeroed(vertices.saturating_mul(2 * stride))?;
        let slots = NonNull::from(owner.as_mut()?).cast();
        let mut heads = Vec::new();
        heads.try_reserve_exact(vertices).map_err(|_| OutOfMemory { bytes: vertices * size_of::<Head>() })?;
        if cfg!(rnnd_loom) {
            // Loom's atomics can be made only on its own threads.
            heads.resize_with(vertices, Head::default);
        } else {
            heads.par_extend((0..vertices).into_par_iter().with_min_len(1 << 16).map(|_| Head::default()));
        }
        Ok(Self { heads, slots, owner, stride, capacity, waits: Waits::default() })
    }

    /// The number of vertices.
    pub fn vertices(&self) -> usize {
        self.heads.len()
    }

    /// Waits for a vertex's list. A thread holds one at a time, so there is no deadlock.
    #[inline(always)]
    pub fn lock(&self, vertex: u32) -> List<'_> {
        let head = &self.heads[vertex as usize];
        let held = head.lock.hold(&self.waits);
        // SAFETY: the vertex is in range, its slots are no other's, and its lock is held while the borrows live.
        let (counts, slots) = unsafe {
            let start = self.slots.as_ptr().add(vertex as usize * 2 * self.stride);
            (&mut *head.counts.get(), std::slice::from_raw_parts_mut(start, 2 * self.stride))
        };
        let (targets, lengths) = slots.split_at_mut(self.stride);
        List {
            counts: counts.into(),
            targets: targets.into(),
            lengths: lengths.into(),
            capacity: self.capacity,
            _held: held,
        }
    }

    /// How long threads have waited for lists since this was last asked.
    pub fn take_waits(&self) -> Duration {
        self.waits.take()
    }

    /// Frees what it can of the lists of `vertices`, whose edges then mean nothing.
    pub fn discard(&mut self, vertices: Range<usize>) {
        let slots = |vertex: usize| vertex.saturating_mul(2 * self.stride);
        self.owner.discard(slots(vertices.start)..slots(vertices.end));
    }

    /// Prefetches the part of a list that a post usually touches.
    #[inline(always)]
    pub fn prefetch(&self, vertex: u32) {
        let start = self.slots.as_ptr().wrapping_add(vertex as usize * 2 * self.stride);
        prefetch_to_write(self.heads.as_ptr().wrapping_add(vertex as usize));
        for first in [0, BLOCK, self.stride, self.stride + BLOCK] {
            prefetch_to_write(start.wrapping_add(first));
        }
    }
}

/// One vertex's locked list: its old edges from short to long, then its new ones in no order.
pub struct List<'a> {
    // Pointers, since references would claim to outlive the unlocking in a function that drops the list.
    counts: NonNull<Counts>,
    targets: NonNull<[u32]>,
    lengths: NonNull<[u32]>,
    capacity: usize,
    _held: Held<'a>,
}

impl List<'_> {
    #[inline(always)]
    fn parts(&self) -> (&Counts, &[u32], &[u32]) {
        // SAFETY: the lock is held for as long as `self` lives.
        unsafe { (self.counts.as_ref(), self.targets.as_ref(), self.lengths.as_ref()) }
    }

    #[inline(always)]
    fn parts_mut(&mut self) -> (&mut Counts, &mut [u32], &mut [u32]) {
        // SAFETY: as above, and the three do not overlap.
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

    /// The edges, old ones first.
    #[inline(always)]
    pub fn edges(&self) -> impl ExactSizeIterator<Item = Edge> + '_ {
        let (counts, targets, lengths) = self.parts();
        let pairs = targets[..counts.len.into()].iter().zip(lengths);
        pairs.map(|(&target, &length)| Edge::new(!target, f32::from_bits(length)))
    }

    /// Replaces the list by `edges`, of which the first `old` are old.
    #[inline(always)]
    pub fn set(&mut self, edges: &[Edge], old: usize) {
        let (counts, targets, lengths) = self.parts_mut();
        targets.as_chunks_mut::<BLOCK>().0[..usize::from(counts.len).div_ceil(BLOCK)].fill([0; BLOCK]);
        for ((target, length), edge) in targets[..edges.len()].iter_mut().zip(lengths).zip(edges) {
            (*target, *length) = (!edge.target(), edge.length().to_bits());
        }
        *counts = Counts { old: old as u16, len: edges.len() as u16 };
    }

    /// Adds a new edge unless the list has its target. A full list keeps its old edges and the shortest new
    /// ones, so the order of posts cannot matter.
    #[inline(always)]
    pub fn post(&mut self, edge: Edge) {
        let capacity = self.capacity;
        let (counts, targets, lengths) = self.parts_mut();
        let (len, inverted) = (usize::from(counts.len), !edge.target());
        let mut present = false;
        for block in &targets.as_chunks::<BLOCK>().0[..len.div_ceil(BLOCK)] {
            present |= block.iter().fold(false, |found, &target| found | (target == inverted));
        }
        if len < capacity {
            // Whether an edge is present is a coin toss, so write either way and do not branch.
            (targets[len], lengths[len]) = (if present { 0 } else { inverted }, edge.length().to_bits());
            counts.len += u16::from(!present);
        } else if !present {
            self.evict_for(edge);
        }
    }

    fn evict_for(&mut self, edge: Edge) {
        let longest = self.edges().enumerate().skip(self.old()).max_by_key(|&(_, edge)| edge);
        if let Some((at, _)) = longest.filter(|&(_, longest)| edge < longest) {
            let (_, targets, lengths) = self.parts_mut();
            (targets[at], lengths[at]) = (!edge.target(), edge.length().to_bits());
        }
    }
}

#[cfg(all(test, not(rnnd_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_full_list_keeps_old_edges_and_the_shortest_new_ones() {
        let adjacency = Adjacency::new(2, 3).unwrap();
        let mut list = adjacency.lock(1);
        list.set(&[Edge::new(9, 99.0)], 1);
        for target in [7, 0, 9, 5, 0, 6] {
            list.post(Edge::new(target, target as f32));
        }
        assert_eq!(list.edges().map(Edge::target).collect::<Vec<_>>(), [9, 5, 0]);
        drop(list);
        assert_eq!(adjacency.lock(0).degree(), 0);
    }

    #[test]
    fn only_a_thread_that_finds_a_list_locked_has_waited() {
        let adjacency = Adjacency::new(1, 1).unwrap();
        drop(adjacency.lock(0));
        assert_eq!(adjacency.take_waits(), Duration::ZERO);
        let has_waited = |_| {
            std::thread::scope(|scope| {
                let _list = adjacency.lock(0);
                scope.spawn(|| drop(adjacency.lock(0)));
                std::thread::sleep(Duration::from_millis(5));
            });
            adjacency.take_waits() > Duration::ZERO
        };
        // The other thread may start only after the lock is free again.
        assert!((0..2000).any(has_waited));
    }

    #[test]
    fn a_panic_releases_the_lock() {
        let adjacency = Adjacency::new(1, 1).unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let _list = adjacency.lock(0);
            panic!("while holding the lock");
        }));
        assert!(outcome.is_err());
        assert_eq!(adjacency.lock(0).degree(), 0);
    }
}
