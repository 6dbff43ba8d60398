//! Large arrays: cache-line aligned, on huge pages where the system has them, and fallible to allocate.

use std::fmt;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bytemuck::Pod;

use crate::allocation::{Allocation, HUGE_PAGE};
use crate::{LINE, OutOfMemory};

enum Backing {
    Empty,
    Owned(Allocation),
    /// Memory that is ours alone, but came from elsewhere.
    Lent(#[expect(dead_code, reason = "it is only kept alive")] Arc<dyn Send + Sync>),
    Shared(Arc<dyn Send + Sync>),
    /// The whole of a file, which the system can read again.
    Mapped(#[expect(dead_code, reason = "it is only kept alive")] Arc<dyn Send + Sync>),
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
        if bytes == 0 {
            return Ok(Self { len, capacity: len, ..Self::default() });
        }
        let memory = Allocation::zeroed(bytes)?;
        Ok(Self { start: memory.start.cast(), len, capacity: len, backing: Backing::Owned(memory) })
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

    /// Like [`Self::sharing`], with pages that [`Self::evict`] can drop.
    ///
    /// # Safety
    ///
    /// `map` must be a shared mapping of a file, from the start of a page.
    pub unsafe fn mapped(map: impl AsRef<[T]> + Send + Sync + 'static) -> Self {
        let Self { start, len, capacity, backing: Backing::Shared(map) } = Self::sharing(map) else { unreachable!() };
        Self { start, len, capacity, backing: Backing::Mapped(map) }
    }

    /// If it is a [mapped](Self::mapped) file, takes the pages around `range` out of this process's memory.
    pub fn evict(&self, range: Range<usize>) {
        // A read maps its neighbours too, as far as the bounds of a huge page.
        let (base, bytes) = (self.start.addr().get(), |values: usize| values.min(self.len) * size_of::<T>());
        let start = ((base + bytes(range.start)) / HUGE_PAGE * HUGE_PAGE).max(base);
        let end = (base + bytes(range.end)).next_multiple_of(HUGE_PAGE).min(base + bytes(self.len));
        if let (Backing::Mapped(_), 1..) = (&self.backing, end.saturating_sub(start)) {
            #[cfg(target_os = "linux")]
            // SAFETY: the pages are the file's, and come back with the same bytes.
            unsafe {
                libc::madvise(self.start.as_ptr().with_addr(start).cast(), end - start, libc::MADV_DONTNEED)
            };
        }
    }

    /// Takes over `owner`'s values, to read and write in place.
    pub fn taking(owner: impl AsMut<[T]> + Send + Sync + 'static) -> Self {
        // Behind the `Arc` the owner never moves and is never touched again, so this borrow lasts.
        let mut owner = Arc::new(owner);
        let values = Arc::get_mut(&mut owner).map_or(&mut [][..], AsMut::as_mut);
        let (len, start) = (values.len(), NonNull::from(values).cast());
        Self { start, len, capacity: len, backing: Backing::Lent(owner) }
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

    /// Gives the system back the whole huge pages within `range`, where it can. Their values then mean nothing.
    pub fn discard(&mut self, range: Range<usize>) {
        let bytes = |values: usize| values.min(self.len) * size_of::<T>();
        let (start, end) = (bytes(range.start).next_multiple_of(HUGE_PAGE), bytes(range.end));
        let len = end.saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
        if let (Backing::Owned(_memory), 1..) = (&self.backing, len) {
            #[cfg(target_os = "linux")]
            // SAFETY: the pages are ours and nothing borrows them. They stay readable, and any bytes are a `T`.
            unsafe {
                libc::madvise(_memory.start.as_ptr().add(start).cast(), len, libc::MADV_DONTNEED)
            };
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
