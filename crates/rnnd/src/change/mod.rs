//! Adding, removing, replacing and merging rows.
//!
//! A graph is never edited. New rows go to small recent segments, which are cheap to build again and again, and
//! a removed row stays on as a stepping stone. Once those would cost much time, everything is rebuilt. Each change
//! works on a clone, which takes the index's place only if all went well.

mod segments;
mod shared;

use std::fmt;

use rnnd_distance::internal::{Kind, in_range, same_dim};
use rnnd_support::{Spill, Threads, collect};

pub use self::segments::Rebuilds;
pub use self::shared::SharedIndex;
use crate::control::{Control, MemoryLimit, Monitor};
use crate::error::invalid;
use crate::limits::MAX_ROWS;
use crate::rounding::Originals;
use crate::store::{Rounder, Segment, Table, Texts};
use crate::{ElementType, Error, Index, Key, KeyKind, Layout, Progress, Result, Rows, Tuning};

/// Up to this many rows are checked and copied on the calling thread, since rayon would not split them anyway.
const FEW: usize = 1024;

impl Index {
    /// Adds rows. It is an error if one of their keys is in use. They have the index's element type, with two exceptions.
    /// An `f16` index also takes `f32` and `bf16` rows, and rounds them. And `bf16` and `f32` mix without loss: an index
    /// of `bf16` becomes one of `f32` once it is given a value that `bf16` cannot hold.
    ///
    /// Any change may [rebuild](Rebuilds) the index, and then holds it twice meanwhile. To watch or cancel that,
    /// make the change through [`changes`](Self::changes).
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
    pub fn add(&mut self, rows: Rows<'_>) -> Result<()> {
        self.changes().add(rows)
    }

    /// Gives new values and labels to the rows with these keys. It is an error if one is not in the index.
    pub fn replace(&mut self, rows: Rows<'_>) -> Result<()> {
        self.changes().replace(rows)
    }

    /// Replaces the rows whose keys are in the index, and adds the others. Returns how many it replaced.
    pub fn upsert(&mut self, rows: Rows<'_>) -> Result<usize> {
        self.changes().upsert(rows)
    }

    /// Adds every row of `other`, which has the same metric, dimension, element type, store and kind of key, and
    /// no key in common. Rows with text keys get new ids.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        self.changes().merge(other)
    }

    /// Removes the rows with these ids, and returns how many there were.
    ///
    /// Their values stay in memory, and in saved files, until the next [rebuild](Self::rebuild).
    pub fn remove(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<usize> {
        self.changes().remove(ids)
    }

    /// Like [`remove`](Self::remove), by key.
    pub fn remove_keys<'k>(&mut self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<usize> {
        self.changes().remove_keys(keys)
    }

    /// Builds one graph of all rows afresh, with the same settings, and frees the room of removed rows.
    pub fn rebuild(&mut self) -> Result<()> {
        self.changes().rebuild()
    }

    /// Makes changes on chosen threads, with progress and cancel. A change that fails or is cancelled leaves the
    /// index as it was.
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
                threads: Threads { apart: true, ..self.threads },
                memory: self.memory.clone().map(MemoryLimit::in_existing_folder),
                ..Control::default()
            },
            layout: None,
            puts_rebuild_off: false,
            index: self,
        }
    }

    /// From now on, changes and rebuilds run on this many threads. Like [`set_rebuilds`](Self::set_rebuilds), this
    /// is not saved.
    pub fn set_threads(&mut self, threads: usize) {
        self.threads.count = Some(threads);
    }

    /// From now on, changes, rebuilds and tuning keep to a limit, as [`Builder::memory`](crate::Builder::memory) does,
    /// or fail early. An index that was built under one has it already. It is not saved, so set it again after
    /// [mapping](Self::map) a file.
    #[cfg(feature = "files")]
    pub fn set_memory(&mut self, bytes: u64, folder: impl Into<std::path::PathBuf>) {
        self.memory = Some(MemoryLimit { bytes, folder: folder.into() });
    }

    /// Checks the shape of rows that are coming, and makes the index's element type one that holds them too.
    fn admit_shape(&mut self, dim: usize, found: Kind) -> Result<()> {
        same_dim(self.dim(), dim)?;
        self.kind = match (self.kind, found) {
            (Kind::F32, Kind::Bf16) | (Kind::Bf16, Kind::F32) => Kind::F32,
            (ours, _) if ours == found => ours,
            _ => return Err(Error::ElementType { expected: self.element_type(), found: ElementType::of(found) }),
        };
        Ok(())
    }

    /// Takes `rows` in as a last segment, in place of those with the same keys. Returns how many those were,
    /// and the rows if it has rounded them.
    fn put<'r>(&mut self, mut rows: Rows<'r>, mode: Mode, spill: Spill<'_>) -> Result<(usize, Option<Originals<'r>>)> {
        rows = rows.for_metric(self.metric)?;
        rows = match (self.kind, rows.matrix().kind()) {
            (Kind::F16, Kind::F32 | Kind::Bf16) => rows.into_halves(spill)?,
            (Kind::Bf16, Kind::F32) => rows.into_bf16_if_exact(spill)?,
            _ => rows,
        };
        self.admit_shape(rows.dim(), rows.matrix().kind())?;
        if mode != Mode::Add && rows.ids.is_none() && rows.keys.is_none() {
            return Err(invalid("rows that replace others need ids or keys"));
        }
        if rows.is_empty() {
            return Ok((0, None));
        }
        self.complete_keys(&mut rows, mode)?;
        self.admit_labels(&rows.labels, rows.has_number_labels)?;
        let rounder = Rounder { store: self.recipe.store, metric: self.metric.core(), earlier: &self.segments };
        let (added, originals) = Segment::of_rows(rows, self.next_id, rounder, spill)?;
        Ok((self.append(added, mode)?, originals))
    }

    /// Checks the kind of `rows`' keys. In an index of text keys, gives them both those and their ids.
    fn complete_keys(&mut self, rows: &mut Rows<'_>, mode: Mode) -> Result<()> {
        rows.check_one_key()?;
        if let (KeyKind::Text, Some(ids), Mode::Replace) = (self.key_kind, &rows.ids, mode) {
            let key = |&id: &u64| {
                self.row(id.into())
                    .map(|(table, row)| table.key(KeyKind::Text, row).to_string())
                    .ok_or(Error::UnknownId(id))
            };
            rows.keys = Some(Texts::collect(ids.iter().map(key).collect::<Result<Vec<_>>>()?.iter())?);
            return Ok(());
        }
        // The command line builds with text keys where it once gave labels, and programs go on adding those.
        if self.key_kind == KeyKind::Text && rows.keys.is_none() && rows.ids.is_none() && rows.labels.len() > 0 {
            rows.keys = Some(std::mem::take(&mut rows.labels));
        }
        let kind = if rows.keys.is_some() { KeyKind::Text } else { KeyKind::Number };
        self.check_key_kind(kind)?;
        self.key_kind = kind;
        if let Some(keys) = rows.keys.as_ref().filter(|_| mode != Mode::Add) {
            let mut fresh = self.next_id..;
            let id = |at| self.row(keys.get(at)?.into()).map(|(table, row)| table.id(row)).or_else(|| fresh.next());
            rows.ids = Some(rnnd_support::Buffer::sharing(collect((0..keys.len()).filter_map(id))?));
        }
        Ok(())
    }

    fn append(&mut self, added: Segment, mode: Mode) -> Result<usize> {
        let (before, table) = (self.len(), &added.table);
        for key in (0..table.len() as u32).map(|row| table.key(self.key_kind, row)) {
            match (self.locate(key), mode) {
                (Some(_), Mode::Add) => return Err(key.repeated()),
                (None, Mode::Replace) => return Err(key.unknown()),
                (Some((segment, row)), _) => self.segments[segment].removed.insert(row)?,
                (None, _) => {}
            }
        }
        let replaced = before - self.len();
        in_range("the number of rows", (self.len() + table.len()).max(1), MAX_ROWS)?;
        self.next_id = self.next_id.max(table.next_id());
        self.segments.push(added);
        Ok(replaced)
    }

    /// Marks the rows with these `ids` as removed, and returns how many there were.
    fn mark_removed(&mut self, ids: Vec<u64>) -> Result<usize> {
        let before = self.len();
        for id in ids {
            self.locate(id.into()).map_or(Ok(()), |(segment, row)| self.segments[segment].removed.insert(row))?;
        }
        Ok(before - self.len())
    }

    fn take_in(&mut self, other: &Self, spill: Spill<'_>) -> Result<()> {
        self.admit_shape(other.dim(), other.kind)?;
        if other.metric != self.metric {
            return Err(invalid(format!("cannot merge a {} index into a {} one", other.metric, self.metric)));
        }
        // Rows that have been rounded for one store would be rounded again for another.
        if other.store() != self.store() {
            let (theirs, ours) = (other.store(), self.store());
            return Err(invalid(format!(
                "cannot merge an index whose store is {theirs} into one whose store is {ours}"
            )));
        }
        other.verify_if_unverified()?;
        if other.is_empty() {
            return Ok(());
        }
        self.check_key_kind(other.key_kind)?;
        self.key_kind = other.key_kind;
        other
            .segments
            .iter()
            .try_for_each(|one| self.admit_labels(&one.table.labels.texts, other.has_number_labels))?;
        let first_id = (self.key_kind == KeyKind::Text).then_some(self.next_id);
        let table = Table::gather(&other.segments, self.kind, first_id, spill)?;
        self.append(Segment::unindexed(table, self.metric.core())?, Mode::Add)?;
        self.rounding = self.rounding.joined(other.rounding);
        self.next_id = self.next_id.max(other.next_id);
        if self.sample_queries.0.is_empty() {
            self.sample_queries = other.sample_queries.clone();
        }
        // The higher promise is kept. Its beam was found on other rows, so it counts as outgrown until a rebuild.
        let recall = |index: &Self| index.tuned_recall().map_or(0.0, |(recall, _)| recall);
        if recall(other) > recall(self) {
            self.tuned =
                other.tuned.clone().map(|tuned| crate::tune::Tuned { rows: tuned.rows.min(self.len() / 2), ..tuned });
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Add,
    Replace,
    Upsert,
}

/// Changes to an index, with control over the long work that they may start. See [`Index::changes`].
///
/// That work runs on a private pool, never on the current one, whose threads may be waiting for a lock that the
/// caller holds. It has as many threads as the index was built with, or else as the current pool has.
#[must_use]
pub struct Changes<'a> {
    index: &'a mut Index,
    control: Control<'a>,
    layout: Option<Layout>,
    puts_rebuild_off: bool,
}

impl<'a> Changes<'a> {
    /// Uses this many threads.
    pub fn threads(mut self, threads: usize) -> Self {
        self.control.threads.count = Some(threads);
        self
    }

    /// See [`Builder::pin`](crate::Builder::pin).
    pub fn pin(mut self, pin: bool) -> Self {
        self.control.threads.pin = pin;
        self
    }

    /// Calls `progress` now and then while a graph is built, from any thread, one call at a time.
    pub fn progress(mut self, progress: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.control.progress = Some(Box::new(progress));
        self
    }

    /// Asks `cancel` often while a graph is built, from any thread, and fails with [`Error::Cancelled`] once it says so.
    pub fn cancel(mut self, cancel: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.control.cancel = Some(Box::new(cancel));
        self
    }

    /// Gives the index this layout from its next rebuild on.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout), ..self }
    }

    /// See [`Index::add`].
    pub fn add(&mut self, rows: Rows<'_>) -> Result<()> {
        self.put(rows, Mode::Add).map(drop)
    }

    /// See [`Index::replace`].
    pub fn replace(&mut self, rows: Rows<'_>) -> Result<()> {
        self.put(rows, Mode::Replace).map(drop)
    }

    /// See [`Index::upsert`].
    pub fn upsert(&mut self, rows: Rows<'_>) -> Result<usize> {
        self.put(rows, Mode::Upsert)
    }

    /// See [`Index::merge`].
    pub fn merge(&mut self, other: &Index) -> Result<()> {
        (*self.index, ()) = self.edited(usize::MAX, |index, spill| index.take_in(other, spill))?;
        Ok(())
    }

    /// See [`Index::remove`].
    pub fn remove(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<usize> {
        let ids = collect(ids.into_iter().filter(|&id| self.index.contains(id)))?;
        let (draft, removed) = self.edited(0, |index, _| index.mark_removed(ids))?;
        *self.index = draft;
        Ok(removed)
    }

    /// See [`Index::remove_keys`].
    pub fn remove_keys<'k>(&mut self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<usize> {
        let ids = self.index.ids_of(keys)?;
        self.remove(ids.0)
    }

    /// See [`Index::remove_labels`].
    pub fn remove_labels(&mut self, labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<usize> {
        let ids = self.index.ids_with_labels(labels)?;
        self.remove(ids)
    }

    /// See [`Index::replace_label`].
    pub fn replace_label(&mut self, label: &str, rows: Rows<'_>) -> Result<usize> {
        let (count, are_numbers) = (rows.len(), rows.has_number_labels);
        let rows = rows.some_labels(std::iter::repeat_n(Some(label), count), are_numbers)?;
        self.index.check_keys_beside_labels(&rows)?;
        self.replace_ids(self.index.ids_with_labels([label])?, rows)
    }

    /// Removes the rows with these `ids` and adds `rows`, as one change. Returns how many it removed.
    #[doc(hidden)]
    pub fn replace_ids(&mut self, ids: Vec<u64>, rows: Rows<'_>) -> Result<usize> {
        self.put_in_place_of(ids, rows, Mode::Add)
    }

    /// Puts off any rebuild that these changes make [due](Index::rebuild_is_due), as [`Rebuilds::OnRequest`] does.
    pub fn without_rebuild(self) -> Self {
        Self { puts_rebuild_off: true, ..self }
    }

    /// See [`Index::rebuild`].
    pub fn rebuild(&mut self) -> Result<()> {
        self.watched(|index, monitor| index.rebuild_all(monitor))
    }

    /// See [`Index::tune`].
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        self.watched(|index, monitor| index.tune_watched(recall, k, queries, monitor))
    }

    /// A clone to change. Changes rely on every invariant, so bytes that are read in place are verified first.
    fn draft(&self) -> Result<Index> {
        let mut draft = self.index.clone();
        if draft.unverified.is_some() {
            self.control.threads.run(|| draft.verify())?.0?;
        }
        draft.unverified = None;
        draft.recipe.layout = self.layout.map_or(draft.recipe.layout, Layout::core);
        Ok(draft)
    }

    fn watched<T: Send>(&mut self, job: impl FnOnce(&mut Index, &Monitor<'_>) -> Result<T> + Send) -> Result<T> {
        let mut draft = self.draft()?;
        let outcome = self.control.run(|monitor| job(&mut draft, monitor))?;
        *self.index = draft;
        Ok(outcome)
    }

    fn put(&mut self, rows: Rows<'_>, mode: Mode) -> Result<usize> {
        self.put_in_place_of(Vec::new(), rows, mode)
    }

    /// Returns how many rows it removed or replaced.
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

    /// A clone after an `edit` that brings this many `rows`, with what graphs that calls for.
    fn edited<T: Send>(
        &self,
        rows: usize,
        edit: impl FnOnce(&mut Index, Spill<'_>) -> Result<T> + Send,
    ) -> Result<(Index, T)> {
        let mut draft = self.draft()?;
        let may_rebuild = draft.rebuilds == Rebuilds::Automatic && !self.puts_rebuild_off;
        let job = || {
            self.control.with_spill(|spill| Ok::<_, Error>((edit(&mut draft, spill)?, draft.tidy(may_rebuild, spill)?)))
        };
        // Outside a pool, even a small job may start rayon's global one, which a caller with one thread must not get.
        let stays = rows <= FEW && self.control.threads.count != Some(1);
        let (outcome, work) = if stays { job() } else { self.control.threads.run(job)?.0 }?;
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
