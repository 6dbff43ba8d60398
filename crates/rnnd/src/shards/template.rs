//! The codec that all shards share where it suits them, so that a query is coded once.

#![allow(missing_docs, reason = "it is hidden from the crate's users")]

use rnnd_graph::SharedCodec;

use crate::control::Monitor;
use crate::store::{Segment, Table};
use crate::{Builder, Index, Result, Rows};

/// It is held as an index of no rows, whose bytes can be sent to whoever builds a shard.
#[derive(Clone, Debug)]
pub struct ShardTemplate {
    index: Index,
    bytes: Vec<u8>,
}

impl ShardTemplate {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(Self { index: Index::from_bytes(bytes)?, bytes: bytes.to_vec() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn shared_codec(&self) -> Option<SharedCodec> {
        self.index.main_graph().codec()
    }
}

impl Builder<'_> {
    /// The template for this many `shards`, from a `sample` of their rows.
    #[doc(hidden)]
    pub fn shard_template(&self, sample: Rows<'_>, shards: usize) -> Result<ShardTemplate> {
        let control = crate::control::Control { threads: self.control.threads, ..Default::default() };
        control.run(|monitor| {
            self.template(
                &Segment::unindexed(Table::new(sample, 0, Default::default())?, self.metric.core())?,
                shards,
                monitor,
            )
        })
    }

    pub(super) fn template(&self, all: &Segment, shards: usize, monitor: &Monitor<'_>) -> Result<ShardTemplate> {
        let (dim, rows) = (all.graph.dim(), &all.table.values);
        let queries = self.checked_sample_queries(dim)?;
        let codec = all.builder(self.recipe()?, &queries.0, monitor)?.train_codec(&all.graph, rows, shards)?;
        let nothing = if self.metric.is_for_bits() { Rows::new::<u8>(&[], dim) } else { Rows::new::<f32>(&[], dim) }?;
        let (index, mut bytes) = (self.build_with(&Default::default(), codec.as_ref(), nothing)?, Vec::new());
        index.write_to(&mut bytes)?;
        Ok(ShardTemplate { index, bytes })
    }
}
