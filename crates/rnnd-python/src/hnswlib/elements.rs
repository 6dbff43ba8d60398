//! hnswlib's rules for labels, capacity and deletion, over an index.
//!
//! Added rows wait until a search or a save needs them, so that a script that adds in batches pays for one build.
//! A deleted element leaves the index, and its row is kept aside in case it is restored. The messages are
//! hnswlib's own, since programs match on them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytemuck::{cast_slice, pod_collect_to_vec};
use rnnd::{ElementType, Index, KeyKind, Metric, Rows};
use rnnd_distance::Isa;
use rnnd_support::reserve;

use crate::error::{Result, invalid};
use crate::watching::Watch;

const NOT_FOUND: &str = "Label not found";
/// Starts what is attached to a saved index. Then come the four settings, the number of deleted elements, and their
/// labels, all as `u64`, and then their rows.
const MARK: u64 = u64::from_le_bytes(*b"hnswlib1");

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub capacity: u64,
    pub m: u64,
    pub ef_construction: u64,
    /// The label of the next row that is given none.
    pub next_label: u64,
}

/// Rows that are not in the index yet.
#[derive(Clone, Default)]
struct Waiting {
    values: Vec<f32>,
    labels: Vec<u64>,
    places: HashMap<u64, usize>,
}

pub struct Elements {
    pub settings: Settings,
    index: Index,
    /// Shared with a flush that is under way.
    waiting: Arc<Waiting>,
    /// Labels that the index still has, and should lose. None of them is waiting.
    leaving: HashSet<u64>,
    deleted: BTreeMap<u64, Vec<f32>>,
    /// Those that are not deleted.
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

    /// Takes over a saved index. As in hnswlib, the space may be another than it was saved in.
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
        // The command line may have added such a label since.
        let rows = attached[attached.len() - 4 * dim * labels.len()..].chunks_exact(4 * dim);
        for (&label, row) in labels.iter().zip(rows).filter(|&(&label, _)| !index.contains(label)) {
            elements.import(label, &pod_collect_to_vec(row), true)?;
        }
        elements.settings.capacity = settings.capacity.max(elements.count());
        Ok(elements)
    }

    /// Takes in an element of a file, whatever the capacity.
    pub fn import(&mut self, label: u64, row: &[f32], is_deleted: bool) -> Result<()> {
        let row = self.prepared(row, self.count() as usize)?;
        if !is_deleted {
            self.put(label, &row)?;
        } else if !self.is_live(label) {
            self.deleted.insert(label, row);
        }
        Ok(())
    }

    /// Checks a row, and under cosine normalises it.
    fn prepared(&self, row: &[f32], position: usize) -> Result<Vec<f32>> {
        let (mut row, is_cosine) = (row.to_vec(), self.index.metric() == Metric::Cosine);
        let metric = if is_cosine { rnnd_distance::Metric::Cosine } else { rnnd_distance::Metric::L2 };
        metric.prepare(Isa::current()?, &mut row, position)?;
        Ok(row)
    }

    /// Deleted elements count too.
    pub fn count(&self) -> u64 {
        self.live + self.deleted.len() as u64
    }

    fn is_live(&self, label: u64) -> bool {
        self.waiting.places.contains_key(&label) || self.index.contains(label) && !self.leaving.contains(&label)
    }

    pub fn labels(&self) -> Vec<u64> {
        let settled =
            self.index.ids().filter(|label| !self.leaving.contains(label) && !self.waiting.places.contains_key(label));
        settled.chain(self.waiting.labels.iter().chain(self.deleted.keys()).copied()).collect()
    }

    pub fn row(&self, label: u64) -> Result<Vec<f32>> {
        let dim = self.index.dim();
        let row = match self.waiting.places.get(&label) {
            Some(place) => Some(self.waiting.values[place * dim..][..dim].to_vec()),
            None => self.index.get(label).filter(|_| !self.leaving.contains(&label)),
        };
        row.ok_or_else(|| invalid(NOT_FOUND))
    }

    fn put(&mut self, label: u64, row: &[f32]) -> Result<()> {
        reserve(&mut Arc::make_mut(&mut self.waiting).values, row.len())?;
        self.live += u64::from(!self.is_live(label));
        self.leaving.remove(&label);
        self.deleted.remove(&label);
        let Waiting { values, labels, places } = Arc::make_mut(&mut self.waiting);
        if let Some(place) = places.get(&label) {
            values[place * row.len()..][..row.len()].copy_from_slice(row);
        } else {
            places.insert(label, labels.len());
            labels.push(label);
            values.extend_from_slice(row);
        }
        Ok(())
    }

    /// Adds or updates rows in order, up to the first that is refused. The caller's batch has `first` before them.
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
                let has_place = replace_deleted && self.deleted.pop_first().is_some();
                if !has_place && self.count() >= self.settings.capacity {
                    return Err(invalid("The number of elements exceeds the specified limit"));
                }
            }
            self.put(label, &row)?;
        }
        self.settings.next_label = self.settings.next_label.wrapping_add(rows.len() as u64);
        Ok(())
    }

    /// Takes an element out for good, and returns its row.
    pub fn take(&mut self, label: u64) -> Result<Vec<f32>> {
        let (row, Waiting { values, labels, places }) = (self.row(label)?, Arc::make_mut(&mut self.waiting));
        if let Some(place) = places.remove(&label) {
            labels.swap_remove(place);
            values.copy_within(labels.len() * row.len().., place * row.len());
            values.truncate(labels.len() * row.len());
            places.extend(labels.get(place).map(|&moved| (moved, place)));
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

    /// The changes that the index lacks. Nothing may change until the flush has failed or [ended](Self::end_flush).
    pub fn begin_flush(&self) -> Flush {
        Flush {
            index: self.index.clone(),
            waiting: Arc::clone(&self.waiting),
            leaving: self.leaving.iter().copied().collect(),
        }
    }

    pub fn end_flush(&mut self, index: Index) {
        (self.index, self.waiting, self.leaving) = (index, Arc::default(), HashSet::new());
    }

    /// What [`Self::restore`] needs beside the index.
    pub fn attachment(&self) -> Vec<u8> {
        let Settings { capacity, m, ef_construction, next_label } = self.settings;
        let head = [MARK, capacity, m, ef_construction, next_label, self.deleted.len() as u64];
        let words = head.into_iter().chain(self.deleted.keys().copied()).flat_map(u64::to_le_bytes);
        words.chain(self.deleted.values().flat_map(|row| cast_slice(row).iter().copied())).collect()
    }
}

/// An index, and the changes that it is to get.
pub struct Flush {
    index: Index,
    waiting: Arc<Waiting>,
    leaving: Vec<u64>,
}

impl Flush {
    /// The index, if there are none.
    pub fn current(&self) -> Option<Index> {
        (self.waiting.labels.is_empty() && self.leaving.is_empty()).then(|| self.index.clone())
    }

    pub fn run(self, watch: &Watch, threads: Option<usize>) -> Result<Index> {
        let Self { mut index, waiting, leaving } = self;
        let rows = Rows::new(&waiting.values, index.dim())?.ids(waiting.labels.iter().copied())?;
        // The removals alone may not start a rebuild that the new rows would start again.
        index.set_rebuilds(rnnd::Rebuilds::OnRequest);
        index.remove(leaving)?;
        index.set_rebuilds(rnnd::Rebuilds::Automatic);
        watch.changes(&mut index, threads).upsert(rows)?;
        Ok(index)
    }
}
