//! The public methods that add, remove, replace and merge rows, and `Changes`, which runs them.
//!
//! A graph is never edited. An index is a list of *segments*, each a table of rows with its own graph. New rows go to
//! small recent segments, which are cheap to build again and again. A removed row is only marked, and searches still
//! pass through it. Once the recent and the removed rows slow searches down too much, everything is rebuilt as one
//! segment.
//!
//! Each change works on a clone of the index, the *draft*, which replaces the index only if all went well. The module
//! `edit` changes the draft's rows, and the module `segments` then decides which graphs to build.
//!
//! Every row has an *id*, a `u64` that searches return. Its unique *key* is either that id or a text. It may also have
//! a *label*, a text that other rows can share.

mod edit;
mod segments;
mod shared;

use std::fmt;

use rnnd_support::{Spill, Threads, collect};

use self::edit::Mode;
pub use self::segments::Rebuilds;
pub use self::shared::SharedIndex;
use crate::control::{Control, MemoryLimit, Monitor};
use crate::{Error, Index, Key, Layout, Progress, Result, Rows, Tuning};

/// A change of up to this many rows is checked and copied on the calling thread, since rayon would not split that work
/// anyway.
const FEW_ROWS: usize = 1024;

impl Index {
    /// Adds `rows` to the index. Rows that are given no ids are numbered on from the highest id that the index has ever
    /// had. If the index has text keys and the rows have only labels, the labels become their keys.
    ///
    /// The rows must have the index's element type, with two exceptions. An `f16` index also takes `f32` and `bf16`
    /// rows, and rounds them. And `bf16` and `f32` mix without loss: an index of `bf16` becomes one of `f32` once it is
    /// given a value that `bf16` cannot hold.
    ///
    /// By default, any change may [rebuild](Rebuilds) the index, during which the old and the new index are both in
    /// memory. To follow the progress of that or to cancel it, make the change through [`changes`](Self::changes).
    ///
    /// ```
    /// use rnnd::{Index, Rows};
    ///
    /// let mut index = Index::builder().build(Rows::new(&[1.0, 2.0], 1)?.ids([10, 20])?)?;
    /// index.add(Rows::new(&[3.0], 1)?.ids([30])?)?;
    /// index.replace(Rows::new(&[9.0], 1)?.ids([10])?)?;
    /// assert_eq!(index.remove([20, 99])?, 1);
    /// index.merge(&Index::builder().build(Rows::new(&[5.0], 1)?.ids([50])?)?)?;
    ///
    /// assert!(index.search(&[0.0], 10)?.iter().map(|hit| hit.id).eq([30, 50, 10]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::RepeatedId`] or [`Error::RepeatedKey`] if a key is in the index already, or is given twice.
    /// - [`Error::Dimension`], [`Error::ElementType`] or [`Error::KeyKind`] if the rows do not match the index.
    /// - [`Error::NotFinite`] if a row holds NaN or infinity, or [`Error::TooLong`] if its norm is over
    ///   `limits::MAX_LENGTH` and the metric is not cosine.
    /// - [`Error::Invalid`] if the rows have both ids and text keys, if a value does not fit the index's element type
    ///   or `Store` (its storage precision), or if the index would exceed [`MAX_ROWS`](crate::limits::MAX_ROWS).
    /// - [`Error::Invalid`] if a label is not a whole number, and the index was given integers as labels, as rnnd's
    ///   Python package allows. [`Rows::labels`] never makes such an index.
    /// - Any error of [`rebuild`](Self::rebuild).
    pub fn add(&mut self, rows: Rows<'_>) -> Result<()> {
        self.changes().add(rows)
    }

    /// Gives new values and labels to the existing rows that have the keys of `rows`. Each row keeps its id, but loses
    /// its label if it is given none. In an index of text keys, the rows may be named by their ids instead.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::UnknownId`] or [`Error::UnknownKey`] if a key is not in the index, and with
    /// [`Error::Invalid`] if the rows have neither ids nor text keys. Otherwise it fails as [`add`](Self::add) does,
    /// except that the keys may be in use.
    pub fn replace(&mut self, rows: Rows<'_>) -> Result<()> {
        self.changes().replace(rows)
    }

    /// Replaces the rows whose keys are in the index, and adds the others. Returns how many it replaced.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] if the rows have neither ids nor text keys. Otherwise it fails as
    /// [`add`](Self::add) does, except that the keys may be in use.
    pub fn upsert(&mut self, rows: Rows<'_>) -> Result<usize> {
        self.changes().upsert(rows)
    }

    /// Adds every row of the index `other`, with its key and label. Rows with text keys get new ids. If only `other`
    /// was [tuned](Self::tune), or it was tuned to a higher recall, this index takes over its tuning.
    ///
    /// # Errors
    ///
    /// Fails if the two indexes differ in metric, dimension, element type, store or kind of key, if they have a key in
    /// common, or if together they exceed [`MAX_ROWS`](crate::limits::MAX_ROWS). The types `f32` and `bf16` may be
    /// mixed. It also fails if integer labels would mix with text labels (see [`add`](Self::add)), if `other` turns out
    /// to be damaged, and as [`rebuild`](Self::rebuild) does.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        self.changes().merge(other)
    }

    /// Removes the rows with these `ids`, and returns how many there were. Ids that are not in the index are ignored.
    ///
    /// The rows' values may stay in memory, and in saved files, until the next [rebuild](Self::rebuild).
    ///
    /// # Errors
    ///
    /// Fails as [`rebuild`](Self::rebuild) does, since a removal may start a rebuild.
    pub fn remove(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<usize> {
        self.changes().remove(ids)
    }

    /// Removes the rows with these `keys` as [`remove`](Self::remove) does, and returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::KeyKind`] if a key is of the wrong kind for the index, and otherwise as
    /// [`remove`](Self::remove) does.
    pub fn remove_keys<'k>(&mut self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<usize> {
        self.changes().remove_keys(keys)
    }

    /// Builds one graph of all the rows afresh, with the same settings, and frees the room that removed rows took. An
    /// index that was [tuned](Self::tune) is tuned again.
    ///
    /// # Errors
    ///
    /// - [`Error::Damaged`] if the index reads saved bytes in place, as a mapped one does, and they fail to
    ///   [verify](Self::verify).
    /// - [`Error::Invalid`] if a memory limit is too low, if the number of threads is out of range or they cannot be
    ///   started, or if tuning again finds no search settings that reach the tuned recall.
    /// - [`Error::OutOfMemory`] if an allocation fails.
    pub fn rebuild(&mut self) -> Result<()> {
        self.changes().rebuild()
    }

    /// Returns a [`Changes`], which makes changes on chosen threads, reports their progress, and can cancel them. A
    /// change that fails or is cancelled leaves the index as it was.
    ///
    /// ```
    /// use rnnd::{Error, Index, Rebuilds, Rows};
    ///
    /// # let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let mut index = Index::builder().rebuilds(Rebuilds::OnRequest).build(Rows::new(&values, 16)?)?;
    /// index.remove(0..500)?;
    /// assert!(index.rebuild_is_due());
    /// assert!(matches!(index.changes().cancel(|| true).rebuild(), Err(Error::Cancelled)));
    /// index.changes().threads(1).progress(|progress| assert!(progress.fraction <= 1.0)).rebuild()?;
    /// assert!(!index.rebuild_is_due());
    /// # Ok::<(), Error>(())
    /// ```
    pub fn changes(&mut self) -> Changes<'_> {
        Changes {
            control: Control {
                threads: Threads { avoids_current_pool: true, ..self.threads },
                memory: self.memory.clone().map(MemoryLimit::in_existing_folder),
                ..Control::default()
            },
            layout: None,
            puts_rebuild_off: false,
            index: self,
        }
    }

    /// Makes later changes and rebuilds run on this many threads. The setting is not saved with the index.
    pub fn set_threads(&mut self, threads: usize) {
        self.threads.count = Some(threads);
    }

    /// Makes later changes, rebuilds and tuning keep to `bytes` of memory or fail early, with temporary files in
    /// `folder`, as [`Builder::memory`](crate::Builder::memory) does for a build. An index that was built under a limit
    /// has that limit already. The limit is not saved, so set it again after [mapping](Self::map) a file.
    #[cfg(feature = "files")]
    pub fn set_memory(&mut self, bytes: u64, folder: impl Into<std::path::PathBuf>) {
        self.memory = Some(MemoryLimit { bytes, folder: folder.into() });
    }
}

/// Makes changes to an index, with control over the graph building that they may start: its threads, its progress
/// reports and its cancellation. [`Index::changes`] makes one, and has an example.
///
/// That work runs on a private pool, never on the current rayon pool, whose threads may be waiting for a lock that the
/// caller holds. The private pool has as many threads as were chosen by `threads`, `Index::set_threads` or
/// `Builder::threads`, or else as many as the current pool has.
#[must_use]
pub struct Changes<'a> {
    index: &'a mut Index,
    control: Control<'a>,
    layout: Option<Layout>,
    puts_rebuild_off: bool,
}

impl<'a> Changes<'a> {
    /// Runs the changes on this many threads.
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// If `pin` is true, fixes each thread to a core, as [`Builder::pin`](crate::Builder::pin) does.
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// Calls `progress` now and then while a graph is built, from any thread, one call at a time.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Calls `cancel` often while a graph is built, from any thread. Once it returns true, the change fails with
    /// [`Error::Cancelled`].
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Changes the `Layout` of the index's graphs in memory. The setting is recorded by the next change made through
    /// this value, and applies to the graphs built from then on, so the whole index gets it only at the next rebuild.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout), ..self }
    }

    /// Adds `rows`, as [`Index::add`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::add`] does, or with [`Error::Cancelled`].
    pub fn add(&mut self, rows: Rows<'_>) -> Result<()> {
        self.put(rows, Mode::Add).map(drop)
    }

    /// Replaces the rows that have the keys of `rows`, as [`Index::replace`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::replace`] does, or with [`Error::Cancelled`].
    pub fn replace(&mut self, rows: Rows<'_>) -> Result<()> {
        self.put(rows, Mode::Replace).map(drop)
    }

    /// Replaces or adds `rows`, as [`Index::upsert`] does. Returns how many rows it replaced.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::upsert`] does, or with [`Error::Cancelled`].
    pub fn upsert(&mut self, rows: Rows<'_>) -> Result<usize> {
        self.put(rows, Mode::Upsert)
    }

    /// Adds every row of `other`, as [`Index::merge`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::merge`] does, or with [`Error::Cancelled`].
    pub fn merge(&mut self, other: &Index) -> Result<()> {
        (*self.index, ()) = self.edited(usize::MAX, |index, spill| index.merge_rows(other, spill))?;
        Ok(())
    }

    /// Removes the rows with these `ids`, as [`Index::remove`] does. Returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::remove`] does, or with [`Error::Cancelled`].
    pub fn remove(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<usize> {
        let ids = collect(ids.into_iter().filter(|&id| self.index.contains(id)))?;
        let (draft, removed) = self.edited(0, |index, _| index.mark_removed(ids))?;
        *self.index = draft;
        Ok(removed)
    }

    /// Removes the rows with these `keys`, as [`Index::remove_keys`] does. Returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::remove_keys`] does, or with [`Error::Cancelled`].
    pub fn remove_keys<'k>(&mut self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<usize> {
        let ids = self.index.ids_of(keys)?;
        self.remove(ids.0)
    }

    /// Removes the rows with any of these `labels`, as [`Index::remove_labels`] does. Returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::remove_labels`] does, or with [`Error::Cancelled`].
    pub fn remove_labels(&mut self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<usize> {
        let ids = self.index.ids_with_labels(labels)?;
        self.remove(ids)
    }

    /// Replaces the rows that have this `label` with `rows`, as [`Index::replace_label`] does. Returns how many it
    /// removed.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::replace_label`] does, or with [`Error::Cancelled`].
    pub fn replace_label(&mut self, label: &str, rows: Rows<'_>) -> Result<usize> {
        let (count, are_numbers) = (rows.len(), rows.has_number_labels);
        let rows = rows.optional_labels(std::iter::repeat_n(Some(label), count), are_numbers)?;
        self.index.check_keys_beside_labels(&rows)?;
        self.replace_ids(self.index.ids_with_labels([label])?, rows)
    }

    /// Removes the rows with these `ids` and adds `rows`, as one change. Returns how many it removed.
    #[doc(hidden)]
    pub fn replace_ids(&mut self, ids: Vec<u64>, rows: Rows<'_>) -> Result<usize> {
        self.put_in_place_of(ids, rows, Mode::Add)
    }

    /// Keeps these changes from rebuilding the index even if a rebuild becomes [due](Index::rebuild_is_due), as
    /// [`Rebuilds::OnRequest`] does for all changes.
    pub fn without_rebuild(self) -> Self {
        Self { puts_rebuild_off: true, ..self }
    }

    /// Builds the graph afresh, as [`Index::rebuild`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::rebuild`] does, or with [`Error::Cancelled`].
    pub fn rebuild(&mut self) -> Result<()> {
        self.watched(|index, monitor| index.rebuild_all(monitor))
    }

    /// Tunes the default search settings, as [`Index::tune`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::tune`] does, or with [`Error::Cancelled`].
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        self.watched(|index, monitor| index.tune_watched(recall, k, queries, monitor))
    }

    /// Returns a clone of the index to change. Changes rely on every invariant, so an index that reads unverified bytes
    /// in place is verified first.
    fn draft(&self) -> Result<Index> {
        let mut draft = self.index.clone();
        if draft.unverified.is_some() {
            self.control.threads.run(|| draft.verify())?.0?;
        }
        draft.unverified = None;
        draft.recipe.layout = self.layout.map_or(draft.recipe.layout, Layout::core);
        Ok(draft)
    }

    /// Runs `job` on a draft and on the chosen threads, and keeps the draft if `job` succeeds. The `Monitor` connects
    /// the job to the `progress` and `cancel` callbacks.
    fn watched<T: Send>(&mut self, job: impl FnOnce(&mut Index, &Monitor<'_>) -> Result<T> + Send) -> Result<T> {
        let mut draft = self.draft()?;
        let outcome = self.control.run(|monitor| job(&mut draft, monitor))?;
        *self.index = draft;
        Ok(outcome)
    }

    fn put(&mut self, rows: Rows<'_>, mode: Mode) -> Result<usize> {
        self.put_in_place_of(Vec::new(), rows, mode)
    }

    /// Removes the rows with these `ids` and puts `rows` in, as one change. Returns how many rows it removed or
    /// replaced.
    fn put_in_place_of(&mut self, ids: Vec<u64>, rows: Rows<'_>, mode: Mode) -> Result<usize> {
        let (mut draft, (removed, (replaced, originals))) =
            self.edited(rows.len(), |index, spill| Ok((index.mark_removed(ids)?, index.put(rows, mode, spill)?)))?;
        if let Some(originals) = &originals {
            let mut measure = || draft.measure_rounding(originals);
            if self.control.threads.count == Some(1) { self.control.threads.run(measure)?.0 } else { measure() }?;
        }
        *self.index = draft;
        Ok(removed + replaced)
    }

    /// Applies `edit` to a draft, and then builds whatever graphs the draft needs. Returns the draft and the result of
    /// `edit`. `rows` is the number of rows that the edit brings in, which decides whether it is worth a thread pool.
    fn edited<T: Send>(
        &self,
        rows: usize,
        edit: impl FnOnce(&mut Index, Spill<'_>) -> Result<T> + Send,
    ) -> Result<(Index, T)> {
        let mut draft = self.draft()?;
        let may_rebuild = draft.rebuilds == Rebuilds::Automatic && !self.puts_rebuild_off;
        let job = || {
            self.control.with_spill(|spill| {
                Ok::<_, Error>((edit(&mut draft, spill)?, draft.plan_after_edit(may_rebuild, spill)?))
            })
        };
        // Outside a pool, even a small job may start rayon's global pool. A caller who asked for one thread must not
        // get that, so such a job always goes through `Threads::run`.
        let runs_inline = rows <= FEW_ROWS && self.control.threads.count != Some(1);
        let (outcome, work) = if runs_inline { job() } else { self.control.threads.run(job)?.0 }?;
        if let Some(work) = work {
            self.control.run(|monitor| draft.carry_out(work, monitor))?;
        }
        Ok((draft, outcome))
    }
}

impl fmt::Debug for Changes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("index", &self.index).finish_non_exhaustive()
    }
}
