//! Insertion into a short sorted array without a branch.

use crate::Isa;

/// Keys move in blocks of this many.
pub const BLOCK: usize = 8;

/// Inserts each of `keys` into `sorted[1..]`, dropping as many of its largest. Returns where the least went.
///
/// `sorted[0]` is a sentinel below every key, and a whole number of blocks follows it. No key is NaN.
pub fn insert(isa: Isa, sorted: &mut [f64], keys: &[f64]) -> usize {
    isa.vectorize(
        #[inline(always)]
        || {
            let least = keys.iter().fold(f64::INFINITY, |least, &key| if key < least { key } else { least });
            let blocks = sorted[1..].as_chunks::<BLOCK>().0;
            let first = 1 + blocks.as_flattened().iter().filter(|&&slot| slot < least).count();
            for &key in keys {
                // Each slot becomes the median of its old value, its left neighbour's and the key.
                for block in (0..sorted.len() / BLOCK).rev() {
                    let Some(window) = sorted[block * BLOCK..].first_chunk_mut::<{ BLOCK + 1 }>() else { continue };
                    let old = *window;
                    for at in 0..BLOCK {
                        let raised = if old[at] > key { old[at] } else { key };
                        window[at + 1] = if raised < old[at + 1] { raised } else { old[at + 1] };
                    }
                }
            }
            first
        },
    )
}
