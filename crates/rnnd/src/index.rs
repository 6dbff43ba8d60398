//! The index, and what it says about itself.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_distance::Isa;
use rnnd_distance::internal::Kind;
use rnnd_graph::Graph;
use rnnd_support::{Buffer, Threads};

use crate::control::{MemoryLimit, Recipe};
use crate::sample_queries::SampleQueries;
use crate::store::{Segment, Table};
use crate::tune::Tuned;
use crate::{
    BuildReport, Builder, ElementType, Error, IdSet, Key, KeyKind, Layout, Metric, Preset, Rebuilds, Result, Rounding,
};

/// Rows, and a graph that finds the ones nearest to a query.
///
/// Searches take `&self` and can run on many threads at once. Changes take `&mut self`; to serve while it
/// changes, see [`SharedIndex`](crate::SharedIndex). A clone is cheap, and shares the rows and graphs.
#[derive(Clone)]
pub struct Index {
    /// The main segment, whose graph has edges, and then the recent ones from old to new.
    pub(crate) segments: Vec<Segment>,
    pub(crate) metric: Metric,
    pub(crate) kind: Kind,
    pub(crate) key_kind: KeyKind,
    /// Whether the labels were given as whole numbers.
    pub(crate) has_number_labels: bool,
    /// Past every id so far, so that a removed one is never handed out again.
    pub(crate) next_id: u64,
    pub(crate) recipe: Recipe,
    pub(crate) rounding: Rounding,
    pub(crate) sample_queries: Arc<SampleQueries>,
    pub(crate) tuned: Option<Tuned>,
    /// Whether its main graph is from a file of format version 1, whose release widened some beams.
    pub(crate) has_version_1_beams: bool,
    /// Bytes that a wrapper saves with the index.
    pub(crate) attachment: Arc<Buffer<u8>>,
    /// Unique in this process, but for its clones and the other shards of one index. A filter serves only its own.
    pub(crate) lineage: u64,
    /// These are this process's own, and are not saved.
    pub(crate) threads: Threads,
    pub(crate) memory: Option<MemoryLimit>,
    pub(crate) rebuilds: Rebuilds,
    pub(crate) report: Option<Arc<BuildReport>>,
    /// The bytes that the index reads in place, until they have been verified.
    pub(crate) unverified: Option<Arc<Buffer<u8>>>,
    #[cfg(all(feature = "files", target_os = "linux"))]
    pub(crate) mapped: Option<Arc<crate::file::disk::MappedRows>>,
}

impl Index {
    /// Starts a build, with the L2 metric and the fast preset.
    pub fn builder<'a>() -> Builder<'a> {
        Builder::default()
    }

    /// An index of one segment, with the default settings.
    pub(crate) fn of(segment: Segment, metric: Metric) -> Self {
        static LINEAGES: AtomicU64 = AtomicU64::new(0);
        Self {
            lineage: LINEAGES.fetch_add(1, Relaxed),
            metric,
            kind: segment.table.values.kind(),
            key_kind: if segment.table.keys.len() > 0 { KeyKind::Text } else { KeyKind::Number },
            has_number_labels: false,
            next_id: 0,
            segments: vec![segment],
            recipe: Recipe::default(),
            rounding: Rounding::default(),
            sample_queries: Arc::default(),
            tuned: None,
            has_version_1_beams: false,
            attachment: Arc::default(),
            threads: Threads::default(),
            memory: None,
            rebuilds: Rebuilds::default(),
            report: None,
            unverified: None,
            #[cfg(all(feature = "files", target_os = "linux"))]
            mapped: None,
        }
    }

    #[inline]
    pub(crate) fn main_graph(&self) -> &Graph {
        &self.segments[0].graph
    }

    /// Past every id that it has ever had.
    #[doc(hidden)]
    pub fn next_id(&self) -> u64 {
        self.next_id
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.segments.iter().map(Segment::live).sum()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Values in a row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.main_graph().dim()
    }

    /// How distance is measured.
    pub fn metric(&self) -> Metric {
        self.metric
    }

    /// The type of the rows' values.
    pub fn element_type(&self) -> ElementType {
        ElementType::of(self.kind)
    }

    /// How the graph was built.
    pub fn preset(&self) -> Preset {
        if self.recipe.paper.is_none() { Preset::Fast } else { Preset::Paper }
    }

    /// The layout that the main graph has: [`Layout::Fast`] or [`Layout::Lean`].
    pub fn layout(&self) -> Layout {
        if self.main_graph().layout() == Layout::Fast.core() { Layout::Fast } else { Layout::Lean }
    }

    /// The beam that a search for `k` neighbours uses unless told otherwise; see [`tune`](Self::tune).
    pub fn default_beam(&self, k: usize) -> usize {
        self.defaults().beam_for(k)
    }

    /// The instruction set in use: `avx512`, `avx2`, `neon` or `scalar`. The variable `RNND_ISA` can force one.
    pub fn isa(&self) -> &'static str {
        Isa::current().expect("no index is made without it").name()
    }

    /// What the build cost; `None` for an index that was loaded.
    pub fn build_report(&self) -> Option<&BuildReport> {
        self.report.as_deref()
    }

    /// Every row's id, in the order that rows were added.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.segments.iter().flat_map(|segment| segment.live_rows().map(|row| segment.table.id(row)))
    }

    /// Whether a row has this id.
    pub fn contains(&self, id: u64) -> bool {
        self.locate(id.into()).is_some()
    }

    /// The [stored](crate::Store) values of the row with this id.
    pub fn get(&self, id: u64) -> Option<Vec<f32>> {
        self.row(id.into()).map(|(table, row)| table.get(row))
    }

    /// The label of the row with this id, or else its text key, if it has either.
    pub fn label(&self, id: u64) -> Option<&str> {
        let (table, row) = (self.key_kind == KeyKind::Text || self.has_labels()).then(|| self.row(id.into()))??;
        table.labels.get(row).or_else(|| table.keys.get(row as usize))
    }

    /// Whether rows are named by numbers or by text.
    pub fn key_kind(&self) -> KeyKind {
        self.key_kind
    }

    /// The key of the row with this id, as a [`Hit`](crate::Hit) gives it.
    pub fn key(&self, id: u64) -> Option<Key<'_>> {
        self.row(id.into()).map(|(table, row)| table.key(self.key_kind, row))
    }

    /// The id of the row with this key, if there is one. A key of the wrong kind is an error.
    pub fn id_of<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<u64>> {
        let key = key.into();
        self.check_key_kind(key.kind())?;
        Ok(self.row(key).map(|(table, row)| table.id(row)))
    }

    /// The values of the row with this key, if there is one.
    pub fn get_by_key<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<Vec<f32>>> {
        Ok(self.id_of(key)?.and_then(|id| self.get(id)))
    }

    /// The ids of those of `keys` that are in the index, to search [among](crate::Search::among). A row keeps its
    /// id when it is replaced.
    pub fn ids_of<'k>(&self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<IdSet> {
        keys.into_iter().filter_map(|key| self.id_of(key).transpose()).collect()
    }

    #[doc(hidden)]
    pub fn attachment(&self) -> &[u8] {
        &self.attachment
    }

    #[doc(hidden)]
    pub fn attach(&mut self, bytes: Vec<u8>) {
        self.attachment = Arc::new(Buffer::sharing(bytes));
    }

    /// Refuses the other kind of key, unless the index has never had a row.
    pub(crate) fn check_key_kind(&self, found: KeyKind) -> Result<()> {
        if found == self.key_kind || self.next_id == 0 {
            Ok(())
        } else {
            Err(Error::KeyKind { expected: self.key_kind, found })
        }
    }

    /// The segment and row that have this id or text key.
    #[inline]
    pub(crate) fn locate(&self, key: Key<'_>) -> Option<(usize, u32)> {
        self.segments.iter().enumerate().find_map(|(at, segment)| Some((at, segment.find(key)?)))
    }

    pub(crate) fn row(&self, key: Key<'_>) -> Option<(&Table, u32)> {
        self.locate(key).map(|(at, row)| (&*self.segments[at].table, row))
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} x {} {}, {})", self.len(), self.dim(), self.element_type(), self.metric())
    }
}
