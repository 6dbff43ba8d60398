//! Cache prefetch hints, with which searches and kernels fetch memory ahead of its use.
//!
//! A hint never faults, so any address may be passed. On targets other than x86-64 and 64-bit ARM the hints do nothing.

use crate::LINE;

/// Prefetches the cache line that holds `address` into the first-level cache. The address need not be valid.
#[inline(always)]
pub fn prefetch_line<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the intrinsic needs SSE, which every x86-64 CPU has, and a prefetch never faults at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast())
    };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    };
    let _ = address;
}

/// Prefetches `bytes` bytes from `start` only as far as the second-level cache, so that they displace nothing from the
/// first level. On targets other than x86-64 it is the same as [`prefetch`].
#[inline(always)]
pub fn prefetch_to_l2<T>(start: *const T, bytes: usize) {
    for line in (0..bytes.div_ceil(LINE)).map(|line| start.wrapping_byte_add(line * LINE)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the intrinsic needs SSE, which every x86-64 CPU has, and a prefetch never faults at any address.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(line.cast())
        };
        #[cfg(not(target_arch = "x86_64"))]
        prefetch_line(line);
    }
}

/// Prefetches a cache line that is about to be written. On x86-64 it asks for exclusive ownership, so that any other
/// core gives up its copy before the write.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and an x86-64 CPU that lacks `prefetchw` ignores the instruction.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    };
    #[cfg(not(target_arch = "x86_64"))]
    prefetch_line(address);
}

/// Prefetches `bytes` bytes from `start`, a cache line at a time. If `start` is within a line, the last line may be
/// missed unless the caller adds that offset to `bytes`.
#[inline(always)]
pub fn prefetch<T>(start: *const T, bytes: usize) {
    let mut at = 0;
    while at < bytes {
        prefetch_line(start.wrapping_byte_add(at));
        at += LINE;
    }
}
