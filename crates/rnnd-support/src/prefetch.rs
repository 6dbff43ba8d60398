//! Asking for memory ahead of its use.

use crate::LINE;

/// Prefetches the cache line that holds `place`, which need not be valid memory.
#[inline(always)]
pub fn prefetch_line<T>(place: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(place.cast())
    };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) place, options(nostack, readonly, preserves_flags))
    };
    let _ = place;
}

/// Prefetches `bytes` bytes from `start` only as far as the second-level cache, so that they displace nothing in use.
#[inline(always)]
pub fn prefetch_far<T>(start: *const T, bytes: usize) {
    for line in (0..bytes.div_ceil(LINE)).map(|line| start.wrapping_byte_add(line * LINE)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch never faults.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(line.cast())
        };
        #[cfg(not(target_arch = "x86_64"))]
        prefetch_line(line);
    }
}

/// [`prefetch_line`] for a line that is about to be written, so that another core gives it up meanwhile.
#[inline(always)]
pub fn prefetch_to_write<T>(place: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and an x86-64 CPU that lacks this one ignores it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) place, options(nostack, readonly, preserves_flags))
    };
    #[cfg(not(target_arch = "x86_64"))]
    prefetch_line(place);
}

/// Prefetches `bytes` bytes from `start`, a cache line at a time.
#[inline(always)]
pub fn prefetch<T>(start: *const T, bytes: usize) {
    let mut at = 0;
    while at < bytes {
        prefetch_line(start.wrapping_byte_add(at));
        at += LINE;
    }
}
