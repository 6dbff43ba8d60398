//! Keeping `f32` rows in a smaller type, where that changes no value.

use half::{bf16, f16};
use rayon::prelude::*;
use rnnd_codes::kernels::shorts::ROUNDER;
use rnnd_codes::{OwnedMatrix, Space};
use rnnd_distance::dispatch;
use rnnd_distance::internal::{Kind, Value};
use rnnd_distance::{Isa, Matrix};
use rnnd_support::{ExactFloats, OutOfMemory, Spill};

/// Rows of fewer values are a few cache lines anyway.
const NARROWEST: usize = 96;
/// Values in a parallel task.
const TASK: usize = 1 << 16;

/// The same rows as `u8`, `i8`, `bf16` or `f16`, if one of those holds them exactly.
pub(super) fn narrowed(isa: Isa, matrix: Matrix<'_>, spill: Spill<'_>) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    if matrix.kind() != Kind::F32 || matrix.dim() < NARROWEST {
        return Ok(None);
    }
    let low_byte = |value: f32| (value + ROUNDER).to_bits() as u8;
    if let Some(rows) = convert(isa, matrix, spill, low_byte)? {
        return Ok(Some(rows));
    }
    if let Some(rows) = convert(isa, matrix, spill, |value| low_byte(value) as i8)? {
        return Ok(Some(rows));
    }
    convert(isa, matrix, spill, f16::from_f32)?.map_or_else(|| exact_bf16(isa, matrix, spill), |rows| Ok(Some(rows)))
}

/// The same rows as `bf16`, if they are `f32` and it holds them exactly.
pub(crate) fn exact_bf16(isa: Isa, matrix: Matrix<'_>, spill: Spill<'_>) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    let upper_half = |value: f32| bf16::from_bits((value.to_bits() >> 16) as u16);
    if matrix.kind() == Kind::F32 { convert(isa, matrix, spill, upper_half) } else { Ok(None) }
}

fn convert<T: Value>(
    isa: Isa,
    matrix: Matrix<'_>,
    spill: Spill<'_>,
    narrow: impl Fn(f32) -> T + Sync,
) -> Result<Option<OwnedMatrix>, OutOfMemory> {
    let values: &[f32] = bytemuck::cast_slice(matrix.bytes());
    let is_same = |small: T, value: f32| small.to_float().to_bits() == value.to_bits();
    // Most data fails at once, before anything is allocated.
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
    // A few rows stay on the calling thread, which may have no pool.
    let is_exact = if matrix.len() <= Space::ROWS_PER_TASK {
        task((small.as_mut()?, values))
    } else {
        small.as_mut()?.par_chunks_mut(TASK).zip(values.par_chunks(TASK)).all(task)
    };
    Ok(small.cast().filter(|_| is_exact).and_then(|bytes| OwnedMatrix::new(bytes, T::KIND, matrix.dim())))
}
