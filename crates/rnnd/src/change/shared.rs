//! `SharedIndex`, an index that many threads search while others change it. A change works on a clone and then swaps
//! the clone in atomically, so only writers need a lock.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use rnnd_support::{keeping_apart, process_id};

use crate::error::invalid;
use crate::{Answers, Hit, Index, Result, Rows, Search};

/// A handle to an index that many threads can search and change. All clones of the handle refer to the same index.
///
/// A search sees the index either before a change or after it, and does not take the writers' lock, so it never waits
/// for a change or its rebuild. Changes run one at a time. Their parallel work runs on a private pool, so it never
/// waits for the caller's rayon pool.
///
/// ```
/// use rnnd::{Index, Rows, SharedIndex};
///
/// let shared = SharedIndex::new(Index::builder().build(Rows::new(&[1.0, 2.0], 1)?)?);
/// let before = shared.snapshot();
/// shared.change(|index| {
///     index.remove([0])?;
///     index.add(Rows::new(&[0.5], 1)?)
/// })?;
/// assert_eq!((before.search(&[0.0], 1)?[0].id, shared.search(&[0.0], 1)?[0].id), (0, 2));
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone)]
pub struct SharedIndex(Arc<Inner>);

struct Inner {
    current: ArcSwap<Index>,
    /// The lock that lets one change run at a time, with the id of the process that made it. A forked child may inherit
    /// the lock while it is held by a thread that the child does not have, so the child makes its own.
    writers: ArcSwap<(u32, Mutex<()>)>,
}

impl SharedIndex {
    /// Wraps `index` in a handle that threads can share.
    pub fn new(index: Index) -> Self {
        Self(Arc::new(Inner {
            current: ArcSwap::from_pointee(index),
            writers: ArcSwap::from_pointee((process_id(), Mutex::new(()))),
        }))
    }

    /// Returns the index as it is at this moment. Later changes do not affect the snapshot. Look up a hit's key or
    /// label in the same snapshot that found the hit.
    pub fn snapshot(&self) -> Arc<Index> {
        self.0.current.load_full()
    }

    /// Returns the `k` rows nearest to `query` in the current index, as [`Index::search`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search`] does.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        self.0.current.load().search(query, k)
    }

    /// Runs `search` on the current index and puts the rows found in `hits`, as [`Index::search_with`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_with`] does.
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        self.0.current.load().search_with(query, search, hits)
    }

    /// Answers all the `queries` from one snapshot of the index, as [`Index::search_batch`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_batch`] does.
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        self.snapshot().search_batch(queries, search)
    }

    /// Waits for other changes to end, and calls `change` on a clone of the index. If `change` succeeds, searches see
    /// all its edits at once. If it fails or panics, they see none of them.
    ///
    /// `change` may call anything in this crate except this method on the same index. As under any lock, it should not
    /// wait for a thread pool whose jobs also change this index, since that can deadlock.
    ///
    /// # Errors
    ///
    /// Returns the error of `change`. A call from within another change of the same index fails with
    /// [`Error::Invalid`](crate::Error::Invalid).
    pub fn change<T, E: From<crate::Error>>(&self, change: impl FnOnce(&mut Index) -> Result<T, E>) -> Result<T, E> {
        // `HELD` lists the addresses of the indexes that this thread is changing, so that a nested change is an error
        // instead of a deadlock.
        thread_local!(static HELD: std::cell::RefCell<Vec<usize>> = const { std::cell::RefCell::new(Vec::new()) });
        struct Held;
        impl Drop for Held {
            fn drop(&mut self) {
                HELD.with_borrow_mut(Vec::pop);
            }
        }
        let address = Arc::as_ptr(&self.0).addr();
        if HELD.with_borrow(|held| held.contains(&address)) {
            return Err(
                invalid("a change cannot start another on the same index; use the index that it was given").into()
            );
        }
        let _held = (HELD.with_borrow_mut(|held| held.push(address)), Held);

        let process = process_id();
        self.0.writers.rcu(|writers| {
            if writers.0 == process { Arc::clone(writers) } else { Arc::new((process, Mutex::new(()))) }
        });
        let writers = self.0.writers.load_full();
        let _turn = writers.1.lock().unwrap_or_else(PoisonError::into_inner);
        let mut draft = Index::clone(&self.snapshot());
        let outcome = keeping_apart(|| change(&mut draft))?;
        self.0.current.store(Arc::new(draft));
        Ok(outcome)
    }
}

impl From<Index> for SharedIndex {
    fn from(index: Index) -> Self {
        Self::new(index)
    }
}

impl fmt::Debug for SharedIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Shared{:?}", self.snapshot())
    }
}
