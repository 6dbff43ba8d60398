//! Inserts into a short sorted array of floats, or *keys*, with SIMD and almost no branches. A search keeps the
//! distances of its best candidates in such an array.

use rnnd_distance::internal::Simd;

/// Keys are shifted in blocks of this many.
pub const BLOCK: usize = 16;

/// An array of up to this many keys is rewritten whole, because stopping once the new key is in place would cost a
/// mispredicted branch.
const SHORT: usize = 4 * BLOCK;

/// Inserts `key` into the ascending array `sorted`, and drops the largest key, which may be `key` itself. The array
/// must be one entry of minus infinity followed by a multiple of [`BLOCK`] keys. No key may be NaN.
#[inline(always)]
pub fn insert<S: Simd>(simd: S, sorted: &mut [f32], key: f32) {
    let (keys, is_long) = (simd.splat_f32(key), sorted.len() > SHORT + 1);
    for start in (0..sorted.len() / BLOCK).rev().map(|block| block * BLOCK) {
        // Each slot becomes the median of its old value, its left neighbour's old value and the key. That keeps smaller
        // keys in place, shifts larger ones right, and puts the key between them.
        let block = &mut sorted[start..][..1 + BLOCK];
        for at in (0..BLOCK / S::LANES).rev().map(|part| part * S::LANES) {
            let median = simd.clamp_f32(keys, simd.load(&block[at..]), simd.load(&block[at + 1..]));
            simd.store(&mut block[at + 1..], median);
        }
        if is_long && block[0] < key {
            return;
        }
    }
}
