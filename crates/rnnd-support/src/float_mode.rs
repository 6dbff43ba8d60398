//! [`ExactFloats`], a guard that stops a thread from flushing subnormal floats to zero.
//!
//! Some audio and machine-learning libraries leave threads in that flushing mode. rnnd's results must not depend on the
//! mode, so its computations hold the guard. Each `register` module reads and writes one architecture's floating-point
//! control register. On targets other than x86-64 and 64-bit ARM the guard does nothing.

use std::marker::PhantomData;

#[cfg(target_arch = "x86_64")]
mod register {
    /// The flush-to-zero and denormals-are-zero bits of MXCSR.
    pub const FLUSHING: u32 = 0x8040;

    #[inline(always)]
    pub fn read() -> u32 {
        let mut mode = 0u32;
        // SAFETY: the instruction only writes the register's four bytes to `mode`, which is a live `u32`.
        unsafe { std::arch::asm!("stmxcsr [{}]", in(reg) &raw mut mode, options(nostack, preserves_flags)) };
        mode
    }

    pub fn write(mode: u32) {
        // SAFETY: the only caller passes the register's current value with just the flushing bits changed. So no
        // reserved bit is set, rounding and exceptions stay as they were, and only subnormal values are affected.
        unsafe { std::arch::asm!("ldmxcsr [{}]", in(reg) &raw const mode, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod register {
    /// The flush-to-zero bit of FPCR.
    pub const FLUSHING: u32 = 1 << 24;

    #[inline(always)]
    pub fn read() -> u32 {
        let mode: u64;
        // SAFETY: the instruction only copies FPCR to a general register, and touches no memory.
        unsafe { std::arch::asm!("mrs {}, fpcr", out(reg) mode, options(nostack, preserves_flags)) };
        mode as u32
    }

    pub fn write(mode: u32) {
        // SAFETY: the only caller passes the register's current value with just the flushing bit changed. So rounding
        // and exceptions stay as they were, and only subnormal values are affected.
        unsafe { std::arch::asm!("msr fpcr, {}", in(reg) u64::from(mode), options(nostack)) };
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod register {
    pub const FLUSHING: u32 = 0;

    pub fn read() -> u32 {
        0
    }

    pub fn write(_: u32) {}
}

/// While this guard lives, its thread computes with subnormal floats instead of flushing them to zero. Dropping the
/// guard restores the thread's earlier mode.
#[must_use]
pub struct ExactFloats {
    /// The flushing bits that were set when the guard was made.
    saved_bits: u32,
    /// The mode belongs to one thread, so the guard must be dropped on the thread that made it.
    _not_send: PhantomData<*const ()>,
}

impl ExactFloats {
    /// Turns flushing off for this thread. That costs only a few cycles if it is off already.
    #[inline(always)]
    pub fn enter() -> Self {
        let saved_bits = register::read() & register::FLUSHING;
        if saved_bits != 0 {
            Self::set_flushing(0);
        }
        Self { saved_bits, _not_send: PhantomData }
    }

    /// Whether this thread flushes subnormal floats to zero.
    #[allow(clippy::bad_bit_mask, reason = "some targets have no such mode")]
    pub fn is_flushing() -> bool {
        register::read() & register::FLUSHING != 0
    }

    #[cold]
    fn set_flushing(bits: u32) {
        register::write(register::read() & !register::FLUSHING | bits);
    }
}

impl Drop for ExactFloats {
    #[inline(always)]
    fn drop(&mut self) {
        if self.saved_bits != 0 {
            Self::set_flushing(self.saved_bits);
        }
    }
}
