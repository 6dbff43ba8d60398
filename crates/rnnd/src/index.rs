//! The `Index` type, its getters, and the lookup of rows by id or key. Other modules add the methods that search,
//! change, tune and save an index.
//!
//! An index is a list of *segments*, each of which is a table of rows and a graph over them that never change. The
//! *main* segment holds the rows of the last full build, and the *recent* ones hold the rows added since. A removed row
//! stays in its segment, and is only marked.
//!
//! Every row has an *id*, a `u64` that searches return. Its unique *key* is either that id or a text. It may also have
//! a *label*, a text that other rows can share.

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

/// A set of vectors, called rows, with a graph that finds the rows nearest to a query.
///
/// Searches take `&self` and can run on many threads at once. Changes take `&mut self`; to serve searches while the
/// index changes, see [`SharedIndex`](crate::SharedIndex). A clone is cheap, and shares the rows and graphs.
///
/// ```
/// use rnnd::{Index, Rows};
///
/// let points = [0.0, 0.0, 3.0, 4.0, 9.0, 9.0];
/// let index = Index::builder().build(Rows::new(&points, 2)?.ids([10, 20, 30])?)?;
///
/// // The default metric is the squared Euclidean distance.
/// let nearest = index.search(&[3.0, 2.0], 1)?[0];
/// assert_eq!((nearest.id, nearest.distance), (20, 4.0));
/// assert_eq!(index.get(20), Some(vec![3.0, 4.0]));
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone)]
pub struct Index {
    /// The main segment, and then the recent segments from oldest to newest. A segment whose graph has no edges is
    /// scanned. The main graph has edges, except in the temporary indexes that brute force and tuning make.
    pub(crate) segments: Vec<Segment>,
    pub(crate) metric: Metric,
    /// The element type that the index reports and accepts. A segment may store its rows in a smaller type.
    pub(crate) kind: Kind,
    pub(crate) key_kind: KeyKind,
    /// Whether the labels were given as whole numbers.
    pub(crate) has_number_labels: bool,
    /// One more than the highest id that the index has ever had, so that a removed id is never handed out again.
    pub(crate) next_id: u64,
    /// The build settings, which every rebuild uses again.
    pub(crate) recipe: Recipe,
    /// What rounding the rows has cost so far, if the index's `Store` (its storage precision) rounds them.
    pub(crate) rounding: Rounding,
    pub(crate) sample_queries: Arc<SampleQueries>,
    pub(crate) tuned: Option<Tuned>,
    /// Whether the main graph comes from a file of format version 1. The release that wrote such files widened the beam
    /// (the number of candidates kept) of a search with a filter or removed rows, so searches of this graph do too.
    pub(crate) has_version_1_beams: bool,
    /// Opaque bytes that a wrapper, such as the hnswlib-style Python class, saves with the index.
    pub(crate) attachment: Arc<Buffer<u8>>,
    /// A number that identifies this index within the process. Its clones and the other shards of one sharded index
    /// have the same number. A `Filter` works only with indexes of the lineage that it was made for.
    pub(crate) lineage: u64,
    /// The threads that changes run on. This field and those below it are not saved.
    pub(crate) threads: Threads,
    pub(crate) memory: Option<MemoryLimit>,
    pub(crate) rebuilds: Rebuilds,
    pub(crate) report: Option<Arc<BuildReport>>,
    /// If the index reads its saved bytes in place, as a mapped one does, this holds all of those bytes, so that their
    /// checksums can be checked later. A change verifies them and then sets this to `None`.
    pub(crate) unverified: Option<Arc<Buffer<u8>>>,
    /// Set if the index is a mapped file, whose rows a search may have to fetch from the disk.
    #[cfg(all(feature = "files", target_os = "linux"))]
    pub(crate) mapped: Option<Arc<crate::file::mapped_rows::MappedRows>>,
}

impl Index {
    /// Returns a [`Builder`] with the default settings: the L2 metric and the build algorithm `Preset::Fast`.
    pub fn builder<'a>() -> Builder<'a> {
        Builder::default()
    }

    /// Makes an index of one segment, with the default settings and a lineage of its own.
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

    /// Returns one more than the highest id that the index has ever had, or 0 if it has never had a row.
    #[doc(hidden)]
    pub fn next_id(&self) -> u64 {
        self.next_id
    }

    /// Returns the number of rows, not counting removed ones.
    #[inline]
    pub fn len(&self) -> usize {
        self.segments.iter().map(Segment::live).sum()
    }

    /// Returns whether the index has no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the dimension: the number of values in each row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.main_graph().dim()
    }

    /// Returns the metric by which the index measures distance.
    pub fn metric(&self) -> Metric {
        self.metric
    }

    /// Returns the element type in which the index takes rows. Added rows must have this type; see [`add`](Self::add)
    /// for the exceptions. [`store`](Self::store) tells the precision in which the index keeps the rows.
    pub fn element_type(&self) -> ElementType {
        ElementType::of(self.kind)
    }

    /// Returns the preset, or build algorithm, that the index's graphs are built with.
    pub fn preset(&self) -> Preset {
        if self.recipe.paper.is_none() { Preset::Fast } else { Preset::Paper }
    }

    /// Returns how the graph of the last full build is laid out in memory: [`Layout::Fast`] or [`Layout::Lean`], never
    /// [`Layout::Auto`].
    pub fn layout(&self) -> Layout {
        if self.main_graph().layout() == Layout::Fast.core() { Layout::Fast } else { Layout::Lean }
    }

    /// Returns the beam, or number of candidates kept, that a search for `k` neighbours uses unless it sets its own.
    /// [`tune`](Self::tune) changes this default. If a tuned index grows by more than a quarter, the default widens
    /// with the number of rows until the index is tuned again.
    pub fn default_beam(&self, k: usize) -> usize {
        self.defaults().beam_for(k)
    }

    /// Returns the name of the instruction set in use: `avx512`, `avx2`, `neon` or `scalar`. The environment variable
    /// `RNND_ISA` can force one.
    pub fn isa(&self) -> &'static str {
        Isa::current().expect("no index is made without it").name()
    }

    /// Returns what the index's first build cost, or `None` if the index was loaded.
    pub fn build_report(&self) -> Option<&BuildReport> {
        self.report.as_deref()
    }

    /// Returns every row's id, in the order in which the rows were added or last replaced.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.segments.iter().flat_map(|segment| segment.live_rows().map(|row| segment.table.id(row)))
    }

    /// Returns whether the index has a row with this id.
    pub fn contains(&self, id: u64) -> bool {
        self.locate(id.into()).is_some()
    }

    /// Returns the values of the row with this id as `f32`, or `None` if there is no such row. If the
    /// [store](crate::Store) rounds rows, these are the rounded values.
    pub fn get(&self, id: u64) -> Option<Vec<f32>> {
        self.row(id.into()).map(|(table, row)| table.get(row))
    }

    /// Returns the label of the row with this id, or its text key if it has no label. Returns `None` if the row has
    /// neither, or if there is no such row.
    pub fn label(&self, id: u64) -> Option<&str> {
        let (table, row) = (self.key_kind == KeyKind::Text || self.has_labels()).then(|| self.row(id.into()))??;
        table.labels.get(row).or_else(|| table.keys.get(row as usize))
    }

    /// Returns whether the rows' keys are numbers or texts.
    pub fn key_kind(&self) -> KeyKind {
        self.key_kind
    }

    /// Returns the key of the row with this id, or `None` if there is no such row. Use it to get the text key of a
    /// [`Hit`](crate::Hit), which carries only the id.
    pub fn key(&self, id: u64) -> Option<Key<'_>> {
        self.row(id.into()).map(|(table, row)| table.key(self.key_kind, row))
    }

    /// Returns the id of the row with this key, or `None` if there is no such row.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::KeyKind`] if `key` is a number and the index has text keys, or the reverse.
    pub fn id_of<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<u64>> {
        let key = key.into();
        self.check_key_kind(key.kind())?;
        Ok(self.row(key).map(|(table, row)| table.id(row)))
    }

    /// Returns the values of the row with this key, as [`get`](Self::get) does, or `None` if there is no such row.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::KeyKind`] if `key` is a number and the index has text keys, or the reverse.
    pub fn get_by_key<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<Vec<f32>>> {
        Ok(self.id_of(key)?.and_then(|id| self.get(id)))
    }

    /// Returns the ids of the rows with these `keys`, for [`Search::among`](crate::Search::among). Keys that are not in
    /// the index are skipped. A row keeps its id when it is replaced, so the set stays valid then.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::KeyKind`] if a key is a number and the index has text keys, or the reverse.
    pub fn ids_of<'k>(&self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<IdSet> {
        keys.into_iter().filter_map(|key| self.id_of(key).transpose()).collect()
    }

    /// Returns the bytes that were given to `attach`.
    #[doc(hidden)]
    pub fn attachment(&self) -> &[u8] {
        &self.attachment
    }

    /// Stores opaque `bytes`, which are saved and loaded with the index.
    #[doc(hidden)]
    pub fn attach(&mut self, bytes: Vec<u8>) {
        self.attachment = Arc::new(Buffer::sharing(bytes));
    }

    /// Fails if `found` is not the index's kind of key. An index that has never had a row accepts either kind.
    pub(crate) fn check_key_kind(&self, found: KeyKind) -> Result<()> {
        if found == self.key_kind || self.next_id == 0 {
            Ok(())
        } else {
            Err(Error::KeyKind { expected: self.key_kind, found })
        }
    }

    /// Finds the row that has this id or text key and has not been removed. Returns the position of its segment, and
    /// its row number in that segment.
    #[inline]
    pub(crate) fn locate(&self, key: Key<'_>) -> Option<(usize, u32)> {
        self.segments.iter().enumerate().find_map(|(at, segment)| Some((at, segment.find(key)?)))
    }

    /// Finds a row as `locate` does, and returns its segment's table and its row number in that table.
    pub(crate) fn row(&self, key: Key<'_>) -> Option<(&Table, u32)> {
        self.locate(key).map(|(at, row)| (&*self.segments[at].table, row))
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} x {} {}, {})", self.len(), self.dim(), self.element_type(), self.metric())
    }
}
