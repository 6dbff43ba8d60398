//! Borrowed bytes, for code that asks for an owner of its bytes.

/// A `&[u8]` without its lifetime.
#[derive(Debug)]
pub struct BorrowedBytes(*const [u8]);

// SAFETY: it stands for a `&[u8]`.
unsafe impl Send for BorrowedBytes {}
// SAFETY: as above.
unsafe impl Sync for BorrowedBytes {}

impl BorrowedBytes {
    /// # Safety
    ///
    /// Nothing may read through the result once the borrow of `bytes` has ended.
    pub unsafe fn new(bytes: &[u8]) -> Self {
        Self(bytes)
    }
}

impl AsRef<[u8]> for BorrowedBytes {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the caller of `new` promised that the borrow still lasts.
        unsafe { &*self.0 }
    }
}
