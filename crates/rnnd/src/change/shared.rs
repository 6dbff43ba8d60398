//! One index that many threads search while others change it.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use rnnd_support::{keeping_apart, process_id};

use crate::error::invalid;
use crate::{Answers, Hit, Index, Result, Rows, Search};

/// A handle that many threads share; its clones are the same index.
///
/// A search sees the index before a change or after it, and takes no lock, so it never waits for a rebuild.
/// Changes take turns, and their work never waits for a rayon pool of the caller's.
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
    /// With the process that it is for: a forked child may inherit it locked by a thread that it does not have.
    writers: ArcSwap<(u32, Mutex<()>)>,
}

impl SharedIndex {
    /// Shares `index`.
    pub fn new(index: Index) -> Self {
        Self(Arc::new(Inner {
            current: ArcSwap::from_pointee(index),
            writers: ArcSwap::from_pointee((process_id(), Mutex::new(()))),
        }))
    }

    /// The index as it is now, which later changes leave alone. Look up a hit's key or label in the same snapshot
    /// that found it.
    pub fn snapshot(&self) -> Arc<Index> {
        self.0.current.load_full()
    }

    /// See [`Index::search`].
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        self.0.current.load().search(query, k)
    }

    /// See [`Index::search_with`].
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        self.0.current.load().search_with(query, search, hits)
    }

    /// See [`Index::search_batch`].
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        self.snapshot().search_batch(queries, search)
    }

    /// Waits for other changes, and calls `change` on a clone of the index. If that succeeds, searches see all that
    /// it did at once. If it fails or panics, they see none of it.
    ///
    /// `change` may call anything of rnnd's, except this method on the same handle, which is an error. As under any
    /// lock, it should not itself wait for a pool whose jobs change this index.
    pub fn change<T, E: From<crate::Error>>(&self, change: impl FnOnce(&mut Index) -> Result<T, E>) -> Result<T, E> {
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
