//! A hash table from the sketches of codes to their vertices.
//!
//! Few edges lead to an outlier, and no build that is cheap can make sure that a walk takes one of them. A walk therefore
//! also starts from the vertices that have the query's own [sketch](Quantizer::sketch). A stored row then finds itself,
//! and a near-copy of a row nearly always finds that row.

use rnnd_codes::codes::{Codes, Quantizer};
use rnnd_support::{Buffer, OutOfMemory, prefetch_line, random};

/// The most vertices that are kept for one sketch. Where more share it they lie close together, and edges join them.
const MOST_ALIKE: usize = 4;

/// Open addressing with linear probing. A slot is zero if it is free. Otherwise its low bits hold a vertex plus one, and
/// the bits that no vertex needs hold part of the hash. Graphs from before format version 4 have no slots.
#[derive(Debug, Default)]
pub struct Sketches {
    pub slots: Buffer<u32>,
}

impl Sketches {
    /// The size of the table for this many `vertices`. With a fifth of it free, a lookup reads about one cache line.
    pub fn slots_for(vertices: usize) -> usize {
        vertices + vertices / 4 + 1
    }

    pub(crate) fn new(quantizer: &Quantizer, codes: &Codes) -> Result<Self, OutOfMemory> {
        /// Vertices between a prefetch and its use.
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

    /// The vertices that have this `sketch`, and now and then another. In damaged bytes they may be out of range.
    #[inline]
    pub(crate) fn vertices(&self, sketch: u32) -> impl Iterator<Item = u32> {
        let key = Key::new(sketch, self.slots.len());
        key.run(&self.slots).filter_map(move |slot| key.vertex_in(slot)).take(MOST_ALIKE)
    }
}

/// Where a sketch's vertices lie in a table, and what marks them.
#[derive(Clone, Copy)]
struct Key {
    start: usize,
    tag: u32,
    vertex_mask: u32,
}

impl Key {
    #[inline(always)]
    fn new(sketch: u32, slots: usize) -> Self {
        let (hash, vertex_mask) = (random::mix(0, sketch.into()), u32::MAX >> (slots as u32 | 1).leading_zeros());
        Self { start: (((hash >> 32) * slots as u64) >> 32) as usize, tag: hash as u32 & !vertex_mask, vertex_mask }
    }

    /// The slots from the key's own up to the next free one.
    #[inline(always)]
    fn run(self, slots: &[u32]) -> impl Iterator<Item = u32> {
        let (before, from) = slots.split_at(self.start);
        from.iter().chain(before).copied().take_while(|&slot| slot != 0)
    }

    #[inline(always)]
    fn vertex_in(self, slot: u32) -> Option<u32> {
        (slot & !self.vertex_mask == self.tag).then(|| (slot & self.vertex_mask).wrapping_sub(1))
    }
}
