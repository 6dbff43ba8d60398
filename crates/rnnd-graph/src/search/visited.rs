//! The vertices that a walk has met.

/// A bit per vertex, and the vertices in the order met. Neighbours have near numbers, so a walk touches few
/// lines of the bits, and the list makes clearing them cheap.
#[derive(Debug, Default)]
pub struct Visited {
    bits: Vec<u64>,
    /// The first `len` are in use.
    met: Vec<u32>,
    len: usize,
    /// One past the last vertex. It counts as met, and stands for padding and any id out of range.
    end: u32,
}

impl Visited {
    /// Forgets everything, and makes room for `vertices`.
    pub fn reset(&mut self, vertices: usize) {
        if self.bits.len() <= vertices / 64 {
            self.bits.resize(vertices / 64 + 1, 0);
        }
        for &vertex in self.met[..self.len].iter().chain([&self.end]) {
            self.bits[vertex as usize / 64] = 0;
        }
        (self.len, self.end) = (0, vertices as u32);
        self.bits[vertices / 64] = 1 << (vertices % 64);
    }

    /// Meets `vertices`, which are distinct, and returns those not met before.
    #[inline(always)]
    pub fn meet(&mut self, vertices: &[u32]) -> &[u32] {
        let start = self.len;
        if self.met.len() < start + vertices.len() {
            self.met.resize(2 * (start + vertices.len()), 0);
        }
        let (fresh, bits, end) = (&mut self.met[start..][..vertices.len()], &mut self.bits[..], self.end);
        let mut count = 0;
        // Testing and marking are separate loops, so that no test waits on an earlier mark.
        for &vertex in vertices {
            let vertex = vertex.min(end);
            fresh[count] = vertex;
            count += usize::from(bits[vertex as usize / 64] >> (vertex % 64) & 1 == 0);
        }
        for &vertex in &fresh[..count] {
            bits[vertex as usize / 64] |= 1 << (vertex % 64);
        }
        self.len += count;
        &fresh[..count]
    }

    /// The vertices met, in order.
    #[inline(always)]
    pub fn met(&self) -> &[u32] {
        &self.met[..self.len]
    }
}
