//! `BorrowedIndex`, which searches a saved index in bytes that the caller owns. It wraps an ordinary `Index` whose
//! lifetime has been erased, and forwards only the methods whose results cannot outlive the bytes that they refer to.

use std::marker::PhantomData;

use rnnd_support::BorrowedBytes;

use crate::{Answers, Effort, Hit, Index, Key, Metric, Result, Rows, Search};

/// A read-only index that reads a saved index in borrowed bytes, without a copy. If the index can own the bytes, use
/// [`Index::from_shared`] instead, which gives a full [`Index`].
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
    /// This index is never handed out, since a clone of it could outlive the bytes.
    index: Index,
    _bytes: PhantomData<&'a [u8]>,
}

impl<'a> BorrowedIndex<'a> {
    /// Opens the saved index in `bytes`, which must start at an address that is a multiple of 8. As with
    /// [`Index::from_shared`], the large parts of the index, such as its rows and edges, are not checked until you call
    /// [`verify`](Self::verify).
    ///
    /// # Errors
    ///
    /// Fails as [`Index::from_shared`] does.
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        // SAFETY: nothing may read the bytes after `'a` has ended. Only the private `index` holds them, and
        // `PhantomData` keeps the `BorrowedIndex` and its clones from outliving `'a`.
        let bytes = unsafe { BorrowedBytes::new(bytes) };
        Ok(Self { index: Index::from_shared(bytes)?, _bytes: PhantomData })
    }
}

/// Defines methods that call the inner index's methods of the same names.
macro_rules! forward {
    ($($(#[$doc:meta])* $name:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {
        impl BorrowedIndex<'_> {$(
            $(#[$doc])*
            pub fn $name(&self, $($arg: $ty),*) -> $out {
                self.index.$name($($arg),*)
            }
        )*}
    };
}

forward! {
    /// Returns the number of rows.
    len() -> usize;
    /// Returns whether the index has no rows.
    is_empty() -> bool;
    /// Returns the dimension: the number of values in each row.
    dim() -> usize;
    /// Returns the metric by which the index measures distance.
    metric() -> Metric;
    /// Checks the checksums, the rows, the keys and the graphs, as [`Index::verify`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::verify`] does.
    verify() -> Result<()>;
    /// Returns the values of the row with this id, as [`Index::get`] does.
    get(id: u64) -> Option<Vec<f32>>;
    /// Returns the label of the row with this id, or else its text key, as [`Index::label`] does.
    label(id: u64) -> Option<&str>;
    /// Returns the key of the row with this id, or `None` if there is no such row.
    key(id: u64) -> Option<Key<'_>>;
    /// Returns the id of the row with this key, or `None` if there is no such row.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::id_of`] does.
    id_of(key: Key<'_>) -> Result<Option<u64>>;
    /// Returns the `k` rows nearest to `query`, as [`Index::search`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search`] does.
    search(query: &[f32], k: usize) -> Result<Vec<Hit>>;
    /// Runs `search`, puts the rows found in `hits`, and returns the cost, as [`Index::search_counted`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_counted`] does.
    search_counted(query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<Effort>;
    /// Runs `search` for each of the `queries` in parallel, as [`Index::search_batch`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_batch`] does.
    search_batch(queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers>;
}
