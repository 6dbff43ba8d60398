//! The searchable graph, and what it is made of.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_distance::internal::{Kind, Space, same_dim};
use rnnd_distance::{Error, Isa, Matrix, Metric, Result};
use rnnd_support::{Buffer, ExactFloats, filled};

use crate::coding::{Coding, Form, Layout, Reduction};
use crate::layer::{Layers, NONE};
use crate::search::default_beam;

/// A proximity graph over rows that it does not hold, with the codes that searches walk on.
///
/// Every call that takes rows must get the ones that the graph was built on. Other rows of the same shape give
/// wrong answers, but nothing worse; [`verify`](Self::verify) cannot always tell.
pub struct Graph {
    pub(crate) checked: CheckedRows,
    pub(crate) parts: Parts,
    /// Unique in this process, so that a filter knows its graph.
    pub(crate) identity: u64,
}

/// What checking rows under a metric learnt of them.
#[derive(Debug)]
pub struct CheckedRows {
    pub isa: Isa,
    pub metric: Metric,
    /// Their type, dimension and number.
    shape: (Kind, usize, usize),
    /// Each row's [`Metric::scale`]; empty under L2.
    pub scales: Buffer<f64>,
}

impl CheckedRows {
    /// Checks every row.
    pub fn new(isa: Isa, metric: Metric, rows: Matrix<'_>) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of rows", rows.len().max(1), crate::MAX_ROWS)?;
        Ok(Self::from_parts(isa, metric, rows, Space::admit_all(isa, metric, rows)?))
    }

    /// Takes stored `scales` on trust.
    pub fn from_parts(isa: Isa, metric: Metric, rows: Matrix<'_>, scales: Buffer<f64>) -> Self {
        Self { isa, metric, shape: (rows.kind(), rows.dim(), rows.len()), scales }
    }

    /// Joins what was learnt to the rows, if they have the same shape.
    #[inline]
    pub fn space<'a>(&'a self, rows: Matrix<'a>) -> Result<Space<'a>> {
        let (kind, dim, len) = self.shape;
        same_dim(dim, rows.dim())?;
        if (rows.kind(), rows.len()) != (kind, len) {
            return Err(Error::Invalid(format!("the graph is of {len} rows of {kind:?}, but was given {rows:?}")));
        }
        Ok(self.over(rows))
    }

    /// [`Self::space`] for rows that are known to be the same.
    #[inline]
    pub fn over<'a>(&'a self, matrix: Matrix<'a>) -> Space<'a> {
        Space { isa: self.isa, metric: self.metric, matrix, scales: &self.scales }
    }
}

/// Every row is either among `zeros` or in the chain of copies of one vertex.
#[derive(Debug)]
pub struct Parts {
    pub layers: Layers,
    pub coding: Coding,
    /// Each vertex's first row.
    pub rows: Buffer<u32>,
    /// Each row's next copy, in order of rank; empty if no row has one.
    pub next_copy: Buffer<u32>,
    /// The rows that have no point, in order of rank. As vertices they would be near everything.
    pub zeros: Buffer<u32>,
    pub derived: Derived,
}

/// What follows from the other parts, once something has needed it. Nobody waits for another thread to work it out.
#[derive(Debug, Default)]
pub struct Derived {
    /// The quantizer's stretch, for exact scans.
    pub(crate) stretch: OnceLock<f32>,
    /// Each row's vertex, for small filters.
    pub(crate) vertex_of: OnceLock<Vec<u32>>,
}

impl Parts {
    /// The first row of a vertex. Unverified bytes may hold anything, so it is kept under `rows`.
    #[inline(always)]
    pub fn row(&self, vertex: u32, rows: usize) -> u32 {
        self.rows[vertex as usize].min(rows as u32 - 1)
    }

    /// A row and the copies after it.
    #[inline(always)]
    pub fn copies(&self, row: u32) -> impl Iterator<Item = u32> + Clone {
        chain(&self.next_copy, row)
    }

    pub fn layout(&self) -> Layout {
        if matches!(self.coding.form, Form::Fast { .. }) { Layout::Fast } else { Layout::Lean }
    }

    /// The beam for ten neighbours.
    pub fn default_beam(&self) -> usize {
        /// Past this many vertices the lean layout's grows as their fourth root. The fast layout's slack gives a hard
        /// query more hops by itself.
        const MANY: f64 = 250_000.0;
        let beam =
            default_beam(if self.coding.codec.reduction.is_product() { Metric::InnerProduct } else { Metric::L2 });
        let growth = if self.layout() == Layout::Lean { (self.rows.len() as f64 / MANY).max(1.0) } else { 1.0 };
        (beam as f64 * growth.sqrt().sqrt()) as usize
    }

    pub(crate) fn bytes(&self) -> usize {
        let Parts { layers, coding: Coding { codec, form, cells }, rows, next_copy, zeros, .. } = self;
        let upper =
            layers.upper.iter().flat_map(|landmarks| [landmarks.layer.words(), &landmarks.below, &landmarks.vertices]);
        let words: usize = upper.chain([layers.bottom.words(), rows, next_copy, zeros]).map(|words| words.len()).sum();
        let codes = match form {
            Form::Lean { codes, terms } => codes.parts().0.len() + codes.len() + terms.bytes().len(),
            Form::Fast { .. } => 0,
        };
        let floats = match &codec.reduction {
            Reduction::Product(transform) => transform.mean.len() + transform.axes.len() + transform.gains.len(),
            _ => 0,
        };
        4 * (words + floats) + codes + codec.quantizer.bytes() + cells.bytes()
    }

    /// Checks every invariant. Copies must be in order of `rank`.
    pub fn verify(&self, space: Space<'_>, rank: impl Fn(u32) -> u64) -> Result<()> {
        let _floats = ExactFloats::enter();
        let sound = |holds: bool, problem: &str| if holds { Ok(()) } else { Err(Error::Invalid(problem.into())) };
        self.layers.check()?;
        let mut placed = filled(space.matrix.len(), false)?;
        let mut place = |row: u32, zero: bool| {
            let first_time = placed.get_mut(row as usize).is_some_and(|placed| !std::mem::replace(placed, true));
            sound(first_time && space.is_zero(row) == zero, "a row is out of place")
        };
        self.zeros.iter().try_for_each(|&row| place(row, true))?;
        let (points, mut ours, mut theirs) = (space.points(), Vec::new(), Vec::new());
        for &first in &*self.rows {
            self.copies(first).try_for_each(|row| place(row, false))?;
            let mut pairs = self.copies(first).zip(self.copies(first).skip(1));
            let alike =
                pairs.all(|(a, b)| rank(a) <= rank(b) && points.get(a, &mut ours) == points.get(b, &mut theirs));
            sound(alike, "copies of a row differ or are out of order")?;
        }
        if let Form::Lean { terms, .. } = &self.coding.form {
            sound(terms.iter().all(|term| term.is_finite() && *term >= 0.0), "a row's length is impossible")?;
        }
        let is_link = |&next: &u32| next == NONE || (next as usize) < space.matrix.len();
        sound(self.next_copy.iter().all(is_link), "a copy is out of range")?;
        sound(!placed.contains(&false), "a row is missing from the graph")
    }
}

/// A row and its successors in `next`. It ends even if unverified bytes hold a cycle.
#[inline(always)]
pub fn chain(next: &[u32], row: u32) -> impl Iterator<Item = u32> + Clone {
    let successor = |&row: &u32| next.get(row as usize).copied().filter(|&row| (row as usize) < next.len());
    std::iter::successors(Some(row), successor).take(next.len().max(1))
}

impl Graph {
    #[doc(hidden)]
    pub fn from_parts(checked: CheckedRows, parts: Parts) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self { checked, parts, identity: NEXT.fetch_add(1, Relaxed) }
    }

    #[doc(hidden)]
    pub fn space<'a>(&'a self, rows: Matrix<'a>) -> Result<Space<'a>> {
        self.checked.space(rows)
    }

    #[doc(hidden)]
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    /// The number of rows, with their copies.
    pub fn len(&self) -> usize {
        self.checked.shape.2
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Values in a row.
    pub fn dim(&self) -> usize {
        self.checked.shape.1
    }

    /// How distance is measured.
    pub fn metric(&self) -> Metric {
        self.checked.metric
    }

    /// [`Layout::Fast`] or [`Layout::Lean`].
    pub fn layout(&self) -> Layout {
        self.parts.layout()
    }

    /// The bytes that the graph takes, which do not include the rows.
    pub fn bytes(&self) -> usize {
        self.parts.bytes() + self.checked.scales.bytes().len()
    }

    /// Checks the invariants: no edge loops, repeats or is out of range, every row can be reached, and the rows
    /// that share a vertex are equal.
    pub fn verify(&self, rows: Matrix<'_>) -> Result<()> {
        self.parts.verify(self.checked.space(rows)?, u64::from)
    }
}

impl fmt::Debug for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Graph({} x {}, {:?}, {:?})", self.len(), self.dim(), self.metric(), self.layout())
    }
}
