//! Random numbers as pure functions of a `seed` and a position `at` in that seed's sequence.
//!
//! There is no generator state, so the order in which threads run cannot change a build's random choices.

/// Returns 64 random bits: a hash of `seed` and `at` by the SplitMix64 finaliser.
#[inline]
pub fn mix(seed: u64, at: u64) -> u64 {
    let mut z = seed.wrapping_add(at.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ z >> 31
}

/// Returns a uniform random number in `0..bound`.
#[inline]
pub fn below(seed: u64, at: u64, bound: usize) -> usize {
    ((u128::from(mix(seed, at)) * bound as u128) >> 64) as usize
}

/// Returns a roughly normal number with mean 0 and variance 1: `(u₁ + u₂ + u₃ + u₄ − 2) × √3` for four uniform numbers
/// from 0 to 1. An exact method would need `ln`, whose results differ between platforms.
pub fn normal(seed: u64, at: u64) -> f32 {
    let parts = [0, 16, 32, 48].map(|shift| (mix(seed, at) >> shift) as u16);
    (parts.into_iter().map(f32::from).sum::<f32>() / 65535.0 - 2.0) * 3f32.sqrt()
}

/// Returns a stratified sample of `min(count, len)` distinct positions in `0..len`, in ascending order. The range is
/// cut into that many nearly equal intervals, and one position is drawn from each.
pub fn sample(seed: u64, len: usize, count: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    let count = count.min(len);
    let edge = move |at: usize| (at as u64 * len as u64 / count as u64) as usize;
    (0..count).map(move |at| edge(at) + below(seed, at as u64, edge(at + 1) - edge(at)))
}
