//! Measures a core's *peak*: the highest rate at which it can do multiply-adds. The benchmark reports a kernel's speed
//! as a share of that rate. The peak is timed on loops of independent instructions that touch no memory.

use std::hint::black_box;

use rnnd_distance::internal::Simd;
use rnnd_distance::{Isa, dispatch};

use crate::table::Work;

/// The number of independent sums in a loop. Twelve are enough to hide four cycles of latency on each of three
/// execution ports, and they still fit in sixteen registers.
const CHAINS: usize = 12;
const STEPS: usize = 4096;

/// The kind of arithmetic whose peak a kernel is compared with.
#[derive(Clone, Copy)]
pub enum Peak {
    /// Fused multiply-adds of `f32`.
    Floats,
    /// Dot products of bytes, by the fastest instructions that the instruction set has for them.
    Bytes,
}

impl Peak {
    pub fn work(self, isa: Isa) -> Work<'static> {
        let lanes = dispatch!(isa, |simd| lanes(simd));
        match self {
            Self::Floats => Work::new(STEPS * CHAINS * lanes, move || dispatch!(isa, |simd| floats(simd))),
            Self::Bytes => Work::new(STEPS * CHAINS * 4 * lanes, move || dispatch!(isa, |simd| bytes(simd))),
        }
    }
}

fn lanes<S: Simd>(_simd: S) -> usize {
    S::LANES
}

#[inline(always)]
fn floats<S: Simd>(simd: S) {
    let (mut sums, factor) = (black_box([simd.splat_f32(1.0); CHAINS]), black_box(simd.splat_f32(0.5)));
    for _ in 0..STEPS {
        for sum in &mut sums {
            *sum = simd.add_product_f32(factor, *sum, factor);
        }
    }
    black_box(sums);
}

/// Runs the loop for `Peak::Bytes`. Each product takes an earlier result as an operand, so that the compiler cannot
/// lift the product out of the loop.
#[inline(always)]
fn bytes<S: Simd>(simd: S) {
    let (mut sums, factor) = (black_box([simd.splat_i32(1); CHAINS]), black_box(simd.splat_u8(1)));
    for _ in 0..STEPS {
        for sum in &mut sums {
            let operand = bytemuck::cast(*sum);
            *sum = if S::HAS_DOT4 {
                simd.add_dot4_u7_i8(*sum, factor, operand)
            } else {
                bytemuck::cast(simd.add_u16(bytemuck::cast(*sum), simd.dot2_u7_i8(factor, operand)))
            };
        }
    }
    black_box(sums);
}
