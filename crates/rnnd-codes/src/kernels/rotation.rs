//! A random rotation in `n log n` additions: sign flips, and the butterflies of a Walsh-Hadamard transform.

use bytemuck::{cast, cast_slice};
use rnnd_support::{Buffer, LINE, OutOfMemory, random};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// Rounds of sign flips and butterflies. One would leave a pattern that the butterflies gather in a few components.
const ROUNDS: usize = 2;

/// An orthogonal map on a multiple of 64 values.
#[derive(Debug)]
pub struct Rotation {
    /// Each round's factor for each value: 1 or -1.
    signs: Buffer<i8>,
}

impl Rotation {
    pub fn random(len: usize, seed: u64) -> Result<Self, OutOfMemory> {
        let sign = |at: usize| if random::mix(seed, at as u64) & 1 == 0 { 1 } else { -1 };
        Ok(Self { signs: Buffer::from_fn(ROUNDS * len, sign)? })
    }

    /// A stored rotation of `dim` values and their padding; `None` if it is no such thing.
    pub fn from_signs(signs: Buffer<i8>, dim: usize) -> Option<Self> {
        let is_sound =
            signs.len() == ROUNDS * dim.next_multiple_of(LINE) && signs.iter().all(|sign| [1, -1].contains(sign));
        is_sound.then_some(Self { signs })
    }

    pub fn signs(&self) -> &Buffer<i8> {
        &self.signs
    }

    /// The number of values that it turns.
    pub fn components(&self) -> usize {
        self.signs.len() / ROUNDS
    }

    /// Turns `values`. `spare` is as long, and is overwritten.
    pub fn apply(&self, isa: Isa, values: &mut [f32], spare: &mut [f32]) {
        // A stage mixes four values and doubles all lengths. With this many, the rounds together mix all values, and
        // an even number in all leaves the result in `values`.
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

/// Multiplies the values at one place of each quarter by the 4 x 4 Hadamard matrix, and puts the results side by side.
/// Repeated on a power of four values this is the Walsh-Hadamard transform, and it is orthogonal at any length.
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
        // Each four lanes are now the results of one place.
        let results: &[[f32; 4]] = cast_slice(&results);
        for (place, out) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            *out = results[place % 4 * (S::LANES / 4) + place / 4];
        }
    }
}
