//! The vertices that a walk on blocks may expand next, by their estimated distances.
//!
//! The nearest few are kept unsorted, since one SIMD minimum costs less than keeping them in order. A key is an
//! estimate's upper bits over its slot, so that minimum finds both. A vertex may be listed more than once.

use rnnd_distance::internal::Simd;
use rnnd_distance::internal::kernels::edges::least;

/// Slots, and the bits of a key that name one.
const SLOTS: usize = 256;
const SLOT_MASK: u32 = SLOTS as u32 - 1;
/// With more listed than this, those that are now too far are dropped, and the farther of the rest wait in a second
/// list, which only wide beams come back to.
const CROWDED: usize = 208;
/// How many stay in the slots then.
const STAYING: std::ops::RangeInclusive<usize> = 32..=96;
const VACANT: u32 = u32::MAX;

#[derive(Debug)]
pub(super) struct OpenList {
    /// [`VACANT`] from `len` on.
    keys: [u32; SLOTS],
    vertices: [u32; SLOTS],
    len: usize,
    /// The second list, whose keys have no slot, and the least of those keys.
    far_keys: Vec<u32>,
    far_vertices: Vec<u32>,
    least_far: u32,
}

impl Default for OpenList {
    fn default() -> Self {
        Self {
            keys: [VACANT; SLOTS],
            vertices: [0; SLOTS],
            len: 0,
            far_keys: Vec::new(),
            far_vertices: Vec::new(),
            least_far: VACANT,
        }
    }
}

/// Orders as the distance does, with all below zero alike.
#[inline(always)]
fn key(distance: f32) -> u32 {
    distance.to_bits().cast_signed().max(0).cast_unsigned() & !SLOT_MASK
}

impl OpenList {
    pub fn clear(&mut self) {
        self.keys[..self.len].fill(VACANT);
        self.far_keys.clear();
        self.far_vertices.clear();
        (self.len, self.least_far) = (0, VACANT);
    }

    /// Lists a vertex if it is `wanted`, which is a coin toss and so not branched on. At most a block's edges may
    /// be pushed between calls to [`Self::make_room`].
    #[inline(always)]
    pub fn push(&mut self, vertex: u32, distance: f32, wanted: bool) {
        let slot = self.len % SLOTS;
        (self.keys[slot], self.vertices[slot]) =
            (key(distance) | slot as u32 | u32::from(wanted).wrapping_sub(1), vertex);
        self.len += usize::from(wanted);
    }

    #[inline(always)]
    pub fn make_room(&mut self, bound: f32) {
        if self.len > CROWDED {
            let limit = key(bound) | SLOT_MASK;
            self.spill(pivot(&self.keys[..self.len.next_multiple_of(16)], limit), limit);
        }
    }

    /// Takes the nearest vertex, unless it is beyond `bound`.
    #[inline(always)]
    pub fn pop<S: Simd>(&mut self, simd: S, bound: f32) -> Option<u32> {
        let limit = key(bound) | SLOT_MASK;
        let mut nearest = least(simd, &self.keys[..self.len.next_multiple_of(16)]);
        if self.least_far < nearest & !SLOT_MASK && self.least_far <= limit {
            self.spill(0, limit);
            self.refill(pivot(&self.far_keys, limit), limit);
            nearest = least(simd, &self.keys[..CROWDED]);
        }
        if nearest > limit {
            return None;
        }
        self.len -= 1;
        let (slot, last) = ((nearest & SLOT_MASK) as usize, self.len % SLOTS);
        let vertex = self.vertices[slot];
        (self.keys[slot], self.vertices[slot]) = (self.keys[last] & !SLOT_MASK | slot as u32, self.vertices[last]);
        self.keys[last] = VACANT;
        Some(vertex)
    }

    /// Moves the keys over `pivot` to the second list, or drops them if they are over `limit`.
    #[inline(never)]
    fn spill(&mut self, pivot: u32, limit: u32) {
        let (start, count) = (self.far_keys.len(), self.len.min(SLOTS));
        self.far_keys.resize(start + count, 0);
        self.far_vertices.resize(start + count, 0);
        let (far_keys, far_vertices) = (&mut self.far_keys[start..], &mut self.far_vertices[start..]);
        let (mut kept, mut moved) = (0, 0);
        for at in 0..count {
            let (key, vertex) = (self.keys[at] & !SLOT_MASK, self.vertices[at]);
            (self.keys[kept % SLOTS], self.vertices[kept % SLOTS]) = (key | kept as u32, vertex);
            (far_keys[moved], far_vertices[moved]) = (key, vertex);
            // Equal keys could fill the slots.
            let stays = (key < pivot) & (kept < *STAYING.end());
            kept += usize::from(stays);
            moved += usize::from(!stays & (key <= limit));
        }
        self.least_far = far_keys[..moved].iter().copied().fold(self.least_far, u32::min);
        self.far_keys.truncate(start + moved);
        self.far_vertices.truncate(start + moved);
        self.keys[kept..count].fill(VACANT);
        self.len = kept;
    }

    /// The reverse, into empty slots.
    #[inline(never)]
    fn refill(&mut self, pivot: u32, limit: u32) {
        let (mut taken, mut left) = (0, 0);
        for at in 0..self.far_keys.len() {
            let (key, vertex) = (self.far_keys[at], self.far_vertices[at]);
            (self.keys[taken % SLOTS], self.vertices[taken % SLOTS]) = (key | taken as u32, vertex);
            (self.far_keys[left], self.far_vertices[left]) = (key, vertex);
            let comes = (key < pivot) & (taken < *STAYING.end());
            taken += usize::from(comes);
            left += usize::from(!comes & (key <= limit));
        }
        self.far_keys.truncate(left);
        self.far_vertices.truncate(left);
        (self.len, self.keys[taken], self.least_far) =
            (taken, VACANT, self.far_keys.iter().copied().fold(VACANT, u32::min));
    }
}

/// A key that about [`STAYING`] of `keys` are under, the least among them, and none that is over `limit`. More are
/// under it only if they are all equal.
#[inline(always)]
fn pivot(keys: &[u32], limit: u32) -> u32 {
    const UNIT: u32 = SLOT_MASK + 1;
    let count_under = |key: u32| keys.iter().map(|&other| u32::from(other < key)).sum::<u32>() as usize;
    if count_under(limit + 1) <= *STAYING.end() {
        return limit + 1;
    }
    // Raised by the room above `limit`, the keys over it wrap around. A plain maximum then vectorises.
    let least = keys.iter().copied().fold(VACANT, u32::min);
    let most = keys.iter().map(|key| key.wrapping_add(!limit)).fold(0, u32::max).wrapping_sub(!limit);
    // In units: `low` has the least under it, and `high` all.
    let (mut low, mut high) = (least.min(limit) / UNIT + 1, most / UNIT + 2);
    let mut middle = high - 1;
    while middle > low {
        let under = count_under(middle * UNIT);
        if under <= *STAYING.end() {
            low = middle;
            if under >= *STAYING.start() {
                break;
            }
        } else {
            high = middle;
        }
        middle = low.midpoint(high);
    }
    low * UNIT
}

#[cfg(test)]
mod tests {
    use rnnd_distance::Isa;
    use rnnd_distance::internal::{Kernel, run};
    use rnnd_support::random;

    use super::*;

    struct AgainstSorting;

    impl Kernel for AgainstSorting {
        type Output = ();

        fn run<S: Simd>(self, simd: S) {
            let (mut list, mut plain) = (OpenList::default(), Vec::new());
            let distance = |vertex: u32| random::below(1, vertex.into(), 4000) as f32;
            for step in 0..3000 {
                let bound = 4000.0 - step as f32;
                for vertex in (0..if step < 600 { 9 } else { 0 }).map(|at| 9 * step + at) {
                    list.push(vertex, distance(vertex), vertex % 5 > 0);
                    plain.extend((vertex % 5 > 0).then(|| distance(vertex)));
                }
                list.make_room(bound);
                plain.sort_by(|a: &f32, b| b.total_cmp(a));
                assert_eq!(list.pop(simd, bound).map(distance), plain.pop_if(|nearest| *nearest <= bound));
            }
        }
    }

    #[test]
    fn vertices_come_out_nearest_first_however_many_wait() {
        Isa::available().into_iter().for_each(|isa| run(isa, AgainstSorting));
    }
}
