//! The insides of an index, for exporting it.

use rnnd_graph::Graph;

use crate::network::Network;
use crate::table::Table;
use crate::{Index, Result};

/// A sound index with no removed rows.
#[derive(Debug)]
pub struct View<'a> {
    index: &'a Index,
    rebuilt: Option<(Table, Network)>,
}

impl<'a> View<'a> {
    /// Verifies a mapped index, and rebuilds a copy if rows have been removed.
    pub fn new(index: &'a Index) -> Result<Self> {
        index.verify_if_mapped()?;
        Ok(Self { index, rebuilt: (index.table.removed_count > 0).then(|| index.rebuilt(&[], None)).transpose()? })
    }

    fn parts(&self) -> (&Table, &Network) {
        self.rebuilt.as_ref().map_or((&self.index.table, &self.index.network), |(table, network)| (table, network))
    }

    /// The graph.
    pub fn graph(&self) -> &Graph {
        &self.parts().1.graph
    }

    /// The rows that share a vertex.
    pub fn rows(&self, vertex: u32) -> impl Iterator<Item = u32> {
        let network = self.parts().1;
        network.copies(network.vertices.rows[vertex as usize])
    }

    /// The rows that have no vertex.
    pub fn zeros(&self) -> &[u32] {
        &self.parts().1.zeros
    }

    /// A row's id.
    pub fn id(&self, row: u32) -> u64 {
        self.parts().0.id(row)
    }

    /// A row's values, normalised under cosine.
    pub fn point<'b>(&'b self, row: u32, room: &'b mut Vec<f32>) -> &'b [f32] {
        self.parts().0.measured_points().get(row, room)
    }
}
