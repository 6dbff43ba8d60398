//! Edges on their way to other vertices' lists.

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{OutOfMemory, reserve};

#[derive(Clone, Copy, Default)]
pub(super) struct Handoff {
    pub to: u32,
    pub edge: Edge,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// The first `len` are waiting.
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

    /// The next `count` places, so that a loop can write each handoff and then decide whether to keep it.
    #[inline(always)]
    pub fn blanks(&mut self, count: usize) -> &mut [Handoff] {
        &mut self.handoffs[self.len..][..count]
    }

    /// Keeps the first `count` blanks.
    #[inline(always)]
    pub fn send(&mut self, count: usize) {
        self.len += count;
    }

    /// The number of handoffs that are waiting.
    #[inline(always)]
    pub fn waiting(&self) -> usize {
        self.len
    }

    /// Takes back all but the first `count` handoffs.
    pub fn take_back_after(&mut self, count: usize) {
        self.len = count;
    }

    /// Returns the number of handoffs.
    pub fn deliver(&mut self, isa: Isa, lists: &EdgeLists) -> usize {
        /// Handoffs between a prefetch and its use.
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
