//! Allocation that returns an error where the standard library would abort the process.
//!
//! The public functions are fallible forms of common `Vec` operations, for vectors whose size depends on the input.
//! [`Allocation`] is the aligned memory behind a `Buffer`.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use crate::{LINE, OutOfMemory};

/// The size of a huge page in bytes. An [`Allocation`] of at least this size is aligned to it, and asks Linux for huge
/// pages.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Reserves capacity for `more` values beyond those that the vector has.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
#[inline]
pub fn reserve<T>(values: &mut Vec<T>, more: usize) -> Result<(), OutOfMemory> {
    values.try_reserve(more).map_err(|_| OutOfMemory { bytes: more.saturating_mul(size_of::<T>()) })
}

/// Reserves capacity for `len` values, counting those that the vector has.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
#[inline]
pub fn reserve_total<T>(values: &mut Vec<T>, len: usize) -> Result<(), OutOfMemory> {
    reserve(values, len.saturating_sub(values.len()))
}

/// Copies `values` into a vector.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
pub fn copied<T: Copy>(values: &[T]) -> Result<Vec<T>, OutOfMemory> {
    let mut copy = Vec::new();
    reserve(&mut copy, values.len())?;
    copy.extend_from_slice(values);
    Ok(copy)
}

/// Makes a vector of `len` zeros. The system provides the pages of a large one only when they are first used.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
pub fn zeros<T: bytemuck::Zeroable>(len: usize) -> Result<Vec<T>, OutOfMemory> {
    bytemuck::try_zeroed_vec(len).map_err(|()| OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) })
}

/// Makes a vector of `len` copies of `value`.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
pub fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>, OutOfMemory> {
    let mut values = Vec::new();
    reserve(&mut values, len)?;
    values.resize(len, value);
    Ok(values)
}

/// Collects `values` into a vector.
///
/// # Errors
///
/// Fails if the memory cannot be allocated.
pub fn collect<T>(values: impl IntoIterator<Item = T>) -> Result<Vec<T>, OutOfMemory> {
    let (values, mut all) = (values.into_iter(), Vec::new());
    reserve(&mut all, values.size_hint().0)?;
    for value in values {
        reserve(&mut all, 1)?;
        all.push(value);
    }
    Ok(all)
}

/// Zeroed memory that is aligned to a cache line, or to a huge page if it is large.
pub(crate) struct Allocation {
    /// The pointer that the allocator returned, which is needed to free the memory.
    base: NonNull<u8>,
    layout: Layout,
    /// The first aligned address, at which the usable bytes start.
    pub start: NonNull<u8>,
}

impl Allocation {
    pub fn zeroed(bytes: usize) -> Result<Self, OutOfMemory> {
        let refused = OutOfMemory { bytes };
        let align = if bytes < HUGE_PAGE { LINE } else { HUGE_PAGE };
        // The request is padded and aligned by hand. If asked for a large alignment, the system allocator writes the
        // zeros itself, on one thread. Otherwise it hands out untouched pages, whose page faults are then spread over
        // the threads that first write them.
        let layout = bytes.checked_add(align).and_then(|size| Layout::array::<u8>(size).ok()).ok_or(refused)?;
        // SAFETY: `alloc_zeroed` needs a size that is not zero, and the size is at least `align`.
        let base = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(refused)?;
        // SAFETY: the offset is less than `align`, and the allocation has `bytes + align` bytes, so `start` is within
        // it.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() % align) };
        #[cfg(target_os = "linux")]
        if align == HUGE_PAGE {
            // SAFETY: the range lies within this allocation, and `MADV_HUGEPAGE` changes none of its contents.
            unsafe { libc::madvise(start.as_ptr().cast(), bytes / HUGE_PAGE * HUGE_PAGE, libc::MADV_HUGEPAGE) };
        }
        Ok(Self { base, layout, start })
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: `base` came from the global allocator with this layout.
        unsafe { alloc::dealloc(self.base.as_ptr(), self.layout) }
    }
}
