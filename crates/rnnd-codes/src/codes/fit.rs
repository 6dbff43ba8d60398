//! Measures how well a quantizer encodes some vectors, or *rows*, as *codes* of a few bits a component. They need not
//! be the rows that it was trained on. A build of a graph uses this to record how much a new quantizer usually loses of
//! a row, and to decide whether an existing quantizer can be reused for the rows of another graph.

use rnnd_support::{OutOfMemory, random};

use super::sample::quantile;
use super::{Batch, Codes, Quantizer};
use crate::points::Points;

/// The number of rows that are sampled and encoded.
const SAMPLE: usize = 64;

/// How well a quantizer suits some rows. A quantizer projects a row, possibly onto fewer dimensions, multiplies it by a
/// trained scale, and rounds it, clipping any component that lies outside the codes' range. Both figures are squared
/// distances after that projection and scaling.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    /// The 90th percentile of a row's *loss*, as [`Quantizer::lost`] counts it: the squared length that projection
    /// removes, plus four times the squared length that clipping removes. Clipping weighs more because it hides more of
    /// the distance between near rows. Rounding error is not counted.
    pub loss: f32,
    /// The median squared distance from a code to the nearest other in the sample. It is infinite with fewer than two
    /// rows.
    pub spacing: f32,
}

impl Fit {
    /// Measures the fit of `quantizer` on a sample of the listed `rows`, whose values `points` provides.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn measure(quantizer: &Quantizer, points: Points<'_>, rows: &[u32]) -> Result<Self, OutOfMemory> {
        let picks = Vec::from_iter(random::sample(0, rows.len(), SAMPLE).map(|at| rows[at]));
        let (codes, ids) =
            (Codes::encode(quantizer, points, &picks, &|| false)?, Vec::from_iter(0..picks.len() as u32));
        let (mut probe, mut distances) = (vec![0; codes.unpacked_len()], [0.0; SAMPLE]);
        let nearest = |&id: &u32| {
            let batch = Batch { ids: &ids, ahead: &[] };
            codes.distances(points.isa, codes.as_probe(points.isa, id, &mut probe), batch, &mut distances);
            distances[id as usize] = f32::INFINITY;
            distances[..ids.len()].iter().copied().fold(f32::INFINITY, f32::min)
        };
        let mut spacings = Vec::from_iter(ids.iter().map(nearest));
        let spacing = if ids.is_empty() { f32::INFINITY } else { quantile(&mut spacings, 0.5) };
        Ok(Self { loss: quantizer.lost(quantile(&mut codes.floor_levels.to_vec(), 0.9)), spacing })
    }
}
