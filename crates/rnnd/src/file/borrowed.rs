//! An index in bytes that someone else owns.

use std::marker::PhantomData;

use rnnd_support::BorrowedBytes;

use crate::{Answers, Effort, Hit, Index, Key, Metric, Result, Rows, Search};

/// An index that reads borrowed bytes in place, as [`Index::from_shared`] reads owned ones. It can only be searched.
///
/// ```
/// # use rnnd::{BorrowedIndex, Index, Rows};
/// let mut bytes = Vec::new();
/// Index::builder().build(Rows::new(&[1.0, 2.0, 3.0], 1)?)?.write_to(&mut bytes)?;
/// assert_eq!(BorrowedIndex::new(&bytes)?.search(&[2.1], 1)?[0].id, 1);
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct BorrowedIndex<'a> {
    /// Never handed out, since a clone of it could outlive the bytes.
    index: Index,
    _bytes: PhantomData<&'a [u8]>,
}

impl<'a> BorrowedIndex<'a> {
    /// See [`Index::from_shared`].
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        // SAFETY: only the `BorrowedIndex` holds them, and it cannot outlive `'a`.
        let bytes = unsafe { BorrowedBytes::new(bytes) };
        Ok(Self { index: Index::from_shared(bytes)?, _bytes: PhantomData })
    }
}

/// Methods that are the index's own.
macro_rules! forward {
    ($($name:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {
        impl BorrowedIndex<'_> {$(
            #[doc = concat!("See [`Index::", stringify!($name), "`].")]
            pub fn $name(&self, $($arg: $ty),*) -> $out {
                self.index.$name($($arg),*)
            }
        )*}
    };
}

forward! {
    len() -> usize;
    is_empty() -> bool;
    dim() -> usize;
    metric() -> Metric;
    verify() -> Result<()>;
    get(id: u64) -> Option<Vec<f32>>;
    label(id: u64) -> Option<&str>;
    key(id: u64) -> Option<Key<'_>>;
    id_of(key: Key<'_>) -> Result<Option<u64>>;
    search(query: &[f32], k: usize) -> Result<Vec<Hit>>;
    search_counted(query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<Effort>;
    search_batch(queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers>;
}
