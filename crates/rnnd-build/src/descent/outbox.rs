//! A buffer for the edges that one parallel task of RNN-Descent adds to other vertices' edge lists.
//!
//! A task may edit only its own vertices' lists, so it collects such edges here. They are delivered once all
//! tasks that ran at the same time have ended.

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{OutOfMemory, reserve};

/// An `edge` that is to be added to the list of the vertex `to`.
#[derive(Clone, Copy, Default)]
pub(super) struct Handoff {
    pub to: u32,
    pub edge: Edge,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// The first `len` entries are waiting for delivery. The rest are unused slots.
    handoffs: Vec<Handoff>,
    len: usize,
}

impl Outbox {
    /// Makes room for `more` handoffs.
    #[inline(always)]
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if let Some(more @ 1..) = (self.len + more).checked_sub(self.handoffs.len()) {
            reserve(&mut self.handoffs, more)?;
            self.handoffs.resize(self.handoffs.capacity(), Handoff::default());
        }
        Ok(())
    }

    /// Returns the next `count` unused slots, for which there must be room. Nothing written there counts until
    /// [`Self::send`] is called, so a loop can write every handoff without branching, and overwrite the unwanted ones.
    #[inline(always)]
    pub fn unused_slots(&mut self, count: usize) -> &mut [Handoff] {
        &mut self.handoffs[self.len..][..count]
    }

    /// Queues the first `count` of the [unused slots](Self::unused_slots) for delivery.
    #[inline(always)]
    pub fn send(&mut self, count: usize) {
        self.len += count;
    }

    /// The number of handoffs that are waiting.
    #[inline(always)]
    pub fn waiting(&self) -> usize {
        self.len
    }

    /// Withdraws all waiting handoffs but the first `count`.
    pub fn take_back_after(&mut self, count: usize) {
        self.len = count;
    }

    /// Offers each waiting edge to its receiver's list, empties the outbox, and returns the number of handoffs. A list
    /// refuses an edge that it has already, and a full list may refuse a long one.
    pub fn deliver(&mut self, isa: Isa, lists: &EdgeLists) -> usize {
        /// How many handoffs ahead the receiver's list is prefetched.
        const AHEAD: usize = 12;
        let handoffs = &self.handoffs[..std::mem::take(&mut self.len)];
        dispatch!(isa, |_| {
            for (at, handoff) in handoffs.iter().enumerate() {
                lists.prefetch(handoffs.get(at + AHEAD).unwrap_or(handoff).to);
                lists.lock(handoff.to).post(handoff.edge);
            }
        });
        handoffs.len()
    }
}
