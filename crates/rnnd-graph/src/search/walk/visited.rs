//! The vertices that a walk has visited.

use rnnd_support::{LINE, OutOfMemory, reserve};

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

    /// Returns a test for whether a vertex has not been visited since the last reset. For a vertex that is out of range,
    /// the test gives either answer and does not panic.
    #[inline(always)]
    pub fn is_new(&self) -> impl Fn(u32) -> bool + use<'_> {
        let bits = &self.bits[..];
        move |vertex| bits.get(vertex as usize / 64).is_some_and(|word| word >> (vertex % 64) & 1 == 0)
    }

    /// Visits one vertex, and says whether it is in range and new.
    #[inline(always)]
    pub fn visit(&mut self, vertex: u32) -> bool {
        if vertex >= self.vertices || !self.is_new()(vertex) {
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
        let used = &mut self.bits[..(self.vertices as usize).div_ceil(64)];
        // Clearing one word by itself takes about as long as clearing a cache line of them in a row.
        if size_of_val(used) < LINE * self.len {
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

    /// For a search that visits no vertex twice: lists up to `most` `vertices` as visited, and returns their number.
    #[inline(always)]
    pub(crate) fn list(&mut self, vertices: impl Iterator<Item = u32>, most: usize) -> Result<usize, OutOfMemory> {
        self.make_room(most)?;
        let slots = &mut self.order[self.len..][..most];
        let count = vertices.fold(0, |count, vertex| {
            slots[count] = vertex;
            count + 1
        });
        self.len += count;
        Ok(count)
    }

    /// The vertices visited, in order.
    #[inline(always)]
    pub fn in_order(&self) -> &[u32] {
        &self.order[..self.len]
    }
}
