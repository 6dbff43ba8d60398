//! `ShardTemplate`, which carries the *codec* of a sharded index: the trained transform that compresses rows and
//! queries. It is trained once, and every shard whose rows it suits is built with it, so that a search compresses its
//! query once instead of once for each shard.

#![allow(missing_docs, clippy::missing_errors_doc, reason = "it is hidden from the crate's users")]

use rnnd_graph::SharedCodec;

use crate::control::Monitor;
use crate::store::{Segment, Table};
use crate::{Builder, Index, Result, Rows};

/// The shared codec, held inside an index that has no rows. If other processes build the shards, that index's saved
/// `bytes` are sent to them.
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
    /// Trains the template for an index of this many `shards`, on a `sample` of its rows.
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

    /// Trains the template on the rows of `all`, which are the rows of every shard or a sample of them.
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
