//! Allocating from the global allocator, with an error in place of an abort.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use crate::{LINE, OutOfMemory};

/// From this size up, memory is aligned to huge pages and asks Linux for them.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Makes room for `more` values.
#[inline]
pub fn reserve<T>(values: &mut Vec<T>, more: usize) -> Result<(), OutOfMemory> {
    values.try_reserve(more).map_err(|_| OutOfMemory { bytes: more.saturating_mul(size_of::<T>()) })
}

/// Makes room for `len` values in all.
#[inline]
pub fn reserve_total<T>(values: &mut Vec<T>, len: usize) -> Result<(), OutOfMemory> {
    reserve(values, len.saturating_sub(values.len()))
}

/// A copy of `values`.
pub fn copied<T: Copy>(values: &[T]) -> Result<Vec<T>, OutOfMemory> {
    let mut copy = Vec::new();
    reserve(&mut copy, values.len())?;
    copy.extend_from_slice(values);
    Ok(copy)
}

/// `len` zeros, which cost nothing until they are used.
pub fn zeros<T: bytemuck::Zeroable>(len: usize) -> Result<Vec<T>, OutOfMemory> {
    bytemuck::try_zeroed_vec(len).map_err(|()| OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) })
}

/// `len` copies of `value`.
pub fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>, OutOfMemory> {
    let mut values = Vec::new();
    reserve(&mut values, len)?;
    values.resize(len, value);
    Ok(values)
}

/// All of `values`.
pub fn collect<T>(values: impl IntoIterator<Item = T>) -> Result<Vec<T>, OutOfMemory> {
    let (values, mut all) = (values.into_iter(), Vec::new());
    reserve(&mut all, values.size_hint().0)?;
    for value in values {
        reserve(&mut all, 1)?;
        all.push(value);
    }
    Ok(all)
}

/// Zeroed, aligned memory.
pub(crate) struct Allocation {
    base: NonNull<u8>,
    layout: Layout,
    pub start: NonNull<u8>,
}

impl Allocation {
    pub fn zeroed(bytes: usize) -> Result<Self, OutOfMemory> {
        let refused = OutOfMemory { bytes };
        let align = if bytes < HUGE_PAGE { LINE } else { HUGE_PAGE };
        // Aligned by hand: asked for an alignment, the system allocator writes the zeros itself, on one thread.
        // Otherwise it hands out fresh pages, which the threads that first write them pay for in parallel.
        let layout = bytes.checked_add(align).and_then(|size| Layout::array::<u8>(size).ok()).ok_or(refused)?;
        // SAFETY: the size is not zero.
        let base = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(refused)?;
        // SAFETY: the offset is under `align`, which the size includes.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() % align) };
        #[cfg(target_os = "linux")]
        if align == HUGE_PAGE {
            // SAFETY: the range is ours, and this advice changes none of its contents.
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
