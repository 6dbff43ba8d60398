//! The type of the floats in a cell of bytes, which says nothing of it.
//!
//! Real values have exponents within a few octaves of each other. Read as a narrower type, every other one is random
//! bits; read as a wider one, their exponents are spread eight times as far.

use super::number::Number;
use crate::Result;
use crate::error::refuse;

/// The middle four fifths of normally distributed values span about four octaves.
const MOST_OCTAVES: f64 = 10.0;
/// With fewer pairs of values than this, `f32` may pass for another type by chance.
const CONVINCING: usize = 24;
/// The largest of any vector's `f32` values is within this, and another type's bytes mostly are not.
const USUAL_LARGEST: std::ops::RangeInclusive<f64> = 1e-6..=1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Packing {
    pub number: Number,
    /// False if the bytes leave room for another type.
    pub is_sure: bool,
}

/// Whether the values at even places and those at odd ones are all finite, varied, and of about one size.
fn fits(bytes: &[u8], number: Number) -> bool {
    let octaves = |lane: usize| {
        let values = number.little().values(bytes).skip(lane).step_by(2).filter(|&value| value != 0.0);
        let mut octaves = Vec::from_iter(values.map(|value| value.abs().log2()));
        octaves.sort_unstable_by(f64::total_cmp);
        // A few values that recur, such as the weights of tags, would fit any type.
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
    /// Of cells of `cell_bytes` each, going by a `sample` of whole cells, and by the dimension if that was given.
    pub fn of(sample: &[u8], cell_bytes: usize, dim: Option<usize>) -> Result<Self> {
        let allows = |number: Number| {
            cell_bytes.is_multiple_of(number.size()) && dim.is_none_or(|dim| cell_bytes / number.size() == dim)
        };
        let is = |number: Number| allows(number) && fits(sample, number);
        let varied =
            std::collections::HashSet::<&[u8]>::from_iter(sample.as_chunks::<4>().0.iter().map(|pair| &pair[..2]));
        let is_convincing = varied.len() >= CONVINCING || !allows(Number::F32);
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

    /// What to tell the user, unless the values are plainly `f32`.
    pub fn note(self, cell_bytes: usize) -> Option<String> {
        let (dim, name) = (cell_bytes / self.number.size(), format!("{:?}", self.number).to_lowercase());
        (self.number != Number::F32 || !self.is_sure)
            .then(|| format!("each vector's {cell_bytes} bytes are read as {dim} {name} values; --dim says otherwise"))
    }
}
