//! Storing `f32` rows in a smaller type where that changes no value, as with pixels or with embeddings that were
//! computed in half precision. A search then reads less memory when it measures its best candidates exactly. A build
//! does this only if the graph has `Layout::Fast`, under which that measuring is a large part of a search.

use half::{bf16, f16};
use rayon::prelude::*;
use rnnd_codes::kernels::shorts::ROUNDER;
use rnnd_codes::{OwnedMatrix, Space};
use rnnd_distance::dispatch;
use rnnd_distance::internal::{Kind, Value};
use rnnd_distance::{Isa, Matrix};
use rnnd_support::{ExactFloats, OutOfMemory, Spill};

/// Rows with fewer values than this are left as `f32`, since they take only a few cache lines anyway.
const NARROWEST: usize = 96;
/// The number of values that one parallel task converts.
const TASK: usize = 1 << 16;

/// Returns a copy of `f32` rows in the first of `u8`, `i8`, `f16` and `bf16` that holds every value exactly. Returns
/// `None` if none does, if the dimension is below `NARROWEST`, or if the rows are not `f32`.
pub(super) fn narrowed(isa: Isa, matrix: Matrix<'_>, spill: Spill<'_>) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    if matrix.kind() != Kind::F32 || matrix.dim() < NARROWEST {
        return Ok(None);
    }
    // Adding `ROUNDER` (1.5 × 2²³) rounds a small value to a whole number, and leaves that in the low bits of the sum.
    // Unlike a cast, this vectorises.
    let low_byte = |value: f32| (value + ROUNDER).to_bits() as u8;
    if let Some(rows) = convert(isa, matrix, spill, low_byte)? {
        return Ok(Some(rows));
    }
    if let Some(rows) = convert(isa, matrix, spill, |value| low_byte(value) as i8)? {
        return Ok(Some(rows));
    }
    convert(isa, matrix, spill, f16::from_f32)?.map_or_else(|| exact_bf16(isa, matrix, spill), |rows| Ok(Some(rows)))
}

/// Returns a copy of `f32` rows as `bf16`, or `None` if that would change a value or the rows are not `f32`.
pub(crate) fn exact_bf16(isa: Isa, matrix: Matrix<'_>, spill: Spill<'_>) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    let upper_half = |value: f32| bf16::from_bits((value.to_bits() >> 16) as u16);
    if matrix.kind() == Kind::F32 { convert(isa, matrix, spill, upper_half) } else { Ok(None) }
}

/// Converts every value with `narrow`, or returns `None` if any value would not convert back to the same bits.
fn convert<T: Value>(
    isa: Isa,
    matrix: Matrix<'_>,
    spill: Spill<'_>,
    narrow: impl Fn(f32) -> T + Sync,
) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    let values: &[f32] = bytemuck::cast_slice(matrix.bytes());
    let is_same = |small: T, value: f32| small.to_float().to_bits() == value.to_bits();
    // About a thousand values are tried first. That rules out most data before anything is allocated.
    if !values.iter().step_by(values.len() / 1024 + 1).all(|&value| is_same(narrow(value), value)) {
        return Ok(None);
    }
    let mut small = spill.zeroed::<T>(values.len())?;
    let task = |(slots, values): (&mut [T], &[f32])| {
        let _floats = ExactFloats::enter();
        dispatch!(isa, |_| {
            slots.iter_mut().zip(values).for_each(|(slot, &value)| *slot = narrow(value));
            slots.iter().zip(values).fold(true, |all, (&slot, &value)| all & is_same(slot, value))
        })
    };
    // A few rows are converted on the calling thread, which may not belong to a pool.
    let is_exact = if matrix.len() <= Space::ROWS_PER_TASK {
        task((small.as_mut()?, values))
    } else {
        small.as_mut()?.par_chunks_mut(TASK).zip(values.par_chunks(TASK)).all(task)
    };
    Ok(small.cast().filter(|_| is_exact).and_then(|bytes| OwnedMatrix::new(bytes, T::KIND, matrix.dim())))
}
