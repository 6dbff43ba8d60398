//! Randomness as a pure function of a seed and a position, so that thread order cannot change it.

/// A well-mixed hash of `seed` and `at` (the SplitMix64 finaliser).
#[inline]
pub fn mix(seed: u64, at: u64) -> u64 {
    let mut z = seed.wrapping_add(at.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ z >> 31
}

/// A number below `bound`.
#[inline]
pub fn below(seed: u64, at: u64, bound: usize) -> usize {
    ((u128::from(mix(seed, at)) * bound as u128) >> 64) as usize
}

/// A roughly normal number: the sum of four uniform ones, which needs no platform's `ln`.
pub fn normal(seed: u64, at: u64) -> f32 {
    let parts = [0, 16, 32, 48].map(|shift| (mix(seed, at) >> shift) as u16);
    (parts.into_iter().map(f32::from).sum::<f32>() / 65535.0 - 2.0) * 3f32.sqrt()
}

/// `min(count, len)` distinct positions below `len`, ascending: one from each of that many equal stretches.
pub fn sample(seed: u64, len: usize, count: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    let count = count.min(len);
    let edge = move |at: usize| (at as u64 * len as u64 / count as u64) as usize;
    (0..count).map(move |at| edge(at) + below(seed, at as u64, edge(at + 1) - edge(at)))
}
