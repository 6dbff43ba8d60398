//! Large arrays: cache-line aligned, on huge pages where the system has them, and fallible to allocate.

use std::fmt;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use aligned_vec::{AVec, ConstAlign};
use bytemuck::Pod;
use memmap2::MmapMut;

/// Bytes in a cache line, and the alignment of every buffer that we allocate.
pub const LINE: usize = 64;

/// From one huge page up, memory comes straight from the system. It arrives zeroed, so the threads that
/// first write a page pay for it in parallel, and it goes back to the system when dropped.
const MAPPED_FROM: usize = 2 << 20;

/// The system refused a large allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory: could not allocate {bytes} bytes")]
pub struct OutOfMemory {
    /// The size of the request.
    pub bytes: usize,
}

enum Backing {
    Heap { _owner: AVec<u8, ConstAlign<LINE>> },
    Pages(MmapMut),
    Shared(Arc<dyn Send + Sync>),
}

/// An array that owns its memory, or shares someone else's until it is first written.
pub struct Buffer<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    backing: Backing,
}

// SAFETY: a buffer is a `Vec<T>` or an `Arc<[T]>` in effect, and every backing is `Send + Sync`.
unsafe impl<T: Send + Sync> Send for Buffer<T> {}
// SAFETY: as above; `&Buffer` only reads.
unsafe impl<T: Send + Sync> Sync for Buffer<T> {}
// The shared owner is only ever dropped, so a panic cannot expose a broken state of it.
impl<T> std::panic::RefUnwindSafe for Buffer<T> {}
impl<T> std::panic::UnwindSafe for Buffer<T> {}

impl<T: Pod + Send + Sync> Buffer<T> {
    /// `len` zeros.
    pub fn zeroed(len: usize) -> Result<Self, OutOfMemory> {
        const { assert!(align_of::<T>() <= LINE) };
        let bytes = len.saturating_mul(size_of::<T>());
        let refused = OutOfMemory { bytes };
        if bytes == 0 {
            return Ok(Self { len, capacity: len, ..Self::default() });
        }
        let (start, backing) = if bytes < MAPPED_FROM {
            let mut heap = AVec::new(LINE);
            heap.try_reserve_exact(bytes).map_err(|_| refused)?;
            heap.resize(bytes, 0);
            (heap.as_mut_ptr(), Backing::Heap { _owner: heap })
        } else {
            // Linux aligns a mapping to huge pages only if its length is a whole number of them.
            let rounded = bytes.checked_next_multiple_of(MAPPED_FROM).ok_or(refused)?;
            let mut pages = MmapMut::map_anon(rounded).map_err(|_| refused)?;
            #[cfg(target_os = "linux")]
            let _only_a_hint = pages.advise(memmap2::Advice::HugePage);
            (pages.as_mut_ptr(), Backing::Pages(pages))
        };
        Ok(Self { start: NonNull::new(start.cast()).ok_or(refused)?, len, capacity: len, backing })
    }

    /// A copy of `values`.
    pub fn copied(values: &[T]) -> Result<Self, OutOfMemory> {
        let mut buffer = Self::zeroed(values.len())?;
        buffer.as_mut()?.copy_from_slice(values);
        Ok(buffer)
    }

    /// `len` values, computed in parallel from their positions.
    pub fn from_fn(len: usize, value: impl Fn(usize) -> T + Sync) -> Result<Self, OutOfMemory> {
        use rayon::prelude::*;
        let mut buffer = Self::zeroed(len)?;
        buffer.as_mut()?.par_iter_mut().enumerate().with_min_len(4096).for_each(|(at, slot)| *slot = value(at));
        Ok(buffer)
    }

    /// Reads `owner`'s values in place, and keeps it alive.
    pub fn sharing(owner: impl AsRef<[T]> + Send + Sync + 'static) -> Self {
        // Behind the `Arc` the owner never moves and is never touched again, so this borrow lasts.
        let owner = Arc::new(owner);
        let values: &[T] = (*owner).as_ref();
        let (start, len) = (NonNull::from(values).cast(), values.len());
        Self { start, len, capacity: 0, backing: Backing::Shared(owner) }
    }

    /// The values, for writing. A shared buffer is copied first.
    #[allow(clippy::should_implement_trait, reason = "`AsMut` cannot fail, and the copy can")]
    pub fn as_mut(&mut self) -> Result<&mut [T], OutOfMemory> {
        self.reserve(0)?;
        // SAFETY: after `reserve` the memory is ours alone (or empty), and `len` values are initialised.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) })
    }

    /// Takes ownership of the memory and makes room, so that growing by `more` cannot fail.
    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        // A shared buffer has no capacity.
        match self.len.saturating_add(more) {
            needed if needed <= self.capacity => Ok(()),
            needed => self.reallocate(if more == 0 { needed } else { needed.max(self.len + self.len / 2) }),
        }
    }

    #[cold]
    fn reallocate(&mut self, capacity: usize) -> Result<(), OutOfMemory> {
        let mut grown = Self::zeroed(capacity)?;
        grown.len = self.len;
        grown.as_mut()?.copy_from_slice(self);
        *self = grown;
        Ok(())
    }

    /// Appends `values`.
    pub fn extend(&mut self, values: &[T]) -> Result<(), OutOfMemory> {
        self.grow(values.len())?.copy_from_slice(values);
        Ok(())
    }

    /// Appends `more` zeros and returns them.
    pub fn grow(&mut self, more: usize) -> Result<&mut [T], OutOfMemory> {
        self.reserve(more)?;
        // Spare capacity was allocated zeroed and, as a buffer never shrinks, is still untouched.
        let old = self.len;
        self.len += more;
        Ok(&mut self.as_mut()?[old..])
    }

    /// Gives the system back the whole huge pages within `range`, where it can. Their values become zero.
    pub fn discard(&mut self, range: Range<usize>) {
        let bytes = |values: usize| values.min(self.len) * size_of::<T>();
        let (start, end) = (bytes(range.start).next_multiple_of(MAPPED_FROM), bytes(range.end));
        let len = end.saturating_sub(start) / MAPPED_FROM * MAPPED_FROM;
        if let (Backing::Pages(_pages), 1..) = (&self.backing, len) {
            #[cfg(target_os = "linux")]
            // SAFETY: the pages are in the mapping and nothing borrows them. They read as zeros, which any `T` may be.
            let _only_a_hint = unsafe { _pages.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, start, len) };
        }
    }

    /// The same memory as another type, or `None` if it is misaligned or does not divide evenly.
    pub fn cast<U: Pod>(self) -> Option<Buffer<U>> {
        if self.is_empty() {
            return Some(Buffer::default());
        }
        let len = bytemuck::try_cast_slice::<T, U>(&self).ok()?.len();
        let capacity = self.capacity * size_of::<T>() / size_of::<U>();
        Some(Buffer { start: self.start.cast(), len, capacity, backing: self.backing })
    }

    /// A part of a shared buffer that shares its owner; `None` if out of range or not shared.
    pub fn part(&self, range: Range<usize>) -> Option<Self> {
        let Backing::Shared(owner) = &self.backing else { return None };
        let values = self.get(range)?;
        let backing = Backing::Shared(Arc::clone(owner));
        Some(Self { start: NonNull::from(values).cast(), len: values.len(), capacity: 0, backing })
    }

    /// The values as bytes.
    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(self)
    }
}

impl Buffer<u32> {
    /// The values, for several threads to write.
    pub fn as_atomic(&mut self) -> Result<&[AtomicU32], OutOfMemory> {
        let values = self.as_mut()?;
        // SAFETY: `AtomicU32` has the size and alignment of `u32`, and the borrow is exclusive.
        Ok(unsafe { std::slice::from_raw_parts(values.as_mut_ptr().cast(), values.len()) })
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0, capacity: 0, backing: Backing::Heap { _owner: AVec::new(LINE) } }
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `start` is aligned and points at `len` initialised values that `backing` keeps alive.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> AsRef<[T]> for Buffer<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T> fmt::Debug for Buffer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} values)", self.len)
    }
}

/// Asks for the cache line that holds `place`, which need not be valid memory.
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

/// Asks for `bytes` bytes from `start`, a cache line at a time.
#[inline(always)]
pub fn prefetch<T>(start: *const T, bytes: usize) {
    let mut at = 0;
    while at < bytes {
        prefetch_line(start.wrapping_byte_add(at));
        at += LINE;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impossible_size_is_an_error() {
        for len in [usize::MAX, usize::MAX / 8, 1 << 56] {
            assert!(Buffer::<u32>::zeroed(len).is_err());
        }
    }

    #[test]
    fn writing_a_shared_buffer_leaves_the_owner_alone() {
        let owner: Arc<[u32]> = Arc::from([1, 2, 3]);
        let mut buffer = Buffer::sharing(Arc::clone(&owner));
        assert_eq!(buffer.as_ptr(), owner.as_ptr());
        buffer.as_mut().unwrap()[0] = 9;
        buffer.extend(&[4]).unwrap();
        assert_eq!((&*buffer, &*owner), (&[9, 2, 3, 4][..], &[1, 2, 3][..]));
    }

    #[test]
    fn growth_keeps_values_and_alignment() {
        let mut buffer = Buffer::default();
        for value in 0..700_000u32 {
            buffer.extend(&[value]).unwrap();
        }
        assert!(buffer.iter().copied().eq(0..700_000));
        assert_eq!(buffer.as_ptr() as usize % LINE, 0);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn discarding_touches_only_whole_pages_within_the_range() {
        let page = MAPPED_FROM / size_of::<u32>();
        let mut buffer = Buffer::from_fn(3 * page + 9, |_| 7u32).unwrap();
        buffer.discard(1..3 * page - 1);
        buffer.discard(3 * page..usize::MAX);
        assert!(buffer.iter().enumerate().all(|(at, &value)| value == if at / page == 1 { 0 } else { 7 }));
    }

    #[test]
    fn a_misaligned_part_does_not_cast() {
        let whole = Buffer::sharing(Buffer::<u8>::zeroed(64).unwrap());
        assert!(whole.part(1..9).unwrap().cast::<u32>().is_none());
        assert_eq!(whole.part(4..12).unwrap().cast::<u32>().unwrap().len(), 2);
        assert!(whole.part(60..65).is_none());
    }
}
