//! The edge lists of all vertices while a graph is built, in one flat array with a fixed capacity for each list.
//!
//! `rnnd-build` and the public `Adjacency` work on these lists from many threads. A thread gets at a list either by
//! taking the vertex's lock, or through a [`Run`], which is a range of vertices that no other thread can access. The
//! vertex that an edge leads to is its *target*.

use std::cell::UnsafeCell;
use std::ops::Range;
use std::ptr::NonNull;
use std::time::Duration;

use rayon::prelude::*;
use rnnd_support::{Buffer, LINE, OutOfMemory, prefetch_to_write};

use super::list::{BLOCK, Counts, List};
use super::lock::{Held, Lock, Waits};

#[derive(Default)]
struct Head {
    lock: Lock,
    counts: UnsafeCell<Counts>,
}

/// The outgoing edges of every vertex.
pub struct EdgeLists {
    heads: Vec<Head>,
    /// For each vertex, `stride` targets and then `stride` lengths. The targets' bits are inverted, so that zeroed
    /// memory reads as empty lists.
    slots: NonNull<u32>,
    /// The allocation that `slots` points into.
    owner: Buffer<u32>,
    /// The capacity, rounded up to whole cache lines of targets.
    stride: usize,
    capacity: usize,
    waits: Waits,
}

// SAFETY: no two threads may access one vertex's counts or slots at once. Through a shared reference, those are
// accessed only under the vertex's lock, or through the one `Run` that contains the vertex.
unsafe impl Sync for EdgeLists {}
// SAFETY: `slots` must stay valid on another thread. It points into the allocation of `owner`, which is sent with it.
unsafe impl Send for EdgeLists {}

impl EdgeLists {
    /// The number of bytes that [`Self::prefetch`] loads. A build's statistics count this much for each visit to a
    /// list.
    pub const VISIT_BYTES: usize = 5 * LINE;

    /// Returns the bytes that a list with room for `capacity` edges takes, including its lock and its counts.
    pub fn bytes_per_vertex(capacity: u16) -> usize {
        size_of::<Head>() + 2 * size_of::<u32>() * usize::from(capacity).next_multiple_of(BLOCK)
    }

    /// The most edges in a list.
    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Makes an empty list for each of this many `vertices`, with room for `capacity` edges.
    pub fn new(vertices: usize, capacity: u16) -> Result<Self, OutOfMemory> {
        let (capacity, stride) = (usize::from(capacity), usize::from(capacity).next_multiple_of(BLOCK));
        let mut owner = Buffer::zeroed(vertices.saturating_mul(2 * stride))?;
        let slots = NonNull::from(owner.as_mut()?).cast();
        let mut heads = Vec::new();
        heads.try_reserve_exact(vertices).map_err(|_| OutOfMemory { bytes: vertices * size_of::<Head>() })?;
        heads.resize_with(vertices, Head::default);
        Ok(Self { heads, slots, owner, stride, capacity, waits: Waits::default() })
    }

    /// The number of vertices.
    pub fn vertices(&self) -> usize {
        self.heads.len()
    }

    /// Waits for the lock of `vertex`, and returns its list. The build holds only one list per thread at a time, so it
    /// cannot deadlock.
    #[inline(always)]
    pub fn lock(&self, vertex: u32) -> List<'_> {
        let held = self.heads[vertex as usize].lock.hold(&self.waits);
        // SAFETY: nothing else may access this list. The result holds the vertex's lock for as long as it lives. A
        // `Run` would bypass the lock, but none exists, because runs borrow `self` exclusively.
        unsafe { self.list(vertex, Some(held)) }
    }

    /// Returns the list of `vertex`, which keeps the lock guard `held` until it is dropped.
    ///
    /// # Safety
    ///
    /// Nothing else may access the vertex's list while the result lives.
    #[inline(always)]
    unsafe fn list<'a>(&'a self, vertex: u32, held: Option<Held<'a>>) -> List<'a> {
        let head = &self.heads[vertex as usize];
        // SAFETY: the slots must be in bounds and unaliased, and so must the counts. Indexing `heads` has shown that
        // the vertex is in range, no two vertices share slots, and the caller guarantees exclusive access.
        let (counts, slots) = unsafe {
            let start = self.slots.as_ptr().add(vertex as usize * 2 * self.stride);
            (&mut *head.counts.get(), std::slice::from_raw_parts_mut(start, 2 * self.stride))
        };
        List::new(counts, slots, self.capacity, held)
    }

    /// Splits `vertices` into runs of `len` consecutive vertices, for threads to work on without locks.
    pub fn runs(&mut self, vertices: Range<usize>, len: usize) -> impl IndexedParallelIterator<Item = Run<'_>> {
        let (lists, end) = (&*self, vertices.end.min(self.vertices()));
        let run = move |first: usize| Run { lists, vertices: first as u32..end.min(first + len) as u32 };
        (vertices.start..end).into_par_iter().step_by(len).map(run)
    }

    /// The number of edges in all lists.
    pub fn total_degree(&mut self) -> usize {
        (0..self.vertices() as u32).map(|vertex| self.degree(vertex)).sum()
    }

    /// The number of a vertex's edges.
    #[inline(always)]
    pub fn degree(&mut self, vertex: u32) -> usize {
        self.heads[vertex as usize].counts.get_mut().len.into()
    }

    /// Returns the total time that threads have waited for locks since the last call.
    pub fn take_waits(&self) -> Duration {
        self.waits.take()
    }

    /// Returns as much of the memory of these vertices' lists to the system as it can. The lists' contents are
    /// meaningless afterwards.
    pub fn discard(&mut self, vertices: Range<usize>) {
        let slots = |vertex: usize| vertex.saturating_mul(2 * self.stride);
        self.owner.discard(slots(vertices.start)..slots(vertices.end));
    }

    /// Prefetches what adding an edge to a list usually touches: its lock and counts, and the first two cache lines of
    /// its targets and of its lengths.
    #[inline(always)]
    pub fn prefetch(&self, vertex: u32) {
        let start = self.slots.as_ptr().wrapping_add(vertex as usize * 2 * self.stride);
        prefetch_to_write(self.heads.as_ptr().wrapping_add(vertex as usize));
        for first in [0, BLOCK, self.stride, self.stride + BLOCK] {
            prefetch_to_write(start.wrapping_add(first));
        }
    }
}

/// A range of vertices whose lists one thread has to itself, so that it needs no locks.
pub struct Run<'a> {
    lists: &'a EdgeLists,
    vertices: Range<u32>,
}

impl Run<'_> {
    #[inline(always)]
    pub fn vertices(&self) -> Range<u32> {
        self.vertices.clone()
    }

    #[inline(always)]
    pub fn list(&mut self, vertex: u32) -> List<'_> {
        assert!(self.vertices.contains(&vertex), "the vertex is in another run");
        // SAFETY: nothing else may access this list. Runs come from an exclusive borrow of all lists, so no list is
        // locked. No two runs share a vertex, and the result borrows this run exclusively.
        unsafe { self.lists.list(vertex, None) }
    }

    /// Calls [`EdgeLists::prefetch`]. The vertex need not be in this run, since a prefetch accesses nothing.
    #[inline(always)]
    pub fn prefetch(&self, vertex: u32) {
        self.lists.prefetch(vertex);
    }
}

#[cfg(all(test, not(rnnd_loom)))]
mod tests {
    use rnnd_support::random;

    use super::super::Edge;
    use super::*;

    #[test]
    fn new_edges_sort_behind_the_old_at_every_length() {
        let lists = EdgeLists::new(1, 70).unwrap();
        for len in 0..=70 {
            let edge = |at: u32| Edge::new(i32::MAX as u32 - 1 - at, random::below(len, at.into(), 9) as f32 * 1e37);
            let (mut edges, old) = (Vec::from_iter((0..len as u32).map(edge)), len as usize / 3);
            edges[..old].sort_unstable();
            let mut list = lists.lock(0);
            list.set(&edges, old);
            list.sort_new();
            edges[old..].sort_unstable();
            assert_eq!((Vec::from_iter(list.edges()), list.old()), (edges, old));
        }
    }

    #[test]
    fn each_vertex_is_in_a_run() {
        let mut lists = EdgeLists::new(3000, 4).unwrap();
        lists.runs(0..9999, 7).for_each(|mut run| {
            run.vertices().for_each(|vertex| _ = run.list(vertex).post(Edge::new(0, 1.0)));
        });
        assert_eq!(lists.total_degree(), 3000);
    }

    #[test]
    fn a_full_list_keeps_old_edges_and_the_shortest_new_ones() {
        let lists = EdgeLists::new(2, 3).unwrap();
        let mut list = lists.lock(1);
        list.set(&[Edge::new(9, 99.0)], 1);
        for target in [7, 0, 9, 5, 0, 6] {
            list.post(Edge::new(target, target as f32));
        }
        assert_eq!(list.edges().map(Edge::target).collect::<Vec<_>>(), [9, 5, 0]);
        drop(list);
        assert_eq!(lists.lock(0).degree(), 0);
    }

    #[test]
    fn only_a_thread_that_finds_a_list_locked_has_waited() {
        let lists = EdgeLists::new(1, 1).unwrap();
        drop(lists.lock(0));
        assert_eq!(lists.take_waits(), Duration::ZERO);
        let has_waited = |_| {
            std::thread::scope(|scope| {
                let _list = lists.lock(0);
                scope.spawn(|| drop(lists.lock(0)));
                std::thread::sleep(Duration::from_millis(5));
            });
            lists.take_waits() > Duration::ZERO
        };
        // The spawned thread may start only after the lock has been released, so one attempt is not enough.
        assert!((0..2000).any(has_waited));
    }

    #[test]
    fn a_panic_releases_the_lock() {
        let lists = EdgeLists::new(1, 1).unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let _list = lists.lock(0);
            panic!("while holding the lock");
        }));
        assert!(outcome.is_err());
        assert_eq!(lists.lock(0).degree(), 0);
    }
}
