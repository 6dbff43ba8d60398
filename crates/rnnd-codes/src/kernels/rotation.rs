//! A random rotation of `n` values in about `n log n` additions, made of random sign flips and the butterflies of a
//! Walsh-Hadamard transform. A quantizer applies it to spread a vector's norm about evenly over the components.

use bytemuck::{cast, cast_slice};
use rnnd_support::{Buffer, LINE, OutOfMemory, random};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// The number of rounds of sign flips and butterflies. With only one, the butterflies would concentrate some input
/// vectors in a few components.
const ROUNDS: usize = 2;

/// A random orthogonal map on vectors whose dimension is a multiple of 64.
#[derive(Debug)]
pub struct Rotation {
    /// Each round's factor for each value: 1 or -1.
    signs: Buffer<i8>,
}

impl Rotation {
    /// Draws the rotation of `len` values that `seed` determines.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn random(len: usize, seed: u64) -> Result<Self, OutOfMemory> {
        let sign = |at: usize| if random::mix(seed, at as u64) & 1 == 0 { 1 } else { -1 };
        Ok(Self { signs: Buffer::from_fn(ROUNDS * len, sign)? })
    }

    /// Reassembles a rotation from its stored [`Self::signs`], for vectors of `dim` values that are padded to a
    /// multiple of 64. Returns `None` if the number of signs is wrong, or if one is neither 1 nor -1.
    pub fn from_signs(signs: Buffer<i8>, dim: usize) -> Option<Self> {
        let is_sound =
            signs.len() == ROUNDS * dim.next_multiple_of(LINE) && signs.iter().all(|sign| [1, -1].contains(sign));
        is_sound.then_some(Self { signs })
    }

    /// The signs that define the rotation, round after round.
    pub fn signs(&self) -> &Buffer<i8> {
        &self.signs
    }

    /// The number of values in the vectors that it rotates.
    pub fn components(&self) -> usize {
        self.signs.len() / ROUNDS
    }

    /// Rotates `values` in place. `spare` is scratch memory of the same length.
    pub fn apply(&self, isa: Isa, values: &mut [f32], spare: &mut [f32]) {
        // A stage of butterflies mixes four values, and doubles the vector's norm, which `shrink` undoes. With
        // `⌈log₁₆ n⌉` stages in each of the two rounds, every output depends on all `n` inputs. Stages alternate
        // between the two buffers, and their total is even, so the result ends in `values`.
        let stages = (values.len() - 1).ilog(16) + 1;
        let shrink = 1.0 / (1 << stages) as f32;
        dispatch!(isa, |simd| {
            let (mut from, mut to) = (values, spare);
            for signs in self.signs.chunks_exact(from.len()) {
                from.iter_mut().zip(signs).for_each(|(value, &sign)| *value *= f32::from(sign) * shrink);
                for _ in 0..stages {
                    butterflies(simd, from, to);
                    std::mem::swap(&mut from, &mut to);
                }
            }
        });
    }
}

/// Takes value `i` of each quarter of `from`, multiplies those four by the 4 × 4 Hadamard matrix, and writes the
/// results to `to[4 * i..][..4]`. Repeated on a power of four values, this is the Walsh-Hadamard transform. For any
/// number of values it is orthogonal, apart from a factor of two.
#[inline(always)]
fn butterflies<S: Simd>(simd: S, from: &[f32], to: &mut [f32]) {
    let quarter = from.len() / 4;
    let inputs = [0, 1, 2, 3].map(|part| &from[part * quarter..][..quarter]);
    for (at, out) in (0..quarter).step_by(S::LANES).zip(to.chunks_exact_mut(4 * S::LANES)) {
        let (a, b) = (simd.load(&inputs[0][at..]), simd.load(&inputs[1][at..]));
        let (c, d) = (simd.load(&inputs[2][at..]), simd.load(&inputs[3][at..]));
        let (sums, gaps) = ([simd.add_f32(a, b), simd.add_f32(c, d)], [simd.sub_f32(a, b), simd.sub_f32(c, d)]);
        let results = simd.transpose_i32(cast([
            simd.add_f32(sums[0], sums[1]),
            simd.add_f32(gaps[0], gaps[1]),
            simd.sub_f32(sums[0], sums[1]),
            simd.sub_f32(gaps[0], gaps[1]),
        ]));
        // After the transpose, each four adjacent lanes hold the four results of one position `i`.
        let results: &[[f32; 4]] = cast_slice(&results);
        for (position, out) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            *out = results[position % 4 * (S::LANES / 4) + position / 4];
        }
    }
}
