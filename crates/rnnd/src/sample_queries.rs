//! The sample queries that an index keeps for its rebuilds.

use rnnd_distance::internal::same_dim;
use rnnd_distance::{Isa, Matrix, Metric};
use rnnd_support::{Buffer, collect, random};

use crate::Result;

/// A core build uses no more.
const MOST: usize = 8192;

/// In a random order, so that any stretch is a fair sample.
#[derive(Debug, Default)]
pub(crate) struct SampleQueries(pub Buffer<f32>);

impl SampleQueries {
    /// Keeps a checked sample of `queries`, which must have `dim` values.
    pub fn new(metric: Metric, queries: Matrix<'_>, dim: usize, seed: u64) -> Result<Self> {
        same_dim(dim, queries.dim())?;
        let (isa, mut picks) = (Isa::current()?, collect(random::sample(seed, queries.len(), MOST))?);
        picks.sort_unstable_by_key(|&at| random::mix(seed, at as u64));
        let mut values = Buffer::zeroed(picks.len() * dim)?;
        for (at, query) in picks.into_iter().zip(values.as_mut()?.chunks_exact_mut(dim)) {
            queries.widen(at, query);
            metric.admit(isa, query, at)?;
        }
        Ok(Self(values))
    }
}
