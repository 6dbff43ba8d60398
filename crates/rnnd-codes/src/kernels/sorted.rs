//! Insertion into a short sorted array with hardly a branch.

use rnnd_distance::internal::Simd;

/// Keys move in blocks of this many.
pub const BLOCK: usize = 16;

/// Up to this many keys, all move: finding where to stop would cost a mispredicted branch.
const SHORT: usize = 4 * BLOCK;

/// Inserts `key` into `sorted`, and drops the largest. `sorted` is minus infinity and then a whole number of blocks,
/// and no key is NaN.
#[inline(always)]
pub fn insert<S: Simd>(simd: S, sorted: &mut [f32], key: f32) {
    let (keys, is_long) = (simd.splat_f32(key), sorted.len() > SHORT + 1);
    for start in (0..sorted.len() / BLOCK).rev().map(|block| block * BLOCK) {
        // Each slot becomes the median of its old value, its left neighbour's and the key.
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
