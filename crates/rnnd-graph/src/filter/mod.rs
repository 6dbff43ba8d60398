//! Filters that are made once and used many times.

mod row_set;

use std::fmt;

use rnnd_distance::internal::Space;
use rnnd_distance::{Error, Result};
use rnnd_support::{OutOfMemory, collect, filled};

pub use self::row_set::RowSet;
use crate::graph::{Graph, Parts};
use crate::layer::NONE;

/// Rows of no more bytes than this in all are measured sooner than a query is coded.
const SCANNED_BYTES: usize = 48 << 10;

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
    /// The vertices that have any, and the cells that have any of those.
    Vertices {
        vertices: RowSet,
        cells: Vec<u32>,
    },
    Graph(Box<Parts>),
}

impl Filter {
    /// For rows that have this graph, or none.
    #[doc(hidden)]
    pub fn new(space: Space<'_>, parts: Option<&Parts>, rows: RowSet) -> Result<Self> {
        rows.check_end(space.matrix.len())?;
        let Some(parts) = parts.filter(|_| !Self::is_scanned(space, &rows)) else {
            return Ok(Self { rows, guide: Guide::None, graph: 0 });
        };
        let vertices = if rows.is_listed() {
            let vertex_of = parts.vertex_of(space.matrix.len())?;
            let vertices = rows.iter().map(|row| vertex_of[row as usize]);
            RowSet::collect(parts.rows.len(), vertices.filter(|&vertex| vertex != NONE))?
        } else if parts.next_copy.is_empty() {
            RowSet::from_fn(parts.rows.len(), |vertex| rows.contains(parts.rows[vertex as usize]))?
        } else {
            let is_allowed = |vertex: u32| parts.copies(parts.rows[vertex as usize]).any(|row| rows.contains(row));
            RowSet::from_fn(parts.rows.len(), is_allowed)?
        };
        let cells = &parts.coding.cells;
        let cells = collect((0..cells.len() as u32).filter(|&cell| vertices.count_within(cells.vertices(cell)) > 0))?;
        Ok(Self { rows, guide: Guide::Vertices { vertices, cells }, graph: 0 })
    }

    /// With the graph that `build` makes of the rows, unless they are too few to need one.
    #[doc(hidden)]
    pub fn with_graph(space: Space<'_>, rows: RowSet, build: impl FnOnce(&RowSet) -> Result<Parts>) -> Result<Self> {
        rows.check_end(space.matrix.len())?;
        let guide = if Self::is_scanned(space, &rows) { Guide::None } else { Guide::Graph(Box::new(build(&rows)?)) };
        Ok(Self { rows, guide, graph: 0 })
    }

    fn is_scanned(space: Space<'_>, rows: &RowSet) -> bool {
        rows.len().saturating_mul(space.matrix.row_size()) <= SCANNED_BYTES
    }

    #[doc(hidden)]
    pub fn for_graph(self, graph: &Graph) -> Self {
        Self { graph: graph.identity, ..self }
    }

    pub(crate) fn check(&self, graph: &Graph) -> Result<()> {
        if self.graph == graph.identity {
            Ok(())
        } else {
            Err(Error::Invalid("the filter was made for another graph".into()))
        }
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
                Guide::Vertices { vertices, cells } => vertices.bytes() + size_of_val(&**cells),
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
    /// Makes a filter that allows only `allowed`. `rows` are those that the graph was built on.
    ///
    /// The first filter of under one row in 64 leaves four bytes for each row with the graph, so that later ones take
    /// time only for their own rows.
    pub fn filter(&self, rows: crate::Matrix<'_>, allowed: RowSet) -> Result<Filter> {
        Ok(Filter::new(self.checked.space(rows)?, Some(&self.parts), allowed)?.for_graph(self))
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
