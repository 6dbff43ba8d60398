//! The queries given to `Builder::sample_queries`, to which a build fits its graph. An index keeps and saves them, so
//! that its rebuilds are fitted too.

use rnnd_distance::internal::same_dim;
use rnnd_distance::{Isa, Matrix, Metric};
use rnnd_support::{Buffer, collect, random};

use crate::Result;

/// The most queries that are kept. `rnnd-build` uses no more than this many.
const MOST: usize = 8192;

/// The queries' values, one query after another. The queries are in a random order, so that any run of them is a fair
/// sample.
#[derive(Debug, Default)]
pub(crate) struct SampleQueries(pub Buffer<f32>);

impl SampleQueries {
    /// Draws up to `MOST` of the `queries`. Fails if they do not have the dimension `dim`, or if `metric` refuses one
    /// that was drawn, as when it holds NaN or infinity.
    pub fn new(metric: Metric, queries: Matrix<'_>, dim: usize, seed: u64) -> Result<Self> {
        same_dim(dim, queries.dim())?;
        let (isa, mut picks) = (Isa::current()?, collect(random::sample(seed, queries.len(), MOST))?);
        picks.sort_unstable_by_key(|&at| random::mix(seed, at as u64));
        let mut values = Buffer::zeroed(picks.len() * dim)?;
        for (at, query) in picks.into_iter().zip(values.as_mut()?.chunks_exact_mut(dim)) {
            queries.widen(at, query);
            metric.check_row(isa, query, at)?;
        }
        Ok(Self(values))
    }
}
