//! The insides of an index, for exporting it.

use rnnd_build::internal::Control;
use rnnd_graph::internal::{Layers, Parts};

use crate::store::Table;
use crate::{Index, Result};

/// A sound index of one graph, with no removed rows.
#[derive(Debug)]
pub struct View {
    table: std::sync::Arc<Table>,
    graph: std::sync::Arc<Parts>,
}

impl View {
    /// Verifies an index that is read in place, and rebuilds a copy if rows have been added or removed.
    pub fn new(index: &Index) -> Result<Self> {
        index.verify_if_unverified()?;
        let mut index = index.clone();
        if index.segments.len() > 1 || index.segments[0].removed.count() > 0 {
            Control { threads: index.threads, ..Control::default() }.run(|monitor| index.build_from(0, monitor))?;
        }
        let main = index.segments.remove(0);
        Ok(Self { table: main.table, graph: main.graph.expect("the main segment has a graph") })
    }

    /// The edges.
    pub fn graph(&self) -> &Layers {
        &self.graph.layers
    }

    /// The rows that share a vertex.
    pub fn rows(&self, vertex: u32) -> impl Iterator<Item = u32> {
        self.graph.copies(self.graph.rows[vertex as usize])
    }

    /// The rows that have no vertex.
    pub fn zeros(&self) -> &[u32] {
        &self.graph.zeros
    }

    /// A row's id.
    pub fn id(&self, row: u32) -> u64 {
        self.table.id(row)
    }

    /// A row's values, normalised under cosine.
    pub fn point<'b>(&'b self, row: u32, scratch: &'b mut Vec<f32>) -> &'b [f32] {
        self.table.space().points().get(row, scratch)
    }
}
