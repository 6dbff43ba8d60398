//! The codec that all shards share where it suits them, so that a query is coded once.

#![allow(missing_docs, reason = "it is hidden from the crate's users")]

use std::sync::Arc;

use rnnd_build::internal::Monitor;
use rnnd_graph::internal::{Codec, Coder, Training};
use rnnd_support::collect;

use crate::store::Table;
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

    pub(super) fn shared_codec(&self) -> Option<&Arc<Codec>> {
        self.index.codec()
    }
}

impl Builder<'_> {
    /// The template for this many `shards`, from a `sample` of their rows.
    #[doc(hidden)]
    pub fn shard_template(&self, sample: Rows<'_>, shards: usize) -> Result<ShardTemplate> {
        let job = || self.template(&Table::new(sample, self.metric.core(), 0, Default::default())?, shards);
        self.control.threads.run(job)?.0
    }

    pub(super) fn template(&self, table: &Table, shards: usize) -> Result<ShardTemplate> {
        let (space, dim, recipe) = (table.space(), table.matrix.view().dim(), self.recipe()?);
        let rows = collect((0..table.len() as u32).filter(|&row| !space.is_zero(row)))?;
        let queries = self.checked_sample_queries(dim)?;
        let training = Training { queries: &queries.values, ..recipe.training() };
        let codec = Coder::shared_codec(space, &rows, shards, training)?;
        let nothing = |_: &Monitor<'_>| Table::new(Rows::new::<f32>(&[], dim)?, space.metric, 0, Default::default());
        let (index, mut bytes) = (self.build_with(&Default::default(), dim, codec.as_ref(), nothing)?, Vec::new());
        index.write_to(&mut bytes)?;
        Ok(ShardTemplate { index, bytes })
    }
}
