//! A hash table that finds the vertices whose rows are almost the same as a query.
//!
//! A *code* is a compressed row or query. Its [*sketch*](Quantizer::sketch) is 32 bits, which say whether each of its
//! first 32 components lies above that of the rows' centre. For a row of packed bits, the sketch is a hash of the row.
//! The table maps sketches to vertices.
//!
//! Few edges lead to an outlier, and no cheap build can make sure that a graph search takes one of them. A search
//! therefore also starts from up to `MOST_ALIKE` vertices that have the query's own sketch. A query that equals or
//! nearly equals a stored row then nearly always finds that row.

use rnnd_codes::codes::{Codes, Quantizer};
use rnnd_support::{Buffer, OutOfMemory, prefetch_line, random};

/// The most vertices that are kept for one sketch. If more vertices share a sketch, they usually lie close together,
/// and edges lead from the kept ones to the rest.
const MOST_ALIKE: usize = 4;

/// The table, which uses open addressing with linear probing.
///
/// A free slot is zero. Any other slot holds `vertex + 1` in its low bits, and part of the sketch's hash in the high
/// bits that no vertex number needs. The table has no slots in graphs from before format version 4, or under inner
/// product on rows of many different norms.
#[derive(Debug, Default)]
pub struct Sketches {
    pub slots: Buffer<u32>,
}

impl Sketches {
    /// Returns the number of slots for this many `vertices`. A fifth of the slots stay free, so that a lookup reads
    /// about one cache line.
    pub fn slots_for(vertices: usize) -> usize {
        vertices + vertices / 4 + 1
    }

    pub(crate) fn new(quantizer: &Quantizer, codes: &Codes) -> Result<Self, OutOfMemory> {
        /// A vertex's slot is prefetched this many vertices before it is written.
        const AHEAD: usize = 16;
        let sketches = Buffer::from_fn(codes.len(), |vertex| codes.sketch(quantizer, vertex as u32))?;
        let mut table = Buffer::zeroed(Self::slots_for(codes.len()))?;
        let slots = table.as_mut()?;
        for (vertex, &sketch) in sketches.iter().enumerate() {
            let coming = Key::new(sketches[(vertex + AHEAD).min(codes.len() - 1)], slots.len());
            prefetch_line(&slots[coming.start]);
            let key = Key::new(sketch, slots.len());
            let count = |(len, alike), slot| (len + 1, alike + usize::from(key.vertex_in(slot).is_some()));
            let (len, alike) = key.run(slots).fold((0, 0), count);
            if alike < MOST_ALIKE {
                slots[(key.start + len) % slots.len()] = key.tag | (vertex as u32 + 1);
            }
        }
        Ok(Self { slots: table })
    }

    #[inline]
    pub(crate) fn prefetch(&self, sketch: u32) {
        self.slots.get(Key::new(sketch, self.slots.len()).start).into_iter().for_each(|slot| prefetch_line(slot));
    }

    /// Returns the vertices that have this `sketch`, and occasionally another whose hash collides. If the stored bytes
    /// are damaged, the vertices may be out of range.
    #[inline]
    pub(crate) fn vertices(&self, sketch: u32) -> impl Iterator<Item = u32> {
        let key = Key::new(sketch, self.slots.len());
        key.run(&self.slots).filter_map(move |slot| key.vertex_in(slot)).take(MOST_ALIKE)
    }
}

/// A sketch's hash, split into the slot at which probing starts and the tag that marks the sketch's entries.
#[derive(Clone, Copy)]
struct Key {
    start: usize,
    tag: u32,
    /// The low bits of a slot, which hold `vertex + 1`. The tag fills the other bits.
    vertex_mask: u32,
}

impl Key {
    #[inline(always)]
    fn new(sketch: u32, slots: usize) -> Self {
        let (hash, vertex_mask) = (random::mix(0, sketch.into()), u32::MAX >> (slots as u32 | 1).leading_zeros());
        Self { start: (((hash >> 32) * slots as u64) >> 32) as usize, tag: hash as u32 & !vertex_mask, vertex_mask }
    }

    /// Returns the contents of the slots from `start` up to the next free slot, wrapping round at the table's end.
    #[inline(always)]
    fn run(self, slots: &[u32]) -> impl Iterator<Item = u32> {
        let (before, from) = slots.split_at(self.start);
        from.iter().chain(before).copied().take_while(|&slot| slot != 0)
    }

    /// Returns the vertex in `slot`, or `None` if the slot has another tag.
    #[inline(always)]
    fn vertex_in(self, slot: u32) -> Option<u32> {
        (slot & !self.vertex_mask == self.tag).then(|| (slot & self.vertex_mask).wrapping_sub(1))
    }
}
