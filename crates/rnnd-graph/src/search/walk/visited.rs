//! The vertices that a walk has visited.

use rnnd_support::{OutOfMemory, reserve};

/// A bit per vertex, and the vertices in the order visited. Neighbours have near numbers, so a walk touches few
/// lines of the bits, and the list makes clearing them cheap.
#[derive(Debug, Default)]
pub struct Visited {
    /// Always more than `vertices` bits.
    bits: Vec<u64>,
    /// The first `len` are in use.
    order: Vec<u32>,
    len: usize,
    vertices: u32,
}

impl Visited {
    /// Makes room for this many `more` visits.
    #[inline(always)]
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if let Some(more @ 1..) = (self.len + more).checked_sub(self.order.len()) {
            reserve(&mut self.order, more)?;
            self.order.resize(self.order.capacity(), 0);
        }
        Ok(())
    }

    /// Makes room, so that a reset for this many `vertices` need not.
    #[inline]
    pub fn reserve(&mut self, vertices: usize) -> Result<(), OutOfMemory> {
        let more = (vertices / 64 + 1).saturating_sub(self.bits.len());
        reserve(&mut self.bits, more)
    }

    /// Whether a vertex has been visited, after a reset. One that is out of range may be said to have been or not.
    #[inline(always)]
    pub fn has(&self, vertex: u32) -> bool {
        self.bits[(vertex as usize / 64).min(self.bits.len() - 1)] >> (vertex % 64) & 1 == 1
    }

    /// Visits one vertex, and says whether it is in range and new.
    #[inline(always)]
    pub fn visit(&mut self, vertex: u32) -> bool {
        if vertex >= self.vertices || self.has(vertex) {
            return false;
        }
        self.bits[vertex as usize / 64] |= 1 << (vertex % 64);
        if self.len == self.order.len() {
            self.order.resize(2 * self.len + 64, 0);
        }
        self.order[self.len] = vertex;
        self.len += 1;
        true
    }

    /// Forgets everything, and makes room for `vertices`.
    pub fn reset(&mut self, vertices: usize) {
        /// Words that can be cleared in a row in the time that one takes by itself.
        const CLEARED_AT_ONCE: usize = 16;
        let used = &mut self.bits[..(self.vertices as usize).div_ceil(64)];
        if used.len() < CLEARED_AT_ONCE * self.len {
            used.fill(0);
        } else {
            self.order[..self.len].iter().for_each(|&vertex| used[vertex as usize / 64] = 0);
        }
        self.bits.resize(self.bits.len().max(vertices / 64 + 1), 0);
        (self.len, self.vertices) = (0, vertices as u32);
    }

    /// Visits `vertices`, which are distinct, up to the first that is out of range, as padding is. Returns those not visited before.
    #[inline(always)]
    pub fn visit_all(&mut self, vertices: &[u32]) -> &[u32] {
        let start = self.len;
        if self.order.len() < start + vertices.len() {
            self.order.resize(2 * (start + vertices.len()), 0);
        }
        let (fresh, bits, end) = (&mut self.order[start..][..vertices.len()], &mut self.bits[..], self.vertices);
        let mut count = 0;
        for &vertex in vertices {
            if vertex >= end {
                break;
            }
            // SAFETY: `bits` covers every vertex below `end`, and `count` grows by at most one per vertex.
            let (word, slot) = unsafe { (bits.get_unchecked(vertex as usize / 64), fresh.get_unchecked_mut(count)) };
            // Whether a vertex is new is a coin toss, so write either way and do not branch.
            *slot = vertex;
            count += usize::from(word >> (vertex % 64) & 1 == 0);
        }
        // Neighbours share words, so marking as it goes would make each test wait on the mark before it.
        for &vertex in &fresh[..count] {
            // SAFETY: these were all found to be below `end`.
            *unsafe { bits.get_unchecked_mut(vertex as usize / 64) } |= 1 << (vertex % 64);
        }
        self.len += count;
        &fresh[..count]
    }

    /// For a search that visits none twice: `write` adds up to `most` vertices to the list of those visited, and counts them.
    #[inline(always)]
    pub(super) fn list(&mut self, most: usize, write: impl FnOnce(&mut [u32]) -> usize) -> Result<(), OutOfMemory> {
        self.make_room(most)?;
        self.len += write(&mut self.order[self.len..][..most]);
        Ok(())
    }

    /// The vertices visited, in order.
    #[inline(always)]
    pub fn in_order(&self) -> &[u32] {
        &self.order[..self.len]
    }
}
