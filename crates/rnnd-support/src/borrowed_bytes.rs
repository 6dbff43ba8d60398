//! Passes borrowed bytes to code that asks for a `'static` owner of bytes, such as `Buffer::sharing`.
//!
//! This is how a graph or an index is read in place from a slice that the caller keeps.

/// A `&[u8]` whose lifetime has been erased.
#[derive(Debug)]
pub struct BorrowedBytes(*const [u8]);

// SAFETY: the pointer is used only as a `&[u8]`, which is `Send`.
unsafe impl Send for BorrowedBytes {}
// SAFETY: the pointer is used only as a `&[u8]`, which is `Sync`.
unsafe impl Sync for BorrowedBytes {}

impl BorrowedBytes {
    /// Erases the lifetime of `bytes`.
    ///
    /// # Safety
    ///
    /// Nothing may read through the result once the borrow of `bytes` has ended.
    pub unsafe fn new(bytes: &[u8]) -> Self {
        Self(bytes)
    }
}

impl AsRef<[u8]> for BorrowedBytes {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the pointer came from a `&[u8]`, and the caller of `new` promised that this borrow still lasts.
        unsafe { &*self.0 }
    }
}
