//! Insertion into a short sorted array without a branch.

use crate::Isa;
use crate::isa::dispatch;
use crate::simd::Simd;

/// Keys move in blocks of this many.
pub const BLOCK: usize = 8;

/// Inserts each of `keys` into `sorted`, dropping as many of its largest. Returns where the least went.
///
/// `sorted` is a whole number of blocks, and no key is NaN.
#[inline(always)]
pub fn insert(isa: Isa, sorted: &mut [f64], keys: &[f64]) -> usize {
    dispatch!(isa, |simd| insert_with(simd, sorted.as_chunks_mut().0, keys))
}

#[inline(always)]
fn insert_with<S: Simd>(simd: S, blocks: &mut [[f64; BLOCK]], keys: &[f64]) -> usize {
    let least = keys.iter().fold(f64::INFINITY, |least, &key| if key < least { key } else { least });
    let untouched = blocks.iter().filter(|block| block[BLOCK - 1] < least).count();
    let blocks = &mut blocks[untouched..];
    let within = blocks.first().map_or(0, |block| block.iter().filter(|&&slot| slot < least).count());
    for &key in keys {
        // Each slot becomes the median of its old value, its left neighbour's and the key.
        let (key, mut before) = (simd.load(&[key; BLOCK]), simd.load(&[f64::NEG_INFINITY; BLOCK]));
        for block in &mut *blocks {
            for part in block.chunks_exact_mut(S::BYTES / size_of::<f64>()) {
                let now = simd.load(part);
                simd.store(part, simd.median64(before, now, key));
                before = now;
            }
        }
    }
    untouched * BLOCK + within
}
