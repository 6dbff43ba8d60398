//! [`Buffer`], the array type for rnnd's large data, such as vectors and a graph's edges.
//!
//! A buffer's own memory is aligned to a cache line, and a failure to allocate it is an error and not an abort. On
//! Linux, a buffer of at least 2 MiB asks for huge pages. A buffer can also use memory from elsewhere, so a built index
//! and one that is read in place from a file have the same types.

use std::fmt;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bytemuck::Pod;

use crate::allocation::{Allocation, HUGE_PAGE};
use crate::{LINE, OutOfMemory};

/// Whatever keeps a buffer's memory alive.
enum Backing {
    Empty,
    /// Writable memory that the buffer allocated.
    Owned(Allocation),
    /// Writable memory that was allocated elsewhere, and that only this buffer uses. See [`Buffer::adopting`].
    Adopted(#[expect(dead_code, reason = "it is only kept alive")] Arc<dyn Send + Sync>),
    /// Read-only memory that other buffers may share. See [`Buffer::sharing`].
    Shared(Arc<dyn Send + Sync>),
    /// A read-only mapping of a whole file, whose pages the system can drop and read again. See [`Buffer::mapped`].
    Mapped(#[expect(dead_code, reason = "it is only kept alive")] Arc<dyn Send + Sync>),
}

/// A growable array that either owns its memory, or shares read-only memory and copies it before the first write.
pub struct Buffer<T> {
    start: NonNull<T>,
    len: usize,
    /// The number of values that can be written in place. It is 0 for read-only memory, so that a write copies first.
    capacity: usize,
    backing: Backing,
}

// SAFETY: `start` points to values that the buffer either owns, like a `Vec<T>`, or only reads, like an `Arc<[T]>`.
// Both are `Send` for such a `T`, and every backing may be dropped on any thread.
unsafe impl<T: Send + Sync> Send for Buffer<T> {}
// SAFETY: a `&Buffer` only reads the values, which are `Sync`, and the owner of any shared memory is `Sync` too.
unsafe impl<T: Send + Sync> Sync for Buffer<T> {}
// The buffer never calls the owner in its `Backing` except to drop it, so a panic cannot expose that owner in a broken
// state.
impl<T> std::panic::RefUnwindSafe for Buffer<T> {}
impl<T> std::panic::UnwindSafe for Buffer<T> {}

impl<T: Pod + Send + Sync> Buffer<T> {
    /// Allocates a buffer of `len` zeros.
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    pub fn zeroed(len: usize) -> Result<Self, OutOfMemory> {
        const { assert!(align_of::<T>() <= LINE) };
        let bytes = len.saturating_mul(size_of::<T>());
        if bytes == 0 {
            return Ok(Self { len, capacity: len, ..Self::default() });
        }
        let memory = Allocation::zeroed(bytes)?;
        Ok(Self { start: memory.start.cast(), len, capacity: len, backing: Backing::Owned(memory) })
    }

    /// Allocates a copy of `values`.
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    pub fn copied(values: &[T]) -> Result<Self, OutOfMemory> {
        let mut buffer = Self::zeroed(values.len())?;
        buffer.as_mut()?.copy_from_slice(values);
        Ok(buffer)
    }

    /// Allocates a buffer that has `value(i)` at each position `i` in `0..len`. The values are computed in parallel.
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    pub fn from_fn(len: usize, value: impl Fn(usize) -> T + Sync) -> Result<Self, OutOfMemory> {
        use rayon::prelude::*;
        let mut buffer = Self::zeroed(len)?;
        buffer.as_mut()?.par_iter_mut().enumerate().with_min_len(4096).for_each(|(at, slot)| *slot = value(at));
        Ok(buffer)
    }

    /// Makes a buffer that reads the values of `owner` in place, and keeps `owner` alive.
    pub fn sharing(owner: impl AsRef<[T]> + Send + Sync + 'static) -> Self {
        // Inside the `Arc` the owner never moves and is not used again, so the pointer to its values stays valid.
        let owner = Arc::new(owner);
        let values: &[T] = (*owner).as_ref();
        let (start, len) = (NonNull::from(values).cast(), values.len());
        Self { start, len, capacity: 0, backing: Backing::Shared(owner) }
    }

    /// Works like [`Self::sharing`] for a mapped file, and lets [`Self::evict`] drop the file's pages from memory.
    ///
    /// # Safety
    ///
    /// `map` must be a shared mapping (`MAP_SHARED`) of a file, from the start of a page.
    pub unsafe fn mapped(map: impl AsRef<[T]> + Send + Sync + 'static) -> Self {
        let Self { start, len, capacity, backing: Backing::Shared(map) } = Self::sharing(map) else { unreachable!() };
        Self { start, len, capacity, backing: Backing::Mapped(map) }
    }

    /// Releases the pages around the values in `range` from this process's memory. They are read from the file again
    /// when they are next used. This does nothing unless the buffer is [mapped](Self::mapped) and the system is Linux.
    pub fn evict(&self, range: Range<usize>) {
        // A page fault also maps nearby pages, up to the bounds of a huge page, so the range is widened to those
        // bounds.
        let (base, bytes) = (self.start.addr().get(), |values: usize| values.min(self.len) * size_of::<T>());
        let start = ((base + bytes(range.start)) / HUGE_PAGE * HUGE_PAGE).max(base);
        let end = (base + bytes(range.end)).next_multiple_of(HUGE_PAGE).min(base + bytes(self.len));
        if let (Backing::Mapped(_), 1..) = (&self.backing, end.saturating_sub(start)) {
            #[cfg(target_os = "linux")]
            // SAFETY: the range lies within a shared mapping of a file, as the caller of `mapped` promised. So dropped
            // pages come back with the same bytes.
            unsafe {
                libc::madvise(self.start.as_ptr().with_addr(start).cast(), end - start, libc::MADV_DONTNEED)
            };
        }
    }

    /// Makes a buffer that takes over `owner`, and reads and writes its values in place.
    pub fn adopting(owner: impl AsMut<[T]> + Send + Sync + 'static) -> Self {
        // Inside the `Arc` the owner never moves and is not used again, so the pointer to its values stays valid.
        let mut owner = Arc::new(owner);
        let values = Arc::get_mut(&mut owner).map_or(&mut [][..], AsMut::as_mut);
        let (len, start) = (values.len(), NonNull::from(values).cast());
        Self { start, len, capacity: len, backing: Backing::Adopted(owner) }
    }

    /// Returns the values for writing. A buffer that shares its memory first copies the values to memory of its own.
    ///
    /// # Errors
    ///
    /// Fails if that copy cannot be allocated.
    #[allow(clippy::should_implement_trait, reason = "`AsMut` cannot fail, and the copy can")]
    pub fn as_mut(&mut self) -> Result<&mut [T], OutOfMemory> {
        self.reserve(0)?;
        // SAFETY: after `reserve` the buffer is empty or is the only user of its memory, `self` is borrowed
        // exclusively, and `len` values are initialised.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) })
    }

    /// Makes the memory writable, with capacity for `more` further values, so that growing by that many cannot fail.
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        // A shared buffer has a capacity of 0, so it is copied here even if `more` is 0.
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
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    pub fn extend(&mut self, values: &[T]) -> Result<(), OutOfMemory> {
        self.grow(values.len())?.copy_from_slice(values);
        Ok(())
    }

    /// Appends `more` zeros, and returns them for writing.
    ///
    /// # Errors
    ///
    /// Fails if the memory cannot be allocated.
    pub fn grow(&mut self, more: usize) -> Result<&mut [T], OutOfMemory> {
        self.reserve(more)?;
        // Spare capacity was allocated zeroed, and a buffer never shrinks, so the added values are still zero.
        let old = self.len;
        self.len += more;
        Ok(&mut self.as_mut()?[old..])
    }

    /// Frees the physical memory of the huge pages that lie wholly within the values in `range`. The values on those
    /// pages can still be read, but are unspecified. This does nothing unless the buffer allocated its own memory and
    /// the system is Linux.
    pub fn discard(&mut self, range: Range<usize>) {
        let bytes = |values: usize| values.min(self.len) * size_of::<T>();
        let (start, end) = (bytes(range.start).next_multiple_of(HUGE_PAGE), bytes(range.end));
        let len = end.saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
        if let (Backing::Owned(_memory), 1..) = (&self.backing, len) {
            #[cfg(target_os = "linux")]
            // SAFETY: the pages lie within this buffer's allocation, and `&mut self` shows that nothing borrows them.
            // They stay readable, and any bytes are a valid `T`, which is `Pod`.
            unsafe {
                libc::madvise(_memory.start.as_ptr().add(start).cast(), len, libc::MADV_DONTNEED)
            };
        }
    }

    /// Reinterprets the memory as values of `U`. Returns `None` if it is not aligned for `U`, or does not hold a whole
    /// number of them.
    pub fn cast<U: Pod>(self) -> Option<Buffer<U>> {
        if self.is_empty() {
            return Some(Buffer::default());
        }
        let len = bytemuck::try_cast_slice::<T, U>(&self).ok()?.len();
        let capacity = self.capacity * size_of::<T>() / size_of::<U>();
        Some(Buffer { start: self.start.cast(), len, capacity, backing: self.backing })
    }

    /// Returns the values in `range` as a buffer that shares this one's memory. Returns `None` if the range is out of
    /// bounds, or if this buffer did not come from [`Self::sharing`].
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
    /// Returns the values as atomics, so that several threads can write them.
    ///
    /// # Errors
    ///
    /// Fails if the buffer shares its memory, and a copy cannot be allocated.
    pub fn as_atomic(&mut self) -> Result<&[AtomicU32], OutOfMemory> {
        let values = self.as_mut()?;
        // SAFETY: `AtomicU32` has the size and alignment of `u32`, and the borrow is exclusive.
        Ok(unsafe { std::slice::from_raw_parts(values.as_mut_ptr().cast(), values.len()) })
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0, capacity: 0, backing: Backing::Empty }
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
        let page = HUGE_PAGE / size_of::<u32>();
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
