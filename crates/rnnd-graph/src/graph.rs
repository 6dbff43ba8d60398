//! The searchable graph.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_codes::{RowAccess, Space};
use rnnd_distance::internal::{in_range, same_dim};
use rnnd_distance::{ErrorKind, Isa, Matrix, Metric, Result, RowSource};
use rnnd_support::{Buffer, Threads};

use crate::coding::{Layout, SharedCodec};
use crate::parts::Parts;
use crate::search::default_beam;

/// A proximity graph over rows that it does not hold, with the codes that searches walk on.
///
/// Every call that takes rows must get the ones that the graph was built on. Other rows of the same shape give
/// wrong answers, but nothing worse; [`verify`](Self::verify) cannot always tell.
pub struct Graph {
    pub(crate) checked: CheckedRows,
    /// `None` if it has no edges.
    pub(crate) parts: Option<Parts>,
    /// The bytes that it reads in place, if it was opened from some.
    pub(crate) stored: Option<Buffer<u8>>,
    /// Unique in this process, so that a filter knows its graph.
    pub(crate) identity: u64,
}

/// What checking rows under a metric learnt of them.
#[derive(Debug)]
pub struct CheckedRows {
    pub(crate) isa: Isa,
    pub(crate) metric: Metric,
    pub(crate) dim: usize,
    pub(crate) len: usize,
    /// Each row's [`Metric::scale`]; empty under L2.
    pub(crate) scales: Buffer<f64>,
}

impl CheckedRows {
    /// Checks every row.
    pub fn new(metric: Metric, rows: RowAccess<'_>) -> Result<Self> {
        let (isa, dim, len) = (Isa::current()?, rows.dim(), rows.len());
        in_range("the number of rows", len.max(1), crate::MAX_ROWS)?;
        Ok(Self { isa, metric, dim, len, scales: Space::admit_all(isa, metric, rows)? })
    }

    /// Those of a `space`. It shares nothing with them, since they may be in borrowed bytes.
    pub fn of(Space { isa, metric, rows, scales }: Space<'_>) -> Result<Self> {
        Ok(Self { isa, metric, dim: rows.dim(), len: rows.len(), scales: Buffer::copied(scales)? })
    }

    /// Joins what was learnt to the rows, if they have the same shape.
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

/// Refuses keys that are neither none nor one for each of this many `rows`.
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
    /// Checks `rows`, and builds nothing: every search of this graph is an exact scan. That suits a few rows that have just
    /// come, and `rnnd_build::Builder::rebuild` can give it edges later.
    ///
    /// It starts no thread. Called from a worker of a rayon pool, it uses that pool.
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

    /// False if it is from [`without_edges`](Self::without_edges).
    #[inline]
    pub fn has_edges(&self) -> bool {
        self.parts.is_some()
    }

    /// The number of rows, with their copies.
    #[inline]
    pub fn len(&self) -> usize {
        self.checked.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of vertices: equal rows share one, and [zero rows](Self::zero_rows) have none. Without edges, the
    /// number of rows.
    #[inline]
    pub fn vertices(&self) -> usize {
        self.parts.as_ref().map_or(self.len(), |parts| parts.rows.len())
    }

    /// The rows that are zero under cosine or inner product, and so equally far from every query, in order of key.
    /// Without edges, none are listed.
    pub fn zero_rows(&self) -> &[u32] {
        self.parts.as_ref().map_or(&[], |parts| &parts.zeros)
    }

    /// The most edges that a vertex of the bottom layer has room for.
    pub fn max_degree(&self) -> usize {
        self.parts.as_ref().map_or(0, |parts| parts.layers.bottom.width())
    }

    /// Values in a row.
    #[inline]
    pub fn dim(&self) -> usize {
        self.checked.dim
    }

    /// How distance is measured.
    #[inline]
    pub fn metric(&self) -> Metric {
        self.checked.metric
    }

    /// [`Layout::Fast`] or [`Layout::Lean`].
    pub fn layout(&self) -> Layout {
        self.parts.as_ref().map_or(Layout::Lean, Parts::layout)
    }

    /// The [beam](crate::Search::beam) of a search for ten neighbours that names none.
    #[inline]
    pub fn default_beam(&self) -> usize {
        self.parts.as_ref().map_or(default_beam(self.metric()), Parts::default_beam)
    }

    /// What turns its rows and queries into codes; `None` without edges.
    pub fn codec(&self) -> Option<SharedCodec> {
        self.parts.as_ref().map(|parts| SharedCodec(parts.coding.codec.clone()))
    }

    /// Holds `codec` in place of its own if they are equal, as when graphs that were built with one have been stored
    /// and opened again. Says whether they are.
    pub fn share_codec(&mut self, codec: &SharedCodec) -> bool {
        let own = self.parts.as_mut().map(|parts| &mut parts.coding.codec).filter(|own| own.is_same_as(&codec.0));
        own.map(|own| own.clone_from(&codec.0)).is_some()
    }

    /// The bytes that the graph takes, which do not include the rows.
    pub fn bytes(&self) -> usize {
        self.parts.as_ref().map_or(0, Parts::bytes) + self.checked.scales.bytes().len()
    }

    /// Checks the invariants: no edge loops, repeats or is out of range, every row can be reached, and the rows
    /// that share a vertex are equal. Of a graph that was opened from bytes it checks every checksum too.
    pub fn verify(&self, rows: Matrix<'_>) -> Result<()> {
        self.verify_with(&rows, &[])
    }

    /// Like [`verify`](Self::verify), for any source of rows, with the `keys` that the graph was built with or none.
    /// It reads all rows, on the current rayon pool.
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
        if Space::admit_all(space.isa, space.metric, rows)?.bytes() != self.checked.scales.bytes() {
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
