//! Searching for the neighbours of rows that an index already holds. The rows' values are run as a batch of queries,
//! and each row is then dropped from its own answer.

use rnnd_support::reserve;

use super::options::Goal;
use crate::searchable::Searchable;
use crate::{Answers, Error, Index, Result, Rows, Search};

impl Index {
    /// Runs `search` with each of the stored rows with these `ids` as the query. A row is left out of its own answer,
    /// but other rows with the same values are not. If the row finds itself, it still counts towards any
    /// `Search::per_label` limit on rows with its label.
    ///
    /// ```
    /// use rnnd::{Index, Rows, Search};
    ///
    /// let index = Index::builder().build(Rows::new(&[0.0, 1.0, 5.0, 7.0], 1)?)?;
    /// assert!(index.neighbors(&[0, 3], &Search::nearest(1))?.iter().map(|hits| hits[0].id).eq([1, 2]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails with [`Error::UnknownId`] if no row has one of the ids, and otherwise as
    /// [`search_batch`](Self::search_batch) does. The search asks for one extra hit, so `k` must be below
    /// `limits::MAX_K`.
    pub fn neighbors(&self, ids: &[u64], search: &Search<'_>) -> Result<Answers> {
        neighbors(self, ids, search)
    }
}

#[cfg(feature = "files")]
impl crate::ShardedIndex {
    /// Runs `search` with each of the stored rows with these `ids` as the query, as [`Index::neighbors`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::neighbors`] does.
    pub fn neighbors(&self, ids: &[u64], search: &Search<'_>) -> Result<Answers> {
        neighbors(self, ids, search)
    }
}

fn neighbors(index: &dyn Searchable, ids: &[u64], search: &Search<'_>) -> Result<Answers> {
    let (mut values, mut with_own) = (Vec::new(), *search);
    reserve(&mut values, ids.len().saturating_mul(index.dim()))?;
    for &id in ids {
        values.extend(index.get(id).ok_or(Error::UnknownId(id))?);
    }
    // Each row will usually find itself, so one more hit is asked for. A `k` of 0 is left for the search to refuse.
    if let Goal::Nearest(k @ 1..) = search.goal {
        with_own.goal = Goal::Nearest(k.saturating_add(1));
    }
    index.search_batch(&Rows::new(&values, index.dim())?, &with_own)?.without_own(ids, search.k().unwrap_or(usize::MAX))
}
