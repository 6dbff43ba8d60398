//! The public [`Graph`] type, with its accessors and its verification.
//!
//! `rnnd-build`, the `csr` module and the `stored` module make graphs, and the `search` module searches them. A *row*
//! is a vector as the user gave it, and a *code* is a compressed copy of a row. A *key* is a number that the user may
//! give each row, and which decides the order of equal rows.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_codes::{RowAccess, Space};
use rnnd_distance::internal::{in_range, same_dim};
use rnnd_distance::{ErrorKind, Isa, Matrix, Metric, Result, RowSource};
use rnnd_support::{Buffer, Threads};

use crate::coding::{Layout, SharedCodec};
use crate::parts::Parts;
use crate::search::default_beam;

/// A searchable proximity graph over vectors, called *rows*, that the caller stores.
///
/// The graph holds its edges and a *code*, or compressed copy, of each row. A search follows edges by the distances
/// between codes, and then measures its best candidates on the rows. Get a graph from `rnnd_build::Builder`, from your
/// own edges with [`from_csr`](Self::from_csr), from stored bytes with [`from_shared`](Self::from_shared), or from
/// [`without_edges`](Self::without_edges).
///
/// Every call that takes rows must get the rows that the graph was built on. Other rows of the same number and
/// dimension give wrong answers, but nothing worse. [`verify`](Self::verify) cannot always detect that mistake.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, Scratch, Search};
///
/// // Three rows of two values each.
/// let rows = Matrix::new(&[0.0f32, 0.0, 1.0, 0.0, 0.0, 5.0], 2)?;
/// let graph = Graph::without_edges(&rows, Metric::L2)?;
/// assert_eq!((graph.len(), graph.dim()), (3, 2));
///
/// let mut scratch = Scratch::default();
/// let found = graph.search(rows, &[0.9, 0.0], &Search::nearest(2), &mut scratch)?;
/// assert!(found.neighbors().map(|neighbor| neighbor.row).eq([1, 0]));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
pub struct Graph {
    pub(crate) checked: CheckedRows,
    /// The edges and the codes, or `None` for a graph without edges.
    pub(crate) parts: Option<Parts>,
    /// The stored bytes that the graph's buffers point into, if the graph was opened from bytes.
    pub(crate) stored: Option<Buffer<u8>>,
    /// A number that is unique in this process, by which a filter recognises the graph that it was made for.
    pub(crate) identity: u64,
}

/// What a graph remembers of its rows once they have been validated: their number, their dimension, their metric and
/// their scales.
#[derive(Debug)]
pub struct CheckedRows {
    pub(crate) isa: Isa,
    pub(crate) metric: Metric,
    pub(crate) dim: usize,
    pub(crate) len: usize,
    /// The [`Metric::scale`] of each row `x`: `1/|x|` under cosine and `1/|x|²` under inner product, or 0 for a zero
    /// row. The buffer is empty under the other metrics.
    pub(crate) scales: Buffer<f64>,
}

#[doc(hidden)]
impl CheckedRows {
    /// Computes the rows' scales under `metric`. Fails if a row is invalid, as `Graph::without_edges` describes.
    pub fn new(metric: Metric, rows: RowAccess<'_>) -> Result<Self> {
        let (isa, dim, len) = (Isa::current()?, rows.dim(), rows.len());
        in_range("the number of rows", len.max(1), crate::MAX_ROWS)?;
        Ok(Self { isa, metric, dim, len, scales: Space::check_rows(isa, metric, rows)? })
    }

    /// Describes rows that have been checked already. The scales are copied, because they may lie in borrowed bytes
    /// that the result would outlive.
    pub fn of(Space { isa, metric, rows, scales }: Space<'_>) -> Result<Self> {
        Ok(Self { isa, metric, dim: rows.dim(), len: rows.len(), scales: Buffer::copied(scales)? })
    }

    /// Pairs `rows` with the metric and the scales, so that distances can be measured. Fails if the number or the
    /// dimension of `rows` differs from that of the checked rows.
    #[inline]
    pub fn space<'a>(&'a self, rows: RowAccess<'a>) -> Result<Space<'a>> {
        same_dim(self.dim, rows.dim())?;
        if rows.len() != self.len {
            return Err(ErrorKind::Mismatch.invalid(format!(
                "the graph is of {} rows, but was given {}",
                self.len,
                rows.len()
            )));
        }
        Ok(Space { isa: self.isa, metric: self.metric, rows, scales: &self.scales })
    }
}

/// Fails unless `keys` is empty or has one key for each row. `rows` is the number of rows.
#[doc(hidden)]
#[inline]
pub fn check_keys(keys: &[u64], rows: usize) -> Result<()> {
    if keys.is_empty() || keys.len() == rows {
        return Ok(());
    }
    Err(ErrorKind::Mismatch.invalid(format!("there are {} keys for {rows} rows", keys.len())))
}

#[doc(hidden)]
impl Graph {
    pub fn from_parts(checked: CheckedRows, parts: Option<Parts>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { checked, parts, stored: None, identity: NEXT.fetch_add(1, Relaxed) }
    }

    pub fn parts(&self) -> Option<&Parts> {
        self.parts.as_ref()
    }

    pub fn parts_mut(&mut self) -> Option<&mut Parts> {
        self.parts.as_mut()
    }

    pub fn checked(&self) -> &CheckedRows {
        &self.checked
    }
}

impl Graph {
    /// Checks `rows`, and makes a graph that has no edges, so that every search of it is an exact scan under `metric`.
    /// That suits a small batch of recently added rows. `rnnd_build::Builder::rebuild` can build a graph with edges
    /// from it later.
    ///
    /// Outside a rayon pool, this call starts no thread. Called from a worker of a pool, it normally uses that pool.
    ///
    /// # Errors
    ///
    /// Fails if:
    ///
    /// - a row holds NaN or infinity, or has a Euclidean norm over 10¹⁸ under L2 or inner product;
    /// - the metric is for packed bits, and the rows are not bytes;
    /// - there are more than [`MAX_ROWS`](crate::MAX_ROWS) rows, or their dimension is not from 1 to 65,536;
    /// - reading from `rows` fails, or memory runs out;
    /// - the environment variable `RNND_ISA` names no instruction set that this CPU has.
    pub fn without_edges<S>(rows: &S, metric: Metric) -> Result<Self, S::Error>
    where
        S: RowSource<Error: Send> + Sync + ?Sized,
    {
        RowAccess::shared(rows, |rows| {
            let check = || CheckedRows::new(metric, rows);
            let threads = if rayon::current_thread_index().is_some() { Threads::default() } else { Threads::ONE };
            let checked = if rows.len() <= Space::ROWS_PER_TASK { check() } else { threads.run(check)?.0 };
            Ok(Self::from_parts(checked?, None))
        })
    }

    /// Returns whether the graph has edges. A graph from [`without_edges`](Self::without_edges) has none.
    #[inline]
    pub fn has_edges(&self) -> bool {
        self.parts.is_some()
    }

    /// Returns the number of rows. Each of several equal rows counts.
    #[inline]
    pub fn len(&self) -> usize {
        self.checked.len
    }

    /// Returns whether the graph has no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the number of vertices. A build puts equal rows in one vertex, and [zero rows](Self::zero_rows) have
    /// none. In a graph without edges, each row counts as a vertex.
    #[inline]
    pub fn vertices(&self) -> usize {
        self.parts.as_ref().map_or(self.len(), |parts| parts.rows.len())
    }

    /// Returns the rows whose values are all zero, under cosine or inner product. Such rows are equally far from every
    /// query, so they have no vertex.
    ///
    /// The rows are in order of key if the build was given keys (`rnnd_build::Builder::keys`), and otherwise of row
    /// number. The list is empty under other metrics, and for a graph without edges.
    pub fn zero_rows(&self) -> &[u32] {
        self.parts.as_ref().map_or(&[], |parts| &parts.zeros)
    }

    /// Returns the most edges that a vertex has room for in the bottom layer, which holds all vertices. A graph without
    /// edges gives 0.
    pub fn max_degree(&self) -> usize {
        self.parts.as_ref().map_or(0, |parts| parts.layers.bottom.width())
    }

    /// Returns the number of values in a row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.checked.dim
    }

    /// Returns the metric that the graph measures distances by.
    #[inline]
    pub fn metric(&self) -> Metric {
        self.checked.metric
    }

    /// Returns [`Layout::Fast`] or [`Layout::Lean`], and never [`Layout::Auto`]. A graph without edges is lean.
    pub fn layout(&self) -> Layout {
        self.parts.as_ref().map_or(Layout::Lean, Parts::layout)
    }

    /// Returns the [beam](crate::Search::beam) that a search for ten neighbours uses if it sets no beam of its own.
    #[inline]
    pub fn default_beam(&self) -> usize {
        self.parts.as_ref().map_or(default_beam(self.metric()), Parts::default_beam)
    }

    /// Returns the codec, which compresses this graph's rows and queries into codes. A graph without edges has no
    /// codes, and gives `None`.
    pub fn codec(&self) -> Option<SharedCodec> {
        self.parts.as_ref().map(|parts| SharedCodec(parts.coding.codec.clone()))
    }

    /// Replaces the graph's codec by `codec` if the two are equal, and returns whether it did.
    ///
    /// Graphs that were built with one codec each have their own copy of it once they have been stored and opened
    /// again. Sharing one copy lets a search of all those graphs code its query only once. Under inner product on rows
    /// of many different norms, each graph needs its own codec, and this returns `false`.
    pub fn share_codec(&mut self, codec: &SharedCodec) -> bool {
        let own = self.parts.as_mut().map(|parts| &mut parts.coding.codec).filter(|own| own.is_same_as(&codec.0));
        own.map(|own| own.clone_from(&codec.0)).is_some()
    }

    /// Returns the bytes that the graph's edges, codes, codec and lookup tables take. The rows are not included.
    pub fn bytes(&self) -> usize {
        self.parts.as_ref().map_or(0, Parts::bytes) + self.checked.scales.bytes().len()
    }

    /// Checks that the graph is sound, and that it fits `rows`.
    ///
    /// No edge may lead to its own source, be repeated or be out of range. Every vertex must be reachable, and the rows
    /// that share a vertex must be equal (under cosine, once they are normalised). For a graph that was opened from
    /// bytes, every checksum is checked too. For a graph that was built with keys (`rnnd_build::Builder::keys`), which
    /// decide the order of equal rows, use [`verify_with`](Self::verify_with).
    ///
    /// # Errors
    ///
    /// The error's [kind](crate::Error::kind) is:
    ///
    /// - [`ErrorKind::Unsound`] if an invariant is broken, if a checksum is wrong, or if, under cosine or inner
    ///   product, a row's norm differs from the one that the graph recorded;
    /// - [`ErrorKind::Mismatch`] if `rows` differs from the graph in number or dimension, or if the metric is for
    ///   packed bits and the rows are not bytes;
    /// - [`ErrorKind::Value`] if a row holds NaN or infinity, or has a norm over 10¹⁸ under L2 or inner product;
    /// - [`ErrorKind::Memory`] or [`ErrorKind::Threads`] if the system refuses memory or a thread.
    pub fn verify(&self, rows: Matrix<'_>) -> Result<()> {
        self.verify_with(&rows, &[])
    }

    /// Does the checks of [`verify`](Self::verify) for any source of rows. It reads all rows, on the current rayon
    /// pool.
    ///
    /// `keys` must be the keys that the graph was built with, or empty if there were none. The rows that share a vertex
    /// are checked to be in order of key.
    ///
    /// # Errors
    ///
    /// Fails as [`verify`](Self::verify) does, and also if `keys` is neither empty nor one for each row, or if reading
    /// from `rows` fails.
    pub fn verify_with<S>(&self, rows: &S, keys: &[u64]) -> Result<(), S::Error>
    where
        S: RowSource<Error: Send> + Sync + ?Sized,
    {
        RowAccess::shared(rows, |rows| Threads::default().run(|| self.verify_rows(rows, keys))?.0)
    }

    fn verify_rows(&self, rows: RowAccess<'_>, keys: &[u64]) -> Result<()> {
        let space = self.checked.space(rows)?;
        check_keys(keys, self.len())?;
        self.check_sums()?;
        if Space::check_rows(space.isa, space.metric, rows)?.bytes() != self.checked.scales.bytes() {
            return Err(ErrorKind::Unsound.invalid("a row does not match its scale"));
        }
        let key = |row: u32| keys.get(row as usize).copied().unwrap_or(row.into());
        self.parts.iter().try_for_each(|parts| parts.verify(space, key))
    }
}

impl fmt::Debug for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Graph({} x {}, {:?}, {:?})", self.len(), self.dim(), self.metric(), self.layout())
    }
}
