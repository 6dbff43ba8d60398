//! Audio and ML libraries leave threads in a mode that flushes subnormal floats to zero. No result may depend on it.

use std::marker::PhantomData;

#[cfg(target_arch = "x86_64")]
mod register {
    /// In MXCSR: flush-to-zero and denormals-are-zero.
    pub const FLUSHING: u32 = 0x8040;

    #[inline(always)]
    pub fn read() -> u32 {
        let mut mode = 0u32;
        // SAFETY: this only stores the register to `mode`.
        unsafe { std::arch::asm!("stmxcsr [{}]", in(reg) &raw mut mode, options(nostack, preserves_flags)) };
        mode
    }

    pub fn write(mode: u32) {
        // SAFETY: `mode` is the thread's own, but for the flushing bits, which affect only subnormal values.
        unsafe { std::arch::asm!("ldmxcsr [{}]", in(reg) &raw const mode, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod register {
    /// In FPCR: flush-to-zero.
    pub const FLUSHING: u32 = 1 << 24;

    #[inline(always)]
    pub fn read() -> u32 {
        let mode: u64;
        // SAFETY: this only reads the register.
        unsafe { std::arch::asm!("mrs {}, fpcr", out(reg) mode, options(nostack, preserves_flags)) };
        mode as u32
    }

    pub fn write(mode: u32) {
        // SAFETY: `mode` is the thread's own, but for the flushing bit, which affects only subnormal values.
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

/// While this lives, the thread keeps subnormal floats. Dropping it restores the mode that it found.
#[must_use]
pub struct ExactFloats {
    found: u32,
    /// The mode belongs to one thread.
    _not_send: PhantomData<*const ()>,
}

impl ExactFloats {
    /// Costs a few cycles if the thread is in that mode already.
    #[inline(always)]
    pub fn enter() -> Self {
        let found = register::read() & register::FLUSHING;
        if found != 0 {
            Self::set_flushing(0);
        }
        Self { found, _not_send: PhantomData }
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
        if self.found != 0 {
            Self::set_flushing(self.found);
        }
    }
}
