//! `View`, through which `rnnd-formats` reads an index's rows and edges to export them to other libraries' files.

use rnnd_distance::Isa;
use rnnd_graph::Csr;

use crate::control::Control;
use crate::store::Segment;
use crate::{Index, Metric, Result};

/// A verified snapshot of an index as one graph, with no removed rows. An index that has been changed may itself have
/// several graphs. The methods take the rows' positions, from 0, and not their ids.
#[derive(Debug)]
pub struct View {
    segment: Segment,
    csr: Csr,
    isa: Isa,
    metric: Metric,
}

impl View {
    /// Makes a view of `index`. An index that reads its saved bytes in place is verified first. If rows have been added
    /// or removed since the last full build, a copy of the index is rebuilt.
    ///
    /// # Errors
    ///
    /// Fails if the index is damaged, if `cancel` returns true during a rebuild, or if memory runs out.
    pub fn new(index: &Index, cancel: &(dyn Fn() -> bool + Sync)) -> Result<Self> {
        index.verify_if_unverified()?;
        let mut index = index.clone();
        if index.segments.len() > 1 || index.segments[0].removed.count() > 0 {
            let (threads, memory) = (index.threads, index.memory.clone());
            Control { threads, memory, cancel: Some(Box::new(cancel)), progress: None }
                .run(|monitor| index.build_from(0, monitor))?;
        }
        let segment = index.segments.remove(0);
        Ok(Self { csr: segment.graph.to_csr()?, segment, isa: Isa::current()?, metric: index.metric })
    }

    /// Returns the graph's edges in compressed sparse row form.
    pub fn csr(&self) -> &Csr {
        &self.csr
    }

    /// Returns the graph.
    pub fn graph(&self) -> &rnnd_graph::Graph {
        &self.segment.graph
    }

    /// Returns a row's id.
    pub fn id(&self, row: u32) -> u64 {
        self.segment.table.id(row)
    }

    /// Returns a row's bytes as they are stored, which may be in a smaller form than the index's element type.
    pub fn bytes(&self, row: u32) -> &[u8] {
        self.segment.table.values.row_bytes(row)
    }

    /// Writes a row's values to `scratch` as `f32`, and returns them. Under cosine they are scaled to unit length.
    pub fn point<'b>(&self, row: u32, scratch: &'b mut Vec<f32>) -> &'b [f32] {
        scratch.resize(self.graph().dim(), 0.0);
        self.segment.table.values.widen(row, scratch);
        self.metric.core().prepare(self.isa, scratch, 0).expect("the rows have been checked");
        scratch
    }
}
