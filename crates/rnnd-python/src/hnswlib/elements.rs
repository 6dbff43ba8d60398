//! hnswlib's rules for labels, capacity and deletion, on top of an rnnd index. The parent module wraps [`Elements`] for
//! Python.
//!
//! The terms are hnswlib's: an *element* is a stored vector, and its *label* is its unique number, which is its id in
//! the index. A change is at first only recorded. When a search or a save needs the index, a *flush* applies all the
//! recorded changes, so a script that adds in batches pays for one build. An element that is marked as deleted is
//! removed from the index by the next flush, and its vector is kept aside in case it is restored.
//!
//! Where hnswlib has the same error, the message copies hnswlib's word for word, since programs match on it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytemuck::{cast_slice, pod_collect_to_vec};
use rnnd::{ElementType, Index, KeyKind, Metric, Rows};
use rnnd_distance::Isa;
use rnnd_support::reserve;

use crate::error::{Result, invalid};
use crate::watching::Watch;

const NOT_FOUND: &str = "Label not found";
/// The first `u64` of the *attachment*, the extra bytes that are saved with the index. After it come the four fields of
/// [`Settings`], the number of deleted elements and their labels, all as `u64`, and then those elements' vectors as
/// `f32`.
const MARK: u64 = u64::from_le_bytes(*b"hnswlib1");

/// The state that hnswlib has and an rnnd index lacks. `capacity` is hnswlib's `max_elements`.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub capacity: u64,
    pub m: u64,
    pub ef_construction: u64,
    /// The label for the next element that is added without one.
    pub next_label: u64,
}

/// Elements that have been added or updated since the last flush.
#[derive(Clone, Default)]
struct Waiting {
    values: Vec<f32>,
    labels: Vec<u64>,
    /// Each label's position in `labels`, which is also its row in `values`.
    positions: HashMap<u64, usize>,
}

/// An index, and the changes that it has not been given yet.
pub struct Elements {
    pub settings: Settings,
    index: Index,
    /// The `Arc` lets a flush read these rows without copying them.
    waiting: Arc<Waiting>,
    /// The labels that the next flush removes from the index. None of them is in `waiting`.
    leaving: HashSet<u64>,
    /// The vectors of the elements that are marked as deleted, by label.
    deleted: BTreeMap<u64, Vec<f32>>,
    /// The number of elements that are not deleted, whether they are in the index or waiting.
    live: u64,
}

impl Elements {
    pub fn new(metric: Metric, dim: usize, seed: u64, settings: Settings) -> Result<Self> {
        Ok(Self::of(Index::builder().metric(metric).seed(seed).build(Rows::new::<f32>(&[], dim)?)?, settings))
    }

    fn of(index: Index, settings: Settings) -> Self {
        let live = index.len() as u64;
        Self { settings, index, waiting: Arc::default(), leaving: HashSet::new(), deleted: BTreeMap::new(), live }
    }

    /// Recreates the elements from a saved `index` and its attachment. An index without an attachment gets hnswlib's
    /// default `M` and `ef_construction`, and its number of rows as the capacity.
    ///
    /// As in hnswlib, `metric` may differ from the one that the index was saved with. Then, or if the index does not
    /// hold `f32`, all its rows become pending additions to an empty index, which the next flush builds.
    pub fn restore(mut index: Index, metric: Metric, dim: usize) -> Result<Self> {
        if index.dim() != dim || index.key_kind() != KeyKind::Number {
            return Err(invalid(format!(
                "it has {} keys and rows of {} values, but dim is {dim}",
                index.key_kind(),
                index.dim()
            )));
        }
        let (len, attached) = (index.len() as u64, index.attachment().to_vec());
        index.attach(Vec::new());
        let words: Vec<u64> = pod_collect_to_vec(&attached[..attached.len() / 8 * 8]);
        let (settings, labels) = match words.split_first_chunk() {
            Some((&[MARK, capacity, m, ef_construction, next_label, count], rest)) => {
                // The header is six `u64`s, or 48 bytes. Each deleted element adds a label and a vector.
                let is_whole = count.checked_mul(8 + 4 * dim as u64) == Some(attached.len() as u64 - 48);
                let labels = rest.get(..count as usize).filter(|_| is_whole);
                (
                    Settings { capacity, m, ef_construction, next_label },
                    labels.ok_or_else(|| invalid("its deleted elements are damaged"))?,
                )
            }
            _ => (Settings { capacity: len, m: 16, ef_construction: 200, next_label: len }, &[][..]),
        };
        let mut elements = Self::of(index.clone(), settings);
        if (index.metric(), index.element_type()) != (metric, ElementType::F32) {
            elements = Self::new(metric, dim, 0, settings)?;
            index.ids().try_for_each(|label| elements.import(label, &index.get(label).unwrap_or_default(), false))?;
        }
        // A deleted element is dropped if the index has its label, which another program, such as the command line, may
        // have added since the save.
        let rows = attached[attached.len() - 4 * dim * labels.len()..].chunks_exact(4 * dim);
        for (&label, row) in labels.iter().zip(rows).filter(|&(&label, _)| !index.contains(label)) {
            elements.import(label, &pod_collect_to_vec(row), true)?;
        }
        elements.settings.capacity = settings.capacity.max(elements.count());
        Ok(elements)
    }

    /// Adds an element that was read from a file, without checking the capacity.
    pub fn import(&mut self, label: u64, row: &[f32], is_deleted: bool) -> Result<()> {
        let row = self.prepared(row, self.count() as usize)?;
        if !is_deleted {
            self.put(label, &row)?;
        } else if !self.is_live(label) {
            self.deleted.insert(label, row);
        }
        Ok(())
    }

    /// Returns a copy of `row`, normalised under cosine as hnswlib stores it. It fails if a value is not finite or,
    /// except under cosine, if the row's norm is too large for `f32` distances. `position` is the row number that the
    /// error names.
    fn prepared(&self, row: &[f32], position: usize) -> Result<Vec<f32>> {
        let (mut row, is_cosine) = (row.to_vec(), self.index.metric() == Metric::Cosine);
        let metric = if is_cosine { rnnd_distance::Metric::Cosine } else { rnnd_distance::Metric::L2 };
        metric.prepare(Isa::current()?, &mut row, position)?;
        Ok(row)
    }

    /// Returns the number of elements, including those that are marked as deleted.
    pub fn count(&self) -> u64 {
        self.live + self.deleted.len() as u64
    }

    fn is_live(&self, label: u64) -> bool {
        self.waiting.positions.contains_key(&label) || self.index.contains(label) && !self.leaving.contains(&label)
    }

    /// Returns every label, including those that are marked as deleted.
    pub fn labels(&self) -> Vec<u64> {
        let settled = self
            .index
            .ids()
            .filter(|label| !self.leaving.contains(label) && !self.waiting.positions.contains_key(label));
        settled.chain(self.waiting.labels.iter().chain(self.deleted.keys()).copied()).collect()
    }

    /// Returns the vector of the element with this `label`. A deleted element counts as not found.
    pub fn row(&self, label: u64) -> Result<Vec<f32>> {
        let dim = self.index.dim();
        let row = match self.waiting.positions.get(&label) {
            Some(position) => Some(self.waiting.values[position * dim..][..dim].to_vec()),
            None => self.index.get(label).filter(|_| !self.leaving.contains(&label)),
        };
        row.ok_or_else(|| invalid(NOT_FOUND))
    }

    /// Records `row` as the vector of `label` for the next flush, in place of any earlier vector or deletion.
    fn put(&mut self, label: u64, row: &[f32]) -> Result<()> {
        reserve(&mut Arc::make_mut(&mut self.waiting).values, row.len())?;
        self.live += u64::from(!self.is_live(label));
        self.leaving.remove(&label);
        self.deleted.remove(&label);
        let Waiting { values, labels, positions } = Arc::make_mut(&mut self.waiting);
        if let Some(position) = positions.get(&label) {
            values[position * row.len()..][..row.len()].copy_from_slice(row);
        } else {
            positions.insert(label, labels.len());
            labels.push(label);
            values.extend_from_slice(row);
        }
        Ok(())
    }

    /// Adds or updates the rows in `values` in order. If one is refused, the rows before it stay, as in hnswlib.
    ///
    /// `first` is the position of the first row in the caller's whole batch, for error messages. With
    /// `replace_deleted`, each new label evicts a deleted element if there is one, and so needs no spare capacity.
    /// `allow_replace` is hnswlib's setting `allow_replace_deleted`. Without it, `replace_deleted` is refused; with it,
    /// a label that is marked as deleted can be added again only with `replace_deleted`.
    pub fn add(
        &mut self,
        values: &[f32],
        labels: Option<&[u64]>,
        first: usize,
        replace_deleted: bool,
        allow_replace: bool,
    ) -> Result<()> {
        if replace_deleted && !allow_replace {
            return Err(invalid("Replacement of deleted elements is disabled in constructor"));
        }
        reserve(&mut Arc::make_mut(&mut self.waiting).values, values.len())?;
        let rows = values.chunks_exact(self.index.dim());
        for (at, row) in rows.clone().enumerate() {
            let label = labels.map_or(self.settings.next_label.wrapping_add(at as u64), |labels| labels[at]);
            let row = self.prepared(row, first + at)?;
            if self.deleted.contains_key(&label) {
                if allow_replace && !replace_deleted {
                    return Err(invalid(
                        "Can't use addPoint to update deleted elements if replacement of deleted elements is enabled.",
                    ));
                }
            } else if !self.is_live(label) {
                let replaces_deleted = replace_deleted && self.deleted.pop_first().is_some();
                if !replaces_deleted && self.count() >= self.settings.capacity {
                    return Err(invalid("The number of elements exceeds the specified limit"));
                }
            }
            self.put(label, &row)?;
        }
        self.settings.next_label = self.settings.next_label.wrapping_add(rows.len() as u64);
        Ok(())
    }

    /// Removes a live element without keeping it for restoring, and returns its vector.
    pub fn take(&mut self, label: u64) -> Result<Vec<f32>> {
        let (row, Waiting { values, labels, positions }) = (self.row(label)?, Arc::make_mut(&mut self.waiting));
        if let Some(position) = positions.remove(&label) {
            labels.swap_remove(position);
            values.copy_within(labels.len() * row.len().., position * row.len());
            values.truncate(labels.len() * row.len());
            positions.extend(labels.get(position).map(|&moved| (moved, position)));
        }
        self.leaving.extend(self.index.contains(label).then_some(label));
        self.live -= 1;
        Ok(row)
    }

    pub fn mark_deleted(&mut self, label: u64) -> Result<()> {
        if self.deleted.contains_key(&label) {
            return Err(invalid("The requested to delete element is already deleted"));
        }
        let row = self.take(label)?;
        self.deleted.insert(label, row);
        Ok(())
    }

    pub fn unmark_deleted(&mut self, label: u64) -> Result<()> {
        match self.deleted.get(&label).cloned() {
            Some(row) => self.put(label, &row),
            None if self.is_live(label) => Err(invalid("The requested to undelete element is not deleted")),
            None => Err(invalid(NOT_FOUND)),
        }
    }

    /// Returns the index with its pending changes, so that they can be applied without a lock on `self`. The caller
    /// must not change the elements until the flush has failed or has been passed to [`Self::end_flush`].
    pub fn begin_flush(&self) -> Flush {
        Flush {
            index: self.index.clone(),
            waiting: Arc::clone(&self.waiting),
            leaving: self.leaving.iter().copied().collect(),
        }
    }

    /// Installs the `index` that a flush has made, and clears the pending changes.
    pub fn end_flush(&mut self, index: Index) {
        (self.index, self.waiting, self.leaving) = (index, Arc::default(), HashSet::new());
    }

    /// Returns the bytes that [`Self::restore`] needs beside the index, in the format that [`MARK`] describes.
    pub fn attachment(&self) -> Vec<u8> {
        let Settings { capacity, m, ef_construction, next_label } = self.settings;
        let head = [MARK, capacity, m, ef_construction, next_label, self.deleted.len() as u64];
        let words = head.into_iter().chain(self.deleted.keys().copied()).flat_map(u64::to_le_bytes);
        words.chain(self.deleted.values().flat_map(|row| cast_slice(row).iter().copied())).collect()
    }
}

/// A clone of the index, and the changes to apply to it.
pub struct Flush {
    index: Index,
    waiting: Arc<Waiting>,
    leaving: Vec<u64>,
}

impl Flush {
    /// Returns the index if it is already up to date, or `None` if there are changes to apply.
    pub fn current(&self) -> Option<Index> {
        (self.waiting.labels.is_empty() && self.leaving.is_empty()).then(|| self.index.clone())
    }

    /// Applies the changes, and returns the updated index.
    pub fn run(self, watch: &Watch, threads: Option<usize>) -> Result<Index> {
        let Self { mut index, waiting, leaving } = self;
        let rows = Rows::new(&waiting.values, index.dim())?.ids(waiting.labels.iter().copied())?;
        // An index rebuilds its graph by itself after many changes. That is put off during the removals, so that the
        // flush rebuilds at most once, with the new rows.
        index.set_rebuilds(rnnd::Rebuilds::OnRequest);
        index.remove(leaving)?;
        index.set_rebuilds(rnnd::Rebuilds::Automatic);
        watch.changes(&mut index, threads).upsert(rows)?;
        Ok(index)
    }
}
