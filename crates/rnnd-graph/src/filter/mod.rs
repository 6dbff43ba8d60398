//! Filters that are prepared once for a graph, and then used by many searches.
//!
//! A user lists the allowed rows in a [`RowSet`], and turns that into a [`Filter`]. Unless the rows are few, the filter
//! adds a *guide*, which helps a search to find those rows: either the set of their vertices, or a separate graph of
//! only those rows. A *row* is one of the user's vectors. Equal rows share one vertex, and all-zero rows under cosine
//! and inner product have none.

mod row_set;
mod vertices;

use std::fmt;

use rnnd_distance::{ErrorKind, Result};
use rnnd_support::{OutOfMemory, filled};

pub use self::row_set::RowSet;
pub(crate) use self::vertices::AllowedVertices;
use crate::graph::Graph;
use crate::layer::NONE;
use crate::parts::Parts;

/// A filter gets no guide if its rows hold at most this many values in all. Measuring so few rows exactly is faster
/// than compressing the query for a graph search.
const SCANNED_VALUES: usize = 12 << 10;

/// The rows that a search may return, prepared for one graph. Pass it to [`Search::only`](crate::Search::only).
///
/// A filter works only with the [`Graph`] value that it was made for. Opening the same stored bytes again gives another
/// graph, which needs its own filter.
///
/// Prefer a `Filter` when the same rows are allowed in many searches. For a condition that is used once, give a
/// predicate to [`Search::filter`](crate::Search::filter), which needs no preparation.
///
/// [`Graph::filter`] makes a filter. `rnnd_build::Builder::filter` makes one that has its own graph of the allowed
/// rows, unless they are few enough to scan, and so searches about as fast as if there were no other rows.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, RowSet, Scratch, Search};
///
/// let rows = Matrix::new(&[0.0f32, 1.0, 2.0, 3.0], 1)?;
/// let graph = Graph::without_edges(&rows, Metric::L2)?;
/// let odd = graph.filter(RowSet::new(graph.len(), [1, 3])?)?;
///
/// let mut scratch = Scratch::default();
/// let found = graph.search(rows, &[0.0], &Search::nearest(2).only(&odd), &mut scratch)?;
/// assert!(found.neighbors().map(|neighbor| neighbor.row).eq([1, 3]));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
pub struct Filter {
    rows: RowSet,
    pub(crate) guide: Guide,
    /// The `identity` of the graph that the filter was made for.
    graph: u64,
}

/// What helps a search to find a filter's rows.
pub(crate) enum Guide {
    /// The search measures every allowed row, because they are few or because the graph has no edges.
    None,
    /// The search uses the whole graph, and knows which of its vertices have an allowed row.
    Vertices(Box<AllowedVertices>),
    /// The search uses this graph, which holds only the allowed rows.
    Graph(Box<Parts>),
}

impl Guide {
    fn to_vertices(parts: &Parts, rows: &RowSet, all_rows: usize) -> Result<Self> {
        let vertices = if rows.is_listed() || !parts.next_copy.is_empty() {
            let vertex_of = parts.vertex_of(all_rows)?;
            let vertices = rows.iter().map(|row| vertex_of[row as usize]);
            RowSet::collect(parts.rows.len(), vertices.filter(|&vertex| vertex != NONE))?
        } else {
            RowSet::from_fn(parts.rows.len(), |vertex| rows.contains(parts.rows[vertex as usize]))?
        };
        Ok(Self::Vertices(Box::new(AllowedVertices::new(vertices, &parts.coding.cells)?)))
    }
}

impl Filter {
    /// Makes a filter of these `rows`. It calls `guide` to make their guide, unless they are too few to need one.
    fn new(graph: &Graph, rows: RowSet, guide: impl FnOnce(&RowSet) -> Result<Guide>) -> Result<Self> {
        rows.check_end(graph.len())?;
        let guide = if rows.len().saturating_mul(graph.dim()) <= SCANNED_VALUES { Guide::None } else { guide(&rows)? };
        Ok(Self { rows, guide, graph: graph.identity })
    }

    /// Makes a filter that has its own graph, which `build` makes from the allowed rows. `build` is not called if the
    /// rows are too few to need a graph.
    #[doc(hidden)]
    pub fn with_graph(graph: &Graph, rows: RowSet, build: impl FnOnce(&RowSet) -> Result<Parts>) -> Result<Self> {
        Self::new(graph, rows, |rows| Ok(Guide::Graph(Box::new(build(rows)?))))
    }

    #[inline]
    pub(crate) fn check(&self, graph: &Graph) -> Result<()> {
        if self.graph == graph.identity {
            return Ok(());
        }
        Err(ErrorKind::Mismatch.invalid("the filter was made for another graph"))
    }

    /// Returns the rows that the filter allows.
    pub fn rows(&self) -> &RowSet {
        &self.rows
    }

    /// Returns the memory that the filter takes, in bytes, including any graph of its own.
    pub fn bytes(&self) -> usize {
        self.rows.bytes()
            + match &self.guide {
                Guide::None => 0,
                Guide::Vertices(vertices) => vertices.bytes(),
                Guide::Graph(parts) => parts.bytes(),
            }
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Filter").field(&self.rows).finish()
    }
}

impl Graph {
    /// Makes a filter for this graph that allows only the rows in `allowed`.
    ///
    /// If the graph has equal rows, or the filter allows at most one row in 64, the graph may build and keep a table
    /// from rows to vertices, of four bytes a row. With that table, later filters of few rows are made without a pass
    /// over all rows. A filter that keeps being used may also copy up to 16 MiB of its rows' compressed forms, which
    /// makes its searches faster and changes no answer.
    ///
    /// # Errors
    ///
    /// Fails if `allowed` was made for a number of rows other than [`len`](Self::len), or if memory runs out.
    pub fn filter(&self, allowed: RowSet) -> Result<Filter> {
        let guide = |rows: &RowSet| {
            self.parts.as_ref().map_or(Ok(Guide::None), |parts| Guide::to_vertices(parts, rows, self.len()))
        };
        Filter::new(self, allowed, guide)
    }
}

impl Parts {
    /// Returns a table of each row's vertex, with [`NONE`] for a row that has no vertex. The table is built on first
    /// use. `rows` is the number of rows.
    fn vertex_of(&self, rows: usize) -> Result<&[u32], OutOfMemory> {
        if let Some(known) = self.derived.vertex_of.get() {
            return Ok(known);
        }
        let mut vertex_of = filled(rows, NONE)?;
        for vertex in 0..self.rows.len() as u32 {
            // Equal rows form a linked list. Damaged bytes may put one row in several lists, so the loop stops at a row
            // that it has seen before, which keeps the total time linear.
            for row in self.copies(self.first_row(vertex, rows)) {
                if std::mem::replace(&mut vertex_of[row as usize], vertex) != NONE {
                    break;
                }
            }
        }
        Ok(self.derived.vertex_of.get_or_init(|| vertex_of))
    }
}
