//! How well a quantizer codes some rows, which need not be those that it was made for.

use rnnd_support::{OutOfMemory, random};

use super::sample::quantile;
use super::{Batch, Codes, Quantizer};
use crate::points::Points;

/// Rows that are coded to tell.
const SAMPLE: usize = 64;

/// Both are squares, in code units.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    /// Nine rows in ten lose at most this to projection and clipping.
    pub loss: f32,
    /// The median distance from a code to the nearest other in the sample; infinite if there are no two.
    pub spacing: f32,
}

impl Fit {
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
