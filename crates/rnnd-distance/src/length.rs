//! Computes the squared Euclidean length of a row, and multiplies a row by a factor.
//!
//! The methods of `Metric` use these to validate vectors, or *rows*, and to normalise them. The *scale* of a row `x` is
//! the factor that an index multiplies it by, such as `1 / |x|` under cosine.

use bytemuck::cast_slice;

use crate::Isa;
use crate::element::Value;
use crate::simd::Simd;

/// The smallest magnitude of an `f32` sum that is taken as accurate. A smaller sum may have lost terms to underflow, so
/// a caller that needs its digits computes it again in `f64`.
pub const SMALLEST_TRUSTED: f32 = 1e-30;

/// Returns `Σ xᵢ²` over `values`, free of overflow and underflow. The result is finite only if every value is.
///
/// Stored graphs hold scales that were computed from this sum, and a query must get the same scale as an equal row did.
/// So the order of the additions is part of the stored format: 16 lanes, with no fused multiply-add. If the number of
/// values is over 16 and no multiple of 16, the final step loads the last 16 values and zeroes those already counted.
pub fn squared_length(isa: Isa, values: &[f32]) -> f64 {
    squared_length_of(isa, values)
}

/// [`squared_length`] for a row of any element type.
pub(crate) fn squared_length_of<T: Value>(isa: Isa, values: &[T]) -> f64 {
    const LANES: usize = 16;
    let sum = dispatch!(isa, |simd| {
        let ((steps, rest), mut lanes) = (values.as_chunks::<LANES>(), [0.0; LANES]);
        for step in steps {
            add_squares(simd, &mut lanes, step);
        }
        match values.last_chunk::<LANES>() {
            _ if rest.is_empty() => {}
            Some(last) => {
                let uncounted =
                    std::array::from_fn(|at| if at < LANES - rest.len() { 0.0 } else { last[at].to_float() });
                add_squares::<_, f32>(simd, &mut lanes, &uncounted);
            }
            None => lanes.iter_mut().zip(rest).for_each(|(lane, value)| *lane = value.to_float() * value.to_float()),
        }
        let four: [f32; 4] = std::array::from_fn(|at| (lanes[at] + lanes[at + 8]) + (lanes[at + 4] + lanes[at + 12]));
        (four[0] + four[2]) + (four[1] + four[3])
    });
    if (SMALLEST_TRUSTED..=f32::MAX).contains(&sum) {
        return sum.into();
    }
    // Zero rows are common, and the serial `f64` sum below is slow, so a vectorised test catches them first.
    if dispatch!(isa, |_| values.iter().fold(true, |all, &value| all & (value.to_float() == 0.0))) {
        return 0.0;
    }
    values.iter().map(|&value| f64::from(value.to_float()) * f64::from(value.to_float())).sum()
}

/// Adds the square of each of the 16 `values` to its lane, rounding the product and the sum separately.
#[inline(always)]
fn add_squares<S: Simd, T: Value>(simd: S, lanes: &mut [f32; 16], values: &[T; 16]) {
    for at in (0..16 / S::LANES).map(|part| part * S::LANES) {
        let part = T::widen(simd, cast_slice(&values[at..]));
        let sums = simd.add_f32(simd.load(&lanes[at..]), simd.mul_f32(part, part));
        simd.store(&mut lanes[at..], sums);
    }
}

/// Returns whether `scale` is a normal number as an `f32`, so that a row can be multiplied by it without using `f64`.
#[inline(always)]
pub fn fits_f32(scale: f64) -> bool {
    (scale as f32).is_normal()
}

/// Multiplies `values` by `scale`, with the same rounding as in the kernels that scale a row while they measure it.
pub fn rescale(isa: Isa, values: &mut [f32], scale: f64) {
    dispatch!(isa, |_| if fits_f32(scale) {
        values.iter_mut().for_each(|value| *value *= scale as f32);
    } else {
        values.iter_mut().for_each(|value| *value = (f64::from(*value) * scale) as f32);
    })
}
