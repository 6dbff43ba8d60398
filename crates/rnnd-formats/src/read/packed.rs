//! Guesses whether a vector that is stored as raw bytes holds `f16`, `f32` or `f64` values.
//!
//! A binary column or a base64 string does not record its type, so the module `lists` calls this one with a column's
//! first cells, each of which is the bytes of one vector. The guess uses the fact that the magnitudes of real vectors'
//! values lie within a few octaves (factors of two) of each other. If the bytes are read as too narrow a type, every
//! other value is made of random mantissa bits. If they are read as too wide a type, the exponents are spread eight
//! times as far.

use super::number::Number;
use crate::Result;
use crate::error::refuse;

/// A type is plausible only if, when the bytes are read as that type, the middle 80% of the magnitudes span at most
/// this many octaves. For normally distributed values they span about four.
const MOST_OCTAVES: f64 = 10.0;
/// Bytes that could be `f32` are taken for a 16-bit type only if their 4-byte words have at least this many distinct
/// low halves. With fewer, the low mantissa bits of `f32` values may look like plausible 16-bit floats by chance.
const MIN_DISTINCT_HALVES: usize = 24;
/// The largest magnitude in a real `f32` vector is expected to lie in this range. Bytes of another type, read as `f32`,
/// mostly fall outside it.
const USUAL_LARGEST: std::ops::RangeInclusive<f64> = 1e-6..=1e9;

/// The type that was guessed for a column of raw bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Packing {
    pub number: Number,
    /// This is false if the bytes could also be of another type.
    pub is_sure: bool,
}

/// Returns whether `bytes` are plausible values of the type `number`: finite, varied and of similar magnitude. The
/// values at even and at odd positions are measured separately, because under too narrow a type only one of the two
/// sets is random.
fn fits(bytes: &[u8], number: Number) -> bool {
    let octaves = |lane: usize| {
        let values = number.little().values(bytes).skip(lane).step_by(2).filter(|&value| value != 0.0);
        let mut octaves = Vec::from_iter(values.map(|value| value.abs().log2()));
        octaves.sort_unstable_by(f64::total_cmp);
        // Repeats are dropped, because a vector that only repeats a few values would otherwise fit any type.
        octaves.dedup();
        octaves
    };
    let lanes = [octaves(0), octaves(1)];
    let least = lanes.iter().map(Vec::len).min().unwrap_or(0);
    if least < 2 || !lanes.iter().flatten().all(|octave| octave.is_finite()) {
        return false;
    }
    let [low, high] = [1, 9].map(|tenths| lanes.each_ref().map(|lane| lane[lane.len() * tenths / 10]));
    high[0].max(high[1]) - low[0].min(low[1]) <= MOST_OCTAVES
}

fn could_be_f32(bytes: &[u8]) -> bool {
    let largest = Number::F32.little().values(bytes).map(f64::abs).max_by(f64::total_cmp);
    largest.is_some_and(|largest| largest == 0.0 || USUAL_LARGEST.contains(&largest))
}

impl Packing {
    /// Guesses the type of cells that have `cell_bytes` bytes each, from a `sample` of whole cells. If the caller has
    /// given the dimension `dim`, only the type of `cell_bytes / dim` bytes is considered.
    pub fn of(sample: &[u8], cell_bytes: usize, dim: Option<usize>) -> Result<Self> {
        let allows = |number: Number| {
            cell_bytes.is_multiple_of(number.size()) && dim.is_none_or(|dim| cell_bytes / number.size() == dim)
        };
        let is = |number: Number| allows(number) && fits(sample, number);
        let varied =
            std::collections::HashSet::<&[u8]>::from_iter(sample.as_chunks::<4>().0.iter().map(|pair| &pair[..2]));
        let is_convincing = varied.len() >= MIN_DISTINCT_HALVES || !allows(Number::F32);
        let (number, is_sure) = match () {
            () if is_convincing && is(Number::Bf16) => {
                refuse!("its bytes look like bfloat16 values, and could be float16; save them as lists, or as float32")
            }
            () if allows(Number::F16) && (dim.is_some() || is_convincing && is(Number::F16)) => (Number::F16, true),
            () if dim.is_some() && allows(Number::F32) => (Number::F32, true),
            () if is(Number::F32) && could_be_f32(sample) => (Number::F32, !is(Number::F16)),
            () if allows(Number::F64) && (dim.is_some() || is(Number::F64)) => (Number::F64, true),
            () if allows(Number::F32) && could_be_f32(sample) => (Number::F32, false),
            () => refuse!(
                "its {cell_bytes} bytes are not f32 values; if they are other floats, give their number with --dim"
            ),
        };
        Ok(Self { number, is_sure })
    }

    /// Returns a note that tells the user how the bytes were read, or `None` if they are certainly `f32`.
    pub fn note(self, cell_bytes: usize) -> Option<String> {
        let (dim, name) = (cell_bytes / self.number.size(), format!("{:?}", self.number).to_lowercase());
        (self.number != Number::F32 || !self.is_sure)
            .then(|| format!("each vector's {cell_bytes} bytes are read as {dim} {name} values; --dim says otherwise"))
    }
}
