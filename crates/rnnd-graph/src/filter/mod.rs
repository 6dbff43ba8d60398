//! Filters that are made once and used many times.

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

/// Rows of no more values than this in all are measured sooner than a query is coded.
const SCANNED_VALUES: usize = 12 << 10;

/// The rows that a search [may return](crate::Search::only), made ready for one graph.
///
/// [`Graph::filter`] makes one. `rnnd_build::Builder::filter` makes one with a graph of its own, which searches about
/// as fast as if there were no other rows.
pub struct Filter {
    rows: RowSet,
    pub(crate) guide: Guide,
    /// The identity of the graph that it is for.
    graph: u64,
}

/// What leads a search to a filter's rows.
pub(crate) enum Guide {
    /// They are few, or in no graph, and so are all measured.
    None,
    Vertices(Box<AllowedVertices>),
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
    /// With the `guide` to the rows, unless they are too few to need one.
    fn new(graph: &Graph, rows: RowSet, guide: impl FnOnce(&RowSet) -> Result<Guide>) -> Result<Self> {
        rows.check_end(graph.len())?;
        let guide = if rows.len().saturating_mul(graph.dim()) <= SCANNED_VALUES { Guide::None } else { guide(&rows)? };
        Ok(Self { rows, guide, graph: graph.identity })
    }

    /// With the graph that `build` makes of the rows.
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

    /// The rows that it allows.
    pub fn rows(&self) -> &RowSet {
        &self.rows
    }

    /// The memory that it takes.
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
    /// Makes a filter that allows only these rows.
    ///
    /// If the graph has copies of rows, or the filter allows under one row in 64, four bytes for each row stay with the
    /// graph, so that later filters take time only for their own. A filter that keeps being used may later copy up to
    /// 16 MiB of its rows' codes, which makes its searches faster and changes no answer.
    pub fn filter(&self, allowed: RowSet) -> Result<Filter> {
        let guide = |rows: &RowSet| {
            self.parts.as_ref().map_or(Ok(Guide::None), |parts| Guide::to_vertices(parts, rows, self.len()))
        };
        Filter::new(self, allowed, guide)
    }
}

impl Parts {
    /// The vertex of each of the `rows`, or [`NONE`].
    fn vertex_of(&self, rows: usize) -> Result<&[u32], OutOfMemory> {
        if let Some(known) = self.derived.vertex_of.get() {
            return Ok(known);
        }
        let mut vertex_of = filled(rows, NONE)?;
        for vertex in 0..self.rows.len() as u32 {
            // Unverified bytes may put a row in several chains, and then it is followed only once.
            for row in self.copies(self.row(vertex, rows)) {
                if std::mem::replace(&mut vertex_of[row as usize], vertex) != NONE {
                    break;
                }
            }
        }
        Ok(self.derived.vertex_of.get_or_init(|| vertex_of))
    }
}
