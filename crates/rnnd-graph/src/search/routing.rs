//! Ranking a few points, such as the centres of shards, by their distance from a query, in order to choose which graphs
//! to search.
//!
//! A *codec* compresses vectors into *codes*, and the points are compressed with the one that the graphs share. The
//! query's own code then serves both for the ranking and for the searches that follow.

use rnnd_codes::codes::{Batch, Codes};
use rnnd_codes::{Points, Space};
use rnnd_distance::internal::same_dim;
use rnnd_distance::{Isa, Matrix, Metric, Result};
use rnnd_support::{ExactFloats, collect, reserve};

use super::queries::Queries;
use crate::coding::SharedCodec;

/// A few points, such as the centres of shards, compressed with a codec that several graphs share.
///
/// [`SharedCodec::code_points`] makes them, and [`Queries::order_points`] ranks them for a query. The query is then
/// compressed only once, both to choose among the graphs and to search them.
#[derive(Debug)]
pub struct CodedPoints {
    isa: Isa,
    codec: SharedCodec,
    codes: Codes,
    /// The numbers of all the points, from 0, as the distance kernel takes them.
    ids: Vec<u32>,
    /// The highest *floor* of any point. A floor is the squared distance between codes under which their errors drown
    /// the true distance.
    floor: f32,
}

impl SharedCodec {
    /// Compresses `points` with this codec, on the current rayon pool. Under cosine the points should have unit length.
    ///
    /// Returns `None` if the codec is for inner product on rows of differing lengths, because distances between its
    /// codes do not stand for distances between points.
    ///
    /// # Errors
    ///
    /// Fails if the points' dimension is not the codec's, if there are more than [`MAX_ROWS`](crate::MAX_ROWS) of them,
    /// if a point holds NaN or infinity or has a Euclidean norm over 10¹⁸, or if memory runs out.
    pub fn code_points(&self, points: Matrix<'_>) -> Result<Option<CodedPoints>> {
        let (isa, quantizer) = (Isa::current()?, &self.0.quantizer);
        same_dim(self.dim(), points.dim())?;
        rnnd_distance::internal::in_range("the number of points", points.len().max(1), crate::MAX_ROWS)?;
        Space::check_rows(isa, Metric::L2, points.into())?;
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
    /// Estimates how near each of the `points` is to the query at position `query`. `distances` is overwritten with one
    /// number for each point. The numbers rank the points about as their Euclidean distances do, but are not in the
    /// metric's units.
    ///
    /// Returns whether that ranking can be used. The result is false if there is no such query, if the query lies too
    /// far outside the range of the codes, or if the codes cannot tell its nearest points apart. The caller should then
    /// ignore `distances`, which may still hold its earlier contents, and measure the points itself.
    ///
    /// # Errors
    ///
    /// Fails if the points' codec has another metric or dimension than the queries, or if memory runs out.
    pub fn order_points(&mut self, query: usize, points: &CodedPoints, distances: &mut Vec<f32>) -> Result<bool> {
        /// Up to this many points may be too near the query for their codes to rank them. Their order does not matter,
        /// since the caller is expected to search the graphs of all of them.
        const MOST_UNDER_FLOOR: usize = 2;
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
        let under_floor = distances.iter().filter(|&&distance| distance < floor).count();
        Ok(!query.probe.is_clipped(&codec.0.quantizer) && under_floor <= MOST_UNDER_FLOOR)
    }
}
