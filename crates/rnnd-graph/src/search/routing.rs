//! Measuring a query against a few points on their codes, to choose the graphs to search.

use rnnd_codes::codes::{Batch, Codes};
use rnnd_codes::{Points, Space};
use rnnd_distance::internal::same_dim;
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{ExactFloats, collect, reserve};

use super::queries::Queries;
use crate::coding::SharedCodec;

/// Points in the codec that some graphs share, such as the centres of shards. A query is then coded once, to choose
/// among the graphs and to search them.
#[derive(Debug)]
pub struct CodedPoints {
    isa: Isa,
    codec: SharedCodec,
    codes: Codes,
    ids: Vec<u32>,
    /// The highest floor among them.
    floor: f32,
}

impl SharedCodec {
    /// Codes `points`, on the current rayon pool. Under cosine they should have unit length. Under inner product, only
    /// the codes of rows of one length stand for distances; for others this gives `None`.
    pub fn code_points(&self, points: Matrix<'_>) -> Result<Option<CodedPoints>> {
        let (isa, quantizer) = (Isa::current()?, &self.0.quantizer);
        same_dim(self.dim(), points.dim())?;
        rnnd_distance::internal::in_range("the number of points", points.len().max(1), crate::MAX_ROWS)?;
        Space::admit_all(isa, Metric::L2, points.into())?;
        if self.0.reduction.is_product() {
            return Ok(None);
        }
        let ids = collect(0..points.len() as u32)?;
        let codes = Codes::encode(quantizer, Points::of(isa, points), &ids, &|| false)?;
        let floor = quantizer.floor(codes.parts().1.iter().copied().max().unwrap_or(0));
        Ok(Some(CodedPoints { isa, codec: self.clone(), codes, ids, floor }))
    }
}

impl Queries<'_> {
    /// Writes numbers that order the `points` as their Euclidean distances from the query at this position do. Returns
    /// false if there is no such query, or if the codes cannot tell its nearest points apart.
    pub fn order_points(&mut self, query: usize, points: &CodedPoints, distances: &mut Vec<f32>) -> Result<bool> {
        /// Codes need not tell this many of the nearest apart, since all of them will be visited.
        const MOST_BLURRED: usize = 2;
        let (CodedPoints { isa, codec, codes, ids, floor }, _floats) = (points, ExactFloats::enter());
        self.check(codec.0.metric, codec.dim())?;
        let scratch = &mut *self.scratch;
        let Some(query) = scratch.queries[..scratch.count].get_mut(query) else { return Ok(false) };
        scratch.coder.code(*isa, &codec.0, None, std::slice::from_mut(query))?;
        distances.clear();
        reserve(distances, ids.len() + 3)?;
        distances.resize(ids.len().next_multiple_of(4), 0.0);
        codes.distances(*isa, (&query.probe.bytes, query.probe.square), Batch { ids, ahead: &[] }, distances);
        distances.truncate(ids.len());
        let floor = floor.max(codec.0.quantizer.floor(0) + query.probe.lost());
        let blurred = distances.iter().filter(|&&distance| distance < floor).count();
        Ok(!query.probe.is_clipped(&codec.0.quantizer) && blurred <= MOST_BLURRED)
    }
}
