//! The insides of an index, for exporting it.

use rnnd_distance::Isa;
use rnnd_graph::Csr;

use crate::control::Control;
use crate::store::Segment;
use crate::{Index, Metric, Result};

/// A sound index of one graph, with no removed rows.
#[derive(Debug)]
pub struct View {
    segment: Segment,
    csr: Csr,
    isa: Isa,
    metric: Metric,
}

impl View {
    /// Verifies an index that is read in place, and rebuilds a copy if rows have been added or removed.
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

    /// The edges.
    pub fn csr(&self) -> &Csr {
        &self.csr
    }

    /// The graph that they are of.
    pub fn graph(&self) -> &rnnd_graph::Graph {
        &self.segment.graph
    }

    /// A row's id.
    pub fn id(&self, row: u32) -> u64 {
        self.segment.table.id(row)
    }

    /// A row's bytes, as they are stored.
    pub fn bytes(&self, row: u32) -> &[u8] {
        self.segment.table.values.row_bytes(row)
    }

    /// A row's values, normalised under cosine.
    pub fn point<'b>(&self, row: u32, scratch: &'b mut Vec<f32>) -> &'b [f32] {
        scratch.resize(self.graph().dim(), 0.0);
        self.segment.table.values.widen(row, scratch);
        self.metric.core().prepare(self.isa, scratch, 0).expect("the rows have been checked");
        scratch
    }
}
