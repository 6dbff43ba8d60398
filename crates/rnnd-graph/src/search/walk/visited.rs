//! The set of vertices that a graph search has visited, which keeps it from handling a vertex twice.

use rnnd_support::{LINE, OutOfMemory, reserve};

/// A set of vertices, held both as a bit for each vertex and as a list in the order of their visits. Neighbours have
/// similar numbers, so a search touches few cache lines of the bits, and the list makes it cheap to clear them.
#[derive(Debug, Default)]
pub struct Visited {
    /// After a reset this always has more than `vertices` bits.
    bits: Vec<u64>,
    /// The first `len` entries are the visited vertices. The rest is room for more.
    order: Vec<u32>,
    len: usize,
    /// The number of vertices in the layer. Any higher or equal vertex number is out of range.
    vertices: u32,
}

impl Visited {
    /// Makes room for this many `more` visits, so that they need not allocate.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    #[inline(always)]
    pub fn make_room(&mut self, more: usize) -> Result<(), OutOfMemory> {
        if let Some(more @ 1..) = (self.len + more).checked_sub(self.order.len()) {
            reserve(&mut self.order, more)?;
            self.order.resize(self.order.capacity(), 0);
        }
        Ok(())
    }

    /// Allocates the bits for this many `vertices`, so that [`Self::reset`], which cannot report a failure, need not.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    #[inline]
    pub fn reserve(&mut self, vertices: usize) -> Result<(), OutOfMemory> {
        let more = (vertices / 64 + 1).saturating_sub(self.bits.len());
        reserve(&mut self.bits, more)
    }

    /// Returns a function that tells whether a vertex is still unvisited since the last reset. For a vertex that is out
    /// of range, the function may give either answer, but does not panic.
    #[inline(always)]
    pub fn is_new(&self) -> impl Fn(u32) -> bool + use<'_> {
        let bits = &self.bits[..];
        move |vertex| bits.get(vertex as usize / 64).is_some_and(|word| word >> (vertex % 64) & 1 == 0)
    }

    /// Visits one vertex. Returns false, and does nothing, if the vertex is out of range or has been visited before.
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

    /// Empties the set, and prepares it for a layer of this many `vertices`.
    pub fn reset(&mut self, vertices: usize) {
        let used = &mut self.bits[..(self.vertices as usize).div_ceil(64)];
        // Clearing one scattered word takes about as long as clearing a whole cache line in sequence. So all bits are
        // cleared if they fill fewer cache lines than there were visits.
        if size_of_val(used) < LINE * self.len {
            used.fill(0);
        } else {
            self.order[..self.len].iter().for_each(|&vertex| used[vertex as usize / 64] = 0);
        }
        self.bits.resize(self.bits.len().max(vertices / 64 + 1), 0);
        (self.len, self.vertices) = (0, vertices as u32);
    }

    /// Visits `vertices`, which must be distinct, and returns those that had not been visited before. Stops at the
    /// first vertex that is out of range, such as the padding at the end of a list of edges.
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
            // SAFETY: `vertex < end` was just checked, and `reset` gave `bits` more than `end` bits. `count` is at most
            // the number of earlier iterations, so it is less than `vertices.len()`, the length of `fresh`.
            let (word, slot) = unsafe { (bits.get_unchecked(vertex as usize / 64), fresh.get_unchecked_mut(count)) };
            // A branch on whether the vertex is new would be unpredictable, so it is written in either case, and
            // `count` advances only if it is new.
            *slot = vertex;
            count += usize::from(word >> (vertex % 64) & 1 == 0);
        }
        // The bits are set in a second loop. Neighbours often share a word, so setting them in the first loop would
        // make each test wait for the store before it.
        for &vertex in &fresh[..count] {
            // SAFETY: every vertex in `fresh[..count]` passed the check `vertex < end` above, and `bits` has more than
            // `end` bits.
            *unsafe { bits.get_unchecked_mut(vertex as usize / 64) } |= 1 << (vertex % 64);
        }
        self.len += count;
        &fresh[..count]
    }

    /// Appends `vertices` to the list without testing or setting their bits, for a search that cannot meet a vertex
    /// twice. There must be no more than `most` of them. Returns how many there were.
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

    /// Returns the visited vertices, in the order of their visits.
    #[inline(always)]
    pub fn in_order(&self) -> &[u32] {
        &self.order[..self.len]
    }
}
