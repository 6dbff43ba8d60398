//! Codes for rows of packed bits, under Hamming or Jaccard distance. A *code* is the quantized form that stands in for
//! a vector in a graph. A row of bits is its own code, so a distance between codes is the true distance. This module
//! also breaks ties between such distances, measures how fast they grow, and finds the centre of such rows.

use rnnd_distance::Metric;
use rnnd_distance::internal::{listed_bits, with_bytes};
use rnnd_support::{Buffer, OutOfMemory, collect, filled, random};

use super::{Bits, Projection, Quantizer};
use crate::Space;

/// Breaking a tie lengthens a distance by less than this share. That is too little to swap two different Hamming
/// distances below 8,192.
pub(super) const TIE_SHARE: f32 = 1.0 / 8192.0;

impl Quantizer {
    /// Makes the quantizer that leaves rows of `dim` bytes as they are, to be measured under a `metric` for bits.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn of_bits(metric: Metric, dim: usize) -> Result<Self, OutOfMemory> {
        Ok(Self {
            bits: Bits::One(metric),
            scale: 1.0,
            center: Buffer::zeroed(dim)?,
            column_scales: Buffer::default(),
            origin: Buffer::zeroed(dim)?,
            projection: Projection::None,
            noise_floor: f32::MIN_POSITIVE,
            rounding_bias: 0.0,
        })
    }

    /// Whether the distance between two codes is the true distance between their rows, as it is for rows of bits.
    #[inline(always)]
    pub fn is_exact(&self) -> bool {
        matches!(self.bits, Bits::One(_))
    }
}

/// Returns the share by which the distance to a neighbour typically grows when the neighbour's rank doubles, among a
/// sample of these distinct `rows` of bits. The result is positive, and is 1 if there are too few rows to tell.
///
/// # Errors
///
/// Fails if memory runs out.
pub fn growth_among_bits(space: Space<'_>, rows: &[u32], seed: u64) -> Result<f32, OutOfMemory> {
    /// The most rows in the sample, and how many of them serve as queries. The work is then negligible beside a build.
    const SAMPLE: usize = 2048;
    const QUERIES: usize = 32;
    /// The neighbours of rank `NEAR` and `4 × NEAR` are compared, which are two doublings apart.
    const NEAR: usize = 4;
    /// Where distances tie, the growth is taken to be this.
    const LEAST_GROWTH: f32 = 0.005;
    let (sample, dim) = (collect(random::sample(seed, rows.len(), SAMPLE).map(|at| rows[at]))?, space.rows.dim());
    if sample.len() < QUERIES {
        return Ok(1.0);
    }
    let (mut bytes, mut distances) = (filled(sample.len() * dim, 0)?, filled(sample.len(), 0.0)?);
    space.raw().for_each(&sample, &mut Vec::new(), |at, row| {
        with_bytes(row, |row| bytes[at * dim..][..dim].copy_from_slice(row));
    });
    let positions = collect(0..sample.len() as u32)?;
    let mut growths: [f32; QUERIES] = std::array::from_fn(|at| {
        let query = &bytes[at * sample.len() / QUERIES * dim..][..dim];
        listed_bits(space.isa, space.metric, query, &bytes, [&positions, &[]], &mut distances);
        let (nearer, &mut far, _) = distances.select_nth_unstable_by(4 * NEAR, f32::total_cmp);
        ((far / *nearer.select_nth_unstable_by(NEAR, f32::total_cmp).1).sqrt() - 1.0).max(LEAST_GROWTH)
    });
    Ok(*growths.select_nth_unstable_by(QUERIES / 2, f32::total_cmp).1)
}

/// Computes a row's sketch, the 32-bit signature by which a search finds a stored copy of its query. It is a hash of
/// all the `bytes`, because any few bits would be the same in most sparse rows.
pub(super) fn sketch(bytes: impl Iterator<Item = u8>) -> u32 {
    /// The multiplier of the FNV hash.
    const PRIME: u64 = 0x100_0000_01b3;
    random::mix(bytes.fold(0, |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(PRIME)), 0) as u32
}

/// Returns the `distance` between the vertices `from` and `to`, lengthened by a tiny share that is a hash of the pair.
/// The share is the same in both directions.
///
/// Distances between rows of bits often tie, and the build's pruning rule drops no edge on a tie. Equidistant rows
/// would then fill each other's neighbour lists, and keep no edge that leads out of their cluster.
#[inline(always)]
pub(super) fn with_tie_broken(distance: f32, from: u32, to: u32) -> f32 {
    /// An odd number with well-mixed bits: 2³² over the golden ratio.
    const MIXER: u32 = 0x9e37_79b9;
    let fraction = (from.wrapping_add(to) ^ (from ^ to).rotate_left(16)).wrapping_mul(MIXER) >> 16;
    distance * (1.0 + fraction as f32 * (TIE_SHARE / 65536.0))
}

/// Counts how many rows have each bit set, in order to find a centre for those rows.
#[derive(Clone, Debug)]
pub struct BitCounts {
    counts: Vec<u32>,
    rows: usize,
}

impl BitCounts {
    /// Starts the counts at zero, for rows of `dim` bytes.
    pub fn new(dim: usize) -> Self {
        Self { counts: vec![0; 8 * dim], rows: 0 }
    }

    /// Counts one more row. Each of its `values` is a byte that has been converted to `f32`.
    pub fn add(&mut self, values: &[f32]) {
        for (counts, &value) in self.counts.as_chunks_mut::<8>().0.iter_mut().zip(values) {
            (0..8).for_each(|bit| counts[bit] += value as u32 >> bit & 1);
        }
        self.rows += 1;
    }

    /// Writes the centre to `values`, with one byte in each `f32`. The centre has as many ones as the average row, at
    /// the bits that are set most often. A majority vote on each bit would give sparse rows a centre of all zeros.
    pub fn write_center(&self, values: &mut [f32]) {
        let ones = (self.counts.iter().map(|&count| count as usize).sum::<usize>() + self.rows / 2) / self.rows.max(1);
        let mut bits = Vec::from_iter(0..self.counts.len());
        bits.sort_by_key(|&bit| std::cmp::Reverse(self.counts[bit]));
        values.fill(0.0);
        bits[..ones].iter().for_each(|bit| values[bit / 8] += f32::from(1u8 << (bit % 8)));
    }
}

#[cfg(test)]
mod tests {
    use rnnd_distance::{Isa, Matrix};

    use super::*;
    use crate::RowAccess;

    fn growth_of_random_rows(count: usize, dim: usize) -> f32 {
        let bytes = Vec::from_iter((0..count * dim).map(|at| random::mix(1, at as u64) as u8));
        let growth = RowAccess::local(&Matrix::new(&bytes, dim).unwrap(), |rows| {
            let space = Space { isa: Isa::current()?, metric: Metric::Hamming, rows, scales: &[] };
            Ok(growth_among_bits(space, &Vec::from_iter(0..count as u32), 0)?)
        });
        growth.unwrap()
    }

    #[test]
    fn distances_among_random_rows_grow_as_the_binomial_distribution_says() {
        // Among 2,048 random rows, the neighbours of rank 4 and 16 lie 2.88 and 2.42 standard deviations under the
        // mean. For rows of n bits, the mean is n / 2 and the standard deviation is √n / 2.
        for dim in [8, 32, 128] {
            let root = (8.0 * dim as f32).sqrt();
            let (expected, found) = (((root - 2.42) / (root - 2.88)).sqrt() - 1.0, growth_of_random_rows(5000, dim));
            assert!((found / expected - 1.0).abs() < 0.3, "{dim} bytes: {found} for {expected}");
        }
        assert_eq!(growth_of_random_rows(20, 8), 1.0);
    }
}
