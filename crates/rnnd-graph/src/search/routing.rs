//! Measuring a query against a few points on their codes, to choose the graphs to search.

use rnnd_distance::Matrix;
use rnnd_distance::internal::codes::{Batch, Codes};
use rnnd_distance::internal::{Points, Space};
use rnnd_support::{OutOfMemory, collect};

use super::Scratch;
use crate::coding::Coding;

/// Points in the codec of some graphs. The query is coded once, for them and for the graphs.
#[derive(Debug)]
pub struct CodedPoints {
    codes: Codes,
    ids: Vec<u32>,
    /// The highest floor among them.
    floor: f32,
}

impl CodedPoints {
    /// `None` if that graph's codes do not stand for distances. Under cosine, the points have unit length.
    pub fn new(space: Space<'_>, coding: &Coding, points: Matrix<'_>) -> Result<Option<Self>, OutOfMemory> {
        if coding.codec.reduction.is_product() {
            return Ok(None);
        }
        let (quantizer, ids) = (&coding.codec.quantizer, collect(0..points.len() as u32)?);
        let codes = Codes::encode(quantizer, Points { isa: space.isa, matrix: points, scales: None }, &ids, &|| false)?;
        let floor = quantizer.floor(codes.parts().1.iter().copied().max().unwrap_or(0));
        Ok(Some(Self { codes, ids, floor }))
    }
}

impl Scratch {
    /// Writes distances that order the `points` as the first query's do, and says whether those can be trusted.
    /// `space` and `coding` are what the points were made with.
    #[doc(hidden)]
    pub fn measure_on_codes(
        &mut self,
        (space, coding): (Space<'_>, &Coding),
        points: &CodedPoints,
        distances: &mut Vec<f32>,
    ) -> Result<bool, OutOfMemory> {
        /// Codes need not tell this many of the nearest apart, since all of them will be visited.
        const MOST_BLURRED: usize = 2;
        self.coder.code(space, coding, &mut self.queries[..1])?;
        let (probe, batch) = (&self.queries[0].probe, Batch { ids: &points.ids, ahead: &[] });
        distances.resize(points.ids.len().next_multiple_of(4), 0.0);
        points.codes.distances(space.isa, (&probe.bytes, probe.square), batch, distances);
        distances.truncate(points.ids.len());
        let blurred = distances.iter().filter(|&&distance| distance < points.floor.max(probe.floor)).count();
        Ok(!probe.is_clipped && blurred <= MOST_BLURRED)
    }
}
